"""`predict`: new rows under the posterior that `invert` found."""

from typing import Any

import xarray as xr

from lenkf_dist.checks import check_number, flag
from lenkf_dist.errors import InputError
from lenkf_dist.jobs.inversion.prediction import predict_rows
from lenkf_dist.models.forward import ForwardModel
from lenkf_dist.observations.tables.reader import TableOptions
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.store import open_result
from lenkf_dist.runtime.options import take_options


def predict(
    result: xr.Dataset | PathLike,
    table: Any,
    *,
    model: ForwardModel | None = None,
    level: float = 0.95,
    keep_draws: bool = False,
    **reading: Any,
) -> xr.Dataset:
    """Predict each row of `table`, with central intervals of probability `level`.

    `result` is what `invert` returned, or its path. `table` is anything that `invert` reads and has
    the same predictors, or a bare array of them. A result made with a `ForwardModel` needs it again
    as `model`. `keep_draws` adds the mean response under each posterior draw. `reading` settles
    ambiguous text, as in `invert`.
    """
    options = take_options(TableOptions, reading)
    for name in reading:
        raise InputError(f"{flag(name)} is not a setting of predict")
    result = result if isinstance(result, xr.Dataset) else open_result(result)
    if result.attrs.get("lenkf_format") != "inversion" or "draws" not in result:
        raise InputError("predict needs a finished result of `invert`; resume it, or pass another")
    level = check_number("level", level, above=0, below=1)
    return predict_rows(result, table, model, options, level, keep_draws)
