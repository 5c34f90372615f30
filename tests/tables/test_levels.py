"""Text predictors and labelled responses, against indicators made by pandas and against least squares."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from posteriors import with_ones

from lenkf_dist import InputError, LenkfWarning, ingest, invert, predict
from lenkf_dist.cli.main import main
from lenkf_dist.observations.tables import origin, selection, shuffle, store
from lenkf_dist.options import SelectionOptions

COLUMNS = ["soil[loam]", "soil[sand]", "rain (mm)", "irrigated[yes]"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plots(rows=60):
    """Sorted so that the reference level comes last."""
    rng = np.random.default_rng(0)
    soil, rain = np.repeat(["sand", "loam", "clay"], rows // 3), rng.integers(0, 400, rows) / 4
    table = pd.DataFrame({"soil": soil, "rain (mm)": rain, "irrigated": rng.choice(["no", "yes"], rows)})
    return table.assign(y=(2 * (soil == "loam") + rain / 50 + rng.standard_normal(rows)).round(3))


def by_hand(table):
    coded = pd.get_dummies(table[["soil", "irrigated"]], dtype=float)
    coded.columns = [name.replace("_", "[") + "]" for name in coded]
    return coded.join(table["rain (mm)"])[COLUMNS]


def opened(source, **options):
    return store.open_table(source, "scratch.zarr", SelectionOptions(**{"response": "y"} | options))


def in_order(table, name="x"):
    chunks = [table.read(index) for index in range(table.chunks)]
    return np.concatenate([getattr(c, name) for c in chunks])[
        np.concatenate([c.row for c in chunks]).argsort()
    ]


def with_column(cells):
    pd.DataFrame({"y": np.arange(len(cells)) + 0.5, "a": cells}).to_csv("t.csv", index=False)
    return "t.csv"


def test_every_source_gives_the_same_indicators():
    table = plots()
    declared = table.astype({"soil": pd.CategoricalDtype(["sand", "peat", "loam", "clay"], ordered=True)})
    table.to_csv("t.csv", index=False)
    table.to_excel("t.xlsx", index=False)
    table[:20].to_csv("part1.csv", index=False, sep=";", decimal=",")
    declared[20:].iloc[:, ::-1].to_parquet("part2.parquet", index=False)
    dataset = xr.Dataset({name: ("plot", np.array(table[name].tolist())) for name in table})
    dataset.assign(soil=dataset["soil"].astype("S")).to_netcdf("t.nc")
    first = opened(table)
    assert first.columns == COLUMNS and first.levels["soil"] == ["clay", "loam", "sand"]
    np.testing.assert_array_equal(in_order(first), by_hand(table))
    np.testing.assert_allclose(first.mean, by_hand(table).mean())
    pair, parts = (table.drop(columns="y"), table["y"]), ["part1.csv", "part2.parquet"]
    for source in ("t.csv", "t.xlsx", parts, declared, dd.from_pandas(table, 3), dataset, "t.nc", pair):
        assert opened(source).digest == first.digest


def test_levels_may_come_late_in_a_table_on_disk(monkeypatch):
    table = plots(3000)
    table.loc[:1500, "irrigated"] = None
    table.loc[1501:, "soil"] = plots(1500)["soil"].values[1:]
    monkeypatch.setattr(origin, "BATCH_BYTES", 1 << 14)
    monkeypatch.setattr(shuffle, "_CHUNK_BYTES", 1 << 13)
    monkeypatch.setattr(store, "_IN_MEMORY_BYTES", 1 << 12)
    with pytest.warns(LenkfWarning, match="dropped 1501"):
        found = opened(table, drop_missing=True)
    assert found.path and found.chunks > 5 and found.columns == COLUMNS
    np.testing.assert_array_equal(in_order(found), by_hand(table.dropna()))


def test_the_command_agrees_with_least_squares_and_predicts(capsys):
    table = plots(120).assign(plot=[f"P{row}" for row in range(120)], farm="Brook")
    table.to_csv("t.csv", index=False)
    table.iloc[[50, 0], ::-1].to_csv("new.csv", index=False)
    words = ["invert", "t.csv", "--response", "y", "--predict", "new.csv", "-o", "a.zarr"]
    assert main(words) == 2
    assert "'plot' has 120 levels in 120 rows" in (said := capsys.readouterr().err)
    assert "'farm' has the single level 'Brook'; leave them out with --exclude" in said
    assert main([*words, "--exclude", "plot", "--exclude", "farm"]) == 0
    result, design = xr.open_zarr("a.zarr").load(), with_ones(by_hand(table).to_numpy())
    best, [misfit], *_ = np.linalg.lstsq(design, table["y"])
    sd = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * misfit / (120 - 5 - 2))
    assert result["parameter"].values.tolist() == [*COLUMNS, "intercept"]
    assert (abs(result["posterior_mean"] - best) < 4 * sd / result["ess"] ** 0.5).all()
    np.testing.assert_allclose(result["posterior_sd"], sd, rtol=0.05)
    np.testing.assert_allclose(result["prediction_mean"], design[[50, 0]] @ best, atol=0.01)
    for rows in (design[[50, 0], :-1], table.iloc[[50, 0], :3].to_numpy()):
        np.testing.assert_allclose(predict(result, rows)["prediction_mean"], result["prediction_mean"])
    for cell, message in (
        ("Loam", "row 2, column 'soil': 'Loam' is a level that .* 'clay'"),
        (None, "missing"),
    ):
        with pytest.raises(InputError, match=message):
            predict(result, table[:2].assign(soil=["clay", cell]))
    with pytest.raises(InputError, match="'peat' is a level that the fit has not seen"):
        invert(plots(), response="y", predict=plots().assign(soil="peat"))


def test_a_store_is_narrowed_by_the_names_of_the_source():
    table = plots().assign(farm="Brook")
    stored = ingest(table, "s.zarr", response="y", exclude="farm")
    assert (stored.lenkf_format_version, stored.levels["irrigated"]) == (2, ["no", "yes"])
    whole = opened("s.zarr", columns=["soil", "rain (mm)", "irrigated"], exclude=["farm"])
    assert whole.digest == stored.digest
    for options, columns in [
        ({"exclude": "Soil"}, COLUMNS[2:]),
        ({"columns": ["irrigated", "soil"]}, [COLUMNS[3], *COLUMNS[:2]]),
        ({"columns": "soil", "exclude": "soil[loam]"}, ["soil[sand]"]),
    ]:
        found = opened("s.zarr", **options)
        assert found.columns == columns and found.digest != whole.digest
        np.testing.assert_array_equal(in_order(found), by_hand(table)[columns])
        np.testing.assert_allclose(found.mean, by_hand(table)[columns].mean())
    result = invert("s.zarr", exclude="irrigated", draws=64)
    xr.testing.assert_allclose(
        predict(result, table[["rain (mm)", "soil"]]),
        predict(invert(table, response="y", exclude=["irrigated", "farm"], draws=64), table),
    )
    for source in ("s.zarr", table):
        with pytest.raises(InputError, match=r"'sol'.*`exclude`"):
            opened(source, exclude="sol")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["l", "O", "x", *[0, 1] * 5], "line 2, column 'a': 'l' is not a number"),
        ([*["<LOD"] * 9, 0.5, 0.7, 1.2], "line 2, column 'a': '<LOD' is not a number"),
        (["5%", "10%"] * 4, "'5%' is not a number"),
        ([f"{n} kg" for n in range(20)] * 3, "'0 kg' is not a number"),
        (["true", "false", "maybe"] * 4, "'maybe' is not a number"),
        (["2024-03-01", "2024-03-02"] * 4, 'holds dates.*`exclude="a"`'),
        (["1 Mar 2024", "Mar 2, 2024"] * 4, "holds dates"),
        (["a", "b", "NA"] * 4, "line 4, column 'a' is missing"),
        (list("abcdefgaba"), "'a' has 7 levels in 10 rows"),
    ],
)
def test_what_is_no_factor_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        opened(with_column(cells))


def test_the_first_rows_do_not_make_levels_of_numbers_and_levels_are_bounded(monkeypatch):
    monkeypatch.setattr(origin, "BATCH_BYTES", 640)
    with pytest.raises(InputError, match=r"row 1, column 'a': '\?' is not a number"):
        opened(pd.DataFrame({"y": 1.0, "a": ["?"] * 10 + ["1", "2", "3"] * 10}))
    monkeypatch.setattr(selection, "MOST_LEVELS", 15)
    with pytest.raises(InputError, match="'a' has over 15 levels"):
        opened(pd.DataFrame({"y": 1.0, "a": [f"P{row}" for row in range(40)]}))


@pytest.mark.parametrize(
    ("cells", "options", "warning", "columns"),
    [
        (["F", "m", "M"], {}, "'M', 'm' are kept apart", ["a[M]", "a[m]"]),
        (["A", "0", "B", "AB"], {}, "'0' is a level too", ["a[A]", "a[AB]", "a[B]"]),
        (
            ["b ç", " b\u00a0 c\u0327 ", "a", "0"],
            {"missing_value": 0, "drop_missing": True},
            "dropped 4",
            ["a[b ç]"],
        ),
    ],
)
def test_doubtful_levels(cells, options, warning, columns):
    with pytest.warns(LenkfWarning, match=warning):
        assert opened(with_column(cells * 4), **options).columns == columns


def test_a_level_of_dropped_rows_is_none_and_names_must_not_collide():
    table = plots()
    table.loc[table["soil"] == "clay", "y"] = np.nan
    with pytest.warns(LenkfWarning, match="dropped 20"):
        assert opened(table, drop_missing=True).columns == COLUMNS[1:]
    with pytest.raises(InputError, match=r"'soil\[loam\]' names both"):
        opened(plots().assign(**{"soil[loam]": 1.0}))


def test_numbers_stay_numbers_and_long_labels_among_them_stay_out():
    table = plots().assign(
        soil=lambda t: t["soil"] + " of the upper field", dose=pd.Categorical([1, 2, 4] * 20)
    )
    with pytest.warns(LenkfWarning, match="'soil' left out as remarks"):
        assert opened(table.drop(columns="irrigated")).columns == ["rain (mm)", "dose"]
    assert opened(table).predictors == ["soil", "rain (mm)", "irrigated", "dose"]
    assert opened(table, exclude="irrigated").predictors == ["soil", "rain (mm)", "dose"]


@pytest.mark.parametrize("title", ["", "A survey\n"])
@pytest.mark.parametrize("answers", [("1", "0"), ("N", "Y")])
def test_a_first_row_that_is_spelt_like_units_is_data(title, answers, tmp_path):
    rows = [f"{sex},{answer}" for sex in "FM" for answer in answers] * 2
    (tmp_path / "t.csv").write_text(title + "\n".join(["sex,y", *rows]))
    assert opened("t.csv").rows == 8


def test_the_later_of_two_labels_is_one():
    table = plots().assign(y=lambda t: np.where(t["y"] > 1.5, "rich", "poor"))
    settings = {"family": "bernoulli", "prior_sd": 2, "members": 4, "stages": 8, "exclude": "irrigated"}
    ingest(table, "s.zarr", response="y")
    with pytest.warns(LenkfWarning, match="not converged"):
        result = invert("s.zarr", **settings)
        coded = invert(table.assign(y=table["y"] == "rich"), response="y", **settings)
    assert (result.event, result["category"].values.tolist()) == ("rich", ["poor", "rich"])
    assert json.loads(result.levels) == {"soil": ["clay", "loam", "sand"]}
    np.testing.assert_array_equal(result["draws"], coded["draws"])
    xr.testing.assert_equal(predict(result, table), predict(coded, table))
    for source, keywords, advice in (
        ("s.zarr", {}, "bernoulli"),
        (table, {"response": "soil"}, "multinomial"),
    ):
        with pytest.raises(InputError, match=f'holds the labels .*`family="{advice}"`'):
            invert(source, **keywords, family="bernoulli" if keywords else "gaussian")
