"""The members from phase to phase."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.method import Arrays, Method
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.methods.sampler.collector import Collector, Outcome
from lenkf_dist.methods.sampler.kernels import Kernel
from lenkf_dist.methods.sampler.mode import degrees_of_freedom
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS, NoiseEstimator
from lenkf_dist.methods.sampler.passes import Map
from lenkf_dist.methods.sampler.phase import Phase
from lenkf_dist.methods.sampler.plan import Plan
from lenkf_dist.methods.sampler.targets import Controlled


class Runner(NamedTuple):
    """What an inversion needs of a run."""

    map: Map
    remember: Callable[[str, Callable[[], Arrays]], Arrays]
    complete: Callable[[Method, str], list[Arrays]]  # runs a named method to its end, and fetches its state


@dataclass
class Ensemble:
    """Runs phases one after another, each from where the last one left the members."""

    plan: Plan
    runner: Runner
    chain: Arrays = field(default_factory=dict)
    stages_run: int = 0
    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    _last: Kernel | None = None

    def warm(self, kernel: Kernel, stages: int) -> Outcome:
        return self._run(
            f"warm-up-{len(self.traces) + 1}", Collector(kernel.target, stages, 0, 20, 1), kernel
        )

    def sample(self, kernel: Kernel, stages: int, burn_in: int, name: str) -> Outcome:
        collector = Collector(kernel.target, stages, burn_in, self.plan.points, self.plan.draws)
        return self._run(name, collector, kernel)

    def parameters(self) -> np.ndarray:
        assert self._last is not None
        return self._last.target.parameters(self.chain["states"])

    def _run(self, name: str, collector: Collector, kernel: Kernel) -> Outcome:
        plan, problem, target = self.plan, kernel.target.problem, kernel.target
        estimator = None
        if problem.estimator:
            # Directions that nothing determines add to the misfit as if they were rows.
            unseen = int(target.about.undetermined) if isinstance(target, Controlled) else 0
            estimator = NoiseEstimator(problem.estimator, degrees_of_freedom(problem) + unseen)
        block = plan.block(collector.stages)
        batches = Batches(problem, plan.batch_size, plan.settings.seed)
        chain = self._chain_for(kernel)
        phase = Phase(kernel, batches, collector, estimator, plan.shards, self.stages_run, block, chain)
        outcome = collector.gather(self.runner.complete(phase, name)[:-1])
        self.traces.append((self.stages_run + outcome.stages, outcome.trace))
        self.stages_run, self._last = self.stages_run + collector.stages, kernel
        self.chain = {key: outcome.chain[key] for key in ("states", "sd", "square") if key in outcome.chain}
        return outcome

    def _chain_for(self, kernel: Kernel) -> Arrays:
        target = kernel.target
        if self._last is None:
            # A shared estimate starts where the user says, so that its trace shows it converge.
            if isinstance(target, Controlled) and target.problem.estimator not in SHARED_ESTIMATORS:
                return {"sd": np.full(self.plan.members, target.about.sd)}
            return {"sd": np.full(self.plan.members, target.problem.sd)}
        if isinstance(target, Controlled) and target is not self._last.target:
            return self.chain | {"states": target.about.coordinates(self.parameters()).astype(target.dtype)}
        return self.chain
