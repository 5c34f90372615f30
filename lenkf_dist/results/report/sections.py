"""What a report says, section by section."""

from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.errors import kw, spelled
from lenkf_dist.methods.sampler.diagnostics import LEAST_ESS, MOST_RHAT
from lenkf_dist.options import InvertOptions
from lenkf_dist.results.collectors import SMOOTHED_VARIABLES, STATE_VARIABLES
from lenkf_dist.results.report import posterior
from lenkf_dist.results.report.calibration import draw_calibration, standardised_errors
from lenkf_dist.results.report.field_view import FieldView
from lenkf_dist.results.report.innovations import INNOVATIONS, add_innovations
from lenkf_dist.results.report.maps import is_mappable, plot_maps
from lenkf_dist.results.report.page import Page
from lenkf_dist.results.report.posterior import PosteriorView
from lenkf_dist.results.report.reading import kind_of, load, settings_of, state_variables
from lenkf_dist.results.report.scores import plot_scores, score_tables
from lenkf_dist.results.report.series import plot_histories, plot_series
from lenkf_dist.results.report.style import caption

_MOST_TABLE_ROWS = 100
_MOST_HISTORIES = 12
_MOST_CLASSES = 6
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
    subject = data.attrs.get("variable") or settings_of(data).get("response")
    page = Page(kind.capitalize() + (f" of {subject}" if subject else "") + (f": {name}" if name else ""))
    if data.attrs.get("status") == "unfinished":
        page.alert(
            "This run is unfinished, and the page shows only what it has written. "
            + spelled(f"{kw('resume', True)} continues it.")
        )
    if warning := data.attrs.get("warnings"):
        page.alert(f"Warning: {warning}.")
    if variables := state_variables(data):
        for variable, part in variables.items():
            page.heading(f"The variable {variable}")
            _assimilation(page, view := FieldView(part), [part])
        page.table(_scalars(data))
        add_innovations(page, data)
        of_state = {f"{variable}_{own}" for variable, part in variables.items() for own in part}
        _histories(page, data, view.time_dim, "By stage", {*of_state, *INNOVATIONS})
    elif kind == "assimilation":
        count = min(data["analysis_mean"].sizes.get("category", 0), _MOST_CLASSES)
        _assimilation(page, FieldView(data), [data.isel(category=i) for i in range(count)] or [data])
    else:
        _inversion(page, PosteriorView(data))
    page.heading("Settings")
    settings = settings_of(data)
    page.table([(key, str(value)) for key, value in settings.items() if _counts(key, settings, kind)])
    page.heading("Attributes")
    page.table([(key, str(value)) for key, value in data.attrs.items() if key != "settings" or not settings])
    return page


def _counts(name: str, settings: dict[str, Any], kind: str) -> bool:
    """Whether a setting had a part in the run, as `link` has in only one family."""
    entry = InvertOptions.declared.get(name) if kind == "inversion" else None
    applies = all(settings.get(other) in values for other, values in entry.needs.items()) if entry else True
    return applies and settings[name] is not None and name[:1] != "_"


def _scalars(data: xr.Dataset) -> list[tuple[str, object]]:
    numbers = [array for array in data.data_vars.values() if not array.ndim and array.dtype.kind in "fiu"]
    return [(caption(array), float(load(array))) for array in numbers]


def _assimilation(page: Page, view: FieldView, classes: list[xr.Dataset]) -> None:
    data, total = view.data, view.data.sizes[view.time_dim]
    written = "" if view.stages == total else f" ({view.stages:,} written)"
    sizes = " × ".join(f"{size:,} ({dim})" for dim, size in zip(view.space_dims, view.shape, strict=True))
    page.table(
        [
            ("stages", f"{total:,}, from {view.time.name(0)} to {view.time.name(-1)}{written}"),
            ("state", (sizes or "one series") + (f", in {view.units}" if view.units else "")),
            *_scalars(data),
        ]
    )
    if not view.stages:
        return
    if view.is_latent:
        page.text("The analysis is of the latent field, so observations are not drawn on its scale.")
    if view.cells > 1:
        page.heading("Maps" if is_mappable(view) else "State")
        used = "all the observations" if view.best == "smoothed" else "the observations up to its own time"
        page.text(f"The {view.best_title} uses {used}. Grey is missing.")
        for part in classes:
            page.figure(
                plot_maps(part), f"The observations, the {view.best_title} and its standard deviation"
            )
    page.heading("Series")
    page.text("The band is for the state itself: observations also carry their own error, and scatter wider.")
    for part in classes:
        page.figure(
            plot_series(part), f"The {view.best_title} with its 95% band, the forecast and the observations"
        )
    if errors := standardised_errors(view):
        page.heading("Calibration")
        first, last = (view.time.name(stage) for stage in view.sample[[0, -1]])
        page.text(
            f"From {len(view.sample):,} stages, {first} to {last}. Intervals include the observation error. "
            "Below the diagonal they are too narrow."
            + " The lines take the errors as normal. The result's quantiles follow their measured shape."
            * ("fitted_transform" in data.attrs)
        )
        page.figure(
            draw_calibration(view, errors), "Actual against nominal coverage, and standardised errors"
        )
    add_innovations(page, data)
    _scores(page, data)
    on_state = {name for name in data.data_vars if view.has(str(name))}
    state = (
        on_state
        if view.space_dims
        else {*STATE_VARIABLES, *SMOOTHED_VARIABLES, "observed", "held_out", "truth"}
    )
    _histories(
        page,
        data.isel({view.time_dim: slice(view.stages)}),
        view.time_dim,
        "By stage",
        {*state, *INNOVATIONS},
    )
    if "passes" in data.dims:
        _histories(page, data, "passes", "By pass over the data", state)


def _scores(page: Page, data: xr.Dataset) -> None:
    tables = score_tables(data)
    if not tables:
        return
    page.heading("Scores")
    facts = {"scored_from": "Scored from", "fitted_until": "The model was fitted on the data up to"}
    period = [f"{words} {data.attrs[key]}." for key, words in facts.items() if key in data.attrs]
    page.text(" ".join(["Lower is better, except for coverage, which should be 0.95.", *period]))
    page.figure(plot_scores(data), "The scores of the filter and its baselines, as in the tables below")
    for title, (methods, columns) in tables.items():
        page.table(zip(methods, *columns.values(), strict=True), [title, *columns])


def _histories(page: Page, data: xr.Dataset, dim: Hashable, heading: str, shown: Container) -> None:
    """Plot whatever else the run recorded along `dim`, a few lines to a variable."""
    names = [
        name
        for name, array in data.data_vars.items()
        if name not in shown and not str(name).endswith(("_lower", "_upper"))
        if dim in array.dims and array.dtype.kind in "fiu"
        if array.ndim <= 2 and 0 < array.size <= 8 * data.sizes[dim] and _varies(load(array))
    ][:_MOST_HISTORIES]
    if names:
        page.heading(heading)
        page.figure(plot_histories(data, names, dim), ", ".join(caption(data[name]) for name in names))


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def _parameter_row(name: str, values: dict[str, float]) -> list[object]:
    """A name and its numbers. Means and interval ends get the digits that their sd makes meaningful."""
    row: dict[str, object] = dict(values)
    mean, sd = abs(values["mean"]), values["sd"]
    if 0 < 100 * sd < mean < np.inf:
        digits = min(int(np.log10(mean / sd)) + 3, 15)
        row |= {key: f"{values[key]:,.{digits}g}" for key in ("mean", "2.5%", "97.5%")}
    return [name, *row.values()]


def _inversion(page: Page, view: PosteriorView) -> None:
    data = view.data
    facts = [
        (key.replace("_", " "), data.attrs[key]) for key in ("rows", "dropped_rows") if data.attrs.get(key)
    ]
    page.table([*facts, ("parameters", len(view.names)), *_scalars(data)])
    if not view.has("posterior_mean"):
        return
    _inclusion(page, view)
    _intervals(page, view)
    if "draws" in data or "trace" in data:
        page.heading("Traces")
        page.text(
            "The mean of the members from the start, and the kept draws of four members over the middle 95% "
            "of all. The draws of a converged run show no trend."
        )
        page.figure(posterior.plot_traces(data), "The draws of a few parameters")
    if "stage" in data.dims:
        _histories(page, data, "stage", "By stage", {"trace"})
    if view.has("rhat") or view.has("ess"):
        page.heading("Convergence")
        page.text(f"R-hat should be below {MOST_RHAT}, effective samples above {LEAST_ESS}.")
        page.figure(posterior.plot_convergence(data), "R-hat and effective sample size of each parameter")


def _intervals(page: Page, view: PosteriorView) -> None:
    data, count = view.data, len(view.names)
    page.heading("Intervals")
    if count > posterior.MOST_INTERVALS:
        page.text(
            f"The figure shows {posterior.MOST_INTERVALS} and the table {min(count, _MOST_TABLE_ROWS)} "
            f"of the {count:,} parameters: those furthest from zero, in standard deviations."
        )
    page.figure(posterior.plot_intervals(data), "Posterior means and 95% intervals, as in the table below")
    columns = {label: view[name] for name, label in _COLUMNS.items() if view.has(name)}
    chosen = view.choose(None, _MOST_TABLE_ROWS)
    rows = [
        _parameter_row(view.names[i], {key: values[i] for key, values in columns.items()}) for i in chosen
    ]
    page.table(rows, ["", *columns])


def _inclusion(page: Page, view: PosteriorView) -> None:
    if found := posterior.inclusion(view):
        page.heading("Inclusion probabilities")
        selected = [name for name, probability in zip(*found, strict=True) if probability > 0.5]
        listed = ", ".join(selected[:60]) + ", …" * (len(selected) > 60) or "none"
        page.text(f"{len(selected):,} of {len(found[0]):,} are above one half: {listed}.")
        page.figure(posterior.plot_inclusion(view.data), "The inclusion probability of each input")
