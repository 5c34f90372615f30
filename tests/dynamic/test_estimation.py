"""The three estimators, against the exact maximum of the likelihood and against a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from dynamic import nile
from linear_gaussian import kalman_filter
from scipy import sparse
from scipy.optimize import minimize

from lenkf_dist import InputError, LenkfWarning, StateSpaceModel, assimilate
from pipelines.lorenz96 import sakov_oke

ROTATION = np.array([[0.8, 0.6], [-0.6, 0.8]])
OPERATOR = np.array([[1.0, 0], [0, 1], [1, 1]])
NAMES = ["model_noise", "observation_noise", "damping"]


@pytest.fixture(scope="module")
def values():
    rng, state, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(100):
        rows.append(OPERATOR @ state + 0.7 * rng.standard_normal(3))
        state = 0.85 * ROTATION @ state + 0.5 * rng.standard_normal(2)
    return np.where(rng.random((100, 3)) < 0.1, np.nan, rows)


@pytest.fixture(scope="module")
def best(values):
    def loss(logs):
        error, noise, damping = np.exp(logs)
        stages = [(row, OPERATOR, noise * np.eye(3)) for row in values]
        return -kalman_filter(damping * ROTATION, error * np.eye(2), np.zeros(2), np.eye(2), stages)[4]

    return np.exp(minimize(loss, np.log([0.25, 0.5, 0.85]), tol=0.01).x)


def model_at(error, noise, damping):
    return StateSpaceModel(
        propagate=lambda states, damping: damping * states @ ROTATION.T,
        parameters={"damping": damping},
        initial_mean=np.zeros(2),
        initial_covariance=1,
        model_noise=error,
        observe=OPERATOR,
        observation_noise=noise,
    )


@pytest.mark.parametrize("estimator", ["em", "stochastic"])
@pytest.mark.parametrize("factors", [(10, 0.1, 1), (0.1, 10, 0.6)])
def test_the_exact_maximum_is_reached_from_far_off(values, best, estimator, factors):
    names = NAMES[: 2 if factors[2] == 1 else 3]
    result = assimilate(
        values, model=model_at(*best * factors), members=50, estimate=names, estimator=estimator
    )
    for name, exact in zip(names, best, strict=False):
        assert result[f"{name}_estimate"] == pytest.approx(exact, rel=0.1)
        assert result[f"{name}_lower"] < exact < result[f"{name}_upper"]
        assert result[f"{name}_trace"][-1] == pytest.approx(exact, rel=0.1)
    assert result.misfit.mean() == pytest.approx(1, abs=0.3)


def test_augmentation_learns_a_parameter_and_a_noise_together(values, best):
    model = model_at(*best * (1, 10, 0.6))
    result = assimilate(values, model=model, estimate=NAMES[1:], estimator="augmentation")
    for name, exact in zip(NAMES[1:], best[1:], strict=True):
        assert result[f"{name}_lower"] < exact < result[f"{name}_upper"] < 1.5 * exact


def test_augmentation_finds_the_forcing_of_lorenz_96():
    experiment = sakov_oke(0, 300)
    model = replace(experiment.model, parameters={"forcing": 5.0})
    result = assimilate(experiment.observations, model=model, members=40, estimate="forcing")
    assert 7.7 < result.forcing_lower < 8 < result.forcing_upper < 8.3
    assert result.forcing_trace[0] == pytest.approx(5)
    assert result.analysis_mean.shape == experiment.truth.shape


@pytest.mark.parametrize("start", [1.0, 1e3, 1e6])
def test_ems_log_likelihood_is_the_exact_one_from_any_start(start):
    rng = np.random.default_rng(0)
    levels = 1000 + 38 * rng.standard_normal(40).cumsum() + 123 * rng.standard_normal(40)
    levels[7] = np.nan
    model = StateSpaceModel(
        propagate=lambda x: x,
        initial_mean=[0],
        initial_covariance=1e7,
        model_noise=1500,
        observation_noise=start,
    )
    result = assimilate(levels, model=model, members=50, estimate="observation_noise")
    noise, one = result.observation_noise_trace.values[-1], np.eye(1)
    exact = kalman_filter(
        one, 1500 * one, np.zeros(1), 1e7 * one, [(y, one, noise * one) for y in levels[:, None]]
    )[4]
    assert result.log_likelihood_trace[-1] == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_ems_log_likelihood_counts_correlated_noise_and_gaps(values, form):
    noise = 4 * np.eye(3) + 3
    model = model_at(0.25, form(noise), 0.85)
    with pytest.warns(LenkfWarning, match="did not converge"):
        result = assimilate(values[:30], model=model, members=50, estimate="observation_noise", passes=1)
    stages = [(row, OPERATOR, noise) for row in values[:30]]
    exact = kalman_filter(0.85 * ROTATION, 0.25 * np.eye(2), np.zeros(2), np.eye(2), stages)[4]
    assert result.log_likelihood_trace[0] == pytest.approx(exact, abs=0.5)


@pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")
def test_the_stochastic_update_reaches_the_niles_maximum_or_warns():
    settings = {"model": replace(nile.MODEL, model_noise=1, observation_noise=1), "estimator": "stochastic"}
    result = assimilate(nile.FLOW, estimate=NAMES[:2], **settings)
    for name in NAMES[:2]:
        assert result[f"{name}_lower"] < getattr(nile.MODEL, name) < result[f"{name}_upper"]
    with pytest.warns(LenkfWarning, match="has not settled"):
        assimilate(nile.FLOW, estimate=NAMES[:2], passes=2, **settings)


@pytest.mark.parametrize("noise", [1e6, 15099])
def test_a_single_pass_from_far_above_says_that_it_has_not_settled(noise):
    model = replace(nile.MODEL, model_noise=1e6, observation_noise=noise)
    with pytest.warns(LenkfWarning, match="has not settled"):
        assimilate(nile.FLOW, model=model, estimate=NAMES[:2], estimator="stochastic", passes=1)


@pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")
def test_a_single_pass_from_the_maximum_is_not_warned_of():
    assimilate(nile.FLOW, model=nile.MODEL, estimate=NAMES[:2], estimator="stochastic", passes=1)


def test_em_says_when_it_has_not_converged(values, best):
    with pytest.warns(LenkfWarning, match="EM did not converge in 1 passes"):
        result = assimilate(values[:15], model=model_at(*best * (1, 50, 1)), estimate=NAMES[1], passes=1)
    assert result.converged == 0


@pytest.mark.parametrize(
    ("start", "settings", "message"),
    [
        ((1, 1, 1), {"estimate": ["dampng"]}, "one of observation_noise, model_noise, damping"),
        ((1, 1, 1), {"estimator": "em"}, "needs `estimate`"),
        ((0, 1, 1), {"estimate": "model_noise"}, "cannot be 0"),
        ((1, 1, 0), {"estimate": "damping"}, "gives it no scale"),
        ((1, 1, 1), {"estimate": "model_noise", "method": "enkf"}, "default method"),
        ((1, 1, 1), {"estimate": "damping", "scheme": "paper"}, "Gaussian predictive"),
    ],
)
def test_what_cannot_be_estimated_is_refused(values, start, settings, message):
    with pytest.raises(InputError, match=message):
        assimilate(values, model=model_at(*start), **settings)
