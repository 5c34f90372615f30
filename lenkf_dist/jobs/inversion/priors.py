"""A regression's prior, with default widths in the table's units."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.regression import ParameterPrior, Regression
from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.coordinates import Margins, Reparameterised
from lenkf_dist.models.priors import MarginalPrior, NormalPrior, SpikeSlab, UserPrior
from lenkf_dist.observations.tables.cells import listing
from lenkf_dist.observations.tables.store import TableStore
from lenkf_dist.options import RegressionOptions


@dataclass(frozen=True)
class Priors:
    settings: RegressionOptions
    table: TableStore
    calibrated: bool
    block_root: np.ndarray | None
    model: Regression
    sampled_model: Regression  # in coordinates that have no bounds
    has_units: bool  # the predictor is in the response's, and not a latent's
    signal: float  # how far the predictor may range

    def at(self, sd: float) -> ParameterPrior:
        """`sd` is the noise sd, or an estimate of it, which sets the default width of the spike."""
        settings, model = self.settings, self.sampled_model
        if not isinstance(model, Reparameterised):
            return self._prior_of_parameters(sd)
        is_further = callable(settings.prior) or settings.prior == "spike-slab"
        if isinstance(model.coordinates, Margins) and (is_further or model.is_logarithm.any()):
            return MarginalPrior(model.coordinates, self._prior_of_parameters(sd) if is_further else None)
        return NormalPrior(model.is_standardised.astype(float))

    def _prior_of_parameters(self, sd: float) -> ParameterPrior:
        settings, covered = self.settings, self.model.coefficients
        if callable(settings.prior):
            return UserPrior(settings.prior, covered)
        if settings.prior == "normal":
            width = settings.prior_sd or (1.0 if self._is_network else np.inf)
            return NormalPrior(covered / width**2)
        spike, slab = (covered * width for width in self._spike_and_slab(sd))
        if (spike >= slab)[covered].any():
            raise InputError(
                f"{kw.spike_sd} must be below the slab's sd, {slab[covered].min():g}; set {kw.prior_sd}"
            )
        inclusion = 0.01 if self._is_network else 1 / max(covered.sum(), 2)
        return SpikeSlab.build(spike, slab, settings.prior_inclusion or inclusion)

    @property
    def _column_sizes(self) -> np.ndarray:
        return self.table.sd if self.settings.intercept else np.hypot(self.table.sd, self.table.mean)

    def _spike_and_slab(self, sd: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        settings, model, slab = self.settings, self.model, self.settings.prior_sd or 1.0
        if self._is_network:
            # Weights are known more closely from more rows, so smaller ones can count as connections.
            share = float(np.clip(2 / self.table.rows**0.5, 0.02, 0.1)) if self.calibrated else 0.05**0.5
            return settings.spike_sd or slab * share, slab
        if settings.prior_sd or not self.calibrated:
            return settings.spike_sd or slab / 10, slab
        if model.is_opaque:
            raise InputError(
                f"{kw('prior', 'spike-slab')} needs {kw.prior_sd} with your own model, whose units are "
                "unknown"
            )
        noise = sd * self._typical_row_sd() if self.has_units else 1.0
        if settings.estimator and self.table.rows < 2 * len(model.names):
            noise = min(noise, self.signal / 4)  # so wide a table does not reveal it before selection
        per_unit = np.zeros(len(model.names))
        np.place(per_unit, model.coefficients, 1 / self._column_sizes)  # once for each class
        return settings.spike_sd or noise / 10 * per_unit, max(self.signal, noise) * per_unit

    def _typical_row_sd(self) -> float:
        root = self.block_root
        sds = self.table.read(0).noise_sd if root is None else np.linalg.norm(root, axis=1)
        return 1.0 if sds is None else float(np.median(sds))

    def check_determined(self, source: str) -> None:
        """Without a prior's scale, refuse what the data leave open."""
        settings, table, model = self.settings, self.table, self.model
        is_reparameterised = isinstance(self.sampled_model, Reparameterised)
        if settings.prior_sd or callable(settings.prior) or self._is_network or is_reparameterised:
            return
        constant = [name for name, size in zip(table.columns, self._column_sizes, strict=True) if not size]
        if constant and model.is_linear:
            twin = " and cannot be told from the intercept" * settings.intercept
            other = f" or {kw('intercept', False)}" * settings.intercept
            raise InputError(
                f"{source}: column {listing(constant)} is constant{twin}; leave it out with "
                f"{kw.exclude} or {kw.columns}, or pass {kw.prior_sd}{other}"
            )
        size = len(model.names)
        if settings.prior == "normal" and table.rows < size + bool(settings.estimator):
            raise InputError(
                f"{source} has {table.rows} rows, too few to determine {size} parameters"
                f"{' and the noise' * bool(settings.estimator)} under a flat prior; "
                f"pass {kw.prior_sd}, or {kw('prior', 'spike-slab')}"
            )

    @property
    def _is_network(self) -> bool:
        return self.settings.model == "network"
