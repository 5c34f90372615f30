"""What lies far beyond the members: an improper posterior under a flat prior, or mass that they missed."""

from collections.abc import Callable
from itertools import product

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.batches import whole_table
from lenkf_dist.methods.sampler.diagnostics import sd_error
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.markov import Chains
from lenkf_dist.methods.sampler.problem import Problem

_MOST_PROBED = 16  # parameters, each of which costs up to four calls
_NEAR, _FAR = 30.0, 3000.0  # in the members' sds
# A plateau this far below the members' log density holds their mass within 20,000 sds.
_NEGLIGIBLE = 10.0
_RUNAWAY = 1000.0  # in the sds of the approximation
_TYPICAL_SCORES = -1.5, -0.5, 0.5, 1.5  # of a prior, each of which stands for a width of one sd
_UNVISITED, _GAUSSIAN_WIDTH = 6.0, 2.5  # in the members' sds
_MOST_MISSED = 0.3  # of a variance

Evaluate = Callable[[np.ndarray], np.ndarray]


def flat_parameters(problem: Problem) -> np.ndarray:
    """Those that may have no prior. A function that the user gave is probed too."""
    return np.flatnonzero(_normal_sds(problem) == 0)


def _normal_sds(problem: Problem) -> np.ndarray:
    """Of each state whose prior is known to be N(0, sd²), and 0 for the rest."""
    if not problem.prior.is_normal:
        return 1.0 * (problem.model.is_standardised & ~problem.model.is_logarithm)
    precision = problem.prior.curvature(problem.initial[None], problem.initial)
    return np.where(precision > 0, precision, np.inf) ** -0.5


def tail_errors(ensemble: Ensemble) -> np.ndarray:
    """How unsure each reported sd is, where a long tail may be the start of an improper posterior."""
    problem, errors = ensemble.problem, np.zeros(len(ensemble.problem.model.names))
    if ensemble.is_checked:
        flat = flat_parameters(problem)
        errors[flat] = sd_error(ensemble.outcome)[flat]
    return errors


def most_probes(problem: Problem) -> int:
    return 4 * (len(flat_parameters(problem)[:_MOST_PROBED]) + len(_prior_scales(problem)))


def _prior_scales(problem: Problem) -> dict[int, float]:
    """The sds of the normal priors to probe. A joint prior's modes are too many to tell much."""
    scales = _normal_sds(problem)
    which = np.flatnonzero(scales)[: 0 if problem.model.is_ordered else _MOST_PROBED]
    return {int(j): float(scales[j]) for j in which}


def _heights(problem: Problem, chains: Chains, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The log posterior, up to a constant."""
    fits = problem.log_likelihood(outputs, whole_table(problem), np.median(chains["sd"], keepdims=True))
    if problem.estimator and problem.family is None:  # with σ integrated out
        fits = -problem.table.rows / 2 * np.log(-fits)
    return fits + problem.prior.rise(np.tile(chains["states"][0], (len(points), 1)), points)


def _spreads(states: np.ndarray) -> np.ndarray:
    return np.subtract(*np.quantile(states, [0.84, 0.16], axis=0)) / 2


@np.errstate(all="ignore")
def missed_mass(problem: Problem, chains: Chains, evaluate: Evaluate) -> np.ndarray | None:
    """Parameters, typical of a proper prior, that no member nears but that would widen the posterior."""
    states, scales = chains["states"], _prior_scales(problem)
    spreads, points, widths = _spreads(states), [], []
    for (j, scale), score in product(scales.items(), _TYPICAL_SCORES):
        nearest = states[np.abs(states[:, j] - scale * score).argmin()].copy()
        if abs(nearest[j] - scale * score) > _UNVISITED * spreads[j]:
            nearest[j] = scale * score
            points.append(nearest)
            widths.append(scale / (_GAUSSIAN_WIDTH * spreads[j]))
    if not points:
        return None
    far, typical = np.array(points), np.median(_heights(problem, chains, states, chains["outputs"]))
    shares = np.nan_to_num(np.exp(_heights(problem, chains, far, evaluate(far)) - typical) * widths)
    far, near = problem.model.reported(far), problem.model.reported(states)
    added = shares * np.nan_to_num(np.square((far - near.mean(axis=0)) / near.std(axis=0))).max(axis=1)
    return far[added.argmax()] if added.max() > _MOST_MISSED else None


@np.errstate(all="ignore")
def check_plateaus(problem: Problem, chains: Chains, evaluate: Evaluate) -> None:
    """Move the outermost member on each side of each parameter farther out, with the others fixed."""
    flat, states = flat_parameters(problem)[:_MOST_PROBED], chains["states"]
    if not len(flat):
        return
    typical = np.median(_heights(problem, chains, states, chains["outputs"]))
    which, signs = np.tile(flat, 2), np.repeat([1, -1], len(flat))
    outermost, spread = states[np.argmax(states[:, which] * signs, axis=0)], _spreads(states)[which]
    least = np.full(len(which), typical - _NEGLIGIBLE)
    for distance, most_logarithm in (_NEAR, 3.0), (_FAR, 10.0):
        shifts = distance * spread
        shifts = np.where(problem.model.is_logarithm[which], np.minimum(shifts, most_logarithm), shifts)
        points = outermost + np.eye(problem.size)[which] * (signs * shifts)[:, None]
        heights = _heights(problem, chains, points, evaluate(points))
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
    # The search for the mode may itself have run away.
    growth = np.quantile(states, 0.95, axis=0) - np.minimum(anchor, problem.initial + 30)
    reach[logs] = np.exp(growth[logs].clip(max=100)) / 1e3
    if len(flat) and reach[flat].max() > _RUNAWAY:
        raise improper(problem, flat[reach[flat].argmax()], "members drift away without limit")


def improper(problem: Problem, index: int, sign: str) -> InputError:
    return InputError(
        f"the posterior is improper: the data do not bound {problem.model.names[index]}, and {sign}; "
        f"give it a {kw.prior}, or give the ForwardModel bounds, or start from a better `initial`"
    )
