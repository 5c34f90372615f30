"""What all kernels share. A kernel takes one shard's chains through one stage."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Required, TypedDict

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.step import Prior, Schedule, Update
from lenkf_dist.methods.sampler.problem import Rows
from lenkf_dist.methods.sampler.targets import Target


class Chains(TypedDict, total=False):
    """Some members' working state. Checkpoints hold these keys. A total is summed over the members."""

    states: Required[np.ndarray]  # (members, parameters), in the target's coordinates
    sd: Required[np.ndarray]  # (members,) of the noise
    misfit: np.ndarray  # (members,) a running mean, from which each draws its sd
    information: np.ndarray  # (members,) a running mean, which scales the steps of a latent sd
    square: np.ndarray  # (members, parameters) pSGLD's mean square gradient
    momentum: np.ndarray  # (members, parameters) SGNHT's
    friction: np.ndarray  # (members, 1) likewise
    remainder: np.ndarray  # (members, parameters) the last gradient, less the approximation's
    total_change: np.ndarray  # (parameters,) squared changes of the remainder
    total_travel: np.ndarray  # (parameters,) squared moves
    total_misfit: np.ndarray  # (2,) the sum and the number of this round's misfits
    outputs: np.ndarray  # (members, rows) at the states, where the whole table is checked
    gradient: np.ndarray  # (members, parameters) the log-likelihood's there, times σ²
    jacobian: np.ndarray  # (members, parameters, rows) the whitened outputs' there
    tried: np.ndarray  # (members, calls, parameters) a black box's latest calls, or NaN
    tried_outputs: np.ndarray  # (members, calls, rows)
    total_accepted: np.ndarray  # (rungs, 2) proposals accepted, and made
    total_calls: np.ndarray  # (2,) calls made, and failed


class BatchStage(NamedTuple):
    number: int  # within its phase, from 0
    rows: Rows
    noise: Noise
    factor: np.ndarray | None = None  # the gain's, if a task has made it for all shards


@dataclass(frozen=True)
class MarkovKernel:
    target: Target
    schedule: Schedule
    split: float = 1.0  # α
    iterations: int = 1  # K
    has_batch_gain: ClassVar[bool] = False
    is_checked: ClassVar[bool] = False  # by Metropolis's rule, so its batch is the whole table

    def prepared(self, chains: Chains, rows: Rows) -> Chains:
        """With whatever it keeps from stage to stage."""
        return chains

    def misfit(self, chains: Chains, stage: BatchStage) -> np.ndarray:
        """Each member's sum of squared residuals, over the table."""
        return self.target.misfit(chains["states"], chains["sd"], stage.rows, stage.noise)

    def factor(self, number: int, rows: Rows) -> np.ndarray:
        """The costly part of a batch's gain, if there is one."""
        raise NotImplementedError

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        """The chains after one stage. It must not change their arrays in place."""
        raise NotImplementedError


@dataclass
class LocalPrior(Prior):
    """For a stage of one iteration, which needs the drift and a diagonal metric only where it starts."""

    start_drift: np.ndarray
    root: np.ndarray | None = None  # of the metric's diagonal; None is I

    def drift(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        return self.start_drift

    def draws(self, update: Update, states: np.ndarray, noise: Noise) -> np.ndarray:
        normals = self.normals(noise, Stream.FORECAST, update.iteration, states.shape[1])
        return normals if self.root is None else self.root * normals

    def normals(self, noise: Noise, stream: int, iteration: int, width: int) -> np.ndarray:
        return noise.normal(stream, iteration, width, self.start_drift.dtype)
