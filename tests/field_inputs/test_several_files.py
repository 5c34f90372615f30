import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import DAYS, LAT, LON, field, save, truth, values_of

from lenkf_dist import InputError, LenkfWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EARLY, LATE = slice(0, 4), slice(2, 6)


def test_a_file_for_each_step_with_a_scalar_time(read, tmp_path):
    for name, step in zip("fedcba", range(6), strict=True):
        save(field().isel(time=step), tmp_path / f"day_{name}.nc")
    np.testing.assert_array_equal(values_of(read(tmp_path / "day_*.nc")), truth())


def test_an_overlap_with_an_undeclared_fill_is_no_conflict(read):
    late = field().isel(time=LATE).copy(deep=True)
    late["sst"][:, 0, 0] = -9999
    with pytest.warns(LenkfWarning, match="-9999"):
        store = read(late, field().isel(time=EARLY))
    expected = truth()
    expected[4:, 0, 0] = np.nan
    np.testing.assert_array_equal(values_of(store), expected)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (field(truth() + 0.01, units="degC"), r"in0\.nc and .*in1\.nc overlap at the time 2000-01-01"),
        (field(time_attrs=DAYS | {"calendar": "noleap"}), "calendar noleap.*`calendar`"),
        (field(units="K"), "units 'degC'.*'K'"),
        (field(lat=LAT + 5), "another grid"),
        (field().isel(lon=[0, 1]), "another grid"),
        (field().rename(sst="air"), "holds air"),
        (field().assign_coords(depth=10.0), "depth = 10"),
    ],
)
def test_conflicts_are_refused(read, other, cause):
    if "depth" in other.coords:
        other["sst"].attrs["coordinates"] = "depth"
    with pytest.raises(InputError, match=cause):
        read(field(units="degC", coordinates="depth").assign_coords(depth=0.0), other)


def test_a_repeated_time_in_one_file(read):
    assert read(field().isel(time=[0, 1, 1, 2])).stages == 3
    with pytest.raises(InputError, match="repeats the time 2000-01-02"):
        read(field(time=[0.0, 1, 1, 2]))


def test_poles_and_longitude_conventions_make_one_grid(read):
    globe = field(lat=np.array([-90.0, 0, 90]), lon=np.array([0.0, 90, 180, 270]), units="deg C")
    rolled = globe.roll(lon=2).assign_coords(lon=[-180.0, -90, 0, 90]).rename(lon="longitude")
    rolled["sst"].attrs["units"] = "Celsius"
    store = read(globe.isel(time=EARLY), rolled.isel(time=LATE))
    np.testing.assert_array_equal(values_of(store), truth())


def test_station_lists_are_joined(read):
    stations = xr.Dataset(
        {"sst": (("time", "id"), truth()[:, :, 0]), "lat": ("id", LAT), "lon": ("id", LON[:3])},
        coords={"time": field()["time"], "id": [7, 8, 9]},
    )
    store = read(stations.isel(time=EARLY, id=[0, 1]), stations.isel(time=LATE, id=[2, 1]))
    expected = truth()[:, :, 0]
    expected[4:, 0] = expected[:2, 2] = np.nan
    np.testing.assert_array_equal(values_of(store), expected)
    assert store.coordinates()["id"].values.tolist() == [7, 8, 9]


def reencode(dataset, path, rng):
    """Save the same field under randomly chosen conventions; the bound on the error that they add."""
    values, bound = dataset["sst"].values, 0.0
    if rng.random() < 0.5:
        scale, offset = rng.uniform(0.001, 0.01), rng.uniform(5, 25)
        values, bound = np.nan_to_num(np.round((values - offset) / scale), nan=-32000).astype("i2"), scale / 2
        attrs = {"scale_factor": scale, "add_offset": offset, "missing_value": np.int16(-32000)}
    else:
        fill = rng.choice([1e20, -999.9, -1.0])
        values, attrs = (
            np.nan_to_num(values, nan=fill).astype(rng.choice(["f4", "f8"])),
            {"missing_value": fill},
        )
    unit, per_day = [("days", 1), ("hours", 24), ("seconds", 86400)][rng.integers(3)]
    epoch, lead = [("2000-01-01", 0), ("1900-1-1 0:0:0", 36524), ("1970-01-01T00:00:00Z", 10957)][
        rng.integers(3)
    ]
    time = ((dataset["time"].values + lead) * per_day).astype(rng.choice(["f4", "f8"]))
    lon = (LON + 180) % 360 - 180 if rng.random() < 0.5 else LON + rng.uniform(-1e-3, 1e-3, 4)
    result = field(values, time, {"units": f"{unit} since {epoch}"}, LAT.astype("f4"), lon, **attrs)
    result = result.isel(time=rng.permutation(len(time)), lat=slice(None, None, rng.choice([1, -1])))
    result = result.transpose(*rng.permutation(["time", "lat", "lon"]).tolist())
    result = result.rename(time=str(rng.choice(["T", "valid_time"])), lat=str(rng.choice(["Y", "latitude"])))
    form = rng.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", "2", "3"])
    chunks = tuple(int(rng.integers(1, size + 1)) for size in result["sst"].shape)
    if form in "23":
        result.to_zarr(path, zarr_format=int(form), consolidated=False, encoding={"sst": {"chunks": chunks}})
    else:
        save(result, path, str(form), **({"chunksizes": chunks, "zlib": True} if form == "NETCDF4" else {}))
    return bound


@pytest.mark.parametrize("seed", range(16))
def test_any_reencoding_and_split_gives_the_same_field(read, tmp_path, tiny_blocks, seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((12, 3, 4)) < 0.2, np.nan, truth(12, seed))
    whole = field(values, time=np.arange(12) / 4)
    owner = rng.permutation(np.arange(12) % rng.integers(1, 4))
    paths = [tmp_path / f"part{index}" for index in range(owner.max() + 1)]
    steps = [(owner == index) | (rng.random(12) < 0.2) for index in range(len(paths))]
    bounds = [reencode(whole.isel(time=own), path, rng) for own, path in zip(steps, paths, strict=True)]
    store = read(*paths)
    order = np.lexsort((store.longitude.round() % 360, store.latitude))
    found = values_of(store).reshape(12, -1)[:, order]
    np.testing.assert_allclose(found, values.reshape(12, -1), atol=max(bounds) + 1e-5)
    assert store.time.elapsed.tolist() == list(range(12))
    assert store.time.labels[-1] == "2000-01-03 18:00"
