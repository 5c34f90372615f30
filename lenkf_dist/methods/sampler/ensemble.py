"""The members from phase to phase."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from lenkf_dist.core.method import Arrays, Map, Method
from lenkf_dist.core.step import Schedule
from lenkf_dist.errors import DivergenceError, InputError, kw
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.batches import Batches, whole_table
from lenkf_dist.methods.sampler.calibrated import DiagonalKernel, PooledKernel, TuningKernel
from lenkf_dist.methods.sampler.checked import CheckedKernel, widening_of
from lenkf_dist.methods.sampler.collector import Outcome, PhaseCollector
from lenkf_dist.methods.sampler.curved import CurvedKernel
from lenkf_dist.methods.sampler.diagnostics import effective_size
from lenkf_dist.methods.sampler.kernels import BatchKernel, SplitKernel
from lenkf_dist.methods.sampler.markov import Chains, MarkovKernel
from lenkf_dist.methods.sampler.mode import degrees_of_freedom
from lenkf_dist.methods.sampler.noise_sd import SHARED_ESTIMATORS, NoiseEstimator
from lenkf_dist.methods.sampler.passes import Expansion
from lenkf_dist.methods.sampler.phase import Phase
from lenkf_dist.methods.sampler.plan import InversionPlan, PhasePlan, Planner, may_check, most_calls
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.sgmcmc import Psgld, Sgld, Sgnht
from lenkf_dist.methods.sampler.surrogate import ScreenedKernel, Surrogate, fit_surrogate
from lenkf_dist.methods.sampler.targets import Controlled, Plain, Target
from lenkf_dist.options import SamplerOptions

logger = logging.getLogger(__name__)

_MOST_RECOVERIES = 3
_CARRIED = "square", "outputs", "tried", "tried_outputs"  # of the chains, from one phase to the next
# Stored runs hold these names.
KERNELS: dict[str, type[MarkovKernel]] = {
    "batch": BatchKernel,
    "pooled": PooledKernel,
    "tuning": TuningKernel,
    "split": SplitKernel,
    "diagonal": DiagonalKernel,
    "checked": CheckedKernel,
    "curved": CurvedKernel,
    "screened": ScreenedKernel,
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


class Tally(NamedTuple):
    """What is kept of a phase for planning later ones."""

    accepted: np.ndarray  # (rungs, 2) proposals accepted, and made
    rate: float  # the fewest effective draws of a parameter, per member and stage
    growth: float  # the most that the members' spread in a parameter grew, as a factor


@dataclass
class Ensemble:
    """Runs phases one after another, each from where the last one left the members."""

    problem: Problem
    settings: SamplerOptions
    plan: InversionPlan
    runner: Runner
    fit: Expansion | None  # at the first mode, where the plan has a dense metric
    dtype: np.dtype  # of the states, where it has not
    origin: Chains | None = None  # a black box's first members, whose states are parameters
    calls: np.ndarray = field(default_factory=lambda: np.zeros(2, int))  # of a black box: made, and failed
    phases: list[PhasePlan] = field(default_factory=list)
    traces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    outcome: Outcome = field(init=False)  # of the last phase
    target: Target = field(init=False)  # likewise
    _newest: dict[str, Controlled] = field(default_factory=dict)  # one metric, since each may be large

    def run(
        self, rule: Callable[["Ensemble"], PhasePlan | None], inspect: Callable[["Ensemble"], None]
    ) -> None:
        """Run the phases that are stored, then those that `rule` plans from the ones before, until None.

        `inspect` sees the end of each.
        """

        def planned() -> dict[str, Any]:
            return asdict(phase) if (phase := rule(self)) else {}

        while stored := self.runner.choose(f"phase-{len(self.phases) + 1}", planned):
            self._recovering(replace(PhasePlan(**stored), schedule=Schedule(**stored["schedule"])))
            inspect(self)

    @property
    def planner(self) -> Planner:
        return Planner(self.problem, self.settings, self.plan, len(self.phases))

    @property
    def is_checked(self) -> bool:
        return bool(self.phases) and KERNELS[self.phases[-1].kernel].is_checked

    @property
    def most_calls(self) -> float:
        return np.inf if self.problem.model.has_gradient else most_calls(self.settings)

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

    def _recovering(self, planned: PhasePlan) -> None:
        """A phase that diverges at a step of our choosing is run again, with checks or a shorter step."""
        settings, name = self.settings, planned.name
        is_users = not settings.calibrated or (planned.is_sampling and settings.step_size)
        for attempt in range(1, _MOST_RECOVERIES + 2):
            try:
                return self._run(planned)
            except DivergenceError as error:
                if is_users:
                    advice = f"lower {kw.step_size}, or leave it and {kw.scheme} unset"
                    raise DivergenceError(f"{error}; {advice}") from None
                if attempt > _MOST_RECOVERIES or KERNELS[planned.kernel].is_checked:
                    raise DivergenceError(f"{error}, even with shorter steps. {self._advice}") from None
            if self.plan.is_dense and may_check(self.problem, settings):
                planned = self.planner.warming("checked", planned.metric, 2.0, 24)
            else:
                shorter = replace(planned.schedule, size=planned.schedule.size / 5)
                longer = 1 if planned.is_sampling and settings.stages else 2
                stages, burn_in = longer * planned.stages, longer * planned.burn_in
                planned = replace(planned, schedule=shorter, stages=stages, burn_in=burn_in)
            planned = replace(
                planned, name=f"{planned.name if planned.kernel == 'checked' else name}-again-{attempt}"
            )
            logger.info("%s diverged, and starts again more cautiously", name)
        return None

    @property
    def _advice(self) -> str:
        if self.problem.estimator and self.problem.table.rows <= self.problem.size:
            return f"So few rows hardly bound the noise; pass {kw.noise_sd}, or lower {kw.prior_sd}"
        cause = "The posterior may be improper, or the model not finite there"
        return f"{cause}; give a {kw.prior}, or give a ForwardModel bounds"

    def _run(self, planned: PhasePlan) -> None:
        problem, plan, first, estimator = self.problem, self.plan, self.stages_run, None
        target = self.controlled(planned.metric) if planned.metric else Plain(problem, self.dtype)
        if problem.estimator:
            # Directions that nothing determines add to the misfit as if they were rows.
            estimator = NoiseEstimator(problem.estimator, degrees_of_freedom(problem) + target.undetermined)
            if planned.kernel == "batch" and not planned.is_sampling:
                # A member's step grows with its σ², and on a wide table its first misfit is huge.
                estimator = replace(estimator, most=2 * target.sd)
        start = self._start(planned, target)
        kernel = self._kernel(planned, target, start)
        batches = Batches(
            problem, problem.table.rows if kernel.is_checked else plan.batch_size, self.settings.seed
        )
        collector = PhaseCollector(target, planned.stages, planned.burn_in, planned.points, planned.draws)
        phase = Phase(kernel, batches, collector, estimator, plan.shards, first, planned.round_length, start)
        self.outcome, self.target = collector.gather(self.runner.complete(phase, planned.name)[:-1]), target
        self.phases.append(planned)
        self.traces.append((first + self.outcome.stages, self.outcome.trace))
        chains, ess = self.outcome.chains, np.nan_to_num(effective_size(self.outcome)[:-1]).min()
        rate = max(float(ess), 1) / (plan.members * planned.stages)
        growth = 1.0
        if isinstance(kernel, CheckedKernel):
            growth = float((widening_of(kernel.target, chains["states"]) / kernel.widening).max())
        self.tallies.append(Tally(chains.get("total_accepted", np.zeros((0, 2))), rate, growth))
        self.calls = self.calls + chains.get("total_calls", np.zeros(2)).astype(int)

    def _kernel(self, planned: PhasePlan, target: Target, start: Chains | float) -> MarkovKernel:
        kind = KERNELS[planned.kernel]
        if not issubclass(kind, CheckedKernel):
            return kind(target, planned.schedule, planned.split, self.settings.iterations)
        assert isinstance(target, Controlled) and isinstance(start, dict)
        widening = widening_of(target, start["states"])
        if kind is not ScreenedKernel:
            return kind(target, planned.schedule, widening=widening)
        fit = partial(fit_surrogate, self.problem, whole_table(self.problem), start, target.about.root)
        arrays = self.runner.remember(f"surrogate-{self.stages_run}", fit)
        surrogate = Surrogate(
            self.problem.model, **{name: np.array(a, order="C") for name, a in arrays.items()}
        )
        return ScreenedKernel(target, planned.schedule, widening=widening, surrogate=surrogate)

    def _start(self, planned: PhasePlan, target: Target) -> Chains | float:
        is_checked, members = KERNELS[planned.kernel].is_checked, self.plan.members
        # A shared estimate starts where the user says, so that its trace shows it converge.
        sd = self.problem.sd if self.problem.estimator in SHARED_ESTIMATORS else target.sd
        if self.origin and not self.phases:
            return self.origin | {"states": target.states(self.origin["states"]), "sd": np.full(members, sd)}
        if is_checked and not self.is_checked:
            # Draws of the approximation can be far off a curved ridge, so all start on it, at the mode.
            assert self.fit is not None
            states = target.states(np.tile(self.fit.anchor, (members, 1)))
            return Chains(states=states, sd=np.full(members, sd))
        if not self.phases:
            return sd
        last, is_same = self.outcome.chains, planned.metric == self.phases[-1].metric
        chains = Chains(states=last["states"] if is_same else target.states(self.parameters()), sd=last["sd"])
        return cast(Chains, {key: part for key, part in last.items() if key in _CARRIED} | chains)
