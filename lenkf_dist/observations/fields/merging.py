"""Joining the inputs into one field with sorted, distinct times."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lenkf_dist.errors import InputError, blaming, kw
from lenkf_dist.observations.fields.alignment import common_grid
from lenkf_dist.observations.fields.attributes import canonical_units
from lenkf_dist.observations.fields.calendars import GREGORIAN
from lenkf_dist.observations.fields.piece import Piece, block_length, blocks
from lenkf_dist.observations.fields.unpacking import matches


class MergedField:
    """The pieces as one field. The earliest sets the names and the order of the cells.

    After `stream`, `conflict` describes the first time at which two inputs disagree, if any.
    """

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
        self._last_stage = np.zeros(len(times), int)
        np.maximum.at(self._last_stage, owner, stage)
        order = np.argsort(stage, kind="stable")
        self._stage, self._owner, self._step = stage[order], owner[order], step[order]
        dtype = np.result_type(*(piece.header.dtype for piece in self.pieces))
        time = replace(first.header.time, values=distinct)
        self.header = replace(first.header, time=time, grid=grid, dtype=dtype)
        self.conflict: str | None = None

    def stream(
        self, chunk_stages: int, fills: Sequence[float]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
        """Blocks of whole chunks: the first stage, the values with `fills` masked, and any weights."""
        self.conflict = None
        cells, dtype = self.header.grid.cells, self.header.dtype
        length = chunk_stages * block_length(chunk_stages * cells * dtype.itemsize)
        for block in blocks(0, len(self.header.time.values), length):
            values = np.full((block.stop - block.start, cells), np.nan, dtype)
            weights = np.zeros(values.shape) if self.header.is_binned else None
            filled_by = np.full(len(values), -1)
            entries = np.arange(*np.searchsorted(self._stage, [block.start, block.stop]))
            entries = entries[np.argsort(self._owner[entries], kind="stable")]
            for own in np.split(entries, np.flatnonzero(np.diff(self._owner[entries])) + 1):
                owner = self._owner[own[0]]
                for part in blocks(0, own.size, length):
                    new, new_weights = self._read(self.pieces[owner], self._step[own[part]], fills)
                    rows = self._stage[own[part]] - block.start
                    self._insert(values, filled_by, rows, new, owner, block.start)
                    if weights is not None and new_weights is not None:
                        weights[rows] = np.fmax(weights[rows], np.where(np.isnan(new), 0, new_weights))
                if self._last_stage[owner] < block.stop:
                    self.pieces[owner].reader.close()
            yield block.start, values, weights

    def _read(
        self, piece: Piece, steps: np.ndarray, fills: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        with blaming(piece.label):
            values, weights = piece.reader.read(steps)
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
        self,
        values: np.ndarray,
        filled_by: np.ndarray,
        rows: np.ndarray,
        new: np.ndarray,
        owner: int,
        start: int,
    ) -> None:
        """Fill empty rows. A time seen before must agree wherever both have a value."""
        is_fresh = (filled_by[rows] < 0) & np.r_[True, np.diff(rows) > 0]
        values[rows[is_fresh]] = new if is_fresh.all() else new[is_fresh]
        filled_by[rows[is_fresh]] = owner
        for row, repeat in zip(rows[~is_fresh], new[~is_fresh], strict=True):
            pair = self.pieces[filled_by[row]], self.pieces[owner]
            slack = sum(piece.unpacker.quantum for piece in pair if piece.unpacker) * 0.51
            excess = np.abs(values[row] - repeat) > slack + 1e-6 * np.abs(repeat)
            if excess.any() and not self.conflict:
                when = self.header.time.take([start + row]).labels()[0]
                self.conflict = _conflict(*pair, when, float(np.abs(values[row] - repeat)[excess].max()))
            values[row] = np.where(np.isnan(values[row]), repeat, values[row])


def _conflict(first: Piece, second: Piece, when: str, difference: float) -> str:
    who = f"{first.label} repeats" if first is second else f"{first.label} and {second.label} overlap at"
    return (
        f"{who} the time {when} with conflicting values (by up to {difference:.4g}); leave one out, "
        f"choose a period with {kw.sel}, or name the true time with {kw.time_var} or {kw.time_units}"
    )


def _check_compatible(first: Piece, piece: Piece) -> None:
    ours, theirs = first.header, piece.header
    calendars = ours.time.calendar, theirs.time.calendar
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
