"""What the LSTM's schemes share. Each member's prior is its own transition, so its weights never travel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.moments import Estimate, Moments, merged
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import (
    Analysis,
    Blocks,
    Conclusion,
    DynamicModel,
    Memory,
    Plan,
    Predictive,
)
from lenkf_dist.core.step import Prior, Update
from lenkf_dist.models.lstm.input_weights import Inputs
from lenkf_dist.models.lstm.network import Lstm
from lenkf_dist.models.lstm.scaling import ScaledSeries


class Outputs(NamedTuple):
    """What a shard says of γ beside its samples. Variances are (cells,) or one number."""

    forecast: Moments  # of the network's output, before it sees y
    forecast_variance: np.ndarray | float  # of γ about that
    analysis_variance: np.ndarray | float  # of γ about its samples
    noise: np.ndarray | float  # of y about γ
    needs_pool: bool = False  # the shard went without the ancestor pool, and cannot prove that it could


@dataclass
class Transition(Prior):
    """One shard's forecast, and its prior given the last stage."""

    blocks: Blocks  # as the last stage left them
    inputs: Inputs
    start: np.ndarray  # (members, components) of what the step moves
    output: np.ndarray  # (members, cells) before y is seen

    def begin(
        self, updates: Sequence[Update], pool: list[Blocks], noise: Noise
    ) -> tuple["Transition", Sequence[Update]]:
        """The prior and the updates to iterate. A retry needs this object as it was."""
        return self, updates

    def finish(self, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        """Its samples are of γ, and its statistics are `Outputs`."""
        raise NotImplementedError


class LstmPlan(Plan):
    """Its prior is the ancestor pool: every shard as the last stage left it, or none."""

    def of_shard(self, forecast: Transition, noise: Noise) -> tuple[np.ndarray, Prior, Sequence[Update]]:
        return forecast.start, *forecast.begin(self.updates, self.prior, noise)


@dataclass(frozen=True)
class LstmModel(DynamicModel):
    """Among its blocks are the input weights "inputs", their part "along" z, and z, the "window"."""

    series: ScaledSeries
    network: Lstm
    split: float  # α

    def first_weights(self, noise: Noise) -> Blocks:
        raise NotImplementedError

    def transition(self, blocks: Blocks, inputs: Inputs, noise: Noise) -> Transition:
        raise NotImplementedError

    def plan(self, prior: list[Blocks], scheme: Scheme, stage: int) -> LstmPlan:
        raise NotImplementedError

    @property
    def stages(self) -> int:
        return self.series.stages

    def initial(self, noise: Noise) -> Blocks:
        window, blocks = (
            np.tile(self.series.fill, self.network.lags).astype(np.float32),
            self.first_weights(noise),
        )
        return blocks | {"window": window, "along": blocks["inputs"] @ _polar(window)[1]}

    def forecast(self, blocks: Blocks, noise: Noise) -> Transition:
        values = self.series.read(noise.stage).astype(np.float32)
        shown = np.where(np.isnan(values), self.series.fill, values)
        window = np.concatenate([blocks["window"][len(values) :], shown], dtype=np.float32)
        inputs = Inputs(noise.stage, values, *_polar(blocks["window"]), _polar(window)[1], window)
        with np.errstate(over="ignore", invalid="ignore"):  # the filter reports a blow-up
            return self.transition(blocks, inputs, noise)

    def likelihood(self, stage: int) -> "LstmModel":
        """y = γ + noise is part of the model, and its updates differ by scheme."""
        return self

    def interpret(self, conclusion: Conclusion) -> Conclusion:
        return self.series.in_data_units(conclusion)


@dataclass(frozen=True)
class TransitionPredictive(Predictive):
    """If the shards do not meet, the run stops at the first stage that `needs_pool`."""

    meets: bool = False

    def summarise(self, forecast: Transition, members: range) -> Blocks:
        return forecast.blocks

    def combine(
        self, model: LstmModel, summaries: list[Blocks], memory: Memory, noise: Noise
    ) -> list[Blocks]:
        return summaries

    def finish(self, plan: Plan, prior: Transition, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        analysis = prior.finish(kept, noise)
        analysis.blocks.update(
            window=prior.inputs.next_window, needs_pool=np.array(analysis.statistics.needs_pool)
        )
        return analysis

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        moments, *variances, needs_pool = zip(*statistics, strict=True)
        forecast, members = merged(moments), [part.samples for part in moments]
        before, after, noise = (np.average(np.array(parts, float), 0, members) for parts in variances)
        conclusion = Conclusion(
            stage,
            Estimate(forecast.mean, forecast.variance + before),
            Estimate(analysis.mean, analysis.variance + after),
            noise=noise + np.zeros(len(analysis.mean)),
            stop=any(needs_pool),
        )
        return conclusion, None


def _polar(window: np.ndarray) -> tuple[float, np.ndarray]:
    length = float(np.linalg.norm(window.astype(float)))
    return length, window / np.float32(length or 1)
