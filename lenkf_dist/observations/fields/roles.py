"""Which variable is the data, and which are its time, latitude and longitude."""

import re
from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed, text
from lenkf_dist.observations.fields.integrity import check_filled
from lenkf_dist.observations.fields.time_decoding import RELATIVE
from lenkf_dist.options import FieldOptions

TIME_NAME = re.compile(r"t|.*time(s|step|steps|stamp|counter|centered)?\d*|(date|day|month|year|hour|step)s?")
_VERTICAL_NAME = re.compile(r"z|p?lev(el)?s?|zlev|depth.?|height|alt(itude)?|pres(sure)?(level)?|layer|sigma")
_PLACES = {
    "latitude": (r"(nav|x|t|u|geo)?lat(itude)?s?(rho|t|\d*)", r"deg(rees?)?(n|north)", "Y"),
    "longitude": (r"(nav|x|t|u|geo)?lon(g|gitude)?s?(rho|t|\d*)", r"deg(rees?)?(e|east|w|west)", "X"),
}
_REFERENCES = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures", "grid_mapping")


class Catalogue:
    """A dataset's variables, seen from the one that is to be ingested."""

    def __init__(self, dataset: xr.Dataset, wanted: str | None) -> None:
        self.dataset = dataset
        self.variables: dict[str, xr.Variable] = {str(name): v for name, v in dataset.variables.items()}
        self.name = self._choose(wanted)
        self.data = self.variables[self.name]
        check_filled(self.data)
        self.dims = tuple(map(str, self.data.dims))
        self.listed = {*_named_by(self.data, "coordinates"), *map(str, dataset.coords)}
        self.listed |= {*text(dataset.attrs, "coordinates").split()}

    def along(self, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
        """The other variables that have no dimension outside `dims`."""
        return {n: v for n, v in self.variables.items() if n != self.name and {*dims_of(v)} <= {*dims}}

    def place(self, role: str, given: str | None, dims: tuple[str, ...]) -> str | None:
        """The name of the "latitude" or "longitude"."""
        candidates = {name: v for name, v in self.along(dims).items() if v.dtype.kind in "fiu"}
        if given:
            return checked(given, candidates, kw(f"{role[:3]}_var"))
        return find_place(role, candidates, self.listed)

    def time(self, options: FieldOptions) -> tuple[str | None, str | None]:
        """The time dimension and the variable of its stamps. A single step may lack either."""
        candidates = {name: v for name, v in self.along(self.dims).items() if len(dims_of(v)) <= 1}
        if options.time_var:
            name = checked(options.time_var, {**dict.fromkeys(self.dims), **candidates}, kw.time_var)
            if name not in candidates:
                return name, None
            return next(iter(dims_of(candidates[name])), None), name
        scores = {n: time_score(n, v) for n, v in candidates.items() if not is_vertical(n, v)}
        ranked = sorted((n for n in scores if scores[n] > 0), key=lambda n: (-scores[n], n not in self.dims))
        # A vaguely named variable that the data does not claim is more likely other data.
        ranked = [n for n in ranked if n in self.listed or scores[n] > 1 or "time" in n.lower()]
        found: list[tuple[str | None, str | None]] = [
            (next(iter(dims_of(candidates[n])), None), n)
            for n in ranked
            if candidates[n].ndim or scores[n] > 3
        ]
        found += [(dim, None) for dim in self.dims if TIME_NAME.fullmatch(squeezed(dim))]
        several = [pair for pair in found if pair[0] and self.data.sizes[pair[0]] > 1]
        return (several or found or [(None, None)])[0]

    def is_vertical(self, dim: str) -> bool:
        return is_vertical(dim, self.variables.get(dim, xr.Variable((), 0)))

    def _choose(self, wanted: str | None) -> str:
        numeric = {name: v for name, v in self.variables.items() if v.dtype.kind in "fiub" and v.ndim}
        helpers = {name for v in self.variables.values() for key in _REFERENCES for name in _named_by(v, key)}
        helpers |= {*map(str, self.dataset.coords), *text(self.dataset.attrs, "coordinates").split()}
        fields = {n: v for n, v in numeric.items() if n not in helpers and not _is_helper(n, v)}
        timed = {d for n, v in self.variables.items() if v.ndim == 1 and time_score(n, v) > 1 for d in v.dims}
        rank = {n: (bool(timed & {*v.dims}), min(2, sum(s > 1 for s in v.shape))) for n, v in fields.items()}
        likely = [name for name in fields if rank[name] == max(rank.values())]
        if wanted in numeric and wanted not in self.dataset.dims:
            return wanted
        if wanted is None and len(likely) == 1:
            return likely[0]
        if not likely:
            raise InputError(
                "it has no numeric data variable; for one inside a group, pass " + kw("var", "GROUP/NAME")
            )
        choices = listing([_described(name, fields[name]) for name in (fields if wanted else likely)], 40)
        if wanted is None:
            raise InputError(f"it has several variables; choose one with {kw.var}: {choices}")
        raise InputError(
            f"it has no numeric variable {wanted!r}{_hint(wanted, fields)}; {kw.var} takes {choices}"
        )


def dims_of(variable: xr.Variable) -> tuple[str, ...]:
    """The dimensions, less the one that only counts a string's characters."""
    return tuple(map(str, variable.dims[:-1] if variable.dtype == "S1" else variable.dims))


def find_place(role: str, candidates: dict[str, xr.Variable], listed: set[str]) -> str | None:
    """The likeliest "latitude" or "longitude", with preference to those `listed` as coordinates."""
    scores = {name: _place_score(role, name, variable) for name, variable in candidates.items()}
    found = [name for name, score in scores.items() if score]
    return max(found, key=lambda n: (n in listed, candidates[n].ndim > 0, scores[n]), default=None)


def time_score(name: str, variable: xr.Variable) -> int:
    """Above 3 for a coordinate that holds dates, 1 for a mere name, 0 for no sign of time."""
    standard_name = text(variable.attrs, "standard_name")
    has_dates = variable.dtype.kind == "M" or bool(RELATIVE.fullmatch(text(variable.attrs, "units")))
    if variable.dtype.kind == "O" and variable.ndim <= 1 and variable.size:
        has_dates = hasattr(np.ravel(variable[(slice(1),) * variable.ndim].values)[0], "year")
    is_named = bool(TIME_NAME.fullmatch(squeezed(name)))
    if "reference" in standard_name or "reftime" in squeezed(name):
        return 4 * has_dates
    is_marked = standard_name == "time" or text(variable.attrs, "axis").upper() == "T"
    return 5 * has_dates + 2 * is_marked + is_named


def checked(name: str, known: Mapping[str, object], option: str) -> str:
    if name not in known:
        raise InputError(
            f"{option}: there is no {name!r}{_hint(name, known)}; choose from {listing(list(known))}"
        )
    return name


def listing(items: list, limit: int = 12) -> str:
    words = [f"{item:.7g}" if isinstance(item, float) else str(item) for item in items[:limit]]
    return ", ".join(words) + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def place_named(name: str) -> str | None:
    """The role, "latitude" or "longitude", that a name suggests."""
    return next((role for role, (names, *_) in _PLACES.items() if re.fullmatch(names, squeezed(name))), None)


def _place_score(role: str, name: str, variable: xr.Variable) -> int:
    _, units_pattern, axis = _PLACES[role]
    standard_name, units = text(variable.attrs, "standard_name"), squeezed(text(variable.attrs, "units"))
    if standard_name.startswith(("grid_", "projection_")) or units in ("m", "km", "meters", "metres"):
        return 0
    return (
        4 * (standard_name == role)
        + 4 * bool(re.fullmatch(units_pattern, units))
        + 2 * (place_named(name) == role)
        + (text(variable.attrs, "long_name").lower() == role)
        + (units.startswith("deg") and axis in (text(variable.attrs, "axis").upper(), name.upper()))
    )


def is_vertical(name: str, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return "positive" in attrs or text(attrs, "axis") == "Z" or bool(_VERTICAL_NAME.fullmatch(squeezed(name)))


def _is_helper(name: str, variable: xr.Variable) -> bool:
    return (
        bool({"sample_dimension", "instance_dimension", "cf_role", "flag_meanings"} & {*variable.attrs})
        or bool(re.search(r"(^|_)(bnds|bounds?|edges|vertices)($|_)", name.lower()))
        or any(_place_score(role, name, variable) > 1 for role in _PLACES)
        or time_score(name, variable) > 3
    )


def _named_by(variable: xr.Variable, key: str) -> list[str]:
    return (text(variable.attrs, key) or text(variable.encoding, key)).replace(",", " ").split()


def _described(name: str, variable: xr.Variable) -> str:
    about = text(variable.attrs, "long_name")[:50]
    return f"{name} ({about})" if about else name


def _hint(name: str, known: Mapping[str, object]) -> str:
    by_lower = {key.lower(): key for key in known}
    close = get_close_matches(name.lower(), by_lower, n=1)
    return f" (did you mean {by_lower[close[0]]!r}?)" if close else ""
