"""EM and stochastic approximation for a filter's unknown parameters. Both go through the stages in passes."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.methods.filters.ensemble_analysis import record_stage
from lenkf_dist.methods.filters.filtering import Summary
from lenkf_dist.methods.filters.twin_filters import (
    MODEL_NOISE,
    OBSERVATION_NOISE,
    Evidence,
    TwinFilters,
    traces,
)

# The longest moves, in the unknowns' scales.
_STEP_PER_PASS, _STEP_PER_STAGE = 0.75, 0.1
_CONVERGED = 0.02  # the squared distance to the maximum, in standard errors
_LIKELIHOOD_NOISE = 0.5


@dataclass(frozen=True)
class _Passes:
    twins: TwinFilters
    stages: int
    passes: int
    learnt: Arrays | None = None  # `without_ensemble`, from earlier passes

    @property
    def rounds(self) -> int:
        return self.stages * self.passes

    def propagate(self, index: int, members: range, shard: Arrays) -> np.ndarray:
        return self.twins.propagate(index % self.stages, members, shard)

    def _zeros(self) -> Arrays:
        size = len(self.twins.unknowns)
        return {
            "parameters": np.zeros(size),
            "information": np.zeros((size, size)),
            "trace": np.zeros((0, size)),
        }


@dataclass(frozen=True)
class StochasticApproximation(_Passes):
    """θ ← θ + a·(information a stage)⁻¹·score after every stage, with a = 2/t to forget a poor start."""

    summarise: Summary | None = None

    def initial(self) -> Arrays:
        return self.twins.fresh() | (self.learnt or self._zeros() | {"steps": np.zeros(())})

    def update(self, index: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Arrays]:
        stage = index % self.stages
        state, found, evidence = self.twins.update(stage, state, propagated)
        if stage == 0:
            state = state | {"trace": np.vstack([state["trace"], state["parameters"]])}
        steps = state["steps"] + 1
        information = state["information"] * (1 - 1 / steps) + evidence.information
        offsets = state["parameters"] + _newton(information, evidence.score, _STEP_PER_STAGE)
        state = state | {"parameters": offsets, "information": information, "steps": np.asarray(steps)}
        # The weights sum to (steps + 1)/2, and a stage that is seen again is no new evidence.
        sds = _offset_sd(information * (2 / (steps + 1)) * min(steps, self.stages))
        record = record_stage(self.twins.model, stage, found, self.summarise)
        return state, record | traces(self.twins.unknowns, offsets, sds)


@dataclass(frozen=True)
class ExpectationMaximisation(_Passes):
    """EM with Louis's acceleration, which rescales its step by the information that the states hide.

    If that lowers the likelihood, the plain EM step is taken from the best point so far.
    """

    def initial(self) -> Arrays:
        history = {"likelihoods": np.zeros(0), "setbacks": np.zeros(())}
        start = {"parameters": self.learnt["parameters"]} if self.learnt else {}
        return self.twins.fresh() | self._zeros() | start | self._empty_sums() | history

    def update(self, index: int, state: Arrays, propagated: np.ndarray) -> tuple[Arrays, Arrays]:
        stage = index % self.stages
        state, _, evidence = self.twins.update(stage, state, propagated)
        state = state | {name: np.asarray(state[name] + part) for name, part in evidence._asdict().items()}
        if stage < self.stages - 1:
            return state, {}
        state = self._maximise(state) | self._empty_sums()
        return state, {"stop": state["converged"]}

    def _empty_sums(self) -> Arrays:
        size = len(self.twins.unknowns)
        return {name: np.asarray(part) for name, part in Evidence.none(size)._asdict().items()}

    def _maximise(self, state: Arrays) -> Arrays:
        likelihood, score, information = state["log_likelihood"], state["score"], state["information"]
        improved = likelihood > state.get("best_likelihood", -np.inf) - _LIKELIHOOD_NOISE
        state = state | {
            "trace": np.vstack([state["trace"], state["parameters"]]),
            "likelihoods": np.append(state["likelihoods"], likelihood),
            "setbacks": np.asarray(0 if improved else state["setbacks"] + 1),
        }
        if not improved:
            step = np.where(np.isnan(state["plain_step"]), state["fast_step"] / 4, state["plain_step"])
            return state | {"parameters": state["best"] + step / 4 ** (state["setbacks"] - 1)}
        step = _newton(information, score, _STEP_PER_PASS)
        return state | {
            "best": state["parameters"],
            "best_likelihood": likelihood,
            "offset_sd": _offset_sd(information),
            "fast_step": step,
            "plain_step": self._plain_step(score, float(state["observations"])),
            "parameters": state["parameters"] + step,
            "converged": np.asarray(score @ _newton(information, score, np.inf) < _CONVERGED),
        }

    def _plain_step(self, score: np.ndarray, observations: float) -> np.ndarray:
        """The M-step sets a variance to its errors' expected mean square. Others have no closed form."""
        noisy = np.count_nonzero(self.twins.model.model_error(1).variances)
        counts = {OBSERVATION_NOISE: observations, MODEL_NOISE: noisy * (self.stages - 1)}
        scales = np.array([one.scale for one in self.twins.unknowns])
        errors = np.array([counts.get(one.name) or np.nan for one in self.twins.unknowns])
        return np.log(np.maximum(1 + 2 * score / scales / errors, 0.01)) / scales


def without_ensemble(state: Arrays) -> Arrays:
    """What the passes have learnt of the unknowns."""
    names = {"parameters", "information", "trace", "steps", "best", "offset_sd", "likelihoods", "converged"}
    return {name: state[name] for name in names & state.keys()}


def _offset_sd(information: np.ndarray) -> np.ndarray:
    """Standard errors. An unknown that the data say nothing of keeps its scale."""
    return np.sqrt(np.linalg.inv(information + np.eye(len(information))).diagonal())


def _newton(information: np.ndarray, score: np.ndarray, longest: float) -> np.ndarray:
    step = np.linalg.solve(information + np.eye(len(score)), score)
    return step / max(1, np.abs(step).max() / longest)
