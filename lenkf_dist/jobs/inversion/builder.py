"""From the user's model and its table to the problem that is sampled, with defaults in the table's units."""

import hashlib
import json
import logging
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Regression
from lenkf_dist.errors import InputError, RunError, kw
from lenkf_dist.jobs.inversion.parameterisation import (
    GAUSSIAN_PARTS,
    covers_intercept,
    has_distributions,
    prior_size,
    reparameterised,
)
from lenkf_dist.jobs.inversion.priors import Priors
from lenkf_dist.likelihoods.families import Family, make_family
from lenkf_dist.methods.sampler.problem import HeldTable, Problem
from lenkf_dist.models.coordinates import Reparameterised
from lenkf_dist.models.forward import ForwardModel, UserRegression
from lenkf_dist.models.network import Network
from lenkf_dist.models.regression import INTERCEPT, LinearModel
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.observations.tables.store import TableStore
from lenkf_dist.options import RegressionOptions
from lenkf_dist.results.inversion import labels

logger = logging.getLogger(__name__)

_MOST_CLASSES = 50
_CHECKED_ROWS = 256
_ONE_MEMBER = Noise(0, 0, range(1))


@dataclass(frozen=True)
class Builder:
    settings: RegressionOptions
    table: TableStore
    source: str  # the table's name in messages
    calibrated: bool
    block_root: np.ndarray | None  # the Cholesky factor of the noise's covariance in a block of rows

    def problem(self) -> Problem:
        settings, root = self.settings, self.block_root
        whitener = None if root is None else np.linalg.inv(root)
        self.priors.check_determined(self.source)
        family = self.family
        if family and family.in_data_units:
            family = family.with_sd(self.sd)
        prior = self.priors.at(self.sd)
        law = family, whitener, self.sd, settings.estimator, settings.replace_failed
        return Problem(self.table, self.sampled_model, prior, *law)

    @property
    def where(self) -> str:
        return f"{self.source}, column {self.table.response!r}"

    @property
    def dtype(self) -> np.dtype:
        """Of the states, where the metric is not a matrix."""
        if self.model.is_linear:
            return self.table.dtype if self.family is None else np.dtype(float)
        return np.dtype(np.float32 if self._is_network else float)

    @cached_property
    def family(self) -> Family | None:
        settings, table = self.settings, self.table
        classes = table.categories or []
        family = make_family(settings.family, categories=classes, link=settings.link, **settings.law)
        if classes and not (family and family.takes_labels and (family.per_class or len(classes) < 3)):
            fitting = kw("family", "multinomial" if len(classes) > 2 else "bernoulli")
            raise InputError(
                f"{self.where} holds the labels {listing(classes, 6)}; pass {fitting}, or check {kw.response}"
            )
        if len(classes) > _MOST_CLASSES:
            raise InputError(
                f"{self.where} has over {_MOST_CLASSES} classes; merge some, or check {kw.family}"
            )
        if family:
            family.check_range(table.response_minimum, table.response_maximum, self.where)
        return family

    def check_chunk(self, index: int) -> None:
        assert self.family is not None
        self.family.check(self.table.read(index).y, self.where)

    @cached_property
    def sd(self) -> float:
        settings, table = self.settings, self.table
        if self.family and not self.family.in_data_units:
            return float(self.family.latent_sd)
        if settings.noise_column or self.block_root is not None:
            return 1.0
        if not (sd := settings.noise_sd or settings.latent_sd or table.response_sd):
            raise InputError(
                f"{self.where} is constant, so its noise cannot be estimated; pass {kw.noise_sd}"
            )
        return sd

    @property
    def most_plausible_sd(self) -> float:
        """An estimated noise sd can soak up a blow-up, which then shows only in its size."""
        settings, table = self.settings, self.table
        has_shape = settings.noise_column or self.block_root is not None
        if self.family or has_shape or callable(settings.prior) or not self.sampled_model.is_linear:
            return np.inf
        spare = max(table.rows - len(self.model.names), 1)
        return 3 * np.hypot(table.response_sd, table.response_mean) * (table.rows / spare) ** 0.5

    @cached_property
    def model(self) -> Regression:
        settings, table = self.settings, self.table
        if isinstance(settings.model, ForwardModel):
            return UserRegression.build(settings.model, prior_size(settings), settings.replace_failed)
        level = self._level if self.calibrated else 0.0
        is_centred = self.calibrated and (
            self._is_network or not covers_intercept(settings, len(table.columns))
        )
        centre = np.where(table.sd > 0, table.mean, table.minimum) * is_centred
        if settings.hidden_units:
            if not self.calibrated:
                return Network(table.columns, tuple(settings.hidden_units), centre, np.ones_like(centre))
            scale, spread = np.where(table.sd > 0, table.sd, 1), self._signal
            return Network(table.columns, tuple(settings.hidden_units), centre, scale, level, spread)
        if settings.intercept and INTERCEPT in table.columns:
            raise InputError(
                f"{self.source} has a column {INTERCEPT!r}; pass {kw('intercept', False)}, or rename it"
            )
        if not (table.columns or settings.intercept):
            raise InputError(
                f"{self.source} has no predictors, so {kw('intercept', False)} leaves nothing to estimate"
            )
        dtype = table.dtype if not self.calibrated and self.family is None else np.dtype(float)
        classes = table.categories[1:] if table.categories and self.family and self.family.per_class else ()
        return LinearModel(table.columns, centre if settings.intercept else None, dtype, classes, level)

    @cached_property
    def sampled_model(self) -> Regression:
        """In coordinates that have no bounds."""
        if has_distributions(self.settings) and (self._is_network or (self.family and self.family.per_class)):
            raise InputError(f"a network or a multinomial model takes no distributions as its {kw.prior}")
        model = reparameterised(self.model, self.settings, self.model.start(_ONE_MEMBER)[0])
        return model.checked(model.start(_ONE_MEMBER)[0], self.some_rows)

    @cached_property
    def first_call(self) -> tuple[np.ndarray, float]:
        """The user's model where it starts, and the seconds that this took."""
        model, began = self.sampled_model, time.perf_counter()
        start, features = model.start(_ONE_MEMBER), model.features(self.some_rows)
        outputs = model.evaluate(start, features)[0]
        seconds = time.perf_counter() - began
        if isinstance(self.model, UserRegression) and self.model.may_fail and np.isnan(outputs).all():
            try:
                replace(self.model, may_fail=False).evaluate(model.reported(start), features)
            except RunError as error:
                raise RunError(f"the forward model raised {error.__cause__!r} where it starts") from error
        return outputs, seconds

    @cached_property
    def held_table(self) -> HeldTable:
        return HeldTable.of(self.table)

    @cached_property
    def some_rows(self) -> np.ndarray:
        if not self.model.has_gradient:
            return self.held_table.chunk.x.astype(float)
        block = self.table.block_size
        return self.table.read(0).x[: max(_CHECKED_ROWS // block, 1) * block].astype(float)

    @cached_property
    def priors(self) -> Priors:
        models, units = (self.model, self.sampled_model), (self._has_units, self._signal)
        return Priors(self.settings, self.table, self.calibrated, self.block_root, *models, *units)

    @property
    def stored(self) -> dict[str, Any]:
        """The settings that the table settles, and stand-ins for those that JSON cannot hold."""
        settings, table = self.settings, self.table
        return {
            "response": table.response,
            "columns": None if settings.columns is None else table.predictors,
            "noise_column": table.noise_column,
            "noise_covariance": None if self.block_root is None else _digest(self.block_root),
            "estimator": settings.estimator,
            "model": settings.model if isinstance(settings.model, str) else "own",
            "prior": settings.prior if isinstance(settings.prior, str) else "own",
        } | {name: None if getattr(settings, name) is None else "own" for name in GAUSSIAN_PARTS}

    def digests(self) -> dict[str, str]:
        """Code cannot be compared, so a resume compares what it returns."""
        found, probe = {"the table": self.table.digest}, self.sampled_model.start(_ONE_MEMBER)
        if self.model.is_opaque:
            found["the forward model"] = _digest(self.first_call[0])
        if isinstance(self.sampled_model, Reparameterised):
            scores = probe + np.array([[-1.0], [0.5], [2.0]]) * np.cos(np.arange(probe.size))
            found["the bounds or the prior"] = _digest(self.sampled_model.reported(scores))
        if callable(self.settings.prior):
            found["the prior"] = _digest(self.priors.at(self.sd).gradient(probe + 0.5))
        return found

    def fixed(self) -> xr.Dataset:
        """What the result holds from the start, including all that `predict` needs to rebuild the model."""
        table, model, root = self.table, self.model, self.block_root
        named = {"parameter": model.names, "column": table.columns, "category": table.categories}
        fixed = xr.Dataset(coords={name: labels(values) for name, values in named.items() if values})
        fixed.attrs = {"response": table.response, "rows": table.rows, "dropped_rows": table.dropped_rows}
        if table.levels:
            fixed.attrs["levels"] = json.dumps(table.levels)
        if table.categories and self.family and not self.family.per_class:
            fixed.attrs["event"] = table.categories[1]
            logger.info("%s: %r is 1, and %r is 0", table.response, *table.categories[::-1])
        for name, value in model.constants.items():
            if np.ndim(value):
                fixed[name] = "column", value
            else:
                fixed.attrs[name] = value
        if root is not None:
            fixed["block_sd"] = "place", np.linalg.norm(root, axis=1)
        return fixed

    @property
    def _is_network(self) -> bool:
        return self.settings.model == "network"

    @property
    def _has_units(self) -> bool:
        return self.family is None or self.family.in_data_units

    @property
    def _level(self) -> float:
        """A predictor that suits the average row."""
        mean = self.table.response_mean
        return self.family.level(mean) if self.family else mean

    @property
    def _signal(self) -> float:
        """How far the predictor may range. A latent's units are fixed by its family."""
        return (self.table.response_sd or self.sd) if self._has_units else 2.5


def _digest(values: np.ndarray) -> str:
    """In float32, so that another processor's rounding is not taken for a change."""
    with np.errstate(over="ignore"):
        return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:16]
