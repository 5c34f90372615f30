"""The warm-up, which is ours: from a problem to a kernel, a metric and a step size that are ready to sample.

Each phase is planned from those that have run, and from nothing else, so a resume can take over anywhere.
"""

from math import ceil, sqrt

import numpy as np

from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler import metrics
from lenkf_dist.methods.sampler.checked_phases import warm_up_checked
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.plan import PhasePlan, may_check

_BIAS = 0.07  # the relative error in a variance that the step size aims to stay below
_FASTEST, _SLOWEST = 0.9, 0.002  # effective draws per member and stage
_CRAWL = 0.02  # the rate below which a table that fits in memory is better checked whole
_DESCENT = (1e-2, 3000), (3e-3, 1000), (1e-3, 1000), (3e-4, 500)  # pSGLD's rates and stages
_PRINTED = {  # in sections 4.1 and 4.2
    "batch": Schedule(0.2, 0.6, 100),
    "split": Schedule(4e-4, 0.9),
    "sgld": Schedule(4e-6, 0.6, 1000),
    "psgld": Schedule(5e-6, 0.6, 1000),
    "sgnht": Schedule(1e-4),
}


def warm_up(ensemble: Ensemble) -> PhasePlan:
    """The next phase of the warm-up or, once that is over, the first that samples."""
    if ensemble.is_checked or ensemble.plan.route == "checked":
        return warm_up_checked(ensemble)
    routes = {"printed": _printed, "pooled": _pooled, "batched": _batched, "diagonal": _diagonal}
    return routes[ensemble.plan.route](ensemble)


def _printed(ensemble: Ensemble) -> PhasePlan:
    kernel, split = ensemble.settings.method, ensemble.settings.split
    if kernel == "lenkf":
        kernel = "batch" if ensemble.problem.model.is_linear else "split"
    return ensemble.planner.sampling(
        kernel, None, _PRINTED[kernel], 5000, split, 3 if kernel == "split" else 1
    )


def _pooled(ensemble: Ensemble) -> PhasePlan:
    """Find the fastest rate of mixing at which the remainder biases no variance by more than `_BIAS`.

    At the rate e = h/(2 + h), a remainder of slope δ changes the variance by the factor 1/(1 − eδ).
    The measured slope includes the mini-batches' noise, so that is held down too.
    """
    problem, settings, windows = ensemble.problem, ensemble.settings, len(ensemble.phases)
    metric: str | None
    if not windows:
        metric, is_tuned = metrics.at_mode(ensemble), problem.is_linear_gaussian and problem.prior.is_normal
        rate = _FASTEST if is_tuned else 0.05
    else:
        last, chains = ensemble.phases[-1], ensemble.outcome.chains
        before = round(last.schedule.size / (4 + last.schedule.size), 15)
        slope = sqrt(chains["total_change"].max() / chains["total_travel"].mean())
        rate = float(np.clip(_BIAS / max(slope, 1e-9), max(before / 8, _SLOWEST), _FASTEST))
        if rate < _CRAWL and windows > 1 and may_check(problem, settings):
            return warm_up_checked(ensemble)
        refits = windows in (1, 3) and rate < 0.1
        metric = metrics.at_members(ensemble) if refits else last.metric
        is_tuned = windows >= 6 or (windows > 1 and not refits and 0.7 < rate / before < 1.4)
    size = 4 * rate / (1 - rate)
    if not is_tuned:
        return ensemble.planner.warming("tuning", metric, size, int(np.clip(2 / rate, 20, 1000)))
    if settings.method != "lenkf":
        return ensemble.planner.sampling(
            settings.method, metric, Schedule(min(size, 0.1)), ceil(200 / min(size, 0.1))
        )
    # Given γ the likelihood is 1/α times as sharp, and so is any error in its curvature.
    split = 1.0 if problem.family or problem.model.is_linear else settings.split
    kept = max(200 if problem.size <= 500 else 100, ceil(50 / (rate * split)))
    return ensemble.planner.sampling("pooled", metric, Schedule(split * size), kept, split)


def _batched(ensemble: Ensemble) -> PhasePlan:
    """With too many parameters for Newton's method, the anchor is moved to the members until it stays."""
    is_dense, fraction, windows = ensemble.plan.is_dense, ensemble.fraction, ensemble.phases
    metric = metrics.at_mode(ensemble) if is_dense else metrics.at_members(ensemble)
    if 0 < len(windows) < 16 and not _has_settled(ensemble):
        return ensemble.planner.warming("batch", metric, windows[-1].schedule.size, windows[-1].stages)
    # At this h, neither the prior's explicit step nor one row of a batch moves a member far.
    h = _BIAS / (1 + metrics.leverage(ensemble, metric) * (1 - fraction) / fraction)
    if not (is_dense or windows):  # bias does not matter yet, so the steps are longer
        return ensemble.planner.warming("batch", metric, 8 * h / fraction, max(ceil(1.5 / h), 20))
    return ensemble.planner.sampling(
        "batch", metric, Schedule(2 * h / fraction), min(max(200, ceil(60 / h)), 30_000)
    )


def _has_settled(ensemble: Ensemble) -> bool:
    states, sd = ensemble.outcome.chains["states"], float(np.median(ensemble.outcome.chains["sd"]))
    shift = np.square(states.mean(axis=0)).sum() / states.var(axis=0).sum()
    return shift < 0.1 + 3 / len(states) and abs(sd / ensemble.target.sd - 1) < 0.1


def _diagonal(ensemble: Ensemble) -> PhasePlan:
    """pSGLD at falling rates finds a mode for each member, and learns its metric."""
    problem, settings, rows = ensemble.problem, ensemble.settings, ensemble.problem.table.rows
    if len(ensemble.phases) < len(_DESCENT):
        rate, stages = _DESCENT[len(ensemble.phases)]
        return ensemble.planner.warming(
            "psgld", None, 2 * rate / rows, stages * int(np.clip(rows / 500_000, 1, 4))
        )
    if settings.method != "lenkf":
        stable = _BIAS / (rows**2 * float(ensemble.outcome.chains["square"].sum(axis=1).max()))
        size = {"sgld": stable, "psgld": 6e-4 / rows, "sgnht": sqrt(stable)}[settings.method]
        return ensemble.planner.sampling(settings.method, None, Schedule(size), 2000)
    # The first bound holds the batches' noise down, and the second keeps any model stable.
    h = min(2 * _BIAS, 1 / (ensemble.fraction * problem.size))
    return ensemble.planner.sampling(
        "diagonal", None, Schedule(2 * h), 2000, 1.0 if problem.family else settings.split
    )
