"""Cut pacific_winds.nc from the US Navy monthly winds in Debian's ferret-datasets package."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

REGION = {"lat": slice(-30, 30), "lon": slice(120, 290)}


def cut_sample(folder: Path) -> xr.Dataset:
    winds = xr.load_dataset(folder / "monthly_navy_winds.cdf")["VWND"]
    winds = winds.rename(TIME="time", FNOCY="lat", FNOCX="lon").sel(REGION)
    relief = xr.load_dataset(folder / "etopo60.cdf")["ROSE"]
    ocean = relief.interp(ETOPO60Y=winds["lat"], ETOPO60X=winds["lon"]).values < 0
    # The source steps by a twelfth of a year, so its stamps wander about the middle of each month.
    middles = winds["time"].values.astype("datetime64[M]") + np.timedelta64(14, "D")
    about = {"standard_name": "northward_wind", "long_name": "monthly mean meridional wind", "units": "m s-1"}
    return xr.Dataset(
        {"vwnd": (("time", "lat", "lon"), np.where(ocean, winds.values, np.nan), about)},
        coords={
            "time": ("time", middles.astype("datetime64[ns]"), {"standard_name": "time", "axis": "T"}),
            "lat": ("lat", winds["lat"].values, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", winds["lon"].values, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        attrs={
            "Conventions": "CF-1.8",
            "title": "Monthly meridional surface wind over the tropical Pacific, 1982 to 1992",
            "source": "monthly_navy_winds.cdf and etopo60.cdf, distributed with NOAA PMEL's Ferret",
            "history": "cut and land-masked by data/make_sample.py of lenkf-dist",
            "license": "public domain; see NOTICE beside this file",
        },
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, default=Path("/usr/share/ferret-vis/data"))
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).with_name("pacific_winds.nc"))
    args = parser.parse_args()
    encoding = {
        "vwnd": {"dtype": "float32", "zlib": True, "shuffle": True},
        "time": {"units": "days since 1982-01-01", "calendar": "standard", "dtype": "int32"},
        "lat": {"_FillValue": None},
        "lon": {"_FillValue": None},
    }
    cut_sample(args.source).to_netcdf(args.output, encoding=encoding)


if __name__ == "__main__":
    main()
