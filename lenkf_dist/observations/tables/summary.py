"""Column statistics, accumulated a chunk at a time."""

import numpy as np


class ColumnMoments:
    """Mean, spread and range of each column, merged by Chan's update so that offsets cost no digits."""

    def __init__(self, width: int) -> None:
        self._count = 0
        self._mean, self._squares = np.zeros(width), np.zeros(width)
        self._minimum, self._maximum = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, values: np.ndarray) -> None:
        count, total = len(values), self._count + len(values)
        # Taking off the first row leaves a constant column exactly zero.
        centred = np.subtract(values, values[0], dtype=np.float64)
        offset = centred.mean(axis=0)
        centred -= offset
        shift = values[0] + offset - self._mean
        self._squares += np.einsum("ij,ij->j", centred, centred) + shift * (
            shift * self._count * count / total
        )
        self._mean += shift * (count / total)
        self._count = total
        np.minimum(self._minimum, values.min(axis=0), out=self._minimum)
        np.maximum(self._maximum, values.max(axis=0), out=self._maximum)

    def result(self) -> dict[str, np.ndarray]:
        sd = np.sqrt(self._squares / self._count)
        return {"mean": self._mean, "sd": sd, "minimum": self._minimum, "maximum": self._maximum}
