"""Innovation statistics, the likelihood, outliers and the warnings that they lead to."""

from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import pytest
import xarray as xr
from dynamic import nile
from linear_gaussian import kalman_filter
from scipy import sparse

from lenkf_dist import InputError, LenkfWarning, StateSpaceModel, assimilate
from lenkf_dist.core.sparse import factors
from lenkf_dist.jobs.assimilation import state_space_choices as choices
from lenkf_dist.methods import fused, tiles
from lenkf_dist.models.lorenz96 import lorenz96_step

SIZE = 8
BANDED = np.eye(SIZE) + 0.4 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1))
MODEL = StateSpaceModel(
    propagate=lambda x: 0.8 * x,
    initial_mean=np.zeros(SIZE),
    initial_covariance=1.0,
    model_noise=0.36,
    observation_noise=0.25,
    positions=np.arange(SIZE),
)


def simulate(stages):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((stages, SIZE))
    for stage in range(1, stages):
        truth[stage] = 0.8 * truth[stage - 1] + 0.6 * truth[stage]
    return truth + 0.5 * rng.standard_normal(truth.shape)


def test_the_nile_has_its_exact_likelihood():
    one = np.eye(1)
    stages = [(flow, one, 15099 * one) for flow in nile.FLOW]
    exact = kalman_filter(one, 1469.1 * one, np.array([1000.0]), 1e6 * one, stages)[-1]
    found = assimilate(nile.FLOW, model=nile.MODEL, members=1000).log_likelihood
    assert found.sum() == pytest.approx(exact, abs=0.2)  # 100 terms, which each err by about 0.006


@pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({"observation_noise": BANDED}, {}),
        ({"observe": np.arange(SIZE) // 2}, {"batch_size": 3}),
        ({"model_noise": sparse.csr_array(BANDED), "initial_covariance": sparse.csr_array(BANDED)}, {}),
        ({}, {"step_size": 1.0, "iterations": 8}),
        ({"observation_noise": BANDED}, {"iterated": True}),
        ({"observe": np.arange(SIZE) // 2}, {"iterated": True, "batch_size": 3}),
        ({}, {"estimate": {"observation_noise": 1e-6}, "estimator": "stochastic", "passes": 1}),
    ],
)
def test_each_form_of_model_has_the_kalman_filters_likelihood(changes, settings):
    def full(matrix):
        return matrix.toarray() if sparse.issparse(matrix) else matrix if np.ndim(matrix) else matrix * one

    model, values, one = replace(MODEL, **changes), simulate(5), np.eye(SIZE)
    values[1], values[3, :3] = np.nan, np.nan
    stages = [(row, one[changes.get("observe", ...)], full(model.observation_noise)) for row in values]
    exact = kalman_filter(
        0.8 * one, full(model.model_noise), 0 * one[0], full(model.initial_covariance), stages
    )
    found = assimilate(values, model=model, members=1000, **settings).log_likelihood
    assert found[1] == 0
    # Each of 21 terms errs by about 1/√1000. A lost determinant would be an error of several.
    assert found.sum() == pytest.approx(exact[-1], abs=0.45)


@pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize("changes", [{}, {"observe": lambda x: x}])
def test_a_sound_filter_has_flat_ranks_and_the_innovations_that_it_expects(changes):
    result = assimilate(simulate(100), model=replace(MODEL, **changes), members=40, iterations=1)
    assert (result.observation_count == SIZE).all() and not result.outlier_count.any()
    assert abs(result.rank_histogram.sum("time") - 80).max() < 3.5 * 72**0.5
    ratio = (result.innovation_rms**2).sum() / (result.innovation_expected_rms**2).sum()
    assert ratio == pytest.approx(1, abs=3 * (2 / 800) ** 0.5)


@pytest.mark.parametrize("how", ["whole", "tiled", "nonlinear", "iterated", "enkf"])
def test_a_gross_outlier_is_flagged_and_can_be_left_out(how, monkeypatch):
    if how == "tiled":
        monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
        monkeypatch.setattr(tiles, "LARGEST_TILE", 4)
    model = replace(MODEL, observe=lambda x: x) if how == "nonlinear" else MODEL
    settings = {
        "model": model,
        "members": 20,
        "iterated": how == "iterated",
        "method": "enkf" if how == "enkf" else None,
    }
    wild, gappy = simulate(4), simulate(4)
    wild[3, 5], gappy[3, 5] = -999, np.nan
    with pytest.warns(LenkfWarning, match="1 observation was over 8 sd .* stage 3, and still used"):
        assert assimilate(wild, **settings).outlier_count.values.tolist() == [0, 0, 0, 1]
    with pytest.warns(LenkfWarning, match="left out"):
        result = assimilate(wild, reject_beyond=6, **settings)
    # A tile keys an observation's perturbations by its place among those given.
    names = ["analysis_mean", "innovation_rms", *["analysis_sd"] * (how != "tiled")]
    xr.testing.assert_allclose(result[names], assimilate(gappy, **settings)[names])


@pytest.mark.filterwarnings("ignore:from stage")
def test_a_filter_that_is_lost_does_not_reject_its_way_back():
    values = simulate(3) + np.array([[0], [0], [50]])
    assert assimilate(values, model=MODEL, reject_beyond=4).analysis_mean[-1].min() > 20
    with pytest.raises(InputError, match="independent errors"):
        assimilate(values, model=replace(MODEL, observation_noise=BANDED), reject_beyond=4)


@pytest.mark.filterwarnings("ignore:.*sd from the forecast")
@pytest.mark.parametrize(
    ("changes", "settings", "advice"),
    [
        ({}, {}, "there; check the model and its observation_noise, or raise model_noise"),
        ({"observe": lambda x: x}, {"iterations": 1}, "raise model_noise"),
        ({}, {"method": "enkf"}, "raise `inflation`"),
        ({"positions": None}, {"members": 6}, "give the model positions; or raise `members`"),
    ],
)
def test_too_confident_a_filter_warns_even_in_a_short_run(changes, settings, advice):
    with pytest.warns(LenkfWarning, match=advice):
        assimilate(simulate(16), model=replace(MODEL, model_noise=0.001, **changes), **settings)


@pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_too_confident_a_filter_warns_under_any_law(family):
    rng = np.random.default_rng(0)
    truth = 3 + 0.3 * rng.standard_normal((100, 2)).cumsum(axis=0)
    values = (
        rng.poisson(np.exp(truth)) if family == "poisson" else truth + 0.2 * rng.standard_t(3, truth.shape)
    )
    law = {"log_likelihood": lambda x, y: -2 * np.log1p((y - x) ** 2 / 0.12)} if family == "gaussian" else {}
    model = StateSpaceModel(propagate=lambda x: x, initial_mean=[3, 3], initial_covariance=1, **law)
    settings = {"family": family, "members": 40, "iterations": 1}
    assimilate(values, model=replace(model, model_noise=0.09), **settings)
    with pytest.warns(LenkfWarning, match="too narrow there; check the model and its law"):
        assimilate(values, model=replace(model, model_noise=1e-4), **settings)


def test_a_square_root_update_is_exact_and_the_same_in_every_form(monkeypatch):
    """Untapered, its members have the Kalman filter's covariance for their own forecast."""
    model, values = replace(MODEL, model_noise=0), simulate(3)[:, :] * [[1], [0.5], [0.5]]
    settings = {"model": model, "members": 6, "inflation": 1, "keep_draws": True, "diagnostics": False}
    draws = assimilate(values, localisation=False, **settings).draws.values
    before = np.cov(0.8 * draws[0].T)
    after = before - before @ np.linalg.solve(before + 0.25 * np.eye(SIZE), before)
    np.testing.assert_allclose(np.cov(draws[1].T), after, atol=1e-12)
    small = assimilate(values, localisation=4, **settings)
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    xr.testing.assert_allclose(assimilate(values, localisation=4, **settings), small)
    monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
    monkeypatch.setattr(factors, "_CROWDED", 0)  # a band keeps the dense order
    xr.testing.assert_allclose(assimilate(values, localisation=4, **settings), small)


@pytest.mark.filterwarnings("ignore:from stage")
def test_a_missing_model_noise_is_learnt_in_every_form_and_across_a_resume(tmp_path, monkeypatch):
    step, rng = partial(lorenz96_step, dt=0.05), np.random.default_rng(0)
    truth = list(accumulate(range(199), lambda state, _: step(state), initial=rng.standard_normal(SIZE)))
    values = truth + 0.5 * rng.standard_normal((200, SIZE))
    settings = {"model": replace(MODEL, propagate=partial(step, forcing=6), model_noise=0), "members": 100}
    result = assimilate(values, **settings)
    assert result.misfit[100:].mean() == pytest.approx(1, abs=0.2)
    assimilate(values[:60], tmp_path / "a.zarr", **settings)
    xr.testing.assert_equal(assimilate(values, tmp_path / "a.zarr", resume=True, **settings), result)
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    xr.testing.assert_allclose(assimilate(values[:70], **settings), result.isel(time=slice(70)))
