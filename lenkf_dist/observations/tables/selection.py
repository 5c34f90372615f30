"""Picking the predictors, response and noise out of a table's batches, and checking each cell."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.observations.fields.sentinels import named_missing, spelt_like_fill
from lenkf_dist.observations.tables.cells import (
    clean,
    find_column,
    has_numbers,
    listing,
    to_labels,
    to_matrix,
    to_numbers,
)
from lenkf_dist.observations.tables.origin import locate, origin_of
from lenkf_dist.observations.tables.shuffle import take
from lenkf_dist.options import SelectionOptions

_MOST_CATEGORIES = 10_000
_REMARKS = re.compile(r"(.*[ _])?(remark|note|comment|description|memo|annotation)s?", re.IGNORECASE)


def asked_columns(selection: SelectionOptions) -> list[str] | None:
    """The predictors that were named, as one name or as any collection of them."""
    asked = selection.columns
    return None if asked is None else [clean(name) for name in ([asked] if isinstance(asked, str) else asked)]


def _holds_remarks(batch: pd.DataFrame, column: str) -> bool:
    """Text that is named so, mostly absent or in sentences. Other text may be an uncoded predictor."""
    if (is_numeric := has_numbers(batch, column)) or batch[column].dtype.kind in "mM":
        return False
    if _REMARKS.fullmatch(column) or is_numeric is None:
        return bool(_REMARKS.fullmatch(column))
    codes, labels = to_labels(batch, column)
    return 2 * int(np.sum(codes < 0)) >= len(codes) or any(len(label.split()) > 3 for label in labels)


class Selector:
    """Turns batches into records with the fields x, y, row and, if asked for, noise_sd."""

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
        self.columns = self._predictors(first)
        self._labels: dict[str, int] = {}
        self._codes_kept: set[float] = set()
        self.dropped = 0
        self._fills, self._searches = named_missing(selection)
        self._first_gap = ""
        single = set(first[self.columns].dtypes) == {np.dtype("float32")}
        fields = [("x", "<f4" if single else "<f8", (len(self.columns),)), ("y", "<f8"), ("row", "<i8")]
        self.dtype = np.dtype(fields + ([("noise_sd", "<f8")] if self.noise_column else []), align=True)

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
            if self.selection.categorical_response:
                self._codes_kept.update(np.unique(records["y"]).tolist())
            yield records
        if len(held):
            raise InputError(f"{self.source} has {seen} rows, which do not make whole blocks of {size}")
        if self.dropped == seen:
            raise InputError(
                f"no row is complete (first gap: {self._first_gap}); choose others with {kw.columns}"
            )
        if self.dropped:
            blocks = " or in a block with one" if size > 1 else ""
            message = f"dropped {self.dropped} of {seen} rows with a missing cell{blocks}"
            warn(f"{message} (first: {self._first_gap})")

    def categories(self) -> tuple[list[str] | None, np.ndarray]:
        """The labels of the rows kept, sorted, and the index among them of each provisional code."""
        if not self.selection.categorical_response:
            return None, np.empty(0)
        labels = sorted(label for label, code in self._labels.items() if code in self._codes_kept)
        with suppress(ValueError):
            labels = sorted(labels, key=float)
        recode = np.zeros(len(self._labels))
        recode[[self._labels[label] for label in labels]] = np.arange(len(labels))
        return labels, recode

    def _predictors(self, batch: pd.DataFrame) -> list[str]:
        origin, asked = origin_of(batch), asked_columns(self.selection)
        if self.response == self.noise_column:
            raise InputError(
                f"{self.response!r} cannot be both the response and its noise; "
                f"check {kw.response} and {kw.noise_column}"
            )
        taken = {self.response, self.noise_column}
        for name, refusal in origin.unfilled.items():
            if asked is None or name in asked:
                raise InputError(f"{origin.name}: {refusal}, or leave it out of {kw.columns}")
        if asked is None:
            others = [name for name in batch.columns if name not in taken]
            labels = [name for name in others if name in origin.row_labels or name.startswith("Unnamed: ")]
            if labels:
                warn(f"{origin.name}: {listing(labels)} left out as row labels; {kw.columns} can name them")
            if remarks := [name for name in others if name not in labels and _holds_remarks(batch, name)]:
                warn(f"{origin.name}: {listing(remarks)} left out as remarks")
            return [name for name in others if name not in (*labels, *remarks)]
        names, present = [], set(batch.columns)
        for name in asked:
            if name in present:
                names.append(name)
            else:
                names += origin.blocks.get(name) or [find_column(batch, name, kw.columns)]
        if taken & set(names) or len(set(names)) < len(names):
            raise InputError(f"{kw.columns} must name each predictor once, and not the response or its noise")
        return names

    def _convert(self, batch: pd.DataFrame, first_row: int) -> np.ndarray:
        """The batch as records. An incomplete row has the row number -1."""
        records = np.zeros(len(batch), self.dtype)
        x = to_matrix(batch, self.columns, remedy=f"correct it, or choose the predictors with {kw.columns}")
        records["x"] = x
        if x.itemsize > records["x"].itemsize and not np.array_equal(x, records["x"], equal_nan=True):
            raise InputError(f"{origin_of(batch).name} is more precise than {self.source}; name it first")
        categorical = self.selection.categorical_response
        records["y"] = self._codes(batch) if categorical else to_numbers(batch, self.response)
        complete = self._check(batch, records["x"], self.columns)
        complete &= self._check(batch, records["y"][:, None], [self.response])
        if self.noise_column:
            records["noise_sd"] = noise = to_numbers(batch, self.noise_column)
            complete &= self._check(batch, noise[:, None], [self.noise_column])
            if (noise <= 0).any():
                position = int(np.argmax(noise <= 0))
                where = locate(batch, position, self.noise_column)
                raise InputError(f"{where}: a noise sd must be positive, not {noise[position]:g}; correct it")
        records["row"] = np.where(complete, first_row + np.arange(len(batch)), -1)
        return records

    def _check(self, batch: pd.DataFrame, values: np.ndarray, names: list[str]) -> np.ndarray:
        if names != [self.response] or not self.selection.categorical_response:
            for fill in self._fills:
                values[values == values.dtype.type(fill)] = np.nan
            self._warn_of_fill(batch, values, names)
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

    def _codes(self, batch: pd.DataFrame) -> np.ndarray:
        codes, labels = to_labels(batch, self.response)
        fills = {repr(fill).removesuffix(".0") for fill in self._fills}
        known = [
            np.nan if one in fills else self._labels.setdefault(one, len(self._labels)) for one in labels
        ]
        if len(self._labels) > _MOST_CATEGORIES:
            raise InputError(
                f"{self.source}, column {self.response!r} has over {_MOST_CATEGORIES:,} distinct values, "
                f"too many for categories; check {kw.response} and {kw.family}"
            )
        return np.array([*known, np.nan])[codes]
