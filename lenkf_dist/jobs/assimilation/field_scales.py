"""A Gaussian field's bounds and transforms: those that the user gave, and those that the data suggest."""

import logging
from typing import NamedTuple

import numpy as np

from lenkf_dist.errors import InputError, kw, spelled, warn
from lenkf_dist.jobs.assimilation.gridded import GriddedData
from lenkf_dist.likelihoods.families.censored import ROUNDING
from lenkf_dist.models.field.bounds import ValueRange, sample_values
from lenkf_dist.models.field.model import FieldFit
from lenkf_dist.models.field.transforms import Transform
from lenkf_dist.options import FieldModelOptions

logger = logging.getLogger(__name__)


class Scales(NamedTuple):
    candidates: list[Transform]  # the simplest first
    is_crowded: bool  # the values crowd a bound, so errors depend on how near it an estimate is


def choose_scales(data: GriddedData, options: FieldModelOptions) -> Scales:
    extremes, sample = data.extremes[: data.training], sample_values(data.series, data.training)
    values = ValueRange(
        data.store.name, data.store.attrs, float(np.nanmin(extremes)), float(np.nanmax(extremes)), sample
    )
    given = options.lower_bound, options.upper_bound
    guessed = values.bounds() if options.calibrated else (-np.inf, np.inf)
    lower, upper = (guess if bound is None else bound for bound, guess in zip(given, guessed, strict=True))
    if options.transform != "auto":
        candidates = [values.transform(options.transform, lower, upper)]
    elif options.obs_error_sd or options.model_error_sd:  # which are in the data's units
        candidates = [values.transform("none", lower, upper)]
    else:
        candidates = values.candidates(lower, upper)
    return Scales(candidates, candidates[0].name != "circular" and values.is_near(lower, upper))


def check_scale_options(options: FieldModelOptions) -> None:
    lower, upper = options.lower_bound, options.upper_bound
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"{kw('lower_bound', lower)} must be below {kw('upper_bound', upper)}")
    for name in ("obs_error_sd", "model_error_sd"):
        if getattr(options, name) and options.transform not in ("auto", "none"):
            raise InputError(
                f"{kw(name)} is in the data's units, which {kw('transform', options.transform)} leaves; "
                "give only one"
            )


def check_given_bounds(data: GriddedData, options: FieldModelOptions) -> None:
    for side, name in enumerate(("lower_bound", "upper_bound")):
        if (bound := getattr(options, name)) is not None and (breach := _first_breach(data, side, bound)):
            raise InputError(f"{breach} {kw(name, bound)}; correct the value, or move the bound")


def tell_of_scale(data: GriddedData, fit: FieldFit) -> None:
    """Say what was chosen. A new value beyond a bound that was only guessed must not stop a running job."""
    transform, parts = fit.transform, []
    if transform.name == "circular":
        parts.append("is taken as a direction")
    else:
        bounds = {"at least": transform.lower, "at most": transform.upper}
        kept = " and ".join(f"{words} {bound:g}" for words, bound in bounds.items() if np.isfinite(bound))
        parts += [f"is kept {kept}"] * bool(kept)
        for side, bound in enumerate(bounds.values()):
            if breach := _first_breach(data, side, bound, transform.slack):
                warn(
                    f"{breach} the bound {bound:g} that was guessed from the training steps. "
                    f"The value stands, and the bound gives way at such steps; "
                    f"{kw('overwrite', True)} refits the model"
                )
        parts += ["is censored there"] * bool(fit.censored == 1)
        parts += [f"is modelled on the {transform.name} scale"] * transform.bends
    if parts:
        overrule = f"{kw.transform}, {kw.lower_bound} and {kw.upper_bound} overrule that"
        logger.info(spelled(f"{data.store.name} {', and '.join(parts)}; {overrule}"))
    if shift := fit.gap_shift.typical:
        seen = f"{data.store.name} {'rises' if shift > 0 else 'falls'} towards its gaps"
        overrule = f"{kw('gap_shift', False)} drops that, and {kw.mask} keeps land from counting as a gap"
        logger.info(spelled(f"{seen}, and is taken to go on so inside them; {overrule}"))
    if fit.anomalies.sources.size:
        logger.info(
            spelled(f"{data.store.name} is carried along a fitted drift; {kw('advection', False)} drops it")
        )


def _first_breach(data: GriddedData, side: int, bound: float, slack: float = 0) -> str | None:
    """`side` is 0 for a lower bound and 1 for an upper one."""
    values = data.extremes[:, side]
    for stage in np.flatnonzero((values - bound) * (2 * side - 1) > slack + ROUNDING * abs(bound)):
        where = f"{data.store.name} is {values[stage]:g} at {data.store.time.labels[stage]}"
        return f"{where}, which is {('below', 'above')[side]}"
    return None
