"""Tapers, which damp the correlations that a small ensemble cannot tell from noise.

All are positive semi-definite, so a tapered covariance is too. Those that learn keep what they
know in the run's state, and see only correlations, so units do not matter.

The learning is ours. With c² a pair's mean squared correlation over recent stages, and v = (1 − c²)²/(m − 1)
its sampling variance, a taper ρ costs Σ ρ² c² − 2ρ (c² − v): the correlations' expected squared error.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lenkf_dist.compiled import compiled

_FORGETTING = 0.95
_ANCHORS, _NEIGHBOURS = 64, 400
_RINGS_PER_E_FOLD = 20
_SEVERAL_SPACINGS = 8
# The radius that best estimates each correlation is too short for the balance between them,
# unless the ensemble is too small to span a wider neighbourhood. A square-root update bears a wider one,
# since it has no perturbations to let in.
_WIDENING, _WIDENING_OF_A_SQUARE_ROOT = 1.3, 1.7


class EnsembleMemory(TypedDict, total=False):
    """What the tapers and the inflation have learnt. Checkpoints store these names."""

    ensembles_seen: np.ndarray  # ()
    squared_correlations: np.ndarray  # their running mean, for all pairs or the surveyed ones
    taper: np.ndarray  # (components, components)
    radius: np.ndarray  # ()
    inflation: np.ndarray  # (components,): the factors on the next stage's states
    moves: np.ndarray  # see `inflation.no_history`
    excesses: np.ndarray  # running sums of the moves' relative excess, and of its square
    added_noise: np.ndarray  # (components,): U's diagonal, if it has been learnt


class Taper(Protocol):
    def learn(self, memory: EnsembleMemory, states: np.ndarray) -> EnsembleMemory:
        """What to change in `memory`, having seen one more ensemble."""

    def weights(self, memory: EnsembleMemory) -> Any:
        """A dense or sparse matrix, components by components."""


@dataclass(frozen=True)
class CorrelationTaper:
    """Needs no positions: two components are near if they are correlated with the same others."""

    def learn(self, memory: EnsembleMemory, states: np.ndarray) -> EnsembleMemory:
        unit = _unit_columns(states - states.mean(axis=0))
        learnt = _averaged(memory, np.square(unit.T @ unit))
        squares, size = learnt["squared_correlations"], states.shape[1]
        noise = _sampling_noise(squares, len(states))
        # More pairs give chance more tries, and a chance correlation outlasts a stage. So a larger state asks
        # for more evidence, and counts fewer of its ensembles as new.
        tries = max(1, 2 * np.log(size / 20))
        seen = 1 + (learnt["ensembles_seen"] - 1) / tries
        margin = np.sqrt(2 * tries / seen) + (tries - 1) / seen
        links = (squares - noise * (1 + margin)).clip(0) / (squares + 1e-300)
        links.flat[:: size + 1] = 1
        links = _unit_columns(links)
        taper = links.T @ links
        # Move towards no taper as far as that lowers the expected error, as it does for a large ensemble.
        room = 1 - taper
        gain, cost = np.vdot(room, room * squares - noise), np.vdot(room, room * squares)
        # Each distant component then lets its noise into the gain, which few members cannot bear.
        share = max(gain, 0) / cost * min(len(states) / size, 1) ** 2 if cost > 0 else 0
        return learnt | {"taper": taper + share * room}

    def weights(self, memory: EnsembleMemory) -> np.ndarray:
        return memory["taper"]


@dataclass(frozen=True)
class DistanceTaper:
    """Wendland's (1995) function of distance, which is 0 from the radius on. It can learn the radius."""

    points: np.ndarray  # (components, d), with each axis that wraps bent into a circle
    radius: float | None
    is_sparse: bool
    square_root: bool = False  # whether the filter's update is one
    _latest: dict[float, Any] = field(default_factory=dict, compare=False)

    def learn(self, memory: EnsembleMemory, states: np.ndarray) -> EnsembleMemory:
        if self.radius is not None:
            return {}
        survey = self._survey
        correlations = _correlations(states, survey.anchors, survey.neighbours).ravel()
        learnt = _averaged(memory, np.square(correlations))
        squares = learnt["squared_correlations"]
        total, noise = (
            np.bincount(survey.rings, part) for part in (squares, _sampling_noise(squares, len(states)))
        )
        risk = np.square(survey.tapers) @ total - 2 * survey.tapers @ (total - noise)
        widening = min(
            0.55 + len(states) / 32 if self.square_root else 0.65 + len(states) / 60, self._widening
        )
        return learnt | {"radius": widening * survey.radii[risk.argmin()]}

    def weights(self, memory: EnsembleMemory) -> Any:
        radius = self.radius or float(memory["radius"])
        if (weights := self._latest.get(radius)) is None:
            weights = self._between_all(radius)
            self._latest.clear()
            self._latest[radius] = weights
        return weights

    def widened(self, memory: EnsembleMemory) -> "DistanceTaper":
        """Twice as wide and over several spacings, or as far towards that as a sparse one can afford."""
        radius, radii = self.radius or float(memory["radius"]), self._survey.radii
        wider = min(max(2 * radius, _SEVERAL_SPACINGS * radii[0]), radii[-1])
        return DistanceTaper(self.points, max(wider, radius), self.is_sparse)

    @property
    def _widening(self) -> float:
        return _WIDENING_OF_A_SQUARE_ROOT if self.square_root else _WIDENING

    def _between_all(self, radius: float) -> Any:
        if not self.is_sparse:
            return taper_between(self.points, self.points, radius)
        tree, size = KDTree(self.points), len(self.points)
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        weights = _wendland(pairs["v"] / radius, self.points.shape[1])
        return sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape=(size, size))

    @cached_property
    def _survey(self) -> "_Survey":
        size = len(self.points)
        anchors = np.linspace(0, size, min(size, _ANCHORS), endpoint=False).astype(int)
        distances, neighbours = KDTree(self.points).query(self.points[anchors], min(size, _NEIGHBOURS))
        longest = distances.max() or 1.0
        shortest = np.median(np.where(distances > 0, distances, longest).min(axis=1))
        # A sparse taper must stay within the neighbours surveyed, or it would fill the memory.
        widest = np.median(distances[:, -1]) / self._widening if self.is_sparse else 30 * longest
        radii = np.geomspace(shortest, max(widest, shortest), 48)
        rings = np.rint(_RINGS_PER_E_FOLD * np.log1p(distances.ravel() / shortest)).astype(int)
        reach = shortest * np.expm1(np.arange(rings.max() + 1) / _RINGS_PER_E_FOLD)
        return _Survey(
            anchors,
            neighbours.reshape(len(anchors), -1),
            rings,
            radii,
            _wendland(reach / radii[:, None], self.points.shape[1]),
        )


class _Survey(NamedTuple):
    """The pairs whose correlations a radius is learnt from, in rings of about equal distance."""

    anchors: np.ndarray
    neighbours: np.ndarray  # (anchors, neighbours)
    rings: np.ndarray
    radii: np.ndarray  # to choose from
    tapers: np.ndarray  # (radii, rings)


def taper_between(first: np.ndarray, second: np.ndarray, radius: float) -> np.ndarray:
    return _wendland(cdist(first, second) / radius, first.shape[1])


def _wendland(ratio: np.ndarray, dimensions: int) -> np.ndarray:
    power = max(dimensions // 2 + 3, 4)
    return (1 - ratio).clip(0) ** power * (power * ratio + 1)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _correlations(states: np.ndarray, anchors: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Of each anchor with its neighbours. A large state's other components are never read."""
    members, found = len(states), np.zeros(neighbours.shape)
    for a, anchor in enumerate(anchors):
        near, shifted = neighbours[a], states[:, anchor] - states[0, anchor]
        own = shifted - shifted.mean()
        sums, squares, products = np.zeros(len(near)), np.zeros(len(near)), np.zeros(len(near))
        for i in range(1, members):
            for k, j in enumerate(near):
                value = states[i, j] - states[0, j]
                sums[k] += value
                squares[k] += value**2
                products[k] += value * own[i]
        length = np.sqrt(np.sum(own**2))
        for k in range(len(near)):
            spread = squares[k] - sums[k] ** 2 / members
            if spread > 0 and length > 0:
                found[a, k] = products[k] / (length * np.sqrt(spread))
    return found


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return matrix / np.where(lengths > 0, lengths, 1)


def _averaged(memory: EnsembleMemory, squares: np.ndarray) -> EnsembleMemory:
    count = np.asarray(_FORGETTING * memory.get("ensembles_seen", 0.0) + 1)
    before = memory.get("squared_correlations", squares)
    return {"ensembles_seen": count, "squared_correlations": before + (squares - before) / count}


def _sampling_noise(squares: np.ndarray, members: int) -> np.ndarray:
    """The variance of a sample correlation."""
    return np.square(1 - squares) / (members - 1)
