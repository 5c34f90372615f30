"""Whether the intervals hold: errors against data that the estimate had not seen."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.reading import Result
from lenkf_dist.results.report.style import BLUE, GREEN, GREY, ORANGE, new_figure

# The estimate and its colour, by the data it is checked against. An analysis has seen `observed`.
_CHECKS = {
    "held_out": ("analysis", "analysis at held-out values", BLUE),
    "truth": ("analysis", "analysis against the truth", GREEN),
    "observed": ("forecast", "forecast of the observations", ORANGE),
}


def standardised_errors(view: FieldView) -> dict[str, np.ndarray]:
    """For each kind of unseen data, its errors over their predicted sd, on a sample of stages."""
    errors = {}
    for target, (estimate, *_) in _CHECKS.items():
        if not (view.is_gaussian and view.stages and view.has(target) and view.has(f"{estimate}_sd")):
            continue
        if target != "truth" and "obs_error_sd" not in view.data:
            continue  # without their own error, observations would make right intervals look too narrow
        sd = view.read(f"{estimate}_sd", view.sample)
        if target != "truth":
            sd = np.hypot(sd, view.read("obs_error_sd", view.sample))
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (view.read(target, view.sample) - view.read(f"{estimate}_mean", view.sample)) / sd
        if not np.isnan(z).all():
            errors[target] = z[~np.isnan(z)]
    return errors


def plot_calibration(result: Result) -> Figure:
    """The share of unseen values inside each central interval, and their standardised errors."""
    errors = standardised_errors(FieldView(result))
    if not errors:
        raise InputError("the result has no Gaussian observations with their error; add a variable `truth`")
    return draw_calibration(errors)


def draw_calibration(errors: dict[str, np.ndarray]) -> Figure:
    figure, (left, right) = new_figure(1, 2, 3.7)
    levels, edges = np.linspace(0, 0.99, 100), np.linspace(-5, 5, 51)
    for target, z in errors.items():
        _, label, colour = _CHECKS[target]
        inside = np.searchsorted(np.sort(np.abs(z)), ndtri(0.5 + levels / 2)) / len(z)
        left.plot(
            levels,
            inside,
            color=colour,
            label=f"{label}:\n{inside[95]:.1%} of {len(z):,} in the 95% interval",
        )
        right.stairs(np.histogram(z.clip(-5, 5), edges, density=True)[0], edges, color=colour, lw=1.3)
    left.plot([0, 1], [0, 1], color=GREY, lw=1, ls="--", zorder=1)
    left.set(xlim=(0, 1), ylim=(0, 1), xlabel="nominal coverage", ylabel="actual coverage")
    left.legend(loc="lower right", frameon=False, fontsize=8)
    grid = np.linspace(-5, 5, 201)
    right.plot(
        grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=GREY, lw=1, ls="--", label="standard normal"
    )
    right.set(xlabel="error / predicted sd", ylabel="density")
    right.legend(frameon=False, fontsize=8)
    return figure
