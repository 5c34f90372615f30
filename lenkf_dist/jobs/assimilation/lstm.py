"""`assimilate` with the paper's online LSTM."""

import logging
import warnings
from dataclasses import asdict, replace
from operator import itemgetter
from typing import Any

import xarray as xr

from lenkf_dist.core.method import Handle
from lenkf_dist.errors import LenkfWarning
from lenkf_dist.jobs.assimilation.gridded import GriddedData, finish_gridded, open_gridded
from lenkf_dist.jobs.assimilation.lstm_settings import LstmSettings, lstm_settings
from lenkf_dist.methods.filter import Filter
from lenkf_dist.models.field.climatology import Climatology, fit_climatology, is_one_step
from lenkf_dist.models.lstm.model import TransitionPredictive
from lenkf_dist.models.lstm.network import Lstm
from lenkf_dist.models.lstm.scaling import ScaledSeries, extremes
from lenkf_dist.observations.fields import FieldOptions, input_paths
from lenkf_dist.results.gridded import gridded_result
from lenkf_dist.runtime.options import Cost, RunOptions
from lenkf_dist.runtime.run import Run, open_run

logger = logging.getLogger(__name__)


def assimilate_lstm(
    inputs: Any,
    reading: FieldOptions,
    options: RunOptions,
    *,
    method: str = "lenkf",
    scheme: str | None = None,
    members: int | None = None,
    hidden_units: int = 20,
    lags: int = 6,
    iterations: int = 10,
    burn_in: int | None = None,
    batch_size: int | None = None,
    step_size: float | None = None,
    step_decay: float | None = None,
    split: float = 0.9,
    noise_variance: float | None = None,
    shard_size: int = 25,
    seed: int = 0,
    holdout: float | None = None,
    train_until: Any = None,
) -> xr.Dataset:
    settings = lstm_settings(
        method=method,
        scheme=scheme,
        members=members,
        shard_size=shard_size,
        hidden_units=hidden_units,
        lags=lags,
        iterations=iterations,
        burn_in=burn_in,
        batch_size=batch_size,
        step_size=step_size,
        step_decay=step_decay,
        split=split,
        noise_variance=noise_variance,
        seed=seed,
    )
    with open_run(options, input_paths(inputs), reads=[inputs, reading.grid]) as run:
        data = open_gridded(
            run,
            inputs,
            reading,
            {"model": "lstm"} | asdict(settings),
            holdout,
            train_until,
            lambda cells: _cost(Lstm(cells, settings.hidden_units, settings.lags), settings, 1, pooled=False),
        )
        network = Lstm(data.series.size, settings.hidden_units, settings.lags)
        run.connect(_cost(network, settings, data.store.stages, pooled=False))
        _warn_of_what_is_ignored(data)
        series = _scaled(run, data, settings)
        layout, collectors = gridded_result(data.store, data.series, series.climatology, series.basis)
        run.lay_out(layout)
        alone = Filter(
            settings.model(series, network), TransitionPredictive(), settings.as_scheme, collectors
        )
        # The pooled stages are written over the first attempt's, which cannot be taken up again.
        if pooled := run.has_begun("pooled-stages") or _needs_pool(run, run.execute(alone)):
            logger.info("members of so small a network may change ancestors; starting again with the pool")
            run.connect(_cost(network, settings, data.store.stages, pooled=True))
            run.execute(replace(alone, predictive=TransitionPredictive(meets=True)), name="pooled-stages")
        return finish_gridded(run, data, {"state_size": network.state_size, "ancestor_pool": int(pooled)})


def _scaled(run: Run, data: GriddedData, settings: LstmSettings) -> ScaledSeries:
    series, training = data.series, data.training
    fitted = run.remember("climatology", lambda: vars(fit_climatology(series, data.clock, training, None)))
    climatology, limits = Climatology(**fitted), None
    if settings.scheme == "paper":
        limits = run.remember("range", lambda: {"extremes": extremes(series, training)})["extremes"]
    return ScaledSeries(series, climatology, data.clock.basis(climatology.waves), limits)


def _needs_pool(run: Run, state: list[Handle]) -> bool:
    flags = [run.executor.submit(itemgetter("needs_pool"), shard, lane=i) for i, shard in enumerate(state)]
    return any(map(run.executor.result, flags))


def _warn_of_what_is_ignored(data: GriddedData) -> None:
    store, advice = data.store, "--model field takes this into account"
    if uneven := [stage for stage in range(1, store.stages) if not is_one_step(data.series.elapsed, stage)]:
        message = f"the LSTM takes time steps as even, but the one to {store.time.labels[uneven[0]]} is not"
        warnings.warn(f"{message}; {advice}", LenkfWarning, stacklevel=2)
    if store.has_errors:
        warnings.warn(
            f"the LSTM learns alike from all values, whatever their errors; {advice}",
            LenkfWarning,
            stacklevel=2,
        )


def _cost(network: Lstm, settings: LstmSettings, stages: int, *, pooled: bool) -> Cost:
    shard = min(settings.shard_size, settings.members)
    member_bytes = 4 * network.state_size
    # A task holds one more copy of the shard, and a few of all but its input weights.
    task_bytes = shard * (member_bytes + 4 * (6 * network.core_size + settings.iterations * network.cells))
    work = network.state_size + (settings.scheme == "paper") * 3 * settings.iterations * network.core_size
    if pooled:
        task_bytes += member_bytes * (5 * settings.members + 14 * shard)
        work *= 10 * settings.iterations
    return Cost(
        seconds=1e-9 * work * settings.members * stages,
        shards=-(-settings.members // shard),
        shard_bytes=shard * member_bytes,
        task_bytes=task_bytes,
        advice="lower --members, --hidden-units or --lags, or take fewer cells with --sel or --grid",
    )
