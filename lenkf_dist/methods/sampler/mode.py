"""The posterior's mode, by damped Gauss–Newton steps, with the noise sd estimated on the way."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Map
from lenkf_dist.core.regression import ParameterPrior
from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import as_matrix, inverse_root
from lenkf_dist.methods.sampler.passes import Expansion, expand
from lenkf_dist.methods.sampler.problem import Problem

_MOST_STEPS = 200
_NODES = (np.arange(16) + 0.5) / 16


@dataclass
class Expander:
    """Expands the likelihood at any point, reading the table only when it has to."""

    problem: Problem
    run: Map
    _read: Expansion | None = None

    def __call__(self, anchor: np.ndarray, sd: float, probes: np.ndarray | None = None) -> Expansion:
        if self._read is not None and self.problem.is_linear_gaussian:
            moved = self._read.moved(anchor)._replace(sd=sd)
            # Beyond this, too few digits of the misfit survive the subtraction.
            if moved.misfit >= 1e-6 * self._read.misfit:
                return moved
        self._read = expand(self.problem, self.run, anchor, sd, dense=True, probes=probes)
        return self._read


def degrees_of_freedom(problem: Problem) -> int:
    """Of σ given θ. Its prior is 1/σ, or flat where the model can fit every row, to keep σ off 0."""
    return problem.table.rows - (problem.table.rows <= problem.size)


def conditional_spread(fit: Expansion) -> np.ndarray:
    """Each parameter's sd by the likelihood, were the others known."""
    diagonal = fit.curvature if fit.curvature.ndim == 1 else fit.curvature.diagonal()
    return fit.sd / np.sqrt(np.where(diagonal > 0, diagonal, fit.sd**2))


def first_fit(problem: Problem, run: Map) -> Expansion:
    prior, expander = problem.prior.relaxed(), Expander(problem, run)
    fit = find_mode(expander, prior, expander(problem.initial, problem.sd))
    if (
        problem.family
        and prior.is_normal
        and not prior.curvature(fit.anchor[None], conditional_spread(fit)).any()
    ):
        _refuse_separation(expander, fit)
    return fit


def _refuse_separation(expander: Expander, fit: Expansion) -> None:
    """Twenty sds on in Newton's direction, a likelihood that has a maximum has fallen far below it."""
    root, _ = inverse_root(fit.curvature / fit.sd**2)
    slope = fit.gradient @ root
    if (length := np.linalg.norm(slope) / fit.sd**2) > 1e-3:
        far = expander(fit.anchor + root @ slope * (20 / length / fit.sd**2), fit.sd)
        if far.loss < fit.loss + 2:
            raise InputError(
                "the predictors separate the responses, so under a flat prior some coefficients are "
                f"infinite; pass {kw.prior_sd}"
            )


def find_mode(expander: Expander, prior: ParameterPrior, fit: Expansion) -> Expansion:
    """Stops within a tenth of a posterior sd of the mode, or where no step gains."""
    problem, damping = expander.problem, 0.0
    if not _is_finite(fit):
        raise InputError("the likelihood is not finite at the start; rescale the table, or change `initial`")
    for _ in range(_MOST_STEPS):
        bend = as_matrix(prior.curvature(fit.anchor[None], conditional_spread(fit)))
        precision = fit.curvature / fit.sd**2 + bend
        gradient = fit.gradient / fit.sd**2 + prior.gradient(fit.anchor[None])[0]
        root, null = inverse_root(precision + damping * np.diag(precision.diagonal()))
        step = root @ (gradient @ root)
        settled = step @ gradient < 0.01
        if not settled:
            # A step that gains far less than promised may have run onto a plateau, with no way back.
            trial, promised = expander(fit.anchor + step, fit.sd), step @ (gradient - precision @ step / 2)
            if not (_is_finite(trial) and _gain(problem, prior, fit, trial) > promised / 4):
                if damping > 1e8:
                    break
                damping = max(10 * damping, 1e-4)
                continue
            fit = trial
        if problem.estimator:
            fitted = len(root) - null.shape[1] - (np.vdot(root, bend @ root) if bend.any() else 0)
            sd = _next_sd(problem, fit, float(fitted))
            if abs(sd / fit.sd - 1) > 0.1 / problem.table.rows**0.5:
                settled, fit = False, expander(fit.anchor, sd) if problem.family else fit._replace(sd=sd)
        if settled and not damping:
            break
        damping = damping / 10 if damping > 1e-7 and not settled else 0.0
    return fit


def _is_finite(fit: Expansion) -> bool:
    return all(np.isfinite(part).all() for part in fit)


def _gain(problem: Problem, prior: ParameterPrior, before: Expansion, after: Expansion) -> float:
    """The rise in log posterior. A prior has only a gradient, which is integrated along the step."""
    step = after.anchor - before.anchor
    rise = prior.gradient(before.anchor + _NODES[:, None] * step).mean(axis=0) @ step
    if problem.family:
        return rise + before.loss - after.loss
    return rise + (before.misfit - after.misfit) / (2 * before.sd**2)


def _next_sd(problem: Problem, fit: Expansion, fitted: float) -> float:
    """A Newton step on the evidence for σ², allowing for the `fitted` degrees of freedom."""
    excess = fit.misfit / fit.sd**2 - (degrees_of_freedom(problem) - fitted)
    ratio = 1 + excess / max(fit.weight - fitted, 1)
    # The step can be trusted far only for a Gaussian response with rows to spare.
    least, most = (0.25, 4) if problem.family else (1e-4, 1e4 if fit.weight - fitted > 1 else 2)
    sd = fit.sd * float(np.clip(ratio, least, most)) ** 0.5
    if sd < 1e-11 * problem.sd:
        raise InputError(
            "the model fits the response exactly, so there is no noise to estimate; "
            f"check that no predictor repeats the response, or pass {kw.noise_sd}"
        )
    return sd
