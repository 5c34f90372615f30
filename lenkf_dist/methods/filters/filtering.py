"""Algorithm 4: a round is one stage. Shards propagate, meet once for the gains, and iterate."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.method import Arrays, Handle, Submit, cut_into_shards
from lenkf_dist.core.moments import Moments, merged
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Measurement
from lenkf_dist.errors import DivergenceError
from lenkf_dist.methods.filters.chains import CalibratedChain, Chain, PrintedChain
from lenkf_dist.methods.filters.imputation import LatentResponses
from lenkf_dist.methods.filters.linearisation import NonlinearMeasurement
from lenkf_dist.methods.filters.nonlinear_chains import MetropolisChain, PrintedSplitChain
from lenkf_dist.methods.filters.predictive import GaussianPrior, Predictive, StagePrior
from lenkf_dist.methods.filters.settings import FilterSettings

# Observations narrow the ensemble, so one this much wider than its forecast has blown up.
_DIVERGED_VARIANCE_RATIO = 100

Observed = Measurement | LatentResponses | NonlinearMeasurement | None
Summary = Callable[[np.ndarray], Arrays]
"""What a record gains from a stage's samples, of shape (kept iterations, members, components)."""


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class DynamicModel(Protocol):
    """x_t = g(x_t−1) + u_t with u_t ~ N(0, U_t). Stage 0 draws from the prior."""

    @property
    def stages(self) -> int: ...

    @property
    def initial_mean(self) -> np.ndarray: ...

    def model_error(self, stage: int) -> Covariance:
        """U_t, or at stage 0 the prior's covariance."""

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        """Carry rows from stage − 1 to `stage`. Row i belongs to `members[i % len(members)]`."""

    def measure(self, stage: int) -> Observed: ...

    def record(self, stage: int, forecast: Estimate, analysis: Estimate) -> Arrays:
        """What the result keeps of this stage."""


@dataclass(frozen=True)
class LangevinFilter:
    """Members stay on their workers. Only the predictive's messages and the moments travel."""

    model: DynamicModel
    predictive: Predictive
    settings: FilterSettings
    summarise: Summary | None = None  # needs a predictive that keeps a pool

    @property
    def rounds(self) -> int:
        return self.model.stages

    @property
    def shards(self) -> list[range]:
        return cut_into_shards(self.settings.members, self.settings.shard_size)

    def start(self, submit: Submit) -> list[Handle]:
        return [submit(self.initial, members, lane=i) for i, members in enumerate(self.shards)]

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        shards = list(enumerate(self.shards))
        if len(shards) == 1:
            both = submit(self.whole_stage, index, state[0], lane=0)
            return [submit(itemgetter(0), both, lane=0)], submit(itemgetter(1), both, lane=0)
        moved = [submit(self.propagate, index, members, state[i], lane=i) for i, members in shards]
        # A pool travels whole in any case. Otherwise small tasks cut out the little that others need.
        pooled = self.predictive.uses_pool
        told = moved if pooled else [submit(_without_samples, moved[i], lane=i) for i, _ in shards]
        chain = submit(self.plan, index, told)
        state = [submit(self.analyse, index, members, chain, moved[i], lane=i) for i, members in shards]
        found = state if self.summarise else [submit(_without_samples, state[i], lane=i) for i, _ in shards]
        return state, submit(self.gather, index, found)

    def initial(self, members: range) -> Arrays:
        return {"samples": np.tile(self.model.initial_mean, (len(members), 1))}

    def whole_stage(self, stage: int, shard: Arrays) -> tuple[Arrays, Arrays]:
        members = range(self.settings.members)
        moved = self.propagate(stage, members, shard)
        shard = self.analyse(stage, members, self.plan(stage, [moved]), moved)
        return shard, self.gather(stage, [shard])

    def propagate(self, stage: int, members: range, shard: Arrays) -> dict[str, Any]:
        moved = self.model.propagate(stage, members, shard["samples"]) if stage else shard["samples"]
        return {"samples": moved, "moments": Moments.of(moved), "message": self.predictive.message(moved)}

    def plan(self, stage: int, told: list[dict[str, Any]]) -> Chain:
        error = self.model.model_error(stage)
        prior: StagePrior
        if stage or self.predictive.uses_pool:
            moments = merged(shard["moments"] for shard in told)
            prior = self.predictive.combine(stage, [shard["message"] for shard in told], moments, error)
        else:
            prior = GaussianPrior(self.model.initial_mean, error)
        return plan_chain(self.settings, stage, prior, self.model.measure(stage))

    def analyse(self, stage: int, members: range, chain: Chain, moved: dict[str, Any]) -> Arrays:
        noise, prior, last = Noise(self.settings.seed, stage, members), chain.prior, moved["samples"]
        error = self.model.model_error(stage).colour(prior.normals(noise, Stream.START, 0, last.shape[1]))
        start = prior.spread(last[-len(members) :]) + error
        kept, parts = list[np.ndarray](), []
        with np.errstate(over="ignore", invalid="ignore"):  # `gather` reports a blow-up
            for states in islice(chain.run(start, noise), self.settings.burn_in, None):
                kept = [*kept, states] if self.predictive.uses_pool else [states]
                parts.append(Moments.of(states))
            after = merged(parts)
        samples = np.concatenate(kept) if len(kept) > 1 else kept[0]
        return {"samples": samples} | _packed("forecast", moved["moments"]) | _packed("analysis", after)

    def gather(self, stage: int, found: list[Arrays]) -> Arrays:
        before = merged(_unpacked("forecast", shard) for shard in found)
        forecast = Estimate(before.mean, before.variance + self.model.model_error(stage).variances)
        with np.errstate(over="ignore", invalid="ignore"):
            after = merged(_unpacked("analysis", shard) for shard in found)
        analysis = Estimate(after.mean, after.variance)
        check_sound(stage, forecast, analysis)
        record = self.model.record(stage, forecast, analysis)
        if self.summarise is None:
            return record
        shape = (self.settings.iterations - self.settings.burn_in, -1, len(after.mean))
        return record | self.summarise(np.hstack([shard["samples"].reshape(shape) for shard in found]))


def plan_chain(
    settings: FilterSettings,
    stage: int,
    prior: StagePrior,
    seen: Observed,
    forecasts: np.ndarray | None = None,
) -> Chain:
    """The iterations that suit the scheme and the measurement."""
    if not isinstance(seen, NonlinearMeasurement):
        return (CalibratedChain if settings.calibrated else PrintedChain).plan(settings, stage, prior, seen)
    if settings.calibrated:
        return MetropolisChain.plan(settings, stage, prior, seen, forecasts)
    return PrintedSplitChain.plan(settings, stage, prior, seen)


def check_sound(stage: int, forecast: Estimate, analysis: Estimate) -> None:
    after, before = np.add.reduce(analysis.variance), np.add.reduce(forecast.variance)
    if after <= _DIVERGED_VARIANCE_RATIO * before < np.inf:
        return
    if not before < np.inf:
        raise DivergenceError(f"the forecast blew up at stage {stage}; check the model and its time step")
    # Rounding is the only spread of a state that is known exactly.
    if not after <= np.square(1e-12 * forecast.mean).sum():
        raise DivergenceError(f"the run diverged at stage {stage}; lower --step-size, or leave it unset")


def _without_samples(shard: dict[str, Any]) -> dict[str, Any]:
    return {name: part for name, part in shard.items() if name != "samples"}


def _packed(name: str, moments: Moments) -> Arrays:
    return {f"{name}_{field}": np.asarray(part) for field, part in moments._asdict().items()}


def _unpacked(name: str, shard: Arrays) -> Moments:
    return Moments(int(shard[f"{name}_samples"]), shard[f"{name}_mean"], shard[f"{name}_squares"])
