"""What makes an inversion's result untrustworthy."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from lenkf_dist.core.regression import shown
from lenkf_dist.errors import DivergenceError, InputError, kw
from lenkf_dist.methods.sampler.black_box import Calls
from lenkf_dist.methods.sampler.diagnostics import LEAST_ESS, MOST_RHAT, MOST_SD_ERROR, Marginals
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.markov import Chains
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.propriety import (
    Evaluate,
    check_plateaus,
    check_runaways,
    flat_parameters,
    missed_mass,
    tail_errors,
)
from lenkf_dist.methods.sampler.targets import Controlled
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.options import SamplerOptions

_LEAST_CALLS_PER_MEMBER = 40
_APART = 1.5  # an R-hat at which members have hardly met

Found = TypeVar("Found")


def check_calls(problem: Problem, settings: SamplerOptions) -> None:
    """Refuse the settings that a black box cannot honour, or that only it can."""
    model = problem.model
    if problem.may_fail and not model.is_opaque:
        raise InputError(f"{kw.replace_failed} applies only to a ForwardModel; leave it out")
    if settings.max_calls and model.has_gradient:
        raise InputError(f"{kw.max_calls} applies only to a ForwardModel without a vjp; limit {kw.stages}")
    if not problem.needs_check:
        return
    what = "a joint prior within bounds" if model.has_gradient else "a ForwardModel without a vjp"
    is_batched = (settings.batch_size or np.inf) < problem.table.rows
    for name, is_set in (
        ("scheme", not settings.calibrated),
        ("method", settings.method != "lenkf"),
        ("batch_size", is_batched),
    ):
        if is_set:
            raise InputError(f"{what} has each step checked on the whole table; leave out {kw(name)}")
    if settings.max_calls and settings.max_calls < (
        least := _LEAST_CALLS_PER_MEMBER * (settings.members or 5)
    ):
        raise InputError(
            f"{kw.max_calls} must be at least {least}" + f"; or lower {kw.members}" * bool(settings.members)
        )


def check_rows_are_used(problem: Problem, x: np.ndarray) -> None:
    """Mini-batches are shuffled, so outputs in the table's order would be misread."""
    model, start = problem.model, problem.initial[None]
    ahead, behind = (model.evaluate(start, model.features(rows))[0] for rows in (x, x[::-1]))
    if np.array_equal(ahead, behind) and not np.allclose(ahead, ahead[:, ::-1], atol=0):
        raise InputError(
            "the forward model ignores x, but its rows come in random order; pass each observation's index "
            "as x, and return the outputs for those"
        )


def check_propriety(ensemble: Ensemble) -> None:
    """After each phase, so that no longer one is spent on a posterior that does not exist."""
    if not (ensemble.is_checked and isinstance(ensemble.target, Controlled)):
        return
    check_runaways(ensemble.problem, ensemble.parameters(), ensemble.target.about)
    if ensemble.phases[-1].is_sampling:
        _probed(ensemble, check_plateaus)


def _probed(ensemble: Ensemble, probe: Callable[[Problem, Chains, Evaluate], Found]) -> Found:
    """So far out, a model may well fail, which shows only that the posterior is not there."""
    runner, chains = ensemble.runner, ensemble.outcome.chains | {"states": ensemble.parameters()}
    calls = Calls(ensemble.problem, runner.map, runner.remember, 1, count=0, is_probing=True)
    found = probe(ensemble.problem, chains, calls)
    ensemble.calls = np.add(ensemble.calls, (calls.count, 0))
    return found


def failed_calls(ensemble: Ensemble) -> list[str]:
    made, failed = ensemble.calls
    if ensemble.problem.model.has_gradient or not ensemble.problem.may_fail:
        made, failed = ensemble.outcome.chains.get("total_calls", (0, 0))
        failed *= ensemble.problem.may_fail or failed > made / 100
    return [
        f"{failed:.0f} of {made:.0f} calls of the forward model failed or gave NaN, and their parameters "
        "were refused; the posterior leaves out any region where it always fails"
    ] * bool(failed)


def check_noise(ensemble: Ensemble, most_plausible_sd: float) -> None:
    if ensemble.problem.estimator and np.median(ensemble.outcome.draws[..., -1]) > most_plausible_sd:
        raise DivergenceError(
            "the run diverged: its residuals are far larger than the response itself; "
            f"lower {kw.step_size}, or leave it and {kw.scheme} unset"
        )


def find_faults(summary: Marginals, ensemble: Ensemble) -> list[str]:
    target, faults = ensemble.target, []
    if target.undetermined:
        faults.append(
            f"{listing(list(target.aliased))} are collinear or have no effect, so their "
            f"means and sds are arbitrary; leave one out with {kw.columns}, or pass {kw.prior_sd}"
        )
    if shortfall := _shortfall(summary, ensemble):
        faults.append(f"the run has not converged: {shortfall}")
    if ensemble.is_checked and (missed := _probed(ensemble, missed_mass)) is not None:
        faults.append(
            f"the run has not converged: no member came near {shown(missed)}, which is typical of the prior "
            f"and fits well enough to widen the posterior; narrow the {kw.prior} or the bounds"
        )
    return faults


def _shortfall(summary: Marginals, ensemble: Ensemble) -> str | None:
    """How the draws fall short, and what to do about it."""
    problem, names, signs = ensemble.problem, np.array(ensemble.problem.model.names), []
    rhat, ess = np.nan_to_num(summary.rhat[:-1], nan=np.inf), np.nan_to_num(summary.ess[:-1])
    errors = tail_errors(ensemble)
    is_apart, has_tail = rhat.max() > MOST_RHAT, errors.max() > MOST_SD_ERROR
    if is_apart:
        signs.append(f"R-hat is up to {rhat.max():.3g} ({names[rhat.argmax()]})")
    if ess.min() < LEAST_ESS:
        signs.append(f"the effective sample size is down to {ess.min():.0f} ({names[ess.argmin()]})")
    if has_tail and not signs:
        signs.append(
            f"{names[errors.argmax()]} has so long a tail that its sd is unsure by {errors.max():.0%}"
        )
    if not signs:
        return None
    advice = _remedy(ensemble)
    if problem.model.is_opaque and rhat.max() > _APART:
        advice += ", or start from a better `initial`"
    if ensemble.is_checked and (is_apart or has_tail) and len(flat_parameters(problem)):
        advice += f". Under a flat prior the posterior may be improper: give a {kw.prior}, or bounds"
    return f"{' and '.join(signs)}; {advice}"


def _remedy(ensemble: Ensemble) -> str:
    problem, settings = ensemble.problem, ensemble.settings
    if problem.model.is_multimodal:
        return "a network's members settle in different modes, so judge it by its predictions"
    if not problem.model.has_gradient and not settings.stages:
        return f"it made {ensemble.calls[0]} calls; raise {kw.max_calls}"
    if not settings.calibrated:
        return f"raise {kw.stages}, or unset {kw.scheme}"
    separation = f", or pass {kw.prior_sd} if a predictor separates the responses" if problem.family else ""
    return f"raise {kw.stages} or {kw.members}{separation}"
