"""Missing cells in the rows to predict."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lenkf_dist import InputError, LenkfWarning, invert, predict

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.standard_normal(60), "kind": ["a", "b"] * 30})
TABLE["y"] = 2 * TABLE.x + (TABLE.kind == "b") + 0.1 * rng.standard_normal(60)
NEW = pd.DataFrame({"x": [np.nan, 1, -999, 0.5, 2, -1], "kind": ["a", "a", "b", None, "-999", "b"]})


@pytest.fixture(scope="module")
def result():
    with pytest.warns(LenkfWarning, match="4 of the new rows had a missing cell"):
        return invert(TABLE, response="y", missing_value=-999, drop_missing=True, predict=NEW, workers=0)


def test_rows_with_a_missing_cell_are_skipped_and_the_others_keep_their_place(result):
    assert result.row.values.tolist() == [1, 5]
    np.testing.assert_allclose(result.prediction_mean, [2, -1], atol=0.1)
    with pytest.warns(LenkfWarning, match="4 of the new rows"):
        xr.testing.assert_equal(
            predict(result, NEW, drop_missing=True).prediction_mean, result.prediction_mean
        )


def test_the_fits_missing_value_is_never_taken_for_a_predictor(result):
    with pytest.raises(InputError, match=r"is missing or infinite.*drop_missing"):
        predict(result, NEW[1:3])
    with pytest.raises(InputError, match="nothing to predict"):
        predict(result, NEW[:1], drop_missing=True)
