"""The covariance of the noise in each block of consecutive rows, as the user gives it."""

import os
from typing import Any

import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.observations.text import read_text


def block_root(given: Any) -> np.ndarray:
    """The Cholesky factor of a matrix, or of the one in a text file."""
    is_file = isinstance(given, str | os.PathLike)
    name = str(given) if is_file else kw.noise_covariance
    try:
        matrix = _read_matrix(given) if is_file else np.array(given, float)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {name} as a matrix of numbers, without a header: {error}") from None
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a finite square matrix, but has shape {matrix.shape}")
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sizes, sizes)).any():
        raise InputError(f"{name} is not symmetric; give the whole covariance matrix of one block")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} is not positive definite; correct it, or add to its diagonal") from None


def _read_matrix(path: Any) -> np.ndarray:
    lines = [line.replace(";" if ";" in line else ",", " ") for line in read_text(path).splitlines()]
    return np.array([line.replace(",", ".").split() for line in lines if line.strip()], float)
