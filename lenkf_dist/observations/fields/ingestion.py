"""From the user's inputs to a store."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lenkf_dist.core.method import Map
from lenkf_dist.durable import sync_tree
from lenkf_dist.errors import InputError, kw, spelled, warn
from lenkf_dist.observations.fields.calendars import calendar_named
from lenkf_dist.observations.fields.copying import Copier
from lenkf_dist.observations.fields.date_parts import name_pattern
from lenkf_dist.observations.fields.merging import MergedField
from lenkf_dist.observations.fields.opening import Inputs, input_paths
from lenkf_dist.observations.fields.quality import UNSELECTED
from lenkf_dist.observations.fields.selection import parse_assignments
from lenkf_dist.observations.fields.sentinels import named_missing
from lenkf_dist.observations.fields.sources import label_of, read_pieces
from lenkf_dist.observations.fields.store import FieldStore, is_field_store
from lenkf_dist.observations.fields.target_grid import TargetGrid
from lenkf_dist.observations.fields.time_bins import TimeBins
from lenkf_dist.observations.fields.time_decoding import check_time, check_time_units
from lenkf_dist.observations.fields.writing import StoreWriter
from lenkf_dist.observations.urls import Url
from lenkf_dist.options import FieldOptions, GriddedOptions
from lenkf_dist.outputs import remove
from lenkf_dist.reads import files_read_by
from lenkf_dist.version import __version__


@dataclass(frozen=True)
class Extent:
    """A field's size, known before its values are read."""

    stages: int
    cells: int
    fewest_cells: Callable[[], int]  # that a model of it will have; this may read the first steps


Admit = Callable[[Extent], None]
"""Is called before the first task. It may refuse the field, or start workers."""


def check_reading(options: FieldOptions) -> None:
    """Parse what the readers will, so that a slip is refused before any file is read."""
    parse_assignments(options.sel)
    named_missing(options)
    if options.time_from_name:
        name_pattern(options.time_from_name)
    if options.calendar:
        calendar_named(options.calendar)
    check_time_units(options)
    if isinstance(options, GriddedOptions) and options.train_until is not None:
        check_time("train_until", options.train_until)
    if options.grid is not None:
        TargetGrid(options.grid)
    if (step := options.time_step) is not None:
        TimeBins.parse(step, None if str(step).strip().replace(".", "").isdigit() else "standard")


def open_field(
    inputs: Inputs, folder: Path, options: FieldOptions, admit: Admit | None = None, map_blocks: Map = map
) -> FieldStore:
    """The store itself if `inputs` is one and `options` ask nothing of it, else a new one in `folder`."""
    paths = input_paths(inputs)
    if (
        len(paths) == 1
        and isinstance(paths[0], Path)
        and is_field_store(paths[0])
        and (store := FieldStore(paths[0])).was_made_with(options)
    ):
        if admit:
            admit(_extent(store.stages, store.cells, store.is_binned, lambda: store.read(0)[None]))
        return store
    return FieldStore(write_field(inputs, folder, options, admit, map_blocks))


def write_field(
    inputs: Inputs, folder: Path, options: FieldOptions, admit: Admit | None = None, map_blocks: Map = map
) -> Path:
    """Write a store in `folder`, keeping the blocks that are there if the files and options are the same."""
    paths, folder = input_paths(inputs), folder.resolve()
    receipts, copies = folder / f"receipts-{_fingerprint(paths, options)}", folder / "copies"
    if not (paths and receipts.exists()) or isinstance(options.stations, pd.DataFrame):
        remove(folder)
    field = MergedField(read_pieces(inputs, options, copies))
    header, writer = field.header, StoreWriter(folder / "observations.zarr", field.header)
    if admit:
        first = slice(0, writer.chunk_stages)
        admit(
            _extent(
                len(header.time.values), header.grid.cells, header.is_binned, lambda: field.read(first).values
            )
        )
    if not receipts.exists():
        writer.lay_out(options, [str(path) for path in paths])
        sync_tree(writer.path)
        receipts.mkdir()
    # An object in memory is copied where it is, which costs less than sending it.
    _copy(Copier(field, writer, receipts), label_of(inputs), options, map_blocks if paths else map)
    remove(copies)
    return writer.path


def has_finished_blocks(folder: Path) -> bool:
    return any(folder.glob("receipts-*/*"))


def _copy(copier: Copier, label: str, options: FieldOptions, map_blocks: Map) -> None:
    field, survey = copier.field, copier.copy(map_blocks)
    masked = sum((piece.left_out for piece in field.pieces), survey.doubts)
    for reason, count in survey.doubts.items():
        if not reason.startswith(UNSELECTED):
            share = count / survey.extremes.total
            warn(f"{label}: {count:,} values ({share:.1%}) {reason} and are treated as missing")
    if named_missing(options)[1] and any(piece.may_hide_fills for piece in field.pieces):
        packings = {(piece.unpacker.scale, piece.unpacker.offset) for piece in field.pieces if piece.unpacker}
        # Undeclared fills show only once all values are seen, so such a file is read twice.
        if fills := survey.extremes.sentinels(label, packings):
            masked += survey.extremes.as_masked(fills)
            survey = copier.copy(map_blocks, fills)
    if survey.conflict:
        raise InputError(survey.conflict)
    if survey.extremes.present == 0:
        raise InputError(
            f"{label}: every value of {field.header.name} is missing; check {kw.var} and {kw.sel}"
        )
    for remark in _remarks(field, options):
        warn(f"{label}: {remark}")
    reasons = {spelled(reason, as_flags=True).rstrip(","): count for reason, count in masked.items()}
    copier.writer.finish(1 - survey.extremes.present / survey.extremes.total, reasons)


def _remarks(field: MergedField, options: FieldOptions) -> Iterator[str]:
    header = field.header
    yield from dict.fromkeys(remark for piece in field.pieces for remark in piece.remarks)
    if header.time.calendar is None and (options.time_units or "").lower() != "none":
        is_unix = 3e8 < header.time.values[0] < 4e9
        units = kw("time_units", "seconds since 1970-01-01" if is_unix else "days since 1990-01-01")
        yield (
            "no dates were found, so the times are plain steps, without seasons; give them with "
            f"{kw.time_var}, {kw.time_from_name} or such as {units}, or pass {kw('time_units', 'none')}"
        )
    if (dims := header.grid.unplaced_dims) and options.stations is None:
        yield (
            f"no positions were found along {' and '.join(dims)}, so the cells go by their order; "
            f"if the file has some, name them with {kw.lat_var} and {kw.lon_var}"
        )


def files_under(paths: list[Path | Url], options: FieldOptions) -> Iterator[Path]:
    """Every file that the store depends on."""
    local = (path for path in paths if isinstance(path, Path))
    for path in (*local, *(path for path in files_read_by(options.files) if path.exists())):
        yield from sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]


def _fingerprint(paths: list[Path | Url], options: FieldOptions) -> str:
    digest = hashlib.sha256(
        json.dumps([__version__, options.infers, options.given], default=str, sort_keys=True).encode()
    )
    digest.update(repr([(url, url.version()) for url in paths if isinstance(url, Url)]).encode())
    for file in files_under(paths, options):
        status = file.stat()
        digest.update(
            repr((file.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
        )
    return digest.hexdigest()[:16]


def _extent(stages: int, cells: int, is_binned: bool, first_steps: Callable[[], np.ndarray]) -> Extent:
    return Extent(stages, cells, lambda: cells if is_binned else _surely_observed(first_steps()))


def _surely_observed(values: np.ndarray) -> int:
    """The cells with a value in these stages. The extremes do not count, as they may be undeclared fills."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return int(np.count_nonzero(((values > low) & (values < high)).any(axis=0)))
