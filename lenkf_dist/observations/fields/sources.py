"""Turning each input into a piece, by the reader that suits its layout."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.binning import PointBinner
from lenkf_dist.observations.fields.gridded import gridded_piece
from lenkf_dist.observations.fields.opening import Inputs, check_source, input_paths, is_table, open_raw
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.point_sources import sample_points, table_points
from lenkf_dist.observations.fields.ragged import ragged_piece
from lenkf_dist.observations.fields.roles import Catalogue
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.observations.fields.target_grid import GRID_FORMS
from lenkf_dist.options import FieldOptions

Source: TypeAlias = Path | xr.DataArray | xr.Dataset | pd.DataFrame
_NEEDS_GRID = f"pass {kw.grid} with {GRID_FORMS}"


def label_of(inputs: Inputs) -> str:
    paths = input_paths(inputs)
    if not paths:
        return f"the {type(inputs).__name__}"
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def read_pieces(inputs: Inputs, options: FieldOptions, workdir: Path) -> list[Piece]:
    """The pieces that have steps left after `sel`. No values are in memory, and no file stays open."""
    sources: list = input_paths(inputs) or [inputs]
    workdir.mkdir(parents=True, exist_ok=True)
    if options.grid is not None:
        with tempfile.TemporaryFile(dir=workdir) as spool:
            binner = PointBinner(label_of(inputs), options, spool, workdir)
            return [_binned_piece(sources, binner, options, inputs)]
    pieces: list[Piece] = []
    for number, source in enumerate(sources):
        found = _piece(source, options, workdir / str(number))
        if found is None or found.header.time.values.size == 0:
            continue
        found.file = source.resolve() if isinstance(source, Path) else None
        # One grid for a thousand files, not a thousand copies of it.
        if pieces and (grid := pieces[-1].header.grid).is_identical(found.header.grid):
            found.header = replace(found.header, grid=grid)
        pieces.append(found)
    if not pieces:
        raise InputError(
            f"{label_of(inputs)}: no time step is left; check the file's period against {kw.sel}"
        )
    return pieces


def _piece(source: Source, options: FieldOptions, workdir: Path) -> Piece | None:
    label = label_of(source)
    with blaming(label):
        if _is_table(source):
            raise InputError(
                f"not a NetCDF file or a Zarr store. If it is a table of point observations, {_NEEDS_GRID}; "
                f"a table for `invert` needs {kw.response}"
            )
        if options.error_var:
            raise InputError(f"{kw.error_var} is for point observations, and needs {kw.grid}")
        with _opened(source, options) as (catalogue, close_file):
            samples = Samples(catalogue, options)
            if samples.station_dim:
                return ragged_piece(samples, label, options, workdir)
            if samples.is_moving():
                raise InputError(f"its points move from one time to the next; {_NEEDS_GRID}")
            if options.time_step is not None:
                raise InputError(f"{kw.time_step} is for ragged arrays, or for points with {kw.grid}")
            return gridded_piece(catalogue, label, options, workdir, close_file)


def _binned_piece(sources: list[Source], binner: PointBinner, options: FieldOptions, inputs: Inputs) -> Piece:
    for source in sources:
        with blaming(label_of(source)):
            if _is_table(source):
                binner.add(table_points(source, options))
                continue
            with _opened(source, options) as (catalogue, _):
                samples = Samples(catalogue, options)
                binner.add(sample_points(samples, options))
                binner.report_left_out("have no time", samples.undated)
                for reason, count in samples.doubts.items():
                    binner.report_left_out(reason.rstrip(","), count)
    with blaming(label_of(inputs)):
        return binner.piece()


def _is_table(source: Source) -> bool:
    return isinstance(source, pd.DataFrame) or (isinstance(source, Path) and is_table(source))


@contextmanager
def _opened(source: Source, options: FieldOptions) -> Iterator[tuple[Catalogue, Callable[[], None]]]:
    """The catalogue, and how to close its file again: xarray reopens it when it is next read."""
    if isinstance(source, Path):
        group, _, name = (options.var or "").rpartition("/")
        with open_raw(source, group) as dataset:
            yield Catalogue(dataset, name or None), dataset._close or dataset.close
    elif isinstance(source, xr.DataArray):
        check_source(source)
        name = str(source.name or options.var or "field").replace("/", "_")
        name = "field" if name in (*source.coords, *source.dims) else name
        yield Catalogue(source.to_dataset(name=name), options.var or name), lambda: None
    else:
        check_source(source)
        yield Catalogue(source, options.var), lambda: None
