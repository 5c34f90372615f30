"""`predict`: new rows under the posterior that `invert` found."""

from typing import Any

import xarray as xr

from lenkf_dist.errors import InputError
from lenkf_dist.jobs.inversion.prediction import predict_rows
from lenkf_dist.options import PredictOptions
from lenkf_dist.options.commands import FUNCTIONS, with_keywords
from lenkf_dist.outputs import PathLike
from lenkf_dist.results.store import open_result


@with_keywords
def predict(result: xr.Dataset | PathLike, table: Any, **keywords: Any) -> xr.Dataset:
    """Predict each row of `table`, with central intervals of probability `level`.

    `result` is what `invert` returned, or its path. `table` is anything that `invert` reads and has
    the same predictors, or a bare array of them.
    """
    options = PredictOptions(**FUNCTIONS["predict"].applicable("", keywords))
    result = result if isinstance(result, xr.Dataset) else open_result(result)
    if result.attrs.get("lenkf_format") != "inversion" or "draws" not in result:
        raise InputError("predict needs a finished result of `invert`; resume it, or pass another")
    return predict_rows(result, table, options)
