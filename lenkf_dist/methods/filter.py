"""Algorithm 4 of Zhang, Song and Liang: the one filter, for the field, the LSTM and users' models.

A round is a stage t, in four kinds of task. Members stay with their shard, and the gain is made once:

    shard 1:  forecast ─┐          ┌─ analyse ─┐
    shard 2:  forecast ─┼─  plan  ─┼─ analyse ─┼─ conclude
    shard S:  forecast ─┘          └─ analyse ─┘

Read the four in order. The table follows the paper's steps, with whitened observations y = H x + N(0, I).

    step  task      as printed, in each of K iterations       by default, in one iteration
    0     forecast  g(x) for each sample x of stage t − 1     the same, for each member
    1     plan      a mini-batch of y and H                   all of them
                    K = ε Hᵀ (ε H Hᵀ + 2 I)⁻¹                 K = P Hᵀ (H P Hᵀ + I)⁻¹, where P is U plus
                                                              the localised covariance of the g(x)
    2     analyse   start at g(x) + u, with u ~ N(0, U)       the same
                    resample an ancestor x̃                    none: the prior is N(mean of the g(x), P)
    3     analyse   x_f = x − (ε s/2) U⁻¹ (x − g(x̃)) + w      x_f = g(x) + u, since h = 1 forgets x
                    with w ~ N(0, ε s I) and s = n/N
    4     analyse   x_a = x_f + K (y − H x_f − v)             the same
                    with v ~ N(0, 2s I)                       with v ~ N(0, I)
    5     analyse   keep the samples after the burn-in        keep x_a

So the default is a localised EnKF with perturbed observations. core/stage.py defines the parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from operator import attrgetter, getitem, or_
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import Arrays, Handle, Submit, at_once, cut_into_shards
from lenkf_dist.core.moments import Estimate, Moments, merged
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Blocks, Collector, Conclusion, DynamicModel, Memory, Plan, Predictive
from lenkf_dist.core.step import iterate
from lenkf_dist.errors import DivergenceError, kw
from lenkf_dist.methods.failures import replace_failed
from lenkf_dist.methods.innovations import InnovationCheck

# Observations narrow the ensemble, so one this much wider than its forecast has blown up.
_DIVERGED_VARIANCE_RATIO = 100


class Report(NamedTuple):
    """All that leaves a shard's worker after the analysis."""

    moments: Moments
    statistics: Any  # the predictive's
    parts: list[Any]  # each collector's


class Shard(Blocks):
    """A checkpoint saves the blocks, and not the report."""

    report: Report


@dataclass(frozen=True)
class Filter:
    """The state of its run is the blocks of each shard and then, if the predictive learns, its memory."""

    model: DynamicModel
    predictive: Predictive
    scheme: Scheme
    collectors: Sequence[Collector] = ()
    screen: InnovationCheck | None = field(default=None, kw_only=True)

    def forecast(self, stage: int, members: range, blocks: Blocks) -> Any:
        """On each shard: g(x)."""
        return self.model.forecast(blocks, Noise(self.scheme.seed, stage, members))

    def plan(self, stage: int, summaries: list[Any], memory: Memory) -> Plan:
        """Once: the prior, from what each shard says of its forecast, and then step 1."""
        noise = Noise(self.scheme.seed, stage, range(self.scheme.members))
        prior = self.predictive.combine(self.model, summaries, memory, noise)
        if self.screen:
            return self.screen.plan(self.model.likelihood(stage), prior, self.scheme, stage)
        return self.model.likelihood(stage).plan(prior, self.scheme, stage)

    def analyse(self, stage: int, members: range, plan: Plan, forecast: Any) -> Shard:
        """On each shard: steps 2 to 5."""
        noise = Noise(self.scheme.seed, stage, members)
        with np.errstate(over="ignore", invalid="ignore"):  # `conclude` reports a blow-up
            start, prior, updates = plan.of_shard(forecast, noise)
            kept = map(self.model.confined, islice(iterate(start, prior, updates, noise), plan.burn_in, None))
            blocks, samples, statistics = self.predictive.finish(plan, prior, kept, noise)
            shard, parts = Shard(blocks), [collector.collect(samples) for collector in self.collectors]
            shard.report = Report(merged(map(Moments.of, samples)), statistics, parts)
        return shard

    def conclude(self, stage: int, plan: Plan, reports: list[Report]) -> tuple[Memory, Arrays]:
        """Once: what the predictive learns from this stage, and what the result keeps of it."""
        moments, statistics, parts = zip(*reports, strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            analysis = merged(moments).estimate
            conclusion, memory = self.predictive.conclude(stage, plan, analysis, statistics)
        conclusion.extras |= plan.extras
        return memory, self.record(conclusion, list(zip(*parts, strict=True)))

    def record(self, conclusion: Conclusion, parts: Sequence[Sequence[Any]]) -> Arrays:
        """`parts` has, for each collector, its part from each shard."""
        _check_sound(conclusion.stage, conclusion.forecast, conclusion.analysis)
        record = {"stop": np.array(True)} if conclusion.stop else {}
        conclusion = self.model.interpret(conclusion)
        for collector, own in zip(self.collectors, parts, strict=True):
            record |= collector.record(conclusion, own)
        return record

    def screened(self, stage: int, prior: Any) -> tuple[Any, Arrays]:
        """The observations that pass the screen and their statistics, for a filter with a plan of its own."""
        likelihood = self.model.likelihood(stage)
        return self.screen.sift(likelihood, prior, self.scheme, stage) if self.screen else (likelihood, {})

    # What follows makes those tasks a `Method`, for the driver.

    @cached_property
    def rounds(self) -> int:
        return self.model.stages

    @cached_property
    def shards(self) -> list[range]:
        return cut_into_shards(self.scheme.members, self.scheme.shard_size)

    def start(self, submit: Submit, step: int = 0) -> list[Handle]:
        shards = [submit(self.initial, members, step, lane=i) for i, members in enumerate(self.shards)]
        return [*shards, submit(self.initial_memory)] if self.predictive.learns else shards

    def initial(self, members: range, stage: int = 0) -> Blocks:
        return self.model.initial(Noise(self.scheme.seed, stage, members))

    def initial_memory(self) -> Memory:
        return {}

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        if len(self.shards) > 1:
            *state, record = self.stage(index, state, submit)
        else:  # with nothing to spread, one task is cheaper; the bits are the same
            whole = submit(self.stage, index, state, lane=0)
            *state, record = (submit(getitem, whole, i, lane=0) for i in range(len(state) + 1))
        return state, record

    def spin(self, submit: Submit, index: int, state: list[Handle]) -> list[Handle]:
        if self.predictive.learns:  # from the conclusion
            return self.round(submit, index, state)[0]
        return self._analyses(index, self._forecasts(index, state, submit), None, submit)[1]

    def stage(self, stage: int, state: list[Handle], submit: Submit = at_once) -> list[Handle]:
        """The next state, and then the record."""
        forecasts, memory = (
            self._forecasts(stage, state, submit),
            state[-1] if self.predictive.learns else None,
        )
        if not self.model.may_fail:
            return self.assimilate(stage, forecasts, memory, submit)
        mended = submit(replace_failed, self.scheme.seed, stage, forecasts, lane=0)
        *forecasts, count = (submit(getitem, mended, i, lane=0) for i in range(len(forecasts) + 1))
        *state, record = self.assimilate(stage, forecasts, memory, submit)
        return [*state, submit(or_, record, count, lane=0)]

    def assimilate(self, stage: int, forecasts: list[Handle], memory: Handle, submit: Submit) -> list[Handle]:
        plan, state = self._analyses(stage, forecasts, memory, submit)
        learns, home = self.predictive.learns, self._home
        reports = [submit(_REPORT, shard, lane=i) for i, shard in enumerate(state)]
        ending = submit(self.conclude, stage, plan, reports, lane=home)
        return state + [submit(getitem, ending, i, lane=home) for i in ((0, 1) if learns else (1,))]

    @property
    def _home(self) -> int | None:
        """A memory may be large, so it stays on one worker."""
        return 0 if self.predictive.learns else None

    def _forecasts(self, stage: int, state: list[Handle], submit: Submit) -> list[Handle]:
        return [
            submit(self.forecast, stage, members, state[i], lane=i) for i, members in enumerate(self.shards)
        ]

    def _analyses(
        self, stage: int, forecasts: list[Handle], memory: Handle, submit: Submit
    ) -> tuple[Handle, list[Handle]]:
        """The plan, and the shards after it."""
        shards, learns, home = list(enumerate(self.shards)), self.predictive.learns, self._home
        summaries = [
            submit(self.summarise, forecasts[i], members, lane=i)
            for i, members in shards
            if self.predictive.meets
        ]
        plan = submit(self.plan, stage, summaries, memory, lane=home)
        shared = submit(self.share, plan, lane=home) if learns else plan
        state = [submit(self.analyse, stage, members, shared, forecasts[i], lane=i) for i, members in shards]
        return plan, state

    def summarise(self, forecast: Any, members: range) -> Any:
        return self.predictive.summarise(forecast, members)

    def share(self, plan: Plan) -> Plan:
        return self.predictive.share(plan)


_REPORT = attrgetter("report")


def _check_sound(stage: int, forecast: Estimate, analysis: Estimate) -> None:
    after, before = np.add.reduce(analysis.variance), np.add.reduce(forecast.variance)
    if after <= _DIVERGED_VARIANCE_RATIO * before < np.inf:
        return
    if not before < np.inf:
        raise DivergenceError(f"the forecast blew up at stage {stage}; check the model and its time step")
    # Rounding is the only spread of a state that is known exactly.
    if not after <= np.square(1e-12 * forecast.mean).sum():
        raise DivergenceError(f"the run diverged at stage {stage}; lower {kw.step_size}, or leave it unset")
