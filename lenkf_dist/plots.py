"""The figures of `lenkf report`. Each takes a result or its path, and returns a Matplotlib figure."""

from lenkf_dist.results.report.calibration import plot_calibration
from lenkf_dist.results.report.maps import plot_maps
from lenkf_dist.results.report.posterior import plot_convergence, plot_inclusion, plot_intervals, plot_traces
from lenkf_dist.results.report.scores import plot_scores
from lenkf_dist.results.report.series import plot_series

__all__ = [
    "plot_calibration",
    "plot_convergence",
    "plot_inclusion",
    "plot_intervals",
    "plot_maps",
    "plot_scores",
    "plot_series",
    "plot_traces",
]
