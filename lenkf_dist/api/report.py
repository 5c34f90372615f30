"""`report`: one self-contained HTML page about a result."""

from pathlib import Path
from typing import Any

import matplotlib.style
import xarray as xr

from lenkf_dist.options import OutputOptions
from lenkf_dist.options.commands import COMMANDS, with_keywords
from lenkf_dist.outputs import PathLike, staged_output
from lenkf_dist.results.report.reading import as_result
from lenkf_dist.results.report.sections import build_page


@with_keywords
def report(result: xr.Dataset | PathLike, output: PathLike, **keywords: Any) -> Path:
    """Write a page about the result of `assimilate` or `invert`, and return its path.

    `result` is a Zarr store, a NetCDF file or a dataset. It is read in samples, so it may be larger
    than memory. The page holds its own images, runs no script and fetches nothing.
    """
    options = OutputOptions(**COMMANDS["report"].applicable("", keywords))
    dataset = as_result(result)
    source = dataset.encoding.get("source") if isinstance(result, xr.Dataset) else result
    try:
        with (
            staged_output(output, overwrite=options.overwrite, inputs=result) as scratch,
            # A user's style could ask for LaTeX, which would run the names in their files as code.
            matplotlib.style.context("default"),
        ):
            page = build_page(dataset, Path(source).name if source else None)
            scratch.write_text(page.html(), encoding="utf-8", errors="replace")
    finally:
        if dataset is not result:
            dataset.close()
    return Path(output)
