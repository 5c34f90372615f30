"""The choices of release 0.1.0, whose checkpoints do not record them. Never tune or tidy these numbers.

A checkpoint counts rounds of phases, so it means something only under the rule that wrote it. The live
rule, with its reasons, is in `plan.py`, `warmup.py` and `stopping.py`, and shares no constant with this.
"""

from math import ceil, sqrt

import numpy as np

from lenkf_dist.core.step import Schedule
from lenkf_dist.methods.sampler import metrics
from lenkf_dist.methods.sampler.diagnostics import effective_size, split_rhat
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.plan import InversionPlan, PhasePlan, schedule_of
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.options import SamplerOptions


def choose_plan(problem: Problem, settings: SamplerOptions) -> InversionPlan:
    model, p, rows, block = problem.model, problem.size, problem.table.rows, problem.table.block_size
    route = "pooled" if p <= 3000 and not model.is_multimodal else "diagonal"
    if not settings.calibrated:
        route = "printed"
    elif problem.is_linear_gaussian and settings.method == "lenkf" and (settings.batch_size or p > 3000):
        route = "batched"
    pooled, usual = route == "pooled", {"printed": 100 if model.is_linear else 20, "diagonal": 20}
    members = settings.members or usual.get(route, 32 if problem.family else 64)
    shard = settings.shard_size or (16 if problem.family or model.is_opaque else 32 if pooled else 100)
    quiet = min(64 * (max(p**2 // rows, 1) if model.is_linear else max(p, 4)), 8192) if pooled else 256
    batch = settings.batch_size or (100 if route == "printed" else rows if rows < 2 * quiet else quiet)
    batch = rows if pooled and problem.is_linear_gaussian else min(-(-batch // block) * block, rows)
    draws = -(-(settings.draws or min(6400, max(4_000_000 // p, 4 * members))) // members)
    points, is_dense = (
        max(min(200_000 // p, 200), 50, draws + 1),
        pooled or (route == "batched" and p <= 3000),
    )
    return InversionPlan(route, is_dense, members, shard, batch, draws, points, is_inferred=True)


def next_phase(run: Ensemble) -> PhasePlan | None:
    if not (sampled := [phase for phase in run.phases if phase.is_sampling]):
        routes = {"printed": _printed, "pooled": _pooled, "batched": _batched, "diagonal": _diagonal}
        return routes[run.plan.route](run)
    if run.settings.stages or run.plan.route in ("printed", "diagonal"):
        return None
    first, stages = sampled[0], 4 * sampled[-1].stages
    judged = slice(None if run.problem.estimator == "augmentation" else -1)
    rhat, ess = split_rhat(run.outcome)[judged].max(), effective_size(run.outcome)[judged].min()
    enough = rhat < 1.05 and ess > max(400, min(1000, 15 * run.plan.members))
    if enough or stages > min(40_000, 80 * (first.stages - first.burn_in)):
        return None
    sizes = stages, stages // 10, first.points, first.draws, _round_length(run, stages)
    return PhasePlan(
        f"sampling-{stages}-stages", first.kernel, first.metric, first.schedule, first.split, *sizes
    )


def _printed(run: Ensemble) -> PhasePlan:
    rivals = {"sgld": Schedule(4e-6, 0.6, 1000), "psgld": Schedule(5e-6, 0.6, 1000), "sgnht": Schedule(1e-4)}
    if (method := run.settings.method) in rivals:
        return _sampling(run, method, None, rivals[method], 5000, share=1)
    if run.problem.model.is_linear:
        return _sampling(run, "batch", None, Schedule(0.2, 0.6, 100), 5000, share=1)
    return _sampling(run, "split", None, Schedule(4e-4, 0.9), 5000, run.settings.split, share=3)


def _pooled(run: Ensemble) -> PhasePlan:
    problem, method, windows = run.problem, run.settings.method, len(run.phases)
    metric = run.phases[-1].metric if windows else metrics.at_mode(run)
    is_tuned = problem.is_linear_gaussian and problem.prior.is_normal
    rate = 0.9 if is_tuned else 0.05
    if windows:
        size, chains = run.phases[-1].schedule.size, run.outcome.chains
        before, slope = (
            round(size / (4 + size), 15),
            sqrt(chains["total_change"].max() / chains["total_travel"].mean()),
        )
        rate = float(np.clip(0.07 / max(slope, 1e-9), max(before / 8, 0.002), 0.9))
        if windows in (1, 3) and rate < 0.1:
            metric = metrics.at_members(run)
        else:
            is_tuned = windows == 6 or (windows > 1 and 0.7 < rate / before < 1.4)
    size = 4 * rate / (1 - rate)
    if not is_tuned:
        return _warming(run, "tuning", metric, size, int(np.clip(2 / rate, 20, 1000)))
    if method != "lenkf":
        return _sampling(run, method, metric, Schedule(min(size, 0.1)), ceil(200 / min(size, 0.1)))
    split = 1.0 if problem.family or problem.model.is_linear else run.settings.split
    kept = max(200 if problem.size <= 500 else 100, ceil(50 / (rate * split)))
    return _sampling(run, "pooled", metric, Schedule(split * size), kept, split)


def _batched(run: Ensemble) -> PhasePlan:
    metric, s = metrics.at_mode(run) if run.plan.is_dense else metrics.at_members(run), run.fraction
    if 0 < len(run.phases) < 16:
        states, sd = run.outcome.chains["states"], float(np.median(run.outcome.chains["sd"]))
        shift = np.square(states.mean(axis=0)).sum() / states.var(axis=0).sum()
        if not (shift < 0.1 + 3 / len(states) and abs(sd / run.target.sd - 1) < 0.1):
            return _warming(run, "batch", metric, run.phases[0].schedule.size, run.phases[0].stages)
    h = 0.07 / (1 + metrics.leverage(run, metric) * (1 - s) / s)
    if not (run.plan.is_dense or run.phases):
        return _warming(run, "batch", metric, 8 * h / s, max(ceil(1.5 / h), 20))
    return _sampling(run, "batch", metric, Schedule(2 * h / s), min(max(200, ceil(60 / h)), 30_000))


def _diagonal(run: Ensemble) -> PhasePlan:
    problem, method, rows = run.problem, run.settings.method, run.problem.table.rows
    if len(run.phases) < 4:
        rate, stages = [(1e-2, 3000), (3e-3, 1000), (1e-3, 1000), (3e-4, 500)][len(run.phases)]
        return _warming(run, "psgld", None, 2 * rate / rows, stages * int(np.clip(rows / 500_000, 1, 4)))
    if method != "lenkf":
        stable = 0.07 / (rows**2 * float(run.outcome.chains["square"].sum(axis=1).max()))
        size = {"sgld": stable, "psgld": 6e-4 / rows, "sgnht": sqrt(stable)}[method]
        return _sampling(run, method, None, Schedule(size), 2000)
    size, split = (
        2 * min(0.14, 1 / (run.fraction * problem.size)),
        1.0 if problem.family else run.settings.split,
    )
    return _sampling(run, "diagonal", None, Schedule(size), 2000, split)


def _warming(run: Ensemble, kernel: str, metric: str | None, size: float, stages: int) -> PhasePlan:
    name = f"warm-up-{len(run.phases) + 1}"
    return PhasePlan(name, kernel, metric, Schedule(size), 1.0, stages, 0, 20, 1, _round_length(run, stages))


def _sampling(
    run: Ensemble,
    kernel: str,
    metric: str | None,
    default: Schedule,
    kept: int,
    split: float = 1.0,
    share: float = 0.1,
) -> PhasePlan:
    settings, share = run.settings, max(share, 0.5 * (run.problem.estimator in ("em", "stochastic")))
    stages, burn_in = settings.stages, settings.burn_in
    if burn_in is None:
        burn_in = min(int(stages * share / (1 + share)), stages - 4) if stages else round(kept * share)
    stages = stages or burn_in + kept
    sizes = stages, burn_in, run.plan.points, run.plan.draws, _round_length(run, stages)
    return PhasePlan("sampling", kernel, metric, schedule_of(settings, default), split, *sizes)


def _round_length(run: Ensemble, stages: int) -> int:
    problem, model, route, p, n = (
        run.problem,
        run.problem.model,
        run.plan.route,
        run.problem.size,
        run.plan.batch_size,
    )
    seconds = 1e-6 + 3e-9 * p + 6e-11 * p**2 * (route == "pooled")
    if not (route == "pooled" and problem.is_linear_gaussian):
        seconds += 6e-11 * p * n + 1e-6 * n * (problem.family is not None)
        seconds += (2e-5 + 3e-8 * n) * model.is_opaque
        seconds *= run.settings.iterations if route == "printed" and not model.is_linear else 1
    length = int(2.0 / (1e-4 + seconds * len(run.plan.shards[0])))
    length = min(length, 50) if model.is_opaque else length
    return max(min(length, max(stages // 40, 4)) if problem.estimator in ("em", "stochastic") else length, 1)
