"""The posterior's mode, by damped Gauss–Newton steps, with the noise sd estimated on the way."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Map
from lenkf_dist.core.regression import ParameterPrior
from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import as_matrix, inverse_root
from lenkf_dist.methods.sampler.dispersion import DispersionSums
from lenkf_dist.methods.sampler.passes import Expansion, expand
from lenkf_dist.methods.sampler.problem import Problem

_MOST_STEPS = 200
_FEW = 50  # parameters
_RISE, _FALL = 4, 5  # of the damping
_MOST_SMALL_STEPS = 3000  # a narrow, curved valley takes many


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

    @property
    def is_spent(self) -> bool:
        """Whether the search must stop where it is."""
        return False

    def accepted(self, before: Expansion, trial: Expansion) -> Expansion:
        """The expansion to go on from, after a step that gained."""
        return trial

    def measured(self, fit: Expansion) -> Expansion | None:
        """The same with new derivatives, if its own were only inferred."""
        return None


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
    """By Levenberg and Marquardt's method, to a tenth of an sd, or until no step gains."""
    problem, damping, scales = expander.problem, 0.0, np.zeros(expander.problem.size)
    if not _is_finite(fit):
        raise InputError("the likelihood is not finite at the start; rescale the table, or change `initial`")
    is_small = problem.size <= _FEW and problem.table.chunks == 1
    least_damping, least_gain = (1e-14, 1e-9) if is_small else (1e-3, 1e-2)
    for _ in range(_MOST_SMALL_STEPS if is_small else _MOST_STEPS):
        if expander.is_spent:
            break
        bend = as_matrix(prior.curvature(fit.anchor[None], conditional_spread(fit)))
        precision = fit.curvature / fit.sd**2 + bend
        gradient = fit.gradient / fit.sd**2 + prior.gradient(fit.anchor[None])[0]
        # Moré's scaling, by the most curvature met lately, keeps a parameter from running onto a plateau.
        scales = np.maximum(scales, precision.diagonal() * fit.sd**2)
        root, null = inverse_root(precision + damping * np.diag(scales / fit.sd**2))
        step = root @ (gradient @ root)
        settled = step @ gradient < (least_gain if damping else 0.01)
        if not settled:
            promised, is_sound = step @ (gradient - precision @ step / 2), False
            if (np.abs(step) <= _reach(problem, fit.anchor)).all():
                # A step that gains far less than promised may have run onto a plateau, with no way back.
                trial = expander(fit.anchor + step, fit.sd)
                is_sound = _is_finite(trial) and _gain(problem, prior, fit, trial) > promised / 4
                if not is_sound and (measured := expander.measured(fit)):
                    fit = measured
                    continue
            if not is_sound:
                damping = max(_RISE * damping, least_damping)
                continue
            fit, scales = expander.accepted(fit, trial), scales / 2
        if problem.estimator:
            fitted = len(root) - null.shape[1] - (np.vdot(root, bend @ root) if bend.any() else 0)
            if moved := _at_next_sd(expander, fit, root, float(fitted)):
                settled, fit = False, moved
        if settled and not (measured := expander.measured(fit)):
            break
        fit, damping = (
            (measured or fit, 0.0) if settled else (fit, damping / _FALL * (damping > least_damping))
        )
    return fit


def _reach(problem: Problem, point: np.ndarray) -> np.ndarray | float:
    """A user's model is trusted as far as each parameter's own size, which a start at 0 does not tell."""
    if not problem.model.is_opaque:
        return np.inf
    sizes = np.where(problem.initial, np.maximum(np.abs(point), np.abs(problem.initial) / 10), np.inf)
    return np.where(problem.model.is_standardised, np.maximum(np.abs(point), 3), sizes)


def _is_finite(fit: Expansion) -> bool:
    return all(np.isfinite(part).all() for part in fit)


def _gain(problem: Problem, prior: ParameterPrior, before: Expansion, after: Expansion) -> float:
    """The rise in log posterior."""
    rise = prior.rise(before.anchor[None], after.anchor[None])[0]
    if problem.family:
        return rise + before.loss - after.loss
    return rise + (before.misfit - after.misfit) / (2 * before.sd**2)


def _at_next_sd(expander: Expander, fit: Expansion, root: np.ndarray, fitted: float) -> Expansion | None:
    """None once the sd has settled."""
    problem = expander.problem
    if problem.is_dispersed:
        return _along_ridge(expander, fit, root, fitted)
    sd = _next_sd(problem, fit, fitted)
    if abs(sd / fit.sd - 1) > 0.1 / problem.table.rows**0.5:
        return expander(fit.anchor, sd) if problem.family else fit._replace(sd=sd)
    return None


def _along_ridge(expander: Expander, fit: Expansion, root: np.ndarray, fitted: float) -> Expansion | None:
    """At the next latent sd of counts, unless it has settled. A linear model's parameters follow it."""
    sums, shear = DispersionSums(*fit.dispersion), fit.cross @ root
    variance = sums.next_variance(fit.sd**2, shear @ shear, fitted)
    change = variance - fit.sd**2
    if change**2 * (sums.profiled(shear @ shear) + variance**-2 / 2) < 0.01:
        return None
    moved = expander(fit.anchor + expander.problem.model.is_linear * change * (root @ shear), variance**0.5)
    return moved if _is_finite(moved) else None


def _next_sd(problem: Problem, fit: Expansion, fitted: float) -> float:
    """A Newton step on the evidence for σ², allowing for the `fitted` degrees of freedom."""
    excess = fit.misfit / fit.sd**2 - (degrees_of_freedom(problem) - fitted)
    ratio = 1 + excess / max(fit.weight - fitted, 1)
    # The step can be trusted far only for a Gaussian response with rows to spare.
    least, most = (0.25, 4) if problem.family else (1e-4, 1e4 if fit.weight - fitted > 1 else 2)
    sd = fit.sd * float(np.clip(ratio, least, most)) ** 0.5
    if sd < 1e-14 * problem.sd if problem.model.is_opaque else sd < 1e-11 * problem.sd:
        raise InputError(
            "the model fits the response exactly, so there is no noise to estimate; "
            f"check that no predictor repeats the response, or pass {kw.noise_sd}"
        )
    return sd
