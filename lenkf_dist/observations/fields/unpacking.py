"""From stored numbers to physical values, NaN where missing."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import attribute, canonical_units, numbers, squeezed, text

_FILL_NAMES = {
    "fillvalue",
    "missingvalue",
    "missingvalues",
    "missing",
    "nodata",
    "nodatavalue",
    "fmissingvalue",
}
# What NetCDF leaves in places that were never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_CLASSES = re.compile(r"flag|mask|class|type|categor|code|cover|status|phase|quality|index", re.IGNORECASE)


class Unpacker:
    """Applies one variable's own packing and missing-value attributes."""

    def __init__(
        self,
        variable: xr.Variable,
        also_missing: Sequence[float] = (),
        guesses: bool = True,
        *,
        codes: bool = False,
    ) -> None:
        """With `codes`, the `flag_values` of a measurement are missing too."""
        attrs, encoding = variable.attrs, variable.encoding
        # xarray moves the packing to `encoding` when it decodes, but leaves valid_range in packed units.
        self._is_decoded = variable.dtype.kind == "f" and bool({"scale_factor", "add_offset"} & {*encoding})
        packing = encoding if self._is_decoded else attrs
        self.scale = _decimal(attribute(packing, "scale_factor"), 1.0)
        self.offset = _decimal(attribute(packing, "add_offset"), 0.0)
        if self.scale == 0 or not np.isfinite(self.scale + self.offset):
            raise InputError(
                f"scale_factor {self.scale} and add_offset {self.offset} cannot unpack; mend them"
            )
        was_cast = self._is_decoded or "_Unsigned" in encoding
        self._stored = stored = np.dtype(
            encoding.get("dtype", variable.dtype) if was_cast else variable.dtype
        )
        unsigned = (text(attrs, "_Unsigned") or text(encoding, "_Unsigned")).lower()
        kind = {"true": "u", "false": "i"}.get(unsigned) if stored.kind in "iu" else None
        self._meant = np.dtype(f"{kind or stored.kind}{stored.itemsize}")
        self._is_packed = (self.scale, self.offset) != (1, 0)
        self.quantum = abs(self.scale) if self._is_packed and stored.kind in "iu" else 0.0
        needs_double = stored.itemsize > (4 if stored.kind == "f" else 2) or (
            self._is_packed and abs(self.offset / self.scale) > 2**20
        )
        self.dtype = np.dtype("f8" if needs_double else "f4")
        declared = [numbers(value) for key, value in attrs.items() if squeezed(key) in _FILL_NAMES]
        if "_Unsigned" in encoding:  # xarray looks for this one with the wrong sign
            declared.append(numbers(encoding.get("missing_value")))
        self.declared = [self._as_meant(value).item() for values in declared for value in values]
        self._also_missing = list(also_missing)
        has_fill = "_FillValue" in attrs or encoding.get("_FillValue") is not None
        default = None if has_fill or not guesses else _DEFAULT_FILLS.get(stored.str[1:])
        self._default_fill = None if default is None else self._as_meant(np.array(default, stored)).item()
        self._limits = self._valid_limits(variable)
        listed = numbers(attrs.get("flag_values") if codes and has_codes_among_values(variable) else None)
        meanings = text(attrs, "flag_meanings").split()
        self._codes = {
            self._as_meant(
                code
            ).item(): f"are the code {code:g}{f' ({meanings[i]})' if i < len(meanings) else ''}"
            for i, code in enumerate(listed)
        }

    @property
    def may_doubt(self) -> bool:
        return self._default_fill is not None or self._limits is not None

    @property
    def valid_range(self) -> dict[str, float]:
        """The declared range in physical units, as attributes."""
        ends = zip(("valid_min", "valid_max"), self._limits or (), strict=False)
        return {name: float(f"{end:.12g}") for name, end in ends if math.isfinite(end)}

    def __call__(
        self, data: np.ndarray, dtype: np.dtype | None = None, doubts: Counter[str] | None = None
    ) -> np.ndarray:
        """`doubts` counts, by reason, the values masked here that the file does not name as missing."""

        def mask(found: np.ndarray, reason: str) -> None:
            if doubts is not None:
                doubts[reason] += int(np.count_nonzero(found & ~missing))
            np.logical_or(missing, found, out=missing)

        def equal_to(fill: float) -> np.ndarray:
            if self._is_packed and self._may_be_physical(fill):
                return matches(raw, fill) | (np.abs(values - fill) <= max(self.quantum / 2, 1e-7 * abs(fill)))
            return matches(raw, fill)

        with np.errstate(over="ignore", invalid="ignore"):
            raw, values = self._raw_and_physical(data)
            missing = np.asarray(~np.isfinite(values))
            for fill in {*self.declared, *self._also_missing, _DEFAULT_FLOAT_FILL}:
                missing |= equal_to(fill)
            for code, reason in self._codes.items():
                mask(equal_to(code), reason)
            if self._default_fill is not None:
                fill = self._default_fill
                found = np.isclose(raw, fill, 2e-7, 0) if self._is_decoded else raw == fill
                mask(found, f"equal NetCDF's default fill ({kw('missing_value', 'none')} keeps it)")
            if self._limits:
                low, high = self._limits
                # A shade wider, so that rounding keeps the ends.
                below, above = (self.quantum / 2 + 2e-7 * abs(end) for end in self._limits)
                outside = (values < np.float64(low - below)) | (values > np.float64(high + above))
                mask(outside, f"lie outside the declared valid range, {low:.5g} to {high:.5g},")
            return np.where(missing, np.nan, values).astype(dtype or self.dtype, copy=False)

    def _raw_and_physical(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_decoded:
            raw = (data - self.offset) / self.scale
            return (raw.round() if self.quantum else raw), data
        raw = data.astype(self._meant, copy=False) if data.dtype.kind == self._stored.kind != "f" else data
        return raw, (raw.astype(float) * self.scale + self.offset if self._is_packed else raw)

    def _as_meant(self, values: np.ndarray) -> np.ndarray:
        """Attributes that are written with the other sign, as -1 is for an unsigned byte's 255."""
        if self._meant.kind not in "iu":
            return values
        other = np.dtype(f"{'i' if self._meant.kind == 'u' else 'u'}{self._meant.itemsize}")
        has_other_sign = self._stored.kind == other.kind or (other.kind == "i" and values.dtype == other)
        if has_other_sign and all(_holds(other, value) for value in values.ravel().tolist()):
            return values.astype(other).astype(self._meant)
        return values

    def _may_be_physical(self, fill: float) -> bool:
        """Whether a fill may be in unpacked units. One that packing cannot tell from zero is not."""
        is_distinct = abs(fill) > self.quantum / 2 and not _holds(self._meant, fill)
        return math.isfinite(fill) and (fill in self._also_missing or is_distinct)

    @np.errstate(over="ignore")
    def _valid_limits(self, variable: xr.Variable) -> tuple[float, float] | None:
        """The valid range in physical units."""
        given = numbers(variable.attrs.get("valid_range"))
        ends = [given[:1], given[1:]]
        if given.size != 2:
            ends = [numbers(variable.attrs.get(key))[:1] for key in ("valid_min", "valid_max")]
        stated = self._as_meant(np.concatenate([end for end in ends if end.size] or [np.empty(0)]))
        if stated.size == 0:
            return None
        limits = np.array(
            [stated[0] if ends[0].size else -np.inf, stated[-1] if ends[1].size else np.inf], float
        )
        if self._is_packed and self._in_packed_units(stated):
            limits = limits * self.scale + self.offset
        low, high = np.sort(limits)
        return float(low), float(high)

    def _in_packed_units(self, limits: np.ndarray) -> bool:
        """CF says they are, but many files give real-valued limits in physical units instead."""
        if limits.dtype.kind != "f" or not self.quantum:
            return True
        is_whole = all(_holds(self._meant, limit) for limit in limits.tolist())
        reach = self.quantum * 256.0**self._stored.itemsize
        return is_whole and np.abs(limits - self.offset).max() > 2 * reach


def has_codes_among_values(variable: xr.Variable) -> bool:
    """Whether it is a measurement with a few codes, such as one for land, and not a map of classes."""
    attrs, codes = variable.attrs, numbers(variable.attrs.get("flag_values"))
    if codes.size == 0 or "flag_masks" in attrs:
        return False
    scale = _decimal(attribute({**variable.encoding, **attrs}, "scale_factor"), 1.0)
    has_units = canonical_units(text(attrs, "units") or "1") != "1" and not _CLASSES.search(
        text(attrs, "units")
    )
    is_named = text(attrs, "standard_name") and not _CLASSES.search(text(attrs, "standard_name"))
    # Classes are numbered from the start, and codes are put where no value is.
    is_apart = np.all((codes < 0) | (codes > 20)) or np.any(codes % 1)
    return bool(scale != 1 or has_units or is_named or is_apart)


def matches(values: np.ndarray, fill: float) -> np.ndarray:
    """Equality that survives a trip of either side through float32, unless that turns the fill into zero."""
    if values.dtype.kind != "f":
        return values == fill
    with np.errstate(over="ignore", under="ignore"):
        single = np.float32(fill)
        forms = {values.dtype.type(form) for form in (fill, single, float(str(single)))}
    found = np.zeros(values.shape, bool)
    for form in forms:
        if form != 0 or fill == 0:
            found |= values == form
    return found


def _holds(dtype: np.dtype, value: float) -> bool:
    if dtype.kind not in "iu":
        return True
    return float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _decimal(value: object, default: float) -> float:
    """A float32 0.01 means 0.01, not 0.009999999776."""
    found = numbers(value)
    return float(str(found[0])) if found.size else default
