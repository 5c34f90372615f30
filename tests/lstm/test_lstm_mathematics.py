"""The network's gradients, and the models against a literal version and against closed forms."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.literal_lstm import LiteralLstm
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.step import iterate
from lenkf_dist.models.lstm.ancestors import AncestorPool, energy_allowance, noise_shares
from lenkf_dist.models.lstm.calibrated import CalibratedLstm, _CalibratedTransition, _Units
from lenkf_dist.models.lstm.input_weights import Inputs, advance_weights
from lenkf_dist.models.lstm.network import Lstm, fit_gradient, run_forward, transition_gradient
from lenkf_dist.models.lstm.printed import PrintedLstm

NETWORK = Lstm(cells=3, hidden_units=2, lags=2)


def stage_of(z, y, index=0):
    length = float(np.linalg.norm(z))
    direction = (z / length).astype(np.float32)
    return Inputs(index, y.astype(np.float32), length, direction, direction, z)


def literal_states(network, cores, inputs):
    """The package's pieces in the order of the literal version."""
    gates, readout, *rest = network.split(cores)
    pieces = [inputs, gates[..., 1:-1], gates[..., -1], readout[:, :-1].swapaxes(1, 2), readout[:, -1], *rest]
    return np.hstack([piece.reshape(len(cores), -1) for piece in pieces]).astype(float)


def numerical_gradient(function, point):
    return (
        np.array([function(point + nudge) - function(point - nudge) for nudge in 1e-6 * np.eye(len(point))])
        / 2e-6
    )


def printed(network, variance=1e-4):
    return PrintedLstm(None, network, 0.9, variance)


def plan_of(model, stage, pool=(), step_size=1e-4):
    model = replace(model, series=SimpleNamespace(read=lambda _: stage.values))
    return model.plan(list(pool), Scheme("paper", 0, 0, 10, 5, None, step_size, 0.95, 0), stage.number)


def advance(model, shard, stage, noise, pool, step_size=1e-4):
    """One stage on inputs of the test's choosing."""
    plan = plan_of(model, stage, pool, step_size)
    start, prior, updates = plan.of_shard(model.transition(shard, stage, noise), noise)
    return prior.finish(list(iterate(start, prior, updates, noise))[plan.burn_in :], noise)


def started(model, stage, members):
    shard = model.first_weights(Noise(0, 0, range(members)))
    return shard | {"along": shard["inputs"] @ stage.direction}


@pytest.mark.parametrize("seed", range(3))
def test_transition_gradient_is_that_of_the_papers_density(seed):
    rng = np.random.default_rng(seed)
    literal, z = LiteralLstm(3, 2, 2, variance=1.0), rng.standard_normal(6)
    direction = z / np.linalg.norm(z)
    cores, inputs = rng.normal(0, 0.6, (2, NETWORK.core_size)), rng.normal(0, 0.6, (2, 8, 6))
    NETWORK.split(cores).gates[..., 0] = inputs @ direction
    state, ancestor = literal_states(NETWORK, cores, inputs)

    def density(x):
        return literal.log_density(x, ancestor[None], z, ((x - ancestor)[: literal.weights] ** 2).sum())[0]

    gradient, _ = transition_gradient(NETWORK, cores[:1], cores[1:], np.linalg.norm(z), 0.9)
    pull = inputs[1] - inputs[0]
    on_inputs = pull + np.outer(NETWORK.split(gradient).gates[0, :, 0] - pull @ direction, direction)
    expected = numerical_gradient(density, state)
    np.testing.assert_allclose(literal_states(NETWORK, gradient, on_inputs[None])[0], expected, atol=1e-6)
    np.testing.assert_allclose(literal.gradient(state, ancestor, z), expected, atol=1e-6)


def test_sgd_gradient_is_that_of_the_squared_error_on_observed_cells():
    rng = np.random.default_rng(0)
    state, last = rng.normal(0, 0.6, (2, 1, NETWORK.core_size))
    before, values = NETWORK.split(last), np.array([0.3, np.nan, -0.8])

    def score(x):
        now = NETWORK.split(x[None].copy())
        run_forward(now, before, 1.7)
        return -np.nansum((values - now.fit) ** 2) / 2

    found = fit_gradient(NETWORK, state, before, 1.7, values)[0]
    np.testing.assert_allclose(found, numerical_gradient(score, state[0]), atol=1e-7)


def test_default_scheme_linearises_the_hidden_layer_correctly():
    rng = np.random.default_rng(0)
    causes, memory = rng.standard_normal((1, 6, 3)), rng.standard_normal((1, 3))
    expected = numerical_gradient(
        lambda x: _Units.at(x.reshape(1, 6, 3), memory).hidden.sum(), causes.ravel()
    )
    np.testing.assert_allclose(_Units.at(causes, memory).slopes.ravel(), expected, atol=1e-8)


def test_default_analysis_samples_the_posterior_where_the_layer_is_nearly_linear():
    rng, members, noise_variance = np.random.default_rng(0), 4000, 2e-5
    readout = rng.standard_normal((3, 3)).astype(np.float32)
    values = readout[-1] + [0.01, np.nan, -0.02]
    metric = np.full((members, 6, 1), 1e-4)
    shard = {"readout": np.tile(readout, (members, 1, 1)), "memory": np.zeros((members, 2))}
    start = np.sqrt(metric) * rng.standard_normal((members, 6, 2))
    model, noise = CalibratedLstm(None, NETWORK, 0.9), Noise(0, 0, range(members))
    transition = _CalibratedTransition(
        shard,
        stage_of(np.ones(6), values),
        start.reshape(members, -1),
        None,
        model,
        None,
        None,
        metric,
        None,
        np.full(members, noise_variance),
    )
    plan = model.plan([], Scheme("calibrated", 0, 0, 10, 5, None, 1.0, 0, 0), 0)
    *_, causes = iterate(*plan.of_shard(transition, noise), noise)
    hidden = _Units.at(causes, shard["memory"]).hidden

    # At rest ψ = η's drive / 4 + ζ / 2 + ξ.
    prior, seen = 1e-4 * (1 / 16 + 1 / 4 + 1), readout[:2, [0, 2]].astype(float)
    covariance = np.linalg.inv(np.eye(2) / prior + seen @ seen.T / noise_variance)
    whitened = np.linalg.solve(
        np.linalg.cholesky(covariance), (hidden - covariance @ seen @ [0.01, -0.02] / noise_variance).T
    )
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=4 / members**0.5)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=4 * (2 / members) ** 0.5)


def test_one_draw_moves_input_weights_along_and_across_the_input():
    rng = np.random.default_rng(0)
    weights, change = rng.standard_normal((500, 8, 5), np.float32), rng.standard_normal((500, 8))
    stage = stage_of(rng.standard_normal(5), np.zeros(1))._replace(
        next_direction=np.eye(5, dtype=np.float32)[2]
    )
    moved, along_next = advance_weights(weights, change, 0.5, stage, Noise(0, 0, range(500)))
    np.testing.assert_allclose((moved - weights) @ stage.direction, change, atol=1e-5)
    np.testing.assert_allclose(along_next, moved[..., 2])
    across = (moved - weights - change[..., None] * stage.direction).reshape(500, 40) / 0.5
    expected = np.kron(np.eye(8), np.eye(5) - np.outer(stage.direction, stage.direction))
    np.testing.assert_allclose(np.cov(across.T), expected, atol=5 * (2 / 500) ** 0.5)


def test_ancestor_weights_are_the_papers():
    rng = np.random.default_rng(0)
    z, model = rng.standard_normal(6), printed(NETWORK, variance=0.25)
    stage, noise = stage_of(z, np.zeros(3)), Noise(0, 0, range(5))
    shard = started(model, stage, 5)
    shard["core"] = rng.normal(0, 0.5, shard["core"].shape).astype(np.float32)
    pool = AncestorPool(NETWORK, 0.25, stage, noise, np.array([0.5, 0.1]), [shard])
    cores = rng.normal(0, 0.5, shard["core"].shape)
    states = literal_states(NETWORK, cores, pool.input_weights(NETWORK.split(cores).gates[..., 0])[0])
    literal, last = (
        LiteralLstm(3, 2, 2, variance=0.25),
        literal_states(NETWORK, shard["core"], shard["inputs"]),
    )
    for state, energies in zip(states, pool.energies(cores), strict=True):
        expected = literal.log_density(
            state, last, z, ((last - state)[:, : literal.weights] ** 2).sum(axis=1)
        )
        np.testing.assert_allclose((energies[0] - energies) / 0.25, expected - expected[0], atol=1e-3)


def test_a_tiny_network_with_the_pool_has_the_law_of_the_literal_algorithm():
    network, members, z, y = Lstm(1, 1, 2), 500, np.array([0.8, -0.5]), np.array([0.5])
    model, stage = printed(network, 0.04), stage_of(z, y)
    shard = started(model, stage, members)
    before = literal_states(network, shard["core"], shard["inputs"])
    literal = LiteralLstm(1, 1, 2, variance=0.04, step_size=0.1)

    def features(after):
        moves = (after - before)[:, : literal.weights]
        kinship = (moves * before[:, : literal.weights]).sum(axis=1)
        return np.column_stack([after, after**2, (moves**2).sum(axis=1), kinship])

    def distance(pool):
        moved = advance(model, shard, stage, Noise(0, 0, range(members)), pool, 0.1).blocks
        found = features(literal_states(network, moved["core"], moved["inputs"]))
        error = np.sqrt((found.var(axis=0) + expected.var(axis=0)) / members)
        return abs((found - expected).mean(axis=0) / error).max()

    expected = features(literal.stage(before, z, y, np.random.default_rng(0)))
    assert distance([shard]) < 4
    assert distance([]) > 4  # ancestors do change here, so the test sees the pool


def test_where_collapse_is_proved_the_pool_changes_nothing():
    network, rng = Lstm(60, 8, 6), np.random.default_rng(0)
    model, stage = printed(network), stage_of(rng.normal(0, 0.2, 360), rng.normal(0, 0.05, 60))
    shard, noise = started(model, stage, 6), Noise(0, 0, range(6))
    alone, pooled = (advance(model, shard, stage, noise, pool) for pool in ([], [shard]))
    assert not alone.statistics.needs_pool
    for name, values in alone.blocks.items():
        np.testing.assert_allclose(values, pooled.blocks[name], atol=1e-6)


def test_the_allowance_is_below_every_real_gap_and_not_vacuous():
    network, rng, noise = Lstm(40, 4, 6), np.random.default_rng(0), Noise(0, 0, range(20))
    model, stages = (
        printed(network),
        [stage_of(rng.standard_normal(240), np.zeros(40), t) for t in range(4)],
    )
    shard = started(model, stages[0], 20)
    for stage, following in zip(stages, [*stages[1:], stages[0]], strict=True):
        shares = noise_shares([update.step for update in plan_of(model, stage).updates], 1e-4)
        noise = Noise(0, stage.number, range(20))
        pool = AncestorPool(network, 1e-4, stage, noise, shares, [shard])
        energies = ((pool.across[:, None] - pool.pool) ** 2).sum(axis=2) / 2e-4
        gap = (energies - energies.diagonal()[:, None])[~np.eye(20, dtype=bool)].min()
        assert gap / 3 < energy_allowance(network, stage.number, 1.0) < gap
        shard = advance(model, shard, stage._replace(next_direction=following.direction), noise, []).blocks
