"""When an inversion has sampled enough."""

from dataclasses import replace

from lenkf_dist.methods.sampler.checked_phases import extend_checked
from lenkf_dist.methods.sampler.diagnostics import (
    LEAST_ESS,
    MOST_RHAT,
    MOST_SD_ERROR,
    effective_size,
    split_rhat,
)
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.plan import PhasePlan, round_length
from lenkf_dist.methods.sampler.propriety import tail_errors
from lenkf_dist.methods.sampler.warmup import warm_up

_GROWTH = 4
_MOST_AUTOMATIC_STAGES = 40_000


def next_phase(ensemble: Ensemble) -> PhasePlan | None:
    """Unless the user set its length, a run that falls short becomes the warm-up of a longer one."""
    problem, settings, plan = ensemble.problem, ensemble.settings, ensemble.plan
    sampled = [phase for phase in ensemble.phases if phase.is_sampling]
    if not (ensemble.phases and ensemble.phases[-1].is_sampling):
        return warm_up(ensemble)
    if settings.stages or plan.route not in ("pooled", "batched", "checked"):
        return None
    judged = slice(None if problem.estimator == "augmentation" else -1)
    rhat, ess = split_rhat(ensemble.outcome)[judged].max(), effective_size(ensemble.outcome)[judged].min()
    enough = rhat < MOST_RHAT and ess > max(LEAST_ESS, min(1000, 15 * plan.members))
    if ensemble.is_checked:
        is_sharp = tail_errors(ensemble).max() < MOST_SD_ERROR / 3
        return None if enough and is_sharp else extend_checked(ensemble)
    stages = _GROWTH * sampled[-1].stages
    if enough or stages > min(_MOST_AUTOMATIC_STAGES, 80 * (sampled[0].stages - sampled[0].burn_in)):
        return None
    name, length = f"sampling-{stages}-stages", round_length(problem, settings, plan, stages)
    return replace(sampled[-1], name=name, stages=stages, burn_in=stages // 10, round_length=length)
