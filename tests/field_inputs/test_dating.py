"""Dates that are not a CF axis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from field_inputs.field_files import advised, field, save, truth

from lenkf_dist import InputError, LenkfWarning
from lenkf_dist.observations.fields.date_parts import time_in_name

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS = ["2021-02-28", "2021-03-01", "2021-03-02"]
HOURS = ["2021-02-28 18:00:00", "2021-03-01", "2021-03-01 06:00:00"]


def one_step(seed=0, **attrs):
    return field(truth(1, seed)).isel(time=0, drop=True).assign_attrs(attrs)


def three_steps(attrs=None, **variables):
    return field(truth(3)).drop_vars("time").assign(variables).assign_attrs(attrs or {})


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        (
            {"time_coverage_start": "2021-02-28T21:40:01.000Z", "time_coverage_end": "2021-03-02T02:50:00Z"},
            DAYS[1],
        ),
        ({"time_coverage_start": "20210301T001001Z", "time_coverage_end": "20210309T023000Z"}, DAYS[1]),
        ({"time_coverage_start": "2021-03-01T06:00Z", "time_coverage_end": "2021-03-01T06:05Z"}, HOURS[2]),
        ({"RangeBeginningDate": "2021-03-01", "RangeBeginningTime": "06:00:00.000000"}, HOURS[2]),
        (
            {"start_date": "2021-03-01 UTC", "start_time": "06:00:00 UTC", "date_created": "2024-01-01"},
            HOURS[2],
        ),
        ({"SDATE": np.int32(2021060), "STIME": np.int32(60000)}, HOURS[2]),
        ({"FileHeader": "DOI=1;\nStartGranuleDateTime=2021-03-01T06:00:00.000Z;\n"}, HOURS[2]),
        ({"date": 20210301}, DAYS[1]),
        ({"valid_time": "March 1, 2021 06:00"}, HOURS[2]),
        ({"creation_date": "2021-03-01", "time": "daily"}, "0"),
    ],
)
def test_a_date_in_an_attribute(peek, attrs, expected):
    assert peek(one_step(**attrs)).times == [expected]


PAIRS = [[[2021059, 180000]], [[2021060, 0]], [[2021060, 60000]]]


@pytest.mark.parametrize(
    ("dataset", "expected"),
    [
        (three_steps(TFLAG=(("time", "VAR", "pair"), PAIRS, {"units": "<YYYYDDD,HHMMSS>"})), HOURS),
        (three_steps(date=(("time", "ymd"), [[2021, 2, 28], [2021, 3, 1], [2021, 3, 2]])), DAYS),
        (
            three_steps(date=("time", [20210228, 20210301, 20210301]), datesec=("time", [64800, 0, 21600])),
            HOURS,
        ),
        (three_steps(date=("time", [20210228, 20210301, 20210301]), time=[1800, 0, 600]), HOURS),
        (three_steps(date=("time", [20210228, 20210301, 20210302]), time=[0, 1, 2]), DAYS),
        (three_steps(year=("time", [2021] * 3), month=("time", [2, 3, 3]), day=("time", [28, 1, 2])), DAYS),
        (three_steps(year=2021, doy=("time", [59, 60, 61])), DAYS),
        (three_steps(time=("time", [20210228, 20210301, 20210302], {"units": "day"})), DAYS),
        (three_steps(time=("time", [2021022818, 2021030100, 2021030106], {"units": "1"})), HOURS),
        (three_steps(time=[2021059, 2021060, 2021061]), DAYS),
        (three_steps(time=("time", [58, 59, 60], {"long_name": "days since 2021-01-01"})), DAYS),
        (three_steps(time=("time", [0, 1, 2], {"units": "days since 28-02-2021"})), DAYS),
        (three_steps(time=["28/02/2021", "01/03/2021", "02/03/2021"]), DAYS),
        (
            three_steps({"start_time": "2021-02-28 18:00"}, time=("time", [0, 6, 12], {"units": "hours"})),
            HOURS,
        ),
        (three_steps({"init_time": "2021-02-28 12:00"}, time=("time", [6, 12, 18], {"units": "h"})), HOURS),
        (three_steps({"time_coverage_start": "2021-02-28", "time_coverage_resolution": "P1D"}), DAYS),
        (three_steps({"SDATE": 2021059, "STIME": 180000, "TSTEP": 60000}), HOURS),
        (three_steps({"time_coverage_start": "2021-02-28"}), ["0", "1", "2"]),
        (
            three_steps(
                Itime=("time", [0, 1, 1], {"units": "days since 2021-02-28"}),
                Itime2=("time", [648e5, 0, 216e5], {"units": "msec since 00:00:00"}),
            ),
            HOURS,
        ),
    ],
)
def test_dates_in_numbers_and_in_parts(peek, dataset, expected):
    found = peek(dataset)
    assert found.times == expected
    np.testing.assert_array_equal(found.values, truth(3))


def test_years_by_months_make_one_axis(peek):
    dataset = field(truth(4)).drop_vars("time").coarsen(time=2).construct(time=("year", "month"))
    found = peek(dataset.assign_coords(year=[2020, 2021], month=[1, 7]))
    assert found.times == ["2020-01-01", "2020-07-01", "2021-01-01", "2021-07-01"]
    np.testing.assert_array_equal(found.values, truth(4))


def test_an_epoch_whose_order_is_open_is_settled_by_the_advice(peek):
    dataset = field(time_attrs={"units": "days since 01-02-1990"})
    with pytest.raises(InputError, match="day or the month") as refusal:
        peek(dataset)
    assert peek(dataset, **advised(refusal.value)).times[0] == "1990-02-01"


def forecasts(leads):
    """Each value is its own valid time, in hours."""
    start, lead = xr.DataArray([0, 24, 48], dims="time"), xr.DataArray(leads, dims="step")
    dataset = ((start + lead) + 0 * one_step().sst).to_dataset(name="t2m")
    return dataset.assign_coords(
        time=start.assign_attrs(units="hours since 2024-01-01", standard_name="forecast_reference_time"),
        step=lead.assign_attrs(units="hours"),
        valid_time=(start + lead).assign_attrs(units="hours since 2024-01-01", standard_name="time"),
    )


def check_valid(found, hours):
    assert found.values[:, 0, 0].tolist() == hours
    assert list(pd.to_datetime(found.times, format="mixed")) == list(
        pd.Timestamp("2024") + pd.to_timedelta(hours, "h")
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda dataset: dataset,
        lambda dataset: dataset.drop_vars("valid_time"),
        lambda dataset: xr.decode_cf(dataset.drop_vars("valid_time"), decode_timedelta=True).drop_attrs(),
        lambda dataset: dataset.transpose("step", ...),
    ],
    ids=["valid time", "start and lead", "decoded", "lead first"],
)
def test_forecasts_are_stamped_when_they_are_valid(peek, change):
    overlapping = change(forecasts([0, 6, 24]))
    with pytest.raises(InputError, match=r"3 values of (step|time)") as refusal:
        peek(overlapping)
    assert len(peek(overlapping, **advised(refusal.value)).times) == 3
    check_valid(peek(overlapping, sel="step=6"), [6, 30, 54])
    check_valid(peek(overlapping, sel={"step": pd.Timedelta("1D")}), [24, 48, 72])
    check_valid(peek(overlapping, sel="time=2024-01-02"), [24, 30, 48])
    check_valid(peek(overlapping, sel="step=0:6h"), [0, 6, 24, 30, 48, 54])
    check_valid(peek(overlapping.isel(time=1), sel="step=6:24"), [30, 48])
    check_valid(peek(overlapping.isel(step=1)), [6, 30, 54])
    with pytest.raises(InputError, match="step has the values 0, 6, 24"):
        peek(overlapping, sel="step=1")


@pytest.mark.parametrize(
    ("name", "form", "expected"),
    [
        ("v12345678_sst_20210301_r20240101.nc", "%Y%m%d", "2021-03-01T00:00"),
        ("A2021060.L3m.nc", "A%Y%j", "2021-03-01T00:00"),
        ("20210301060000-L2P.nc", "%Y%m%d%H", "2021-03-01T06:00"),
        ("rain (2021_3_1).tif", "(%Y_%m_%d)", "2021-03-01T00:00"),
        ("t_2021_3_11.tif", "%Y_%m_%d", "2021-03-11T00:00"),
        ("01MAR2021.nc", "%d%b%Y", "2021-03-01T00:00"),
    ],
)
def test_a_date_is_found_anywhere_in_a_name(name, form, expected):
    assert time_in_name(name, form).isoformat(timespec="minutes") == expected


def test_files_without_dates_are_settled_by_the_advice(peek, tmp_path):
    paths = [save(one_step(seed), tmp_path / f"sst_{day}.nc") for seed, day in enumerate(DAYS)]
    with pytest.raises(InputError, match="have no dates") as refusal:
        peek(paths)
    assert peek(paths, **advised(refusal.value)).times == DAYS
    with pytest.raises(InputError, match="no date like %Y%j") as refusal:
        peek(paths, time_from_name="%Y%j")
    assert peek(paths, **advised(refusal.value)).times == DAYS
    numbered = [
        path.rename(tmp_path / f"{number}.nc") for number, path in zip((8, 9, 10), paths, strict=True)
    ]
    np.testing.assert_array_equal(peek(numbered, time_units="none").values[2], truth(1, 2)[0])


def test_a_name_dates_the_first_of_several_steps(peek, tmp_path):
    path = save(three_steps(time=[0, 6, 12]), tmp_path / "run_2021022818.nc")
    with pytest.raises(InputError, match="no length") as refusal:
        peek(path, time_from_name="%Y%m%d%H")
    assert peek(path, time_from_name="%Y%m%d%H", **advised(refusal.value)).times == HOURS


def test_plain_steps_get_a_warning_unless_they_were_asked_for(read):
    with pytest.warns(LenkfWarning, match="no dates were found"):
        read(three_steps())
    assert read(three_steps(), time_units="none").time.labels == ["0", "1", "2"]
