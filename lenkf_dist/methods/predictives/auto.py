"""The mixture at each stage where it holds, and the Gaussian where it has holes. The rule is ours.

The mixture holds if the median member has ancestors worth twice its own samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lenkf_dist.core.moments import Estimate, effective_count
from lenkf_dist.core.noise import Noise
from lenkf_dist.core.stage import AdditiveModel, Conclusion, Memory, Plan, Predictive
from lenkf_dist.core.stage_priors import CentredPrior
from lenkf_dist.methods.predictives import Tuning
from lenkf_dist.methods.predictives.gaussian import EnsemblePredictive
from lenkf_dist.methods.predictives.mixture import MixturePrior

_MEMBERS_ASKED = 32


def build(model: AdditiveModel, tuning: Tuning) -> Predictive:
    return AutomaticPredictive(**vars(tuning))


class AutomaticPredictive(EnsemblePredictive):
    keeps_pool = True

    def summarise(self, forecast: np.ndarray, members: range) -> np.ndarray:
        return forecast.reshape(-1, len(members), forecast.shape[1])

    def combine(
        self, model: AdditiveModel, summaries: list[np.ndarray], memory: Memory, noise: Noise
    ) -> CentredPrior:
        samples, error = np.concatenate(summaries, axis=1), model.model_error(noise.stage)
        memory = self.learn_taper(noise.stage, samples[-1], memory)
        mixture = MixturePrior.build(samples.reshape(-1, samples.shape[2]), error)
        weights = mixture.ancestor_weights(mixture.start(samples[-1], noise)[:_MEMBERS_ASKED])
        if np.median(effective_count(weights)) < 2 * len(samples):
            return self.prior(samples[-1], error, memory, noise)
        return replace(mixture, memory=memory)

    def share(self, plan: Plan) -> Plan:
        """The state is small."""
        return plan

    def conclude(
        self, stage: int, plan: Plan, analysis: Estimate, statistics: Sequence[Any]
    ) -> tuple[Conclusion, Memory]:
        if plan.prior.mean is None:
            return Conclusion(stage, plan.prior.estimate, analysis), plan.prior.memory
        return super().conclude(stage, plan, analysis, statistics)
