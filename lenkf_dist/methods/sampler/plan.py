"""The route that an inversion takes and its sizes, which depend on the problem's shape alone."""

from dataclasses import dataclass

from lenkf_dist.core.method import cut_into_shards
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.settings import SamplerSettings
from lenkf_dist.models.forward import UserRegression
from lenkf_dist.models.network import Network
from lenkf_dist.models.regression import LinearModel

_MOST_DENSE = 3000  # parameters: beyond this the metric is diagonal
_DRAWN_VALUES = 4_000_000
_TRACED_VALUES = 200_000  # in a phase, after burn-in
_SECONDS_PER_ROUND = 2.0
_MOST_USER_STAGES = 50  # in a round, since the user's code may be slow and checkpoints wait for its end
_UPDATES_OF_NOISE = 40  # in a phase, where the members share the estimate


@dataclass(frozen=True)
class Plan:
    """The settings, with every size filled in."""

    problem: Problem
    settings: SamplerSettings

    @property
    def route(self) -> str:
        """How the posterior is approached; docs/invert.md describes each."""
        problem, settings = self.problem, self.settings
        if not settings.calibrated:
            return "printed"
        fits = problem.size <= _MOST_DENSE and not isinstance(problem.model, Network)
        if problem.is_linear_gaussian and settings.method == "lenkf" and (settings.batch_size or not fits):
            return "batched"
        return "pooled" if fits else "diagonal"

    @property
    def is_dense(self) -> bool:
        """Whether the metric is a matrix."""
        return self.route in ("pooled", "batched") and self.problem.size <= _MOST_DENSE

    @property
    def reads_batches(self) -> bool:
        """A pooled linear Gaussian model has all rows in every stage, without reading any."""
        return not (self.route == "pooled" and self.problem.is_linear_gaussian)

    @property
    def members(self) -> int:
        if self.settings.members:
            return self.settings.members
        if self.route == "printed":
            return 100 if isinstance(self.problem.model, LinearModel) else 20
        return 20 if self.route == "diagonal" else 32 if self.problem.family else 64

    @property
    def shards(self) -> list[range]:
        """Matrix products want large shards, and costlier work gains from many."""
        is_costly = self.problem.family or isinstance(self.problem.model, UserRegression)
        size = 16 if is_costly else 32 if self.route == "pooled" else 100
        return cut_into_shards(self.members, self.settings.shard_size or size)

    @property
    def batch_size(self) -> int:
        rows, block = self.problem.table.rows, self.problem.table.block_size
        size = self.settings.batch_size or (100 if self.route == "printed" else self._quiet_batch_size)
        return min(-(-size // block) * block, rows) if self.reads_batches else rows

    @property
    def _quiet_batch_size(self) -> int:
        """The control variate leaves noise of p²/nN for a linear predictor, and of p/n for another."""
        rows, parameters, size = self.problem.table.rows, self.problem.size, 256
        if self.route == "pooled":
            is_linear = isinstance(self.problem.model, LinearModel)
            size = min(64 * max(parameters**2 // rows, 1) if is_linear else 64 * max(parameters, 4), 8192)
        return rows if rows < 2 * size else size

    @property
    def draws(self) -> int:
        """For each member."""
        total = self.settings.draws or min(6400, max(_DRAWN_VALUES // self.problem.size, 4 * self.members))
        return -(-total // self.members)

    @property
    def points(self) -> int:
        """Of the trace."""
        return max(min(_TRACED_VALUES // self.problem.size, 200), 50, self.draws + 1)

    @property
    def expected_stages(self) -> int:
        usual = {"pooled": 250 if self.problem.is_linear_gaussian else 1000, "batched": 20_000}
        return self.settings.stages or usual.get(self.route, 10_000)

    @property
    def stage_seconds(self) -> float:
        """A rough figure for one stage of one member, from the problem's shape alone."""
        problem, size, rows = self.problem, self.problem.size, self.batch_size
        seconds = 1e-6 + 3e-9 * size + 6e-11 * size**2 * (self.route == "pooled")
        if not self.reads_batches:
            return seconds
        seconds += 6e-11 * size * rows + 1e-6 * rows * (problem.family is not None)
        seconds += (2e-5 + 3e-8 * rows) * isinstance(problem.model, UserRegression)
        iterated = self.route == "printed" and not isinstance(problem.model, LinearModel)
        return seconds * (self.settings.iterations if iterated else 1)

    def block(self, stages: int) -> int:
        """The stages in a round."""
        block = int(_SECONDS_PER_ROUND / (1e-4 + self.stage_seconds * len(self.shards[0])))
        if isinstance(self.problem.model, UserRegression):
            block = min(block, _MOST_USER_STAGES)
        if self.problem.estimator in SHARED_ESTIMATORS:
            block = min(block, max(stages // _UPDATES_OF_NOISE, 4))
        return max(block, 1)
