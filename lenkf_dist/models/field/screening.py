"""Keeping wild and uninformative values out of the fit, where one could spoil a cell at every date."""

from functools import partial

import numpy as np

from lenkf_dist.core.reduction import Reduce, Sums, in_turn
from lenkf_dist.models.field.series import WILD, FieldSeries, Screen

_FEWEST_VALUES = 6


def screened(series: FieldSeries, stages: int, reduce: Reduce = in_turn) -> FieldSeries:
    """Each cell's range is judged without its largest and smallest value."""
    counts, origin, totals, squares, lowest, highest = reduce(
        "screening", partial(_ranges, series), series.blocks(stages), _merged
    )
    lowest, highest = lowest - origin, highest - origin
    judged, rest = counts >= _FEWEST_VALUES, np.maximum(counts - 2, 1)
    mean = (totals - lowest - highest) / rest
    variance = np.maximum((squares - lowest**2 - highest**2) / rest - mean**2, 0)
    varying = judged & (variance > 0)
    if not varying.any():
        return series
    typical = float(np.median(variance[varying]))
    reach = np.where(judged, WILD * np.sqrt(np.fmax(variance, typical)), np.inf)
    return series.screening(Screen(np.nan_to_num(origin + mean), reach, 9 * typical))


def _ranges(series: FieldSeries, stages: range) -> Sums:
    """For each cell: its count, its first value, two sums about that, and its extremes."""
    counts, totals, squares = np.zeros((3, series.size))
    origin, lowest, highest = np.full((3, series.size), np.nan)
    for stage in stages:
        cells, values, *_ = series.read(stage)
        origin[cells] = np.where(counts[cells], origin[cells], values)
        lowest[cells], highest[cells] = np.fmin(lowest[cells], values), np.fmax(highest[cells], values)
        values = values - origin[cells]
        counts[cells] += 1
        totals[cells] += values
        squares[cells] += values**2
    return counts, origin, totals, squares, lowest, highest


def _merged(first: Sums, second: Sums) -> Sums:
    counts, own, totals, squares, lowest, highest = second
    origin = np.where(first[0], first[1], own)
    shift = np.where(counts, own - origin, 0)
    return (
        first[0] + counts,
        origin,
        first[2] + totals + counts * shift,
        first[3] + squares + shift * (2 * totals + counts * shift),
        np.fmin(first[4], lowest),
        np.fmax(first[5], highest),
    )
