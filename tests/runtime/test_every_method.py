"""Every method, stopped twice and resumed, gives the uninterrupted run's result exactly."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lenkf_dist
from lenkf_dist.runtime.checkpoints import OnDisk

pytestmark = pytest.mark.filterwarnings("ignore:the run has not converged", "ignore:EM did not converge")

rng = np.random.default_rng(0)
FIELD = xr.DataArray(
    np.where(rng.random((14, 3, 4)) < 0.1, np.nan, rng.standard_normal((14, 3, 4)).cumsum(axis=0)),
    {"time": xr.date_range("2000-01", periods=14, freq="MS"), "lat": [0.0, 2, 4], "lon": [0.0, 2, 4, 6]},
    name="v",
)
SERIES = rng.standard_normal((9, 3))
TABLE = pd.DataFrame(rng.standard_normal((200, 3)), columns=["a", "b", "y"]).eval("y = y + 2 * a")


def field(**settings):
    return partial(lenkf_dist.assimilate, FIELD, members=20, **settings)


def own_model(observe=None, **settings):
    model = lenkf_dist.StateSpaceModel(
        propagate=lambda x, decay: decay * np.sin(x),
        initial_mean=np.zeros(3),
        initial_covariance=1.0,
        model_noise=0.5,
        observe=observe,
        observation_noise=1.0,
        parameters={"decay": 0.9},
        positions=np.arange(3.0),
    )
    return partial(lenkf_dist.assimilate, SERIES, model=model, members=12, shard_size=6, **settings)


def table(**settings):
    return partial(lenkf_dist.invert, TABLE, response="y", members=8, shard_size=4, stages=24, **settings)


JOBS = {
    "field": field(holdout=0.2, model_error_sd=1.0),
    "lstm": field(model="lstm", hidden_units=3, lags=2, iterations=2, shard_size=10),
    "own model": own_model(),
    "nonlinear measurement": own_model(observe=np.tanh, predictive="mixture"),
    "em": own_model(estimate=["model_noise"], estimator="em", passes=2),
    "enkf": own_model(method="enkf"),
    "letkf": own_model(method="letkf", localisation=2.0),
    "invert": table(),
    "sgld": table(method="sgld", noise_sd=1.0),
    "psgld": table(method="psgld", noise_sd=1.0),
    "sgnht": table(method="sgnht", noise_sd=1.0),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_resumed_run_equals_an_uninterrupted_one(name, tmp_path, monkeypatch):
    monkeypatch.setattr("lenkf_dist.methods.sampler.plan._SECONDS_PER_ROUND", 1e-9)
    save, saved = OnDisk.save, []

    def save_then_stop(self, marker, state):
        save(self, marker, state)
        saved.append((self.folder.name, marker.rounds_done))
        if len(saved) in (1, 4):
            raise KeyboardInterrupt

    monkeypatch.setattr(OnDisk, "save", save_then_stop)
    job = partial(JOBS[name], output=tmp_path / "a.zarr", resume=True, workers=0)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            job(checkpoint_seconds=0)
    xr.testing.assert_identical(job().load(), JOBS[name](workers=0))
    assert len(set(saved)) == len(saved)  # no finished round was run again
