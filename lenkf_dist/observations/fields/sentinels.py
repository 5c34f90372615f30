"""Finding values such as -999 that mean missing although the file does not say so."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from lenkf_dist.errors import InputError, kw, warn
from lenkf_dist.options import FieldOptions, MissingOptions

_KEPT = 10
_FIRST_SORTED = 2**14
_INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}


def named_missing(options: FieldOptions | MissingOptions) -> tuple[list[float], bool]:
    """The values of `missing_value`, and whether to look for others."""
    given = np.array([] if options.missing_value is None else options.missing_value, object).ravel()
    words = [str(word).strip().lower() for word in given]
    try:
        return [float(word) for word in words if word != "none"], "none" not in words
    except ValueError:
        raise InputError(
            f"{kw.missing_value} takes numbers or 'none', not {options.missing_value!r}"
        ) from None


class Extremes:
    """The lowest and highest distinct values of a stream, with their counts."""

    def __init__(self, total: int = 0, present: int = 0, counts: Iterable[tuple[float, int]] = ()) -> None:
        self.total, self.present, self._counts = total, present, Counter(dict(counts))

    def to_lists(self) -> list[Any]:
        """The arguments that make it again."""
        return [self.total, self.present, sorted(self._counts.items())]

    def add(self, values: np.ndarray) -> None:
        # Once the first values have set a bar, few of the others need sorting.
        for part in np.split(values.ravel(), [_FIRST_SORTED]):
            size, present = part.size, int(np.count_nonzero(~np.isnan(part)))
            if len(known := sorted(self._counts)) >= 2 * _KEPT:
                part = part[(part <= known[_KEPT - 1]) | (part >= known[-_KEPT])]
            distinct, counts = np.unique(part[~np.isnan(part)], return_counts=True)
            ends = np.r_[:_KEPT, -_KEPT:0] if distinct.size > 2 * _KEPT else slice(None)
            self.merge(
                Extremes(size, present, zip(distinct[ends].tolist(), counts[ends].tolist(), strict=True))
            )

    def merge(self, other: "Extremes") -> None:
        self.total, self.present = self.total + other.total, self.present + other.present
        self._counts.update(other._counts)
        for value in sorted(self._counts)[_KEPT:-_KEPT]:
            del self._counts[value]

    def sentinels(self, label: str, packings: Iterable[tuple[float, float]] = ()) -> list[float]:
        """The extremes to mask: those spelt like a fill, as stored or unpacked, and apart from the data."""
        forms = {(1.0, 0.0), *packings}
        ordered = sorted(self._counts)
        spelt = {
            value
            for value in ordered
            for scale, shift in forms
            # A zero, such as a dry day, is often packed to the lowest integer.
            if abs(value) >= abs(scale) and spelt_like_fill((value - shift) / scale)
        }
        inner = [i for i, value in enumerate(ordered) if value not in spelt]
        if not inner:
            found = [value for value in ordered if abs(value) > 998 and len(ordered) <= 3]
        else:
            data = ordered[inner[0] : inner[-1] + 1]
            below = self._beyond(ordered[: inner[0]][::-1], data)
            found = below + self._beyond(ordered[inner[-1] + 1 :], data[::-1])
        rest = [value for value in ordered if value not in found]
        for outermost, *others in (rest, rest[::-1]) if len(rest) > _KEPT else ():
            remoteness = abs(outermost - others[0]) / abs(others[-1] - others[0])
            if self._counts[outermost] <= 2:
                continue
            if remoteness > 1000 and abs(outermost) > 998:
                found.append(outermost)
            elif remoteness > 3:
                advice = (
                    f"kept; pass {kw('missing_value', float(format(outermost, '.9g')))} if it means missing"
                )
                self._warn(label, outermost, advice)
        for value in found:
            self._warn(label, value, f"treated as missing; pass {kw('missing_value', 'none')} if it is real")
        return found

    def as_masked(self, fills: Iterable[float]) -> Counter[str]:
        return Counter({f"equal {fill:.7g}, an undeclared fill": self._counts[fill] for fill in fills})

    def _beyond(self, candidates: list[float], data: list[float]) -> list[float]:
        """The candidates from the first that stands apart; `data` starts at the end nearest to them."""
        for index, value in enumerate(candidates):
            gap, extent, near = abs(value - data[0]), abs(data[-1] - data[0]), data[:5]
            is_common = self._counts[value] > 2
            if len(data) < 3:
                apart = abs(value) >= 99 and gap > 20 * extent
            elif value < -9 and near[0] >= 0 and (is_common or value <= -99):
                apart = True
            elif is_common:
                # Inside a long tail, only a pile-up well clear of its neighbours gives a fill away.
                piled = self._counts[value] > 3 * self._counts[near[0]]
                apart = gap > extent or (piled and gap > max(0.1 * extent, abs(near[1] - near[0]) * 3))
            else:
                apart = abs(value) >= 99 and gap > 3 * extent
            if apart:
                return candidates[index:]
            data = [value, *data]
        return []

    def _warn(self, label: str, value: float, outcome: str) -> None:
        count = self._counts[value]
        warn(
            f"{label}: {count:,} values ({count / self.total:.1%}) equal {value:.7g}, far from all others, "
            f"which looks like an undeclared fill value. They are {outcome}"
        )


def spelt_like_fill(value: float) -> bool:
    size = abs(value)
    if size >= 1e30 or (size < 2**33 and any(abs(size - limit) < 1e-6 * limit for limit in _INTEGER_LIMITS)):
        return True
    digits = f"{size:.5e}".partition("e")[0].replace(".", "").rstrip("0")
    if size >= 1e19 and len(digits) <= 3:
        return True
    if digits == "1":
        return size > 9.9e5 or value < -999
    return (size > 9 and bool(re.fullmatch(r"99+|999+8", digits))) or bool(
        size > 700 and re.fullmatch(r"888+|777+", digits)
    )
