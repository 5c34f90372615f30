"""Finding the nearest points, among all of them or only some, with one tree.

SciPy's tree would be built again for every subset and every stretch, and takes three times as long to ask.
"""

from collections.abc import Iterator

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.vectors import WIDTH, larger, least_lane, load, store

_ANY_REACH, _OUT_OF_REACH = 1e75, 1e200  # a distance, and a squared one
_VISITED = _OUT_OF_REACH * np.eye(WIDTH)


class BoxTree:
    """A node holds the boxes about its sixteen children. Those of the lowest nodes are the points."""

    def __init__(self, points: np.ndarray) -> None:
        self.size, self._order = len(points), _compact_order(points)
        ordered = points.take(self._order, axis=0).T
        self._lows, self._highs = (np.vstack([*_levels(ordered, end)]) for end in (np.minimum, np.maximum))
        unranked = [*_levels(np.zeros((1, self.size)), np.minimum)]
        self._starts, self._unranked = np.cumsum([0, *map(len, unranked)]), np.vstack(unranked)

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
        least_ranks = self._unranked
        if ranks is not None:
            least_ranks = np.vstack([*_levels(ranks[None, self._order], np.minimum)])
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


def _levels(values: np.ndarray, end: np.ufunc) -> Iterator[np.ndarray]:
    """From (rows, points), each level's (nodes, rows, WIDTH) `end`s. What pads a node is out of reach."""
    while True:
        rows, count = values.shape
        nodes = np.full((rows, count + -count % WIDTH), _ANY_REACH)
        nodes[:, :count] = values
        yield nodes.reshape(rows, -1, WIDTH).swapaxes(0, 1).copy()
        if count <= WIDTH:
            return
        values = end.reduceat(values, np.arange(0, count, WIDTH), axis=1)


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
