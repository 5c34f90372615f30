"""Tables of stations, long and wide."""

import io

import numpy as np
import pandas as pd
import pytest
from field_inputs.field_files import advised

from lenkf_dist import InputError, assimilate, invert, report

NAMES = ["007", "NA", "=1+1", "Zürich, Fluntern"]
SITES = pd.DataFrame({"Site": NAMES, "Lat": [46.5, 46.52, 47, 46], "Lon": [8, 8.02, 7, 9]})
DATES = pd.date_range("2018-04-01", periods=8).strftime("%Y-%m-%d").tolist()
VALUES = np.random.default_rng(0).normal(10, 2, (8, 4)).round(1)
VALUES[[0, 0, 0, 3, 5], [0, 1, 2, 1, 3]] = np.nan
WIDE = pd.DataFrame(VALUES, pd.Index(DATES, name="DATE"), NAMES).reset_index()
LONG = WIDE.melt("DATE", var_name="Site", value_name="TMAX").merge(SITES)[
    ["Site", "DATE", "Lat", "Lon", "TMAX"]
]
WHEN = pd.to_datetime(LONG["DATE"]).dt


@pytest.fixture
def saved(tmp_path):
    def save(table, name="a.csv", **how):
        table.to_csv(tmp_path / name, **{"index": False} | how)
        return tmp_path / name

    return save


def check(found, names=NAMES):
    assert found.grid.coords["station"].values.tolist() == names and found.times == DATES
    np.testing.assert_array_equal(found.values, VALUES)
    np.testing.assert_array_equal([found.grid.latitude, found.grid.longitude], SITES[["Lat", "Lon"]].T)


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.assign(Remarks="checked", NAME="Alps", ELEVATION=LONG["Lat"] * 10),
        LONG.assign(DATE=(WHEN.day_of_year + 43100)),
        LONG.drop(columns="DATE").assign(year=WHEN.year, doy=WHEN.day_of_year),
        LONG.assign(DATE=WHEN.strftime("%Y%m%d"), hour=0),
        LONG.rename(columns={"DATE": "Datum", "Lat": "decimalLatitude", "Lon": "decimalLongitude"}),
    ],
    ids=["plain", "other columns", "serial dates", "day of year", "date and hour", "other names"],
)
def test_a_long_table_stays_stations(peek, saved, table):
    check(peek(saved(table)))


def test_positions_come_from_a_table_of_sites(peek, saved):
    sites = saved(SITES[::-1].assign(id=range(4)).replace("007", "7"), "sites.csv", sep=";", decimal=",")
    for table in (WIDE.assign(Remarks="fine"), LONG.drop(columns=["Lat", "Lon"])):
        with pytest.raises(InputError, match="no positions") as refusal:
            peek(saved(table))
        assert peek(saved(table), **advised(refusal.value)).grid.latitude is None
        check(peek(saved(table), stations=sites))
    check(peek(WIDE.set_index(pd.to_datetime(DATES)).drop(columns="DATE"), stations=SITES))
    with pytest.raises(InputError, match="no position for Zürich") as refusal:
        peek(WIDE, stations=SITES[:3])
    assert peek(WIDE, stations=SITES[:3], sel="station=007,NA").grid.shape == (2,)


def test_a_wide_tables_names_match_in_any_case_and_no_station_passes_for_remarks(peek):
    assert peek(WIDE.rename(columns={"NA": "na"}), stations=SITES).grid.latitude[1] == 46.52
    with pytest.raises(InputError, match="is not a number"):
        peek(WIDE.assign(NA=["1.5", *(f"({n})" for n in range(7))]), stations=SITES)


def test_numbered_stations_above_a_sparse_first_row(peek, saved):
    numbers = dict(zip(NAMES, ["0101", "0102", "103", "104"], strict=True))
    found = peek(saved(WIDE.rename(columns=numbers)), stations=saved(SITES.replace(numbers), "sites.csv"))
    check(found, list(numbers.values()))


def test_stations_without_names_and_in_several_files(peek, saved):
    paths = [
        saved(rows.drop(columns="Site"), f"{i}.csv")
        for i, (_, rows) in enumerate(LONG.groupby("Site", sort=False))
    ]
    check(peek(paths), ["46.5 8", "46.52 8.02", "47 7", "46 9"])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.concat([LONG.assign(depth=5), LONG.assign(depth=20, TMAX=0.0)]), "several values of depth"),
        (
            pd.concat([LONG.assign(ELEMENT="A"), LONG.assign(ELEMENT="B", TMAX=0.0)]),
            "several values of ELEMENT",
        ),
        (pd.concat([LONG, LONG.assign(TMAX=LONG["TMAX"] + 1)]), "has conflicting records"),
    ],
    ids=["depths", "elements", "repeats"],
)
def test_two_values_at_one_time_are_settled_by_the_advice(peek, table, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        peek(table)
    found = peek(table, **advised(refusal.value))
    np.testing.assert_allclose(found.values, VALUES + 0.5 * ("conflicting" in cause))


def test_ships_are_no_stations(peek):
    ships = LONG.assign(Lat=LONG["Lat"] + WHEN.day)
    for table in (ships, ships.drop(columns="Site")):
        with pytest.raises(InputError, match="`grid`"):
            peek(table)


@pytest.mark.parametrize("table", [LONG, WIDE], ids=["long", "wide"])
def test_the_result_is_a_table_of_the_same_shape(saved, tmp_path, table):
    options = {"members": 4, "model_error_sd": 1, "workers": 0, "stations": SITES if table is WIDE else None}
    result = assimilate(saved(table), tmp_path / "filled.csv", **options)
    text = (tmp_path / "filled.csv").read_text()
    assert "'=1+1" in text
    filled = pd.read_csv(io.StringIO(text.replace("'=", "=")), dtype={"Site": str}, keep_default_na=False)
    assert list(filled)[: table.shape[1]] == list(table) and len(filled) == len(table)
    wide = (
        filled.set_index("DATE")
        if table is WIDE
        else filled.pivot(index="DATE", columns="Site", values="TMAX")
    )
    np.testing.assert_allclose(wide.loc[DATES, NAMES], result.get("smoothed_mean", result["analysis_mean"]))


def test_a_long_table_has_its_quantiles_and_a_report(saved, tmp_path):
    options = {"members": 4, "model_error_sd": 1, "workers": 0, "quantiles": [0.05, 0.975]}
    result = assimilate(saved(LONG), tmp_path / "filled.csv", **options)
    filled = pd.read_csv(tmp_path / "filled.csv")
    for level in options["quantiles"]:
        expected = result["predicted_quantile"].sel(quantile=level).values.ravel()
        np.testing.assert_allclose(filled[f"predicted_quantile_{level}"], expected)
    assert "TMAX" in report(tmp_path / "filled.csv", tmp_path / "page.html").read_text()


def test_a_posterior_is_no_table(tmp_path):
    with pytest.raises(InputError, match=r"name it a\.nc"):
        invert(SITES[["Lat", "Lon"]], tmp_path / "a.csv", response="Lat")
