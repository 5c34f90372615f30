"""Picking the predictors, response and noise out of a table's batches, and checking each cell."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.sentinels import named_missing, spelt_like_fill
from lenkf_dist.observations.tables.cells import find_column, listing, to_matrix, to_numbers
from lenkf_dist.observations.tables.levels import (
    MOST_LEVELS,
    Coder,
    fill_labels,
    holds_dates,
    holds_text,
    indicator_name,
    with_indicators,
)
from lenkf_dist.observations.tables.origin import locate, origin_of
from lenkf_dist.observations.tables.predictors import choose_predictors, leave_out
from lenkf_dist.observations.tables.shuffle import take
from lenkf_dist.options import SelectionOptions

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Design:
    """What the records become once all labels are known: indicators in x, and a class's index in y."""

    columns: list[str]
    dtype: np.dtype
    levels: dict[str, list[str]]
    categories: list[str] | None
    # From provisional codes to sorted ones: by place among the predictors, and of the response.
    recodes: dict[int, np.ndarray] = field(repr=False)
    response_recode: np.ndarray = field(repr=False)

    def arrays(self, records: np.ndarray) -> dict[str, np.ndarray]:
        arrays = {name: np.array(records[name], order="C") for name in self.dtype.names or ()}
        for place, recode in self.recodes.items():
            arrays["x"][:, place] = recode[arrays["x"][:, place].astype(int)]
        arrays["x"] = np.ascontiguousarray(with_indicators(arrays["x"], self.columns, self.levels))
        if self.categories is not None:
            arrays["y"] = self.response_recode[arrays["y"].astype(int)]
        return arrays


class Selector:
    """Turns batches into records with the fields x, y, row and, if asked for, noise_sd.

    Text takes one place in a record, as a code, since its last level may come in the last row.
    """

    def __init__(self, selection: SelectionOptions, first: pd.DataFrame) -> None:
        self.selection = selection
        self.source = origin_of(first).name
        if selection.response is None:
            raise InputError(
                f"pass one of the columns of {self.source} as {kw.response}: {listing(list(first))}"
            )
        self.response = find_column(first, selection.response, kw.response)
        noise = selection.noise_column
        self.noise_column = None if noise is None else find_column(first, noise, kw.noise_column)
        if self.response == self.noise_column:
            raise InputError(
                f"{self.response!r} cannot be both the response and its noise; "
                f"check {kw.response} and {kw.noise_column}"
            )
        self.columns = choose_predictors(first, selection, {self.response, self.noise_column})
        self.kept = self.dropped = 0
        self._fills, self._searches = named_missing(selection)
        self._fill_labels = fill_labels(self._fills)
        self._first_gap = ""
        self._coders: dict[str, Coder] = {}
        self._unknown = list(self.columns)  # whether they hold numbers or text
        if selection.categorical_response:
            self._coders[self.response] = self._coder(self.response)
        else:
            self._unknown.append(self.response)
        self._is_single = set(first[self.columns].dtypes) == {np.dtype("float32")}
        self.dtype = self._dtype(len(self.columns))

    @property
    def row_bytes(self) -> int:
        """With the indicators of the levels seen so far."""
        more = sum(max(len(coder) - 2, 0) for coder in self._texts.values())
        return self._dtype(len(self.columns) + more).itemsize

    def records(self, batches: Iterable[pd.DataFrame]) -> Iterator[np.ndarray]:
        """Yield the complete rows in order, in whole blocks."""
        size, seen = self.selection.block_size, 0
        held = np.empty(0, self.dtype)
        for batch in batches:
            records = self._convert(batch, seen)
            seen += len(batch)
            records = np.concatenate([held, records], dtype=self.dtype) if len(held) else records
            whole = len(records) - len(records) % size
            records, held = records[:whole], records[whole:]
            complete = np.repeat((records["row"] >= 0).reshape(-1, size).all(axis=1), size)
            self.dropped += whole - int(complete.sum())
            records = records if complete.all() else take(records, np.flatnonzero(complete))
            self.kept += len(records)
            for place, coder in self._texts.items():
                coder.keep(records["x"][:, place])
            if self.response in self._coders:
                self._coders[self.response].keep(records["y"])
            yield records
        if len(held):
            raise InputError(f"{self.source} has {seen} rows, which do not make whole blocks of {size}")
        if self.dropped == seen:
            raise InputError(
                f"no row is complete (first gap: {self._first_gap}); "
                f"leave columns out with {kw.exclude}, or choose others with {kw.columns}"
            )
        if self.dropped:
            blocks = " or in a block with one" if size > 1 else ""
            message = f"dropped {self.dropped} of {seen} rows with a missing cell{blocks}"
            warn(f"{message} (first: {self._first_gap})")

    def design(self) -> Design:
        """Once all records have been read."""
        for coder in self._coders.values():
            coder.check()
        texts = {place: coder.sorted() for place, coder in self._texts.items()}
        levels = {self.columns[place]: labels for place, (labels, _) in texts.items()}
        self._check_levels(levels)
        columns: list[str] = []
        for name in self.columns:
            columns += [indicator_name(name, one) for one in levels[name][1:]] if name in levels else [name]
        if repeated := [name for name, count in Counter([*columns, *levels]).items() if count > 1]:
            raise InputError(
                f"{self.source}: {listing(repeated)} names both a column and a level's indicator; "
                f"rename the column, or leave it out with {kw.exclude}"
            )
        for coder in self._coders.values():
            coder.warn_of_doubts(self.source)
        for name, labels in levels.items():
            logger.info("%s: %d levels, against %r", name, len(labels), labels[0])
        classes = self._coders.get(self.response)
        categories, recode = (None, np.empty(0)) if classes is None else classes.sorted()
        recodes = {place: recode for place, (_, recode) in texts.items()}
        return Design(columns, self._dtype(len(columns)), levels, categories, recodes, recode)

    def _check_levels(self, levels: dict[str, list[str]]) -> None:
        faults = {
            name: f"has the single level {labels[0][:60]!r}"
            if len(labels) == 1
            else f"has {len(labels):,} levels in {self.kept:,} rows, too many to estimate"
            for name, labels in levels.items()
            if not 1 < len(labels) <= max(self.kept / 2, 2)
        }
        if faults:
            causes = ", and ".join(f"column {name!r} {fault}" for name, fault in faults.items())
            raise InputError(f"{self.source}: {causes}; {leave_out(faults)}")

    def _dtype(self, width: int) -> np.dtype:
        fields = [("x", "<f4" if self._is_single else "<f8", (width,)), ("y", "<f8"), ("row", "<i8")]
        return np.dtype(fields + ([("noise_sd", "<f8")] if self.noise_column else []), align=True)

    @property
    def _texts(self) -> dict[int, Coder]:
        """By place among the predictors."""
        return {place: self._coders[name] for place, name in enumerate(self.columns) if name in self._coders}

    def _coder(self, name: str) -> Coder:
        is_response = name == self.response
        is_asked = is_response and self.selection.categorical_response
        return Coder(name, self._fill_labels, is_response=is_response, is_asked=is_asked)

    def _find_text(self, batch: pd.DataFrame) -> None:
        """A column's first values tell its kind."""
        rows = batch[self._unknown]
        empty, kinds, self._unknown = rows.isna().all().to_numpy(), rows.dtypes.items(), []
        for (name, kind), is_empty in zip(kinds, empty, strict=True):
            is_text = None if is_empty else kind.kind != "f" and holds_text(batch, name, self._fill_labels)
            if is_text is None:
                self._unknown.append(name)
            elif is_text:
                if name != self.response and holds_dates(batch, name):
                    raise InputError(
                        f"{origin_of(batch).name}, column {name!r} holds dates or times; "
                        f"turn them into numbers, {leave_out([name])}"
                    )
                self._coders[name] = self._coder(name)

    def _convert(self, batch: pd.DataFrame, first_row: int) -> np.ndarray:
        """The batch as records. An incomplete row has the row number -1."""
        if self._unknown:
            self._find_text(batch)
        records, texts = np.zeros(len(batch), self.dtype), self._texts
        places = [place for place in range(len(self.columns)) if place not in texts]
        names = [self.columns[place] for place in places]
        remedy = f"correct it, leave the column out with {kw.exclude}, or choose others with {kw.columns}"
        x = to_matrix(batch, names, remedy=remedy)
        numbers = np.empty(x.shape, records["x"].dtype) if texts else records["x"]
        numbers[:] = x
        if x.itemsize > numbers.itemsize and not np.array_equal(x, numbers, equal_nan=True):
            raise InputError(f"{origin_of(batch).name} is more precise than {self.source}; name it first")
        self._mark_fills(batch, numbers, names)
        if texts:
            records["x"][:, places] = numbers
        for place, coder in texts.items():
            records["x"][:, place] = self._codes(batch, coder)
        if self.response in self._coders:
            records["y"] = self._codes(batch, self._coders[self.response])
        else:
            records["y"] = to_numbers(batch, self.response)
            self._mark_fills(batch, records["y"][:, None], [self.response])
        complete = self._check(batch, records["x"], self.columns)
        complete &= self._check(batch, records["y"][:, None], [self.response])
        if self.noise_column:
            records["noise_sd"] = noise = to_numbers(batch, self.noise_column)
            self._mark_fills(batch, noise[:, None], [self.noise_column])
            complete &= self._check(batch, noise[:, None], [self.noise_column])
            if (noise <= 0).any():
                position = int(np.argmax(noise <= 0))
                where = locate(batch, position, self.noise_column)
                raise InputError(f"{where}: a noise sd must be positive, not {noise[position]:g}; correct it")
        records["row"] = np.where(complete, first_row + np.arange(len(batch)), -1)
        return records

    def _mark_fills(self, batch: pd.DataFrame, values: np.ndarray, names: list[str]) -> None:
        for fill in self._fills:
            values[values == values.dtype.type(fill)] = np.nan
        self._warn_of_fill(batch, values, names)

    def _check(self, batch: pd.DataFrame, values: np.ndarray, names: list[str]) -> np.ndarray:
        finite = np.isfinite(values)
        if not finite.all():
            position, column = np.unravel_index(np.argmin(finite), finite.shape)
            where = locate(batch, int(position), names[column])
            if not self.selection.drop_missing:
                fault = "missing" if np.isnan(values[position, column]) else "infinite"
                raise InputError(
                    f"{where} is {fault}; fill it in, or pass {kw('drop_missing', True)} to skip such rows"
                )
            self._first_gap = self._first_gap or where
        return finite.all(axis=1)

    def _warn_of_fill(self, batch: pd.DataFrame, values: np.ndarray, names: list[str]) -> None:
        """Once, of a column's extreme that is spelt like -999 and stands apart from the rest."""
        for ends in (np.fmin.reduce(values), np.fmax.reduce(values)) if self._searches else ():
            for column in np.flatnonzero(np.isfinite(ends) & (np.abs(ends) >= 99)):
                if not spelt_like_fill(fill := float(ends[column])):
                    continue
                rest = values[:, column][np.isfinite(values[:, column]) & (values[:, column] != fill)]
                if rest.size and (fill < 0 <= rest.min() or np.abs(rest - fill).min() > 2 * np.ptp(rest)):
                    where = locate(batch, int(np.argmax(values[:, column] == fill)), names[column])
                    warn(
                        f"{where} is {fill:g}, far from all others, and is kept; if it means missing, "
                        f"pass {kw('missing_value', fill)} and {kw('drop_missing', True)}"
                    )
                    self._searches = False
                    return

    def _codes(self, batch: pd.DataFrame, coder: Coder) -> np.ndarray:
        codes = coder.codes(batch)
        if len(coder) > MOST_LEVELS:
            coder.check()
            remedy = f"levels, too many to estimate; {leave_out([coder.column])}"
            if coder.column == self.response:
                remedy = f"distinct values, too many for categories; check {kw.response} and {kw.family}"
            raise InputError(f"{self.source}, column {coder.column!r} has over {MOST_LEVELS:,} {remedy}")
        return codes
