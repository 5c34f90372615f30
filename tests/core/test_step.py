"""Gains, pooling and moments against their textbook forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lenkf_dist.core.covariances import DenseCovariance, DiagonalCovariance
from lenkf_dist.core.moments import Moments, merged
from lenkf_dist.core.operators import Batch, MatrixOperator, Selection, dense, fold
from lenkf_dist.core.step import Step

sizes = st.integers(1, 12)
KINDS = ["selection", "dense", "sparse"]


def random_operator(kind, count, size, rng):
    if kind == "selection":
        return Selection(rng.integers(size, size=count), rng.uniform(0.5, 2, count), size)
    matrix = rng.standard_normal((count, size))
    return MatrixOperator(sparse.csr_array(matrix) if kind == "sparse" else matrix)


@pytest.mark.parametrize("kind", KINDS)
@given(count=sizes, size=sizes, diagonal=st.booleans(), ridge=st.floats(0.01, 100))
def test_every_form_of_the_gain_is_the_kalman_gain(kind, count, size, diagonal, ridge):
    rng = np.random.default_rng([count, size])
    operator = random_operator(kind, count, size, rng)
    matrix = np.diag(rng.uniform(1, 2, size)) + (0 if diagonal else 0.5)
    metric = DiagonalCovariance(np.diag(matrix)) if diagonal else DenseCovariance(matrix)
    h = dense(operator.matrix)
    exact = matrix @ h.T @ np.linalg.inv(h @ matrix @ h.T + ridge * np.eye(count))
    assert np.allclose(metric.gain(operator, ridge).apply(np.eye(count)), exact.T)


@pytest.mark.parametrize("kind", KINDS)
@given(count=st.integers(1, 60), size=sizes, batch_size=sizes)
def test_pooling_keeps_the_likelihood(kind, count, size, batch_size):
    rng = np.random.default_rng([count, size])
    whole = Batch(random_operator(kind, count, size, rng), rng.standard_normal(count))
    pooled = fold(whole, batch_size)
    before, after = dense(whole.operator.matrix), dense(pooled.operator.matrix)
    assert np.allclose(after.T @ after, before.T @ before)
    assert np.allclose(after.T @ pooled.values, before.T @ whole.values)


@given(h=st.floats(0.01, 1.99), information=st.floats(0.01, 100))
def test_the_calibrated_step_keeps_the_posterior_variance_at_any_size(h, information):
    step = Step(2 * h, prior_is_metric=True)
    gain = DiagonalCovariance(np.ones(1)).gain(
        Selection(np.array([0]), np.sqrt([information]), 1), step.ridge
    )
    # The step is linear, so a unit in the state and in each noise gives its three coefficients.
    state, w, v = np.eye(3)[:, :, None]
    kept, *noises = step.analyse(step.forecast(state, -state, w), gain, np.zeros(1), v)[:, 0]
    assert np.sum(np.square(noises)) / (1 - kept**2) == pytest.approx(1 / (1 + information))


@given(st.lists(sizes, min_size=2, max_size=5))
def test_moments_merge_without_losing_digits(counts):
    rows = 1e7 + np.random.default_rng(counts).standard_normal((sum(counts), 3))
    total = merged(map(Moments.of, np.split(rows, np.cumsum(counts)[:-1])))
    assert np.allclose(total.mean, rows.mean(axis=0), rtol=1e-14)
    assert np.allclose(total.variance, rows.var(axis=0, ddof=1), rtol=1e-6)
