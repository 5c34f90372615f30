"""However a table was saved, it gives the same values or a message that says what to do."""

import gzip
from decimal import Decimal

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from lenkf_dist.errors import InputError, LenkfWarning
from lenkf_dist.observations.tables import delimited
from lenkf_dist.observations.tables.cells import to_labels, to_matrix
from lenkf_dist.observations.tables.dates import to_dates
from lenkf_dist.observations.tables.reader import read_batches
from lenkf_dist.observations.text import read_text
from lenkf_dist.options import TableOptions

CLEAN = "höhe,b,y\n1.5,-2,1200.25\n0.125,4,7\n3,5e-3,-8.5\n"
NAMES = ["höhe", "b", "y"]
VALUES = [[1.5, -2, 1200.25], [0.125, 4, 7], [3, 0.005, -8.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def matrix(source, names=NAMES, **options):
    batches = read_batches(source, options=TableOptions(**options))
    return np.concatenate([to_matrix(batch, names) for batch in batches]).tolist()


def dates(path, **options):
    batches = read_batches(path, options=TableOptions(**options))
    return np.concatenate([to_dates(batch, "time") for batch in batches])


SPELLINGS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308"),
    "windows newlines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac newlines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": EUROPEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u00a0200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("5e-3", "5D-3"),
    "title": "Heights, as measured\n\n" + CLEAN,
    "padded title": "Survey,,\nExported,2024-01-05,\n,,\n" + CLEAN,
    "title as wide as the header": "Survey, north, final\n" + CLEAN,
    "title that is a year": "2024\n" + CLEAN,
    "saved index": ",höhe,b,y\n0,1.5,-2,1200.25\n1,0.125,4,7\n2,3,5e-3,-8.5\n",
    "comments": "# a, b, c\n" + CLEAN.replace("\n3,", "\n# checked\n3,"),
    "savetxt header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in rows only": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "row names from R": 'höhe b y\n"1" 1.5 -2 1200.25\n"2" 0.125 4 7\n"3" 3 5e-3 -8.5\n',
    "cell that spans lines": 'höhe,b,y,note\n1.5,-2,1200.25,"a,\nb"\n0.125,4,7,5" pipe\n3,5e-3,-8.5,\n',
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_spelling_does_not_change_the_values(saved, kind):
    assert matrix(saved(SPELLINGS[kind])) == VALUES


def test_code_page_is_announced_or_named(saved):
    with pytest.warns(LenkfWarning, match="line 1 is not UTF-8.*`encoding`"):
        assert matrix(saved(CLEAN.encode("cp1252"))) == VALUES
    russian = saved(CLEAN.replace("höhe", "рост").encode("cp1251"))
    assert matrix(russian, ["рост", "b", "y"], encoding="cp1251") == VALUES


@pytest.mark.parametrize("units", ["m,-,m/s", ",-,-"])
def test_row_of_units_is_skipped_aloud(saved, units):
    with pytest.warns(LenkfWarning, match="line 2 is skipped as a row of units"):
        assert matrix(saved(CLEAN.replace("y\n", f"y\n{units}\n"))) == VALUES


def test_first_row_of_gaps_is_data(saved):
    np.testing.assert_array_equal(
        matrix(saved(CLEAN.replace("y\n", "y\nNA,NA,NA\n"))), [[np.nan] * 3, *VALUES]
    )


def test_typed_numbers_are_never_ambiguous():
    frame = pd.DataFrame({"a": [Decimal("1.250"), None], "b": pd.Categorical([1.125, 2])})
    np.testing.assert_array_equal(matrix(frame, ["a", "b"]), [[1.25, 1.125], [np.nan, 2]])


def test_job_file_text(saved):
    assert read_text(saved('a = "é"\r\n'.encode("utf-16"))) == 'a = "é"\n'
    with pytest.warns(LenkfWarning, match="line 2"):
        assert read_text(saved("é\n".encode() + b"\xb0C")) == "é\n°C"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.125", "high"), "line 3, column 'höhe': 'high' is not a number"),
        (CLEAN.replace("1.5", "abc"), "line 2, column 'höhe': 'abc'"),
        ("Title\n\n" + CLEAN.replace("\n3,", "\n\n#DIV/0!,"), "line 7, column 'höhe'"),
        (CLEAN.replace("0.125", "0,125"), "line 3 has 4 cells"),
        (CLEAN.replace("1.5,-2,1200.25", "-,1,1"), "line 2, column 'höhe': '-'"),
        (CLEAN.replace("0.125,4,7", "#REF!,,"), "line 3, column 'höhe': '#REF!'"),
        ("y\n1,5\n2,5\n", "line 2 has 2 cells"),
        (CLEAN[:-6], "line 4 has 2 cells"),
        (CLEAN.replace("0.125", '"0.125'), "line 3"),
        (EUROPEAN.replace("0,125", "0.125"), "line 3.*'0.125'.*`decimal`"),
        ("höhe;b;y\n1.234;2;3\n4;5;6\n", "line 2.*'1.234'.*`decimal="),
        ("id,höhe,b,y\na,1,2,3\nb,1,2,3\nTotal,2,4,6\n", "line 4 is a summary"),
        (CLEAN.partition("\n")[2], "line 1 holds values where the header should be"),
        (CLEAN.replace("b,", "y,"), "more than one column 'y'"),
        ("höhe,b,y\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04 a workbook", "truncated or damaged zip"),
        (b"PAR1 cut short", "damaged Parquet"),
        (bytes(range(256)), "not a text file"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated"),
    ],
    ids=lambda value: None if isinstance(value, str) and "\n" not in value else "file",
)
def test_refusal_names_the_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        matrix(saved(content))


def test_flags_settle_ambiguous_files(saved):
    path = saved("a;y\n1.234;2\n4;5\n")
    assert matrix(path, ["a"], decimal=".") == [[1.234], [4]]
    assert matrix(path, ["a"], decimal=",") == [[1234], [4]]
    assert matrix(saved("x\n400~410\n1~2\n"), ["400", "410"], skip_rows=1, delimiter="~") == [[1, 2]]


def test_numbers_can_name_columns(saved):
    assert matrix(saved("0,1,y\n1,2,3\n4,5,6\n7,8,9\n"), ["1", "y"]) == [[2, 3], [5, 6], [8, 9]]


def test_line_numbers_hold_across_blocks(saved, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_BYTES", 700)
    rows = [f'{i},{i},"two\nlines"\n' if i % 97 == 0 else f"{i},{i},\n\n" for i in range(600)]
    batches = list(read_batches(saved("a,y,note\n" + "".join(rows)), options=TableOptions()))
    assert len(batches) > 3
    assert [line for batch in batches for line in batch.index] == list(range(2, 1202, 2))
    assert np.concatenate([to_matrix(batch, ["a"]) for batch in batches]).ravel().tolist() == list(range(600))


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "A title\n\n"]),
)
def test_any_doubles_survive_any_dialect(tmp_path_factory, rows, dialect, encoding, title):
    lines = [dialect[0].join(repr(value).replace(".", dialect[1]) for value in row) for row in rows]
    path = tmp_path_factory.mktemp("dialect") / "t.csv"
    path.write_bytes((title + "\r\n".join([dialect[0].join(NAMES), *lines])).encode(encoding))
    assert matrix(path) == [list(row) for row in rows]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
        *("%d-%b-%y", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 02:00+02:00", "%m/%d/%Y 12:00 AM", "%Y%m%d00"),
        "%d.%m.%Y 02:00 UTC+2",
    ],
)
def test_date_spellings(saved, spelling):
    days = pd.to_datetime(["2024-01-02", "2024-03-25", "1999-12-01"])
    path = saved("time;v\n" + "".join(f"{day:{spelling}};1\n" for day in days))
    np.testing.assert_array_equal(dates(path), days.to_numpy())


def test_day_and_month_are_never_guessed(saved):
    path = saved("time,v\n01/02/2024,1\n,2\n")
    with pytest.raises(InputError, match=r"line 2.*'01/02/2024'.*`date_order`"):
        dates(path)
    assert dates(path, date_order="dmy").astype("M8[D]").astype(str).tolist() == ["2024-02-01", "NaT"]
    for second in ("02/25/2024", "2024-02-30", "45293", "2024-01-02 10:00 CST"):
        with pytest.raises(InputError, match=f"line 3.*{second}"):
            dates(saved(f"time,v\n25/02/2024,1\n{second},2\n"))


def test_labels_ignore_spelling(saved):
    (batch,) = read_batches(saved("k,v\n1,0\n a ,0\n1.0,0\nNA,0\na,0\n"), options=TableOptions())
    codes, labels = to_labels(batch, "k")
    assert [labels[code] if code >= 0 else None for code in codes] == ["1", "a", "1", None, "a"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
def test_typed_sources(tmp_path):
    frame = pd.DataFrame(VALUES, columns=NAMES)
    x, y = frame.to_numpy()[:, :2], frame["y"].to_numpy()
    block = xr.Dataset({"X": (("name", "n"), x.T), "y": ("n", y)}, {"name": NAMES[:2]})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_xarray().to_zarr(tmp_path / "t.zarr")
    block.to_netcdf(tmp_path / "t.nc", format="NETCDF3_CLASSIC")
    for source in (frame, block, block.chunk(n=2), *tmp_path.iterdir()):
        assert matrix(source) == VALUES
    assert matrix((dask.array.from_array(x, chunks=2), y), ["x1", "x2", "y"]) == VALUES
    (tmp_path / "t.nc").write_bytes((tmp_path / "t.nc").read_bytes()[:-20])
    with pytest.raises(InputError, match=r"t\.nc.*truncated"):
        matrix(tmp_path / "t.nc")


def test_netcdf_columns_are_unpacked_and_dated(tmp_path):
    days = pd.date_range("2020-01-01", periods=3)
    dataset = xr.Dataset({"a": ("time", [1.5, np.nan, 2.25]), "b": ("time", [1, 9.969209968386869e36, 3])})
    packing = {"a": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1}, "b": {"_FillValue": None}}
    dataset.assign_coords(time=days).to_netcdf(tmp_path / "t.nc", encoding=packing)
    np.testing.assert_array_equal(matrix(tmp_path / "t.nc", ["a", "b"]), [[1.5, 1], [np.nan] * 2, [2.25, 3]])
    np.testing.assert_array_equal(dates(tmp_path / "t.nc"), days.to_numpy())


def test_several_files_are_joined_by_column_name(saved, tmp_path):
    first, second = saved("a,y\n1,2\n", "1.csv"), saved("y;a\n4,5;3\n", "2.csv")
    assert matrix(str(tmp_path / "*.csv"), ["a", "y"]) == [[1, 2], [3, 4.5]]
    with pytest.raises(InputError, match="given twice"):
        matrix([first, second, first], ["a"])
    with pytest.raises(InputError, match=r"3\.csv.*'b'"):
        matrix([first, saved("a,b,y\n1,2,3\n", "3.csv")], ["a"])
