"""The script for section 5.2, in its quick mode, on a file laid out like the paper's."""

import json
import runpy
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).parents[2]


def test_quick_mode_on_a_file_in_the_layout_of_the_fsu_data(tmp_path, capsys):
    winds = xr.load_dataset(ROOT / "data" / "pacific_winds.nc")["vwnd"][:40]
    coords = {
        "T": ("T", 264.5 + np.arange(40), {"units": "months since 1960-01-01", "calendar": "360"}),
        "Y": ("Y", winds["lat"].values, {"units": "degree_north"}),
        "X": ("X", winds["lon"].values, {"units": "degree_east"}),
    }
    xr.Dataset({"absuv": (("T", "Y", "X"), winds.fillna(999).values)}, coords).to_netcdf(tmp_path / "fsu.nc")
    main = runpy.run_path(str(ROOT / "pipelines" / "lstm_winds.py"))["main"]
    words = [str(tmp_path / "fsu.nc"), "--missing-value", "999", "--quick", "-o", str(tmp_path / "out")]

    assert main(words) == 0
    scores = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert list(scores) == ["paper", "sgd", "default", "field", "climatology", "persistence"]
    assert scores["paper"]["fit_rmse"] < 0.1 * scores["paper"]["forecast_rmse"]
    assert scores["default"]["forecast_rmse"] < scores["persistence"]["forecast_rmse"]
    assert len(list((tmp_path / "out").glob("*.png"))) == 4
    assert main(words) == 2
    assert "--overwrite" in capsys.readouterr().err
