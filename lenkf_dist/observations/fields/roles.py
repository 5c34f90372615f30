"""Which variable is the data, and which are its time, latitude and longitude."""

import re
from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import squeezed, text
from lenkf_dist.observations.fields.integrity import check_filled
from lenkf_dist.observations.fields.time_decoding import RELATIVE, unit_seconds
from lenkf_dist.observations.fields.unpacking import has_codes_among_values
from lenkf_dist.options import FieldOptions

TIME_NAME = re.compile(r"t|.*time(s|step|steps|stamp|counter|centered)?\d*|(date|day|month|year|hour|step)s?")
_VERTICAL_NAME = re.compile(
    r"z|[np]?lev(el)?s?|zlev|depth.?|height|alt(itude)?|pres(sure)?(level)?|n?lay(er)?s?|sigma|bottomtop|nvertlevels"
)
# Dimensions that count versions of one map, and those that run across it.
_VERSION_NAME = re.compile(r"band|expver|number|(ensemble)?member(id)?|ens(emble)?|realization")
_ACROSS_NAME = re.compile(
    r"n?[xyij](c|dim|grid)?|n?(row|col(umn)?)s?|r(lat|lon)|southnorth|westeast|(northing|easting)s?"
    r"|(numberof|n)?(scan)?(line|pixel|element)s?(perline)?"
)
_PLACES = {
    "latitude": (r"(nav|x|t|u|geo)?lat(itude)?s?(rho|t|\d*)", r"deg(rees?)?(n|north)", "Y"),
    "longitude": (r"(nav|x|t|u|geo)?lon(g|gitude)?s?(rho|t|\d*)", r"deg(rees?)?(e|east|w|west)", "X"),
}
# One word of a longer name, such as latCell, grid_center_lat or clat.
_PLACE_WORDS = {
    "latitude": re.compile(r"(geo|[cgtuvx])?lat(itude)?s?(cell|vertex|edge|deg|[cuv])?|gphi[tuvf]"),
    "longitude": re.compile(r"(geo|[cgtuvx])?lon(g|gitude)?s?(cell|vertex|edge|deg|[cuv])?|glam[tuvf]|lng"),
}
_NOT_A_PLACE = {
    "bnds",
    "bounds",
    "corner",
    "corners",
    "vertices",
    "error",
    "err",
    "std",
    "min",
    "max",
    "delta",
}
_NOT_A_PLACE |= {
    "sat",
    "satellite",
    "sub",
    "subpoint",
    "solar",
    "rotated",
    "qc",
    "flag",
    "index",
    "name",
    "term",
}
_REFERENCES = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures", "grid_mapping")
_LETTERS = "one letter a value"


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
        self.dated: str | None = None  # the variable of the dates, if they are not simply a CF axis
        self.date_source = ""  # where those came from, in words
        for name, variable in self.variables.items():
            if variable.dtype == "S1" and variable.ndim and variable.dims[-1] in self.dims:
                self.variables[name] = variable.copy(deep=False)
                self.variables[name].encoding = {**variable.encoding, _LETTERS: True}

    def along(self, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
        """The other variables that have no dimension outside `dims`."""
        return {n: v for n, v in self.variables.items() if n != self.name and {*dims_of(v)} <= {*dims}}

    def places(self, options: FieldOptions, dims: tuple[str, ...]) -> tuple[str | None, str | None]:
        """The names of the latitude and the longitude."""
        candidates = {name: v for name, v in self.along(dims).items() if v.dtype.kind in "fiu"}
        lat, lon = find_places(candidates, self.listed, infers=options.infers)
        if options.infers and lat and lon and self._is_one_point(lat, lon, options):
            others = {name: v for name, v in candidates.items() if v.dims != candidates[lat].dims}
            lat, lon = find_places(others, self.listed)
        return (
            checked(options.lat_var, candidates, kw.lat_var) if options.lat_var else lat,
            checked(options.lon_var, candidates, kw.lon_var) if options.lon_var else lon,
        )

    def free_dims(self, lat: str | None, lon: str | None) -> list[str]:
        """The data's dimensions that are neither horizontal nor vertical."""
        placed = {dim for place in (lat, lon) if place for dim in self.variables[place].dims}
        if not (lat and lon):
            placed |= {dim for dim in self.dims if self.is_across(dim)}
        return [dim for dim in self.dims if dim not in placed and not self.is_vertical(dim)]

    def time(self, options: FieldOptions) -> tuple[str | None, str | None]:
        """The time dimension and the variable of its stamps. A single step may lack either."""
        candidates = {name: v for name, v in self.along(self.dims).items() if len(dims_of(v)) <= 1}
        if self.dated:
            return next(iter(dims_of(self.variables[self.dated])), None), self.dated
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

    def is_across(self, dim: str) -> bool:
        attrs = self.variables[dim].attrs if dim in self.variables else {}
        is_marked = text(attrs, "axis") in ("X", "Y") or text(attrs, "standard_name").startswith(
            "projection_"
        )
        return is_marked or bool(_ACROSS_NAME.fullmatch(squeezed(dim)))

    def is_version(self, dim: str) -> bool:
        """Whether it counts members, bands, lead times or the like."""
        variable = self.variables.get(dim, xr.Variable((), 0))
        return bool(_VERSION_NAME.fullmatch(squeezed(dim))) or is_duration(variable)

    def _is_one_point(self, lat: str, lon: str, options: FieldOptions) -> bool:
        """Whether these place one point, such as that below a satellite, although the data have many."""
        time = self.time(options)[0] if options.time_var in (None, *self.dims) else None
        sizes = {**self.variables[lat].sizes, **self.variables[lon].sizes}
        spanned = {dim for dim, size in sizes.items() if size > 1}
        others = [
            dim
            for dim, size in self.data.sizes.items()
            if size > 1 and dim != time and not self.is_vertical(str(dim)) and not self.is_version(str(dim))
        ]
        return spanned <= {time} and len(others) > (bool(spanned) or time is None)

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
        if not likely and (flags := [n for n, v in numeric.items() if "flag_meanings" in v.attrs]):
            raise InputError(f"it has only flags or classes; to read them pass {kw('var', flags[0])}")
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


def is_spelt(variable: xr.Variable) -> bool:
    """Whether its last dimension only counts a string's characters."""
    return variable.dtype == "S1" and variable.ndim > 0 and _LETTERS not in variable.encoding


def dims_of(variable: xr.Variable) -> tuple[str, ...]:
    """The dimensions, less the one that only counts a string's characters."""
    return tuple(map(str, variable.dims[:-1] if is_spelt(variable) else variable.dims))


def is_duration(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "m" or unit_seconds(text(variable.attrs, "units")) is not None


def find_places(
    candidates: dict[str, xr.Variable], listed: set[str], *, infers: bool = True
) -> tuple[str | None, str | None]:
    """The likeliest latitude and longitude, with preference to those `listed` as coordinates."""

    def best(role: str, names: list[str]) -> str | None:
        def rank(name: str) -> tuple:
            variable = candidates[name]
            is_array = variable.ndim > 0
            return infers and is_array, name in listed, is_array, _place_score(role, name, variable)

        return max(names, key=rank, default=None)

    marked = {role: [n for n, v in candidates.items() if _place_score(role, n, v)] for role in _PLACES}
    lat, lon = (best(role, names) for role, names in marked.items())
    if not infers:
        return lat, lon
    hinted = {role: [n for n, v in candidates.items() if _hints_at(role, n, v)] for role in _PLACES}
    if not (lat and lon):
        north, east = (
            lat or best("latitude", hinted["latitude"]),
            lon or best("longitude", hinted["longitude"]),
        )
        return (north, east) if north and east else (lat, lon)
    axes = [*candidates[lat].dims, *candidates[lon].dims]
    if len({*axes}) == len(axes) == 2:
        # Beside true positions in two dimensions, the axes are only nominal.
        north, east = (
            best(role, [n for n in (*marked[role], *hinted[role]) if {*candidates[n].dims} == {*axes}])
            for role in _PLACES
        )
        pairs = (north, lat), (east, lon)
        if north and east and not all(_is_broadcast(candidates[a], candidates[b]) for a, b in pairs if a):
            return north, east
    return lat, lon


def _is_broadcast(mesh: xr.Variable, axis: xr.Variable) -> bool:
    return bool((abs(mesh.to_base_variable() - axis.to_base_variable()) < 1e-4).all())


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


def words_of(name: str) -> list[str]:
    """The words of snake_case, camelCase or plain text, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def hints_at(role: str, name: str) -> bool:
    """Whether a word of the name says "latitude" or "longitude", and none says that it is another's."""
    words = words_of(name)
    return any(map(_PLACE_WORDS[role].fullmatch, words)) and _NOT_A_PLACE.isdisjoint(words)


def _hints_at(role: str, name: str, variable: xr.Variable) -> bool:
    units, about = squeezed(text(variable.attrs, "units")), text(variable.attrs, "long_name")
    if text(variable.attrs, "standard_name") not in ("", role) or "rotated" in about.lower():
        return False
    if units.startswith(("deg", "rad")):
        return hints_at(role, name) or (role in words_of(about) and hints_at(role, f"{name} {about}"))
    return not units and hints_at(role, name)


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
        bool({"sample_dimension", "instance_dimension", "cf_role"} & {*variable.attrs})
        or ("flag_meanings" in variable.attrs and not has_codes_among_values(variable))
        or squeezed(name) in ("date", "datetime")
        or "yyyy" in text(variable.attrs, "units").lower()
        or any(_hints_at(role, name, variable) for role in _PLACES)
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
