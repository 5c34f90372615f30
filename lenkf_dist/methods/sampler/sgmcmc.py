"""The paper's rivals, as kernels for the same phases: SGLD, pSGLD and SGNHT."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Stream
from lenkf_dist.core.step import Step
from lenkf_dist.methods.sampler.kernels import Kernel, Stage
from lenkf_dist.methods.sampler.targets import Plain


@dataclass(frozen=True)
class Sgld(Kernel):
    """Welling and Teh (2011): the forecast alone, with the whole gradient."""

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        step = Step(self.schedule.at(stage.number))
        return {"states": step.forecast(chain["states"], *self._forces(chain, stage))}

    def _forces(self, chain: Arrays, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
        states = chain["states"]
        gradient = self.target.gradient(states, chain["sd"], stage.rows, stage.noise, 1.0)
        return gradient, stage.noise.normal(Stream.FORECAST, 0, states.shape[1], states.dtype)


@dataclass(frozen=True)
class Psgld(Sgld):
    """Li, Chen, Carlson and Carin (2016): RMSprop as the metric, with their default constants."""

    floor: float = 1e-5

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        gradient, normals = self._forces(chain, stage)
        rows = self.target.problem.table.rows if isinstance(self.target, Plain) else 1
        latest = np.square(gradient / rows)
        square = 0.99 * chain.get("square", latest + 1) + 0.01 * latest
        metric = 1 / (self.floor + np.sqrt(square))
        step = Step(self.schedule.at(stage.number))
        states = step.forecast(chain["states"], metric * gradient, np.sqrt(metric) * normals)
        return {"states": states, "square": square}


@dataclass(frozen=True)
class Sgnht(Sgld):
    """Ding and others (2014): momentum, with a friction that adapts to the gradient's noise."""

    @property
    def diffusion(self) -> float:
        """Under a metric every curvature is 1, and this is near critical damping."""
        return 10.0 if isinstance(self.target, Plain) else 1.0

    def advance(self, chain: Arrays, stage: Stage) -> Arrays:
        states, size = chain["states"], self.schedule.at(stage.number)
        gradient, normals = self._forces(chain, stage)
        if "momentum" in chain:
            momentum, friction = chain["momentum"], chain["friction"]
        else:
            momentum = stage.noise.normal(Stream.MOMENTUM, 0, states.shape[1], states.dtype)
            friction = np.full((len(states), 1), self.diffusion, states.dtype)
        momentum = (
            momentum * (1 - size * friction) + size * gradient + sqrt(2 * self.diffusion * size) * normals
        )
        friction = friction + size * (np.square(momentum).mean(axis=1, keepdims=True) - 1)
        return {"states": states + size * momentum, "momentum": momentum, "friction": friction}
