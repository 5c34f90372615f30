"""Whether a posterior under a flat prior is improper, by following it far beyond its members."""

from collections.abc import Callable

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.batches import whole_table
from lenkf_dist.methods.sampler.diagnostics import sd_error
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.problem import Problem

_MOST_PROBED = 16  # parameters, each of which costs up to four calls
_NEAR, _FAR = 30.0, 3000.0  # in the members' sds
# A plateau this far below the members' log density holds their mass within 20,000 sds.
_NEGLIGIBLE = 10.0
_RUNAWAY = 1000.0  # in the sds of the approximation


def flat_parameters(problem: Problem) -> np.ndarray:
    """Those that may have no prior. A function that the user gave is probed too."""
    is_normal = (
        problem.prior.is_normal and problem.prior.curvature(problem.initial[None], problem.initial) > 0
    )
    return np.flatnonzero(~(problem.model.is_standardised & ~problem.model.is_logarithm | is_normal))


def tail_errors(ensemble: Ensemble) -> np.ndarray:
    """How unsure each reported sd is, where a long tail may be the start of an improper posterior."""
    problem, errors = ensemble.problem, np.zeros(len(ensemble.problem.model.names))
    if ensemble.is_checked:
        flat = flat_parameters(problem)
        errors[flat] = sd_error(ensemble.outcome)[flat]
    return errors


def probed_parameters(problem: Problem) -> np.ndarray:
    return flat_parameters(problem)[:_MOST_PROBED]


@np.errstate(all="ignore")
def check_plateaus(
    problem: Problem,
    states: np.ndarray,
    outputs: np.ndarray,
    sd: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Move the outermost member on each side of each parameter farther out, with the others fixed."""
    flat, rows = probed_parameters(problem), whole_table(problem)
    if not len(flat):
        return

    def height(points: np.ndarray, found: np.ndarray) -> np.ndarray:
        sds = np.full(len(points), np.median(sd))
        fits = problem.log_likelihood(found, rows, sds)
        if problem.estimator and problem.family is None:  # with σ integrated out
            fits = -problem.table.rows / 2 * np.log(-fits)
        return fits + problem.prior.rise(np.tile(states[0], (len(points), 1)), points)

    typical, which, signs = (
        np.median(height(states, outputs)),
        np.tile(flat, 2),
        np.repeat([1, -1], len(flat)),
    )
    outermost = states[np.argmax(states[:, which] * signs, axis=0)]
    spread = np.subtract(*np.quantile(states[:, which], [0.84, 0.16], axis=0)) / 2
    least = np.full(len(which), typical - _NEGLIGIBLE)
    for distance, most_logarithm in (_NEAR, 3.0), (_FAR, 10.0):
        shifts = distance * spread
        shifts = np.where(problem.model.is_logarithm[which], np.minimum(shifts, most_logarithm), shifts)
        points = outermost + np.eye(problem.size)[which] * (signs * shifts)[:, None]
        heights = height(points, evaluate(points))
        is_high = (heights > least) & (spread > 0)
        which, signs, outermost, spread = (values[is_high] for values in (which, signs, outermost, spread))
        if not len(which):
            return
        # A tail as heavy as Cauchy's falls by 9 between the two.
        least = heights[is_high] - 2
    raise improper(problem, which[0], "the fit stops worsening as it moves away")


def check_runaways(problem: Problem, states: np.ndarray, about: Approximation) -> None:
    """Along a curved ridge no single parameter can be moved, but members find their own way out."""
    flat, anchor, spread = flat_parameters(problem), about.anchor, np.linalg.norm(about.root, axis=1)
    reach = np.quantile(np.abs(states - anchor), 0.95, axis=0) / spread
    logs = problem.model.is_logarithm
    reach[logs] = np.exp(np.quantile(states - anchor, 0.95, axis=0)[logs].clip(max=100)) / 1e3
    if len(flat) and reach[flat].max() > _RUNAWAY:
        raise improper(problem, flat[reach[flat].argmax()], "members drift away without limit")


def improper(problem: Problem, index: int, sign: str) -> InputError:
    return InputError(
        f"the posterior is improper: the data do not bound {problem.model.names[index]}, and {sign}; "
        f"give it a {kw.prior}, or give the ForwardModel bounds"
    )
