"""Cycling by hand, and what a model may have besides: an ensemble, bounds, a generator, variables, a law."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from dynamic import nile
from scipy import sparse

from lenkf_dist import (
    Filter,
    InputError,
    LenkfWarning,
    Observation,
    RunError,
    StateSpaceModel,
    assimilate,
    report,
)
from lenkf_dist.cli.main import main
from lenkf_dist.core.covariances import SparseCovariance
from lenkf_dist.core.sparse import factors
from lenkf_dist.jobs.assimilation import state_space_choices as choices
from lenkf_dist.methods import fused, tiles
from pipelines import lorenz96, observation_laws

RNG = np.random.default_rng(0)
VALUES = RNG.standard_normal((5, 6))
VALUES[2], VALUES[3, 1] = np.nan, np.nan
ENSEMBLE = RNG.standard_normal((12, 6)) @ np.triu(np.ones((6, 6)))
MODEL = StateSpaceModel(
    propagate=lambda x: 0.8 * np.roll(x, 1, axis=-1),
    initial_mean=np.zeros(6),
    initial_covariance=1,
    model_noise=0.5,
    observation_noise=1,
    positions=np.arange(6),
)
FROM_MEMBERS = {"initial_mean": None, "initial_covariance": None, "initial_ensemble": ENSEMBLE}
BY_LAW = {"observation_noise": None, "log_likelihood": observation_laws.heavy_tailed}


def fails_once(states, stage, member):
    if stage == 2 and np.any(member == 3):
        raise FloatingPointError
    return np.where((stage == 3) & (member == 7), np.nan, states / 2)


ADDITIONS = {
    "law": (BY_LAW, {"iterations": 3}),
    "ensemble, bounds and rng": (
        FROM_MEMBERS | {"bounds": (-1, None), "propagate": lambda x, rng: x / 2 + rng.normal(size=x.shape)},
        {},
    ),
    "iterated": ({}, {"iterated": True}),
    "failures": ({"propagate": fails_once}, {"replace_failed": True}),
}


@pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({}, {"tiled": True}),
        ({"observe": np.tanh}, {"iterations": 3}),
        ({"propagate": lambda x, a: a * x, "parameters": {"a": 0.5}} | FROM_MEMBERS, {"estimate": "a"}),
        *ADDITIONS.values(),
    ],
)
def test_a_filter_gives_the_numbers_of_assimilate_across_a_save(changes, settings, tmp_path, monkeypatch):
    model, settings = replace(MODEL, **changes), settings | {"members": 12, "seed": 3, "keep_draws": True}
    if settings.pop("tiled", False):
        monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
        monkeypatch.setattr(tiles, "LARGEST_TILE", 3)
    whole, cycled = assimilate(list(VALUES), model=model, **settings), Filter(model, **settings)
    for stage, values in enumerate(VALUES):
        if stage == 2:
            ahead = cycled.forecast(2)
            np.testing.assert_array_equal(ahead.forecast_mean[0], whole.analysis_mean[2])
            cycled.save(tmp_path / "filter.npz")
            cycled = Filter.load(tmp_path / "filter.npz", model)
        found = cycled.step(values)
        xr.testing.assert_equal(found, whole.isel(time=stage)[list(found)])
        np.testing.assert_array_equal(cycled.members, whole.draws[stage])


def test_a_filter_refuses_what_is_wrong_and_stays_as_it_was(tmp_path):
    cycled, path = Filter(MODEL, members=200), tmp_path / "filter.npz"
    assert cycled.members.std() == pytest.approx(1, abs=0.1)
    for values, message in [
        ([1.0], "1 values a stage"),
        ("abc", "real numbers"),
        (np.full(6, np.inf), "infinite"),
    ]:
        with pytest.raises(InputError, match=message):
            cycled.step(values)
    xr.testing.assert_equal(cycled.step(VALUES[0]), Filter(MODEL, members=200).step(VALUES[0]))
    assert cycled.step(Observation([0.5], observe=lambda x: x[:, :1] ** 3, noise=1)).time == 1
    cycled.save(path)
    (tmp_path / "other").write_text("no")
    for call, message in [
        (lambda: cycled.save(path), "exists"),
        (lambda: Filter.load(path, replace(MODEL, model_noise=1)), "model_noise has changed"),
        (lambda: Filter.load(tmp_path / "other", MODEL), "not a saved Filter"),
        (lambda: Filter(MODEL, workers=2), "a setting of assimilate"),
        (lambda: Filter(MODEL, estimate="model_noise"), "whole passes"),
        (lambda: cycled.forecast(0), "at least 1"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize("name", ADDITIONS)
def test_each_addition_resumes_on_workers_with_the_same_bits(name, scheduler, tmp_path):
    changes, settings = ADDITIONS[name]
    settings = settings | {"model": replace(MODEL, **changes), "members": 12, "shard_size": 6, "smooth": True}
    assimilate(VALUES[:3], tmp_path / "a.zarr", **settings)
    resumed = assimilate(VALUES, tmp_path / "a.zarr", resume=True, scheduler=scheduler, **settings)
    xr.testing.assert_equal(resumed, assimilate(VALUES, **settings))


def smoothed_exactly(transition, error, mean, covariance, noise, values):
    """By conditioning the whole record's joint law."""
    stages, size = values.shape
    powers = [np.linalg.matrix_power(transition, k) for k in range(stages)]
    carry = np.block([[powers[i - j] * (i >= j) for j in range(stages)] for i in range(stages)])
    joint = carry @ sparse.block_diag([covariance] + [error] * (stages - 1)).toarray() @ carry.T
    prior, seen = carry[:, :size] @ mean, ~np.isnan(values.ravel())
    gain = np.linalg.solve(joint[seen][:, seen] + noise * np.eye(seen.sum()), joint[seen]).T
    mean, variance = prior + gain @ (values.ravel() - prior)[seen], (joint - gain @ joint[seen]).diagonal()
    return mean.reshape(values.shape), np.sqrt(variance).reshape(values.shape)


@pytest.mark.parametrize("case", ["nile", "ring", "sparse"])
def test_the_smoother_is_the_exact_one(case, monkeypatch):
    if case == "nile":
        model, values, one = nile.MODEL, nile.FLOW, np.eye(1)
        mean, sd = smoothed_exactly(one, 1469.1 * one, np.array([1000.0]), 1e6 * one, 15099, values)
    else:
        model, values, one = MODEL, VALUES, np.eye(6)
        mean, sd = smoothed_exactly(MODEL.propagate(one).T, 0.5 * one, np.zeros(6), one, 1, values)
    radius = 100 if case == "sparse" else None  # the flow wraps, which these positions do not say
    if case == "sparse":
        monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
        monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    result = assimilate(values, model=model, members=1000, smooth=True, localisation=radius)
    assert abs((result.smoothed_mean - mean) / sd).max() < 4 / 1000**0.5
    assert abs(result.smoothed_sd / sd - 1).max() < 4 / 2000**0.5
    assert abs((result.analysis_mean - mean) / sd).max() > 8 / 1000**0.5  # so the pass is needed


@pytest.mark.parametrize("members", [7, 40])
def test_smoothed_intervals_cover_a_chaotic_truth_without_noise(members):
    data = lorenz96.sakov_oke(0, 300)
    result = assimilate(data.observations, model=data.model, members=members, smooth=True)
    errors = {name: (result[f"{name}_mean"] - data.truth)[100:] for name in ("analysis", "smoothed")}
    assert errors["smoothed"].std() < 0.7 * errors["analysis"].std()
    assert 0.92 < (abs(errors["smoothed"]) < 1.96 * result.smoothed_sd[100:]).mean() < 0.99


def test_an_initial_ensemble_is_the_prior_with_its_correlations():
    model = replace(MODEL, **FROM_MEMBERS, observe=[0])
    result = assimilate(np.array([[2.0]]), model=model, localisation=False).isel(time=0)
    mean, covariance = ENSEMBLE.mean(axis=0), np.cov(ENSEMBLE.T)
    np.testing.assert_allclose(
        result.analysis_mean, mean + covariance[0] / (covariance[0, 0] + 1) * (2 - mean[0])
    )
    np.testing.assert_allclose(result.forecast_sd**2, covariance.diagonal())


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"initial_ensemble": ENSEMBLE}, {}, "or else initial_ensemble alone"),
        ({"initial_covariance": None}, {}, "initial_mean and initial_covariance"),
        (FROM_MEMBERS, {"members": 5}, "has 12 members"),
        (FROM_MEMBERS | {"initial_ensemble": ENSEMBLE[0]}, {}, "two or more members"),
        ({"bounds": (1, 0)}, {}, "no room"),
        ({"bounds": 0}, {}, "a pair"),
        ({"log_likelihood": observation_laws.heavy_tailed}, {}, "leave out observe"),
        (BY_LAW | {"log_likelihood": lambda x: x}, {}, "the states, the values"),
        (BY_LAW | {"log_likelihood": lambda x, y: x.sum(axis=1)}, {}, "returned the shape"),
        (BY_LAW, {"method": "enkf"}, "log_likelihood"),
        ({}, {"smooth": True, "estimate": "model_noise", "estimator": "stochastic"}, "one model for all"),
    ],
)
def test_a_bad_addition_is_refused(changes, settings, message):
    with pytest.raises(InputError, match=message):
        assimilate(VALUES, model=replace(MODEL, **changes), **settings)


def test_a_crowded_sparse_covariance_is_factorised_as_a_band(monkeypatch):
    monkeypatch.setattr(factors, "_CROWDED", 2)
    monkeypatch.setattr(factors, "splu", None)
    order = RNG.permutation(30)
    matrix = (np.eye(30) + 0.4 * (np.eye(30, k=1) + np.eye(30, k=-1)))[order][:, order]
    covariance = SparseCovariance(sparse.csr_array(matrix))
    np.testing.assert_allclose((covariance.root @ covariance.root.T).toarray(), matrix, atol=1e-12)
    np.testing.assert_allclose(covariance.solve(matrix), np.eye(30), atol=1e-12)
    with pytest.raises(InputError, match="not positive definite"):
        Filter(replace(MODEL, initial_covariance=sparse.csr_array(2 - np.eye(6))))


@pytest.mark.parametrize("vectorised", [True, False])
def test_a_propagator_draws_its_own_noise_afresh_for_each_member_stage_and_seed(vectorised):
    model = replace(
        MODEL, propagate=lambda x, rng: rng.normal(size=x.shape), model_noise=0, vectorised=vectorised
    )
    settings = {"model": model, "members": 8, "shard_size": 4, "keep_draws": True, "inflation": 1}
    draws = [assimilate([None] * 3, seed=seed, **settings).draws[1:] for seed in (0, 0, 1)]
    xr.testing.assert_equal(draws[0], draws[1])
    assert len(np.unique(np.round(draws[1:], 10))) == 2 * draws[0].size


@pytest.mark.parametrize("changes", [{}, {"observe": np.sqrt}])
def test_bounds_hold_for_the_functions_the_members_and_the_intervals(changes):
    model = replace(MODEL, propagate=np.sqrt, bounds=(0, [1, 2, 3, 4, 5, 6]), **changes)
    result = assimilate(abs(VALUES), model=model, members=20, keep_draws=True)
    assert result.draws.min() == result.analysis_lower.min() == 0
    assert result.draws[..., 0].max() == result.analysis_upper[:, 0].max() == 1


def test_failed_members_are_replaced_only_if_that_is_allowed():
    settings = {"model": replace(MODEL, propagate=fails_once), "members": 12}
    with pytest.raises(RunError, match="member 3"):
        assimilate(VALUES, **settings)
    with pytest.warns(LenkfWarning, match="failed for 2 members, from stage 2"):
        result = assimilate(VALUES, replace_failed=True, **settings)
    assert result.failed_members.values.tolist() == [0, 0, 1, 1, 0] and result.analysis_sd.min() > 0.2
    with pytest.raises(RunError, match="too many to replace"):
        assimilate(VALUES, model=replace(MODEL, propagate=lambda x: 1 / 0), members=4, replace_failed=True)


@pytest.mark.parametrize("name", observation_laws.LAWS)
def test_a_law_matches_the_filter_on_a_grid(name):
    assert max(observation_laws.against_the_grid(name, 0, 40).values()) < 0.2


@pytest.mark.parametrize("sd", [1, 1e-4])
def test_a_gaussian_law_makes_the_usual_analysis(sd):
    """Its terms overlap, and without model noise the first step is the whole analysis."""
    mixing = np.eye(6) + np.eye(6, k=1) / 2
    linear = replace(
        MODEL, **FROM_MEMBERS | {"initial_ensemble": ENSEMBLE[:6]}, observe=mixing, observation_noise=sd**2
    )
    law = replace(
        linear,
        observe=None,
        observation_noise=None,
        log_likelihood=lambda x, y: -(((y - x @ mixing.T) / sd) ** 2) / 2,
    )
    expected, found = (assimilate(VALUES[3:4], model=model) for model in (linear, law))
    assert abs((found.analysis_mean - expected.analysis_mean) / expected.analysis_sd).max() < 0.02
    np.testing.assert_allclose(found.analysis_sd, expected.analysis_sd, rtol=0.02)


def test_a_state_of_several_variables_is_the_flat_one_with_names(tmp_path):
    state = xr.Dataset(
        {"u": (("y", "x"), np.zeros((2, 2)), {"units": "m"}), "v": ("x", np.zeros(2))}, {"x": [3, 4]}
    )
    observed = xr.Dataset({"u": (("time", "y", "x"), VALUES[:, :4].reshape(5, 2, 2))}, {"x": [3, 4]})
    model = StateSpaceModel(
        propagate=lambda s: {"v": s["v"] / 2, "u": s["u"] / 2 + s["v"][:, None]},
        initial_mean=state,
        initial_covariance={"u": 1, "v": [2, 3]},
        model_noise={"v": 1},
        observation_noise={"u": 0.5},
        positions={"u": [0, 1, 0, 1], "v": [0, 1]},
        bounds={"v": (-1, None)},
    )
    flat = StateSpaceModel(
        propagate=lambda x: np.hstack([x[:, :4] / 2 + x[:, [4, 5, 4, 5]], x[:, 4:] / 2]),
        initial_mean=np.zeros(6),
        initial_covariance=[1, 1, 1, 1, 2, 3],
        model_noise=[0, 0, 0, 0, 1, 1],
        observation_noise=0.5,
        observe=np.arange(4),
        positions=[0, 1] * 3,
        bounds=([-np.inf] * 4 + [-1, -1], None),
    )
    observed.to_netcdf(tmp_path / "u.nc")
    assimilate(observed.isel(time=slice(3)), tmp_path / "a.zarr", model=model, smooth=True)
    result = assimilate(tmp_path / "u.nc", tmp_path / "a.zarr", model=model, smooth=True, resume=True)
    expected = assimilate(VALUES[:, :4], model=flat, smooth=True)
    for name in ("analysis_mean", "analysis_lower", "smoothed_sd"):
        np.testing.assert_allclose(result[f"u_{name}"].values.reshape(5, 4), expected[name][:, :4])
        np.testing.assert_allclose(result[f"v_{name}"], expected[name][:, 4:])
    assert result.u_analysis_sd.units == "m" and result.v_observed.isnull().all()
    cycled = Filter(model)
    for stage, values in enumerate([observed.isel(time=0), {"u": observed.u[1].values}]):
        np.testing.assert_allclose(cycled.step(values).v_analysis_mean, result.v_analysis_mean[stage])
    restarted = replace(model, initial_mean=None, initial_covariance=None, initial_ensemble=cycled.members)
    xr.testing.assert_allclose(Filter(restarted).members, cycled.members)
    with pytest.raises(InputError, match="align them"):
        assimilate(observed.sortby("x", ascending=False), model=model)
    page = report(tmp_path / "a.zarr", tmp_path / "a.html").read_text()
    assert "The variable v" in page and page.count("An innovation is") == 1


def test_the_command_and_job_files_run_a_model_by_its_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("river_model.py").write_text("from dynamic.nile import MODEL\ndef make(): return MODEL\nOTHER = 1")
    xr.DataArray(nile.FLOW[:5, 0], dims="time", name="flow").to_netcdf("flow.nc")
    command = ["assimilate", "flow.nc", "-o", "a.nc", "--quiet", "--model"]
    for name, message in [
        ("river_model:OTHER", "not a StateSpaceModel"),
        ("absent:MODEL", "cannot load"),
        ("feild", "field, lstm"),
    ]:
        assert main([*command, name]) == 2 and message in capsys.readouterr().err
    assert main([*command, "river_model:MODEL", "--localisation", "false", "--smooth"]) == 0
    assert "log-likelihood" in capsys.readouterr().out
    Path("job.toml").write_text(
        '[assimilate]\ninputs = "flow.nc"\noutput = "b.nc"\nmodel = "river_model:make"\n'
        '[report]\nresult = "b.nc"\noutput = "b.html"'
    )
    assert main(["run", "job.toml", "--quiet"]) == 0
    assert ">Innovations<" in Path("b.html").read_text()
    for path in ("a.nc", "b.nc"):
        expected = assimilate(nile.FLOW[:5], model=nile.MODEL).analysis_mean[:, 0]
        np.testing.assert_array_equal(xr.load_dataset(path).analysis_mean.squeeze(), expected)


def test_an_estimate_that_has_not_settled_warns(recwarn):
    settings = {"estimate": ["model_noise", "observation_noise"], "estimator": "stochastic", "members": 20}
    assimilate(nile.FLOW, model=nile.MODEL, **settings)
    assert not recwarn.list
    for start, passes in [(1e-6, 2), (1, 1)]:
        with pytest.warns(LenkfWarning, match="has not settled"):
            far = replace(nile.MODEL, model_noise=start, observation_noise=start)
            assimilate(nile.FLOW, model=far, passes=passes, **settings)


def test_too_few_members_for_a_law_are_warned_of():
    model = replace(nile.MODEL, **BY_LAW)
    with pytest.warns(LenkfWarning, match="4 members are too few for a log_likelihood"):
        assimilate(nile.FLOW[:3], model=model, members=4)
