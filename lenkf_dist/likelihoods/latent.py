"""Non-Gaussian observations in a filter, each a function of z = H x + offset + N(0, latent_sd²)."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from lenkf_dist.core.covariances import Covariance, identity_like
from lenkf_dist.core.gains import Gain
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.operators import Batch, Operator
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.core.step import FULL_STEP, Update
from lenkf_dist.likelihoods.evidence import log_evidence, site_factor
from lenkf_dist.likelihoods.families import Family, slope_and_curvature

_SWEEPS = 4
_DAMPING = 0.3


@dataclass(frozen=True)
class LatentLikelihood:
    """One stage's responses, none missing.

    `operator` is not whitened. It has a row for each response, or for a multinomial one for each
    class after the first, with a response's rows together.
    """

    operator: Operator
    response: np.ndarray
    family: Family
    offset: np.ndarray | float = 0.0  # added to the predictor: one number, or one per row of the operator

    @property
    def count(self) -> int:
        return len(self.response)

    @property
    def whitened(self) -> Operator:
        return self.operator.scaled(1 / self.family.latent_sd)

    def take(self, rows: np.ndarray) -> "LatentLikelihood":
        width, sd = prod(self.family.latent_shape), np.asarray(self.family.latent_sd)
        family = self.family.with_sd(sd[rows]) if sd.ndim else self.family
        latents = (rows[:, None] * width + np.arange(width)).ravel()
        offset = self.offset[latents] if isinstance(self.offset, np.ndarray) else self.offset
        return LatentLikelihood(self.operator.rows(latents), self.response[rows], family, offset)

    def padded(self, extra: int) -> "LatentLikelihood":
        return replace(self, operator=self.operator.padded(extra))

    def plan(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        """Each iteration imputes z, and then takes the linear step: section 6 of the paper."""
        covariance, updates, evidence = prior.covariance, list[Update](), None
        if not scheme.calibrated:
            for k, (step, rows) in enumerate(scheme.mini_batch_steps(stage, self.count, covariance)):
                batch = self.take(rows)
                gain = identity_like(covariance).gain(batch.whitened, step.ridge)
                updates.append(_Imputation(step, gain, iteration=k, responses=batch))
            return Plan(prior, updates, scheme.burn_in)
        scheme = scheme if prior.may_redraw else scheme.one_full_step
        # A member's own anomaly must be independent of the latents that it meets, so it serves last.
        steps, last = scheme.steps(covariance), None if prior.mean is None else scheme.iterations - 1
        if prior.mean is not None:
            rough, *others = self._approximate(prior.mean, covariance, scheme.seed, stage)
            gain = covariance.gain(rough.operator, 1.0)
            evidence = partial(self._evidence, prior, rough, gain, *others)
            updates.append(Update(FULL_STEP, gain, rough.values, 0, last == 0))
            prior = prior if last else prior.for_gain(gain)
        gains = {step: covariance.gain(self.whitened, step.ridge) for step in set(steps[len(updates) :])}
        for k in range(len(updates), len(steps)):
            updates.append(
                _Imputation(steps[k], gains[steps[k]], iteration=k, keeps_anomaly=k == last, responses=self)
            )
        return Plan(prior, updates, scheme.burn_in, log_evidence=evidence)

    def impute(self, states: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        """Each member's own draw of the latents, whitened."""
        shape = (len(states), self.count, *self.family.latent_shape)
        predictor = (self.operator.apply(states) + self.offset).reshape(shape)
        latent = self.family.impute(predictor, self.response, noise, iteration).reshape(len(states), -1)
        return ((latent - self.offset) / self.family.latent_sd).astype(states.dtype, copy=False)

    def as_gaussian(self, prior: CentredPrior, seed: int, stage: int) -> Batch:
        assert prior.mean is not None
        return self.approximate(prior.mean, prior.covariance, seed, stage)

    def approximate(self, mean: np.ndarray, covariance: Covariance, seed: int, stage: int) -> Batch:
        """Gaussian observations that move the prior N(mean, covariance) about as these responses do."""
        return self._approximate(mean, covariance, seed, stage)[0]

    def _approximate(
        self, mean: np.ndarray, covariance: Covariance, seed: int, stage: int
    ) -> tuple[Batch, np.ndarray, np.ndarray, np.ndarray]:
        """With each row's weight, and the mean and variance of its predictor given the other responses.

        Imputation alone creeps when the latent noise is small, so it starts from their posterior.
        This is expectation propagation (Minka 2001), with the variances that it needs from a few draws.
        """
        operator, dtype = self.operator, mean.dtype
        noise = Noise(seed, stage, range(int(np.clip(2**15 // max(len(mean), operator.count), 15, 255))))
        centre = operator.apply(mean[None])[0]
        draws = operator.apply(covariance.colour(noise.normal(Stream.FIT, 0, len(mean), dtype)))
        errors = noise.normal(Stream.FIT, 1, operator.count, dtype)
        widest = _mean_square(draws)
        sites = self._sites(centre, widest)
        for _ in range(_SWEEPS - 1):
            weight, values = _whiten(sites, dtype)
            innovations = np.vstack([values - weight * centre, errors - weight * draws])
            moves = operator.apply(covariance.gain(operator.scaled(weight), 1.0).apply(innovations))
            residuals = innovations - weight * moves
            # Each predictor's law given all responses but its own.
            variance = np.minimum(_mean_square(draws + moves[1:]) / _mean_square(residuals[1:]), widest)
            others = centre + moves[0] - variance * weight * residuals[0]
            sites = _DAMPING * sites + (1 - _DAMPING) * self._sites(others, variance)
        weight, values = _whiten(sites, dtype)
        return Batch(operator.scaled(weight), values), weight, others, variance

    def _evidence(
        self,
        prior: CentredPrior,
        sites: Batch,
        gain: Gain,
        weight: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
    ) -> float:
        if self.family.per_class:  # the first class has no predictor, so no one scale serves
            chances = self.family.expected(
                *(one.reshape(self.count, -1) for one in (mean + self.offset, variance))
            )
            masses = np.log(chances[np.arange(self.count), self.response.astype(int)] + 1e-300)
        else:
            family, predictor, _, _ = self._widened(mean, variance)
            masses = family.log_likelihood(predictor, self.response)
        return log_evidence(prior, sites, gain, site_factor(masses, weight, sites.values, mean, variance))

    def _widened(
        self, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[Family, np.ndarray, np.ndarray, np.ndarray]:
        """The family and predictor that allow for this variance, the variance as taken, and z's sd."""
        family, shape = self.family, (self.count, *self.family.latent_shape)
        if family.latent_shape:  # a response's predictors share one scale
            variance = np.repeat(variance.reshape(shape).mean(axis=1), shape[1])
        sd = np.sqrt(variance + np.square(family.latent_sd))
        predictor = mean.astype(float) + self.offset
        if family.takes("latent_sd"):
            return family.with_sd(sd), predictor, variance, sd
        return family, (predictor / sd).reshape(shape), variance, sd  # a probit sees only that ratio

    def _sites(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Precision, and precision times value, of what each response tells a predictor N(mean, variance)."""
        family, predictor, variance, sd = self._widened(mean, variance)
        slope, curvature = slope_and_curvature(family, predictor, self.response)
        if not family.takes("latent_sd"):
            curvature = np.einsum("ikk->ik", curvature) if family.latent_shape else curvature
            slope, curvature = slope.ravel() / sd, curvature.ravel() / sd**2
        curvature = np.clip(curvature, 1e-6 / sd**2, 1 / sd**2)
        return np.array([curvature, curvature * mean + slope]) / (1 - variance * curvature)


@dataclass(frozen=True, kw_only=True)
class _Imputation(Update):
    responses: LatentLikelihood

    def observe(
        self, states: np.ndarray, forecast: np.ndarray, noise: Noise
    ) -> tuple[Gain | None, np.ndarray]:
        """A long forecast forgets the state, so the calibrated scheme imputes before it."""
        return self.gain, self.responses.impute(
            states if self.step.calibrated else forecast, noise, self.iteration
        )


def _whiten(sites: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    weight = np.sqrt(sites[0])
    return weight.astype(dtype), (sites[1] / weight).astype(dtype)


def _mean_square(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows, dtype=float) / len(rows) + np.finfo(float).tiny
