"""Users' linear models against the Kalman filter, in every form that they can be given."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr
from linear_gaussian import kalman_filter, standard_errors
from scipy import sparse

from lenkf_dist import Observation, StateSpaceModel, assimilate
from lenkf_dist.core.covariances import SparseCovariance
from lenkf_dist.core.operators import Selection
from lenkf_dist.core.step import Step
from lenkf_dist.jobs.assimilation import state_space_choices as choices
from lenkf_dist.methods import fused

MEMBERS = 1000
RNG = np.random.default_rng(0)
TRANSITION = 0.9 * np.linalg.qr(RNG.standard_normal((4, 4)))[0]
BANDED = np.eye(4) + 0.4 * (np.eye(4, k=1) + np.eye(4, k=-1))
MIXING = RNG.standard_normal((4, 4))
VALUES = 2 * RNG.standard_normal((6, 4))
VALUES[2], VALUES[4, 1] = np.nan, np.nan
MODEL = StateSpaceModel(
    propagate=lambda states: states @ TRANSITION.T,
    initial_mean=np.ones(4),
    initial_covariance=2.0,
    model_noise=0.5,
    observation_noise=1.0,
)


def full(covariance):
    covariance = covariance.toarray() if sparse.issparse(covariance) else np.asarray(covariance)
    return covariance if covariance.ndim == 2 else np.eye(4) * covariance


def exact(model, operator):
    stages = [(values, operator, full(model.observation_noise)) for values in VALUES]
    return kalman_filter(
        TRANSITION, full(model.model_noise), model.initial_mean, full(model.initial_covariance), stages
    )


@pytest.mark.parametrize(
    ("changes", "operator"),
    [
        ({}, np.eye(4)),
        ({"model_noise": 0.0}, np.eye(4)),
        ({"model_noise": sparse.csr_array(np.pad(BANDED[1:, 1:], (1, 0)))}, np.eye(4)),
        ({"model_noise": [0.5, 0, 2, 1], "observation_noise": [1, 2, 3, 0.1]}, np.eye(4)),
        ({"model_noise": np.ones((4, 4)), "observe": [3, 0, 0, 1]}, np.eye(4)[[3, 0, 0, 1]]),
        ({"model_noise": BANDED, "observation_noise": BANDED, "observe": MIXING}, MIXING),
        (
            {
                name: sparse.csr_array(BANDED)
                for name in ("model_noise", "initial_covariance", "observation_noise", "observe")
            },
            BANDED,
        ),
        ({"observe": sparse.csr_matrix(2 * np.eye(4)[::-1]), "positions": np.arange(4)}, 2 * np.eye(4)[::-1]),
        ({"observe": lambda states: states @ MIXING.T, "observation_noise": BANDED}, MIXING),
    ],
)
def test_each_form_of_model_matches_the_kalman_filter(changes, operator):
    model = replace(MODEL, **changes)
    result = assimilate(VALUES, model=model, members=MEMBERS, predictive="gaussian")
    assert max(standard_errors(exact(model, operator), result, MEMBERS)) < 4


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "enkf"},
        {"method": "letkf"},
        {"method": "enkf", "localisation": 100},
        {"method": "letkf", "localisation": 100},
        {"predictive": "mixture", "burn_in": 9},
        {"step_size": 1.0, "iterations": 12, "burn_in": 11},
        {"batch_size": 1},
        {"iterated": True},
    ],
)
def test_each_method_matches_the_kalman_filter(settings):
    model = replace(MODEL, positions=np.arange(4), model_noise=sparse.csr_array(BANDED))
    result = assimilate(VALUES, model=model, members=200, **settings)
    assert max(standard_errors(exact(model, np.eye(4)), result, 200)) < 4


@pytest.mark.parametrize("shard_size", [MEMBERS, 100])
def test_the_tolerance_catches_a_wrong_noise_scale_under_the_default_predictive(monkeypatch, shard_size):
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)  # another test holds the kernel to this path

    def worst_variance():
        result = assimilate(VALUES, model=MODEL, members=MEMBERS, shard_size=shard_size)
        return standard_errors(exact(MODEL, np.eye(4)), result, MEMBERS)[1]

    assert worst_variance() < 4
    monkeypatch.setattr(Step, "analysis_sd", 1.2)
    assert worst_variance() > 4


@pytest.mark.parametrize("settings", [{}, {"iterations": 12, "burn_in": 11, "step_size": 1.0}])
@pytest.mark.parametrize("shard_size", [1, 2, 7])
def test_small_shards_analyse_as_well_as_one(monkeypatch, settings, shard_size):
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    run = partial(assimilate, VALUES, model=MODEL, members=140, **settings)
    result = run(shard_size=shard_size)
    assert max(standard_errors(exact(MODEL, np.eye(4)), result, 140)) < 4
    if not settings:  # the default's noise is that of the whole ensemble
        xr.testing.assert_allclose(result, run(shard_size=140), rtol=1e-9)


def test_observations_may_change_in_number_place_and_noise():
    many = np.random.default_rng(1).standard_normal((300, 4))
    observations = [
        Observation([1.0, 2.0], observe=[0, 3]),
        None,
        Observation(many @ [1, 0, 2, 1], observe=many, noise=30.0),
        VALUES[0],
        Observation([], observe=[]),
    ]
    gap = (np.full(4, np.nan), np.eye(4), np.eye(4))
    stages = [
        (np.array([1.0, 2.0]), np.eye(4)[[0, 3]], np.eye(2)),
        gap,
        (many @ [1, 0, 2, 1], many, 30 * np.eye(300)),
        (VALUES[0], np.eye(4), np.eye(4)),
        gap,
    ]
    result = assimilate(observations, model=MODEL, members=MEMBERS, batch_size=40)
    expected = kalman_filter(TRANSITION, full(0.5), np.ones(4), full(2.0), stages)
    assert max(standard_errors(expected, result, MEMBERS)) < 4


def test_the_first_observation_is_of_the_initial_state_and_stage_names_the_destination():
    model = StateSpaceModel(
        propagate=lambda state, stage, gain: state + gain * stage,
        initial_mean=[5.0],
        initial_covariance=0,
        observation_noise=1,
        parameters={"gain": 10},
        vectorised=False,
    )
    result = assimilate(np.array([5.0, 15, 35]), model=model, members=4)
    np.testing.assert_allclose(result.analysis_mean[:, 0], [5, 15, 35])


def test_units_do_not_matter():
    units = np.array([1e-9, 1, 1e7, 3])
    scaled = StateSpaceModel(
        propagate=lambda states: (states / units) @ TRANSITION.T * units,
        initial_mean=units,
        initial_covariance=2 * units**2,
        model_noise=BANDED * np.outer(units, units),
        observation_noise=units**2,
    )
    plain, result = (
        assimilate(VALUES, model=replace(MODEL, model_noise=BANDED)),
        assimilate(VALUES * units, model=scaled),
    )
    for name in ("analysis_mean", "analysis_sd"):
        np.testing.assert_allclose(result[name] / units, plain[name], rtol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"model_noise": 0, "observe": [3, 0, 0, 1], "observation_noise": 3}])
@pytest.mark.parametrize("inflation", [None, 1.1])
def test_the_kernel_for_small_states_is_the_general_stage(monkeypatch, changes, inflation):
    model = replace(MODEL, **changes)
    fast = assimilate(VALUES, model=model, members=12, inflation=inflation)
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    xr.testing.assert_allclose(
        assimilate(VALUES, model=model, members=12, inflation=inflation), fast, rtol=1e-8
    )


@pytest.mark.parametrize("method", ["lenkf", "enkf"])
def test_sparse_localisation_is_the_dense_one(monkeypatch, method):
    model = replace(MODEL, positions=[[0, 0], [0, 1], [5, 1], [1, 9]], period=[None, 10])
    dense = assimilate(VALUES, model=model, localisation=3, method=method)
    monkeypatch.setattr(fused, "LARGEST_FUSED_STATE", 0)
    monkeypatch.setattr(choices, "LARGEST_DENSE_STATE", 0)
    xr.testing.assert_allclose(assimilate(VALUES, model=model, localisation=3, method=method), dense)


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_covariance_has_a_root_and_a_gain(seed):
    factor = sparse.random_array((30, 30), density=0.1, rng=seed) + sparse.eye_array(30)
    matrix = (factor @ factor.T).toarray()
    covariance, rows = SparseCovariance(sparse.csr_array(matrix)), np.eye(30)
    root = covariance.colour(rows)
    np.testing.assert_allclose(root.T @ root, matrix, atol=1e-12)
    np.testing.assert_allclose(covariance.whiten(root), rows, atol=1e-9)
    gain = covariance.gain(Selection(np.arange(5), np.ones(5), 30), 2.0).apply(np.eye(5))
    np.testing.assert_allclose(gain, np.linalg.solve(matrix[:5, :5] + 2 * np.eye(5), matrix[:5]), atol=1e-12)


def test_inflation_leaves_alone_what_no_observation_reaches():
    model = StateSpaceModel(
        propagate=lambda states: states,
        initial_mean=np.zeros(12),
        initial_covariance=1,
        model_noise=[1] * 11 + [0],
        observe=np.arange(11),
        observation_noise=1,
    )
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 11)).cumsum(axis=0) + rng.standard_normal((400, 11))
    unseen = assimilate(values, model=model, members=40).analysis_sd[:, -1]
    assert 0.5 < unseen[-1] / unseen[0] < 1.5
