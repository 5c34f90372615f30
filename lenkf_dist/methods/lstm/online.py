"""The LSTM as a `Method`: a round is one stage, and a shard's weights stay on its worker."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lenkf_dist.core.method import Arrays, Handle, Submit, cut_into_shards
from lenkf_dist.core.moments import Moments, merged
from lenkf_dist.core.noise import Noise
from lenkf_dist.errors import DivergenceError
from lenkf_dist.methods.filters.filtering import Estimate
from lenkf_dist.methods.lstm.input_weights import Stage
from lenkf_dist.models.lstm import Network


class Series(Protocol):
    """A field in the network's units."""

    @property
    def stages(self) -> int: ...

    @property
    def fill(self) -> np.ndarray:
        """What the network is shown for a missing value, and for the lags before the first stage."""

    def read(self, stage: int) -> np.ndarray: ...

    def record(self, stage: int, forecast: Estimate, analysis: Estimate, noise: np.ndarray) -> Arrays:
        """What the result keeps of this stage. `noise` is the variance of each cell's y about its γ."""


class Output(NamedTuple):
    """Equal parts N(row, variance), cell by cell."""

    rows: np.ndarray
    variance: np.ndarray | float = 0.0


class Advance(NamedTuple):
    shard: Arrays
    forecast: Output  # made before the stage's values were seen
    analysis: Output
    noise: np.ndarray | float  # the variance of y about γ
    needs_pool: bool = False  # the shard went without the ancestor pool, and cannot prove that it could


class Trainer(Protocol):
    @property
    def network(self) -> Network: ...

    def start(self, noise: Noise) -> Arrays:
        """The members before the first stage, with their input weights under "inputs"."""

    def advance(self, shard: Arrays, stage: Stage, noise: Noise, pool: list[Arrays]) -> Advance:
        """`pool` is every shard as the last stage left it, or empty."""


@dataclass(frozen=True)
class OnlineLstm:
    """Without `pooled`, the run stops at the first stage that `needs_pool`."""

    series: Series
    trainer: Trainer
    members: int
    shard_size: int
    seed: int
    pooled: bool = False

    @property
    def rounds(self) -> int:
        return self.series.stages

    @property
    def shards(self) -> list[range]:
        return cut_into_shards(self.members, self.shard_size)

    def start(self, submit: Submit) -> list[Handle]:
        return [submit(self.initial, members, lane=i) for i, members in enumerate(self.shards)]

    def round(self, submit: Submit, index: int, state: list[Handle]) -> tuple[list[Handle], Handle]:
        pool = list(state) if self.pooled else []
        state = [
            submit(self.advance, index, members, state[i], pool, lane=i)
            for i, members in enumerate(self.shards)
        ]
        summaries = [submit(summary, shard, lane=i) for i, shard in enumerate(state)]
        return state, submit(self.gather, index, summaries)

    def initial(self, members: range) -> Arrays:
        window = np.tile(self.series.fill, self.trainer.network.lags).astype(np.float32)
        shard = self.trainer.start(Noise(self.seed, 0, members))
        return shard | {"window": window, "along": shard["inputs"] @ _polar(window)[1]}

    def advance(self, index: int, members: range, shard: Arrays, pool: list[Arrays]) -> Arrays:
        values = self.series.read(index).astype(np.float32)
        shown = np.where(np.isnan(values), self.series.fill, values)
        window = np.concatenate([shard["window"][len(values) :], shown], dtype=np.float32)
        stage = Stage(index, values, *_polar(shard["window"]), _polar(window)[1])
        with np.errstate(over="ignore", invalid="ignore"):  # `gather` reports a blow-up
            moved = self.trainer.advance(shard, stage, Noise(self.seed, index, members), pool)
            outputs = np.stack([_summarise(moved.forecast), _summarise(moved.analysis)])
        noise = np.full(len(values), moved.noise, float)
        return moved.shard | {
            "window": window,
            "outputs": outputs,
            "noise": noise,
            "needs_pool": np.array(moved.needs_pool),
        }

    def gather(self, index: int, summaries: list[Arrays]) -> Arrays:
        outputs = np.stack([part["outputs"] for part in summaries], axis=1)
        if not np.isfinite(outputs).all():
            raise diverged(index)
        noise = np.average([part["noise"] for part in summaries], axis=0, weights=list(map(len, self.shards)))
        record = self.series.record(index, _combine(outputs[0]), _combine(outputs[1]), noise)
        return record | {"stop": np.array(any(part["needs_pool"] for part in summaries))}


def summary(shard: Arrays) -> Arrays:
    """All that leaves a shard's worker."""
    return {name: shard[name] for name in ("outputs", "noise", "needs_pool")}


def diverged(stage: int) -> DivergenceError:
    return DivergenceError(f"the run diverged at stage {stage}; lower --step-size, or use the default scheme")


def _polar(window: np.ndarray) -> tuple[float, np.ndarray]:
    length = float(np.linalg.norm(window.astype(float)))
    return length, window / np.float32(length or 1)


def _summarise(output: Output) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*Moments.of(output.rows), output.variance))


def _combine(parts: np.ndarray) -> Estimate:
    moments = merged(Moments(int(count[0]), mean, squares) for count, mean, squares, _ in parts)
    return Estimate(moments.mean, moments.variance + np.average(parts[:, 3], axis=0, weights=parts[:, 0, 0]))
