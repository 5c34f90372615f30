"""Keeping wild and uninformative values out of the fit, where one could spoil a cell at every date."""

from dataclasses import replace

import numpy as np

from lenkf_dist.models.field.series import WILD, FieldSeries, Screen

_FEWEST_VALUES = 6


def screened(series: FieldSeries, stages: int) -> FieldSeries:
    """Each cell's range is judged without its largest and smallest value."""
    counts, totals, squares = np.zeros((3, series.size))
    origin, lowest, highest = np.full((3, series.size), np.nan)
    for stage in range(stages):
        cells, values, *_ = series.read(stage)
        origin[cells] = np.where(counts[cells], origin[cells], values)
        values = values - origin[cells]
        counts[cells] += 1
        totals[cells] += values
        squares[cells] += values**2
        lowest[cells], highest[cells] = np.fmin(lowest[cells], values), np.fmax(highest[cells], values)
    judged, rest = counts >= _FEWEST_VALUES, np.maximum(counts - 2, 1)
    mean = (totals - lowest - highest) / rest
    variance = np.maximum((squares - lowest**2 - highest**2) / rest - mean**2, 0)
    varying = judged & (variance > 0)
    if not varying.any():
        return series
    typical = float(np.median(variance[varying]))
    reach = np.where(judged, WILD * np.sqrt(np.fmax(variance, typical)), np.inf)
    return replace(series, screen=Screen(np.nan_to_num(origin + mean), reach, 9 * typical))
