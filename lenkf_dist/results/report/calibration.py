"""Whether the intervals hold: errors against data that the estimate had not seen."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from lenkf_dist.core.laws import nearest_turn
from lenkf_dist.errors import InputError
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.reading import Result
from lenkf_dist.results.report.style import BLUE, GREEN, GREY, ORANGE, new_figure

# The estimate ({} is the best one) and its colour, by what it is checked against. Only a forecast has not
# seen `observed`.
_CHECKS = {
    "held_out": ("{}", "{} at held-out values", BLUE),
    "truth": ("{}", "{} against the truth", GREEN),
    "observed": ("forecast", "forecast of the observations", ORANGE),
}


def standardised_errors(view: FieldView) -> dict[str, np.ndarray]:
    """For each kind of unseen data, its errors over their predicted sd, on a sample of stages."""
    errors = {}
    for target, (estimate, *_) in _CHECKS.items():
        estimate = estimate.format(view.best)
        if not (view.is_gaussian and view.stages and view.has(target) and view.has(f"{estimate}_sd")):
            continue
        if target != "truth" and "obs_error_sd" not in view.data:
            continue  # without their own error, observations would make right intervals look too narrow
        sd = view.read(f"{estimate}_sd", view.sample)
        if target != "truth":
            sd = np.hypot(sd, view.read("obs_error_sd", view.sample))
        values, mean = view.read(target, view.sample), view.read(f"{estimate}_mean", view.sample)
        if period := view.data.attrs.get("fitted_period"):
            values = nearest_turn(values, mean, period)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (values - mean) / sd
        if not np.isnan(z).all():
            errors[target] = z[~np.isnan(z)]
    return errors


def plot_calibration(result: Result) -> Figure:
    """The share of unseen values inside each central interval, and their standardised errors."""
    errors = standardised_errors(view := FieldView(result))
    if not errors:
        raise InputError("the result has no Gaussian observations with their error; add a variable `truth`")
    return draw_calibration(view, errors)


def draw_calibration(view: FieldView, errors: dict[str, np.ndarray]) -> Figure:
    figure, (left, right) = new_figure(1, 2, 3.7)
    levels, edges = np.linspace(0, 0.99, 100), np.linspace(-5, 5, 51)
    for target, z in errors.items():
        _, label, colour = _CHECKS[target]
        inside = np.searchsorted(np.sort(np.abs(z)), ndtri(0.5 + levels / 2)) / len(z)
        left.plot(
            levels,
            inside,
            color=colour,
            label=f"{label.format(view.best)}:\n{inside[95]:.1%} of {len(z):,} within 1.96 sds",
        )
        right.stairs(np.histogram(z.clip(-5, 5), edges, density=True)[0], edges, color=colour, lw=1.3)
    # The curves take errors as normal. A run's own intervals may be skewed or bounded.
    if own := _own_coverages(view, errors):
        colours = [_CHECKS[target][2] for target in own]
        left.scatter(
            [0.95] * len(own), [*own.values()], 24, colours, "D", label="the run's own 95% intervals"
        )
    if shares := _inside_quantiles(view):
        left.plot([*shares], [*shares.values()], "o", color=BLUE, label="the result's quantiles, held out")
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


def _own_coverages(view: FieldView, targets: Iterable[str]) -> dict[str, float]:
    found = {}
    for target in targets:
        scores = view.data.get(f"overall_{target.replace('held_out', 'holdout')}_coverage")
        estimate = _CHECKS[target][0].format(view.best)
        if scores is not None and estimate in (scores := scores.to_series()):
            found[target] = float(scores[estimate])
    return found


def _inside_quantiles(view: FieldView) -> dict[float, float]:
    """For each central interval that the result's quantiles make, the share of held-out values inside it."""
    if (
        "predicted_quantile" not in view.data
        or not view.has("held_out")
        or "fitted_period" in view.data.attrs
    ):
        return {}
    levels, hidden, shares = view.data["quantile"].values, view.read("held_out", view.sample), {}
    pairs = np.argwhere(np.isclose(levels[:, None] + levels, 1) & (levels[:, None] < levels))
    for ends in pairs if np.isfinite(hidden).any() else ():
        lower, upper = (
            FieldView(view.data.isel(quantile=end)).read("predicted_quantile", view.sample) for end in ends
        )
        shares[float(np.ptp(levels[ends]))] = ((lower <= hidden) & (hidden <= upper)).sum() / np.isfinite(
            hidden
        ).sum()
    return shares
