"""The default predictive: a Gaussian with U plus the localised covariance of the propagated members."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.compiled import compiled
from lenkf_dist.core.covariances import (
    DenseCovariance,
    DiagonalCovariance,
    MatrixCovariance,
    SparseCovariance,
)
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate, Moments, merged
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Selection, dense
from lenkf_dist.core.sparse.covariance import SparseInverseCovariance
from lenkf_dist.core.stage import AdditiveModel, Analysis, Conclusion, Memory, Plan, Predictive
from lenkf_dist.core.stage_priors import CentredPrior, DrawnPrior, GaussianPrior
from lenkf_dist.methods.inflation import inflation_factors, inflation_rate, no_history, with_added_noise
from lenkf_dist.methods.localisation import EnsembleMemory
from lenkf_dist.methods.perturbations import Decorrelated, SquareRoot, decorrelated, ensemble_normals
from lenkf_dist.methods.predictives import Tuning

# A taper changes slowly, so after the first stages it looks at only some ensembles.
_EARLY_STAGES, _LONGEST_INTERVAL = 16, 32
# Of the forecast's variance. With less model error, replacing members by fresh draws loses the truth.
_LEAST_ERROR_TO_REDRAW = 0.1
_SHARP = 1e-3


def build(model: AdditiveModel, tuning: Tuning) -> Predictive:
    if model.gaussian_form == "multiscale":
        return MultiscalePredictive(model.model_error(0))  # type: ignore[arg-type]
    return EnsemblePredictive(**vars(tuning))


class MultiscalePredictive(Predictive):
    """For U = L⁻¹ diag(u) L⁻ᵀ with a sparse L. It is ours: P = L⁻¹ diag(u + var(L g(x))) L⁻ᵀ.

    This localises at every scale at once, keeps the inverse sparse, and lets each shard send four
    vectors in place of its members.
    """

    def __init__(self, scales: SparseInverseCovariance) -> None:
        self._scales = scales

    def summarise(self, forecast: np.ndarray, members: range) -> tuple[Moments, Moments]:
        return Moments.of(forecast), Moments.of(self._scales.components(forecast))

    def combine(
        self, model: Any, summaries: list[tuple[Moments, Moments]], memory: Memory, noise: Noise
    ) -> GaussianPrior:
        (cells, scales), error = map(merged, zip(*summaries, strict=True)), model.model_error(noise.stage)
        estimate = Estimate(cells.mean, cells.variance + error.variances)
        return GaussianPrior(
            estimate=estimate,
            mean=cells.mean.astype(np.float32),
            covariance=error.reweighted(error.weights + scales.variance, estimate.variance),
            error=error,
            perturb=Noise.centred,
        )

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        trail = {"centre": plan.prior.mean, "weights": plan.prior.covariance.weights}
        return Conclusion(stage, plan.prior.estimate, analysis, trail=trail), None

    def recall(self, model: Any, stage: int, trail: Arrays) -> GaussianPrior:
        """The cells' variances are not kept, and the stationary ones stand in."""
        stationary, error = model.model_error(0), model.model_error(stage)
        return GaussianPrior(
            estimate=Estimate(trail["centre"], stationary.variances),
            mean=trail["centre"],
            covariance=error.reweighted(trail["weights"], stationary.variances),
            error=stationary,
            perturb=Noise.centred,
        )


@dataclass(frozen=True, kw_only=True)
class EnsemblePrior(GaussianPrior):
    covariance: MatrixCovariance
    starts: np.ndarray
    sampled: Any  # the dense or sparse part of the covariance that is the ensemble's; None if it has none
    square_root: bool = False

    def for_gain(self, gain: Gain) -> CentredPrior:
        if self.square_root:
            anomalies = gain.operator.apply(self.starts - self.mean)
            if (damped := gain.damping(anomalies)) is not None:
                return replace(self, perturb=SquareRoot(-damped))
        return self


@dataclass(frozen=True)
class EnsemblePredictive(Tuning, Predictive):
    """P = U + taper ∘ cov(inflated g(x)), as in Houtekamer and Mitchell (2001)."""

    learns = True

    def combine(
        self, model: AdditiveModel, summaries: list[np.ndarray], memory: EnsembleMemory, noise: Noise
    ) -> CentredPrior:
        propagated = np.concatenate(summaries)
        memory = self.learn_taper(noise.stage, propagated, memory)
        return self.prior(propagated, self.error(model, noise.stage, memory), memory, noise)

    def error(self, model: AdditiveModel, stage: int, memory: EnsembleMemory) -> Any:
        """U, which may have been learnt."""
        is_learnt = stage and "added_noise" in memory
        return DiagonalCovariance(memory["added_noise"]) if is_learnt else model.model_error(stage)

    def prior(
        self, propagated: np.ndarray, error: Any, memory: EnsembleMemory, noise: Noise, errors: Any = None
    ) -> EnsemblePrior:
        """From all members' (members, components) g(x), U as a `MatrixCovariance`, and any draws from it."""
        mean = propagated.sum(axis=0) / len(propagated)
        anomalies = propagated - mean
        if noise.stage:
            anomalies *= self.inflation or memory.get("inflation", 1.0)
        starts = anomalies + mean
        if errors is not None:
            starts += errors
        elif error.variances.any():
            starts += error.colour(
                decorrelated(ensemble_normals(noise, Stream.START, 0, len(mean)), anomalies)
            )
        sampled = self.covariance(anomalies, memory) if noise.stage or self.given_start else None
        covariance = error if sampled is None else plus(sampled, error)
        return EnsemblePrior(
            estimate=Estimate(mean, covariance.variances),
            mean=mean,
            covariance=covariance,
            perturb=Decorrelated(starts),
            starts=starts,
            may_redraw=(error.variances / (covariance.variances + 1e-300)).sum()
            >= _LEAST_ERROR_TO_REDRAW * len(mean),
            memory=memory,
            sampled=sampled,
            square_root=self.square_root,
        )

    def share(self, plan: Plan) -> Plan:
        prior, plan = plan.prior, replace(plan, log_evidence=None)
        drawn = {"estimate": prior.estimate, "perturb": prior.perturb, "starts": prior.starts}
        if all(update.keeps_anomaly and update.step.h == 1 for update in plan.updates):
            return replace(plan, prior=DrawnPrior(**drawn))
        return replace(plan, prior=GaussianPrior(**drawn, mean=prior.mean, covariance=prior.covariance))

    def finish(self, plan: Plan, prior: Any, kept: Iterable[np.ndarray], noise: Noise) -> Analysis:
        """The statistics are the moments of H x."""
        samples = list(kept)
        fitted = plan.linear and Moments.of(plan.linear.operator.apply(samples[-1]))
        return super().finish(plan, prior, samples, noise)._replace(statistics=fitted)

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        prior, linear, misfit, freedom = plan.prior, plan.linear, np.nan, None
        if linear:
            innovation, residual = linear.values - linear.operator.apply(
                np.array([prior.mean, analysis.mean])
            )
            pull, misfit = linear.operator.adjoint(residual[None])[0], innovation @ residual / linear.count
            freedom = float(merged(statistics).variance.sum())
        elif plan.updates[-1].gain is None:
            pull = np.zeros(len(prior.mean))
        else:
            pull = _regularised_solve(prior.covariance, analysis.mean - prior.mean)
        conclusion = Conclusion(stage, prior.estimate, analysis, {"misfit": np.array(misfit)})
        if not self.adapts(stage):
            return conclusion, prior.memory
        moved = float(pull @ (analysis.mean - prior.mean))
        return conclusion, self.learn(prior, analysis, pull, moved, moved if freedom is None else freedom)

    def learn(
        self, prior: EnsemblePrior, analysis: Estimate, pull: np.ndarray, moved: float, freedom: float
    ) -> EnsembleMemory:
        """The next memory. `moved` is pullᵀ P pull, and `freedom` its mean, which is the trace of H K."""
        if self.inflation is not None:
            return prior.memory
        variances = prior.estimate.variance, analysis.variance
        return self.adapted(
            prior.memory, len(prior.starts), moved, freedom, self.sampling_cost(prior, pull), *variances
        )

    def adapted(
        self,
        memory: EnsembleMemory,
        members: int,
        moved: float,
        freedom: float,
        cost: Any,
        before: np.ndarray,
        after: np.ndarray,
    ) -> EnsembleMemory:
        """With the next inflation, from the `sampling_cost` and the variances about the analysis."""
        rate, history = inflation_rate(
            memory.get("moves", no_history()), moved, freedom, members, self.square_root
        )
        factors = inflation_factors(np.full(len(before), rate * cost), before, after)
        memory = memory | {"inflation": factors, "moves": history}
        return with_added_noise(memory, moved, freedom, before, after) if self.learns_noise else memory

    def covariance(self, anomalies: np.ndarray, memory: EnsembleMemory) -> Any:
        scaled = anomalies * (len(anomalies) - 1) ** -0.5
        if self.taper is None:
            return scaled.T @ scaled
        weights = self.taper.weights(memory)
        if not self.parameters:
            return tapered(scaled, scaled, weights)
        # What the parameters explain is left whole, and only the rest is tapered.
        explained, rest = self._split(scaled)
        covariance = explained.T @ explained
        covariance[: len(weights), : len(weights)] += tapered(rest, rest, weights)
        return covariance

    def is_learning(self, stage: int) -> bool:
        """Whether the taper looks at this stage's ensemble."""
        interval = min(max(1, 2 * stage // _EARLY_STAGES), _LONGEST_INTERVAL)
        has_spread = stage > 0 or self.given_start
        return self.taper is not None and has_spread and not stage % 2 ** (interval.bit_length() - 1)

    def adapts(self, stage: int) -> bool:
        """Whether this stage sets the next one's inflation."""
        return self.inflation is None and stage > 0

    def learn_taper(self, stage: int, propagated: np.ndarray, memory: EnsembleMemory) -> EnsembleMemory:
        if self.taper is None or not self.is_learning(stage):
            return memory
        if self.parameters:
            propagated = self._split(propagated - propagated.mean(axis=0))[1]
        return memory | self.taper.learn(memory, propagated)

    def sampling_cost(self, prior: EnsemblePrior, pull: np.ndarray) -> Any:
        """Σ ρ² pull ∘ (P pull), for each component. `pull` is P⁻¹ times the mean's increment."""
        shares = pull * (prior.sampled @ pull)
        if self.taper is None:
            return shares.sum()
        weights, size = self.taper.weights(prior.memory), len(pull) - self.parameters
        cost = (weights**2) @ shares[:size]
        return np.append(cost + shares[size:].sum(), [shares.sum()] * self.parameters)

    def _split(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates of all anomalies along the parameters', and what that leaves of the state's."""
        basis, triangle = np.linalg.qr(anomalies[:, -self.parameters :])
        basis = basis * (triangle.diagonal() != 0)  # at first the parameters have no spread
        explained = basis.T @ anomalies
        return explained, (anomalies - basis @ explained)[:, : -self.parameters]


def tapered(first: np.ndarray, second: np.ndarray, weights: Any) -> Any:
    """weights ∘ (firstᵀ second), as dense or as sparse as the weights."""
    if isinstance(weights, np.ndarray):
        return weights * (first.T @ second)
    rows = np.ascontiguousarray(first.T)
    products = _pair_products(
        rows, rows if second is first else np.ascontiguousarray(second.T), weights.indptr, weights.indices
    )
    return sparse.csr_array((weights.data * products, weights.indices, weights.indptr), weights.shape)


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _pair_products(
    rows: np.ndarray, columns: np.ndarray, starts: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """The entries of rows · columnsᵀ that a CSR matrix has."""
    products = np.empty(len(others))
    for i in range(len(rows)):
        for entry in range(starts[i], starts[i + 1]):
            total, first, second = 0.0, rows[i], columns[others[entry]]
            for member in range(len(first)):
                total += first[member] * second[member]
            products[entry] = total
    return products


def plus(sampled: Any, error: MatrixCovariance) -> MatrixCovariance:
    if not isinstance(sampled, np.ndarray):
        return SparseCovariance(sampled + error.matrix)
    if not isinstance(error, DiagonalCovariance):
        return DenseCovariance(sampled + dense(error.matrix))
    total = sampled.copy()
    total.ravel()[:: len(total) + 1] += error.variances
    return DenseCovariance(total)


def _regularised_solve(covariance: MatrixCovariance, increment: np.ndarray) -> np.ndarray:
    """P⁻¹ increment, for a P that may be singular: the gain of a sharp observation of everything."""
    sd = np.sqrt(covariance.variances)
    everything = Selection(np.arange(len(sd)), 1 / np.where(sd > 0, sd, 1), len(sd))
    scaled = everything.apply(increment[None])
    left = scaled - everything.apply(covariance.gain(everything, _SHARP).apply(scaled))
    return everything.adjoint(left / _SHARP)[0]
