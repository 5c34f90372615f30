"""What every model of a gridded field shares: its cells, the holdout, the baselines and the result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Stream
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.errors import InputError, kw, spelled, warn
from lenkf_dist.models.field.calibration import usual_patch_scale
from lenkf_dist.models.field.climatology import FEWEST_STAGES
from lenkf_dist.models.field.geometry import coarse_to_fine, on_sphere
from lenkf_dist.models.field.patches import Patches
from lenkf_dist.models.field.pooling import Pooling
from lenkf_dist.models.field.seasons import Clock
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.observations.fields.census import digest, take_census
from lenkf_dist.observations.fields.ingestion import Extent, open_field
from lenkf_dist.observations.fields.mask import read_mask
from lenkf_dist.observations.fields.opening import input_paths
from lenkf_dist.observations.fields.store import FieldStore
from lenkf_dist.options import FieldOptions, GriddedOptions
from lenkf_dist.results.gridded import SUSPECT
from lenkf_dist.results.scores import overall_scores
from lenkf_dist.results.station_table import write_table
from lenkf_dist.runtime.cost import Cost
from lenkf_dist.runtime.progress import with_progress
from lenkf_dist.runtime.run import Run

logger = logging.getLogger(__name__)
_FEWEST_VALUES = 12  # in a record of a few steps
_FEW_CELLS, _MANY_STAGES = 150, 1000


@dataclass(frozen=True)
class GriddedData:
    store: FieldStore
    series: FieldSeries  # the cells that are modelled, with the holdout hidden
    clock: Clock
    training: int  # the number of stages that a model may be fitted to
    pooling: Pooling | None  # of the climatology, unless the fit is to choose it
    extremes: np.ndarray  # (stages, 2): the lowest and highest value
    interpolates: bool  # whether the scores include interpolation
    scheme: Scheme  # with the shards that suit this field


def open_gridded(
    run: Run, inputs: Any, options: GriddedOptions, scheme: Scheme, cost: Callable[[int, int], Cost]
) -> GriddedData:
    """Open the field and describe the run. `cost` is the model's, for numbers of cells and stages."""
    reading, holdout, train_until = options.only(FieldOptions), options.holdout, options.train_until

    def admit(cells: int) -> None:
        run.admit(cost(max(cells, 1), 1))

    def start(extent: Extent) -> None:
        try:
            admit(extent.cells)
        except InputError:  # only the cells that are observed count
            admit(extent.fewest_cells())
        run.connect(cost(extent.cells, extent.stages), at_most=True)

    store = open_field(
        inputs, run.ingested, reading, start, with_progress(run.map, "reading", shown=options.progress)
    )
    title = f"{store.name} in {paths[0]}" if (paths := input_paths(inputs)) else store.name
    training = store.stages if train_until is None else store.time.count_until(train_until)
    counts = take_census(store, run.map)
    is_field = "mask" in options.declared  # the LSTM learns each cell from its own past
    is_unset = "shard_size" not in vars(options)  # by the user, and by the run that this resumes
    if (
        is_field
        and is_unset
        and options.calibrated
        and store.cells <= _FEW_CELLS
        and store.stages >= _MANY_STAGES
    ):
        scheme = replace(scheme, shard_size=4 * scheme.shard_size)  # so small a shard is all overhead
    settings, wanted = scheme.chosen | _plain(reading.given) | {"var": store.name}, None
    if (mask := getattr(options, "mask", None)) is not None:
        wanted = read_mask(mask, store, inputs, options.grid)
        settings["mask"] = f"{wanted.sum()} cells ({digest(wanted)[:8]})"
    run.describe(
        "assimilation",
        settings,
        lambda: counts.digests,
        lambda stage: xr.Variable(store.space_dims, store.read(stage).reshape(store.space_shape)),
    )
    # A result of 0.1.0 or 0.2.0 has no room for them.
    scored = run.choose("scores", lambda: {"interpolation": bool(holdout) and not run.has_saved_work})
    elapsed = store.time.elapsed[:training]

    def choose_cells() -> Arrays:
        is_few = np.count_nonzero(counts.by_stage) < FEWEST_STAGES
        if not (is_few and is_field and counts.by_stage[:training].sum() >= _FEWEST_VALUES):
            _check_length(title, int(np.count_nonzero(counts.by_stage[:training])), train_until)
        unobserved = (store.is_binned or is_few) if wanted is None else wanted
        modelled = counts.ever | (unobserved & np.isfinite(_points(store)).all(axis=1))
        admit(int(modelled.sum()))
        return {"cells": _order_cells(title, store, modelled), "elapsed": elapsed}

    kept = run.remember("cells", choose_cells)
    training = len(kept["elapsed"])
    # New steps may change which spacing is the usual one, and the model counts in the old.
    elapsed = store.time.elapsed * (
        kept["elapsed"][-1] / store.time.elapsed[training - 1] if training > 1 else 1
    )
    cells = kept["cells"]
    if wanted is None:
        _tell_of_missing_cells(counts.ever, cells, has_mask=is_field)
    series = FieldSeries(
        store,
        cells,
        _points(store)[cells],
        elapsed,
        wanted=None if wanted is None else wanted[cells],
        has_data=counts.by_stage > 0,
    )
    if holdout:
        series = series.hiding(
            Patches(holdout, usual_patch_scale(series.points), options.seed, Stream.HOLDOUT)
        )
    is_printed = not options.calibrated and series.stages_with_data(training) >= FEWEST_STAGES
    return GriddedData(
        store,
        series,
        _clock(store, elapsed if options.calibrated else None),
        training,
        Pooling() if is_printed else None,
        counts.extremes,
        scored["interpolation"],
        scheme,
    )


def _tell_of_missing_cells(ever: np.ndarray, cells: np.ndarray, *, has_mask: bool) -> None:
    if late := np.count_nonzero(ever) - np.count_nonzero(ever[cells]):
        warn(
            f"{late} cells first observed after the model was fitted stay missing; "
            f"{kw('overwrite', True)} refits it"
        )
    # Logged, since land is no fault and a program may treat warnings as errors.
    if never := len(ever) - len(cells) - late:
        remedy = f"; to fill them pass {kw('mask', 'all')}, or a mask of the cells that you want" * has_mask
        logger.warning(spelled(f"{never} of {len(ever)} cells are never observed and stay missing{remedy}"))


def _check_length(title: str, observed_stages: int, train_until: str | None) -> None:
    if observed_stages < FEWEST_STAGES:
        period, remedy = (
            (f" up to {train_until}", f"a later {kw.train_until}") if train_until else ("", "a longer series")
        )
        raise InputError(
            f"{title} is too short to fit a model: at least {FEWEST_STAGES} time steps with data are needed, "
            f"and it has {observed_stages}{period}; give {remedy}"
        )


def _points(store: FieldStore) -> np.ndarray:
    if store.latitude is not None and store.longitude is not None:
        return on_sphere(store.latitude, store.longitude)
    positions = np.asarray(store.positions, float)
    return positions if positions.size else np.zeros((store.cells, 1))


def _order_cells(title: str, store: FieldStore, modelled: np.ndarray) -> np.ndarray:
    cells = np.flatnonzero(modelled)
    points = _points(store)[cells]
    if not np.isfinite(points).all():
        raise InputError(f"{title} has values at cells without a position; mend or drop those cells")
    return cells[coarse_to_fine(points)]


def _clock(store: FieldStore, elapsed: np.ndarray | None) -> Clock:
    time = store.time
    if time.year_phase is None or time.day_phase is None:
        return Clock(np.zeros((store.stages, 2)), None, elapsed)
    # Monthly means are often stamped at 00:00 or 12:00 by turns, which is no daily cycle.
    day_phase = time.day_phase * (time.step_days is not None and time.step_days < 0.9)
    return Clock(np.column_stack([time.year_phase, day_phase]), time.step_days, elapsed)


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    """Selections may hold slices and dates, which JSON cannot."""
    return {k: v if type(v) in (str, int, float) else repr(v) for k, v in settings.items()}


def finish_gridded(run: Run, data: GriddedData, attrs: dict[str, Any] | None = None) -> xr.Dataset:
    """Pool the scores, over the stages after the training period if there are any, and publish."""
    store, labels = data.store, data.store.time.labels
    first = data.training if data.training < store.stages else min(1, store.stages - 1)
    written = run.written()
    if "wild_count" in written and (wild := written["wild_count"].values).any():
        warn(
            f"{store.name} has {wild.sum():.0f} value(s) over {SUSPECT:g} standard deviations from "
            f"climatology, the first at {labels[np.flatnonzero(wild)[0]]}; intervals near them may not hold"
        )
    scores = overall_scores(written.isel({store.time_dim: slice(first, None)}), store.time_dim)
    periods = {"fitted_until": labels[data.training - 1], "scored_from": labels[first]}
    return run.finish(scores.assign_attrs(periods | (attrs or {})), partial(write_table, store))
