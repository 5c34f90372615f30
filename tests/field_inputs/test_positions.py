"""Positions under other names, and the projection."""

import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import DAYS, LAT, LON, field, truth

from lenkf_dist import InputError, LenkfWarning, assimilate, ingest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NORTH, EAST = (axis.ravel() for axis in np.meshgrid(LAT, LON, indexing="ij"))
POLAR = {"grid_mapping_name": "polar_stereographic", "straight_vertical_longitude_from_pole": -45.0}
POLAR |= {"standard_parallel": 70.0, "latitude_of_projection_origin": 90.0}


def cells(**variables):
    values = (("time", "cell"), truth().reshape(6, -1))
    return xr.Dataset({"sst": values, **variables}, {"time": ("time", np.arange(6), DAYS)})


def projected(**variables):
    dataset = field().rename(lat="y", lon="x").assign(crs=((), 0, POLAR), **variables)
    dataset["sst"].attrs["grid_mapping"] = "crs"
    about = {axis: {"standard_name": f"projection_{axis}_coordinate", "units": "m"} for axis in "xy"}
    return dataset.assign_coords(y=("y", LAT * 1e4, about["y"]), x=("x", LON * 1e4, about["x"]))


@pytest.mark.parametrize(
    ("lat", "lon", "units"),
    [
        ("latCell", "lonCell", "rad"),
        ("clat", "clon", "radian"),
        ("grid_center_lat", "grid_center_lon", "degrees"),
        ("gphit", "glamt", ""),
        ("StationLatitude", "StationLongitude", ""),
    ],
)
def test_positions_under_other_names(peek, lat, lon, units):
    scale = np.pi / 180 if units.startswith("rad") else 1
    places = {name: ("cell", scale * one, {"units": units}) for name, one in ((lat, NORTH), (lon, EAST))}
    grid = peek(cells(lat_error=("cell", np.ones(12)), **places), var="sst").grid
    np.testing.assert_allclose([grid.latitude, grid.longitude], [NORTH, EAST])


def test_radians_without_units_are_announced(peek):
    with pytest.warns(LenkfWarning, match="taken as radians"):
        grid = peek(cells(latCell=("cell", np.radians(NORTH)), lonCell=("cell", np.radians(EAST)))).grid
    np.testing.assert_allclose(grid.longitude, EAST)


def test_true_positions_beat_nominal_axes(peek):
    north, east = (one.reshape(3, 4) + 0.1 * EAST.reshape(3, 4) for one in (NORTH, EAST))
    grid = peek(field().assign(geolat=(("lat", "lon"), north), geolon=(("lat", "lon"), east))).grid
    np.testing.assert_array_equal([grid.latitude, grid.longitude], [north.ravel(), east.ravel()])
    assert grid.coords["lat"].values.tolist() == LAT.tolist()


@pytest.mark.parametrize("dims", [(), ("time",)])
def test_the_point_below_a_satellite_is_no_position(peek, dims):
    below = np.linspace(0, 1, 6) if dims else 0.0
    grid = peek(projected(lat=(dims, below), lon=(dims, below - 75))).grid
    assert grid.latitude is None and grid.positions[0].tolist() == [LAT[0] * 1e4, LON[0] * 1e4]


def test_scattered_cells_go_by_x_and_y_or_with_a_warning_by_their_order(read, peek):
    grid = peek(cells(xCell=("cell", EAST), yCell=("cell", NORTH))).grid
    np.testing.assert_array_equal(grid.positions.T, [NORTH, EAST])
    with pytest.warns(LenkfWarning, match="no positions were found along cell"):
        read(cells(cell=np.arange(100, 112)))


def test_files_in_different_projections_are_refused(read):
    other = projected().assign(crs=((), 0, POLAR | {"latitude_of_projection_origin": -90.0}))
    with pytest.raises(InputError, match="latitude_of_projection_origin"):
        read(projected(), other.assign_coords(time=other.time.copy(data=other.time + 6)))


def test_the_projection_and_other_coordinates_reach_the_result(tmp_path):
    dataset = projected().assign_coords(height=(("y", "x"), NORTH.reshape(3, 4)))
    store = ingest(dataset, tmp_path / "a.zarr")
    assimilate(tmp_path / "a.zarr", tmp_path / "a.nc", members=4, model_error_sd=1, workers=0).close()
    for values in (store["sst"], xr.load_dataset(tmp_path / "a.nc")["analysis_sd"]):
        assert values.coords[values.attrs["grid_mapping"]].attrs.items() >= POLAR.items()
        np.testing.assert_array_equal(values["height"], dataset["height"])
