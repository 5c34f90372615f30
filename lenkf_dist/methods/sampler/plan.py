"""What an inversion chooses for itself, and the rule for its route and sizes.

The plan of the run and of each phase is stored before any work depends on it, and the stored one wins on a
resume. So the rules may change, but a field that is added here needs a default.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.method import cut_into_shards
from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.surrogate import has_surrogate
from lenkf_dist.options import FEWEST_KEPT, SamplerOptions

_MOST_DENSE = 3000  # parameters: beyond this the metric is diagonal
_DRAWN_VALUES = 4_000_000
_TRACED_VALUES = 200_000  # in a phase, after burn-in
_SECONDS_PER_ROUND = 2.0
_MOST_USER_STAGES = 50  # in a round, since the user's code may be slow and checkpoints wait for its end
_MOST_BLACK_BOX_STAGES = 6
_SMALL_TABLE, _MOST_CHECKED_ROWS = 2000, 100_000  # checked from the start, or once mini-batches fail
_FEW_COUNTS = 400  # rows: only from more is the likelihood of their latent sd well approximated
_USUAL_MOST_CALLS = int(SamplerOptions.declared["max_calls"].rises_from or 0)
_UPDATES_OF_NOISE = 40  # in a phase, where the members share the estimate


class InversionPlan(NamedTuple):
    route: str  # docs/method-inversion.md describes each
    is_dense: bool  # the metric is a matrix
    members: int
    shard_size: int
    batch_size: int
    draws: int  # for each member
    points: int  # of the trace
    is_inferred: bool = False  # the run began in a release that stored no choices

    @property
    def shards(self) -> list[range]:
        return cut_into_shards(self.members, self.shard_size)


@dataclass(frozen=True)
class PhasePlan:
    name: str  # of its checkpoints
    kernel: str  # a key of `KERNELS`
    metric: str | None  # the name of the stored approximation, or None to sample the parameters themselves
    schedule: Schedule
    split: float
    stages: int
    burn_in: int
    points: int
    draws: int
    round_length: int  # in stages

    @property
    def is_sampling(self) -> bool:
        return self.name.startswith("sampling")


class Planner(NamedTuple):
    """Makes the plan of the next phase."""

    problem: Problem
    settings: SamplerOptions
    plan: InversionPlan
    done: int  # phases

    def warming(self, kernel: str, metric: str | None, size: float, stages: int) -> PhasePlan:
        name, length = f"warm-up-{self.done + 1}", self.round_length(stages)
        return PhasePlan(name, kernel, metric, Schedule(size), 1.0, stages, 0, 20, 1, length)

    def sampling(
        self,
        kernel: str,
        metric: str | None,
        default: Schedule,
        kept: int,
        split: float = 1.0,
        burn_in_share: float = 0.1,
    ) -> PhasePlan:
        """`kept` stages should give enough draws. The user's settings come before it and before `default`."""
        # A shared estimate of the noise needs time to forget its start.
        burn_in_share = max(burn_in_share, 0.5 * (self.problem.estimator in SHARED_ESTIMATORS))
        stages, burn_in = self._span(kept, burn_in_share)
        sizes = stages, burn_in, self.plan.points, self.plan.draws, self.round_length(stages)
        return PhasePlan("sampling", kernel, metric, schedule_of(self.settings, default), split, *sizes)

    def round_length(self, stages: int) -> int:
        return round_length(self.problem, self.settings, self.plan, stages)

    def _span(self, kept: int, burn_in_share: float) -> tuple[int, int]:
        """Stages and burn-in, given the stages worth keeping and the share to add as burn-in."""
        stages, burn_in = self.settings.stages, self.settings.burn_in
        if stages is None:
            burn_in = round(kept * burn_in_share) if burn_in is None else burn_in
            return burn_in + kept, burn_in
        usual = min(int(stages * burn_in_share / (1 + burn_in_share)), stages - FEWEST_KEPT)
        return stages, usual if burn_in is None else burn_in


def choose_plan(problem: Problem, settings: SamplerOptions) -> InversionPlan:
    """From the problem's shape alone."""
    model, size, route = problem.model, problem.size, _route(problem, settings)
    usual = {"printed": 100 if model.is_linear else 20, "diagonal": 20}
    members = settings.members or usual.get(route, 32 if problem.family else 64)
    if not (model.has_gradient or settings.members):
        # Without a surrogate a member takes longer to forget its start, so there are fewer.
        calls_each = 160 if has_surrogate(problem) else 600
        members = int(np.clip(most_calls(settings) // calls_each // 8 * 8, 8, 64))
    # Matrix products want large shards, and costlier work gains from many.
    usual_shard = 16 if problem.family or model.is_opaque else 32 if route == "pooled" else 100
    if route == "checked":
        usual_shard = 32 if model.is_vectorized else 16 if model.has_gradient else min(-(-members // 4), 8)
    shard, reported = settings.shard_size or usual_shard, len(model.names)
    draws = -(-(settings.draws or min(6400, max(_DRAWN_VALUES // reported, 4 * members))) // members)
    points = max(min(_TRACED_VALUES // reported, 200), 50, draws + 1)
    is_dense = route == "checked" or (route in ("pooled", "batched") and size <= _MOST_DENSE)
    batch = _batch_size(problem, settings, route)
    return InversionPlan(route, is_dense, members, shard, batch, draws, points)


def most_calls(settings: SamplerOptions) -> int:
    """Of a black box."""
    return settings.max_calls or _USUAL_MOST_CALLS + (settings.stages or 0) * (settings.members or 256)


def may_check(problem: Problem, settings: SamplerOptions, most_rows: int = _MOST_CHECKED_ROWS) -> bool:
    """Whether the whole table can be one batch, on which each step of a nonlinear model is checked."""
    model, rows = problem.model, problem.table.rows
    fits = rows <= (settings.batch_size or most_rows) and problem.size <= _MOST_DENSE
    is_default = settings.calibrated and settings.method == "lenkf"
    return is_default and fits and not (model.is_linear or model.is_multimodal)


def schedule_of(settings: SamplerOptions, default: Schedule) -> Schedule:
    decay = default.decay if settings.step_decay is None else settings.step_decay
    return Schedule(settings.step_size or default.size, decay, settings.step_plateau or default.plateau)


def reads_batches(problem: Problem, route: str) -> bool:
    """A pooled linear Gaussian model has all rows in every stage, without reading any."""
    return not (route == "pooled" and problem.is_linear_gaussian)


def stage_seconds(problem: Problem, settings: SamplerOptions, plan: InversionPlan) -> float:
    """A rough figure for one stage of one member."""
    size, rows = problem.size, plan.batch_size
    seconds = 1e-6 + 3e-9 * size + 6e-11 * size**2 * (plan.route == "pooled")
    if not reads_batches(problem, plan.route):
        return seconds
    seconds += 6e-11 * size * rows + 1e-6 * rows * (problem.family is not None)
    seconds += (2e-5 + 3e-8 * rows) * problem.model.is_opaque
    return seconds * (settings.iterations if plan.route == "printed" and not problem.model.is_linear else 1)


def round_length(problem: Problem, settings: SamplerOptions, plan: InversionPlan, stages: int) -> int:
    length = int(_SECONDS_PER_ROUND / (1e-4 + stage_seconds(problem, settings, plan) * len(plan.shards[0])))
    if problem.model.is_opaque:
        length = min(length, _MOST_USER_STAGES if problem.model.has_gradient else _MOST_BLACK_BOX_STAGES)
    if problem.estimator in SHARED_ESTIMATORS:
        length = min(length, max(stages // _UPDATES_OF_NOISE, 4))
    return max(length, 1)


def _route(problem: Problem, settings: SamplerOptions) -> str:
    if not settings.calibrated:
        return "printed"
    if problem.needs_check or may_check(problem, settings, _SMALL_TABLE):
        return "checked"
    fits = problem.size <= _MOST_DENSE and not problem.model.is_multimodal
    if problem.is_linear_gaussian and settings.method == "lenkf" and (settings.batch_size or not fits):
        return "batched"
    return "pooled" if fits else "diagonal"


def _batch_size(problem: Problem, settings: SamplerOptions, route: str) -> int:
    rows, block, size, quiet = problem.table.rows, problem.table.block_size, problem.size, 256
    if route == "checked":
        return rows
    if problem.is_dispersed and route == "pooled" and rows <= _FEW_COUNTS and not settings.batch_size:
        return rows
    if route == "pooled":
        # The control variate leaves noise of p²/nN for a linear predictor, and of p/n for another.
        quiet = min(64 * (max(size**2 // rows, 1) if problem.model.is_linear else max(size, 4)), 8192)
    wanted = settings.batch_size or (100 if route == "printed" else rows if rows < 2 * quiet else quiet)
    return min(-(-wanted // block) * block, rows) if reads_batches(problem, route) else rows
