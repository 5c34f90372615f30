"""How standardised anomalies evolve. The model is ours.

With C⁻¹ = LᵀL over cells ordered from coarse to fine, the components of L x are independent and
each belongs to one place and one scale. Each follows its own autoregression, so the anomalies
keep the covariance C, the model error has a sparse inverse, and any time step is exact.
"""

from dataclasses import dataclass, field, fields
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.reduction import Reduce, Sums, cut_into_blocks, in_turn, joined
from lenkf_dist.core.sparse.covariance import SparseInverseCovariance
from lenkf_dist.core.sparse.incomplete_factor import shuffles
from lenkf_dist.core.sparse.kernels import EARLIER, by_blocks
from lenkf_dist.core.sparse.transition import Transport, WhitenedTransition
from lenkf_dist.models.field.drift import Drift
from lenkf_dist.models.field.geometry import earlier_neighbours, tree_of
from lenkf_dist.models.field.kernel import Kernel
from lenkf_dist.models.field.kriging import JITTER
from lenkf_dist.models.field.likelihood import MOST_PERSISTENCE

_SOURCES = 16
# What is forgotten has fallen to this share of one step's model error, which is about the Monte Carlo error.
FORGOTTEN = 0.1
_BLOCK_CELLS, _MOST_BLOCKS = 3500, 32  # each block ranks all the cells


class _Step(NamedTuple):
    length: float
    kept: np.ndarray  # of each component
    error: SparseInverseCovariance
    transition: WhitenedTransition


@dataclass(frozen=True)
class AnomalyModel:
    columns: np.ndarray
    values: np.ndarray  # the rows of L
    variances: np.ndarray  # the diagonal of C
    persistence: np.ndarray  # of each component of L x, over one step
    cell_persistence: np.ndarray  # what that amounts to at each cell
    # S, which carries the field along a drift before it decays, as `Transport` stores it.
    sources: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.uint32))
    weights: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.float32))
    carried: np.ndarray | float = 1.0  # the variance of each component of L S x

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        points: np.ndarray,
        pace: np.ndarray | float = 1.0,
        reduce: Reduce = in_turn,
        drift: Drift | None = None,
        columns: np.ndarray | None = None,
    ) -> "AnomalyModel":
        """`pace` says how much faster than the kernel's rate each cell forgets. `columns` are L's."""
        blocks = cut_into_blocks(len(points), max(_BLOCK_CELLS, len(points) / _MOST_BLOCKS))
        if columns is None:
            (columns,) = reduce("finding neighbours", partial(_columns, kernel, points), blocks, joined)
        rows = [columns[block.start : block.stop] for block in blocks]
        values, persistence = reduce("factoring the covariance", partial(kernel.sparse, points), rows, joined)
        persistence = np.minimum(persistence.clip(1e-6, 1) ** pace, MOST_PERSISTENCE).astype(np.float32)
        variances = np.full(len(points), kernel.variances.sum() + JITTER, np.float32)
        transport: tuple[Any, ...] = ()
        carried: np.ndarray | float = 1.0
        if drift is not None:
            *parts, lost = reduce(
                "following the drift", partial(_upstream, kernel, points, drift.displacements), blocks, joined
            )
            # What kriging cannot supply, as where the drift enters the domain, counts as model error.
            carried = np.clip(1 - (values**2 * lost[columns]).sum(axis=1), 0, 1).astype(np.float32)
            transport = *parts, carried
        # No formula gives the model error's diagonal. The same draws above and below make the ratio steady.
        covariance, kept, total = SparseInverseCovariance(columns, values, variances), 0, 0
        for batch in range(8):
            draws = Noise(0, batch, range(16)).normal(Stream.FIT, 0, len(points))
            kept += np.square(covariance.colour(draws * np.sqrt(1 - persistence**2 * carried))).sum(axis=0)
            total += np.square(covariance.colour(draws)).sum(axis=0)
        return cls(
            columns, values, variances, persistence, np.sqrt(np.clip(1 - kept / total, 1e-12, 1)), *transport
        )

    @cached_property
    def covariance(self) -> SparseInverseCovariance:
        return SparseInverseCovariance(
            self.columns, self.values, self.variances, places=cache(partial(shuffles, self.columns))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def propagate(self, states: np.ndarray, steps: float) -> np.ndarray:
        if transport := (step := self._over(steps)).transition.transport:
            states = by_blocks(states, transport.carry)
        return self.covariance.damp(states, step.kept)

    def error(self, steps: float) -> SparseInverseCovariance:
        return self._over(steps).error

    def transition(self, steps: float) -> WhitenedTransition:
        return self._over(steps).transition

    def memory(self) -> float:
        """The steps after which even a cell without observations has forgotten its state."""
        slowest = float(np.clip(np.quantile(self.cell_persistence, 0.99), 1e-3, MOST_PERSISTENCE))
        # A cell's persistence averages over scales, and its largest scales usually last longest.
        slowest = max(slowest, float(np.median(self.persistence[: EARLIER + 1])))
        return float(np.log(FORGOTTEN * np.sqrt(1 - slowest**2)) / np.log(slowest))

    def _over(self, steps: float) -> _Step:
        """The last is kept, since a stage asks for it many times and most records are regular."""
        last = vars(self).get("_last_step")
        if last is None or last.length != steps:
            kept = (self.persistence**steps).astype(np.float32)
            renewed = 1 - (self.persistence**2 * self.carried) ** steps  # the model error of each component
            variances = self.variances * (1 - self.cell_persistence ** (2 * steps))
            factors = (kept / np.sqrt(renewed)).astype(np.float32)
            transition = WhitenedTransition(self.columns, self.values, factors, self._transport(steps))
            last = _Step(steps, kept, self.covariance.reweighted(renewed, variances), transition)
            vars(self)["_last_step"] = last
        return last

    def _transport(self, steps: float) -> Transport | None:
        """None for less than half a step, and for so many that nothing is left to carry."""
        if not self.sources.size or steps <= 0.5 or (steps > 2 and self.persistence.max() ** steps < 1e-3):
            return None
        return Transport(self.sources, self.weights, round(steps))


def _columns(kernel: Kernel, points: np.ndarray, cells: range) -> Sums:
    return (earlier_neighbours(points, kernel.stretch, EARLIER, cells),)


def _upstream(kernel: Kernel, points: np.ndarray, drift: np.ndarray, cells: range) -> Sums:
    """Krige each cell's departure point: the rows of S, and the variance that they leave."""
    departures, count = points[cells] - drift[cells], min(_SOURCES, len(points))
    sources = tree_of(points).nearest(departures, count, stretch=kernel.stretch).astype(np.uint32)
    columns = np.column_stack([sources, len(points) + np.arange(len(cells), dtype=np.uint32)])
    rows = kernel.sparse(np.vstack([points, departures]), columns)[0]
    return sources, -rows[:, :-1] / rows[:, -1:], np.maximum(rows[:, -1] ** -2 - 2 * JITTER, 0)
