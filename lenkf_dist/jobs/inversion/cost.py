"""What an inversion will take, roughly, from its shape and plan."""

from lenkf_dist.errors import kw
from lenkf_dist.methods.sampler.passes import chunk_runs
from lenkf_dist.methods.sampler.plan import (
    InversionPlan,
    most_calls,
    reads_batches,
    round_length,
    stage_seconds,
)
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.surrogate import has_surrogate
from lenkf_dist.options import SamplerOptions
from lenkf_dist.runtime.cost import Cost


def least_cost(parameters: int, sampler: SamplerOptions) -> Cost:
    """What the members alone take, whatever the route."""
    members = sampler.members or 1
    shard = min(sampler.shard_size or 16, members)
    return Cost(
        0, members // shard, _member_bytes(parameters, 1) * shard, 0, f"lower {kw.members} or {kw.columns}"
    )


def _member_bytes(parameters: int, draws: int) -> int:
    """Its state, running moments and draws, each with a place for the noise sd."""
    return 8 * (max(parameters, 1) + 1) * (6 + draws)


def forecast_cost(
    problem: Problem, settings: SamplerOptions, plan: InversionPlan, call_seconds: float = 0
) -> Cost:
    """`call_seconds` is what the user's model took for one member."""
    usual = {"pooled": 250 if problem.is_linear_gaussian else 1000, "batched": 20_000, "checked": 300}
    size, shard, stages = problem.size, len(plan.shards[-1]), settings.stages or usual.get(plan.route, 10_000)
    batch = plan.batch_size * reads_batches(problem, plan.route)
    passes = 0 if not plan.is_dense else 1 if problem.is_linear_gaussian else 8
    row_seconds = 1e-8 * size + 2e-11 * size**2 + 2e-6 * (problem.family is not None)
    matrices = 4 * size**2 * plan.is_dense + min(batch, size) ** 2
    pass_tasks = len(chunk_runs(problem))
    lanes = max(len(plan.shards), pass_tasks * plan.is_dense)  # a pass can use more workers than the shards
    shard_bytes = shard * _member_bytes(size, min(plan.draws, stages)) + 16 * size * min(plan.points, stages)
    seconds = stage_seconds(problem, settings, plan)
    if not problem.model.has_gradient:
        stages = min(stages if size > 32 else 150, most_calls(settings) // plan.members)
        seconds += call_seconds / (shard if problem.model.is_vectorized else 1)
        matrices += 4 * batch * size + 2 * size * len(problem.model.names)
    if plan.route == "checked":
        shard_bytes += 8 * shard * batch * (1 + 32 * has_surrogate(problem) + size * (size <= 40))
    chunks = min(48 << 20, 24 * problem.table.rows * size)
    return Cost(
        seconds=stages * plan.members * seconds + passes * problem.table.rows * row_seconds,
        shards=lanes,
        shard_bytes=shard_bytes * len(plan.shards) / lanes,
        task_bytes=8 * (matrices + 4 * batch * (size + 8 * shard) + 8 * shard * size) + chunks,
        advice=f"lower {kw.members}, {kw.batch_size}, {kw.shard_size} or {kw.draws}",
        tasks=stages / round_length(problem, settings, plan, stages) * 2 * (len(plan.shards) + 1)
        + passes * pass_tasks,
    )
