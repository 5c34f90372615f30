"""Nonlinear measurements and response families, against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from lenkf_dist import Filter, InputError, StateSpaceModel, assimilate
from lenkf_dist.core.covariances import DiagonalCovariance
from lenkf_dist.core.operators import Selection
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.likelihoods.latent import LatentLikelihood
from pipelines.lorenz96 import sakov_oke, simulate

MEMBERS = 1000
GRID = np.linspace(-6, 6, 601)
NODES, WEIGHTS = special.roots_hermitenorm(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
WALK = StateSpaceModel(propagate=lambda x: 0.8 * x, initial_mean=[0.3], initial_covariance=1, model_noise=0.4)


def on_a_grid(likelihoods):
    """The filtering densities of `WALK`."""
    density, kernel, densities = (
        stats.norm.pdf(GRID, 0.3),
        stats.norm.pdf(GRID[:, None], 0.8 * GRID, 0.4**0.5),
        [],
    )
    for likelihood in likelihoods:
        densities.append(density * likelihood / (density @ likelihood))
        density = kernel @ densities[-1]
    return np.array(densities)


def assert_agrees(result, densities, grid=GRID, component=0):
    """0.15 sd and 10% are over four standard errors for this many members."""
    mean = densities @ grid
    sd = np.sqrt(densities @ grid**2 - mean**2)
    assert np.abs((result.analysis_mean[:, component] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(result.analysis_sd[:, component], sd, rtol=0.1)


@pytest.mark.parametrize("split", [0.3, 0.9])
@pytest.mark.parametrize("observe", [np.square, np.exp])
def test_nonlinear_observations_and_their_intervals(observe, split):
    values = np.array([2.5, 0.2, 1.5])
    model = replace(WALK, observe=observe, observation_noise=0.25)
    result = assimilate(values, model=model, members=MEMBERS, split=split, iterations=6, burn_in=4)
    densities = on_a_grid(stats.norm.pdf(values[:, None], observe(GRID), 0.5))
    assert_agrees(result, densities)
    for name, level in (("analysis_lower", 0.025), ("analysis_upper", 0.975)):
        below = (densities * (result[name].values > GRID)).sum(axis=1)
        np.testing.assert_allclose(below, level, atol=0.02)


def student(states, values):
    return stats.t.logpdf(values, 3, states, 0.5)


@pytest.mark.parametrize("resampled", [10, 0])
@pytest.mark.parametrize(
    ("changes", "family", "law"),
    [
        (
            {"observe": np.sinh, "observation_noise": 0.25},
            {},
            lambda y: stats.norm.pdf(y, np.sinh(GRID), 0.5),
        ),
        ({"log_likelihood": student}, {}, lambda y: np.exp(student(GRID, y))),
        ({}, {"family": "bernoulli"}, lambda y: special.ndtr((2 * y - 1) * GRID)),
        ({"observation_noise": 1e-4}, {"family": "poisson"}, lambda y: stats.poisson.pmf(y, np.exp(GRID))),
    ],
)
def test_the_log_likelihood_is_the_grids(changes, family, law, resampled, monkeypatch):
    monkeypatch.setattr("lenkf_dist.likelihoods.metropolis.LARGEST_RESAMPLED_STATE", resampled)
    values = np.array([1.0, 0.0, np.nan, 1.0])
    likelihoods = np.nan_to_num(law(values[:, None]), nan=1)
    before = on_a_grid(likelihoods)[:-1] @ stats.norm.pdf(GRID, 0.8 * GRID[:, None], 0.4**0.5)
    before = np.vstack([stats.norm.pdf(GRID, 0.3), before])
    exact = np.log((before * likelihoods).sum(axis=1) / before.sum(axis=1))
    settings = {"members": MEMBERS, "iterations": 3, "predictive": "auto" if resampled else "gaussian"}
    result = assimilate(values, model=replace(WALK, **changes), **settings, **family)
    np.testing.assert_allclose(result.log_likelihood, exact, atol=0.1)  # three standard errors


def test_the_log_likelihood_of_a_class_is_its_chance():
    mean = np.array([0.5, -0.3, 1.0])
    model = replace(WALK, initial_mean=mean, initial_covariance=2, observe=np.eye(3))
    latents = np.random.default_rng(0).normal([0, *mean], np.sqrt([1, 3, 3, 3]), (100_000, 4))
    for winner, chance in enumerate(np.bincount(latents.argmax(axis=1)) / len(latents)):
        found = Filter(model, family="multinomial", iterations=1).step([winner]).log_likelihood.item()
        assert found == pytest.approx(np.log(chance), abs=0.1)  # the variances are from 255 draws


def test_the_metropolis_check_corrects_a_linearised_start(monkeypatch):
    monkeypatch.setattr("lenkf_dist.likelihoods.metropolis.LARGEST_RESAMPLED_STATE", 0)
    model = replace(WALK, observe=np.exp, observation_noise=1.0)
    result = assimilate(
        np.array([1.5]), model=model, members=MEMBERS, predictive="gaussian", iterations=40, burn_in=30
    )
    assert_agrees(result, on_a_grid([stats.norm.pdf(1.5, np.exp(GRID))]))


@pytest.mark.parametrize("noise", [0.5, 1e-6])
def test_mini_batches_of_a_nonlinear_observation(noise):
    rng, asked = np.random.default_rng(0), []
    slopes = rng.uniform(0.5, 1.5, 400)
    values = np.tanh(0.7 * slopes) + np.sqrt(noise) * rng.standard_normal(400)

    def observe(states, rows):
        asked.append(len(rows))
        return np.tanh(states * slopes[rows])

    model = replace(WALK, observe=observe, observation_noise=noise)
    result = assimilate(values[None], model=model, members=MEMBERS, batch_size=50)
    grid = 0.7 + GRID * np.sqrt(noise) / 6
    scores = stats.norm.logpdf(values, np.tanh(grid[:, None] * slopes), np.sqrt(noise)).sum(axis=1)
    assert_agrees(result, special.softmax(scores + stats.norm.logpdf(grid, 0.3))[None], grid)
    assert max(asked) == 50


def test_splitting_as_printed_is_right_only_once_gamma_has_moved():
    model = replace(WALK, observe=lambda x: x + np.tanh(x), observation_noise=1.0)
    densities = on_a_grid([stats.norm.pdf(1.0, GRID + np.tanh(GRID))])
    settings = {"model": model, "members": MEMBERS, "scheme": "paper", "split": 0.3, "step_decay": 0}
    assert_agrees(assimilate([1.0], step_size=0.02, iterations=400, **settings), densities)
    # A new mini-batch puts γ back at y, so the likelihood counts 1/α times.
    twice = replace(model, observe=lambda x: (x + np.tanh(x)) * [1, 1], observation_noise=2.0)
    narrow = assimilate(
        [[1.0, 1.0]], step_size=0.02, iterations=400, batch_size=1, **settings | {"model": twice}
    )
    assert narrow.analysis_sd.item() ** 2 < 0.5 * (densities @ GRID**2 - (densities @ GRID) ** 2)


def poisson(count):
    return stats.poisson.pmf(count, np.exp(GRID[:, None] + 0.3 * NODES)) @ WEIGHTS


def censored(value):
    return stats.norm.pdf(value, GRID, 0.2) if value else stats.norm.cdf(0, GRID, 0.2)


def bernoulli(outcome):
    return stats.norm.cdf(GRID if outcome else -GRID)


def multinomial(chosen):
    means = GRID[:, None] * [0, 1, -0.5]
    leads = np.delete(means[:, [chosen]] - means, chosen, axis=1)
    return stats.norm.cdf(leads[..., None] + NODES).prod(axis=1) @ WEIGHTS


@pytest.mark.parametrize(
    ("likelihood", "values", "changes"),
    [
        (poisson, [[0], [7], [1]], {}),
        (poisson, [[0, 1, 0, 2] * 5, [3, 1, 2, 0] * 5], {"observe": [0] * 20}),
        (censored, [[0], [0], [0.8], [0]], {"observation_noise": 0.04}),
        (bernoulli, [[1, 1, 0], [0, 0, 0], [1, 1, 1]], {"observe": [0, 0, 0]}),
        (multinomial, [[1], [1], [2], [0]], {"observe": [[1], [-0.5]]}),
    ],
)
def test_each_family_against_quadrature(likelihood, values, changes):
    model = replace(WALK, **changes)
    result = assimilate(np.array(values), model=model, members=MEMBERS, family=likelihood.__name__)
    assert_agrees(
        result, on_a_grid([np.prod([likelihood(one) for one in stage], axis=0) for stage in values])
    )


def test_classes_need_no_observe_if_the_state_has_a_component_for_each():
    model, classes = replace(WALK, initial_mean=np.zeros(2)), np.array([[1], [2], [0]])
    found, named = (
        assimilate(classes, model=replace(model, observe=observe), family="multinomial", members=20)
        for observe in (None, [0, 1])
    )
    np.testing.assert_array_equal(found.analysis_mean, named.analysis_mean)


def test_imputation_as_printed():
    settings = {"scheme": "paper", "step_size": 0.05, "step_decay": 0, "iterations": 250, "batch_size": 2}
    model = replace(WALK, observe=[0, 0, 0])
    result = assimilate([[1, 1, 0]], model=model, members=MEMBERS, family="bernoulli", **settings)
    assert_agrees(result, on_a_grid([bernoulli(1) ** 2 * bernoulli(0)]))


def test_an_offset_is_a_shift_of_the_state():
    operator, prior = Selection(np.arange(3), np.ones(3), 3), DiagonalCovariance(np.ones(3))
    seen, offset = (
        LatentLikelihood(operator, np.array([0.0, 4, 30]), make_family("poisson")),
        np.array([1.0, 2, 3]),
    )
    plain = seen.approximate(offset, prior, 0, 0)
    shifted = replace(seen, offset=offset).take(np.arange(3)).approximate(np.zeros(3), prior, 0, 0)
    np.testing.assert_allclose(shifted.values + shifted.operator.weight * offset, plain.values)


def test_a_filter_on_counts_is_calibrated():
    rng, size, stages = np.random.default_rng(0), 20, 150
    truth = [1 + rng.standard_normal(size)]
    model = StateSpaceModel(
        propagate=lambda x: 0.1 + 0.6 * x + 0.3 * np.roll(x, 1, axis=-1),
        initial_mean=np.ones(size),
        initial_covariance=1,
        model_noise=0.2,
    )
    for _ in range(stages - 1):
        truth.append(model.propagate(truth[-1]) + np.sqrt(0.2) * rng.standard_normal(size))
    counts = rng.poisson(np.exp(truth + 0.3 * rng.standard_normal((stages, size))))
    result = assimilate(counts, model=model, family="poisson", members=40, iterations=4)
    assert 0.92 < ((result.analysis_lower < truth) & (result.analysis_upper > truth)).mean() < 0.975


def test_counts_of_a_chaotic_model_without_noise_keep_its_truth():
    experiment, rng = (
        simulate(0, 150, 0.05, sakov_oke(0, 200).truth[-1], 1.0, 0.0, 40, 50),
        np.random.default_rng(1),
    )
    counts = rng.poisson(np.exp(0.3 * (experiment.truth + rng.standard_normal(experiment.truth.shape))))
    model = replace(experiment.model, observe=0.3 * np.eye(40), observation_noise=None)
    scores = replace(experiment, model=model, observations=counts).scores(members=50, family="poisson")
    # Redrawing the members at every stage gives an RMSE near 1.5 and a coverage near 0.6.
    assert scores["rmse"] < 0.7
    assert scores["coverage"] > 0.9


@pytest.mark.parametrize(
    ("family", "values", "changes", "message"),
    [
        ("poisson", [1, -2], {}, "stage 1 .* negative"),
        ("poisson", [1.5, 2], {}, "stage 0 .* fractional"),
        ("bernoulli", [1, 2], {}, "only the categories 0 and 1"),
        ("bernoulli", [1, np.nan, 1], {}, "single class"),
        ("bernoulli", [1, 0], {"observation_noise": 2}, "leave out observation_noise"),
        ("multinomial", [0, 3], {"observe": [[1], [2]]}, "unknown category"),
        ("censored", [0, 1], {}, "observation_noise"),
        ("censored", [-1, 1], {"observation_noise": 1}, "below the bound"),
        ("poisson", [1, 2], {"observe": np.exp}, "linear observe"),
    ],
)
def test_impossible_responses_are_refused(family, values, changes, message):
    with pytest.raises(InputError, match=message):
        assimilate(np.array(values), model=replace(WALK, **changes), family=family)
