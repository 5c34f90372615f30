"""A large state's analysis by tiles, on a small one."""

import os
import threading
from dataclasses import replace
from functools import wraps

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from linear_gaussian import kalman_filter, standard_errors
from scipy import sparse

from lenkf_dist import Observation, StateSpaceModel, assimilate
from lenkf_dist.jobs.assimilation import state_space_choices as choices
from lenkf_dist.methods import tiles
from lenkf_dist.runtime.clusters import choice, local, moving

SIZE = 96
RING = sparse.csr_array(np.roll(np.eye(SIZE), 1, axis=0))
TRANSITION = 0.6 * sparse.eye_array(SIZE) + 0.4 * RING
BANDED = sparse.csr_array(sparse.eye_array(SIZE) + 0.3 * (RING + RING.T))
VALUES = np.random.default_rng(0).standard_normal((4, SIZE))
VALUES[2, :60] = VALUES[1, ::3] = np.nan
MODEL = StateSpaceModel(
    propagate=lambda states: states @ TRANSITION.T,
    initial_mean=np.zeros(SIZE),
    initial_covariance=2,
    model_noise=0.3,
    observation_noise=0.5,
    positions=np.arange(SIZE),
    period=SIZE,
)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 24)


def full(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.eye(SIZE) * (matrix or 1)


@pytest.mark.parametrize(
    "changes",
    [{}, {"model_noise": BANDED, "initial_covariance": BANDED}, {"observe": BANDED}, {"observe": 2 * RING}],
)
def test_tiles_match_the_kalman_filter(changes, monkeypatch):
    model, made = replace(MODEL, **changes), []
    analyse = tiles.TiledFilter.analyse_tile
    monkeypatch.setattr(tiles.TiledFilter, "analyse_tile", lambda *args: made.append(1) or analyse(*args))
    stages = [(values, full(model.observe), full(0.5)) for values in VALUES]
    exact = kalman_filter(
        full(TRANSITION), full(model.model_noise), np.zeros(SIZE), full(model.initial_covariance), stages
    )
    result = assimilate(VALUES, model=model, members=1000)
    assert len(made) >= 12
    # The worst of 768 errors, whose sd the gain's own sampling error raises.
    assert max(standard_errors(exact, result, 1000)) < 5.5
    # About 200 terms, which each err by 1/√1000 or less.
    assert result.log_likelihood.sum() == pytest.approx(exact[-1], abs=1.3)


def test_tiles_leave_no_seam(monkeypatch):
    settings = {"model": MODEL, "members": 41, "localisation": 8, "keep_draws": True}
    tiled = assimilate(VALUES, **settings)
    monkeypatch.setattr(choices, "cut_into_tiles", lambda _: [np.arange(SIZE - 1), np.array([SIZE - 1])])
    monkeypatch.setattr(tiles.TiledFilter, "_near", lambda *_: np.arange(SIZE))
    xr.testing.assert_allclose(tiled, assimilate(VALUES, **settings), atol=2e-3)


@pytest.mark.parametrize("side", [SIZE, 12])
def test_the_tiles_shares_add_up_to_the_whole_states_likelihood(side, monkeypatch):
    """From the same members, so that only the cut differs."""
    places = np.column_stack(np.divmod(np.arange(SIZE), side))
    fields = np.random.default_rng(1).standard_normal((30, SIZE))
    fields = fields @ np.exp(-np.square(places[:, None] - places).sum(axis=2) / 4)
    model = StateSpaceModel(
        propagate=lambda x: x, initial_ensemble=fields, observation_noise=0.5, positions=places
    )
    values = fields[:1] + VALUES[1:2]
    tiled = assimilate([None, *values], model=model, localisation=5).log_likelihood.values
    monkeypatch.setattr(tiles, "LARGEST_TILE", SIZE)
    whole = assimilate([None, *values], model=model, localisation=5).log_likelihood.values
    assert tiled[0] == 0 and tiled[1] != whole[1]
    assert tiled[1] == pytest.approx(whole[1], abs=0.02)


def test_an_observation_of_everything_is_analysed_whole_and_a_resume_crosses_it(tmp_path):
    everything = Observation([3.0], observe=np.full((1, SIZE), 1 / SIZE), noise=1e-6)
    stages = [VALUES[0], None, everything, VALUES[3], VALUES[1]]
    settings = {"model": MODEL, "members": 20, "shard_size": 7}
    whole = assimilate(stages, **settings)
    assert whole.analysis_mean[2].mean() == pytest.approx(3, abs=0.01)
    for count in (2, 3, 5):
        resumed = assimilate(stages[:count], tmp_path / "a.zarr", resume=True, **settings)
    xr.testing.assert_equal(resumed, whole)


def test_both_workers_make_gains_and_give_the_same_bits(scheduler):
    settings = {"model": MODEL, "members": 12, "shard_size": 6}
    with Client(scheduler, set_as_default=False) as client, get_task_stream(client) as stream:
        remote = assimilate(VALUES, scheduler=scheduler, **settings)
    workers = pd.Series([task["worker"] for task in stream.data if task["key"].startswith("analyse_band")])
    assert workers.value_counts().tolist() == [4, 4]
    xr.testing.assert_equal(remote, assimilate(VALUES, **settings))


@pytest.fixture
def stages_here(monkeypatch, scheduler):
    """Any job is worth moving to the shared workers. These are the stages that this process analysed."""
    stages, analyse = [], tiles.TiledFilter.analyse_band
    counted = wraps(analyse)(lambda *args: stages.append(args[1]) or analyse(*args))
    monkeypatch.setattr(tiles.TiledFilter, "analyse_band", counted)
    monkeypatch.setattr(local, "local_cluster", lambda *_: Client(scheduler, set_as_default=False))
    monkeypatch.setattr(choice.Site, "start_nursery", lambda _: None)
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr(choice, "_SECONDS_PER_TASK", 0)
    monkeypatch.setattr(moving, "_SECONDS_WORTH_A_MOVE", 0)
    monkeypatch.setattr(moving, "_SECONDS_TO_IMPORT", 0)
    return stages


@pytest.mark.parametrize("output", [None, "a.zarr"])
def test_a_job_that_proves_long_moves_to_workers_with_the_same_bits(stages_here, tmp_path, output):
    settings = {"model": MODEL, "members": 12, "shard_size": 6, "smooth": True}
    moved = assimilate(VALUES, output and tmp_path / output, **settings)
    assert stages_here == [0, 1]
    xr.testing.assert_equal(moved, assimilate(VALUES, workers=0, **settings))
    assert stages_here == [0, 1, 0, 1, 2, 3]


@pytest.mark.parametrize("obstacle", ["a lock", "a variable of this process", "a memory"])
def test_a_model_that_is_not_the_same_on_a_worker_stays_here(stages_here, monkeypatch, obstacle):
    monkeypatch.setenv("LENKF_TEST_DAMPING", "0.5")
    lock, calls = threading.Lock(), []
    propagate = {
        "a lock": lambda x: x / (2 + lock.locked()),
        "a variable of this process": lambda x: x * float(os.environ.get("LENKF_TEST_DAMPING", 1)),
        "a memory": lambda x: calls.append(1) or x / 2 + len(calls) / 1000,
    }[obstacle]
    result = assimilate(VALUES, model=replace(MODEL, propagate=propagate), members=12, shard_size=6)
    assert stages_here == [0, 1, 2, 3]
    np.testing.assert_allclose(result.forecast_mean[1:], result.analysis_mean[:-1] / 2, atol=0.05)
