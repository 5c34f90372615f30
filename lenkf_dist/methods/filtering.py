"""Algorithm 4: a round is one stage. Shards propagate, meet once for the gains, and iterate."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from lenkf_dist.errors import DivergenceError
from lenkf_dist.methods.covariances import Covariance, DiagonalCovariance, smallest_variance
from lenkf_dist.methods.filter_settings import FilterSettings
from lenkf_dist.methods.gains import Gain
from lenkf_dist.methods.measurements import Measurement, pool
from lenkf_dist.methods.moments import Moments, merged
from lenkf_dist.methods.noise import Noise, Stream, generator
from lenkf_dist.methods.predictive import GaussianPrior, Predictive, StagePrior
from lenkf_dist.methods.protocol import Arrays, Handle, Submit, cut_into_shards
from lenkf_dist.methods.step import Schedule, Step

# Observations narrow the ensemble, so one this much wider than its forecast has blown up.
_DIVERGED_VARIANCE_RATIO = 100


class Estimate(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class DynamicModel(Protocol):
    """x_t = g(x_t−1) + u_t with u_t ~ N(0, U_t), observed linearly. Stage 0 draws from the prior."""

    @property
    def stages(self) -> int: ...

    @property
    def initial_mean(self) -> np.ndarray: ...

    def model_error(self, stage: int) -> Covariance:
        """U_t, or at stage 0 the prior's covariance."""

    def propagate(self, stage: int, members: range, states: np.ndarray) -> np.ndarray:
        """Carry rows from stage − 1 to `stage`. Row i belongs to `members[i % len(members)]`."""

    def measure(self, stage: int) -> Measurement | None: ...

    def record(self, stage: int, forecast: Estimate, analysis: Estimate) -> Arrays:
        """What the result keeps of this stage."""


class Update(NamedTuple):
    """One iteration's share of the plan. Without observations there is no gain."""

    step: Step
    gain: Gain | None
    values: np.ndarray


class Plan(NamedTuple):
    """All that the shards of a stage have in common."""

    prior: StagePrior
    updates: list[Update]


@dataclass(frozen=True)
class LangevinFilter:
    model: DynamicModel
    predictive: Predictive
    settings: FilterSettings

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
        moved = [submit(self.propagate, index, members, state[i], lane=i) for i, members in shards]
        messages = [submit(self.message, moved[i], lane=i) for i, _ in shards]
        plan = submit(self.plan, index, messages)
        state = [submit(self.analyse, index, members, plan, moved[i], lane=i) for i, members in shards]
        moments = [submit(itemgetter("count", "mean", "squares"), state[i], lane=i) for i, _ in shards]
        return state, submit(self.gather, index, messages, moments)

    def initial(self, members: range) -> Arrays:
        return {"samples": np.tile(self.model.initial_mean, (len(members), 1))}

    def propagate(self, stage: int, members: range, shard: Arrays) -> np.ndarray:
        return self.model.propagate(stage, members, shard["samples"]) if stage else shard["samples"]

    def message(self, propagated: np.ndarray) -> tuple[Moments, Any]:
        return Moments.of(propagated), self.predictive.message(propagated)

    def plan(self, stage: int, messages: list[tuple[Moments, Any]]) -> Plan:
        error = self.model.model_error(stage)
        prior: StagePrior
        if stage or self.predictive.uses_pool:
            moments = merged(moments for moments, _ in messages)
            prior = self.predictive.combine(stage, [message for _, message in messages], moments, error)
        else:
            prior = GaussianPrior(self.model.initial_mean, error)
        plan_updates = self._calibrated_updates if self.settings.calibrated else self._printed_updates
        return Plan(prior, plan_updates(stage, prior.covariance, self.model.measure(stage)))

    def analyse(self, stage: int, members: range, plan: Plan, propagated: np.ndarray) -> Arrays:
        noise, prior, size = Noise(self.settings.seed, stage, members), plan.prior, propagated.shape[1]
        error = self.model.model_error(stage).colour(prior.normals(noise, Stream.START, 0, size))
        states = start = prior.spread(propagated[-len(members) :]) + error
        kept = []
        with np.errstate(over="ignore", invalid="ignore"):  # `gather` reports a blow-up
            for iteration, (step, gain, values) in enumerate(plan.updates):
                pull = prior.centres(states, noise, iteration) - states
                if step.calibrated:
                    states = step.forecast(states, pull, prior.draws(start, noise, iteration))
                else:
                    normals = prior.normals(noise, Stream.FORECAST, iteration, size)
                    states = step.forecast(states, prior.covariance.solve(pull), normals)
                if gain is not None:
                    normals = prior.normals(noise, Stream.ANALYSIS, iteration, len(values))
                    states = step.analyse(states, gain, values, normals)
                if iteration >= self.settings.burn_in:
                    kept.append(states)
            samples = np.concatenate(kept)
            count, mean, squares = Moments.of(samples)
        carried = samples if self.predictive.uses_pool else states
        return {"samples": carried, "count": np.array(count), "mean": mean, "squares": squares}

    def gather(self, stage: int, messages: list[tuple[Moments, Any]], parts: list[tuple]) -> Arrays:
        before = merged(moments for moments, _ in messages)
        forecast = Estimate(before.mean, before.variance + self.model.model_error(stage).variances)
        with np.errstate(over="ignore", invalid="ignore"):
            after = merged(Moments(int(count), mean, squares) for count, mean, squares in parts)
            sound = after.variance.sum() <= _DIVERGED_VARIANCE_RATIO * forecast.variance.sum()
        if not sound:
            raise DivergenceError(f"the run diverged at stage {stage}; lower --step-size, or leave it unset")
        return self.model.record(stage, forecast, Estimate(after.mean, after.variance))

    def _calibrated_updates(self, stage: int, metric: Covariance, seen: Measurement | None) -> list[Update]:
        """The prior's covariance is the metric, and equal steps share one gain.

        Removing mini-batch noise takes a pass over the batches. For a linear measurement the
        same pass yields the curvature, so the batches are pooled and no such noise is left.
        """
        settings = self.settings
        batch = pool(seen, settings.batch_size or seen.count) if seen else None
        schedule = Schedule(settings.step_size or 2.0, settings.step_decay)
        steps = [Step(schedule.at(k), prior_is_metric=True) for k in range(settings.iterations)]
        if batch is None:
            return [Update(step, None, np.empty(0)) for step in steps]
        gains = {step: metric.gain(batch.operator, step.ridge) for step in set(steps)}
        return [Update(step, gains[step], batch.values) for step in steps]

    def _printed_updates(self, stage: int, error: Covariance, seen: Measurement | None) -> list[Update]:
        """The metric is I, and each iteration draws its own mini-batch."""
        settings, identity = self.settings, DiagonalCovariance(np.ones_like(error.variances))
        # The paper's 0.5 is for U = I; this keeps its margin of stability in any units.
        schedule = Schedule(settings.step_size or 0.5 * smallest_variance(error), settings.step_decay)
        if seen is None:
            return [
                Update(Step(schedule.at(k), 1, False), None, np.empty(0)) for k in range(settings.iterations)
            ]
        count, rng = (
            min(settings.batch_size or seen.count, seen.count),
            generator(settings.seed, Stream.BATCH, stage),
        )
        updates = []
        for k in range(settings.iterations):
            batch = seen.take(np.sort(rng.choice(seen.count, count, replace=False)))
            step = Step(schedule.at(k), count / seen.count, calibrated=False)
            updates.append(Update(step, identity.gain(batch.operator, step.ridge), batch.values))
        return updates
