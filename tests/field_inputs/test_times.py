import cftime
import numpy as np
import pytest
from field_inputs.field_files import field, truth, values_of

from lenkf_dist import InputError, LenkfWarning
from lenkf_dist.observations.fields.time_decoding import decode_time
from lenkf_dist.observations.fields.timeline import Timeline
from lenkf_dist.options import FieldOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def timeline(values, units=None, calendar=None, **attrs):
    attrs |= {"units": units, "calendar": calendar}
    return Timeline(decode_time("time", np.asarray(values), attrs, FieldOptions()))


@pytest.mark.parametrize(
    ("values", "units", "calendar", "first", "last"),
    [
        ([-23.5, -22.5, -21.5], "months since 1960-01-01", "360", "1958-01-16", "1958-03-16"),
        ([0, 1, 2], "months since 1960-01-31", None, "1960-01-31", "1960-03-31"),
        ([0, 1, 2], "Months since 1999-12", "Gregorian", "1999-12-01", "2000-02-01"),
        ([0, 1, 2], "years since 1850-07-01", "no_leap", "1850-07-01", "1852-07-01"),
        ([1958.04, 1958.13, 1958.21], "Years", None, "1958-01-16", "1958-03-16"),
        (np.float32(1990 + np.arange(3) / 12), None, None, "1990-01-01", "1990-03-01"),
        (np.round(2001 + np.arange(3) / 365, 4), "decimal_year", None, "2001-01-01", "2001-01-03"),
        ([366, 1096.485, 1826.97], "hour since 0000-01-01 00:00:00", None, "0000-01-16", "0000-03-18"),
        ([6113, 6144, 6174], "days since 0000-00-00 00:00:00", "365_days", "0016-10-01", "0016-12-01"),
        ([730485, 730486, 730487], "days since 0000-01-01", None, "2000-01-01", "2000-01-03"),
        ([17067072, 17067096, 17067120], "hours since 1-1-1 00:00:0.0", None, "1948-01-01", "1948-01-03"),
        ([58, 59, 60], "days since 2001-01-01", "366_day", "2001-02-28", "2001-03-01"),
        ([58, 59, 60], "days since 1900-01-01", "JULIAN", "1900-02-28", "1900-03-01"),
        ([58, 59, 60], "days since 2000-01-01", "360-day", "2000-02-29", "2000-03-01"),
        ([0, 1, 2], "hrs since 2000-01-01T06:00:00+05:30", None, "2000-01-01 00:30", "2000-01-01 02:30"),
        ([0, 1, 2], "days since 14-JAN-1980 14:00:00", None, "1980-01-14", "1980-01-16"),
        ([19991231.5, 20000101.5, 20000102.5], "day as %Y%m%d.%f", None, "1999-12-31", "2000-01-02"),
        ([199911, 199912, 200001], "YYYYMM", None, "1999-11-01", "2000-01-01"),
        ([1999123118, 2000010100, 2000010106], None, None, "1999-12-31 18:00", "2000-01-01 06:00"),
        (np.float32(36524 + np.arange(3) / 24), "days since 1900-1-1", None,
         "2000-01-01 00:00", "2000-01-01 02:00"),
        (np.float32(946684800 + 3600 * np.arange(3)), "s since 1970-1-1", None,
         "2000-01-01 00:00", "2000-01-01 02:00"),
        ([366, 367, 368], "days since 0000-01-01", "julian", "0001-01-01", "0001-01-03"),
        ([-3000, -2900, -2800], "years since 1950-01-01", None, "-1050-01-01", "-0850-01-01"),
        ([0, 6, 12], None, None, "0", "12"),
    ],
)  # fmt: skip
def test_each_way_of_writing_time_gives_regular_dates(values, units, calendar, first, last):
    time = timeline(values, units, calendar)
    assert (time.labels[0], time.labels[-1]) == (first, last)
    assert time.elapsed.tolist() == [0, 1, 2]


@pytest.mark.parametrize("units", ["days since 01-02-1990", "days since 2000-13-01", "d@ys since 2000-01-01"])
def test_doubtful_epochs_are_refused(units):
    with pytest.raises(InputError, match="`time_units`"):
        timeline([0, 1], units)


def test_skipped_and_uneven_steps_show_in_elapsed_time():
    months = timeline([14, 45, 105], "days since 2001-01-01")
    assert months.elapsed.tolist() == [0, 1, 3]
    assert months.step_days == pytest.approx(30.44, abs=0.01)
    assert timeline([0, 2, 4, 5, 7], "days since 2001-01-01").elapsed.tolist() == [0, 1, 2, 2.5, 3.5]


def test_phases_follow_the_calendar():
    time = timeline([0, 90.25, 360], "days since 2000-01-01", "360_day")
    np.testing.assert_allclose(time.year_phase, [0, 90.25 / 360, 0])
    np.testing.assert_allclose(time.day_phase, [0, 0.25, 0])
    assert timeline([0, 1]).year_phase is None


def test_count_until_includes_the_whole_period_named():
    time = timeline(np.arange(36) + 0.5, "months since 1989-01-01", "360_day")
    assert [time.count_until(text) for text in ("1988", "1990", "1990-06", "1990-12-31")] == [0, 24, 18, 24]
    assert timeline([0, 6, 12]).count_until("6") == 2
    with pytest.raises(InputError, match="1990-12"):
        time.count_until("last spring")


def test_any_axis_name_position_and_order(read):
    shuffled = field().isel(time=[3, 0, 5, 1, 4, 2]).rename(time="T").transpose("lon", "T", "lat")
    store = read(shuffled)
    assert (store.time_dim, store.input_dims) == ("T", ("lon", "T", "lat"))
    np.testing.assert_array_equal(values_of(store), truth().transpose(0, 2, 1))


def test_an_auxiliary_time_beats_a_counter(read):
    dataset = field(time=np.zeros(6), time_attrs={"axis": "T"}, coordinates="centred")
    dataset["centred"] = ("time", np.arange(6.0), {"units": "days since 2015-01-01"})
    assert read(dataset).time.labels[-1] == "2015-01-06"


def test_dates_written_as_characters(read):
    dataset = field().drop_vars("time")
    stamps = np.array([f"2000-01-0{day}_00:00:00" for day in range(1, 7)], "S")
    dataset["Times"] = (("time", "chars"), stamps.view("S1").reshape(6, -1))
    assert read(dataset).time.labels[-1] == "2000-01-06"


def test_means_stamped_at_the_end_of_their_bounds_move_to_the_middle(read):
    dataset = field(time=[31.0, 59, 90], time_attrs={"units": "days since 2001-01-01", "bounds": "edges"})
    dataset["edges"] = (("time", "nv"), [[0.0, 31], [31, 59], [59, 90]])
    assert read(dataset).time.labels == ["2001-01-16", "2001-02-15", "2001-03-16"]


def test_a_step_without_a_time_is_reported(read):
    with pytest.warns(LenkfWarning, match="1 steps have no time"):
        assert read(field(time=[0, 1, np.nan])).stages == 2


def test_flags_settle_an_unreadable_axis(read):
    dataset = field(time_attrs={"units": "moons since 2000-01-01", "calendar": "lunar"})
    with pytest.raises(InputError, match=r"in0\.nc.*lunar.*`calendar`"):
        read(dataset)
    with pytest.raises(InputError, match=r"moons.*`time_units`"):
        read(dataset, calendar="noleap")
    assert read(dataset, calendar="noleap", time_units="months since 2000-01").time.labels[-1] == "2000-06-01"
    assert read(dataset, time_units="none").time.step_days is None


def test_an_unmarked_axis_is_time_only_if_nothing_else_can_be(read):
    with pytest.warns(UserWarning, match="no dates were found"):
        assert read(field().drop_vars("time").rename(time="record")).time_dim == "record"
    bare = field().drop_vars(["time", "lat", "lon"]).rename(time="a", lat="b", lon="c")
    with pytest.raises(InputError, match="`time_var`"):
        read(bare)
    with pytest.warns(UserWarning, match="no (dates|positions) were found"):
        store = read(bare, time_var="a")
    assert store.latitude is None
    assert store.positions[-1].tolist() == [2, 3]


CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]
UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 1e-3}
EPOCHS = [
    "0001-01-01",
    "0850-01-01",
    "1582-10-01",
    "1800-01-01",
    "1900-01-01 12:00",
    "1970-01-01",
    "2100-03-01",
]


def assert_agrees_with_cftime(values, units, calendar):
    dates = cftime.num2date(values.astype(float if values.dtype.kind == "f" else int), units, calendar)
    expected = cftime.date2num(dates, "milliseconds since 1970-01-01", calendar) / 1000
    found = timeline(values, units, calendar).axis.values
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3, err_msg=f"{values!r} {units} {calendar}")


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f4"])
@pytest.mark.parametrize("steps", [[0], [0, 1, 2], [0, 1, 2, 4, 5]])
def test_exact_midpoints_far_from_their_epoch_stay_where_they_are(dtype, steps):
    days = (2000 * 365 + (np.array(steps) + 0.5) / 8).astype(dtype)
    time = timeline(days, "days since 0001-01-01", "noleap")
    assert time.axis.stamps() == [f"2001-01-01 {1 + 3 * step:02}:30:00" for step in steps]


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i4", "u4"])
def test_times_that_their_type_holds_exactly_agree_with_cftime(dtype):
    rng, checked = np.random.default_rng(0), 0
    while checked < 400:
        unit, calendar, epoch = (str(rng.choice(options)) for options in ([*UNITS], CALENDARS, EPOCHS))
        # A float32 that is not on a whole minute is taken to have been rounded.
        step = rng.choice([60, 600, 2700, 3600, 5400, 10800, 21600, 86400, *[1, 45, 675] * (dtype != "f4")])
        offset = rng.choice([0, step / 2]) if step % 120 == 0 or dtype != "f4" else 0
        steps = np.arange(rng.integers(1, 12))
        if rng.random() < 0.5:
            steps = np.delete(np.arange(12), rng.integers(0, 12, 3))
        start = cftime.datetime(rng.integers(1700, 2200), 2, 28, calendar=calendar)
        seconds = cftime.date2num(start, f"seconds since {epoch}", calendar) + offset + step * steps
        counts = seconds / UNITS[unit] if UNITS[unit] >= 1 else seconds * 1000.0
        with np.errstate(invalid="ignore"):
            values = counts.astype(dtype)
        if np.array_equal(values, counts):
            assert_agrees_with_cftime(values, f"{unit} since {epoch}", calendar)
            checked += 1


@pytest.mark.parametrize("resolution", [1 / 16, 1 / 32, 1e-3, 1e-4, 1e-9])
def test_irregular_float64_times_agree_with_cftime(resolution):
    rng = np.random.default_rng(1)
    for calendar in CALENDARS * 10:
        days = np.unique(730000 + rng.integers(0, 30 / resolution, 20) * resolution).round(9)
        assert_agrees_with_cftime(days, "days since 0001-01-01", calendar)


def test_short_steps_in_months_stay_apart():
    assert_agrees_with_cftime(np.arange(130) / 120, "months since 2000-01-01", "360_day")


@pytest.mark.parametrize(
    ("values", "units", "minutes"),
    [
        (np.float32(73000 + np.arange(30) / 24).astype(float), "days since 1800-01-01", 60),
        (np.float32(54750 + np.arange(30) / 144).astype(float), "days since 1850-01-01", 10),
        (np.round(36524 + np.arange(30) / 24, 3), "days since 1900-01-01", 60),
        (np.float32(52594560 + 10 * np.array([0, 1, 2, 3, 5, 6])), "minutes since 1900-01-01", 10),
        (np.float32(730000 + np.arange(30) / 12), "days since 0001-01-01", 120),
        (np.float32([36524 + 1 / 24]), "days since 1900-01-01", 60),
    ],
)
def test_stamps_that_were_rounded_are_mended(values, units, minutes):
    assert not np.any(timeline(values, units).axis.values % (60 * minutes))
