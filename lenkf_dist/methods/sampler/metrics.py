"""The Gaussian approximations that a warm-up samples under. Each is stored, and known by its name."""

import numpy as np

from lenkf_dist.core.regression import shown
from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.mode import Expander, conditional_spread, find_mode
from lenkf_dist.methods.sampler.passes import Expansion, expand, typical_leverage
from lenkf_dist.methods.sampler.problem import Problem

_MOST_CHEAP_DENSE = 200


def at_mode(ensemble: Ensemble) -> str:
    target = ensemble.controlled(name := _name(ensemble), lambda: _at_mode(ensemble))
    if target.undetermined and ensemble.problem.model.is_opaque:
        best = ensemble.problem.model.reported(target.about.anchor[None])[0]
        raise InputError(
            f"at the best fit found, {shown(best)}, the data do not determine "
            f"{', '.join(target.aliased)}, so the posterior may be improper; start from a better `initial`, "
            f"give a {kw.prior}, or give the ForwardModel bounds"
        )
    return name


def at_members(ensemble: Ensemble) -> str:
    """About the members' mean. A matrix's curvatures are averaged over members where that is possible."""
    problem, run = ensemble.problem, ensemble.runner.map

    def compute() -> Approximation:
        members, sd = problem.initial[None], problem.sd
        if ensemble.phases:
            members, sd = ensemble.parameters(), float(np.median(ensemble.outcome.chains["sd"]))
        if not ensemble.plan.is_dense:
            return _diagonal(ensemble, expand(problem, run, members.mean(axis=0), sd, dense=False), members)
        probes = members[:8] if problem.family is None else None
        fit = Expander(problem, run, ensemble.fit)(members.mean(axis=0), sd, probes)
        return _dense(problem, fit, members, members.std(axis=0))

    ensemble.controlled(name := _name(ensemble), compute)
    return name


def leverage(ensemble: Ensemble, metric: str) -> float:
    """How far one row of a batch pulls a member, in the metric's units."""
    about = ensemble.controlled(metric).about

    def measure() -> dict[str, np.ndarray]:
        typical = typical_leverage(ensemble.problem, ensemble.runner.map, about.root / about.sd)
        return {"leverage": np.array(typical)}

    return float(ensemble.runner.remember(f"leverage-{ensemble.stages_run}", measure)["leverage"])


def _name(ensemble: Ensemble) -> str:
    return f"metric-{ensemble.stages_run}"


def _at_mode(ensemble: Ensemble) -> Approximation:
    problem, fit = ensemble.problem, ensemble.fit
    assert fit is not None
    if problem.prior.relaxed() is not problem.prior and problem.model.has_gradient:
        fit = find_mode(Expander(problem, ensemble.runner.map, fit), problem.prior, fit)
    spread = conditional_spread(fit)
    dense = _dense(problem, fit, fit.anchor[None], spread)
    # A wide matrix costs far more than a batch's gain, and gains little on mild correlations.
    is_mild = problem.size > _MOST_CHEAP_DENSE and (np.linalg.norm(dense.root, axis=1) < 2 * spread).all()
    if ensemble.plan.route == "batched" and is_mild:
        return _diagonal(ensemble, fit._replace(curvature=fit.curvature.diagonal()), fit.anchor[None])
    return dense


def _dense(problem: Problem, fit: Expansion, members: np.ndarray, spread: np.ndarray) -> Approximation:
    prior = problem.prior
    return Approximation.dense(fit, prior.gradient(fit.anchor[None])[0], prior.curvature(members, spread))


def _diagonal(ensemble: Ensemble, fit: Expansion, members: np.ndarray) -> Approximation:
    prior = ensemble.problem.prior
    bend = prior.curvature(members, conditional_spread(fit))
    return Approximation.diagonal(fit, prior.gradient(fit.anchor[None])[0], bend, ensemble.fraction)
