"""The fit as passes over blocks of stages."""

import logging

import numpy as np
import pytest
import xarray as xr
from simulated_fields import anomalies, observe

import lenkf_dist
from lenkf_dist.models.field import fitting
from lenkf_dist.models.field.cases import _nearest

pytestmark = pytest.mark.filterwarnings("ignore:x has 1 value")

FIELD = observe(anomalies(30, np.arange(0.0, 15, 3), np.arange(0.0, 18, 3))) + 280
FIELD[11, 2, 2] = 1e4
QUICK = {"members": 4, "model_error_sd": 0.7}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("lenkf_dist.models.field.series._BLOCK_VALUES", 1)
    monkeypatch.setattr("lenkf_dist.models.field.series._BLOCK_STAGES", 7)
    monkeypatch.setattr("lenkf_dist.models.field.anomalies._BLOCK_CELLS", 9)


def test_blocks_change_the_fit_by_rounding_and_workers_not_at_all(request, scheduler):
    whole = lenkf_dist.assimilate(FIELD, **QUICK)
    request.getfixturevalue("small_blocks")
    cut = lenkf_dist.assimilate(FIELD, **QUICK)
    xr.testing.assert_identical(lenkf_dist.assimilate(FIELD, scheduler=scheduler, **QUICK), cut)
    for name in ("fitted_variances", "fitted_lengths", "fitted_persistences"):
        np.testing.assert_allclose(cut.attrs[name], whole.attrs[name], rtol=1e-3)
    np.testing.assert_allclose(cut.forecast_mean[0], whole.forecast_mean[0], atol=1e-3)


def test_a_stopped_fit_goes_on_from_its_last_block(small_blocks, monkeypatch, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr("lenkf_dist.runtime.passes._SLOW_SECONDS", 0)
    moment, done = fitting._MeanRefit.moment, []

    def stop_once(self, stages):
        done.append(stages.start)
        if len(done) == 3:
            raise OSError("the node went away")
        return moment(self, stages)

    monkeypatch.setattr(fitting._MeanRefit, "moment", stop_once)
    with pytest.raises(OSError, match="went away"):
        lenkf_dist.assimilate(FIELD, tmp_path / "a.zarr", checkpoint_seconds=0, **QUICK)
    resumed = lenkf_dist.assimilate(FIELD, tmp_path / "a.zarr", resume=True, progress=True, **QUICK)
    assert done[:5] == [0, 1, 2, 2, 3]
    assert "refining the mean: 3 of 30 (10%)" in caplog.messages
    assert not list(tmp_path.glob("*/run/*-passes"))
    xr.testing.assert_equal(resumed.load(), lenkf_dist.assimilate(FIELD, **QUICK))


def test_the_scan_finds_the_nearest_sites_in_order():
    sites, places = np.random.default_rng(0).random((2, 9, 3))
    order = np.linalg.norm(places[:, None] - sites, axis=2).argsort(axis=1)
    for count in (4, 10):
        levels, own = np.zeros(9, int), order[:, 1].copy()
        found = _nearest(sites, np.arange(9), places, count, levels, own, np.random.default_rng(0))
        np.testing.assert_array_equal(found, np.c_[np.delete(order, 1, 1), np.full((9, 2), -1)][:, :count])
