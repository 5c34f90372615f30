"""The field model for counts, categories and censored values."""

from functools import partial

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.reduction import Reduce, Sums, each
from lenkf_dist.errors import InputError, kw
from lenkf_dist.jobs.assimilation.gridded import GriddedData
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.families._refusals import refuse, refuse_single_class
from lenkf_dist.models.field.baselines import Baselines
from lenkf_dist.models.field.climatology import Climatology, fit_climatology
from lenkf_dist.models.field.latent_fitting import fit_latent_field
from lenkf_dist.models.field.model import FieldFit
from lenkf_dist.models.field.responses import CategorySeries, LatentFieldModel
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.options import FitOptions
from lenkf_dist.results.gridded import GriddedResult, gridded_result
from lenkf_dist.runtime.run import Run

_MOST_CATEGORIES = 20


def check_responses(run: Run, data: GriddedData, family: Family, categorical: bool) -> np.ndarray | None:
    """Refuse values that the family cannot produce. Returns the categories of a categorical field."""
    store, categories = data.store, None
    if store.is_binned:
        raise InputError(f"points are averaged in their cells, which suits only {kw('family', 'gaussian')}")
    if store.has_errors:
        raise InputError(
            f"stated errors suit only {kw('family', 'gaussian')}; pass {kw('error_var', 'none')}"
        )
    if categorical:
        categories = run.fit("categories", lambda reduce: {"values": _categories(data, reduce)})["values"]
    # The one pass checks every value, and finds the range of those that a holdout leaves to the fit.
    check = partial(_check_stages, data, family, categories)
    ranges = np.array(list(run.map(check, data.series.blocks(store.stages))))
    lowest, highest = ranges[:, 0].min(), ranges[:, 1].max()
    if categorical:
        refuse_single_class(lowest, highest, store.name)
    else:
        family.check_range(lowest, highest, store.name)
    return categories


def _check_stages(
    data: GriddedData, family: Family, categories: np.ndarray | None, stages: range
) -> tuple[float, float]:
    """Returns the range of the values that the fit will see."""
    store, lowest, highest = data.store, np.inf, -np.inf
    for stage in stages:
        values, where = store.read(stage), f"{store.name} at {store.time.labels[stage]}"
        if categories is None:
            family.check(values, where)
        else:
            known = ", ".join(f"{category:g}" for category in categories)
            cause = f"an unknown category: the training steps have only {known}; correct it, or refit on it"
            refuse(values, ~np.isin(values, categories), where, cause)
        if stage < data.training:
            visible = data.series.read(stage).values if data.series.patches else values[np.isfinite(values)]
            lowest, highest = visible.min(initial=lowest), visible.max(initial=highest)
    return lowest, highest


def response_model(
    run: Run, data: GriddedData, family: Family, categories: np.ndarray | None, overrides: FitOptions
) -> tuple[LatentFieldModel, GriddedResult]:
    modelled = scored = data.series
    if categories is not None:
        modelled, scored = (
            CategorySeries.of(data.series, categories, nested=nested) for nested in (True, False)
        )

    def fit_latents(reduce: Reduce) -> Arrays:
        return fit_latent_field(
            modelled, data.clock, data.training, family, overrides, reduce, data.pooling
        ).to_arrays()

    fit = FieldFit.from_arrays(run.fit("model", fit_latents))
    baselines = fit_baselines(run, data, scored, overrides.harmonics)
    basis, layers = data.clock.basis, 0 if categories is None else len(categories)
    model = LatentFieldModel(
        fit, modelled, basis(fit.climatology.waves), range(data.store.stages), family, layers
    )
    return model, gridded_result(
        run.options,
        data.store,
        scored,
        baselines,
        latent=True,
        categories=categories,
        interpolates=data.interpolates,
    )


def fit_baselines(run: Run, data: GriddedData, series: FieldSeries, harmonics: int | None) -> Baselines:
    """In the data's units, for the scores of a model that works on another scale."""
    arrays = run.fit(
        "baseline", lambda reduce: vars(fit_climatology(series, data.clock, data.training, harmonics, reduce))
    )
    return Baselines(series, Climatology(**arrays), data.clock.basis(arrays["waves"]))


def _categories(data: GriddedData, reduce: Reduce) -> np.ndarray:
    def distinct(stages: range) -> Sums:
        found = np.empty(0)
        for values in map(data.store.read, stages):
            found = np.union1d(found, values[np.isfinite(values)])[: _MOST_CATEGORIES + 1]
        return (found,)

    (found,) = reduce("listing the categories", distinct, data.series.blocks(data.training), each(np.union1d))
    if len(found) > _MOST_CATEGORIES:
        raise InputError(
            f"{data.store.name} has more than {_MOST_CATEGORIES} different values, too many for "
            f"{kw('family', 'multinomial')}; merge categories, or choose another family"
        )
    return found
