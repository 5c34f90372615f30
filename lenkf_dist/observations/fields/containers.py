"""GRIB, GeoTIFF and zipped Zarr, opened as NetCDF is: with nothing decoded and nothing read."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import InputError, import_extra, kw

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BAND_DATE = re.compile(r"(?<!\d)((?:18|19|20|21)\d\d)[-_./]?([01]\d)[-_./]?([0-3]\d)(?:[T _](\d\d:?\d\d))?")


def is_grib(head: bytes, name: str) -> bool:
    """A bulletin's header may come before the first message."""
    return bool(re.search(rb"(?s)GRIB...[\x01\x02]", head[: None if ".gr" in name.lower() else 128]))


def zipped_group(path: Path) -> str | None:
    """Where in a zip archive its Zarr group lies, if it has one."""
    try:
        with zipfile.ZipFile(path) as archive:
            return group_among(archive.namelist())
    except zipfile.BadZipFile:
        raise InputError(f"{path} is a truncated or damaged zip archive; get a complete copy") from None


def group_among(members: list[str]) -> str | None:
    groups = [name.split("/")[:-1] for name in members if name.rpartition("/")[2] in ("zarr.json", ".zgroup")]
    return "/".join(sorted(groups, key=len)[0]) if groups else None


def open_grib(path: Path, group: str, name: str | None) -> xr.Dataset:
    """`group` holds KEY=VALUE filters, for messages that make no one array."""
    cfgrib = import_extra("cfgrib", "grib", "a GRIB file")
    pairs = (part.partition("=") for part in group.split("/") if part)
    keys: dict[str, Any] = {key: int(value) if value.isdecimal() else value for key, _, value in pairs}
    undecoded: dict[str, Any] = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta", "cache"), False
    )
    try:
        # Without an index, which cfgrib would write beside the input.
        dataset = xr.open_dataset(
            path,
            engine="cfgrib",
            indexpath="",
            errors="raise",
            filter_by_keys=keys | ({"cfVarName": name} if name else {}),
            **undecoded,
        )
        if dataset.data_vars:
            return dataset
    except cfgrib.DatasetBuildError as error:
        if name and len(error.args) > 2:
            key, filters = error.args[1:3]
            choices = [
                kw("var", "/".join(filter(None, [group, f"{key}={one[key]}", name]))) for one in filters
            ]
            raise InputError(f"it has {name} with several {key}; choose one: {', '.join(choices)}") from None
    except Exception as error:  # ecCodes has errors of its own
        raise InputError(f"cannot open it as GRIB ({error}); it may be truncated or damaged") from None
    names = list(dict.fromkeys(message["cfVarName"] for _, message in cfgrib.FileStream(str(path)).items()))
    if name is None and len(names) == 1:
        return open_grib(path, group, names[0])
    problem = f"no one array {'/'.join(filter(None, [group, name]))}" if name else "several variables"
    raise InputError(f"it has {problem}; choose one with {kw.var}: {', '.join(names)}")


def open_geotiff(path: Path, name: str | None) -> xr.Dataset:
    """The bands are one variable, of any name. If their descriptions are dates, they are its steps."""
    import_extra("rioxarray", "geotiff", "a GeoTIFF")
    try:
        raster = xr.open_dataset(path, engine="rasterio", mask_and_scale=False, cache=False)
    except Exception as error:  # GDAL has errors of its own
        raise InputError(f"cannot open it as a GeoTIFF ({error}); it may be truncated or damaged") from None
    with import_extra("rasterio", "geotiff", "a GeoTIFF").open(path) as file:
        described, packings = (
            [words or "" for words in file.descriptions],
            {*zip(file.scales, file.offsets, strict=True)},
        )
    if len(packings) > 1:
        raise InputError("its bands are scaled differently; split them with gdal_translate -b")
    dataset = raster.rio.write_coordinate_system() if raster.rio.crs else raster.copy()
    dates = [_BAND_DATE.search(words) for words in described]
    if all(dates):
        stamps = np.array(["{}-{}-{} {}".format(*date.groups("")).strip() for date in dates if date], object)
        dataset = dataset.rename(band="time").assign_coords(time=stamps)
    elif len(described) == 1:
        dataset = dataset.isel(band=0, drop=True)
    elif name in described:
        dataset = dataset.isel(band=described.index(name), drop=True)
    elif all(described) and not any(re.search(r"\d", words) for words in described):
        raise InputError(f"it has several variables; choose one with {kw.var}: {', '.join(described)}")
    if len(described) > 1 or all(dates):
        dataset["band_data"].attrs.pop("long_name", None)
    dataset = dataset.rename(band_data=name or "band_data")
    dataset.set_close(raster._close)
    return dataset
