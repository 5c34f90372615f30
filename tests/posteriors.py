"""Exact posteriors of small regressions, and a check of a result against them."""

import numpy as np

from lenkf_dist import ForwardModel


def linear_table(rows=400, columns=3, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    return x, 2 + x @ np.linspace(1, -1, columns) + noise * rng.standard_normal(rows)


def with_ones(x):
    return np.column_stack([x, np.ones(len(x))])


def gaussian_posterior(design, y, prior_root=None):
    """For noise of sd 1, by QR. The prior's precision is prior_rootᵀ prior_root."""
    if prior_root is not None:
        design, y = np.vstack([design, prior_root]), np.r_[y, np.zeros(len(prior_root))]
    q, r = np.linalg.qr(design)
    root = np.linalg.inv(r)
    return root @ (q.T @ y), np.linalg.norm(root, axis=1)


def quadrature(log_density, *axes):
    """Means and sds on a grid, whose edges must carry next to no mass. `log_density` takes rows of points."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    logs = log_density(points)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    assert weights[((points == points[0]) | (points == points[-1])).any(axis=1)].sum() < 2e-3
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


def assert_matches(result, mean, sd, *, bias=0.0):
    """Within 4.5 Monte Carlo errors plus the step's `bias`, and never beyond 0.15 sd and 10%."""
    error = 4.5 / np.sqrt(result["ess"].values)
    assert result.attrs["converged"]
    np.testing.assert_array_less(np.abs(result["posterior_mean"] - mean) / sd, np.minimum(error + bias, 0.15))
    np.testing.assert_array_less(
        np.abs(result["posterior_sd"] / sd - 1), np.minimum(error / 2**0.5 + bias, 0.1)
    )


def decay(theta, x):
    return theta[..., :1] * np.exp(-theta[..., 1:] * x[:, 0])


def decay_vjp(theta, x, v):
    curve = np.exp(-theta[..., 1:] * x[:, 0])
    return np.stack([(v * curve).sum(-1), -(v * theta[..., :1] * x[:, 0] * curve).sum(-1)], axis=-1)


def decay_model(**settings):
    return ForwardModel(decay, decay_vjp, **{"initial": [1.0, 0.1], "vectorized": True} | settings)


def decay_table(rows=15, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 3, rows)[:, None]
    return x, decay(np.array([2.0, 1.0]), x) + noise * rng.standard_normal(rows)
