"""From the user's inputs to a store."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.calendars import calendar_named
from lenkf_dist.observations.fields.merging import MergedField
from lenkf_dist.observations.fields.opening import Inputs, input_paths
from lenkf_dist.observations.fields.selection import parse_assignments
from lenkf_dist.observations.fields.sentinels import Extremes, named_missing
from lenkf_dist.observations.fields.sources import label_of, read_pieces
from lenkf_dist.observations.fields.store import FieldStore, is_field_store
from lenkf_dist.observations.fields.target_grid import TargetGrid
from lenkf_dist.observations.fields.time_bins import TimeBins
from lenkf_dist.observations.fields.writing import StoreWriter
from lenkf_dist.options import FieldOptions

logger = logging.getLogger(__name__)
_SECONDS_BETWEEN_LOGS = 15

Admit = Callable[[int], None]
"""Is told, before anything is written, how many cells a model will have at least. It may refuse them."""


def check_reading(options: FieldOptions) -> None:
    """Parse what the readers will, so that a slip is refused before any file is read."""
    parse_assignments(options.sel)
    named_missing(options)
    if options.calendar:
        calendar_named(options.calendar)
    if options.grid is not None:
        TargetGrid(options.grid)
    if (step := options.time_step) is not None:
        TimeBins.parse(step, None if str(step).strip().replace(".", "").isdigit() else "standard")


def open_field(
    inputs: Inputs, scratch: Path, options: FieldOptions, admit: Admit | None = None
) -> FieldStore:
    """The store itself if `inputs` is one and `options` ask nothing of it, else a new one at `scratch`."""
    paths = input_paths(inputs)
    if len(paths) == 1 and is_field_store(paths[0]):
        store = FieldStore(paths[0])
        if store.was_made_with(options):
            if admit:
                admit(store.cells if store.is_binned else _surely_observed(store.read(0)[None]))
            return store
    write_field(inputs, scratch, options, admit)
    return FieldStore(scratch)


def write_field(inputs: Inputs, path: Path, options: FieldOptions, admit: Admit | None = None) -> None:
    """Write a store at `path`, replacing what is there. It is complete once it has consolidated metadata."""
    label, searches = label_of(inputs), named_missing(options)[1]
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as cleanup:
        field = MergedField(read_pieces(inputs, options, path.parent, cleanup))
        if admit and field.header.is_binned:
            admit(field.header.grid.cells)
        writer = StoreWriter(path, field.header, options, [str(name) for name in input_paths(inputs)])
        survey = _copy(field, writer, (), admit)
        _report_doubtful(field, label)
        if searches and any(piece.may_hide_fills for piece in field.pieces):
            packings = {
                (piece.unpacker.scale, piece.unpacker.offset) for piece in field.pieces if piece.unpacker
            }
            # Undeclared fills show only once all values are seen, so such a file is read twice.
            if fills := survey.sentinels(label, packings):
                survey = _copy(field, writer, fills)
    if field.conflict:
        raise InputError(field.conflict)
    if survey.present == 0:
        raise InputError(
            f"{label}: every value of {field.header.name} is missing; check {kw.var} and {kw.sel}"
        )
    writer.finish(1 - survey.present / survey.total)


def _copy(
    field: MergedField, writer: StoreWriter, fills: Sequence[float], admit: Admit | None = None
) -> Extremes:
    survey, logged = Extremes(), time.monotonic()
    for start, values, weights in field.stream(writer.chunk_stages, fills):
        if admit and start == 0:
            admit(_surely_observed(values))
        survey.add(values)
        writer.write(start, values, weights)
        if time.monotonic() - logged > _SECONDS_BETWEEN_LOGS:
            logged = time.monotonic()
            logger.info("read %d of %d steps", start + len(values), len(field.header.time.values))
    return survey


def _surely_observed(values: np.ndarray) -> int:
    """The cells with a value in these stages. The extremes do not count, as they may be undeclared fills."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return int(np.count_nonzero(((values > low) & (values < high)).any(axis=0)))


def _report_doubtful(field: MergedField, label: str) -> None:
    counts = sum((piece.unpacker.doubtful for piece in field.pieces if piece.unpacker), Counter[str]())
    total = len(field.header.time.values) * field.header.grid.cells
    for reason, count in counts.items():
        warn(f"{label}: {count:,} values ({count / total:.1%}) {reason} and are treated as missing")
