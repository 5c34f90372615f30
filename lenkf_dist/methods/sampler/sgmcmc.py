"""The paper's rivals, as kernels for the same phases: SGLD, pSGLD and SGNHT."""

from math import sqrt

import numpy as np

from lenkf_dist.core.noise import Stream
from lenkf_dist.core.step import Step, Update, iterate
from lenkf_dist.methods.sampler.markov import BatchStage, Chains, LocalPrior, MarkovKernel


class Sgld(MarkovKernel):
    """Welling and Teh (2011): the forecast alone, with the whole gradient."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        return chains | {"states": self._moved(chains, stage, LocalPrior(self._gradient(chains, stage)))}

    def _gradient(self, chains: Chains, stage: BatchStage) -> np.ndarray:
        return self.target.gradient(chains["states"], chains["sd"], stage.rows, stage.noise, 1.0)

    def _moved(self, chains: Chains, stage: BatchStage, posterior: LocalPrior) -> np.ndarray:
        update = Update(Step(self.schedule.at(stage.number)))
        return next(iterate(chains["states"], posterior, [update], stage.noise))


class Psgld(Sgld):
    """Li, Chen, Carlson and Carin (2016): RMSprop as the metric, with their default constants."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        gradient = self._gradient(chains, stage)
        latest = np.square(gradient / (1 if self.target.is_controlled else self.target.problem.table.rows))
        square = 0.99 * chains.get("square", latest + 1) + 0.01 * latest
        metric = 1 / (1e-5 + np.sqrt(square))
        posterior = LocalPrior(metric * gradient, np.sqrt(metric))
        return chains | {"states": self._moved(chains, stage, posterior), "square": square}


class Sgnht(Sgld):
    """Ding and others (2014): momentum, with a friction that adapts to the gradient's noise."""

    def advance(self, chains: Chains, stage: BatchStage) -> Chains:
        states, size, noise = chains["states"], self.schedule.at(stage.number), stage.noise
        # Under a metric every curvature is 1, so 1 is near critical damping.
        diffusion = 1.0 if self.target.is_controlled else 10.0
        if "momentum" in chains:
            momentum, friction = chains["momentum"], chains["friction"]
        else:
            momentum = noise.normal(Stream.MOMENTUM, 0, states.shape[1], states.dtype)
            friction = np.full((len(states), 1), diffusion, states.dtype)
        kicks = sqrt(2 * diffusion * size) * noise.normal(Stream.FORECAST, 0, states.shape[1], states.dtype)
        momentum = momentum * (1 - size * friction) + size * self._gradient(chains, stage) + kicks
        friction = friction + size * (np.square(momentum).mean(axis=1, keepdims=True) - 1)
        return chains | {"states": states + size * momentum, "momentum": momentum, "friction": friction}
