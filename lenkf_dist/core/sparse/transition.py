"""A linear propagator as a backward pass sees it: the next state is an observation of this one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.sparse import kernels
from lenkf_dist.core.sparse.vectors import blank_block


class Transport(NamedTuple):
    """S, applied `times` over. Row i has the `weights[i]` in the columns `sources[i]`."""

    sources: np.ndarray
    weights: np.ndarray
    times: int = 1

    def carry(self, block: np.ndarray) -> np.ndarray:
        """S block"""
        for _ in range(self.times):
            before, block = block, blank_block(len(block), make=np.empty)
            kernels.gather(self.sources, self.weights, before, block)
        return block

    def carry_back(self, block: np.ndarray, total: np.ndarray | None = None) -> np.ndarray:
        """Sᵀ block, added to any `total`."""
        for left in range(self.times, 0, -1):
            before, block = block, blank_block(len(block)) if total is None or left > 1 else total
            kernels.scatter(self.sources, self.weights, before, block)
        return block


@dataclass(frozen=True)
class WhitenedTransition:
    """G = diag(factors) L S. It is U^-1/2 A, where A and U are both diagonal in the components of L x."""

    columns: np.ndarray
    values: np.ndarray
    factors: np.ndarray
    transport: Transport | None = None

    @property
    def count(self) -> int:
        return len(self.factors)

    def apply(self, states: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(states, self._forth)

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(residuals, self._back)

    def add_normal(self, block: np.ndarray, total: np.ndarray) -> None:
        """total ← total + GᵀG block, for a G with a transport, which leaves `block` alone."""
        self._back(self._forth(block), total)

    def _forth(self, block: np.ndarray) -> np.ndarray:
        block = self.transport.carry(block) if self.transport else block
        kernels.multiply(self.columns, self.values, self.factors, block)
        return block

    def _back(self, block: np.ndarray, total: np.ndarray | None = None) -> np.ndarray:
        kernels.multiply_transposed(self.columns, self.values, self.factors, block)
        return self.transport.carry_back(block, total) if self.transport else block
