"""New rows under a stored posterior, whose model is rebuilt from the result."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.core.regression import Regression
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.methods.sampler.posterior_predictive import PosteriorPredictive
from lenkf_dist.models.forward import ForwardModel, UserRegression
from lenkf_dist.models.network import Network
from lenkf_dist.models.regression import LinearModel
from lenkf_dist.observations.tables.cells import find_column, to_matrix
from lenkf_dist.observations.tables.origin import locate
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.options import PredictOptions, TableOptions
from lenkf_dist.results.prediction import prediction_result

_VALUES_AT_ONCE = 1 << 20


def predict_rows(result: xr.Dataset, table: Any, options: PredictOptions) -> xr.Dataset:
    settings, level = json.loads(result.attrs["settings"]), options.level
    predictive = _predictive(result, settings, options.model, level)
    parts, done, step = defaultdict(list), 0, max(_VALUES_AT_ONCE // len(predictive.draws), 1)
    for x, row_sd in new_rows(table, _texts(result, "column"), settings["noise_column"], options):
        if "block_sd" in result:
            row_sd = result["block_sd"].values.take(done + np.arange(len(x)), mode="wrap")
        for start in range(0, len(x), step):
            for name, values in predictive(x[start:][:step], row_sd[start:][:step], done + start).items():
                if options.keep_draws or name != "fitted_draws":
                    parts[name].append(values)
        done += len(x)
    return prediction_result({name: np.concatenate(values) for name, values in parts.items()}, result, level)


def new_rows(
    table: Any, columns: list[str], noise_column: str | None, options: TableOptions
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of checked predictors, and each row's noise sd relative to the result's."""
    if isinstance(table, np.ndarray):
        matrix = table[:, None] if table.ndim == 1 and len(columns) == 1 else np.atleast_2d(table)
        if matrix.ndim != 2 or matrix.shape[1] != len(columns):
            raise InputError(f"the new rows must have shape (n, {len(columns)}), not {table.shape}")
        table = pd.DataFrame(matrix, columns=columns)
    wanted = [*columns, *filter(None, [noise_column])]
    for batch in read_batches(table, options=options, along=wanted[0] if wanted else None):
        names = [find_column(batch, name, "a predictor") for name in wanted]
        values = to_matrix(batch, names).astype(float)
        for position, column in np.argwhere(~np.isfinite(values))[:1]:
            raise InputError(f"{locate(batch, position, names[column])} is missing or infinite; fill it in")
        yield values[:, : len(columns)], np.abs(values[:, -1]) if noise_column else np.ones(len(batch))


def _predictive(
    result: xr.Dataset, settings: dict[str, Any], user: ForwardModel | None, level: float
) -> PosteriorPredictive:
    draws = result["draws"].transpose("chain", "draw", "parameter")
    sd = result.get("noise_sd_draws", result["noise_sd"]).broadcast_like(draws.isel(parameter=0))
    family = make_family(
        settings["family"],
        categories=_texts(result, "category"),
        **{name: settings[name] for name in ("latent_sd", "lower_bound", "upper_bound")},
    )
    model, flat = _model(result, settings, user), draws.values.reshape(-1, draws.shape[-1])
    if len(model.names) != flat.shape[1]:
        raise InputError(f"the model has {len(model.names)} parameters, but the result has {flat.shape[1]}")
    return PosteriorPredictive(model, family, flat, sd.values.ravel(), level, settings["seed"])


def _model(result: xr.Dataset, settings: dict[str, Any], user: ForwardModel | None) -> Regression:
    columns = _texts(result, "column")
    if settings["model"] == "linear":
        centre = np.zeros(len(columns)) if settings["intercept"] else None
        return LinearModel(columns, centre, np.dtype(float), _texts(result, "category")[1:])
    if settings["model"] == "network":
        inputs = result["input_centre"].values, result["input_scale"].values
        outputs = float(result.attrs["output_level"]), float(result.attrs["output_scale"])
        return Network(columns, tuple(settings["hidden_units"]), *inputs, *outputs)
    if not isinstance(user, ForwardModel):
        raise InputError("a result does not store code; pass its ForwardModel again, as model=")
    return UserRegression.build(user)


def _texts(result: xr.Dataset, name: str) -> list[str]:
    return [str(label) for label in result[name].values] if name in result.variables else []
