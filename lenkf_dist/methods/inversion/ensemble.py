"""The members from phase to phase, and the sizes that are chosen for them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lenkf_dist.methods.inversion.batches import Batches
from lenkf_dist.methods.inversion.collector import Collector, Outcome
from lenkf_dist.methods.inversion.kernels import Kernel
from lenkf_dist.methods.inversion.mode import degrees_of_freedom
from lenkf_dist.methods.inversion.noise_sd import NoiseEstimator
from lenkf_dist.methods.inversion.passes import Map
from lenkf_dist.methods.inversion.phase import Phase
from lenkf_dist.methods.inversion.problem import Problem
from lenkf_dist.methods.inversion.settings import SamplerSettings
from lenkf_dist.methods.inversion.targets import Controlled
from lenkf_dist.methods.protocol import Arrays, Method, cut_into_shards
from lenkf_dist.models.forward import UserRegression
from lenkf_dist.models.network import Network
from lenkf_dist.models.regression import LinearModel

_MOST_DENSE = 3000  # parameters: beyond this the metric is diagonal
_KEPT_VALUES = 4_000_000  # the most in the draws, and in one phase's trace
_SECONDS_PER_ROUND = 0.5
_UPDATES_OF_NOISE = 40  # in a phase, where the members share the estimate


class Runner(Protocol):
    """What an inversion needs of a run."""

    @property
    def map(self) -> Map: ...

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays: ...

    def complete(self, method: Method, name: str) -> list[Arrays]:
        """Run a method to its end, and fetch its state."""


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
        return min(-(-size // block) * block, rows)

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
        total = self.settings.draws or min(6400, max(_KEPT_VALUES // self.problem.size, 4 * self.members))
        return -(-total // self.members)

    @property
    def points(self) -> int:
        """Of the trace."""
        return max(min(_KEPT_VALUES // self.problem.size, 200), 20, self.draws + 1)

    @property
    def expected_stages(self) -> int:
        usual = {"pooled": 250 if self.problem.is_linear_gaussian else 1000, "batched": 20_000}
        return self.settings.stages or usual.get(self.route, 10_000)

    @property
    def stage_seconds(self) -> float:
        """A rough figure for one stage of one member, from the problem's shape alone."""
        problem, size, rows = self.problem, self.problem.size, self.batch_size
        seconds = 1e-6 + 3e-9 * size + 6e-11 * size**2 * (self.route == "pooled")
        if self.route == "pooled" and problem.is_linear_gaussian:
            return seconds
        seconds += 6e-11 * size * rows + 1e-6 * rows * (problem.family is not None)
        seconds += (2e-5 + 3e-8 * rows) * isinstance(problem.model, UserRegression)
        iterated = self.route == "printed" and not isinstance(problem.model, LinearModel)
        return seconds * (self.settings.iterations if iterated else 1)


@dataclass
class Ensemble:
    """Runs phases one after another, each from where the last one left the members."""

    plan: Plan
    runner: Runner
    chain: Arrays = field(default_factory=dict)
    stages_run: int = 0
    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    _last: Kernel | None = None

    def warm(self, kernel: Kernel, stages: int) -> Outcome:
        return self._run(
            f"warm-up-{len(self.traces) + 1}", Collector(kernel.target, stages, 0, 20, 1), kernel
        )

    def sample(self, kernel: Kernel, stages: int, burn_in: int, name: str) -> Outcome:
        collector = Collector(kernel.target, stages, burn_in, self.plan.points, self.plan.draws)
        return self._run(name, collector, kernel)

    def parameters(self) -> np.ndarray:
        assert self._last is not None
        return self._last.target.parameters(self.chain["states"])

    def _run(self, name: str, collector: Collector, kernel: Kernel) -> Outcome:
        plan, problem, target = self.plan, kernel.target.problem, kernel.target
        estimator = None
        if problem.estimator:
            # Directions that nothing determines add to the misfit as if they were rows.
            unseen = int(target.about.undetermined) if isinstance(target, Controlled) else 0
            estimator = NoiseEstimator(problem.estimator, degrees_of_freedom(problem) + unseen)
        block = int(_SECONDS_PER_ROUND / (1e-4 + plan.stage_seconds * len(plan.shards[0])))
        if estimator and estimator.is_shared:
            block = min(block, max(collector.stages // _UPDATES_OF_NOISE, 4))
        batches = Batches(problem, plan.batch_size, plan.settings.seed)
        chain = self._chain_for(kernel)
        phase = Phase(
            kernel, batches, collector, estimator, plan.shards, self.stages_run, max(block, 1), chain
        )
        outcome = collector.gather(self.runner.complete(phase, name)[:-1])
        self.traces.append((self.stages_run + outcome.stages, outcome.trace))
        self.stages_run, self._last = self.stages_run + collector.stages, kernel
        self.chain = {key: outcome.chain[key] for key in ("states", "sd", "square") if key in outcome.chain}
        return outcome

    def _chain_for(self, kernel: Kernel) -> Arrays:
        target = kernel.target
        if self._last is None:
            # A shared estimate starts where the user says, so that its trace shows it converge.
            fitted = isinstance(target, Controlled) and target.problem.estimator == "augmentation"
            sd = target.about.sd if fitted and isinstance(target, Controlled) else target.problem.sd
            return {"sd": np.full(self.plan.members, sd)}
        if isinstance(target, Controlled) and target is not self._last.target:
            return self.chain | {"states": target.about.coordinates(self.parameters()).astype(target.dtype)}
        return self.chain
