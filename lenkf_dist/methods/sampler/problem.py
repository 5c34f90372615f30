"""An inverse problem: a table, a regression function, a prior and the response's law.

Residuals and gradients leave out the noise sd σ, which may differ from member to member: the
log-likelihood's gradient is `gradient / σ²`, and σ enters it through `misfit / σ²`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt
from typing import Protocol

import numpy as np

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Chunk, ParameterPrior, Regression
from lenkf_dist.likelihoods.families import Family, slope_and_curvature


class Table(Protocol):
    """Shuffled rows in near-equal chunks of whole blocks."""

    @property
    def rows(self) -> int: ...

    @property
    def chunks(self) -> int: ...

    @property
    def block_size(self) -> int: ...

    def read(self, index: int, batch_size: int = 0) -> Chunk: ...


@dataclass(frozen=True)
class HeldTable(Table):
    """A whole table in the order of its source, in which a simulator returns its outputs."""

    chunk: Chunk
    block: int

    @classmethod
    def of(cls, table: Table) -> "HeldTable":
        columns = list(zip(*map(table.read, range(table.chunks)), strict=True))
        order = np.argsort(np.concatenate(columns[-1]))
        x, y, sd, row = (None if parts[0] is None else np.concatenate(parts)[order] for parts in columns)
        assert x is not None and y is not None and row is not None
        return cls(Chunk(x, y, sd, row), table.block_size)

    @property
    def rows(self) -> int:
        return len(self.chunk.y)

    @property
    def chunks(self) -> int:
        return 1

    @property
    def block_size(self) -> int:
        return self.block

    def read(self, index: int, batch_size: int = 0) -> Chunk:
        return self.chunk


@dataclass(frozen=True)
class Rows:
    """Some observations. Their covariance is σ² (WᵀW)⁻¹, where W is the whitener."""

    features: np.ndarray
    response: np.ndarray
    whitener: np.ndarray | None  # a weight for each row, or a matrix for each block

    def whiten(self, values: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """W, or Wᵀ, along the last axis."""
        if self.whitener is None:
            return values
        whitener = self.whitener.astype(values.dtype, copy=False)
        if whitener.ndim == 1:
            return values * whitener
        blocks = values.reshape(-1, len(whitener))
        return (blocks @ (whitener if adjoint else whitener.T)).reshape(values.shape)


@dataclass(frozen=True)
class Problem:
    table: Table
    model: Regression
    prior: ParameterPrior
    family: Family | None
    block_whitener: np.ndarray | None
    sd: float  # σ, or where its estimate starts
    estimator: str | None  # None: σ is known
    may_fail: bool = False  # the user allows calls of the model to

    @cached_property
    def size(self) -> int:
        return self.model.size

    @property
    def initial(self) -> np.ndarray:
        return self.model.start(Noise(0, 0, range(1)))[0]

    @property
    def is_linear_gaussian(self) -> bool:
        return self.model.is_linear and self.family is None

    @property
    def is_dispersed(self) -> bool:
        """σ is estimated, and the responses scatter even without it."""
        return bool(self.estimator and self.family and self.family.has_own_scatter)

    @property
    def needs_check(self) -> bool:
        """Only Metropolis's rule can do without a gradient, or keep members within a joint prior's bounds."""
        return self.model.is_truncated or not self.model.has_gradient

    def rows(self, x: np.ndarray, y: np.ndarray, noise_sd: np.ndarray | None) -> Rows:
        return Rows(self.model.features(x), y, self.block_whitener if noise_sd is None else 1 / noise_sd)

    def family_at(self, sd: np.ndarray | float) -> Family:
        assert self.family is not None
        return self.family.with_sd(sd) if self.family.in_data_units or self.estimator else self.family

    def residuals(self, outputs: np.ndarray, rows: Rows, sd: np.ndarray) -> np.ndarray:
        """Whitened. A latent response takes its conditional mean, which leaves no imputation noise."""
        if self.family is None:
            return rows.whiten(rows.response - outputs)
        return self.family_at(sd[:, None]).moments(outputs, rows.response)[0] - outputs

    def log_likelihood(self, outputs: np.ndarray, rows: Rows, sd: np.ndarray) -> np.ndarray:
        """Each member's, less a Gaussian's term in σ alone. Outputs that are not finite have −∞."""
        is_finite, sd = np.isfinite(outputs).all(axis=1), np.broadcast_to(sd, len(outputs))
        logs, outputs, sd = np.full(len(outputs), -np.inf), outputs[is_finite], sd[is_finite]
        if self.family is None:
            logs[is_finite] = -np.square(self.residuals(outputs, rows, sd)).sum(axis=1) / (2 * sd**2)
        elif len(outputs):
            logs[is_finite] = self.family_at(sd[:, None]).log_likelihood(outputs, rows.response).sum(axis=1)
        return np.where(np.isnan(logs), -np.inf, logs)

    def slopes_and_weights(
        self, outputs: np.ndarray, rows: Rows, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's gradient in each whitened output, and minus its curvature."""
        if self.family:
            return slope_and_curvature(self.family_at(sd[:, None]), outputs, rows.response)
        return self.residuals(outputs, rows, sd) / sd[:, None] ** 2, sd[:, None] ** -2.0

    def impute(self, outputs: np.ndarray, rows: Rows, sd: np.ndarray, noise: Noise, draw: int) -> np.ndarray:
        """The Gaussian response: the data, or a draw of the latent for each member."""
        if self.family is None:
            return rows.response
        if self.estimator is None or self.is_dispersed:
            family = self.family_at(sd[:, None]) if self.estimator else self.family
            return family.impute(outputs, rows.response, noise, draw)
        alone = [replace(noise, members=range(member, member + 1)) for member in noise.members]
        return np.concatenate(
            [
                self.family_at(sd[i]).impute(outputs[i : i + 1], rows.response, own, draw)
                for i, own in enumerate(alone)
            ]
        )

    def expected_misfit(self, outputs: np.ndarray, rows: Rows, sd: np.ndarray) -> np.ndarray:
        """Each member's sum of squared residuals, averaged over any scalar latent."""
        if self.family is None:
            return np.square(self.residuals(outputs, rows, sd)).sum(axis=1)
        mean, variance = self.family_at(sd[:, None]).moments(outputs, rows.response)
        return (np.square(mean - outputs) + variance).sum(axis=1)

    def misfit(self, outputs: np.ndarray, rows: Rows, sd: np.ndarray, noise: Noise) -> np.ndarray:
        """The same with imputed latents, whose noise is cut to this batch's share of the table's."""
        expected = self.expected_misfit(outputs, rows, sd)
        if self.family is None:
            return expected
        drawn = np.square(self.impute(outputs, rows, sd, noise, 1) - outputs).sum(axis=1)
        return expected + sqrt(self.fraction(rows)) * (drawn - expected)

    def fraction(self, rows: Rows) -> float:
        """The paper's n/N."""
        return len(rows.response) / self.table.rows
