"""Many small krigings at once: the last value of each case from the others, under the field's kernel.

Sixteen cases go side by side, so that each step of a small Cholesky factor is a vector one. They are
float32, whose rounding is far below the `JITTER`.
"""

from typing import NamedTuple

import numpy as np

from lenkf_dist.compiled import lean
from lenkf_dist.core.sparse.vectors import WIDTH, blank_block, larger, load, root, store, zeros

# A little variance of each cell's own keeps coincident cells, as at a pole, apart in float32.
JITTER = 1e-4
ABSENT = 1e8  # a neighbour with this much noise carries no weight
# A Matérn term is (1 + a x + b x²) exp(−x), at x = distance × √(2 smoothness) / length.
MATERN = np.array([[0, 0], [1, 0], [1, 1 / 3]])
_TERMS, _SLOPES = 3, 4


class Kriged(NamedTuple):
    """Each is `batched`."""

    errors: np.ndarray  # of the last values, standardised
    rows: np.ndarray  # the last row of the inverse Cholesky factor, whose last entry is 1/sd
    # Of the loss, (terms, 4): by the logs of a term's variance, length and rate, and of the stretch.
    slopes: np.ndarray
    by_noise: np.ndarray


class Neighbourhoods(NamedTuple):
    """Cases as the kernel takes them: each array is (batches, ..., WIDTH)."""

    cases: int
    places: np.ndarray  # from the last one, with time as the last axis
    values: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, times: np.ndarray, values: np.ndarray) -> "Neighbourhoods":
        """From (cases, width, axes) places, and (cases, width) times and values."""
        axes = [batched(axis - axis[:, -1:]) for axis in (*np.moveaxis(places, -1, 0), times)]
        return cls(len(places), np.stack(axes, axis=2), batched(values))

    def krige(self, terms: np.ndarray, stretch: float, noise: np.ndarray, degrees: float = 1e4) -> Kriged:
        """Each of the `terms` has a variance, a length and a rate of decay in time. `noise` is `batched`.

        The loss is the negative log density of Student's t with these `degrees` of freedom.
        """
        batches, width, _ = noise.shape
        table = np.column_stack([terms, MATERN]).astype(np.float32)
        table[:, 1] = np.sqrt([1, 3, 5]) / table[:, 1]
        pairs = blank_block((_TERMS + 4) * width * (width + 1) // 2).reshape(_TERMS + 4, -1, WIDTH)
        errors, slopes = np.empty_like(noise[:, 0]), np.empty((batches, _TERMS, _SLOPES, WIDTH), np.float32)
        rows, by_noise, whitened = np.zeros_like(noise), np.empty_like(noise), self.values.copy()
        rows[:, -1] = 1
        stretch, matrix = float(stretch), pairs[0]
        each = zip(self.places, noise, whitened, rows, errors, slopes, by_noise, strict=True)
        for places, own_noise, values, row, error, *derivatives in each:
            _covariances(places, own_noise, table, stretch, pairs)
            _regress(matrix, values, row, error)
            _differentiate(pairs, table, values, row, error, degrees, *derivatives)
        return Kriged(errors, rows, slopes, by_noise)

    def by_case(self, values: np.ndarray) -> np.ndarray:
        """What was `batched`, with the cases first again."""
        return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[: self.cases].astype(float)


def batched(values: np.ndarray) -> np.ndarray:
    padded = np.concatenate([values, values[:1].repeat(-len(values) % WIDTH, axis=0)], dtype=np.float32)
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, WIDTH, *values.shape[1:]), 1, -1))


@lean
def _covariances(
    places: np.ndarray, noise: np.ndarray, table: np.ndarray, stretch: float, pairs: np.ndarray
) -> None:
    """For each pair: the covariance, the distance, the first axis's share, the lag and three decays."""
    width, axes, _ = places.shape
    count, pair = pairs.shape[1], 0
    for i in range(width):
        for j in range(i + 1):
            along = stretch * (load(places, i * axes) - load(places, j * axes))
            squares = first = along * along
            for axis in range(1, axes - 1):
                along = load(places, i * axes + axis) - load(places, j * axes + axis)
                squares += along * along
            lag = load(places, i * axes + axes - 1) - load(places, j * axes + axes - 1)
            squares = larger(squares, 1e-36)
            apart, lag, total = root(squares), larger(lag, 0 - lag), zeros(pairs)
            store(pairs, 2 * count + pair, first / squares)
            for k in range(_TERMS):
                x = apart * table[k, 1]
                # The exponential, as the 64th power of a series. Without its 1, that keeps its digits.
                u = larger((x + lag * table[k, 2]) * (-1 / 64), -1)
                u *= 1 + u * (1 / 2 + u * (1 / 6))
                for _ in range(5):
                    u *= 2 + u
                decay = table[k, 0] * (1 + u) * (1 + u)
                store(pairs, (4 + k) * count + pair, decay)
                total += decay * (1 + x * (table[k, 3] + x * table[k, 4]))
            store(pairs, pair, total + load(noise, i) + JITTER if i == j else total)
            store(pairs, count + pair, apart)
            store(pairs, 3 * count + pair, lag)
            pair += 1


@lean
def _regress(matrix: np.ndarray, values: np.ndarray, row: np.ndarray, error: np.ndarray) -> None:
    """Factor the packed triangle, inverting its diagonal. The `values` become K⁻¹y over the neighbours."""
    width = values.shape[0]
    for j in range(width):  # by columns, whose entries do not wait for each other
        other, value = j * (j + 1) // 2, load(values, j)
        pivot = load(matrix, other + j)
        for k in range(j):
            pivot -= load(matrix, other + k) * load(matrix, other + k)
            value -= load(matrix, other + k) * load(values, k)
        inverse = 1 / root(larger(pivot, JITTER / 2))
        store(matrix, other + j, inverse)
        store(values, j, value * inverse)
        for i in range(j + 1, width):
            own = i * (i + 1) // 2
            total = load(matrix, own + j)
            for k in range(j):
                total -= load(matrix, own + k) * load(matrix, other + k)
            store(matrix, own + j, total * inverse)
    store(error, 0, load(values, width - 1))
    store(values, width - 1, 0)
    for i in range(width - 1, -1, -1):
        own = i * (i + 1) // 2
        value, weight = load(values, i) * load(matrix, own + i), load(row, i) * load(matrix, own + i)
        store(values, i, value)
        store(row, i, weight)
        for j in range(i):
            store(values, j, load(values, j) - value * load(matrix, own + j))
            store(row, j, load(row, j) - weight * load(matrix, own + j))


@lean
def _differentiate(
    pairs: np.ndarray,
    table: np.ndarray,
    solved: np.ndarray,
    row: np.ndarray,
    errors: np.ndarray,
    degrees: float,
    slopes: np.ndarray,
    by_noise: np.ndarray,
) -> None:
    """The loss's slope by each covariance takes that covariance's place, and is then summed for each term."""
    count, pair, error = pairs.shape[1], 0, load(errors, 0)
    pull = (degrees + 1) * error / (degrees - 2 + error * error)
    for i in range(row.shape[0]):
        both, own = (1 - pull * error) * load(row, i) - pull * load(solved, i), pull * load(row, i)
        for j in range(i + 1):
            store(pairs, pair, both * load(row, j) - own * load(solved, j))
            pair += 1
        store(by_noise, i, 0.5 * load(pairs, pair - 1))
        store(pairs, pair - 1, load(by_noise, i))
    for k in range(_TERMS):
        scale, a, b = table[k, 1], table[k, 3], table[k, 4]
        by_variance = by_length = by_rate = by_stretch = zeros(pairs)
        for pair in range(count):
            apart, slope = load(pairs, count + pair), load(pairs, pair) * load(pairs, (4 + k) * count + pair)
            x = apart * scale
            term, longer = slope * (1 + x * (a + x * b)), slope * x * (1 - a + x * (a - 2 * b + x * b))
            by_variance += term
            by_length += longer
            by_rate -= term * load(pairs, 3 * count + pair)
            by_stretch -= longer * load(pairs, 2 * count + pair)
        store(slopes, _SLOPES * k, by_variance)
        store(slopes, _SLOPES * k + 1, by_length)
        store(slopes, _SLOPES * k + 2, by_rate * table[k, 2])
        store(slopes, _SLOPES * k + 3, by_stretch)
