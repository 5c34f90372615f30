"""Finding the nearest points, among all of them or only some, with one tree.

SciPy's tree would be built again for every subset and every stretch, and takes three times as long to ask.
"""

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.vectors import WIDTH, larger, least_lane, load, store

_ANY_REACH, _OUT_OF_REACH = 1e75, 1e200  # a distance, and a squared one
_VISITED = _OUT_OF_REACH * np.eye(WIDTH)


class BoxTree:
    """A node holds the boxes about its sixteen children. Those of the lowest nodes are the points."""

    def __init__(self, points: np.ndarray) -> None:
        self.size, self._order = len(points), _compact_order(points)
        counts = [-(-self.size // WIDTH)]  # of each level's nodes, from the lowest up
        while counts[-1] > 1:
            counts.append(-(-counts[-1] // WIDTH))
        self._starts = np.cumsum([0, *counts])
        self._lows, self._highs = (
            np.stack([self._nodes(axis, end) for axis in points.T], axis=1)
            for end in (np.minimum, np.maximum)
        )
        self._unranked = self._nodes(np.zeros(self.size), np.minimum)

    def nearest(
        self,
        places: np.ndarray,
        count: int,
        *,
        ranks: np.ndarray | None = None,
        limits: np.ndarray | int = 1,
        reach: float = _ANY_REACH,
        stretch: float = 1.0,
    ) -> np.ndarray:
        """(places, count) indices, nearest first, and `size` where too few points are within `reach`.

        With `ranks`, a place sees only the points whose rank is below its limit. The first axis counts
        `stretch` times.
        """
        least_ranks = self._unranked if ranks is None else self._nodes(ranks, np.minimum)
        found, depth = np.full((len(places), count), self.size), len(self._starts) - 1
        _search(
            (self._lows, self._highs, least_ranks, self._starts, self._order),
            np.ascontiguousarray(places, float),
            np.zeros(len(places)) + limits,
            float(stretch),
            float(reach),
            found,
            np.empty(count),
            np.empty((depth, WIDTH)),
        )
        return found

    def nearest_of(self, cells: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
        """Among these points alone."""
        ranks = np.ones(self.size)
        ranks[cells] = 0
        return self.nearest(places, count, ranks=ranks)

    def _nodes(self, values: np.ndarray, end: np.ufunc) -> np.ndarray:
        """(nodes, WIDTH): the `end` of each child's values. What pads a node is out of reach."""
        nodes, values = np.full(WIDTH * self._starts[-1], _ANY_REACH), values[self._order]
        for start in (WIDTH * self._starts[:-1]).tolist():
            nodes[start : start + len(values)] = values
            values = end.reduceat(values, np.arange(0, len(values), WIDTH))
        return nodes.reshape(-1, WIDTH)


def _compact_order(points: np.ndarray) -> np.ndarray:
    """Halving each run along its widest axis, again and again, leaves every aligned run in a small box."""
    size, axes = len(points), points.T.copy()
    order, run = np.arange(size), 1 << (size - 1).bit_length()
    while run > WIDTH:
        starts, keys = np.arange(0, size, run), np.full(size + -size % run, np.inf)
        widths = np.maximum.reduceat(axes, starts, axis=1) - np.minimum.reduceat(axes, starts, axis=1)
        keys[:size] = axes.take(size * widths.argmax(axis=0).repeat(run)[:size] + np.arange(size))
        halves = (keys.reshape(-1, run).argpartition(run // 2) + starts[:, None]).ravel()
        halves = halves[halves < size]
        order, axes, run = order[halves], axes.take(halves, axis=1), run // 2
    return order


@lean
def _search(
    tree: tuple[np.ndarray, ...],
    places: np.ndarray,
    limits: np.ndarray,
    stretch: float,
    reach: float,
    found: np.ndarray,
    least: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Depth first, and the nearest child first. Each level keeps its children's squared distances."""
    lows, highs, ranks, starts, labels = tree
    axes, last, top = places.shape[1], found.shape[1] - 1, squares.shape[0] - 1
    for row in range(places.shape[0]):
        for slot in range(last + 1):
            least[slot] = reach * reach
        level, node, is_new, held = top, 0, True, 0
        while level <= top:
            if is_new:
                entry = starts[level] + node
                total = _OUT_OF_REACH * larger(load(ranks, entry) + 1 - limits[row], 0)
                for axis in range(axes):
                    place, own = places[row, axis], entry * axes + axis
                    along = larger(larger(load(lows, own) - place, place - load(highs, own)), 0)
                    total += along * along * (1 if axis else stretch * stretch)
                store(squares, level, total)
            nearest = least_lane(load(squares, level))
            shortest = squares[level, nearest]
            if not shortest < least[last]:
                level, node, is_new = level + 1, node // WIDTH, False
                continue
            store(squares, level, larger(load(squares, level), load(_VISITED, nearest)))
            is_new = level > 0
            if is_new:
                level, node = level - 1, node * WIDTH + nearest
                continue
            slot, held = held, held + (held < last)
            while slot and shortest < least[slot - 1]:
                found[row, slot], least[slot] = found[row, slot - 1], least[slot - 1]
                slot -= 1
            found[row, slot], least[slot] = labels[node * WIDTH + nearest], shortest
