"""New rows under a stored posterior, whose model is rebuilt from the result."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.core.regression import Regression
from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.methods.sampler.posterior_predictive import PosteriorPredictive
from lenkf_dist.models.forward import ForwardModel, UserRegression
from lenkf_dist.models.network import Network
from lenkf_dist.models.regression import LinearModel
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.tables.cells import find_column, listing, to_matrix
from lenkf_dist.observations.tables.levels import (
    Levels,
    fill_labels,
    predictors_of,
    to_levels,
    with_indicators,
)
from lenkf_dist.observations.tables.origin import locate
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.options import MissingOptions, PredictOptions
from lenkf_dist.results.prediction import prediction_result

_VALUES_AT_ONCE = 1 << 20


def predict_rows(result: xr.Dataset, table: Any, options: PredictOptions) -> xr.Dataset:
    settings, level = json.loads(result.attrs["settings"]), options.level
    predictive = _predictive(result, settings, options.model, level)
    parts, done, step = defaultdict(list), 0, max(_VALUES_AT_ONCE // len(predictive.draws), 1)
    levels = json.loads(result.attrs.get("levels", "{}"))
    if options.missing_value is None:  # what meant missing in the fit still does
        options = options.replace(missing_value=settings.get("missing_value"))
    is_kept: list[np.ndarray] = []
    for x, row_sd, kept in new_rows(
        table, _texts(result, "column"), levels, settings["noise_column"], options
    ):
        if "block_sd" in result:
            places = sum(map(len, is_kept)) + np.flatnonzero(kept)
            row_sd = result["block_sd"].values.take(places, mode="wrap")
        is_kept.append(kept)
        for start in range(0, len(x), step):
            for name, values in predictive(x[start:][:step], row_sd[start:][:step], done + start).items():
                if options.keep_draws or name != "fitted_draws":
                    parts[name].append(values)
        done += len(x)
    found = prediction_result({name: np.concatenate(values) for name, values in parts.items()}, result, level)
    if not options.drop_missing:
        return found
    if skipped := sum(map(len, is_kept)) - done:
        warn(f"{skipped:,} of the new rows had a missing cell, and no prediction; `row` numbers the others")
    places = np.flatnonzero(np.concatenate(is_kept))
    return found.assign_coords(row=("row", places, {"long_name": "place among the new rows, from 0"}))


def new_rows(
    table: Any, columns: list[str], levels: Levels, noise_column: str | None, options: MissingOptions
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of checked predictors, each row's noise sd relative to the result's, and which rows were kept.

    A bare array of numbers has `columns` themselves, and so indicators in place of text.
    """
    if isinstance(table, np.ndarray):
        levels = {} if table.dtype.kind in "fiub" else levels
        names = predictors_of(columns, levels)
        matrix = table[:, None] if table.ndim == 1 and len(names) == 1 else np.atleast_2d(table)
        if matrix.ndim != 2 or matrix.shape[1] != len(names):
            raise InputError(f"the new rows must have shape (n, {len(names)}), not {table.shape}")
        table = pd.DataFrame(matrix, columns=names)
    predictors = predictors_of(columns, levels)
    wanted = [*predictors, *filter(None, [noise_column])]
    numeric = [place for place, name in enumerate(wanted) if name not in levels]
    fills, any_kept = named_missing(options)[0], False
    for batch in read_batches(table, options=options, along=wanted[0] if wanted else None):
        names = [find_column(batch, name, "a predictor") for name in wanted]
        values = np.zeros((len(batch), len(names)))
        values[:, numeric] = to_matrix(batch, [names[place] for place in numeric])
        for fill in fills:  # a file of float32 has it rounded
            values[(values == fill) | (values == np.float32(fill))] = np.nan
        for place, name in enumerate(predictors):
            if name in levels:
                values[:, place] = _indexes(batch, names[place], levels[name], fill_labels(fills))
        kept = np.asarray(np.isfinite(values).all(axis=1))
        for position, column in () if options.drop_missing else np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(
                f"{locate(batch, position, names[column])} is missing or infinite; fill it in, "
                f"or pass {kw('drop_missing', True)} to skip such rows"
            )
        values, any_kept = values[kept], any_kept or bool(kept.any())
        x = with_indicators(values[:, : len(predictors)], columns, levels)
        yield x, np.abs(values[:, -1]) if noise_column else np.ones(len(x)), kept
    if options.drop_missing and not any_kept:
        raise InputError("each of the new rows has a missing cell, which leaves nothing to predict")


def _indexes(batch: pd.DataFrame, column: str, levels: Sequence[str], fills: set[str]) -> np.ndarray:
    """Of each cell among the levels, or NaN where it is missing."""
    codes, labels = to_levels(batch, column)
    known = pd.Index(levels).get_indexer(pd.Index(labels, dtype=object))
    indexes = np.r_[np.where([label in fills for label in labels], np.nan, known), np.nan][codes]
    for position in np.flatnonzero(indexes < 0)[:1]:
        raise InputError(
            f"{locate(batch, position, column)}: {labels[codes[position]][:60]!r} is a level that the fit "
            f"has not seen; it knows {listing(levels)}"
        )
    return indexes


def _predictive(
    result: xr.Dataset, settings: dict[str, Any], user: ForwardModel | None, level: float
) -> PosteriorPredictive:
    draws = result["draws"].transpose("chain", "draw", "parameter")
    sd = result.get("noise_sd_draws", result["noise_sd"]).broadcast_like(draws.isel(parameter=0))
    family = make_family(
        settings["family"],
        categories=_texts(result, "category"),
        link=settings.get("link", "probit"),
        **{name: settings[name] for name in ("latent_sd", "lower_bound", "upper_bound")},
    )
    if family and not family.has_latent:
        sd = 0 * sd
    classes = _texts(result, "category")[1:] if family and family.per_class else []
    model, flat = _model(result, settings, user, classes), draws.values.reshape(-1, draws.shape[-1])
    if len(model.names) != flat.shape[1]:
        raise InputError(f"the model has {len(model.names)} parameters, but the result has {flat.shape[1]}")
    return PosteriorPredictive(model, family, flat, sd.values.ravel(), level, settings["seed"])


def _model(
    result: xr.Dataset, settings: dict[str, Any], user: ForwardModel | None, classes: list[str]
) -> Regression:
    columns = _texts(result, "column")
    if settings["model"] == "linear":
        centre = np.zeros(len(columns)) if settings["intercept"] else None
        return LinearModel(columns, centre, np.dtype(float), classes)
    if settings["model"] == "network":
        inputs = result["input_centre"].values, result["input_scale"].values
        outputs = float(result.attrs["output_level"]), float(result.attrs["output_scale"])
        return Network(columns, tuple(settings["hidden_units"]), *inputs, *outputs)
    if not isinstance(user, ForwardModel):
        raise InputError("a result does not store code; pass its ForwardModel again, as model=")
    return UserRegression.build(user, result.sizes["parameter"])


def _texts(result: xr.Dataset, name: str) -> list[str]:
    return [str(label) for label in result[name].values] if name in result.variables else []
