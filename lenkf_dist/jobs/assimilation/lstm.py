"""`assimilate` with the paper's online LSTM."""

import logging
from operator import itemgetter
from typing import Any

import xarray as xr

from lenkf_dist.core.method import Chain, Handle, Pace
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.errors import kw, warn
from lenkf_dist.jobs.assimilation.gridded import GriddedData, finish_gridded, open_gridded
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.uncoupled import UncoupledFilter
from lenkf_dist.models.field.baselines import Baselines
from lenkf_dist.models.field.climatology import Climatology, fit_climatology, is_one_step
from lenkf_dist.models.lstm.calibrated import CalibratedLstm
from lenkf_dist.models.lstm.model import LstmModel, TransitionPredictive
from lenkf_dist.models.lstm.network import Lstm
from lenkf_dist.models.lstm.printed import PrintedLstm, SgdLstm
from lenkf_dist.models.lstm.scaling import ScaledSeries, extremes
from lenkf_dist.observations.fields.ingestion import check_reading
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.options import LstmOptions
from lenkf_dist.results.gridded import gridded_result
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.run import Run, open_run

logger = logging.getLogger(__name__)

_BLOCK_STAGES = 8  # at most, that a shard takes in one task


def assimilate_lstm(inputs: Any, options: LstmOptions) -> xr.Dataset:
    scheme = choose_scheme(options)

    def least_cost(cells: int, stages: int) -> Cost:
        return _cost(Lstm(cells, options.hidden_units, options.lags), scheme, stages, pooled=False)

    check_reading(options)
    with open_run(options, input_paths(inputs), reads=[inputs, options.files]) as run:
        data = open_gridded(run, inputs, options, scheme, least_cost)
        network = Lstm(data.series.size, options.hidden_units, options.lags)
        run.connect(cost := _cost(network, scheme, data.store.stages, pooled=False))
        _warn_of_what_is_ignored(data)
        series = _scaled(run, data, scheme)
        baselines = Baselines(data.series, series.climatology, series.basis)
        result = gridded_result(options, data.store, data.series, baselines, interpolates=data.interpolates)
        collectors = result.collectors
        run.lay_out(result.layout)
        model = _model(series, network, options)
        method = UncoupledFilter(model, TransitionPredictive(), scheme, collectors, halt="needs_pool")
        alone = Chain(method, range(method.rounds), pace=Pace(cost.seconds / method.rounds, _BLOCK_STAGES))
        # The pooled stages are written over the first attempt's, which cannot be taken up again.
        if pooled := run.has_begun("pooled-stages") or _needs_pool(run, run.execute(alone)):
            logger.info("members of so small a network may change ancestors; starting again with the pool")
            run.connect(_cost(network, scheme, data.store.stages, pooled=True))
            run.execute(
                Filter(model, TransitionPredictive(meets=True), scheme, collectors), name="pooled-stages"
            )
        return finish_gridded(run, data, {"state_size": network.state_size, "ancestor_pool": int(pooled)})


def _model(series: ScaledSeries, network: Lstm, options: LstmOptions) -> LstmModel:
    if options.noise_variance is None:
        return CalibratedLstm(series, network, options.split)
    printed = SgdLstm if options.method == "sgd" else PrintedLstm
    return printed(series, network, options.split, options.noise_variance)


def _scaled(run: Run, data: GriddedData, scheme: Scheme) -> ScaledSeries:
    series, training = data.series, data.training
    fitted = run.fit(
        "climatology", lambda reduce: vars(fit_climatology(series, data.clock, training, None, reduce))
    )
    climatology, limits = Climatology(**fitted), None
    if not scheme.calibrated:
        limits = run.remember("range", lambda: {"extremes": extremes(series, training)})["extremes"]
    return ScaledSeries(series, climatology, data.clock.basis(climatology.waves), limits)


def _needs_pool(run: Run, state: list[Handle]) -> bool:
    flags = [run.executor.submit(itemgetter("needs_pool"), shard, lane=i) for i, shard in enumerate(state)]
    return any(map(run.executor.result, flags))


def _warn_of_what_is_ignored(data: GriddedData) -> None:
    store, advice = data.store, f"{kw('model', 'field')} takes this into account"
    if uneven := [stage for stage in range(1, store.stages) if not is_one_step(data.series.elapsed, stage)]:
        message = f"the LSTM takes time steps as even, but the one to {store.time.labels[uneven[0]]} is not"
        warn(f"{message}; {advice}")
    if store.has_errors:
        warn(f"the LSTM learns alike from all values, whatever their errors; {advice}")


def _cost(network: Lstm, scheme: Scheme, stages: int, *, pooled: bool) -> Cost:
    shard = min(scheme.shard_size, scheme.members)
    member_bytes = 4 * network.state_size
    # A task holds one more copy of the shard, and a few of all but its input weights.
    task_bytes = shard * (member_bytes + 4 * (6 * network.core_size + scheme.iterations * network.cells))
    work = network.state_size + (not scheme.calibrated) * 3 * scheme.iterations * network.core_size
    if pooled:
        task_bytes += member_bytes * (5 * scheme.members + 14 * shard)
        work *= 10 * scheme.iterations
    return Cost(
        seconds=1e-9 * work * scheme.members * stages,
        shards=-(-scheme.members // shard),
        shard_bytes=shard * member_bytes,
        task_bytes=task_bytes,
        advice=f"lower {kw.members}, {kw.hidden_units} or {kw.lags}, or take fewer cells with {kw.sel} "
        f"or {kw.grid}",
    )
