"""A linear propagator as a backward pass sees it: the next state is an observation of this one."""

from collections.abc import Callable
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
        return self._repeat(kernels.gather, block)

    def carry_back(self, block: np.ndarray) -> np.ndarray:
        """Sᵀ block"""
        return self._repeat(kernels.scatter, block)

    def _repeat(self, product: Callable[..., None], block: np.ndarray) -> np.ndarray:
        for _ in range(self.times):
            before, block = block, blank_block(len(block))
            product(self.sources, self.weights, before, block)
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
        total += self._back(self._forth(block))

    def _forth(self, block: np.ndarray) -> np.ndarray:
        block = self.transport.carry(block) if self.transport else block
        kernels.multiply(self.columns, self.values, block)
        kernels.scale(self.factors, block)
        return block

    def _back(self, block: np.ndarray) -> np.ndarray:
        kernels.scale(self.factors, block)
        kernels.multiply_transposed(self.columns, self.values, block)
        return self.transport.carry_back(block) if self.transport else block
