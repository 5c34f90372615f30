"""What observes a state: the values of its cells and, in a backward pass, the next state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.operators import Selection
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
        return kernels.by_blocks(states, self.forth)

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(residuals, self.back)

    def add_normal(self, block: np.ndarray, total: np.ndarray) -> None:
        """total ← total + GᵀG block, for a G with a transport, which leaves `block` alone."""
        self.back(self.forth(block), total)

    def forth(self, block: np.ndarray) -> np.ndarray:
        block = self.transport.carry(block) if self.transport else block
        kernels.multiply(self.columns, self.values, self.factors, block)
        return block

    def back(self, block: np.ndarray, total: np.ndarray | None = None) -> np.ndarray:
        kernels.multiply_transposed(self.columns, self.values, self.factors, block)
        return self.transport.carry_back(block, total) if self.transport else block


@dataclass(frozen=True)
class SparseRows:
    """H: a selection, which is stored by rows as `Transport` is, and then the rows of any `later` state."""

    cells: np.ndarray
    weights: np.ndarray
    size: int
    later: WhitenedTransition | None

    @classmethod
    def of(cls, seen: Selection, later: WhitenedTransition | None) -> "SparseRows":
        cells, weights = seen.index.astype(np.uint32), seen.weight.astype(np.float32)
        return cls(cells.reshape(-1, 1), weights.reshape(-1, 1), seen.size, later)

    def apply(self, states: np.ndarray) -> np.ndarray:
        return kernels.by_blocks(states, self.forth)

    def forth(self, block: np.ndarray) -> np.ndarray:
        """H block"""
        split = len(self.cells)
        out = blank_block(split + self.size * bool(self.later), make=np.empty)
        kernels.gather(self.cells, self.weights, block, out[:split])
        if self.later:
            out[split:] = self.later.forth(block)
        return out

    def back(self, block: np.ndarray) -> np.ndarray:
        """Hᵀ block"""
        split = len(self.cells)
        total = self.later.back(block[split:]) if self.later else blank_block(self.size)
        kernels.scatter(self.cells, self.weights, block[:split], total)
        return total
