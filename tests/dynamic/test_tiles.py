"""A large state's analysis by tiles, on a small one."""

from dataclasses import replace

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
