"""Exact draws from, and quadrature over, many one-dimensional log-concave densities at once."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

_NODES, _WEIGHTS = special.roots_hermitenorm(32)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
# About three proposals in four are accepted, so only a density that is not finite gets this far.
_MOST_PROPOSALS = 200

Index = np.ndarray | slice


class LogConcave(Protocol):
    """A flat array of densities, each as a function of the offset from its own mode."""

    @property
    def width(self) -> np.ndarray:
        """One over the root of the curvature at the mode."""

    def log_density(self, offset: np.ndarray, which: Index = slice(None)) -> np.ndarray: ...

    def slope(self, offset: np.ndarray) -> np.ndarray: ...


def draw(density: LogConcave, uniforms: np.ndarray) -> np.ndarray:
    """One offset from each density, by rejection under the tangents on either side of its mode."""
    width = density.width
    rise, fall = density.slope(-width), -density.slope(width)
    left, right = density.log_density(-width) + rise * width, density.log_density(width) + fall * width
    apex = (right - left) / (rise + fall)
    height, left_share = left + rise * apex, fall / (rise + fall)
    offsets, keys = np.full(len(width), np.nan), (uniforms * 2.0**52).astype(np.uint64)
    pending = np.flatnonzero(np.isfinite(height))
    for attempt in range(_MOST_PROPOSALS):
        if not len(pending):
            break
        place, share = _hashed_uniform(keys[pending], 2 * attempt), left_share[pending]
        on_left = place < share
        drop = np.log(np.where(on_left, place / share, (1 - place) / (1 - share)))
        proposal = apex[pending] + drop / np.where(on_left, rise[pending], -fall[pending])
        level = height[pending] + drop + np.log(_hashed_uniform(keys[pending], 2 * attempt + 1))
        offsets[pending] = proposal
        pending = pending[level > density.log_density(proposal, pending)]
    offsets[pending] = np.nan
    return offsets


def quadrature(density: LogConcave) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Gauss–Hermite offsets and masses. The masses add up to the integral over the density at the mode."""
    peak = density.log_density(np.zeros_like(density.width))
    for node, log_weight in zip(_NODES, _LOG_WEIGHTS, strict=True):
        offset = node * density.width
        yield offset, density.width * np.exp(density.log_density(offset) - peak + log_weight)


def log_integral(density: LogConcave) -> np.ndarray:
    peak = density.log_density(np.zeros_like(density.width))
    return peak + np.log(sum(mass for _, mass in quadrature(density)))


def _hashed_uniform(keys: np.ndarray, count: int) -> np.ndarray:
    """SplitMix64's output number `count` from each key: one keyed draw serves any number of proposals."""
    bits = keys + np.uint64((count + 1) * 0x9E3779B97F4A7C15 % 2**64)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (((bits ^ bits >> np.uint64(31)) >> np.uint64(12)) + 0.5) * 2.0**-52
