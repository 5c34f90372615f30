"""y = H x + N(0, I), and the stage that has no observations."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lenkf_dist.core.covariances import identity_like
from lenkf_dist.core.operators import Batch, Selection, fold
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import Plan
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.core.step import FULL_STEP, Update
from lenkf_dist.likelihoods.evidence import log_evidence, normal_constant


@dataclass(frozen=True)
class LinearLikelihood(Batch):
    log_sds: np.ndarray | None = None  # what whitening took from each row's log density, if that is known

    @property
    def log_constant(self) -> float:
        return normal_constant(self.count, self.log_sds)

    def keeping(self, rows: np.ndarray) -> "LinearLikelihood":
        log_sds = None if self.log_sds is None else self.log_sds[rows]
        return LinearLikelihood(self.operator.rows(rows), self.values[rows], log_sds)

    def function(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As `NonlinearObservations` have it."""
        return (self.operator if len(rows) == self.count else self.operator.rows(rows)).apply(states)

    def plan(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        if not scheme.calibrated:
            return self._as_printed(prior, scheme, stage)
        # Removing mini-batch noise takes a pass over the batches. For a linear H the same pass yields
        # the curvature, so the batches are folded into one and no such noise is left.
        batch, steps = fold(self, scheme.batch_size), scheme.steps(prior.covariance)
        gains = {step: prior.covariance.gain(batch.operator, step.ridge) for step in set(steps)}
        # A shorter first step keeps the member's anomaly anyway, in the state.
        keeps = prior.mean is not None and steps[0].h == 1
        updates = [
            Update(step, gains[step], batch.values, k, keeps and not k) for k, step in enumerate(steps)
        ]
        if keeps and len(steps) == 1:
            prior = prior.for_gain(gains[steps[0]])
        full = gains[steps[0]] if steps[0].ridge == FULL_STEP.ridge else None
        evidence = partial(log_evidence, prior, batch, full, self.log_constant)
        return Plan(prior, updates, scheme.burn_in, batch, log_evidence=evidence)

    def _as_printed(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        """Step 1 of Algorithm 4: each iteration has its own mini-batch and gain, and M is I."""
        metric, updates = identity_like(prior.covariance), []
        for k, (step, rows) in enumerate(scheme.mini_batch_steps(stage, self.count, prior.covariance)):
            batch = self.take(rows)
            updates.append(Update(step, metric.gain(batch.operator, step.ridge), batch.values, k))
        return Plan(prior, updates, scheme.burn_in)

    def as_gaussian(self, prior: CentredPrior, seed: int, stage: int) -> Batch:
        return self

    def predict(self, states: np.ndarray) -> np.ndarray:
        return self.operator.apply(states)

    def padded(self, extra: int) -> "LinearLikelihood":
        """For a state with `extra` more components, which are not observed."""
        return replace(self, operator=self.operator.padded(extra))


class Unobserved:
    count = 0

    def plan(self, prior: CentredPrior, scheme: Scheme, stage: int) -> Plan:
        if prior.mean is not None:  # the members are already exact draws
            return Plan(prior, [STAY], 0)
        updates = [Update(step, iteration=k) for k, step in enumerate(scheme.steps(prior.covariance))]
        return Plan(prior, updates, scheme.burn_in)

    def as_gaussian(self, prior: CentredPrior, seed: int, stage: int) -> Batch:
        variances = prior.covariance.variances
        return Batch(Selection(np.empty(0, int), variances[:0], len(variances)), variances[:0])

    def padded(self, extra: int) -> "Unobserved":
        return self


STAY = Update(FULL_STEP, keeps_anomaly=True)
