"""The parts that a filter is assembled from, and what they hand each other during a stage.

methods/filter.py shows the order in which they are called.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.covariances import Covariance
from lenkf_dist.core.laws import Law
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Z95, Estimate
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.operators import Batch, LinearMap
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.step import Prior, Update

Blocks = Arrays
"""The named blocks of a shard's state. The names are those in its checkpoint."""

Memory = Any
"""What a predictive has learnt from earlier stages, as a `TypedDict` of arrays. All shards share it."""

Samples = Sequence[np.ndarray]
"""A shard's (members, components) states after each iteration that is kept."""


class Trail(Protocol):
    """What the forward pass has left for a backward one."""

    def __getitem__(self, stage: int, /) -> Arrays: ...


class StagePrior(Prior):
    """The predictive π(x_t | y_1:t−1), which is the prior of stage t."""

    estimate: Estimate  # its mean and variance

    def start(self, forecast: np.ndarray, noise: Noise) -> np.ndarray:
        """The (members, components) states that a shard's iterations start from."""
        raise NotImplementedError


@dataclass(frozen=True)
class Plan:
    """A stage's iterations, made once and shared by all shards."""

    prior: Any  # what the predictive combined, usually a `StagePrior`
    updates: Sequence[Update]
    burn_in: int
    linear: Batch | None = None  # the likelihood, if it is linear and Gaussian or has been made so
    extras: Arrays = field(default_factory=dict)  # values for the result that are known before the analysis
    log_evidence: Callable[[], float] | None = None  # gives log π(y_t | y_1:t−1), at a cost

    def of_shard(self, forecast: Any, noise: Noise) -> tuple[np.ndarray, Prior, Sequence[Update]]:
        """What `iterate` takes. Override this where it depends on the members, or has latents."""
        return self.prior.start(forecast, noise), self.prior, self.updates


class Likelihood(Protocol):
    """π(y_t | x_t), whitened."""

    def plan(self, prior: Any, scheme: Scheme, stage: int) -> Plan: ...


class Linearisable(Likelihood, Protocol):
    """What a backward pass needs of one."""

    def as_gaussian(self, prior: Any, seed: int, stage: int) -> Batch:
        """Gaussian observations that move this prior as the likelihood does."""


class Analysis(NamedTuple):
    """One shard after its iterations."""

    blocks: Blocks  # what the next stage starts from
    samples: Samples  # of the quantity that the result is about
    statistics: Any = None  # for `Predictive.conclude`


@dataclass(slots=True)
class Conclusion:
    """What the whole ensemble says of a stage. Estimates and noises are (components,)."""

    stage: int
    forecast: Estimate
    analysis: Estimate
    extras: Arrays = field(default_factory=dict)  # further values for the result, by variable
    noise: Any = None  # the variance of an observation about the analysis, if the model knows it
    law: Law | None = None  # of the analysis, if it may not be normal
    forecast_law: Law | None = None
    lasting: Any = 0.0  # the share of the analysis's variance that is one error at all stages
    stop: bool = False  # ends the run
    trail: Arrays = field(default_factory=dict)  # what a backward pass would need of this stage
    filtered: Arrays | None = None  # in a backward pass, that trail; `analysis` is then the smoothed estimate
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # of each component, if the model has any

    def interval(self, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The analysis's 95% interval, given its `sd`."""
        if self.law:
            lower, upper = self.law.interval()
            return lower, upper
        lower, upper = self.analysis.mean - (reach := Z95 * sd), self.analysis.mean + reach
        return (lower.clip(*self.bounds), upper.clip(*self.bounds)) if self.bounds else (lower, upper)


class DynamicModel:
    """How the state moves from stage to stage, and how each stage observes it."""

    may_fail = False  # whether a forecast may have rows of NaN, for the filter to replace

    @property
    def stages(self) -> int:
        raise NotImplementedError

    def initial(self, noise: Noise) -> Blocks:
        raise NotImplementedError

    def forecast(self, blocks: Blocks, noise: Noise) -> Any:
        """Carry `noise.members` to `noise.stage`. Only the predictive and its prior read the result."""
        raise NotImplementedError

    def likelihood(self, stage: int) -> Likelihood:
        raise NotImplementedError

    @property
    def is_bounded(self) -> bool:
        return False

    def confined(self, states: np.ndarray, components: Any = slice(None)) -> np.ndarray:
        """Within the bounds of these components. Any further columns are left alone."""
        return states

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        """From the state's components and units to the user's."""
        return conclusion


class AdditiveModel(DynamicModel):
    """x_t = g(x_t−1) + u_t, with u_t ~ N(0, U_t) and x_0 ~ N(initial_mean, U_0).

    Its one block, "samples", is (samples of each member × members, components), with the last samples last.
    """

    initial_mean: np.ndarray
    gaussian_form = "ensemble"  # of its Gaussian predictive; or "multiscale", if U has a sparse inverse

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        """g, from stage − 1 to `stage`. Row i belongs to `members[i % len(members)]`."""
        raise NotImplementedError

    def model_error(self, stage: int) -> Covariance:
        raise NotImplementedError

    def initial(self, noise: Noise) -> Blocks:
        return {"samples": np.tile(self.initial_mean, (len(noise.members), 1))}

    def forecast(self, blocks: Blocks, noise: Noise) -> np.ndarray:
        samples = blocks["samples"]
        return self.propagate(noise.stage, noise.members, samples) if noise.stage else samples


class SmoothableModel(AdditiveModel):
    """One whose g is a matrix A, which a backward pass can smooth."""

    def transition(self, stage: int) -> LinearMap:
        """U^-1/2 A, from stage − 1 to `stage`."""
        raise NotImplementedError

    def likelihood(self, stage: int) -> Linearisable:
        raise NotImplementedError

    def interpret_smoothed(self, conclusion: Conclusion) -> Conclusion:
        return self.interpret(conclusion)


class Predictive:
    """Turns the forecasts of all shards into a stage's prior, and its samples into the next blocks.

    The defaults suit an `AdditiveModel`, for which only `combine` is needed.
    """

    meets = True  # whether `combine` needs the summaries; if not, no shard waits for another
    learns = False  # whether it has a memory
    keeps_pool = False  # whether all samples after the burn-in go on, or only each member's last

    def summarise(self, forecast: Any, members: range) -> Any:
        """On each shard: what leaves its worker before the analysis."""
        return forecast

    def combine(self, model: Any, summaries: list[Any], memory: Memory, noise: Noise) -> Any:
        """Once: the prior. `noise` is that of all members."""
        raise NotImplementedError

    def share(self, plan: Plan) -> Plan:
        """Once, if it learns: the plan without what only `conclude` needs."""
        return plan

    def finish(self, plan: Plan, prior: Any, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        """On each shard. The iterations run, on `prior`, as the `kept` states are drawn."""
        samples = [states[:, : len(plan.prior.estimate.mean)] for states in kept]  # without any latents
        return Analysis({"samples": np.concatenate(samples) if self.keeps_pool else samples[-1]}, samples)

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        """Once, from the moments of all samples and the statistics of each shard."""
        return Conclusion(stage, plan.prior.estimate, analysis), None

    def recall(self, model: Any, stage: int, trail: Arrays) -> Any:
        """The stage's Gaussian prior again, if `conclude` left a trail of it."""
        raise NotImplementedError


class Collector:
    """Some variables of the result."""

    @property
    def needs_members(self) -> bool:
        return type(self).collect is not Collector.collect

    def collect(self, samples: Samples) -> Any:
        """What `record` needs from one shard, beyond the mean and the variance."""

    def record(self, conclusion: Conclusion, parts: Sequence[Any]) -> Arrays:
        raise NotImplementedError
