"""The quick modes. Their bounds allow for the scatter over seeds, of which one is run here."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def quick(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "pipelines")
    monkeypatch.chdir(tmp_path)
    return lambda name, *flags: import_module(name).main(["--quick", "--workers", "0", *flags])


def test_linear_selection(quick):
    scores = quick("linear_selection")
    assert scores["least true inclusion"].min() > 0.99 and scores["greatest false inclusion"].max() < 0.01
    assert scores.loc["paper", "stages until within 0.1"].item() <= 100
    assert scores.loc["paper", "sd over true sd"].item() > 2
    assert scores.loc["default", "sd over true sd"].item() == pytest.approx(1, abs=0.02)


def test_linear_samplers(quick, tmp_path):
    errors = quick("linear_samplers", "--figure", "traces.png")["last error"].unstack()
    assert errors["lenkf"].max() < 0.11 and (tmp_path / "traces.png").exists()
    # The rivals are still on their way from 0, so how far they have come measures their drift.
    assert errors.loc["single", ["sgld", "psgld"]].tolist() == pytest.approx([0.88, 0.88], abs=0.03)
    assert errors.loc["single", "sgnht"] == pytest.approx(0.26, abs=0.12)
    assert errors.loc["parallel"].drop("lenkf").min() > 0.95


def test_network_selection(quick):
    scores = quick("network_selection").set_index("run")
    assert scores.loc["default", "selected"] == "x1 x2 x3 x4 x5"
    # The response's variance is 80, and the best fit of this network leaves 4.1.
    assert 3.7 < scores.loc["default", "fit error"] < 6
    spread = scores["one member's prediction error"] - scores["prediction error"]
    assert spread["default"] == pytest.approx(1.2, abs=0.9)
    # The printed algorithm has found only the two strongest inputs so far.
    assert 8 < scores.loc["paper", "fit error"] < 17
    assert scores.loc["paper", "selected"] == "x1 x2"


def test_network_table(quick):
    errors = quick("network_selection", "--table").set_index("run")["fit error"]
    assert errors.count() == 11
    by_iterations = errors[[f"LEnKF, K = {k}, alpha = 0.9" for k in (10, 5, 2, 1)]]
    assert by_iterations.pct_change().min() > 0.04
    # γ stays near y, so α only scales the step, and the script undoes that.
    by_split = errors.filter(like="K = 5")
    assert by_split.max() / by_split.min() < 1.01
    assert errors["SGLD, n = 100"] == pytest.approx(errors["SGLD, n = 900"], rel=0.01)


def test_network_capacity(quick):
    errors = quick("network_capacity")
    assert 4 < errors["printed"].min() < 14 and 2 < errors["unsquared"].min() < 8
    assert errors["unsquared"].min() < errors["printed"].min()
