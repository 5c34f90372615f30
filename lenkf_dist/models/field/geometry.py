"""Where cells are, as points whose straight-line distances serve for any grid or set of stations."""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import numpy as np
from scipy import sparse

from lenkf_dist.models.field.box_tree import BoxTree

EARTH_RADIUS_KM = 6371.0


_T = TypeVar("_T")


def _once_for_each(measure: Callable[[np.ndarray], _T]) -> Callable[[np.ndarray], _T]:
    """A fit asks many times about the same points, which never change. An answer goes when they do."""
    answers: dict[int, _T] = {}

    @wraps(measure)
    def remembered(points: np.ndarray) -> _T:
        if id(points) not in answers:
            answers[id(points)] = measure(points)
            weakref.finalize(points, answers.pop, id(points), None)
        return answers[id(points)]

    return remembered


@_once_for_each
def tree_of(points: np.ndarray) -> BoxTree:
    return BoxTree(points)


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points in km, the polar axis first. Chords keep a covariance valid, and know no seam or pole."""
    lat, lon = np.radians(latitude), np.radians(longitude)
    return EARTH_RADIUS_KM * np.column_stack(
        [np.sin(lat), np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)]
    )


def tangents(points: np.ndarray) -> np.ndarray:
    """(points, directions, axes): north and east on the sphere, or else the first two axes that vary."""
    if points.shape[1] >= 3 and np.allclose(np.linalg.norm(points[:, :3], axis=1), EARTH_RADIUS_KM):
        longitude, up = np.arctan2(points[:, 2], points[:, 1]), points[:, :3] / EARTH_RADIUS_KM
        east = np.column_stack([0 * longitude, -np.sin(longitude), np.cos(longitude)])
        return np.pad(
            np.stack([np.cross(up, east), east], axis=1), ((0, 0), (0, 0), (0, points.shape[1] - 3))
        )
    axes = np.eye(points.shape[1])[np.ptp(points, axis=0) > 0][:2]
    return np.broadcast_to(axes, (len(points), *axes.shape))


@_once_for_each
def spacing(points: np.ndarray) -> float:
    """The usual distance between neighbours."""
    order = np.lexsort(points.T[::-1])
    distinct = order[np.r_[True, np.diff(points.take(order, axis=0), axis=0).any(axis=1)]]
    if len(distinct) < 2:
        return 1.0
    some = points[distinct[:: len(distinct) // 2000 + 1]]
    fourth = tree_of(points).nearest_of(distinct, some, min(4, len(distinct)))[:, -1]
    return float(np.median(np.linalg.norm(points[fourth] - some, axis=1)))


@_once_for_each
def extent(points: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0


@_once_for_each
def neighbour_graph(points: np.ndarray) -> sparse.csr_array:
    """Symmetric weights on each point's nearest few, summing to about 1 a row."""
    size, count = len(points), min(4, len(points) - 1)
    if not count:
        return sparse.csr_array((1, 1))
    nearest = tree_of(points).nearest(points, count + 1)[:, 1:]
    edges = (np.repeat(np.arange(size), count), nearest.ravel())
    graph = sparse.csr_array((np.full(size * count, 0.5 / count), edges), shape=(size, size))
    return graph + graph.T


@_once_for_each
def laplacian(points: np.ndarray) -> sparse.csr_array:
    graph = neighbour_graph(points)
    return (sparse.diags_array(graph.sum(axis=1)) - graph).tocsr()


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """An order in which every beginning covers the region evenly.

    Each level adds the most central point of every box that has none yet, and the boxes shrink.
    Within a level the order follows the boxes, which keeps neighbours close in memory.
    """
    is_taken, order = np.zeros(len(points), bool), []
    width, offsets = extent(points), np.asfortranarray(points - points.min(axis=0))
    while not is_taken.all() and width > 1e-6 * extent(points):
        scaled = offsets / width
        corners = scaled.astype(np.int64)
        boxes = np.ravel_multi_index(tuple(corners.T), tuple(corners.max(axis=0) + 1))
        # In each box a taken point comes first if there is one, and otherwise the most central.
        ranks, by_box = np.square(scaled - corners - 0.5).sum(axis=1) - 10 * is_taken, np.argsort(boxes)
        starts, ranks = np.flatnonzero(np.diff(boxes[by_box], prepend=-1)), ranks[by_box]
        is_best = ranks == np.minimum.reduceat(ranks, starts).repeat(np.diff(starts, append=len(ranks)))
        firsts = np.minimum.reduceat(np.where(is_best, by_box, len(points)), starts)
        order.append(firsts[~is_taken[firsts]])
        is_taken[firsts] = True
        width /= np.sqrt(2)
    return np.concatenate([*order, np.flatnonzero(~is_taken)])


def regions(points: np.ndarray, count: int, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Which of `count` regions of like size each of the `cells` is in. Points go from coarse to fine."""
    return BoxTree(points[:count]).nearest(points[cells], 1)[:, 0]


def earlier_neighbours(points: np.ndarray, stretch: float, count: int, wanted: range) -> np.ndarray:
    """For each `wanted` point its nearest `count` before it, ascending, then itself to fill the row."""
    own, ranks = np.arange(wanted.start, wanted.stop), np.arange(len(points))
    nearest = tree_of(points).nearest(points[own], count, ranks=ranks, limits=own, stretch=stretch)
    return np.sort(np.column_stack([np.minimum(nearest, own[:, None]), own]).astype(np.uint32), axis=1)
