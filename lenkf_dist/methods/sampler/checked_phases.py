"""The phases of a run that checks its steps: which kernel, how long a step, and how many stages."""

from dataclasses import replace
from math import ceil

import numpy as np

from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler import metrics
from lenkf_dist.methods.sampler.checked import LADDER, RUNGS
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.plan import PhasePlan
from lenkf_dist.methods.sampler.propriety import most_probes
from lenkf_dist.methods.sampler.surrogate import TURNS, has_surrogate
from lenkf_dist.options import FEWEST_KEPT

_LONGEST, _SHORTEST = 16.0, 1e-6  # step sizes
_WINDOW = 2 * len(LADDER)  # stages
_MOST_WINDOWS = 6  # for each kernel
_SPREADING = 1.4  # the growth of the members' spread in a window, above which another follows
_SLOW = 0.06  # effective draws per member and stage, below which the curved kernel is tried
_MOST_CURVED = 40  # parameters
_MOST_CURVED_VALUES = 400_000  # in a member's Jacobian
_WARM_UP_SHARE = 0.55  # of a black box's calls, with those of its start
_MOST_STAGES = {"checked": 20_000, "curved": 5_000, "screened": 5_000}
_GROWTH = 4


def warm_up_checked(ensemble: Ensemble) -> PhasePlan:
    """Tune the plain kernel and then, if it is slow, the curved one. A black box has only one kernel."""
    problem, last = ensemble.problem, ensemble.phases[-1] if ensemble.phases else None
    if last is None or not ensemble.is_checked:
        kernel = "screened" if has_surrogate(problem) else "checked"
        return _window(ensemble, kernel, last.metric if last else metrics.at_mode(ensemble), 2.0)
    windows = [phase for phase in ensemble.phases if phase.kernel == last.kernel]
    size, rate = _tuned(ensemble, len(ensemble.phases) - 1)
    is_tuned = 0.5 < size / last.schedule.size < 2 and len(windows) >= (3 if last.kernel == "screened" else 2)
    is_spreading = last.kernel != "checked" and ensemble.tallies[-1].growth > _SPREADING
    if (is_spreading or not is_tuned) and len(windows) < _MOST_WINDOWS and _affords_window(ensemble):
        return _window(ensemble, last.kernel, last.metric, size)
    if last.kernel == "checked" and rate < _SLOW and problem.model.has_gradient:
        if _may_curve(ensemble):
            return _window(ensemble, "curved", last.metric, 2.0)
        if last.metric == ensemble.phases[0].metric and not problem.model.is_truncated:
            return _window(ensemble, "checked", metrics.at_members(ensemble), size)
    if last.kernel == "curved":
        plain = max(i for i, phase in enumerate(ensemble.phases) if phase.kernel == "checked")
        plain_size, plain_rate = _tuned(ensemble, plain)
        if rate < 2 * plain_rate:
            return _sampling(ensemble, "checked", plain_size, plain_rate)
    return _sampling(ensemble, last.kernel, size, rate)


def extend_checked(ensemble: Ensemble) -> PhasePlan | None:
    """A run that fell short becomes the warm-up of a longer one, with the curved kernel if untried."""
    last = ensemble.phases[-1]
    if last.kernel == "checked" and _may_curve(ensemble):
        return _window(ensemble, "curved", last.metric, 2.0)
    wanted = int(np.clip(50 / ensemble.tallies[-1].rate, 2 * last.stages, _GROWTH * last.stages))
    stages = _within_budget(ensemble, min(wanted, _MOST_STAGES[last.kernel]))
    if stages < 1.5 * last.stages:
        return None
    size = _tuned(ensemble, len(ensemble.phases) - 1)[0]
    schedule = last.schedule if ensemble.settings.step_size else replace(last.schedule, size=size)
    length = ensemble.planner.round_length(stages)
    name = f"sampling-{len(ensemble.phases) + 1}"
    return replace(
        last, name=name, schedule=schedule, stages=stages, burn_in=stages // 10, round_length=length
    )


def _tuned(ensemble: Ensemble, index: int) -> tuple[float, float]:
    """From a phase's acceptance: the best step size, and the effective draws a stage should then give."""
    phase, (accepted, tried) = ensemble.phases[index], ensemble.tallies[index].accepted.T
    sizes, chances = phase.schedule.size * RUNGS, (accepted + 0.5) / (tried + 1)
    # Roberts and Rosenthal's optimum is 0.57 with a gradient, and 0.23 without.
    is_blind = phase.kernel == "checked" and not ensemble.problem.model.has_gradient
    aim, chances = 0.3 if is_blind else 0.55, np.maximum.accumulate(chances)
    size = np.exp(np.interp(aim, chances, np.log(sizes), np.log(2 * sizes[0]), np.log(sizes[-1] / 8)))
    size = float(np.clip(size, _SHORTEST, _LONGEST))
    chance = np.interp(-np.log(size), -np.log(sizes), chances)
    moved = chance * (1 - (1 + size / 2) ** -(TURNS if phase.kernel == "screened" else 1))
    rate = 0.7 * moved / (2 - moved)
    if phase.is_sampling:
        rate = min(rate, ensemble.tallies[index].rate)
    return size, float(rate)


def _may_curve(ensemble: Ensemble) -> bool:
    problem = ensemble.problem
    is_small = problem.size <= _MOST_CURVED and problem.size * problem.table.rows <= _MOST_CURVED_VALUES
    is_untried = all(phase.kernel != "curved" for phase in ensemble.phases)
    return problem.model.has_gradient and is_small and is_untried


def _affords_window(ensemble: Ensemble) -> bool:
    cost = _WINDOW * ensemble.plan.members
    return ensemble.calls[0] + cost <= _WARM_UP_SHARE * ensemble.most_calls


def _window(ensemble: Ensemble, kernel: str, metric: str | None, size: float) -> PhasePlan:
    stages = min(_WINDOW * (1 + ensemble.problem.model.has_gradient), max(_affordable(ensemble) // 3, 4))
    return ensemble.planner.warming(kernel, metric, size, stages)


def _sampling(ensemble: Ensemble, kernel: str, size: float, rate: float) -> PhasePlan:
    problem, settings = ensemble.problem, ensemble.settings
    least = 200 if problem.model.has_gradient else 60
    kept = min(max(least, ceil(40 / rate)), _MOST_STAGES[kernel] // _GROWTH)
    earlier = max((phase.stages for phase in ensemble.phases if phase.kernel == kernel), default=0)
    phase = ensemble.planner.sampling(
        kernel, ensemble.phases[-1].metric, Schedule(size), max(kept, 2 * earlier)
    )
    stages = (
        min(phase.stages, _affordable(ensemble))
        if settings.stages
        else _within_budget(ensemble, phase.stages)
    )
    burn_in = min(phase.burn_in * stages // phase.stages, stages - FEWEST_KEPT)
    return replace(phase, name=f"sampling-{len(ensemble.phases) + 1}", stages=stages, burn_in=burn_in)


def _affordable(ensemble: Ensemble) -> int:
    """Stages, after the calls that are kept for the last probes."""
    left = ensemble.most_calls - ensemble.calls[0] - most_probes(ensemble.problem)
    return int(min(left / ensemble.plan.members, 1e9))


def _within_budget(ensemble: Ensemble, stages: int) -> int:
    """All that is affordable, if these stages would leave too little for a longer try."""
    affordable = _affordable(ensemble)
    return stages if 3 * stages <= affordable else affordable
