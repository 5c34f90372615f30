from itertools import pairwise

import numpy as np
import pytest
from posteriors import assert_matches, decay, decay_model, decay_table, decay_vjp, quadrature

from lenkf_dist import ForwardModel, InputError, LenkfWarning, RunError, invert, predict
from lenkf_dist.core.noise import Noise
from lenkf_dist.methods.sampler import plan
from lenkf_dist.models.network import Network

GRID = np.linspace(0, 4.5, 150), np.linspace(-0.2, 4, 150)


def exact_decay(x, y, noise=0.3, grid=GRID):
    return quadrature(lambda t: -((y - decay(t, x)) ** 2).sum(1) / (2 * noise**2) - (t**2).sum(1) / 8, *grid)


@pytest.mark.parametrize("split", [0.3, 0.9])
def test_algorithm_3_matches_quadrature(split, monkeypatch):
    monkeypatch.setattr(plan, "_SMALL_TABLE", 0)
    x, y = decay_table()
    result = invert((x, y), model=decay_model(), noise_sd=0.3, prior_sd=2, split=split, shard_size=64)
    assert result.attrs["route"] == "pooled"
    assert_matches(result, *exact_decay(x, y), bias=0.04)


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_printed_algorithm_3_counts_the_likelihood_one_over_alpha_times():
    x, y = decay_table()
    settings = {"scheme": "paper", "step_size": 2e-4, "iterations": 2, "stages": 3000, "members": 64}
    model = decay_model(initial=[2, 1])
    result = invert(
        (x, y), model=model, noise_sd=0.3, prior_sd=2, split=0.3, shard_size=64, burn_in=500, **settings
    )
    np.testing.assert_allclose(result["posterior_sd"], exact_decay(x, y, 0.3 * 0.3**0.5)[1], rtol=0.1)


@pytest.mark.parametrize("noise_sd", [3.0, None])
def test_mini_batches_of_a_sorted_table(noise_sd):
    x, y = decay_table(4000, noise=3)
    result = invert((x, y), model=decay_model(), noise_sd=noise_sd, prior_sd=2, shard_size=64)
    grid = np.linspace(0.8, 3.2, 40), np.linspace(0.3, 2.2, 40)
    assert result.attrs["batch_size"] == 256
    assert result["noise_sd"] == pytest.approx(3, rel=0.04)
    assert_matches(result, *exact_decay(x, y, result["noise_sd"].item(), grid), bias=0.04)


def test_parameters_in_wild_units_and_a_poor_start():
    x, y = decay_table(60, noise=0.05)
    model = decay_model(initial=[1e3, 0.0])
    result = invert((1e7 * x, 1e6 * y), model=model, noise_sd=5e4, shard_size=64)
    mean, sd = exact_decay(x, y, 0.05, (np.linspace(1.8, 2.2, 60), np.linspace(0.85, 1.15, 60)))
    assert_matches(result, mean * [1e6, 1e-7], sd * [1e6, 1e-7], bias=0.02)


def test_diagonal_metric_for_many_parameters(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_DENSE", 1)
    x, y = decay_table(40, noise=0.1)
    result = invert((x, y), model=decay_model(), noise_sd=0.1, prior_sd=2, members=64, shard_size=64)
    assert_matches(
        result, *exact_decay(x, y, 0.1, (np.linspace(1.5, 2.5, 60), np.linspace(0.7, 1.3, 60))), bias=0.04
    )


@pytest.mark.filterwarnings("ignore:the run has not converged")
def test_plain_and_jax_functions_agree_with_the_vectorised_one():
    jnp = pytest.importorskip("jax.numpy")
    table, settings = decay_table(40, noise=0.05), {"noise_sd": 0.05, "members": 8, "stages": 100}
    traced = ForwardModel.from_jax(lambda t, x: t[0] * jnp.exp(-t[1] * x[:, 0]), initial=[1, 0.1])
    first, *others = (
        invert(table, model=model, **settings)
        for model in (decay_model(), decay_model(vectorized=False), traced)
    )
    for other in others:
        np.testing.assert_allclose(other["draws"], first["draws"], rtol=1e-6)
    with pytest.raises(InputError, match="pass its ForwardModel again"):
        predict(first, table[0])
    fitted = predict(first, table[0], model=traced)["prediction_mean"]
    np.testing.assert_allclose(fitted, decay(np.array([2.0, 1.0]), table[0]), atol=0.06)


@pytest.mark.parametrize(
    ("function", "vjp", "error", "message"),
    [
        (decay, lambda t, x, v: v, InputError, r"vjp returned shape \(15,\), not \(2,\)"),
        (lambda t, x: decay(t, x)[:, None], decay_vjp, InputError, r"function returned shape \(15, 1\)"),
        (decay, lambda t, x, v: decay_vjp(t, x, v) * [1, -1], InputError, "vjp is wrong for theta2"),
        (decay, lambda t, x, v: decay_vjp(t, x, v) * [1, 0], InputError, "vjp is wrong for theta2"),
        # Right at the start, where the first parameter is 1, and wrong at the mode.
        (decay, lambda t, x, v: decay_vjp(t, x, v) / [1, t[0]], InputError, "vjp is wrong for theta2"),
        (lambda t, x: decay(t, x) * np.nan, decay_vjp, InputError, "not finite"),
        (lambda t, x: {}["depth"], decay_vjp, RunError, "function raised KeyError: 'depth'"),
    ],
)
def test_faulty_forward_models(function, vjp, error, message):
    with pytest.raises(error, match=message):
        invert(decay_table(), model=ForwardModel(function, vjp, initial=[1, 0.1]), noise_sd=0.3)


def reference_network(theta, x, widths):
    for layer, (before, after) in enumerate(pairwise(widths)):
        weights, theta = theta[: (before + 1) * after].reshape(after, -1), theta[(before + 1) * after :]
        x = (np.where(x < 0, 0.1 * x, x) if layer else x) @ weights[:, :-1].T + weights[:, -1]
    return x[:, 0]


@pytest.mark.parametrize("hidden", [(3,), (5, 2, 4)])
def test_network_passes_against_numpy(hidden):
    rng, network = np.random.default_rng(0), Network(list("abcd"), hidden, np.zeros(4), np.ones(4), 1.0, 2.0)
    x, states, v = (
        rng.standard_normal((37, 4)),
        3 * network.start(Noise(0, 0, range(2))),
        rng.standard_normal((2, 37)),
    )
    outputs, pullback = network.evaluate(states, network.features(x))

    def value(theta):
        return 1 + 2 * reference_network(theta, x, network.widths)

    np.testing.assert_allclose(outputs[1], value(states[1]), atol=1e-4)
    slopes = [
        (value(states[1] + h) - value(states[1] - h)) @ v[1] / 2e-7 for h in 1e-7 * np.eye(len(states[1]))
    ]
    np.testing.assert_allclose(pullback(v)[1], slopes, atol=1e-3)


def test_an_input_needs_a_whole_path():
    network = Network(list("abc"), (2, 2), np.zeros(3), np.ones(3))
    present = np.isin(network.names, ["w1[a,1]", "w1[b,2]", "b1[1]", "w2[1,2]", "w2[2,1]", "w3[2,1]"])
    assert network.connected(present[None]).tolist() == [[True, False, False]]


def test_network_selects_inputs_and_predicts_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 6))
    y = 1e4 * (50 + 2 * np.abs(x[:, 0]) + x[:, 3] + 0.3 * rng.standard_normal(2000))
    x = (x + 100) * np.geomspace(1e-4, 1e4, 6)
    with pytest.warns(LenkfWarning, match="different modes"):
        result = invert((x[:1500], y[:1500]), model="network", hidden_units=[6], members=6)
    new = predict(result, x[1500:])
    assert np.flatnonzero(result["input_inclusion_probability"] > 0.5).tolist() == [0, 3]
    assert result["noise_sd"] == pytest.approx(3000, rel=0.08)
    assert 0.92 < np.mean((new["prediction_lower"] < y[1500:]) & (y[1500:] < new["prediction_upper"])) < 0.98
