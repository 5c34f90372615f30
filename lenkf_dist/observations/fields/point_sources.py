"""Point observations as batches of one form, and those of NetCDF."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.fields.attributes import canonical_units
from lenkf_dist.observations.fields.calendars import GREGORIAN, TimeAxis
from lenkf_dist.observations.fields.coordinates import LATITUDE, LONGITUDE, degrees
from lenkf_dist.observations.fields.levels import Level
from lenkf_dist.observations.fields.samples import Samples
from lenkf_dist.options import FieldOptions


@dataclass(frozen=True)
class Points:
    """One batch. Any field of a point may be NaN."""

    name: str
    attrs: dict[str, Any]
    time: TimeAxis
    lat: np.ndarray
    lon: np.ndarray
    value: np.ndarray
    error: np.ndarray | None
    levels: list[Level]
    remarks: list[str]  # warnings
    time_source: str
    left_out: Counter[str] = field(default_factory=Counter)  # rows that are not among them, by reason
    station: np.ndarray | None = None  # each one's name
    table: dict[str, Any] = field(default_factory=dict)  # the names of its table's columns, by role


def sample_points(samples: Samples, options: FieldOptions) -> Iterator[Points]:
    if not samples.lat or not samples.lon:
        raise InputError(
            f"{kw.grid} needs latitudes and longitudes; name them with {kw.lat_var} and {kw.lon_var}"
        )
    for batch in samples.batches():
        lat, lon = (
            in_degrees(
                name, samples.column(name, batch.index), about, samples.variables[name].attrs.get("units")
            )
            for name, about in ((samples.lat, LATITUDE), (samples.lon, LONGITUDE))
        )
        yield Points(
            samples.catalogue.name,
            samples.attrs,
            batch.time,
            lat,
            lon,
            batch.values,
            samples.errors(batch),
            samples.levels(batch),
            samples.remarks,
            samples.time_source,
        )


def in_degrees(name: str, values: np.ndarray, about: dict[str, str], units: str | None = None) -> np.ndarray:
    return degrees(name, xr.Variable("point", values, {"units": units}), about).astype(float)


def check_alike(points: Points, first: Points) -> None:
    def kind(one: Points) -> tuple:
        calendar = "standard" if one.time.calendar in GREGORIAN else one.time.calendar
        return one.name, canonical_units(one.attrs.get("units", "")), calendar, one.error is None

    if kind(points) != kind(first):
        raise InputError("its variable, units, calendar or errors conflict with the earlier points'")


def plain_name(column: str) -> str:
    return re.sub(r"\W+", "_", column).strip("_") or "value"
