"""The iterated filter, for a propagator that is far from linear over one interval.

Each stage analyses the state before, and the model error since, by y_t = h(g(x_t−1) + u_t) + N(0, I). It
repeats one full step on a linearisation of all that until the line settles, and then propagates the members
again. The idea is Sakov, Oliver and Bertino's (2012) iterative EnKF. The prior and the line are ours.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lenkf_dist.core.covariances import DenseCovariance, DiagonalCovariance, SparseCovariance
from lenkf_dist.core.method import Arrays
from lenkf_dist.core.moments import Estimate, Moments, merged
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.stage import Blocks, Conclusion, Memory, Plan
from lenkf_dist.core.stage_priors import DrawnPrior
from lenkf_dist.likelihoods.evidence import log_evidence
from lenkf_dist.likelihoods.linear import STAY
from lenkf_dist.likelihoods.linearisation import NonlinearObservations
from lenkf_dist.likelihoods.metropolis import solve_linearised
from lenkf_dist.methods.filter import Filter, Report
from lenkf_dist.methods.perturbations import Decorrelated, decorrelated, ensemble_normals
from lenkf_dist.methods.predictives.gaussian import EnsemblePrior


@dataclass(frozen=True, kw_only=True)
class _SolvedPlan(Plan):
    """Its prior's starts are the analysis."""

    memory: Memory


@dataclass(frozen=True)
class IteratedFilter(Filter):
    """For an `AdditiveModel`, an `EnsemblePredictive` and Gaussian noise. One task iterates all members."""

    model: Any
    predictive: Any

    def forecast(self, stage: int, members: range, blocks: Blocks) -> np.ndarray:
        return blocks["samples"]

    def plan(self, stage: int, summaries: list[np.ndarray], memory: Memory) -> Plan:
        if not stage:
            return super().plan(stage, summaries, memory)
        before, noise = np.concatenate(summaries), Noise(self.scheme.seed, stage, range(self.scheme.members))
        size, error = before.shape[1], self.model.model_error(stage)
        memory = self.predictive.learn_taper(stage, before, memory)
        own = self.predictive.prior(before, DiagonalCovariance(np.zeros(size)), memory, noise)
        prior = _with_errors(own, noise) if error.variances.any() else own

        def advance(joint: np.ndarray, members: range | None = noise.members) -> np.ndarray:
            moved = self.model.propagate(stage, members, np.ascontiguousarray(joint[:, :size]))
            return moved + error.colour(joint[:, size:]) if joint.shape[1] > size else moved

        forecast = advance(prior.starts)
        drawn = DrawnPrior(estimate=Moments.of(forecast).estimate, starts=forecast)
        likelihood, extras = self.screened(stage, drawn)
        if not likelihood.count:
            extras["log_likelihood"] = np.zeros(())
            memory = self.predictive.learn(own, own.estimate, np.zeros(size), 0.0, 0.0)
            return _SolvedPlan(drawn, [STAY], 0, extras=extras, memory=memory)
        lagged = NonlinearObservations(
            lambda joint, rows: likelihood.function(advance(joint, None), rows), likelihood.values
        )
        joint, line, gain = solve_linearised(lagged, prior, self.scheme, stage, prior.starts, prior.starts)
        solved, fitted = Moments.of(joint).estimate, Moments.of(line.operator.apply(joint))
        innovation, residual = line.values - [line.operator.apply(prior.mean[None])[0], fitted.mean]
        pull = line.operator.adjoint(residual[None])[0]
        memory = self.predictive.learn(
            own,
            Estimate(solved.mean[:size], solved.variance[:size]),
            pull[:size],
            float(pull @ (solved.mean - prior.mean)),
            float(fitted.variance.sum()),
        )
        extras |= {"misfit": np.array(innovation @ residual / line.count)}
        extras["log_likelihood"] = np.array(log_evidence(prior, line, gain, likelihood.log_constant))
        return _SolvedPlan(replace(drawn, starts=advance(joint)), [STAY], 0, extras=extras, memory=memory)

    def share(self, plan: Plan) -> Plan:
        return Plan(plan.prior, plan.updates, 0) if isinstance(plan, _SolvedPlan) else super().share(plan)

    def conclude(self, stage: int, plan: Plan, reports: Sequence[Report]) -> tuple[Memory, Arrays]:
        if not isinstance(plan, _SolvedPlan):
            return super().conclude(stage, plan, list(reports))
        moments, _, parts = zip(*reports, strict=True)
        conclusion = Conclusion(stage, plan.prior.estimate, merged(moments).estimate, dict(plan.extras))
        return plan.memory, self.record(conclusion, list(zip(*parts, strict=True)))


def _with_errors(prior: EnsemblePrior, noise: Noise) -> EnsemblePrior:
    """The prior of the state and of the standard normals that the model error is made from."""
    size, matrix = len(prior.mean), prior.covariance.matrix
    starts = np.hstack(
        [prior.starts, decorrelated(ensemble_normals(noise, Stream.START, 0, size), prior.starts)]
    )
    covariance = (
        SparseCovariance(sparse.block_diag([matrix, sparse.eye_array(size)], format="csr"))
        if sparse.issparse(matrix)
        else DenseCovariance(linalg.block_diag(matrix, np.eye(size)))
    )
    mean = np.append(prior.mean, np.zeros(size))
    return replace(prior, mean=mean, covariance=covariance, starts=starts, perturb=Decorrelated(starts))
