"""`invert`: the posterior of a regression on a table."""

import warnings
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.api.inversion.problem import Builder
from lenkf_dist.api.inversion.settings import ModelSettings
from lenkf_dist.api.predict import new_rows
from lenkf_dist.api.predict import predict as predict_rows
from lenkf_dist.checks import flag
from lenkf_dist.core.method import Arrays, Method
from lenkf_dist.errors import DivergenceError, InputError, LenkfWarning
from lenkf_dist.jobs.inversion import frozen_0_1_0
from lenkf_dist.jobs.inversion.stopping import next_phase
from lenkf_dist.methods.sampler.ensemble import Ensemble, Runner
from lenkf_dist.methods.sampler.mode import first_fit
from lenkf_dist.methods.sampler.passes import Expansion, chunk_runs
from lenkf_dist.methods.sampler.plan import Plan, choose_plan, reads_batches, round_length, stage_seconds
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.settings import SamplerSettings
from lenkf_dist.models.forward import ForwardModel
from lenkf_dist.models.network import Network
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.observations.tables.reader import TableOptions, table_paths
from lenkf_dist.observations.tables.store import open_table
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.diagnostics import LEAST_ESS, MOST_RHAT
from lenkf_dist.results.inversion import inversion_layout, summarise
from lenkf_dist.runtime.options import Cost, RunOptions, take_options
from lenkf_dist.runtime.run import Run, open_run


def invert(
    table: Any,
    output: PathLike | None = None,
    *,
    response: str | None = None,
    columns: list[str] | None = None,
    drop_missing: bool = False,
    predict: Any = None,
    **settings: Any,
) -> xr.Dataset:
    """Sample the posterior of a regression of `response` on the other columns, or on `columns`.

    `table` is a CSV, Parquet, NetCDF or Zarr file, a glob or list of them, an ingested store, a
    DataFrame, a Dataset or a pair of arrays `(X, y)`. It may be larger than memory. The result goes
    to `output` (Zarr, or NetCDF if it ends in .nc) and is opened lazily; without `output` it is
    returned in memory. `predict` is a second table, whose predictions are added to the result.

    `settings` are the flags of `lenkf invert` with underscores for dashes, such as `prior`,
    `prior_sd`, `noise_sd`, `family`, `scheme`, `seed`, `workers` and `resume`. Here `model` may also
    be a `ForwardModel`, and `prior` a function from the parameters to the gradient of their log
    density. docs/invert.md lists them all.
    """
    options = take_options(RunOptions, settings := settings | {"output": output})
    asked, sampler, reading = (
        take_options(kind, settings) for kind in (ModelSettings, SamplerSettings, TableOptions)
    )
    for name in settings:
        known = [flag(field.name) for kind in (ModelSettings, SamplerSettings) for field in fields(kind)]
        raise InputError(
            f"{flag(name)} is not a setting of invert, which takes {', '.join(known)} and others"
        )
    selection: dict[str, Any] = {"response": response, "columns": columns, "drop_missing": drop_missing}
    selection |= {"noise_column": asked.noise_column}
    if asked.family == "multinomial":
        selection["categorical_response"] = True
    if asked.block_root is not None:
        selection["block_size"] = len(asked.block_root)
    paths = table_paths(table)
    with open_run(options, paths, reads=[table, predict, asked.noise_covariance, asked]) as run:

        def admit(columns: int) -> None:
            run.admit(_least_cost(0 if isinstance(asked.model, ForwardModel) else columns, sampler))

        admit(0)
        store = open_table(table, run.scratch / "table.zarr", options=reading, admit=admit, **selection)
        asked = replace(asked, noise_column=store.noise_column)
        for _ in () if predict is None else new_rows(predict, store.columns, store.noise_column, reading):
            pass  # refuse faulty rows now, not after the run
        builder = Builder(asked, store, str(paths[0]) if paths else "the table", sampler.calibrated)
        problem = builder.problem()
        chosen = {
            "response": store.response,
            "columns": None if columns is None else store.columns,
            "drop_missing": drop_missing,
        }
        run.describe("inversion", chosen | asked.record | asdict(sampler) | asdict(reading), builder.digests)
        # Only release 0.1.0 saved work without a plan.
        rule = frozen_0_1_0.choose_plan if run.has_saved_work else choose_plan
        plan = Plan(**run.choose("plan", lambda: rule(problem, sampler)._asdict()))
        run.connect(_cost(problem, sampler, plan))
        run.lay_out(inversion_layout(builder.fixed()))
        closing = _sample(run, builder, problem, sampler, plan)
        if predict is not None:
            model = asked.model if isinstance(asked.model, ForwardModel) else None
            result = run.written().drop_vars(closing.variables, errors="ignore").merge(closing)
            closing = closing.merge(predict_rows(result, predict, model=model, **asdict(reading)))
        return run.finish(closing)


def _runner(run: Run) -> Runner:
    def complete(method: Method, name: str) -> list[Arrays]:
        return [run.executor.result(piece) for piece in run.execute(method, name=name, recorded=False)]

    return Runner(run.map, run.remember, run.choose, complete)


def _sample(
    run: Run, builder: Builder, problem: Problem, settings: SamplerSettings, plan: Plan
) -> xr.Dataset:
    if builder.family:
        list(run.map(builder.check_chunk, range(builder.table.chunks)))
    fit = None
    if plan.is_dense:
        stored = run.remember("mode", lambda: first_fit(problem, run.map).arrays)
        fit = Expansion.from_arrays(stored)
        model = (
            problem.model.checked(fit.anchor, builder.some_rows) if problem.model.is_opaque else problem.model
        )
        problem = replace(problem, model=model, prior=builder.prior(fit.sd))
    ensemble = Ensemble(problem, settings, plan, _runner(run), fit, builder.dtype)
    ensemble.run(frozen_0_1_0.next_phase if plan.is_inferred else next_phase)
    outcome = ensemble.outcome
    closing = summarise(outcome, ensemble.traces, problem.estimator)
    if problem.estimator and np.median(outcome.draws[..., -1]) > builder.most_plausible_sd:
        raise DivergenceError(
            "the run diverged: its residuals are far larger than the response itself; "
            "lower --step-size, or leave it and --scheme unset"
        )
    faults = _faults(closing, ensemble)
    for fault in faults:
        warnings.warn(fault, LenkfWarning, stacklevel=3)
    return closing.assign_attrs(
        route=plan.route,
        members=plan.members,
        batch_size=plan.batch_size,
        step_size=ensemble.phases[-1].schedule.size,
        stages=ensemble.stages_run,
        converged=int(not faults),
        warnings="; ".join(faults),
    )


def _faults(summary: xr.Dataset, ensemble: Ensemble) -> list[str]:
    problem, settings, target, faults = ensemble.problem, ensemble.settings, ensemble.target, []
    names = np.array(problem.model.names)
    if target.undetermined:
        faults.append(
            f"{listing(list(target.aliased))} are collinear or have no effect, so their "
            "means and sds are arbitrary; leave one out with --columns, or pass --prior-sd"
        )
    rhat, ess = np.nan_to_num(summary["rhat"].values, nan=np.inf), np.nan_to_num(summary["ess"].values)
    if rhat.max() > MOST_RHAT or ess.min() < LEAST_ESS:
        advice = "raise --stages or --members" if settings.calibrated else "raise --stages, or unset --scheme"
        if isinstance(problem.model, Network):
            advice = "a network's members settle in different modes, so judge it by its predictions"
        elif problem.family and settings.calibrated:
            advice += ", or pass --prior-sd if a predictor separates the responses"
        faults.append(
            f"the run has not converged: R-hat is up to {rhat.max():.3g} ({names[rhat.argmax()]}) and the "
            f"effective sample size down to {ess.min():.0f} ({names[ess.argmin()]}); {advice}"
        )
    return faults


def _least_cost(parameters: int, sampler: SamplerSettings) -> Cost:
    """What the members alone take, whatever the route."""
    members = sampler.members or 1
    shard = min(sampler.shard_size or 16, members)
    return Cost(0, members // shard, _member_bytes(parameters, 1) * shard, 0, "lower --members or --columns")


def _member_bytes(parameters: int, draws: int) -> int:
    """Its state, running moments and draws, each with a place for the noise sd."""
    return 8 * (max(parameters, 1) + 1) * (6 + draws)


def _cost(problem: Problem, settings: SamplerSettings, plan: Plan) -> Cost:
    usual = {"pooled": 250 if problem.is_linear_gaussian else 1000, "batched": 20_000}
    size, shard, stages = problem.size, len(plan.shards[-1]), settings.stages or usual.get(plan.route, 10_000)
    batch = plan.batch_size * reads_batches(problem, plan.route)
    passes = 0 if not plan.is_dense else 1 if problem.is_linear_gaussian else 8
    row_seconds = 1e-8 * size + 2e-11 * size**2 + 2e-6 * (problem.family is not None)
    matrices = 4 * size**2 * plan.is_dense + min(batch, size) ** 2
    pass_tasks = len(chunk_runs(problem))
    lanes = max(len(plan.shards), pass_tasks * plan.is_dense)  # a pass can use more workers than the shards
    shard_bytes = shard * _member_bytes(size, min(plan.draws, stages)) + 16 * size * min(plan.points, stages)
    chunks = min(48 << 20, 24 * problem.table.rows * size)
    return Cost(
        seconds=stages * plan.members * stage_seconds(problem, settings, plan)
        + passes * problem.table.rows * row_seconds,
        shards=lanes,
        shard_bytes=shard_bytes * len(plan.shards) / lanes,
        task_bytes=8 * (matrices + 4 * batch * (size + 8 * shard) + 8 * shard * size) + chunks,
        advice="lower --members, --batch-size, --shard-size or --draws",
        tasks=stages / round_length(problem, settings, plan, stages) * 2 * (len(plan.shards) + 1)
        + passes * pass_tasks,
    )
