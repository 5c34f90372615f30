"""y = h(x) + N(0, I) in a filter, where h has no gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lenkf_dist.core.covariances import smallest_variance
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.core.step import Prior, Update
from lenkf_dist.likelihoods.linearisation import NonlinearObservations
from lenkf_dist.likelihoods.metropolis import plan_metropolis
from lenkf_dist.likelihoods.split import SplitPrior, SplitUpdate, with_latents


@dataclass(frozen=True)
class NonlinearLikelihood(NonlinearObservations):
    def plan(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        if scheme.calibrated:
            return plan_metropolis(self, prior, scheme if prior.may_redraw else scheme.one_full_step, stage)
        # Section 3.4: Langevin steps on (x, γ), with γ started at y, and again at each new mini-batch.
        scales, metric = np.sqrt(prior.covariance.variances), 1 / smallest_variance(prior.covariance)
        updates = [
            SplitUpdate.build(
                step,
                k,
                partial(self._residuals, rows, scales),
                len(rows),
                scheme.split,
                metric,
                step.fraction < 1,
            )
            for k, (step, rows) in enumerate(scheme.mini_batch_steps(stage, self.count, prior.covariance))
        ]
        return _SplitPlan(prior, updates, scheme.burn_in)

    def keeping(self, rows: np.ndarray) -> "NonlinearLikelihood":
        log_sds = None if self.log_sds is None else self.log_sds[rows]
        return NonlinearLikelihood(partial(_among, self.function, rows), self.values[rows], log_sds)

    def padded(self, extra: int) -> "NonlinearLikelihood":
        return replace(self, function=partial(_without_last, self.function, extra))

    def _residuals(
        self, rows: np.ndarray, scales: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        def pull_back(cotangents: np.ndarray) -> np.ndarray:
            """By central differences that are small beside `scales`."""
            gradient = np.empty(states.shape)
            for component, scale in enumerate(scales):
                shift = np.zeros(len(scales))
                shift[component] = width = 1e-3 * scale
                change = self.function(states + shift, rows) - self.function(states - shift, rows)
                gradient[:, component] = np.einsum("ij,ij->i", change, cotangents) / (2 * width)
            return gradient

        return self.values[rows] - self.function(states, rows), pull_back


class _SplitPlan(Plan):
    def of_shard(self, forecast: np.ndarray, noise: Noise) -> tuple[np.ndarray, Prior, Sequence[Update]]:
        start = with_latents(self.prior.start(forecast, noise), len(self.updates[0].values))
        return start, SplitPrior(self.prior), self.updates


def _among(
    function: Callable[..., np.ndarray], kept: np.ndarray, states: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return function(states, kept[rows])


def _without_last(
    function: Callable[..., np.ndarray], extra: int, states: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return function(states[:, :-extra], rows)
