"""A forward model without a gradient, whose calls are the cost."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from posteriors import assert_matches, decay, decay_model, decay_table, quadrature

from lenkf_dist import ForwardModel, InputError, LenkfWarning, RunError, invert
from lenkf_dist.runtime.checkpoints import OnDisk

X, Y = decay_table()
GRID = np.linspace(0, 4.5, 150), np.linspace(-0.2, 4, 150)
fit = partial(invert, (X, Y), noise_sd=0.3, prior_sd=2)
unconverged = pytest.mark.filterwarnings("ignore:the run has not converged")


def log_posterior(theta):
    return -((Y - decay(theta, X)) ** 2).sum(1) / 0.18 - (theta**2).sum(1) / 8


class Counted:
    def __init__(self, function=decay):
        self.function, self.calls = function, 0

    def __call__(self, theta, x):
        self.calls += 1
        return self.function(theta, x)


def test_it_matches_quadrature_and_counts_its_calls():
    result = fit(model=ForwardModel(counted := Counted(), initial=[1, 0.1]), shard_size=64, workers=0)
    assert_matches(result, *quadrature(log_posterior, *GRID))
    assert result.attrs["model_calls"] == counted.calls < 12_000


@pytest.mark.parametrize("most", [200, 777])
def test_no_call_is_made_beyond_the_limit(most):
    with pytest.warns(LenkfWarning, match="raise `max_calls`"):
        result = fit(model=ForwardModel(counted := Counted(), initial=[1, 0.1]), max_calls=most, workers=0)
    assert 0.8 * most < result.attrs["model_calls"] == counted.calls <= most


def test_a_resume_may_raise_the_limit_and_keeps_the_calls_made(tmp_path):
    model = ForwardModel(counted := Counted(), initial=[1, 0.1])
    job = partial(fit, tmp_path / "r.zarr", model=model, resume=True, workers=0)
    with pytest.warns(LenkfWarning, match="raise `max_calls`"):
        job(max_calls=600)
    with pytest.raises(InputError, match="`max_calls` was 600 and is now 500"):
        job(max_calls=500)
    result = job(max_calls=20_000).load()
    assert result.attrs["converged"] and 600 < result.attrs["model_calls"] <= 20_000
    assert counted.calls - result.attrs["model_calls"] < 20  # each job probes the model, and repeats no stage
    assert_matches(result, *quadrature(log_posterior, *GRID))
    xr.testing.assert_equal(job(max_calls=20_000), result)


def test_a_field_of_many_parameters_gives_the_closed_form():
    rng, places = np.random.default_rng(0), np.linspace(0, 1, 200)
    covariance = np.exp(-np.abs(places - places[:, None]) / 0.3)
    operator = rng.uniform(size=(12, 200)) ** 8 / 20
    y = operator @ rng.multivariate_normal(np.ones(200), covariance) + 0.05 * rng.standard_normal(12)
    model = ForwardModel(lambda theta, x: theta @ operator.T, vectorized=True)
    result = invert(
        (np.eye(12, 1), y), model=model, noise_sd=0.05, prior_mean=1, prior_covariance=covariance, members=64
    )
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + 0.0025 * np.eye(12))
    variances = (covariance - gain @ operator @ covariance).diagonal()
    assert_matches(result, 1 + gain @ (y - operator.sum(axis=1)), np.sqrt(variances))


def test_a_late_mode_of_the_prior_is_measured_if_it_matters():
    places, covariance = np.arange(150), np.eye(151)
    covariance[:150, :150] = np.exp(-np.abs(places - places[:, None]) / 0.75)
    model = ForwardModel(lambda theta, x: theta[:, -1:] + 0 * x[:, 0], vectorized=True)
    result = invert((X, Y), model=model, noise_sd=0.3, prior_covariance=covariance, max_calls=10_000)
    precision = 1 + len(Y) / 0.09
    assert_matches(result.isel(parameter=[-1]), Y.sum() / 0.09 / precision, precision**-0.5)


@pytest.mark.parametrize("fault", ["rounding", "randomness"])
def test_a_solver_with_rough_outputs(fault):
    rng = np.random.default_rng(0)

    def rough(theta, x):
        exact = decay(theta, x)
        return exact.round(3) if fault == "rounding" else rng.normal(exact, 0.02)

    result = fit(model=ForwardModel(rough, initial=[1, 0.1], vectorized=True), shard_size=64, workers=0)
    assert_matches(result, *quadrature(log_posterior, *GRID))


def crashing(theta, x):
    if theta[1] > 1.2:
        raise ArithmeticError("no convergence")
    return decay(theta, x)


def not_a_number(theta, x):
    return np.nan if theta[1] > 1.2 else decay(theta, x)


def overflowing(theta, x):
    return decay(theta, x) * (np.inf if theta[1] > 1.2 else 1)


@pytest.mark.parametrize("function", [crashing, not_a_number, overflowing])
def test_a_failed_call_stops_the_run_unless_it_is_allowed(function):
    with pytest.raises(RunError, match=r"at \[.*`replace_failed=True`"):
        fit(model=ForwardModel(function, initial=[1, 0.1]), shard_size=64)


def test_a_model_that_always_raises_is_quoted_even_if_failures_are_allowed():
    with pytest.raises(RunError, match=r"KeyError\('depth'\) where it starts"):
        fit(model=ForwardModel(lambda theta, x: {}["depth"], initial=[1, 0.1]), replace_failed=True)


def test_allowed_failures_are_counted_and_cut_the_posterior():
    with pytest.warns(LenkfWarning, match=r"\d+ of \d+ calls of the forward model failed"):
        result = fit(model=ForwardModel(crashing, initial=[1, 0.1]), replace_failed=True, shard_size=64)
    grid = GRID[0], np.arange(-0.195, 1.3, 0.01)
    assert_matches(result, *quadrature(lambda t: np.where(t[:, 1] > 1.2, -np.inf, log_posterior(t)), *grid))
    assert 0 < result.attrs["failed_calls"] < result.attrs["model_calls"]


@unconverged
def test_workers_give_the_same_bits(scheduler):
    job = partial(fit, model=ForwardModel(decay, initial=[1, 0.1]), max_calls=600, shard_size=4)
    xr.testing.assert_equal(job(scheduler=scheduler), job(workers=0))


@unconverged
def test_a_resume_gives_the_same_bits_and_repeats_few_calls(tmp_path, monkeypatch):
    job = partial(fit, model=ForwardModel(counted := Counted(), initial=[1, 0.1]), max_calls=600, workers=0)
    expected, save = job(), OnDisk.save

    def save_then_stop(self, marker, state):
        save(self, marker, state)
        if self.folder.name.startswith("sampling"):
            raise KeyboardInterrupt

    counted.calls = 0
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OnDisk, "save", save_then_stop)
        job(tmp_path / "r.zarr", checkpoint_seconds=0)
    xr.testing.assert_identical(job(tmp_path / "r.zarr", resume=True).load(), expected)
    assert counted.calls <= expected.attrs["model_calls"] + 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_calls": 20}, "`max_calls` must be at least 200"),
        ({"scheme": "paper"}, "leave out `scheme`"),
        ({"batch_size": 5}, "leave out `batch_size`"),
        ({"model": decay_model(), "max_calls": 1000}, "only to a ForwardModel without a vjp"),
        ({"model": "linear", "replace_failed": True}, "only to a ForwardModel"),
        ({"model": ForwardModel(lambda t, x: x[:, 0] * np.inf, initial=[1])}, "where it starts"),
    ],
)
def test_settings_that_it_cannot_honour(given, message):
    with pytest.raises(InputError, match=message), np.errstate(invalid="ignore"):
        fit(**{"model": ForwardModel(decay, initial=[1, 0.1])} | given)
