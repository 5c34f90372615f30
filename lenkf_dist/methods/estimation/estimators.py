"""EM and stochastic approximation for a filter's unknown parameters. Both go through the stages in passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.unknowns import MODEL_NOISE, OBSERVATION_NOISE, traces
from lenkf_dist.methods.estimation.sensitivities import Evidence, SensitivityFilter
from lenkf_dist.methods.filter import Report
from lenkf_dist.methods.localisation import EnsembleMemory

# The longest moves, in the unknowns' scales.
_STEP_PER_PASS, _STEP_PER_STAGE = 0.75, 0.1
_CONVERGED = 0.02  # the squared distance to the maximum, in standard errors
_LIKELIHOOD_NOISE = 0.5
_WORST_MISFIT = 5.0


class Progress(EnsembleMemory, total=False):
    """An estimator's memory. Checkpoints store these names. Vectors are offsets, one for each unknown."""

    parameters: np.ndarray
    trace: np.ndarray  # (passes, unknowns): the parameters as each pass began
    steps: np.ndarray  # taken by the stochastic approximation
    # The `Evidence`, summed over EM's pass. Otherwise the information is a fading sum.
    log_likelihood: np.ndarray
    score: np.ndarray
    information: np.ndarray
    observations: np.ndarray
    pass_information: np.ndarray  # the stochastic approximation's, summed over its pass as the score is
    pass_moment: np.ndarray  # Σ information · parameters, which says where those scores were taken
    # The rest is EM's.
    likelihoods: np.ndarray  # (passes,)
    best: np.ndarray
    best_likelihood: np.ndarray
    offset_sd: np.ndarray
    fast_step: np.ndarray
    plain_step: np.ndarray
    setbacks: np.ndarray
    converged: np.ndarray


def about_unknowns(progress: Any) -> Arrays:
    """What the passes have learnt, less what is about the ensemble."""
    names = {"parameters", "information", "trace", "steps", "best", "offset_sd", "likelihoods", "converged"}
    names |= {"score", "pass_information", "pass_moment"}
    return {name: progress[name] for name in names & progress.keys()}


def distance_to_maximum(progress: Any) -> float:
    """In standard errors, by the score of a stochastic pass over which the estimate has moved little."""
    if "pass_information" not in progress:
        return 0.0
    score = _score_of_pass(progress)
    return float(score @ _newton(progress["pass_information"], score, np.inf)) ** 0.5


def _score_of_pass(progress: Any) -> np.ndarray:
    """Carried to the present parameters along the information. Release 0.3.0 kept no moment."""
    here = progress["pass_information"] @ progress["parameters"]
    return progress["score"] + progress.get("pass_moment", here) - here


@dataclass(frozen=True, kw_only=True)
class _Estimator(SensitivityFilter):
    learnt: Any = None  # `about_unknowns`, from earlier passes

    def _fresh(self) -> Progress:
        size = len(self.unknowns)
        return {
            "parameters": np.zeros(size),
            "information": np.zeros((size, size)),
            "trace": np.zeros((0, size)),
        }


class StochasticApproximation(_Estimator):
    """Recursive maximum likelihood (Ljung and Söderström 1983), with a gain of 2/t to forget a poor start.

    After every stage, θ ← θ + (2/t) (information a stage)⁻¹ score. That creeps along a ridge, so
    from the second pass on, each also leads to a scoring step on all its stages together.
    """

    def initial_memory(self) -> Progress:
        return self.learnt or self._fresh() | {"steps": np.zeros(())}

    def conclude(self, stage: int, plan: Any, reports: list[Report]) -> tuple[Progress, Arrays]:
        progress, record = super().conclude(stage, plan, reports)
        if stage == 0:
            if len(progress["trace"]) > 1 and "pass_moment" in progress:
                step = _newton(progress["pass_information"], _score_of_pass(progress), _STEP_PER_PASS)
                progress = progress | {"parameters": progress["parameters"] + step}
            progress = progress | {"trace": np.vstack([progress["trace"], progress["parameters"]])}
            progress |= {"score": 0 * progress["parameters"], "pass_information": 0 * progress["information"]}
            progress["pass_moment"] = progress["score"]
        # Far from the maximum, a stage claims so much information that it would freeze the estimate for good.
        fresh = plan.evidence.information / max(plan.misfit / _WORST_MISFIT, 1)
        if "pass_information" in progress:
            progress = progress | {
                "score": progress["score"] + plan.evidence.score,
                "pass_information": progress["pass_information"] + fresh,
            }
        if "pass_moment" in progress:
            progress["pass_moment"] = progress["pass_moment"] + fresh @ progress["parameters"]
        steps = progress["steps"] + 1
        information = progress["information"] * (1 - 1 / steps) + fresh
        offsets = progress["parameters"] + _newton(information, plan.evidence.score, _STEP_PER_STAGE)
        progress = progress | {"parameters": offsets, "information": information, "steps": np.asarray(steps)}
        # The weights sum to (steps + 1)/2, and a stage that is seen again is no new evidence.
        sds = _offset_sd(information * (2 / (steps + 1)) * min(steps, self.stages))
        return progress, record | traces(self.unknowns, offsets, sds)


class ExpectationMaximisation(_Estimator):
    """EM with Louis's (1982) acceleration, which rescales its step by the information that the states hide.

    If that lowers the likelihood, the plain EM step is taken from the best point so far.
    """

    def initial_memory(self) -> Progress:
        progress = self._fresh() | self._empty_sums() | {"likelihoods": np.zeros(0), "setbacks": np.zeros(())}
        return progress | {"parameters": self.learnt["parameters"]} if self.learnt else progress

    def conclude(self, stage: int, plan: Any, reports: list[Report]) -> tuple[Progress, Arrays]:
        progress = super().conclude(stage, plan, reports)[0]
        progress = progress | {
            name: np.asarray(progress[name] + part) for name, part in plan.evidence._asdict().items()
        }
        if stage < self.stages - 1:
            return progress, {}
        progress = self._maximise(progress) | self._empty_sums()
        return progress, {"stop": progress["converged"]}

    def _empty_sums(self) -> Any:
        return {name: np.asarray(part) for name, part in Evidence.none(len(self.unknowns))._asdict().items()}

    def _maximise(self, progress: Progress) -> Progress:
        likelihood, score, information = (
            progress["log_likelihood"],
            progress["score"],
            progress["information"],
        )
        improved = likelihood > progress.get("best_likelihood", -np.inf) - _LIKELIHOOD_NOISE
        progress = progress | {
            "trace": np.vstack([progress["trace"], progress["parameters"]]),
            "likelihoods": np.append(progress["likelihoods"], likelihood),
            "setbacks": np.asarray(0 if improved else progress["setbacks"] + 1),
        }
        if not improved:
            step = np.where(
                np.isnan(progress["plain_step"]), progress["fast_step"] / 4, progress["plain_step"]
            )
            return progress | {"parameters": progress["best"] + step / 4 ** (progress["setbacks"] - 1)}
        step = _newton(information, score, _STEP_PER_PASS)
        return progress | {
            "best": progress["parameters"],
            "best_likelihood": likelihood,
            "offset_sd": _offset_sd(information),
            "fast_step": step,
            "plain_step": self._plain_step(score, float(progress["observations"])),
            "parameters": progress["parameters"] + step,
            "converged": np.asarray(score @ _newton(information, score, np.inf) < _CONVERGED),
        }

    def _plain_step(self, score: np.ndarray, observations: float) -> np.ndarray:
        """The M-step sets a variance to its errors' expected mean square. Others have no closed form."""
        noisy = np.count_nonzero(self.model.model_error(1).variances)
        counts = {OBSERVATION_NOISE: observations, MODEL_NOISE: noisy * (self.stages - 1)}
        scales = np.array([one.scale for one in self.unknowns])
        errors = np.array([counts.get(one.name) or np.nan for one in self.unknowns])
        return np.log(np.maximum(1 + 2 * score / scales / errors, 0.01)) / scales


def _offset_sd(information: np.ndarray) -> np.ndarray:
    """Standard errors. An unknown that the data say nothing of keeps its scale."""
    return np.sqrt(np.linalg.inv(information + np.eye(len(information))).diagonal())


def _newton(information: np.ndarray, score: np.ndarray, longest: float) -> np.ndarray:
    step = np.linalg.solve(information + np.eye(len(score)), score)
    return step / max(1, np.abs(step).max() / longest)
