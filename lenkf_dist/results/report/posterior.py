"""Plots of an inversion: intervals, inclusion probabilities, traces and convergence."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.diagnostics import LEAST_ESS, MOST_RHAT
from lenkf_dist.results.report.reading import Result, as_result, labels_of, load, spread
from lenkf_dist.results.report.style import BLANK, BLUE, GREY, INK, RED, SKY, literal, new_figure, panels

MOST_INTERVALS = 30


class PosteriorView:
    """An inversion result as the plots need it."""

    def __init__(self, result: Result) -> None:
        self.data = as_result(result, "inversion")
        if self.data["posterior_mean"].dims != ("parameter",):
            raise InputError("the result has no list of parameters; select several, as in parameter=['x1']")
        self.names = labels_of(self.data, "parameter")

    def has(self, name: str) -> bool:
        """Whether `name` holds a value for some parameter."""
        return name in self.data and not np.isnan(self[name]).all()

    def __getitem__(self, name: str) -> np.ndarray:
        return load(self.data[name])

    def choose(self, parameters: Sequence[str] | str | None, most: int) -> np.ndarray:
        """The named parameters or, if there are too many to show, those furthest from zero in sd."""
        if parameters is not None:
            wanted = [parameters] if isinstance(parameters, str) else [str(name) for name in parameters]
            if not wanted or set(wanted) - set(self.names):
                raise InputError(f"{wanted} are not all parameters; the result's start with {self.names[:8]}")
            return np.array([self.names.index(name) for name in wanted])
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.abs(self["posterior_mean"]) / self["posterior_sd"]
        return np.sort(np.argsort(-distance, kind="stable")[:most])


def plot_intervals(result: Result, *, parameters: Sequence[str] | None = None) -> Figure:
    """Posterior means with 95% intervals: of `parameters`, or of up to 30 that lie furthest from zero."""
    view = PosteriorView(result)
    chosen = view.choose(parameters, MOST_INTERVALS)
    mean, lower, upper = (view[f"posterior_{name}"][chosen] for name in ("mean", "lower", "upper"))
    figure, (ax,) = new_figure(1, 1, 0.9 + 0.23 * max(len(chosen), 4))
    rows = np.arange(len(chosen))
    ax.axvline(0, color=GREY, lw=1)
    ax.hlines(rows, lower, upper, color=SKY, lw=4)
    ax.plot(mean, rows, "o", color=INK, markersize=3.5)
    ax.set_yticks(rows, [literal(view.names[index]) for index in chosen])
    ax.set(ylim=(len(chosen) - 0.4, -0.6), xlabel="posterior mean and 95% interval")
    ax.grid(axis="y", color=BLANK, lw=0.5)
    ax.set_axisbelow(True)
    reach = np.fmax(np.abs(lower), np.abs(upper))
    reach = reach[reach > 0]
    # Coefficients come in their columns' units, so a few can dwarf the rest.
    if reach.size and reach.max() > 30 * np.quantile(reach, 0.25, method="lower"):
        linear = 10 ** np.ceil(np.log10(max(reach.min(), 1e-6 * reach.max())))
        ax.set_xscale("symlog", linthresh=linear)
        ax.autoscale(axis="x")
        ax.set_xlabel(f"posterior mean and 95% interval (logarithmic beyond ±{linear:g})")
    return figure


def plot_inclusion(result: Result) -> Figure:
    """The probability that each input belongs in the model. For a network, that it is connected."""
    view = PosteriorView(result)
    found = inclusion(view)
    if found is None:
        raise InputError(
            f"the result has no inclusion probabilities; run it with {kw('prior', 'spike-slab')}"
        )
    names, probability = found
    figure, (ax,) = new_figure(1, 1, 3.2)
    # With many inputs only the most probable have room for their names.
    order = np.argsort(-probability, kind="stable")[:40] if len(names) > 40 else np.arange(len(names))
    colours = np.where(probability[order] > 0.5, BLUE, GREY)
    ax.vlines(range(len(order)), 0, probability[order], colors=colours, lw=2)
    ax.scatter(range(len(order)), probability[order], 22, colours, zorder=3)
    ax.axhline(0.5, color=GREY, lw=1, ls="--")
    ax.set_xticks(range(len(order)), [literal(names[i], 16) for i in order], rotation=90 * (len(order) > 8))
    ax.set(ylim=(-0.04, 1.04), ylabel="inclusion probability")
    if len(order) < len(names):
        ax.set_xlabel(f"the {len(order)} most probable of {len(names):,}")
    return figure


def inclusion(view: PosteriorView) -> tuple[list[str], np.ndarray] | None:
    """The inputs that could be left out, and their probabilities of being in."""
    if (inputs := view.data.get("input_inclusion_probability")) is not None:
        return labels_of(view.data, inputs.dims[0]), load(inputs)
    if not view.has("inclusion_probability"):
        return None
    probability = view["inclusion_probability"]
    known = np.flatnonzero(np.isfinite(probability) & (np.array(view.names) != "intercept"))
    return [view.names[index] for index in known], probability[known]


def plot_traces(result: Result, *, parameters: Sequence[str] | None = None) -> Figure:
    """For `parameters`, or up to five: the members' mean at every stage, and the draws of four members."""
    view = PosteriorView(result)
    names = [name for name in ("trace", "draws") if name in view.data]
    if not names:
        raise InputError("the result holds no traces; a finished run has them")
    chosen = view.choose(parameters, 5)
    figure, axes = new_figure(len(chosen), len(names), 1.4 * len(chosen) + 0.5, sharex="col")
    for column, name in zip(axes.reshape(len(chosen), -1).T, names, strict=True):
        dim = "stage" if name == "trace" else "draw"
        array = view.data[name].isel({dim: spread(view.data.sizes[dim], 1000), "parameter": chosen})
        steps = array[dim].values
        for ax, values in zip(column, load(array.transpose("parameter", dim, ...)), strict=True):
            if name == "draws":
                ax.fill_between(steps, *np.quantile(values, [0.025, 0.975], axis=1), color=BLANK, lw=0)
            ax.plot(steps, values[:, :4] if name == "draws" else values, lw=0.8)
            ax.margins(x=0.01)
        column[-1].set_xlabel("stage, warm-up included" if name == "trace" else "draw")
    for ax, index in zip(axes[:: len(names)], chosen, strict=True):
        ax.set_title(literal(view.names[index], 50), loc="left", size=10)
    return figure


def plot_convergence(result: Result) -> Figure:
    """R-hat and the effective sample size of every parameter."""
    view = PosteriorView(result)
    limits = {"rhat": ("R-hat", MOST_RHAT), "ess": ("effective sample size", LEAST_ESS)}
    names = [name for name in limits if view.has(name)]
    if not names:
        raise InputError("the result holds neither R-hat nor effective sample sizes")
    figure, axes = panels(len(names), 2, 2.5)
    for ax, name in zip(axes, names, strict=True):
        (label, limit), values = limits[name], view[name]
        poor = values > limit if name == "rhat" else values < limit
        for shown, colour in ((~poor, BLUE), (poor, RED)):
            ax.plot(np.flatnonzero(shown), values[shown], ".", color=colour, ms=7 if len(values) < 200 else 2)
        ax.axhline(limit, color=GREY, lw=1, ls="--")
        ax.set(xlabel="parameter", ylabel=label, yscale="log" if name == "ess" else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
