"""The sparse covariance and the fit's gradient, against dense algebra."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from lenkf_dist.core.operators import Selection
from lenkf_dist.core.sparse import shuffling
from lenkf_dist.core.sparse.incomplete_factor import incomplete_factor, shuffles
from lenkf_dist.core.sparse.vectors import load, store
from lenkf_dist.models.field.anomalies import AnomalyModel
from lenkf_dist.models.field.cases import draw_cases
from lenkf_dist.models.field.geometry import coarse_to_fine, on_sphere
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.kriging import JITTER, Neighbourhoods, batched
from lenkf_dist.models.field.likelihood import _minimum, _Objective
from lenkf_dist.models.field.series import Observed

KERNEL = Kernel(np.array([0.1, 0.5, 0.4]), np.array([0.8, 0.4, 0.3]), np.array([0.9, 0.6, 0.3]), 1.3)


def scattered_model(size, seed=0):
    points = np.random.default_rng(seed).random((size, 2))
    points = points[coarse_to_fine(points)]
    return points, AnomalyModel.build(KERNEL, points)


def apart(points):
    return cdist(*[points * [KERNEL.stretch, 1]] * 2)


def matern(distances, lags=0):
    a, b, c = (distances * np.sqrt(2 * i + 1) / length for i, length in enumerate(KERNEL.lengths))
    terms = np.exp(-a), (1 + b) * np.exp(-b), (1 + c + c * c / 3) * np.exp(-c)
    return sum(
        v * term * p**lags for v, term, p in zip(KERNEL.variances, terms, KERNEL.persistences, strict=True)
    )


def as_matrix(covariance):
    root = covariance.colour(np.eye(len(covariance.variances), dtype=np.float32)).astype(float)
    return root.T @ root


def test_the_sparse_factor_reproduces_the_kernel():
    points, model = scattered_model(300)
    distances = apart(points)
    exact = matern(distances)
    assert np.abs(as_matrix(model.covariance) - exact).max() < 0.03


def test_a_global_grid_has_no_seam_and_one_value_at_a_pole():
    lat, lon = (axis.ravel() for axis in np.meshgrid(np.arange(-90, 91, 15), np.arange(0, 360, 15)))
    order = coarse_to_fine(on_sphere(lat, lon))
    lat, lon = lat[order], lon[order]
    kernel = Kernel(KERNEL.variances, 8000 * KERNEL.lengths, KERNEL.persistences, 1.0)
    matrix = as_matrix(AnomalyModel.build(kernel, on_sphere(lat, lon)).covariance)
    west, middle, east = (np.flatnonzero((lat == 0) & (lon == x))[0] for x in (345, 0, 15))
    assert matrix[middle, west] == pytest.approx(matrix[middle, east], abs=0.02)
    assert matrix[lat == 90][:, lat == 90].min() > 0.98


@given(
    size=st.integers(1, 120), share=st.floats(0.05, 1), log_noise=st.floats(-3, 1), ridge=st.floats(0.5, 5)
)
def test_the_iterative_gain_is_the_kalman_gain(size, share, log_noise, ridge):
    rng, error = np.random.default_rng(size), scattered_model(size, size)[1].error(1)
    index = np.sort(rng.permutation(size)[: int(np.ceil(share * size))])
    operator = Selection(index, np.full(len(index), 10.0**-log_noise, np.float32), size)
    matrix, h = as_matrix(error), operator.matrix.toarray().astype(float)
    total = h @ matrix @ h.T + ridge * np.eye(len(index))
    innovations = (rng.standard_normal((19, len(index))) @ np.linalg.cholesky(total).T).astype(np.float32)
    gain = np.linalg.solve(total, h @ matrix)
    miss = error.gain(operator, ridge).apply(innovations) - innovations @ gain
    assert np.sqrt(np.mean(miss**2 / np.diag(matrix - matrix @ h.T @ gain))) < 0.05


@pytest.mark.parametrize("way", ["the processor's own", "_by_eights", "_singly"])
def test_each_way_to_shuffle_a_row_puts_every_entry_in_its_place(way, monkeypatch):
    if way.startswith("_"):  # in place of the wider ways, which the processor then has too
        for wider in {"_by_sixteens", "_by_eights"} - {way}:
            monkeypatch.setattr(shuffling, wider, getattr(shuffling, way))

    @numba.njit
    def shuffle(row, words):
        low, high = shuffling.shuffled(load(row, 0), load(row, 1), words, 3, 10)
        store(row, 0, low)
        store(row, 1, high)

    rng = np.random.default_rng(0)
    row, places = rng.random(32, np.float32), rng.integers(24, size=(35, 6))
    wanted = row[places[3:27, 2]]
    shuffle(row, (places << 5 * np.arange(6)).sum(axis=1).astype(np.uint32))
    assert np.array_equal(row[:24], wanted)


@pytest.mark.parametrize("size", [1, 9, 200])
def test_the_incomplete_factor_is_that_of_dense_elimination(size):
    model, rng = scattered_model(size)[1], np.random.default_rng(0)
    scales, diagonal = rng.uniform(1, 2, size), 50 * (rng.random(size) < 0.5)

    def dense(values):
        matrix = np.zeros((size, size))
        np.add.at(matrix, (np.arange(size)[:, None], model.columns), values)
        return matrix

    lower, is_kept, (wanted, left) = dense(model.values), dense(1) > 0, np.zeros((2, size, size))
    for i in range(size - 1, -1, -1):
        extra = max(left[i, i], 0)
        bound, row = np.sqrt(np.maximum(extra * left.diagonal()[:i], 0)), lower[i, :i]
        wanted[i, i] = np.sqrt(scales[i] * lower[i, i] ** 2 + diagonal[i] + extra)
        wanted[i, :i] = (0.92 * left[i, :i].clip(-bound, bound) + scales[i] * lower[i, i] * row) / wanted[
            i, i
        ]
        left[:i, :i] += is_kept[:i, :i] * (scales[i] * np.outer(row, row) - np.outer(*[wanted[i, :i]] * 2))
    parts = model.columns, model.values, scales.astype(np.float32), diagonal.astype(np.float32)
    assert np.allclose(dense(incomplete_factor(shuffles(model.columns), *parts)), wanted, atol=2e-3)


def test_scoring_finds_a_bounded_minimum_beside_fixed_parameters():
    values = np.random.default_rng(0).normal([1, 5, 0, -3], 1, (4000, 4))
    lowest, highest = np.array([[-9, -9, 2, -9], [9, 4, 2, 9]], float)
    found = _minimum(lambda x: (np.square(values - x).sum() / 8000, x - values), np.zeros(4), lowest, highest)
    assert found[0] == pytest.approx(values.mean(axis=0).clip(lowest, highest), abs=0.02)


@pytest.mark.parametrize("steps", [0.4, 1, 3])
def test_a_step_of_any_length_keeps_the_covariance(steps):
    model = scattered_model(100)[1]
    moved = model.propagate(model.covariance.colour(np.eye(100, dtype=np.float32)), steps)
    error = model.error(steps)
    assert np.allclose(moved.T @ moved + as_matrix(error), as_matrix(model.covariance), atol=1e-3)
    assert np.allclose(error.variances, np.diag(as_matrix(error)), rtol=0.3)
    assert np.allclose(error.solve(as_matrix(error)), np.eye(100), atol=0.01)


def test_the_likelihoods_gradient_is_right():
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    now, before = (Observed(np.arange(n), rng.standard_normal(n), np.zeros(n), np.ones(n)) for n in (80, 5))
    cases = draw_cases(points, now, before, (2, 0), 2, 40, rng)
    logs = np.log([0.2, 0.5, 0.3, 0.8, 0.4, 0.3, 0.2, 0.5, 1.0, 1.3, 0.3])
    objective = _Objective(points, cases, 8.0)
    central = [(objective(logs + step)[0] - objective(logs - step)[0]) / 0.02 for step in 0.01 * np.eye(11)]
    assert np.allclose(objective(logs)[1].mean(axis=0), central, atol=2e-4)


@pytest.mark.parametrize("size", [0.1, 2, 1e4])
def test_kriging_in_batches_is_that_of_dense_algebra(size):
    rng = np.random.default_rng(0)
    places, times, values = size * rng.random((19, 7, 2)), rng.integers(3, size=(19, 7)), rng.random((19, 7))
    cases = Neighbourhoods.of(places, times, values)
    found = cases.krige(KERNEL.terms, KERNEL.stretch, batched(values / 10))
    for case in range(19):
        matrix = matern(apart(places[case]), abs(times[case, :, None] - times[case]))
        row = np.linalg.inv(np.linalg.cholesky(matrix + np.diag(values[case] / 10 + JITTER)))[-1]
        assert cases.by_case(found.rows)[case] == pytest.approx(row, abs=1e-5, rel=1e-4)  # in float32
        assert cases.by_case(found.errors)[case] == pytest.approx(row @ values[case], abs=1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1, 1e7), (1e9, 0)])
def test_float32_is_enough_for_the_smoothest_field_in_any_units(unit, origin):
    places, nothing = 0.02 * np.random.default_rng(0).random((16, 24, 2)), np.zeros((16, 24))
    terms = np.array([[0, unit, 0], [0, unit, 0], [3, unit, 0]])
    found = Neighbourhoods.of(origin + unit * places, nothing, nothing).krige(terms, 1, batched(nothing))
    for row, x in zip(found.rows[0].T, (np.sqrt(5) * cdist(one, one) for one in places), strict=True):
        matrix = 3 * (1 + x + x * x / 3) * np.exp(-x) + JITTER * np.eye(24)
        assert row @ matrix @ row == pytest.approx(1, abs=0.03)
        assert row[-1] ** 2 == pytest.approx(np.linalg.inv(matrix)[-1, -1], rel=0.03)
