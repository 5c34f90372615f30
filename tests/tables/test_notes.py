"""What stands in a table besides its values: units, remarks and marks of a missing value."""

import numpy as np
import pytest

from lenkf_dist import InputError, LenkfWarning
from lenkf_dist.observations.tables.store import open_table
from lenkf_dist.options import SelectionOptions

ROWS = ["54.5,2,1850", "72.25,3,2710", "101,4,3105", "38.75,1,1490"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def table(tmp_path):
    def read(*lines, **options):
        (tmp_path / "t.csv").write_text("\n".join(lines))
        return open_table(tmp_path / "t.csv", tmp_path / "s", SelectionOptions(response="price", **options))

    return read


@pytest.mark.parametrize(
    "units", ["m2,-,EUR", "sq ft,bedrooms,groats", ",,k€", "m²,1,$", "(m2),(n),(EUR)", "m2,,EUR\nAvg,Smp,Smp"]
)
@pytest.mark.parametrize("options", [{}, {"skip_rows": 0}])
def test_a_row_of_units_is_never_the_header(table, units, options):
    with pytest.warns(LenkfWarning, match="skipped as a row of units"):
        store = table("area,rooms,price", units, *ROWS, **options)
    assert (store.columns, store.rows) == (["area", "rooms"], 4)


@pytest.mark.parametrize(
    ("name", "cells"), [("Remarks", ["ok"] * 4), ("Notes", [""] * 4), ("etc", ["", "sold twice", "", ""])]
)
def test_remarks_are_left_out(table, name, cells):
    with pytest.warns(LenkfWarning, match="left out as remarks"):
        store = table(f"area,rooms,price,{name}", *map(",".join, zip(ROWS, cells, strict=True)))
    assert store.columns == ["area", "rooms"]


def test_a_short_label_is_no_remark(table):
    with pytest.raises(InputError, match=r"single level 'Bern'.*`columns`"):
        table("area,rooms,price,town", *(f"{row},Bern" for row in ROWS))


@pytest.mark.parametrize(
    ("row", "fill"), [("-999,2,2000", -999), ("60,2,-9999", -9999), ("60,9999,2000", 9999)]
)
def test_a_lone_fill_is_named_with_the_way_to_drop_it(table, row, fill):
    with pytest.warns(LenkfWarning, match=f"line 6.*`missing_value={fill}.0` and `drop_missing=True`"):
        assert table("area,rooms,price", *ROWS, row).rows == 5
    with pytest.warns(LenkfWarning, match="dropped 1 of 5"):
        store = table("area,rooms,price", *ROWS, row, missing_value=fill, drop_missing=True)
    np.testing.assert_array_equal(store.maximum, [101, 4])
    assert table("area,rooms,price", *ROWS, "99,2,999").rows == 5
