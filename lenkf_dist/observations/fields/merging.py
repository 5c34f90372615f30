"""Joining the inputs into one field with sorted, distinct times."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.alignment import common_grid
from lenkf_dist.observations.fields.attributes import canonical_units
from lenkf_dist.observations.fields.calendars import GREGORIAN
from lenkf_dist.observations.fields.date_parts import suggest_format
from lenkf_dist.observations.fields.piece import Piece, blocks
from lenkf_dist.observations.fields.unpacking import matches


@dataclass
class Block:
    """Consecutive stages of a field."""

    start: int
    values: np.ndarray  # (stages, cells)
    weights: np.ndarray | None
    doubts: Counter[str] = field(default_factory=Counter)  # what was masked, by reason
    conflict: str | None = None  # the first time at which two inputs disagree


class MergedField:
    """The pieces as one field. The earliest sets the names and the order of the cells."""

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = sorted(pieces, key=lambda piece: piece.header.time.values.min())
        first = self.pieces[0]
        for piece in self.pieces[1:]:
            _check_compatible(first, piece)
        _check_units(self.pieces)
        grid, self._places = common_grid(self.pieces)
        times = [piece.header.time.values for piece in self.pieces]
        distinct, stage = np.unique(np.concatenate(times), return_inverse=True)
        owner = np.repeat(np.arange(len(times)), [len(values) for values in times])
        step = np.concatenate([np.arange(len(values)) for values in times])
        order = np.argsort(stage, kind="stable")
        self._stage, self._owner, self._step = stage[order], owner[order], step[order]
        dtype = np.result_type(*(piece.header.dtype for piece in self.pieces))
        time = replace(first.header.time, values=distinct)
        attrs = _with_widest_range([piece.header.attrs for piece in self.pieces])
        self.header = replace(first.header, attrs=attrs, time=time, grid=grid, dtype=dtype)

    def pieces_in(self, stages: slice) -> list[Piece]:
        return [self.pieces[owner] for owner in np.unique(self._owner[self._entries(stages)])]

    def read(self, stages: slice, fills: Sequence[float] = ()) -> Block:
        """These stages, with `fills` masked."""
        values = np.full((stages.stop - stages.start, self.header.grid.cells), np.nan, self.header.dtype)
        block = Block(stages.start, values, np.zeros(values.shape) if self.header.has_weights else None)
        filled_by, entries = np.full(len(values), -1), self._entries(stages)
        entries = entries[np.argsort(self._owner[entries], kind="stable")]
        for own in np.split(entries, np.flatnonzero(np.diff(self._owner[entries])) + 1):
            owner = self._owner[own[0]]
            with closing(self.pieces[owner].reader):
                for part in blocks(0, own.size, len(values)):
                    new, weights = self._read(self.pieces[owner], self._step[own[part]], fills, block.doubts)
                    rows = self._stage[own[part]] - block.start
                    self._insert(block, filled_by, rows, new, owner)
                    if block.weights is not None and weights is not None:
                        block.weights[rows] = np.fmax(
                            block.weights[rows], np.where(np.isnan(new), 0, weights)
                        )
        return block

    def _entries(self, stages: slice) -> np.ndarray:
        return np.arange(*np.searchsorted(self._stage, [stages.start, stages.stop]))

    def _read(
        self, piece: Piece, steps: np.ndarray, fills: Sequence[float], doubts: Counter[str]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        with blaming(piece.label):
            values, weights = piece.reader.read(steps, doubts)
        for fill in fills:
            values[matches(values, fill)] = np.nan
        places = self._places[piece.header.grid]
        if places is None:
            return values, weights

        def placed(array: np.ndarray) -> np.ndarray:
            result = np.full((len(array), self.header.grid.cells), np.nan, array.dtype)
            result[:, places] = array
            return result

        return placed(values), None if weights is None else placed(weights)

    def _insert(
        self, block: Block, filled_by: np.ndarray, rows: np.ndarray, new: np.ndarray, owner: int
    ) -> None:
        """Fill empty rows. A time seen before must agree wherever both have a value."""
        values = block.values
        is_fresh = (filled_by[rows] < 0) & np.r_[True, np.diff(rows) > 0]
        values[rows[is_fresh]] = new if is_fresh.all() else new[is_fresh]
        filled_by[rows[is_fresh]] = owner
        for row, repeat in zip(rows[~is_fresh], new[~is_fresh], strict=True):
            pair = self.pieces[filled_by[row]], self.pieces[owner]
            slack = sum(piece.unpacker.quantum for piece in pair if piece.unpacker) * 0.51
            excess = np.abs(values[row] - repeat) > slack + 1e-6 * np.abs(repeat)
            if excess.any() and not block.conflict:
                when = self.header.time.take([block.start + row]).labels()[0]
                block.conflict = _conflict(*pair, when, float(np.abs(values[row] - repeat)[excess].max()))
            values[row] = np.where(np.isnan(values[row]), repeat, values[row])


def _with_widest_range(stated: list[dict[str, Any]]) -> dict[str, Any]:
    attrs = {key: value for key, value in stated[0].items() if key not in ("valid_min", "valid_max")}
    for key, widest in (("valid_min", min), ("valid_max", max)):
        if all(key in each for each in stated):
            attrs[key] = widest(each[key] for each in stated)
    return attrs


def _conflict(first: Piece, second: Piece, when: str, difference: float) -> str:
    if first is not second and first.label == second.label and first.if_overlapping:
        return f"{first.label}: {first.if_overlapping}"
    if first.label != second.label and first.header.time.calendar is None:
        usual = suggest_format([PurePath(piece.label).name for piece in (first, second)])
        by_name = kw("time_from_name", usual) if usual else f"{kw.time_from_name} if their names hold dates"
        return (
            f"{first.label} and {second.label} have no dates, and both have the step {when}; "
            f"pass {by_name}, or {kw('time_units', 'none')} to take the files in the order of their names"
        )
    who = f"{first.label} repeats" if first is second else f"{first.label} and {second.label} overlap at"
    return (
        f"{who} the time {when} with conflicting values (by up to {difference:.4g}); leave one out, "
        f"choose a period with {kw.sel}, or name the true time with "
        f"{kw.time_var}, {kw.time_units} or {kw.time_from_name}"
    )


def _check_compatible(first: Piece, piece: Piece) -> None:
    ours, theirs = first.header, piece.header
    calendars = ours.time.calendar, theirs.time.calendar
    if calendars.count(None) == 1:
        undated = (first, piece)[calendars.index(None)]
        raise InputError(
            f"{undated.label} has no dates, unlike the others; leave it out, or pass {kw.time_from_name}"
        )
    if calendars[0] != calendars[1] and not {*calendars} <= {*GREGORIAN}:
        raise InputError(
            f"{first.label} has the calendar {calendars[0]} but {piece.label} has {calendars[1]}; "
            f"if one is mislabelled, pass {kw.calendar}"
        )
    if ours.time.attrs != theirs.time.attrs:
        raise InputError(
            f"{first.label} and {piece.label} count time in different units; pass {kw.time_units}"
        )
    if ours.name != theirs.name:
        raise InputError(
            f"{first.label} holds {ours.name} but {piece.label} holds {theirs.name}; ingest them separately"
        )
    if (ours.is_binned, ours.has_errors) != (theirs.is_binned, theirs.has_errors):
        raise InputError(
            f"{first.label} and {piece.label} weigh their values differently; ingest them separately"
        )


def _check_units(pieces: list[Piece]) -> None:
    stated = [(piece.label, piece.header.attrs["units"]) for piece in pieces if "units" in piece.header.attrs]
    for label, units in stated[1:]:
        if canonical_units(units) != canonical_units(stated[0][1]):
            raise InputError(
                f"{stated[0][0]} has the units {stated[0][1]!r} but {label} has {units!r}; convert one"
            )
