"""The bounds that a field keeps to, and the scales worth trying for it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.transforms import NAMES, Transform

_SAMPLED_VALUES = 50_000
# So many values of one sign are no accident, unless the scale's zero is.
_ENOUGH_TO_GUESS = 50
_ARBITRARY_ZERO = (
    r"(deg(rees?|\.)?|[°ºo])?[ _]?(c|f|celsius|centigrade|fahrenheit)|℃|℉|db.*|.*\b(log|lg|ln)\d*\b.*"
)
_AMOUNT = r"(mm|in|inch(es)?|[kmuµμn]?(g|mol)|pp[mbt]v?|counts?|percent)\b|%"
_PERCENT, _FRACTION = r"%|percent(age)?|pct", r"1(\.0)?|-|fraction|\(?0 ?- ?1\)?|(unit|dimension)less|"
_SHARE = r"ndvi|\bevi|fraction|albedo|cover|conc|probab|reflect|emissiv|saturat"
_ANGLE = r"(deg(rees?|\.)?|[°º])([ _]?(true|t|n|magnetic)|.*north.*)?|rad(ians?)?"
_DIRECTION = r"direction(?!al)|azimuth|bearing|heading|aspect|drct|\bm?wd\b"
_DIRECTION += r"|(\b|_)(w|wind|m|mw|p|wave|curr?)?_?dir(\b|_|\d)"
_NOT_A_DIRECTION = r"spread|shear|std|deviation|error|uncertaint|diff"
# Packing into 16 bits, or rounding, may leave a value beyond its bound by this share of the range.
_SLACK = 5e-5
_LEAST_PILE = 0.005


def sample_values(series: FieldSeries, stages: int) -> np.ndarray:
    """Some of the training values, in ascending order."""
    count = int(np.clip(_SAMPLED_VALUES / series.size, 12, 1000))
    parts = []
    for stage in np.sort(np.random.default_rng(0).permutation(stages)[:count]):
        values = series.read(stage).values
        parts.append(values[:: len(values) * count // (4 * _SAMPLED_VALUES) + 1])
    return np.sort(np.concatenate(parts))


@dataclass(frozen=True)
class ValueRange:
    """What the training values and the attributes say of where a variable may lie."""

    name: str
    attrs: Mapping[str, Any]
    lowest: float  # of the training values
    highest: float
    sample: np.ndarray

    def bounds(self) -> tuple[float, float]:
        """The tightest that a pile of values, the valid range or the units imply, and the values keep to."""
        lower, upper = [self.attrs.get("valid_min", -np.inf)], [self.attrs.get("valid_max", np.inf)]
        lower += _pile(self.sample, self.lowest + self._slack)
        upper += [-one for one in _pile(-self.sample, self._slack - self.highest)]
        is_amount = re.match(_AMOUNT, self._units) and "anom" not in self._words
        is_ample = len(self.sample) >= _ENOUGH_TO_GUESS
        if is_amount or (is_ample and not re.fullmatch(_ARBITRARY_ZERO, self._units)):
            lower.append(0)
            if re.fullmatch(_PERCENT, self._units) and self.lowest >= -self._slack:
                upper.append(100)
            elif re.fullmatch(_FRACTION, self._units) and self.lowest >= -1 and self._is_share:
                upper.append(1)
                lower += [-1] * (self.highest <= 1)
        lower, upper = [float(one) + 0.0 for one in lower], [float(one) + 0.0 for one in upper]
        return (
            max((one for one in lower if one <= self.lowest + self._slack), default=-np.inf),
            min((one for one in upper if one >= self.highest - self._slack), default=np.inf),
        )

    @property
    def is_direction(self) -> bool:
        is_angle = re.fullmatch(_ANGLE, self._units) or (not self._units and self.highest > 180)
        is_named = re.search(_DIRECTION, self._words) and not re.search(_NOT_A_DIRECTION, self._words)
        return (
            bool(is_angle and is_named)
            and -self._turn / 2 <= self.lowest
            and self.highest <= 1.0001 * self._turn
        )

    def is_near(self, lower: float, upper: float) -> bool:
        """Whether the values crowd a bound. A normal field does so within three sds."""
        low, middle, high = np.quantile(self.sample, [0.025, 0.5, 0.975]) if len(self.sample) else np.zeros(3)
        return bool(middle - lower <= 1.5 * (high - middle) or upper - middle <= 1.5 * (middle - low))

    def candidates(self, lower: float, upper: float) -> list[Transform]:
        if self.is_direction:
            return [self.transform("circular", lower, upper)]
        names = ["none"]
        if self.is_near(lower, np.inf) and np.isfinite(lower):
            names += ["logit"] if self.is_near(-np.inf, upper) else ["sqrt", "log"]
        return [self.transform(name, lower, upper) for name in names]

    def transform(self, name: str, lower: float, upper: float) -> Transform:
        plain = Transform(NAMES.index(name), lower, upper, slack=self._slack)
        if name == "circular":
            start = -self._turn / 2 if self.lowest < 0 else 0.0
            return replace(plain, lower=start, upper=start + self._turn)
        if name == "none":
            return plain
        for bound, option in ((lower, kw.lower_bound), (upper, kw.upper_bound))[: 1 + (name == "logit")]:
            if not np.isfinite(bound):
                raise InputError(
                    f"{kw('transform', name)} needs a bound, and {self.name} shows none; give {option}"
                )
        inside = self.sample[(lower + self._slack < self.sample) & (self.sample < upper - self._slack)]
        if not len(inside):
            return replace(plain, kind=0)
        # A value on the bound needs a finite place. The more there are, the nearer it is put to the others.
        room = np.minimum(inside - lower, upper - inside) if name == "logit" else inside - lower
        margin = float(np.quantile(room, np.clip(1 - len(inside) / len(self.sample), 0, 0.25)))
        unit = upper - lower + 2 * margin if name == "logit" else float(np.median(room))
        most = upper if name == "logit" else float(np.quantile(inside, 0.999))
        return replace(plain, origin=lower - margin, unit=unit, least=lower, most=most)

    @property
    def _units(self) -> str:
        return str(self.attrs.get("units", "")).strip().lower()

    @property
    def _words(self) -> str:
        return (
            " ".join(str(self.attrs.get(key, "")) for key in ("standard_name", "long_name")).lower()
            + f" {self.name.lower()}"
        )

    @property
    def _is_share(self) -> bool:
        """A pure number may be small by chance, and an anomaly is no share of anything."""
        fills = self.highest > 0.95 or np.median(self.sample) > 0.4
        return bool(fills or re.search(_SHARE, self._words)) and "anom" not in self._words

    @cached_property
    def _slack(self) -> float:
        """Small beside the usual values too, however long their tail."""
        distinct = np.unique(self.sample)
        usual = float(np.ptp(np.quantile(distinct, [0.1, 0.9]))) if len(distinct) else 0.0
        return min(_SLACK * (self.highest - self.lowest), 100 * _SLACK * usual)

    @property
    def _turn(self) -> float:
        return 2 * np.pi if self._units.startswith("rad") else 360.0


def _pile(sample: np.ndarray, most: float) -> list[float]:
    """A value up to `most` that is far commoner than the next few, which rounding does not make it."""
    values, counts = np.unique(sample, return_counts=True)
    if len(values) < 2 or values[0] > most:
        return []
    top = int(counts[values <= most].argmax())
    others = counts[top + 1 : top + 4].max(initial=0) if len(counts) > 3 else 0  # so few are all piles
    return [values[top]] * bool(counts[top] >= max(_LEAST_PILE * len(sample), 10, 2 * others))
