"""What an inversion's result holds."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from lenkf_dist.methods.sampler.collector import Outcome
from lenkf_dist.methods.sampler.diagnostics import Marginals
from lenkf_dist.results.layout import Layout, Variable

_SUMMARIES = {
    "posterior_mean": "posterior mean",
    "posterior_sd": "posterior standard deviation",
    "posterior_lower": "lower end of the 95% posterior interval",
    "posterior_upper": "upper end of the 95% posterior interval",
    "rhat": "split R-hat",
    "ess": "effective sample size",
}
_LONG_NAMES = _SUMMARIES | {
    "parameter": "parameter",
    "column": "predictor",
    "category": "class of the response",
    "chain": "member",
    "draw": "number of the draw",
    "stage": "stages run, warm-up included",
    "draws": "thinned posterior draws",
    "trace": "mean over the members",
    "inclusion_probability": "posterior probability of the slab",
    "input_inclusion_probability": "posterior probability of a path from the input to the output",
    "input_centre": "subtracted from each input of the network",
    "input_scale": "divisor of each input of the network",
    "noise_sd": "noise standard deviation, or the factor on the given ones",
    "noise_sd_lower": "lower end of the 95% posterior interval of the noise sd",
    "noise_sd_upper": "upper end of the 95% posterior interval of the noise sd",
    "noise_sd_draws": "thinned posterior draws of the noise sd",
    "noise_sd_trace": "noise sd, as a mean over the members",
    "block_sd": "noise standard deviation at each place in a block",
}


def described(dataset: xr.Dataset) -> xr.Dataset:
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = _LONG_NAMES[str(name)]
    return dataset


def labels(names: Iterable[str]) -> np.ndarray:
    return np.array(list(names), dtype=object)


def inversion_layout(fixed: xr.Dataset) -> Layout:
    """`fixed` has the `parameter` coordinate. The rest of the result is added when it is known."""
    variables = {name: Variable(("parameter",), {"long_name": text}) for name, text in _SUMMARIES.items()}
    return Layout(described(fixed), variables, {"parameter": fixed.sizes["parameter"]})


def inversion_result(
    outcome: Outcome, summary: Marginals, traces: list[tuple[np.ndarray, np.ndarray]], estimator: str | None
) -> xr.Dataset:
    """The result of the last phase, with the traces of all."""
    stages, trace = (np.concatenate(parts) for parts in zip(*traces, strict=True))
    variables: dict[str, object] = {name: ("parameter", getattr(summary, name)[:-1]) for name in _SUMMARIES}
    variables["draws"] = ("chain", "draw", "parameter"), outcome.draws[..., :-1]
    variables["trace"] = ("stage", "parameter"), trace[:, :-1]
    variables["noise_sd"] = summary.posterior_mean[-1] if estimator else outcome.chains["sd"][0]
    if estimator:
        variables["noise_sd_trace"] = "stage", trace[:, -1]
    if estimator == "augmentation":
        variables["noise_sd_draws"] = ("chain", "draw"), outcome.draws[..., -1]
        variables["noise_sd_lower"] = summary.posterior_lower[-1]
        variables["noise_sd_upper"] = summary.posterior_upper[-1]
    if "inclusion" in outcome.chances:
        variables["inclusion_probability"] = "parameter", outcome.chances["inclusion"]
    if "connection" in outcome.chances:
        variables["input_inclusion_probability"] = "column", outcome.chances["connection"]
    members, draws = outcome.draws.shape[:2]
    coords = {"chain": np.arange(members), "draw": np.arange(draws), "stage": stages}
    return described(xr.Dataset(variables, coords))
