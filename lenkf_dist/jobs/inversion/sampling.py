"""An inversion from its table to its result."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays, Method
from lenkf_dist.errors import InputError, LenkfWarning, kw, spelled
from lenkf_dist.jobs.inversion import frozen_0_1_0
from lenkf_dist.jobs.inversion.builder import Builder
from lenkf_dist.jobs.inversion.cost import forecast_cost, least_cost
from lenkf_dist.jobs.inversion.faults import (
    check_calls,
    check_noise,
    check_propriety,
    check_rows_are_used,
    failed_calls,
    find_faults,
)
from lenkf_dist.jobs.inversion.noise_covariance import block_root
from lenkf_dist.jobs.inversion.prediction import new_rows, predict_rows
from lenkf_dist.jobs.inversion.stopping import next_phase
from lenkf_dist.likelihoods.families import Family, family_class, make_family
from lenkf_dist.methods.sampler.black_box import Calls, start_black_box
from lenkf_dist.methods.sampler.diagnostics import marginals
from lenkf_dist.methods.sampler.ensemble import Ensemble, Runner
from lenkf_dist.methods.sampler.markov import Chains
from lenkf_dist.methods.sampler.mode import first_fit
from lenkf_dist.methods.sampler.passes import Expansion
from lenkf_dist.methods.sampler.plan import InversionPlan, choose_plan
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.models.forward import ForwardModel
from lenkf_dist.observations.tables.reader import table_paths
from lenkf_dist.observations.tables.store import open_table
from lenkf_dist.options import (
    FAMILIES,
    InvertOptions,
    PredictOptions,
    RegressionOptions,
    SamplerOptions,
    SelectionOptions,
)
from lenkf_dist.results.inversion import inversion_layout, inversion_result
from lenkf_dist.runtime.run import Run, open_run


def sample_posterior(table: Any, options: InvertOptions) -> xr.Dataset:
    predict, sampler, paths = options.predict, options.only(SamplerOptions), table_paths(table)
    own_model = options.model if isinstance(options.model, ForwardModel) else None
    root = None if options.noise_covariance is None else block_root(options.noise_covariance)
    family = make_family(options.family, categories=("any", "other"), link=options.link, **options.law)
    _check_against(family, options)
    selection = options.only(SelectionOptions).replace(
        categorical_response=bool(family and family.per_class), block_size=1 if root is None else len(root)
    )
    code = [part for part in (options.model, options.prior) if not isinstance(part, str)]
    with open_run(options, paths, reads=[table, predict, options.noise_covariance, code]) as run:

        def admit(columns: int) -> None:
            run.admit(least_cost(0 if own_model else columns, sampler))

        admit(0)
        store = open_table(table, run.scratch / "table.zarr", selection, admit)
        shape = store.columns, store.levels, store.noise_column
        for _ in () if predict is None else new_rows(predict, *shape, options):
            pass  # refuse faulty rows now, not after the run
        regression = options.replace(noise_column=store.noise_column).only(RegressionOptions)
        is_free = (
            not family or family.in_data_units or (family.has_own_scatter and options._estimates_latent_sd)
        )
        if is_free and not (regression.estimator or regression.noises):
            regression = regression.replace(estimator="augmentation")
        builder = Builder(
            regression, store, str(paths[0]) if paths else "the table", sampler.calibrated, root
        )
        problem = builder.problem()
        check_calls(problem, sampler)
        run.describe("inversion", builder.stored, builder.digests)
        # Only release 0.1.0 saved work without a plan.
        rule = frozen_0_1_0.choose_plan if run.has_saved_work else choose_plan
        plan = InversionPlan(**run.choose("plan", lambda: rule(problem, sampler)._asdict()))
        if plan.route == "checked":
            problem = replace(problem, table=builder.held_table)
        elif own_model:
            check_rows_are_used(problem, builder.some_rows)
        run.connect(forecast_cost(problem, sampler, plan, builder.first_call[1] if own_model else 0))
        run.lay_out(inversion_layout(builder.fixed()))
        closing = _closing(_sampled(run, builder, problem, sampler, plan), builder)
        if predict is not None:
            result = run.written().drop_vars(closing.variables, errors="ignore").merge(closing)
            closing = closing.merge(
                predict_rows(result, predict, options.only(PredictOptions).replace(model=own_model))
            )
        return run.finish(closing)


def _check_against(family: Family | None, options: InvertOptions) -> None:
    """Only noise in the response's own units can be given, or be estimated."""
    if family and family.per_class and options.model != "linear":
        raise InputError(f"{kw('family', options.family)} applies only to {kw('model', 'linear')}")
    if family and not family.has_latent and not options.calibrated:
        raise InputError(
            f"{kw('scheme', 'paper')} imputes a Gaussian latent, which {kw('link', options.link)} lacks; "
            "leave out one of them"
        )
    if family is None or family.in_data_units:
        return
    for name in {"noise_sd", "estimator"} & options.given.keys():
        owners = (one for one in FAMILIES if (kind := family_class(one)) is None or kind.in_data_units)
        raise InputError(
            f"{kw(name)} applies only to {' or '.join(kw('family', one) for one in owners)}; leave it out"
        )


def _sampled(
    run: Run, builder: Builder, problem: Problem, settings: SamplerOptions, plan: InversionPlan
) -> Ensemble:
    def complete(method: Method, name: str) -> list[Arrays]:
        return [run.executor.result(piece) for piece in run.execute(method, name=name, recorded=False)]

    if builder.family:
        list(run.map(builder.check_chunk, range(builder.table.chunks)))
    fit, origin, calls = None, None, np.zeros(2, int)
    if not problem.model.has_gradient:
        calling = Calls(problem, run.map, run.remember, plan.shard_size)
        start = run.remember("start", partial(start_black_box, problem, plan, calling, settings))
        fit, calls = Expansion.from_arrays(start), start["calls"]
        origin = cast(Chains, {key: start[key] for key in start.keys() - {"calls", *Expansion._fields}})
        problem = replace(problem, prior=builder.priors.at(fit.sd))
    elif plan.is_dense:
        fit = Expansion.from_arrays(run.remember("mode", lambda: first_fit(problem, run.map).arrays))
        model = problem.model.checked(fit.anchor, builder.some_rows)
        problem = replace(problem, model=model, prior=builder.priors.at(fit.sd))
    runner = Runner(run.map, run.remember, run.choose, complete)
    ensemble = Ensemble(problem, settings, plan, runner, fit, builder.dtype, origin, calls)
    ensemble.run(frozen_0_1_0.next_phase if plan.is_inferred else next_phase, check_propriety)
    return ensemble


def _closing(ensemble: Ensemble, builder: Builder) -> xr.Dataset:
    check_noise(ensemble, builder.most_plausible_sd)
    summary = marginals(ensemble.outcome)
    closing = inversion_result(ensemble.outcome, summary, ensemble.traces, ensemble.problem.estimator)
    plan, faults = ensemble.plan, find_faults(summary, ensemble)
    remarks = faults + failed_calls(ensemble)
    for remark in remarks:
        warnings.warn(remark, LenkfWarning, stacklevel=4)
    if not ensemble.problem.model.has_gradient:
        closing = closing.assign_attrs(
            model_calls=int(ensemble.calls[0]), failed_calls=int(ensemble.calls[1])
        )
    if ensemble.is_checked:
        accepted, proposed = ensemble.tallies[-1].accepted.sum(axis=0)
        closing = closing.assign_attrs(acceptance=float(accepted / proposed))
    return closing.assign_attrs(
        route="checked" if ensemble.is_checked else plan.route,
        members=plan.members,
        batch_size=ensemble.problem.table.rows if ensemble.is_checked else plan.batch_size,
        step_size=ensemble.phases[-1].schedule.size,
        stages=ensemble.stages_run,
        converged=int(not faults),
        warnings=spelled("; ".join(remarks)),
    )
