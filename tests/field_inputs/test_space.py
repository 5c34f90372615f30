import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import LAT, LON, field, truth, values_of

from lenkf_dist import InputError, LenkfWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def levels():
    sst = field()["sst"]
    both = xr.concat([sst, sst + 1], "level").assign_coords(level=[850, 500])
    return both.transpose("time", ...).to_dataset()


def curvilinear():
    lon, lat = np.meshgrid(LON, LAT)
    dataset = field(coordinates="nav_lat nav_lon").drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return dataset.assign(nav_lat=(("y", "x"), lat + np.arange(4)), nav_lon=(("y", "x"), lon))


def test_a_level_must_be_chosen_and_the_message_says_how(read):
    with pytest.raises(InputError, match=r"\(850, 500\).*`sel=.level=850.`"):
        read(levels())
    with pytest.raises(InputError, match=r"selects nothing.*500, 850"):
        read(levels(), sel="level=700")
    with pytest.raises(InputError, match="did you mean 'level'"):
        read(levels(), sel="lev=500")
    store = read(levels(), sel={"level": 500})
    np.testing.assert_array_equal(values_of(store), truth() + 1)
    assert store.coordinates()["level"] == 500
    with pytest.raises(InputError, match=r"`sel=.level=0.`"):
        read(levels().drop_vars("level"))
    assert read(levels().isel(level=[0])).space_dims == ("lat", "lon")


def test_variables_are_listed_and_helpers_ignored(read):
    dataset = field().assign(weights=("lat", np.ones(3)), date=("time", np.arange(6)))
    assert read(dataset).name == "sst"
    with pytest.raises(InputError, match="`var`: sst, air"):
        read(dataset.assign(air=dataset["sst"]))
    with pytest.raises(InputError, match="`var` takes sst"):
        read(dataset, var="lat")
    with pytest.raises(InputError, match="did you mean 'sst'"):
        read(dataset, var="SST")


def test_a_variable_in_a_group(read, tmp_path):
    field().drop_vars("sst").to_netcdf(tmp_path / "g.nc")
    field().drop_vars(["time", "lat", "lon"]).to_netcdf(tmp_path / "g.nc", mode="a", group="ocean")
    with pytest.raises(InputError, match="GROUP/NAME"):
        read(tmp_path / "g.nc")
    store = read(tmp_path / "g.nc", var="ocean/sst")
    np.testing.assert_array_equal(values_of(store), truth())
    assert (store.latitude[-1], store.time.labels[0]) == (10, "2000-01-01")


def test_region_and_period_whatever_the_latitude_order(read):
    store = read(
        field().isel(lat=[2, 1, 0]), sel=["latitude=0:10,lon=-190:-175", "time=2000-01-02:2000-01-04"]
    )
    np.testing.assert_array_equal(values_of(store), truth()[1:4, [2, 1], 1:3])
    assert store.latitude.tolist() == [10, 10, 0, 0]
    assert read(field(), sel={"time": slice("2000-01-05T00:00", None)}).stages == 2
    assert read(field(), sel="lat=1,lon=-171").longitude.tolist() == [190]
    with pytest.raises(InputError, match="no time step is left"):
        read(field(), sel="time=1990")


def test_a_region_across_the_seam_is_in_one_piece(read):
    store = read(field(lon=np.array([-170.0, -10, 10, 170])), sel="lon=160:-160")
    assert store.coordinates()["lon"].values.tolist() == [170, 190]
    np.testing.assert_array_equal(values_of(store), truth()[:, :, [3, 0]])


def test_curvilinear_grids_keep_their_positions_and_can_be_cut(read):
    np.testing.assert_array_equal(read(curvilinear()).latitude, curvilinear()["nav_lat"].values.ravel())
    store = read(curvilinear(), sel="lat=1.5:10.5")
    expected = curvilinear()["sst"].where(
        (curvilinear()["nav_lat"] > 1.5) & (curvilinear()["nav_lat"] < 10.5)
    )
    np.testing.assert_array_equal(values_of(store), expected[:, 1:])


def test_positions_repeated_at_every_step_are_a_grid(read):
    dataset = curvilinear()
    for name in ("nav_lat", "nav_lon"):
        dataset[name] = dataset[name].expand_dims(time=6)
    assert read(dataset).coordinates()["nav_lat"].dims == ("y", "x")


def test_cells_without_a_position_are_reported(read):
    dataset = curvilinear()
    dataset["nav_lat"][0, 0] = 1e20
    with pytest.warns(LenkfWarning, match="1 cells have no latitude"):
        assert np.isnan(values_of(read(dataset))).sum() == 6


def test_projected_and_rotated_axes_are_not_latitudes(read):
    dataset = field(lat=LAT * 1000).rename(lat="y", lon="x")
    dataset["y"].attrs, dataset["x"].attrs = (
        {"units": "m"},
        {"units": "degrees", "standard_name": "grid_longitude"},
    )
    store = read(dataset)
    assert store.latitude is None
    assert store.positions[0].tolist() == [-10000, 160]
    with pytest.raises(InputError, match="`lat_var`"):
        read(field(lat=LAT * 20))


def test_stations_with_time_last_and_names(read):
    dataset = xr.Dataset(
        {
            "rain": (("station", "time"), truth()[:, :, 0].T),
            "lat": ("station", np.radians(LAT), {"units": "radians"}),
            "lon": ("station", LON[:3]),
            "name": (("station", "chars"), np.array(["ab", "c", "de"], "S2").view("S1").reshape(3, 2)),
        },
        coords={"time": field()["time"]},
    )
    store = read(dataset, sel="name=ab,de")
    np.testing.assert_array_equal(values_of(store), truth()[:, [0, 2], 0])
    np.testing.assert_allclose(store.latitude, [-10, 10])
    assert store.coordinates()["name"].values.tolist() == ["ab", "de"]


def test_gathered_cells_get_their_positions(read):
    dataset = field().drop_vars("sst").assign(sst=(("time", "sea"), truth()[:, 0, :2]))
    store = read(dataset.assign_coords(sea=("sea", [1, 11], {"compress": "lat lon"})))
    assert (store.latitude.tolist(), store.longitude.tolist()) == ([-10, 10], [170, 190])


def test_a_single_series(read):
    store = read(field().isel(lat=0, lon=0))
    assert (store.space_dims, store.cells, store.latitude.tolist()) == ((), 1, [-10])
    np.testing.assert_array_equal(values_of(store), truth()[:, 0, 0])
