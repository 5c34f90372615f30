"""The members from phase to phase."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lenkf_dist.core.method import Arrays, Map, Method
from lenkf_dist.core.step import Schedule
from lenkf_dist.errors import InputError, kw
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.batches import Batches
from lenkf_dist.methods.sampler.calibrated import DiagonalKernel, PooledKernel, TuningKernel
from lenkf_dist.methods.sampler.collector import Outcome, PhaseCollector
from lenkf_dist.methods.sampler.kernels import BatchKernel, SplitKernel
from lenkf_dist.methods.sampler.markov import Chains, MarkovKernel
from lenkf_dist.methods.sampler.mode import degrees_of_freedom
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS, NoiseEstimator
from lenkf_dist.methods.sampler.passes import Expansion
from lenkf_dist.methods.sampler.phase import Phase
from lenkf_dist.methods.sampler.plan import InversionPlan, PhasePlan
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.sgmcmc import Psgld, Sgld, Sgnht
from lenkf_dist.methods.sampler.targets import Controlled, Plain, Target
from lenkf_dist.options import SamplerOptions

# Stored runs hold these names.
KERNELS: dict[str, Callable[..., MarkovKernel]] = {
    "batch": BatchKernel,
    "pooled": PooledKernel,
    "tuning": TuningKernel,
    "split": SplitKernel,
    "diagonal": DiagonalKernel,
    "sgld": Sgld,
    "psgld": Psgld,
    "sgnht": Sgnht,
}


class Runner(NamedTuple):
    """What an inversion needs of a run. What is remembered or chosen is read back on a resume."""

    map: Map
    remember: Callable[[str, Callable[[], Arrays]], Arrays]
    choose: Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]]
    complete: Callable[[Method, str], list[Arrays]]  # runs a named method to its end, and fetches its state


@dataclass
class Ensemble:
    """Runs phases one after another, each from where the last one left the members."""

    problem: Problem
    settings: SamplerOptions
    plan: InversionPlan
    runner: Runner
    fit: Expansion | None  # at the first mode, where the plan has a dense metric
    dtype: np.dtype  # of the states, where it has not
    phases: list[PhasePlan] = field(default_factory=list)
    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    outcome: Outcome = field(init=False)  # of the last phase
    target: Target = field(init=False)  # likewise
    _newest: dict[str, Controlled] = field(default_factory=dict)  # one metric, since each may be large

    def run(self, rule: Callable[["Ensemble"], PhasePlan | None]) -> None:
        """Run the phases that are stored, then those that `rule` plans from the ones before, until None."""

        def planned() -> dict[str, Any]:
            return asdict(phase) if (phase := rule(self)) else {}

        while stored := self.runner.choose(f"phase-{len(self.phases) + 1}", planned):
            self._run(replace(PhasePlan(**stored), schedule=Schedule(**stored["schedule"])))

    @property
    def stages_run(self) -> int:
        return sum(phase.stages for phase in self.phases)

    @property
    def fraction(self) -> float:
        return self.plan.batch_size / self.problem.table.rows

    def parameters(self) -> np.ndarray:
        return self.target.parameters(self.outcome.chains["states"])

    def controlled(self, metric: str, compute: Callable[[], Approximation] | None = None) -> Controlled:
        """The target under the approximation of that name, which is computed unless it is stored."""

        def computed() -> Arrays:
            if compute is None:
                raise InputError(
                    f"cannot resume: the checkpoint has lost {metric}; pass {kw('overwrite', True)}"
                )
            return vars(compute())

        if metric not in self._newest:
            arrays = self.runner.remember(metric, computed)
            # A product's bits depend on the memory order, which a resume must not change.
            about = Approximation(**{name: np.asarray(values, order="C") for name, values in arrays.items()})
            dtype = self.dtype if about.root.ndim == 1 else np.dtype(float)
            self._newest = {metric: Controlled(self.problem, about, dtype)}
        return self._newest[metric]

    def _run(self, planned: PhasePlan) -> None:
        problem, plan, first, estimator = self.problem, self.plan, self.stages_run, None
        target = self.controlled(planned.metric) if planned.metric else Plain(problem, self.dtype)
        if problem.estimator:
            # Directions that nothing determines add to the misfit as if they were rows.
            estimator = NoiseEstimator(problem.estimator, degrees_of_freedom(problem) + target.undetermined)
        kernel = KERNELS[planned.kernel](target, planned.schedule, planned.split, self.settings.iterations)
        batches = Batches(problem, plan.batch_size, self.settings.seed)
        collector = PhaseCollector(target, planned.stages, planned.burn_in, planned.points, planned.draws)
        start = self._start(planned, target)
        phase = Phase(kernel, batches, collector, estimator, plan.shards, first, planned.round_length, start)
        self.outcome, self.target = collector.gather(self.runner.complete(phase, planned.name)[:-1]), target
        self.phases.append(planned)
        self.traces.append((first + self.outcome.stages, self.outcome.trace))

    def _start(self, planned: PhasePlan, target: Target) -> Chains | float:
        if not self.phases:
            # A shared estimate starts where the user says, so that its trace shows it converge.
            return self.problem.sd if self.problem.estimator in SHARED_ESTIMATORS else target.sd
        last, is_same = self.outcome.chains, planned.metric == self.phases[-1].metric
        chains = Chains(states=last["states"] if is_same else target.states(self.parameters()), sd=last["sd"])
        return chains | {"square": last["square"]} if "square" in last else chains
