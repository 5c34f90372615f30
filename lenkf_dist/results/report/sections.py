"""What a report says, section by section."""

from collections.abc import Container, Hashable

import numpy as np
import xarray as xr

from lenkf_dist.results.assimilation import STATE_VARIABLES
from lenkf_dist.results.report import posterior
from lenkf_dist.results.report.calibration import draw_calibration, standardised_errors
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.maps import is_mappable, plot_maps
from lenkf_dist.results.report.page import Page
from lenkf_dist.results.report.posterior_view import PosteriorView
from lenkf_dist.results.report.reading import kind_of, labels_of, load, settings_of
from lenkf_dist.results.report.scores import plot_scores, score_groups
from lenkf_dist.results.report.series import plot_histories, plot_series
from lenkf_dist.results.report.style import caption

_MOST_TABLE_ROWS = 100
_MOST_HISTORIES = 12
_COLUMNS = {
    "posterior_mean": "mean",
    "posterior_sd": "sd",
    "posterior_lower": "2.5%",
    "posterior_upper": "97.5%",
    "inclusion_probability": "inclusion",
    "rhat": "R-hat",
    "ess": "effective samples",
}


def build_page(data: xr.Dataset, name: str | None) -> Page:
    kind = str(kind_of(data))
    page = Page(kind.capitalize() + (f": {name}" if name else ""))
    if data.attrs.get("status") == "unfinished":
        page.alert(
            "This run is unfinished, and the page shows only what it has written. --resume continues it."
        )
    if kind == "assimilation":
        _assimilation(page, FieldView(data))
    else:
        _inversion(page, PosteriorView(data))
    page.heading("Settings")
    settings = settings_of(data)
    page.table([(key, str(value)) for key, value in settings.items() if value is not None])
    page.heading("Attributes")
    page.table([(key, str(value)) for key, value in data.attrs.items() if key != "settings" or not settings])
    return page


def _scalars(data: xr.Dataset) -> list[tuple[str, object]]:
    numbers = [array for array in data.data_vars.values() if not array.ndim and array.dtype.kind in "fiu"]
    return [(caption(array), float(load(array))) for array in numbers]


def _assimilation(page: Page, view: FieldView) -> None:
    data, total = view.data, view.data.sizes[view.time_dim]
    written = "" if view.stages == total else f" ({view.stages:,} written)"
    sizes = " × ".join(f"{size:,} {dim}" for dim, size in zip(view.space_dims, view.shape, strict=True))
    page.table(
        [
            ("stages", f"{total:,}, from {view.time.name(0)} to {view.time.name(-1)}{written}"),
            ("state", (sizes or "one series") + (f", in {view.units}" if view.units else "")),
            *_scalars(data),
        ]
    )
    if not view.stages:
        return
    if not view.is_gaussian:
        page.text("The analysis is of the latent field, so observations are not drawn on its scale.")
    if view.cells > 1:
        page.heading("Maps" if is_mappable(view) else "State")
        page.text("The analysis uses the observations up to its own time. Grey is missing.")
        page.figure(plot_maps(data), "The observations, the analysis and its standard deviation")
    page.heading("Series")
    page.text("The band is for the state itself: observations also carry their own error, and scatter wider.")
    page.figure(plot_series(data), "The analysis with its 95% band, the forecast and the observations")
    if errors := standardised_errors(view):
        page.heading("Calibration")
        sampled = "" if len(view.sample) == view.stages else f" From {len(view.sample):,} random stages."
        page.text(
            "Intervals include the observation error. Below the diagonal they are too narrow." + sampled
        )
        page.figure(draw_calibration(errors), "Actual against nominal coverage, and standardised errors")
    _scores(page, data)
    on_state = {name for name in data.data_vars if view.has(str(name))}
    state = on_state if view.space_dims else {*STATE_VARIABLES, "observed", "held_out", "truth"}
    _histories(page, data.isel({view.time_dim: slice(view.stages)}), view.time_dim, "By stage", state)


def _scores(page: Page, data: xr.Dataset) -> None:
    groups = score_groups(data)
    if groups:
        page.heading("Scores")
        page.text("Lower is better, except for coverage, which should be 0.95.")
        page.figure(plot_scores(data), "The scores of the filter and its baselines, as in the table below")
    for dim, names in groups.items():
        rows = zip(labels_of(data, dim), *(load(data[name]) for name in names), strict=True)
        page.table(rows, ["", *(caption(data[name]) for name in names)])


def _histories(page: Page, data: xr.Dataset, dim: Hashable, heading: str, shown: Container) -> None:
    """Plot whatever else the run recorded along `dim`, a few lines to a variable."""
    names = [
        name
        for name, array in data.data_vars.items()
        if name not in shown and dim in array.dims and array.dtype.kind in "fiu"
        if array.ndim <= 2 and 0 < array.size <= 8 * data.sizes[dim] and np.isfinite(load(array)).any()
    ][:_MOST_HISTORIES]
    if names:
        page.heading(heading)
        page.figure(plot_histories(data, names, dim), ", ".join(caption(data[name]) for name in names))


def _inversion(page: Page, view: PosteriorView) -> None:
    data, count = view.data, len(view.names)
    _convergence_alert(page, view)
    page.table([("parameters", f"{count:,}"), *_scalars(data)])
    if not view.has("posterior_mean"):
        return
    page.heading("Intervals")
    if count > posterior.MOST_INTERVALS:
        page.text(
            f"The figure shows {posterior.MOST_INTERVALS} and the table {min(count, _MOST_TABLE_ROWS)} "
            f"of the {count:,} parameters: those furthest from zero, in standard deviations."
        )
    page.figure(posterior.plot_intervals(data), "Posterior means and 95% intervals, as in the table below")
    columns = {label: view[name] for name, label in _COLUMNS.items() if view.has(name)}
    chosen = view.choose(None, _MOST_TABLE_ROWS)
    page.table([(view.names[i], *(values[i] for values in columns.values())) for i in chosen], ["", *columns])
    if found := posterior.inclusion(view):
        page.heading("Inclusion probabilities")
        selected = [name for name, probability in zip(*found, strict=True) if probability > 0.5]
        listed = ", ".join(selected[:60]) + ", …" * (len(selected) > 60) or "none"
        page.text(f"{len(selected):,} of {len(found[0]):,} are above one half: {listed}.")
        page.figure(posterior.plot_inclusion(data), "The inclusion probability of each input")
    if "draws" in data:
        page.heading("Traces")
        page.text("Four members, over the middle 95% of all. A converged run shows no trend.")
        page.figure(posterior.plot_traces(data), "The draws of a few parameters")
    if view.has("rhat") or view.has("ess"):
        page.heading("Convergence")
        page.text(
            f"R-hat should be below {posterior.RHAT_LIMIT}, effective samples above {posterior.ESS_FLOOR}."
        )
        page.figure(posterior.plot_convergence(data), "R-hat and effective sample size of each parameter")


def _convergence_alert(page: Page, view: PosteriorView) -> None:
    faults = []
    if view.has("rhat") and (worst := np.nanmax(view["rhat"])) > posterior.RHAT_LIMIT:
        faults.append(f"R-hat reaches {worst:.3g}")
    if view.has("ess") and (fewest := np.nanmin(view["ess"])) < posterior.ESS_FLOOR:
        faults.append(f"the effective sample size falls to {fewest:.0f}")
    if faults:
        page.alert(f"This run has not converged: {' and '.join(faults)}. Run it for more stages.")
