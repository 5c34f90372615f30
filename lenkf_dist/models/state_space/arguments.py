"""Turning the arrays of a user's model into checked covariances, operators and positions."""

from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.core.covariances import (
    DenseCovariance,
    DiagonalCovariance,
    MatrixCovariance,
    SparseCovariance,
)
from lenkf_dist.core.operators import MatrixOperator, Operator, Selection
from lenkf_dist.errors import InputError

_ROUNDING = 1e-6  # in a correlation, which may have passed through single precision


def finite_numbers(name: str, value: Any) -> Any:
    """A float64 copy, sparse if `value` is."""
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value) or value is None:
            raise TypeError
        array = (
            sparse.csr_array(value, dtype=float, copy=True)
            if sparse.issparse(value)
            else np.array(value, float)
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, not {value!r:.60}") from None
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise InputError(f"{name} has values that are not finite")
    return array


def as_covariance(name: str, value: Any, size: int, *, definite: bool) -> MatrixCovariance:
    matrix = finite_numbers(name, value)
    if matrix.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} has the shape {matrix.shape}; give one variance, {size} of them, "
            f"or a {size} × {size} matrix"
        )
    variances = matrix.diagonal().copy() if matrix.ndim == 2 else np.full(size, matrix)
    if (variances <= 0 if definite else variances < 0).any():
        raise InputError(
            f"{name} is not positive definite: it has the variance {variances.min():g} "
            f"at index {variances.argmin()}"
        )
    if matrix.ndim < 2 or (matrix != 0).sum() == np.count_nonzero(variances):
        return DiagonalCovariance(variances)
    scaling = sparse.diags_array(np.where(variances > 0, variances, 1) ** -0.5)
    correlations = scaling @ matrix @ scaling
    if abs(correlations - correlations.T).max() > _ROUNDING:
        raise InputError(f"{name} is not symmetric; give the covariance, not a root of it")
    matrix = (matrix + matrix.T) / 2
    covariance = SparseCovariance(matrix) if sparse.issparse(matrix) else DenseCovariance(matrix)
    if isinstance(covariance, SparseCovariance) or definite:
        sound = _has_positive_pivots(covariance)
    else:
        sound = (
            _has_positive_pivots(covariance) or np.linalg.eigvalsh(correlations)[0] > -_ROUNDING * size**0.5
        )
    if not sound or abs(matrix).sum(axis=1)[variances == 0].any():
        raise InputError(f"{name} is not positive definite; check its correlations, or add to its diagonal")
    return covariance


def is_definite(covariance: MatrixCovariance) -> bool:
    is_diagonal = isinstance(covariance, DiagonalCovariance)
    return bool(covariance.variances.all()) and (is_diagonal or _has_positive_pivots(covariance))


def _has_positive_pivots(covariance: Any) -> bool:
    """Ones that stand clear of rounding."""
    try:
        if isinstance(covariance, DenseCovariance):
            pivots = np.linalg.cholesky(covariance.matrix).diagonal() ** 2
        else:
            pivots = covariance.factors.pivots[covariance.factors.order]
    except np.linalg.LinAlgError:
        return False
    return bool((pivots > 1e-14 * covariance.variances).all())


def as_operator(name: str, value: Any, size: int) -> Operator:
    if value is None:
        return Selection(np.arange(size), np.ones(size), size)
    matrix = finite_numbers(name, value)
    if matrix.ndim < 2:
        return _selection(name, np.atleast_1d(value), size)
    if matrix.ndim > 2 or matrix.shape[1] != size:
        raise InputError(
            f"{name} has the shape {matrix.shape}, but needs a row for each observation "
            f"and a column for each of the {size} components"
        )
    if ((matrix != 0).sum(axis=1) == 1).all():
        rows, index = matrix.nonzero()
        return Selection(index.astype(int), np.ravel(matrix[rows, index]), size)
    return MatrixOperator(matrix)


def as_points(positions: Any, period: Any, size: int) -> np.ndarray | None:
    if positions is None:
        if period is not None:
            raise InputError("period needs positions; give both or neither")
        return None
    points = finite_numbers("positions", positions)
    if points.ndim not in (1, 2) or len(points) != size:
        raise InputError(
            f"positions has the shape {points.shape}; give one row for each of the {size} components"
        )
    points = points.reshape(size, -1)
    periods = list(period) if np.ndim(period) else [period] * points.shape[1]
    given = finite_numbers("period", [one for one in periods if one is not None])
    if len(periods) != points.shape[1] or (given <= 0).any():
        raise InputError(f"period must be a positive length, or one (or None) for each axis, not {period!r}")
    return _embed(points, np.array([one or np.inf for one in periods], float))


def _embed(positions: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Bend each axis with a finite period into a circle, where straight-line distances wrap."""
    axes = []
    for axis, period in zip(positions.T, periods, strict=True):
        turn = 2 * np.pi / period
        axes += [np.cos(turn * axis) / turn, np.sin(turn * axis) / turn] if turn else [axis]
    return np.column_stack(axes)


def _selection(name: str, chosen: np.ndarray, size: int) -> Selection:
    if chosen.dtype.kind == "b" and len(chosen) == size:
        chosen = np.flatnonzero(chosen)
    if chosen.dtype.kind not in "iu" and chosen.size:
        raise InputError(
            f"{name} is a vector of {len(chosen)} {chosen.dtype} values; give integer indices, "
            f"a mask of the {size} components, or a matrix with two dimensions"
        )
    if (outside := (chosen < 0) | (chosen >= size)).any():
        raise InputError(
            f"{name} has the index {chosen[outside][0]}, but components run from 0 to {size - 1}"
        )
    return Selection(chosen.astype(int), np.ones(len(chosen)), size)
