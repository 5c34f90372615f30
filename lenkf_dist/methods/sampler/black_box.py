"""A black box before it is sampled: its mode by differences, and each member's start by iterated analyses."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from lenkf_dist.core.method import Arrays, Map
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.errors import InputError, RunError
from lenkf_dist.methods.sampler.approximation import as_matrix, inverse_root
from lenkf_dist.methods.sampler.batches import whole_table
from lenkf_dist.methods.sampler.curved import search
from lenkf_dist.methods.sampler.mode import Expander, conditional_spread, find_mode
from lenkf_dist.methods.sampler.passes import Expansion, expansion_of
from lenkf_dist.methods.sampler.plan import InversionPlan, most_calls
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.surrogate import REMEMBERED_CALLS, has_surrogate
from lenkf_dist.options import SamplerOptions

_MODE_SHARE, _START_SHARE = 0.35, 0.15  # of the calls
_MOST_ANALYSES = 8
_BLOCK = 50  # of a prior's modes
_FEW = 32  # parameters, whose differences are cheap
# Of a parameter's scale. Short differences follow a narrow valley, long ones see past a solver's rounding,
# and the longest past a model's own randomness.
_SHORT, _LONG, _LONGEST = 1e-5, 0.05, 0.2


@dataclass
class Calls:
    """Calls the model on the workers, and counts. A resume reads back what it has paid for."""

    problem: Problem
    run: Map
    remember: Callable[[str, Callable[[], Arrays]], Arrays]
    task_size: int
    count: int = 1  # the job has tried the model once
    failures: int = 0
    is_probing: bool = False  # so far out that a call may raise, whatever the user allows

    def __call__(self, states: np.ndarray) -> np.ndarray:
        def compute() -> Arrays:
            parts = np.array_split(states, -(-len(states) // self.task_size))
            return {"outputs": np.concatenate(list(self.run(self._task, parts)))}

        if len(states) > 1:
            outputs = self.remember(f"calls-{hashlib.sha256(states.tobytes()).hexdigest()[:16]}", compute)
        else:  # a file for each would cost more than it saves
            outputs = compute()
        is_called = self.problem.model.admits(states)
        self.count += int(is_called.sum())
        self.failures += int((is_called & ~np.isfinite(outputs["outputs"]).all(axis=1)).sum())
        return outputs["outputs"].copy()

    def __post_init__(self) -> None:
        self._task = partial(_outputs, self.problem, self.is_probing)


@np.errstate(all="ignore")
def _outputs(problem: Problem, is_probing: bool, states: np.ndarray) -> np.ndarray:
    try:
        return problem.model.evaluate(states, whole_table(problem).features)[0]
    except RunError:
        if not is_probing:
            raise
        return np.full((len(states), problem.table.rows), np.nan)


@dataclass(kw_only=True)
class Differences(Expander):
    """A trial costs one call. The Jacobian follows it by Broyden's update, until it is measured again."""

    calls: Calls
    budget: float
    longest: float
    jacobian: np.ndarray  # (parameters, rows)
    _outputs: dict[bytes, np.ndarray] = field(default_factory=dict)
    _measured: Expansion | None = None
    _needed: int = 0  # calls, by the last differences

    @property
    def is_spent(self) -> bool:
        return self.calls.count >= self.budget

    def outputs(self, anchor: np.ndarray) -> np.ndarray:
        if anchor.tobytes() not in self._outputs:
            self._outputs[anchor.tobytes()] = self.calls(anchor[None])[0]
        return self._outputs[anchor.tobytes()]

    def __call__(self, anchor: np.ndarray, sd: float, probes: np.ndarray | None = None) -> Expansion:
        return expansion_of(
            self.problem, whole_table(self.problem), anchor, sd, self.outputs(anchor), self.jacobian
        )

    def accepted(self, before: Expansion, trial: Expansion) -> Expansion:
        if self.problem.size <= _FEW and (fit := self.measured(trial)):
            return fit
        step, change = trial.anchor - before.anchor, self.outputs(trial.anchor) - self.outputs(before.anchor)
        along = step / self._scales(trial.anchor) ** 2
        self.jacobian = self.jacobian + np.outer(along / (along @ step), change - step @ self.jacobian)
        return self(trial.anchor, trial.sd)

    def measured(self, fit: Expansion) -> Expansion | None:
        """None if the last differences are near enough, or no more can be afforded."""
        size, last = self.problem.size, self._measured
        if last is not None:
            shift = fit.anchor - last.anchor
            distance = (
                shift @ last.curvature @ shift / fit.sd**2 + np.square(shift / self._scales(fit.anchor)).sum()
            )
            if distance <= (0 if size <= _FEW else 1):
                return None
        if last is not None and self.calls.count + self._needed >= self.budget:
            return None
        steps = self.longest * self._scales(fit.anchor)
        if self.longest <= _LONG:
            steps = np.where(self.jacobian.any(axis=1), np.minimum(steps, conditional_spread(fit)), steps)
        self.jacobian, is_ordered = self.jacobian.copy(), self.problem.model.is_ordered
        for block in np.array_split(np.arange(size), max(size // _BLOCK, 1) if is_ordered else 1):
            self._measure(fit.anchor, block, steps)
            self._needed = int(block[-1]) + 1
            if self._needed == size or self.calls.count + 2 > self.budget or self._rest_is_negligible(fit):
                break
        self._measured = self(fit.anchor, fit.sd)
        return self._measured

    def _rest_is_negligible(self, fit: Expansion) -> bool:
        """Whether all the modes not yet measured, moved together at random, hardly move the outputs."""
        shifts = _LONG * Noise(0, 0, range(2)).normal(Stream.START, 1, self.problem.size, float)
        shifts[:, : self._needed] = 0
        changes = whole_table(self.problem).whiten(self.calls(fit.anchor + shifts) - self.outputs(fit.anchor))
        return bool(np.linalg.norm(changes) < _LONG * fit.sd)

    def _measure(self, anchor: np.ndarray, which: np.ndarray, steps: np.ndarray) -> None:
        for sign in (1, -1):  # a call that fails is tried on the other side
            which = which[: max(int(self.budget - self.calls.count), 0)]
            if len(which):
                shifts = np.zeros((len(which), len(anchor)))
                shifts[np.arange(len(which)), which] = sign * steps[which]
                slopes = (self.calls(anchor + shifts) - self.outputs(anchor)) / (sign * steps[which, None])
                is_finite = np.isfinite(slopes).all(axis=1)
                self.jacobian[which[is_finite]], which = slopes[is_finite], which[~is_finite]

    def lengthen(self, longest: float) -> None:
        self.longest, self._measured = longest, None

    def _scales(self, anchor: np.ndarray) -> np.ndarray:
        """Each parameter's prior sd, or else its size."""
        initial = self.problem.initial
        sizes = np.maximum(np.abs(anchor), np.where(initial, np.abs(initial) / 100, 1.0))
        return np.where(self.problem.model.is_standardised, 1.0, sizes)


def start_black_box(problem: Problem, plan: InversionPlan, calls: Calls, settings: SamplerOptions) -> Arrays:
    """The fit at the mode, the members' first states with their outputs, and the calls that they took."""
    jacobian, is_few = np.zeros((problem.size, problem.table.rows)), problem.size <= _FEW
    expander = Differences(
        problem,
        calls.run,
        calls=calls,
        budget=_MODE_SHARE * most_calls(settings),
        longest=_SHORT,
        jacobian=jacobian,
    )
    if not np.isfinite(expander.outputs(problem.initial)).all():
        raise InputError("the forward model fails, or is not finite, where it starts; change `initial`")
    prior, fit = problem.prior.relaxed(), expander(problem.initial, problem.sd)
    again = calls(problem.initial[None])[0]
    is_random = not np.allclose(again, expander.outputs(problem.initial), rtol=1e-9, atol=0)
    if is_few and not is_random:
        fit = find_mode(expander, prior, expander.measured(fit) or fit)
    expander.lengthen(_LONGEST if is_random else _LONG)
    fit = find_mode(expander, prior, expander.measured(fit) or fit)
    analyses = int(np.clip(_START_SHARE * most_calls(settings) / plan.members, 1, _MOST_ANALYSES))
    with np.errstate(all="ignore"):
        fit, start = _settle(expander, fit, Noise(settings.seed, 0, range(plan.members)), analyses)
    return fit.arrays | start | {"calls": np.array([calls.count, calls.failures])}


def _settle(expander: Differences, fit: Expansion, noise: Noise, analyses: int) -> tuple[Expansion, Arrays]:
    """Each member solves for a draw of its own, with the mode's gain, as in an iterated ensemble smoother."""
    problem, jacobian, centre = expander.problem, expander.jacobian, expander.outputs(fit.anchor)
    rows, sd, count = whole_table(problem), np.array([fit.sd]), len(noise.members)
    bend = as_matrix(problem.prior.curvature(fit.anchor[None], conditional_spread(fit)))
    root, null = inverse_root(fit.curvature / fit.sd**2 + bend)
    if null.size:  # the metric will refuse it, and such draws would be absurd
        return fit, {}
    weighted = root.T @ rows.whiten(jacobian) * problem.slopes_and_weights(centre[None], rows, sd)[1]
    window = max(REMEMBERED_CALLS // count, analyses) if has_surrogate(problem) else 0
    tried, tried_outputs = (np.full((count, window, width), np.nan) for width in jacobian.shape)
    slots = iter(range(window - analyses, window))

    def measure(which: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifts = offsets @ root.T
        outputs = expander.calls(fit.anchor + shifts)
        if window:
            tried[which, (slot := next(slots))], tried_outputs[which, slot] = fit.anchor + shifts, outputs
        return rows.whiten(outputs - centre) @ weighted.T + shifts @ bend @ root, outputs

    offsets, outputs, _ = search(measure, noise.normal(Stream.START, 0, problem.size, float), analyses, 0.3)
    states, fits = fit.anchor + offsets @ root.T, problem.log_likelihood(outputs, rows, sd)
    # A member that found no good fit would take long to come in, so it starts as a copy of one that did.
    best = problem.log_likelihood(centre[None], rows, sd)[0]
    informed = float(np.clip(problem.size - np.vdot(root, bend @ root), 1, problem.table.rows))
    is_sound = best - fits < max(informed + 10, 2 * np.quantile(np.nan_to_num(best - fits), 0.25))
    if is_sound.any():
        sound = np.resize(np.flatnonzero(is_sound), count - is_sound.sum())
        states[~is_sound], outputs[~is_sound] = states[sound], outputs[sound]
    else:
        states[:], outputs[:] = fit.anchor, centre
    start = {"states": states, "outputs": outputs}
    if window:
        return fit, start | {"tried": tried, "tried_outputs": tried_outputs}
    # Away from the mode, the many directions that the data do not inform still shift the outputs.
    level = (outputs - (states - fit.anchor) @ jacobian).mean(axis=0)
    return fit._replace(
        gradient=expansion_of(problem, rows, fit.anchor, fit.sd, level, jacobian).gradient
    ), start
