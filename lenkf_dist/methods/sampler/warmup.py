"""The warm-up, which is ours: from a problem to a kernel, a metric and a step size that are ready to sample.

Each phase is planned from those that have run, and from nothing else, so a resume can take over anywhere.
"""

from math import ceil, sqrt

import numpy as np

from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler import metrics
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS
from lenkf_dist.methods.sampler.plan import PhasePlan, round_length, schedule_of
from lenkf_dist.options import FEWEST_KEPT, SamplerOptions

_BIAS = 0.07  # the relative error in a variance that the step size aims to stay below
_FASTEST, _SLOWEST = 0.9, 0.002  # effective draws per member and stage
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
    routes = {"printed": _printed, "pooled": _pooled, "batched": _batched, "diagonal": _diagonal}
    return routes[ensemble.plan.route](ensemble)


def _printed(ensemble: Ensemble) -> PhasePlan:
    kernel, split = ensemble.settings.method, ensemble.settings.split
    if kernel == "lenkf":
        kernel = "batch" if ensemble.problem.model.is_linear else "split"
    return _sampling(ensemble, kernel, None, _PRINTED[kernel], 5000, split, 3 if kernel == "split" else 1)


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
        refits = windows in (1, 3) and rate < 0.1
        metric = metrics.at_members(ensemble) if refits else last.metric
        is_tuned = windows >= 6 or (windows > 1 and not refits and 0.7 < rate / before < 1.4)
    size = 4 * rate / (1 - rate)
    if not is_tuned:
        return _warming(ensemble, "tuning", metric, size, int(np.clip(2 / rate, 20, 1000)))
    if settings.method != "lenkf":
        return _sampling(
            ensemble, settings.method, metric, Schedule(min(size, 0.1)), ceil(200 / min(size, 0.1))
        )
    # Given γ the likelihood is 1/α times as sharp, and so is any error in its curvature.
    split = 1.0 if problem.family or problem.model.is_linear else settings.split
    kept = max(200 if problem.size <= 500 else 100, ceil(50 / (rate * split)))
    return _sampling(ensemble, "pooled", metric, Schedule(split * size), kept, split)


def _batched(ensemble: Ensemble) -> PhasePlan:
    """With too many parameters for Newton's method, the anchor is moved to the members until it stays."""
    is_dense, fraction, windows = ensemble.plan.is_dense, ensemble.fraction, ensemble.phases
    metric = metrics.at_mode(ensemble) if is_dense else metrics.at_members(ensemble)
    if 0 < len(windows) < 16 and not _has_settled(ensemble):
        return _warming(ensemble, "batch", metric, windows[-1].schedule.size, windows[-1].stages)
    # At this h, neither the prior's explicit step nor one row of a batch moves a member far.
    h = _BIAS / (1 + metrics.leverage(ensemble, metric) * (1 - fraction) / fraction)
    if not (is_dense or windows):  # bias does not matter yet, so the steps are longer
        return _warming(ensemble, "batch", metric, 8 * h / fraction, max(ceil(1.5 / h), 20))
    return _sampling(
        ensemble, "batch", metric, Schedule(2 * h / fraction), min(max(200, ceil(60 / h)), 30_000)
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
        return _warming(ensemble, "psgld", None, 2 * rate / rows, stages * int(np.clip(rows / 500_000, 1, 4)))
    if settings.method != "lenkf":
        stable = _BIAS / (rows**2 * float(ensemble.outcome.chains["square"].sum(axis=1).max()))
        size = {"sgld": stable, "psgld": 6e-4 / rows, "sgnht": sqrt(stable)}[settings.method]
        return _sampling(ensemble, settings.method, None, Schedule(size), 2000)
    # The first bound holds the batches' noise down, and the second keeps any model stable.
    h = min(2 * _BIAS, 1 / (ensemble.fraction * problem.size))
    return _sampling(
        ensemble, "diagonal", None, Schedule(2 * h), 2000, 1.0 if problem.family else settings.split
    )


def _warming(ensemble: Ensemble, kernel: str, metric: str | None, size: float, stages: int) -> PhasePlan:
    name = f"warm-up-{len(ensemble.phases) + 1}"
    length = round_length(ensemble.problem, ensemble.settings, ensemble.plan, stages)
    return PhasePlan(name, kernel, metric, Schedule(size), 1.0, stages, 0, 20, 1, length)


def _sampling(
    ensemble: Ensemble,
    kernel: str,
    metric: str | None,
    default: Schedule,
    kept: int,
    split: float = 1.0,
    burn_in_share: float = 0.1,
) -> PhasePlan:
    """`kept` stages should give enough draws. The user's settings come before it and before `default`."""
    problem, settings, plan = ensemble.problem, ensemble.settings, ensemble.plan
    # A shared estimate of the noise needs time to forget its start.
    burn_in_share = max(burn_in_share, 0.5 * (problem.estimator in SHARED_ESTIMATORS))
    stages, burn_in = _span(settings, kept, burn_in_share)
    schedule, length = schedule_of(settings, default), round_length(problem, settings, plan, stages)
    return PhasePlan(
        "sampling", kernel, metric, schedule, split, stages, burn_in, plan.points, plan.draws, length
    )


def _span(settings: SamplerOptions, kept: int, burn_in_share: float) -> tuple[int, int]:
    """Stages and burn-in, given the stages worth keeping and the share to add as burn-in."""
    if settings.stages is None:
        burn_in = round(kept * burn_in_share) if settings.burn_in is None else settings.burn_in
        return burn_in + kept, burn_in
    burn_in = min(int(settings.stages * burn_in_share / (1 + burn_in_share)), settings.stages - FEWEST_KEPT)
    return settings.stages, burn_in if settings.burn_in is None else settings.burn_in
