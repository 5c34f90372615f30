"""Passes over the whole table, as tasks over runs of chunks whose sums are added in a fixed order."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from lenkf_dist.core.method import Arrays, Map
from lenkf_dist.likelihoods.families import slope_and_curvature
from lenkf_dist.methods.sampler.dispersion import DispersionSums
from lenkf_dist.methods.sampler.problem import Problem, Rows

_CHUNKS_PER_TASK = 8
_MOST_JACOBIAN_VALUES = 1 << 21


class Expansion(NamedTuple):
    """The likelihood to second order about `anchor`, at the noise sd `sd`, in the units of `Problem`."""

    anchor: np.ndarray
    sd: float
    loss: float  # minus the log-likelihood of a family; unused for a Gaussian response
    misfit: float
    weight: float  # how many Gaussian rows would say as much about σ
    gradient: np.ndarray
    curvature: np.ndarray  # Gauss–Newton: a matrix, or its diagonal
    # Where the latent sd of counts is estimated: the `DispersionSums`, and ∂²/∂θ∂σ² of the log-likelihood.
    dispersion: np.ndarray = np.empty(0)
    cross: np.ndarray = np.empty(0)

    @property
    def arrays(self) -> Arrays:
        return {name: np.asarray(values) for name, values in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Expansion":
        parts = (arrays.get(name, np.empty(0)) for name in cls._fields)  # earlier runs lack the last two
        return cls._make(part.copy() if part.ndim else float(part) for part in parts)

    def moved(self, anchor: np.ndarray) -> "Expansion":
        """Exact for a linear Gaussian model with the whole matrix, which so needs no further pass."""
        shift = anchor - self.anchor
        bend = self.curvature @ shift
        misfit = self.misfit - shift @ (2 * self.gradient - bend)
        return self._replace(anchor=anchor, misfit=misfit, gradient=self.gradient - bend)


def expand(
    problem: Problem,
    run: Map,
    anchor: np.ndarray,
    sd: float,
    *,
    dense: bool,
    probes: np.ndarray | None = None,
) -> Expansion:
    """The curvature is averaged over the rows of `probes`, which by default is the anchor alone."""
    task = _Pass(problem, anchor, sd, dense, anchor[None] if probes is None else probes)
    parts = run(task.expand, chunk_runs(problem))
    totals = next(parts)
    for part in parts:
        totals = [total + more for total, more in zip(totals, part, strict=True)]
    sums, gradients, curvature = totals
    if dense:
        curvature = np.triu(curvature) + np.triu(curvature, 1).T
    return _assembled(anchor, sd, sums, gradients, curvature)


@np.errstate(all="ignore")
def expansion_of(
    problem: Problem, rows: Rows, anchor: np.ndarray, sd: float, outputs: np.ndarray, jacobian: np.ndarray
) -> Expansion:
    """From the whole table's outputs at `anchor`, and their (parameters, rows) Jacobian."""
    size, columns = len(anchor), rows.whiten(jacobian)
    if not np.isfinite(outputs).all():
        return Expansion(anchor, sd, np.inf, np.inf, 0.0, np.zeros(size), np.zeros((size, size)))
    residuals, weights, sums = _Pass(problem, anchor, sd, True, anchor).fit(outputs[None], rows)
    weighted = columns if weights is None else columns * weights
    return _assembled(
        anchor, sd, sums, np.array([columns @ one[0] for one in residuals]), weighted @ columns.T
    )


def _assembled(
    anchor: np.ndarray, sd: float, sums: np.ndarray, gradients: np.ndarray, curvature: np.ndarray
) -> Expansion:
    loss, misfit, weight = sums[:3]
    return Expansion(
        anchor, sd, loss, misfit, weight, gradients[0], curvature, sums[3:], gradients[1:].ravel()
    )


def typical_leverage(problem: Problem, run: Map, root: np.ndarray) -> float:
    """The squared length of a linear model's whitened rows times `root`, weighted toward the longest."""
    first, fourth = np.sum(list(run(partial(_leverages, problem, root), chunk_runs(problem))), axis=0)
    return float(fourth / first) ** (1 / 3) if first else 0.0


def chunk_runs(problem: Problem) -> list[range]:
    # A task's result is a matrix, so a wide table's tasks read more chunks for it.
    chunks, length = problem.table.chunks, max(_CHUNKS_PER_TASK, min(problem.size // 128, 32))
    return [range(start, min(start + length, chunks)) for start in range(0, chunks, length)]


def _pieces(problem: Problem, chunks: range) -> Iterator[Rows]:
    block = problem.table.block_size
    length = max(_MOST_JACOBIAN_VALUES // problem.size // block, 1) * block
    for index in chunks:
        chunk = problem.table.read(index)
        for start in range(0, len(chunk.y), length):
            span = slice(start, start + length)
            sds = None if chunk.noise_sd is None else chunk.noise_sd[span]
            yield problem.rows(chunk.x[span], chunk.y[span], sds)


@dataclass(frozen=True)
class _Pass:
    problem: Problem
    anchor: np.ndarray
    sd: float
    dense: bool
    probes: np.ndarray

    def expand(self, chunks: range) -> list[np.ndarray]:
        model, size, is_dispersed = self.problem.model, len(self.anchor), self.problem.is_dispersed
        sums, gradients = (
            np.zeros(3 + len(DispersionSums._fields) * is_dispersed),
            np.zeros((1 + is_dispersed, size)),
        )
        curvature = np.zeros((size, size) if self.dense else size, order="F")
        with np.errstate(all="ignore"):  # a trial point may overflow, and is then rejected
            for rows in _pieces(self.problem, chunks):
                features = rows.features.astype(float, copy=False)
                outputs, pullback = model.evaluate(self.anchor[None], features)
                residuals, weights, terms = self.fit(outputs, rows)
                sums += terms
                gradients += [pullback(rows.whiten(one, adjoint=True))[0] for one in residuals]
                for probe in self.probes:
                    self._add_curvature(curvature, rows.whiten(model.jacobian(probe, features).T), weights)
        return [sums, gradients, curvature / len(self.probes)]

    def fit(self, outputs: np.ndarray, rows: Rows) -> tuple[list[np.ndarray], np.ndarray | None, np.ndarray]:
        """What gives `gradient` and any `cross`, each row's curvature, and the sums from the loss on."""
        problem, sd = self.problem, np.array([self.sd])
        if problem.family is None:
            residuals = problem.residuals(outputs, rows, sd)
            return [residuals], None, np.array([0, np.square(residuals).sum(), len(rows.response)])
        family = problem.family_at(self.sd)
        slope, curvature = slope_and_curvature(family, outputs, rows.response)
        loss, weights = -family.log_likelihood(outputs, rows.response).sum(), self.sd**2 * curvature[0]
        if problem.is_dispersed:
            sums, change = DispersionSums.of(family, outputs, rows.response, slope, curvature)
            return [self.sd**2 * slope, change], weights, np.array([loss, 0, weights.sum(), *sums])
        misfit = problem.expected_misfit(outputs, rows, sd)[0] if problem.estimator else 0.0
        return [self.sd**2 * slope], weights, np.array([loss, misfit, weights.sum()])

    @staticmethod
    def _add_curvature(total: np.ndarray, columns: np.ndarray, weights: np.ndarray | None) -> None:
        """Add to the upper triangle, or to the diagonal. `columns` is the Jacobian transposed."""
        if weights is not None and weights.ndim == 3:
            width = len(columns)
            for a, b in zip(*np.triu_indices(weights.shape[1]), strict=True):
                block = total[a * width : (a + 1) * width, b * width : (b + 1) * width]
                block += (columns * weights[:, a, b]) @ columns.T
            return
        columns = columns if weights is None else columns * np.sqrt(weights)
        if total.ndim == 1:
            total += np.einsum("ij,ij->i", columns, columns)
        else:
            dsyrk(1.0, columns, beta=1.0, c=total, overwrite_c=True)


def _leverages(problem: Problem, root: np.ndarray, chunks: range) -> np.ndarray:
    """The sums of their first and fourth powers."""
    sums = np.zeros(2)
    for rows in _pieces(problem, chunks):
        matrix = rows.whiten(rows.features.T).T
        lengths = np.square(matrix @ root if root.ndim == 2 else matrix * root).sum(axis=1)
        sums += lengths.sum(), (lengths**4).sum()
    return sums
