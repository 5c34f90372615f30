import numpy as np
import pytest
import xarray as xr
from field_inputs.field_files import DAYS, LAT, LON, values_of

from lenkf_dist import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STATION, TIME = np.array([0, 0, 0, 1, 2, 2]), np.array([0.0, 1, 2, 1, 2, 0])
VALUES = np.arange(1.0, 7)
EXPECTED = np.array([[1, np.nan, 6], [2, 4, np.nan], [3, np.nan, 5]])


def stations(**variables):
    return xr.Dataset({"lat": ("station", LAT), "lon": ("station", LON[:3]), **variables})


def contiguous(time=TIME):
    counts = ("station", np.bincount(STATION), {"sample_dimension": "obs"})
    return stations(size=counts, time=("obs", time, DAYS), sst=("obs", VALUES))


def indexed():
    index = ("obs", STATION, {"instance_dimension": "station"})
    return stations(which=index, time=("obs", TIME, DAYS), sst=("obs", VALUES)).isel(obs=[4, 0, 3, 2, 5, 1])


def padded():
    time = [[0, 1, 2], [1, np.nan, np.nan], [2, 0, np.nan]]
    values = [[1, 2, 3], [4, np.nan, np.nan], [5, 6, np.nan]]
    return stations(time=(("station", "obs"), time, DAYS), sst=(("station", "obs"), values))


def profiles():
    return stations(
        which=("profile", STATION, {"instance_dimension": "station"}),
        size=("profile", np.full(6, 2), {"sample_dimension": "obs"}),
        time=("profile", TIME, DAYS),
        depth=("obs", np.tile([0.0, 50], 6), {"positive": "down"}),
        sst=("obs", np.column_stack([VALUES, -VALUES]).ravel(), {"coordinates": "time depth"}),
    )


@pytest.mark.parametrize("layout", [contiguous, indexed, padded])
def test_each_ragged_layout_becomes_time_by_station(read, tiny_blocks, layout):
    store = read(layout())
    np.testing.assert_array_equal(values_of(store), EXPECTED)
    assert (store.latitude.tolist(), store.is_binned) == (LAT.tolist(), False)
    part = read(layout(), sel=["lat=0:10", "time=2000-01-02:"])
    np.testing.assert_array_equal(values_of(part), EXPECTED[1:, 1:])


def test_profiles_need_a_depth(read):
    with pytest.raises(InputError, match=r"several values of depth.*`sel="):
        read(profiles())
    np.testing.assert_array_equal(values_of(read(profiles(), sel="depth=50")), -EXPECTED)


def test_stations_with_their_own_clocks_are_gathered_into_steps(read):
    jittered = contiguous(TIME + np.arange(6) / 10)
    with pytest.warns(UserWarning, match="`time_step`"):
        assert read(jittered).stages == 6
    np.testing.assert_array_equal(values_of(read(jittered, time_step="1d")), EXPECTED)


def test_counts_that_do_not_fit_the_records_are_refused(read):
    for counts, cause in (([3, 1, 9], "counts 13 records of 6"), ([3, 1, 1], "belong to no station")):
        dataset = contiguous()
        dataset["size"].values = counts
        with pytest.raises(InputError, match=cause):
            read(dataset)


def test_moving_points_need_a_grid(read):
    track = xr.Dataset(
        {
            "lat": ("obs", LAT[STATION]),
            "lon": ("obs", np.zeros(6)),
            "time": ("obs", TIME, DAYS),
            "sst": ("obs", VALUES),
        }
    )
    with pytest.raises(InputError, match="`grid`"):
        read(track)
    np.testing.assert_array_equal(values_of(read(track, grid=10))[:, :, 0], EXPECTED)
