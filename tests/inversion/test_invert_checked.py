"""The route that checks each step: curved posteriors, improper ones, and recovery from a divergence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from posteriors import assert_matches, decay, decay_model, decay_table, quadrature
from scipy import stats

from lenkf_dist import DivergenceError, ForwardModel, InputError, LenkfWarning, invert
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.step import Step
from lenkf_dist.methods.sampler import plan, warmup
from lenkf_dist.methods.sampler.calibrated import PooledStep
from lenkf_dist.methods.sampler.curved import search

BEND = 30.0


def banana(theta, x):
    """Each output is a parameter of a standard normal law: θ₁, and θ₂ less a parabola in θ₁."""
    return np.stack([theta[..., 0], theta[..., 1] - BEND * theta[..., 0] ** 2], axis=-1)[
        ..., x[:, 0].astype(int)
    ]


def banana_vjp(theta, x, v):
    first, second = (v @ (x[:, 0] == row) for row in (0, 1))
    return np.stack([first - 2 * BEND * theta[..., 0] * second, second], axis=-1)


def saturation(theta, x):
    return theta[..., :1] * (1 - np.exp(-theta[..., 1:] * x[:, 0]))


def saturation_vjp(theta, x, v):
    curve = np.exp(-theta[..., 1:] * x[:, 0])
    return np.stack([(v * (1 - curve)).sum(-1), (v * theta[..., :1] * x[:, 0] * curve).sum(-1)], axis=-1)


SATURATING = np.array([[1.0], [2], [3], [5], [8]]), np.array([5.5, 8.4, 7.6, 10.6, 9.5])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.01, 16), st.floats(0.1, 10), st.floats(-2, 2))
def test_a_proposal_has_the_density_that_the_check_gives_it(size, precision, gradient):
    ones = np.ones((4000, 1))
    step = PooledStep(Step(size), 0.7 * ones, gradient * ones, precision * ones)
    drawn = step.draw(Noise(0, 0, range(len(ones))))
    assert stats.kstest(-2 * step.log_density(drawn), stats.chi2(1).cdf).pvalue > 1e-3


def test_the_search_inverts_a_bent_map():
    def bent(points):
        return points + 0.2 * np.sin(points[:, ::-1])

    goals = np.random.default_rng(0).standard_normal((20, 2))
    found, outputs, distances = search(lambda _, at: (bent(at), 2 * at), goals, 20, 1e-9)
    np.testing.assert_allclose(bent(found), goals, atol=1e-9)
    np.testing.assert_array_equal(outputs, 2 * found)
    assert distances.max() <= 1e-9


@pytest.mark.parametrize("step_size", [None, 12.0])
def test_any_step_size_is_exact(step_size):
    x, y = decay_table()
    stages = step_size and 900
    result = invert((x, y), model=decay_model(), noise_sd=0.3, prior_sd=2, step_size=step_size, stages=stages)
    grid = np.linspace(0, 4.5, 150), np.linspace(-0.2, 4, 150)
    exact = quadrature(lambda t: -((y - decay(t, x)) ** 2).sum(1) / 0.18 - (t**2).sum(1) / 8, *grid)
    assert result.attrs["route"] == "checked" and 0 < result.attrs["acceptance"] < 1
    assert_matches(result, *exact)


def test_an_unknown_noise_sd_is_integrated_out():
    x, y = decay_table(12, noise=0.1)
    grid = np.linspace(1, 3, 150), np.linspace(0.3, 2, 150)
    exact = quadrature(lambda t: -6 * np.log(((y - decay(t, x)) ** 2).sum(1)), *grid)
    assert_matches(invert((x, y), model=decay_model()), *exact)


def test_a_ridge_that_bends_by_many_times_its_width():
    model = ForwardModel(banana, banana_vjp, initial=[0.5, 1], vectorized=True)
    result = invert((np.arange(2.0)[:, None], np.zeros(2)), model=model, noise_sd=1, shard_size=64)
    assert_matches(result, [0, BEND], [1, np.hypot(1, BEND * 2**0.5)], bias=0.03)
    assert result.attrs["stages"] < 2500


def test_an_improper_posterior_says_so_and_bounds_cure_it():
    parts = {"function": saturation, "vjp": saturation_vjp, "initial": [5, 1], "vectorized": True}
    with pytest.raises(InputError, match=r"improper: the data do not bound theta2.*`prior`.*bounds"):
        invert(SATURATING, model=ForwardModel(**parts), shard_size=64)
    result = invert(SATURATING, model=ForwardModel(**parts, bounds=([5, 0.2], [15, 3])), shard_size=64)
    x, y = SATURATING
    a, b = np.meshgrid(np.linspace(5.01, 14.99, 500), np.linspace(0.202, 2.998, 700))
    points = np.c_[a.ravel(), b.ravel()]
    weights = ((y - saturation(points, x)) ** 2).sum(1) ** -2.5
    mean = np.average(points, 0, weights)
    assert_matches(result, mean, np.sqrt(np.average((points - mean) ** 2, 0, weights)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_start_on_a_plateau_blames_neither_the_gradient_nor_the_length():
    with pytest.raises(InputError, match=r"improper.*better `initial`"):
        invert(decay_table(), model=decay_model(initial=[1, 200], bounds=(0, None)), noise_sd=0.3)


def test_a_plateau_within_wide_bounds_is_not_missed_in_silence():
    """At any rate over 10 the sum of squares is 15, so most of the posterior is where no member goes."""
    model = ForwardModel(saturation, saturation_vjp, initial=[9, 1], vectorized=True, bounds=(0, [99, 1e9]))
    with pytest.warns(LenkfWarning, match="no member came near"):
        assert not invert(SATURATING, model=model, noise_sd=0.7, shard_size=64).attrs["converged"]


def test_a_tail_too_long_for_an_sd_is_no_convergence():
    """The posterior is lognormal, and its variance comes from draws too rare to be made."""
    model = ForwardModel(
        lambda t, x: np.log(t), lambda t, x, v: v / t, initial=[1], vectorized=True, bounds=(0, None)
    )
    with pytest.warns(LenkfWarning, match="theta1 has so long a tail that its sd is unsure"):
        result = invert((np.ones((1, 1)), np.zeros(1)), model=model, noise_sd=2, stages=200, shard_size=64)
    assert result["rhat"].max() < 1.05 and not result.attrs["converged"]


def test_a_gradient_too_small_to_measure_is_not_blamed():
    x, y = np.linspace(1, 10, 8)[:, None], 200 + np.sin(np.arange(8.0))
    model = ForwardModel(saturation, saturation_vjp, initial=[200, 115], vectorized=True)
    assert 0 < abs(saturation_vjp(np.array([200.0, 115]), x, np.ones(8))[1]) < 1e-47
    result = invert((x, y), model=model, noise_sd=1, prior=[None, stats.norm(115, 1)], shard_size=64)
    assert_matches(result, [y.mean(), 115], [8**-0.5, 1])


def test_a_default_run_recovers_from_a_divergence(monkeypatch):
    x, y = decay_table(40, noise=0.1)
    monkeypatch.setattr(plan, "_SMALL_TABLE", 0)
    run, failures = warmup.Ensemble._run, []

    def diverging_once(self, planned):
        if planned.is_sampling and not failures:
            failures.append(planned.kernel)
            raise DivergenceError("the run diverged")
        run(self, planned)

    monkeypatch.setattr(warmup.Ensemble, "_run", diverging_once)
    result = invert((x, y), model=decay_model(), noise_sd=0.1, shard_size=64)
    grid = np.linspace(1.5, 2.5, 60), np.linspace(0.7, 1.3, 60)
    assert failures == ["pooled"] and result.attrs["route"] == "checked"
    assert_matches(result, *quadrature(lambda t: -((y - decay(t, x)) ** 2).sum(1) / 0.02, *grid))
