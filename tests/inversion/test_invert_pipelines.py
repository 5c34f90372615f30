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
    assert (errors.idxmin(axis=1) == "lenkf").all() and (tmp_path / "traces.png").exists()


def test_network_selection(quick):
    scores = quick("network_selection").set_index("run")
    assert scores.loc["default", "selected"] == "x1 x2 x3 x4 x5"
    assert scores["fit error"].max() < 20  # the response's variance is 80


def test_network_table(quick):
    errors = quick("network_selection", "--table").set_index("run")["fit error"]
    assert errors.count() == 11 and errors.filter(like="alpha = 0.9").idxmin().startswith("LEnKF, K = 10")


def test_network_capacity(quick):
    assert all(1 < errors.min() < 15 for errors in quick("network_capacity").values())
