"""Turning each input into a piece, by the reader that suits its layout."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.binning import PointBinner
from lenkf_dist.observations.fields.dating import find_dates
from lenkf_dist.observations.fields.gridded import gridded_pieces
from lenkf_dist.observations.fields.opening import (
    Inputs,
    at_hand,
    check_source,
    input_paths,
    is_table,
    open_raw,
)
from lenkf_dist.observations.fields.piece import Piece
from lenkf_dist.observations.fields.point_sources import sample_points
from lenkf_dist.observations.fields.point_tables import table_points
from lenkf_dist.observations.fields.ragged import ragged_pieces
from lenkf_dist.observations.fields.roles import Catalogue
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.observations.fields.station_tables import StationGatherer
from lenkf_dist.observations.fields.target_grid import NEEDS_GRID
from lenkf_dist.observations.urls import Url
from lenkf_dist.options import FieldOptions

Source: TypeAlias = Path | Url | xr.DataArray | xr.Dataset | pd.DataFrame


def label_of(inputs: Inputs) -> str:
    paths = input_paths(inputs)
    if not paths:
        return f"the {type(inputs).__name__}"
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def read_pieces(inputs: Inputs, options: FieldOptions, workdir: Path) -> list[Piece]:
    """The pieces that have steps left after `sel`. No values are in memory, and no file stays open."""
    paths, label = input_paths(inputs), label_of(inputs)
    workdir.mkdir(parents=True, exist_ok=True)
    sources: dict[str, Any] = {
        str(path): at_hand(path, workdir / f"download-{i}") for i, path in enumerate(paths)
    }
    if len(sources) < len(paths):
        raise InputError(
            f"{label}: some URLs differ only in their query; download them under names of their own"
        )
    sources = sources or {label: inputs}
    if options.grid is not None or any(map(_is_table, sources.values())):
        with tempfile.TemporaryFile(dir=workdir) as spool:
            kind = StationGatherer if options.grid is None else PointBinner
            return [_gathered(sources, kind(label, options, spool, workdir), options, label)]
    pieces: list[Piece] = []
    for number, (name, source) in enumerate(sources.items()):
        with blaming(name):
            found = _pieces(source, name, options, workdir / str(number))
        for piece in found:
            piece.file = source.resolve() if isinstance(source, Path) else None
            # One grid for a thousand files, not a thousand copies of it.
            if pieces and (grid := pieces[-1].header.grid).is_identical(piece.header.grid):
                piece.header = replace(piece.header, grid=grid)
            pieces.append(piece)
    if not pieces:
        raise InputError(
            f"{label}: no time step is left; check the file's period and levels against {kw.sel}"
        )
    if options.infers and (options.time_units or "").lower() == "none":
        _number_steps(pieces)
    return pieces


def _pieces(source: Source, label: str, options: FieldOptions, workdir: Path) -> list[Piece]:
    _refuse_table_options(options)
    with _opened(source, options) as (catalogue, close_file):
        samples = Samples(catalogue, options)
        if samples.station_dim:
            return ragged_pieces(samples, label, options, workdir)
        if samples.is_moving():
            raise InputError(f"its points move from one time to the next; {NEEDS_GRID}")
        if options.time_step is not None:
            raise InputError(f"{kw.time_step} is for stations with their own times, or points with {kw.grid}")
        return gridded_pieces(catalogue, label, options, workdir, close_file)


def _refuse_table_options(options: FieldOptions) -> None:
    for name in ("stations", "station_var"):
        if getattr(options, name) is not None:
            raise InputError(f"{kw(name)} is for tables; name positions with {kw.lat_var} and {kw.lon_var}")


def _number_steps(pieces: list[Piece]) -> None:
    """Files that all count their steps from the same number follow each other, by their names."""
    if (
        len({piece.header.time.values[0] for piece in pieces}) > 1
        or len({piece.label for piece in pieces}) == 1
    ):
        return

    def natural(piece: Piece) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), piece.label)

    starts: dict[str, int] = {}
    total = 0
    for piece in sorted(pieces, key=natural):
        start, time = starts.setdefault(piece.label, total), piece.header.time
        ranks = np.unique(time.values, return_inverse=True)[1]
        piece.header = replace(piece.header, time=replace(time, values=start + ranks.astype(float)))
        total = max(total, start + int(ranks.max()) + 1)


def _gathered(
    sources: dict[str, Source], gatherer: PointBinner | StationGatherer, options: FieldOptions, label: str
) -> Piece:
    for name, source in sources.items():
        with blaming(name):
            if _is_table(source):
                gatherer.add(table_points(source, options))
            elif isinstance(gatherer, StationGatherer):
                raise InputError(f"tables and other files can be joined only as points; {NEEDS_GRID}")
            else:
                with _opened(source, options) as (catalogue, _):
                    samples = Samples(catalogue, options)
                    gatherer.add(sample_points(samples, options))
                    gatherer.left_out += samples.doubts
    with blaming(label):
        return gatherer.piece()


def _is_table(source: Source) -> bool:
    return isinstance(source, pd.DataFrame) or (isinstance(source, Path) and is_table(source))


@contextmanager
def _opened(source: Source, options: FieldOptions) -> Iterator[tuple[Catalogue, Callable[[], None]]]:
    """The catalogue, and how to close its file again: xarray reopens it when it is next read."""
    with ExitStack() as files:
        close, file_name = files.close, None
        if isinstance(source, Path | Url):
            group, _, name = (options.var or "").rpartition("/")
            dataset, file_name = files.enter_context(open_raw(source, group, name or None)), source.name
            close = dataset._close or dataset.close
            for given in (options.lat_var, options.lon_var, options.time_var):
                inner, _, other = (given or "").rpartition("/")
                if inner and other in (beside := files.enter_context(open_raw(source, inner))).variables:
                    dataset = dataset.assign({given: beside.variables[other]})
            catalogue = Catalogue(dataset, name or None)
        else:
            check_source(source)
            close, file_name = _nothing, Path(source.encoding.get("source", "")).name or None
            name = options.var or ""
            if isinstance(source, xr.DataArray):
                own = str(source.name or name or "field").replace("/", "_")
                own = "field" if own in (*source.coords, *source.dims) else own
                source, name = source.to_dataset(name=own), name or own
            catalogue = Catalogue(source, name or None)
        find_dates(catalogue, options, file_name)
        yield catalogue, close


def _nothing() -> None:
    """The user's own object stays open."""
