"""From a problem to a kernel that is ready to sample: the anchor, the metric and the step size."""

from collections.abc import Callable
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from lenkf_dist.core.step import Schedule
from lenkf_dist.errors import InputError
from lenkf_dist.methods.sampler.approximation import Approximation
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.methods.sampler.kernels import (
    BatchKernel,
    DiagonalKernel,
    Kernel,
    PooledKernel,
    SplitKernel,
)
from lenkf_dist.methods.sampler.mode import Expander, conditional_spread, find_mode
from lenkf_dist.methods.sampler.passes import Expansion, expand, typical_leverage
from lenkf_dist.methods.sampler.problem import Problem
from lenkf_dist.methods.sampler.settings import SamplerSettings
from lenkf_dist.methods.sampler.sgmcmc import Psgld, Sgld, Sgnht
from lenkf_dist.methods.sampler.targets import Controlled, Plain, Target
from lenkf_dist.models.forward import UserRegression
from lenkf_dist.models.priors import NormalPrior, SpikeSlab
from lenkf_dist.models.regression import LinearModel

_BIAS = 0.07  # the relative error in a variance that the step size aims to stay below
_FASTEST, _SLOWEST = 0.9, 0.002  # effective draws per member and stage
_MOST_CHEAP_DENSE = 200
_RIVALS = {"sgld": Sgld, "psgld": Psgld, "sgnht": Sgnht}


class Ready(NamedTuple):
    kernel: Kernel
    kept: int  # how many stages should give enough draws
    burn_in_share: float


def warm_up(ensemble: Ensemble, fit: Expansion | None, dtype: np.dtype) -> Ready:
    """`fit` is the first fit, where the plan has a dense metric."""
    route = ensemble.plan.route
    if route == "printed":
        return _as_printed(ensemble, Plain(ensemble.plan.problem, dtype))
    if route == "diagonal":
        return _diagonal(ensemble, Plain(ensemble.plan.problem, dtype))
    if fit is None:
        return _batched(ensemble, _anchor_by_sampling(ensemble, dtype))
    return _from_mode(ensemble, fit, dtype)


def _as_printed(ensemble: Ensemble, target: Plain) -> Ready:
    """The defaults are the paper's, from sections 4.1 and 4.2."""
    settings = ensemble.plan.settings
    if settings.method != "lenkf":
        printed = {
            "sgld": Schedule(4e-6, 0.6, 1000),
            "psgld": Schedule(5e-6, 0.6, 1000),
            "sgnht": Schedule(1e-4),
        }
        return Ready(_RIVALS[settings.method](target, settings.schedule(printed[settings.method])), 5000, 1)
    if isinstance(target.problem.model, LinearModel):
        return Ready(BatchKernel(target, settings.schedule(Schedule(0.2, 0.6, 100))), 5000, 1)
    schedule = settings.schedule(Schedule(4e-4, 0.9))
    return Ready(SplitKernel(target, schedule, settings.split, settings.iterations), 5000, 3)


def _from_mode(ensemble: Ensemble, fit: Expansion, dtype: np.dtype) -> Ready:
    problem, settings = ensemble.plan.problem, ensemble.plan.settings
    target = _remembered(ensemble, lambda: _at_mode(ensemble, fit), dtype)
    if target.about.undetermined and isinstance(problem.model, UserRegression):
        names = ", ".join(np.array(problem.model.names)[target.about.aliased])
        raise InputError(
            f"at the best fit found, {target.about.anchor}, the data do not determine {names}; "
            "start from a better `initial`, or give a prior"
        )
    if ensemble.plan.route == "batched":
        return _batched(ensemble, target)
    rate = _FASTEST
    if not (problem.is_linear_gaussian and isinstance(problem.prior, NormalPrior)):
        target, rate = _tune(ensemble, target, fit)
    if settings.method != "lenkf":
        size = min(_step_size(rate), 0.1)
        return Ready(_rival(settings, target, size), ceil(200 / size), 0.1)
    # Given γ the likelihood is 1/α times as sharp, and so is any error in its curvature.
    split = settings.split if problem.family is None and isinstance(problem.model, UserRegression) else 1.0
    kernel = PooledKernel(target, settings.schedule(Schedule(split * _step_size(rate))), split)
    return Ready(kernel, max(200 if problem.size <= 500 else 100, ceil(50 / (rate * split))), 0.1)


def _at_mode(ensemble: Ensemble, fit: Expansion) -> Approximation:
    problem = ensemble.plan.problem
    if isinstance(problem.prior, SpikeSlab):
        fit = find_mode(Expander(problem, ensemble.runner.map, fit), problem.prior, fit)
    spread = conditional_spread(fit)
    dense = _dense(problem, fit, fit.anchor[None], spread)
    # A wide matrix costs far more than a batch's gain, and gains little on mild correlations.
    is_mild = problem.size > _MOST_CHEAP_DENSE and (np.linalg.norm(dense.root, axis=1) < 2 * spread).all()
    if ensemble.plan.route == "batched" and is_mild:
        return _diagonal_about(ensemble, fit._replace(curvature=fit.curvature.diagonal()), fit.anchor[None])
    return dense


def _rival(settings: SamplerSettings, target: Target, size: float) -> Kernel:
    schedule = settings.schedule(Schedule(size))
    if settings.method == "sgnht" and isinstance(target, Controlled):
        return Sgnht(target, schedule, diffusion=1.0)  # near critical damping, where every curvature is 1
    return _RIVALS[settings.method](target, schedule)


def _tune(ensemble: Ensemble, target: Controlled, fit: Expansion) -> tuple[Controlled, float]:
    """Find the fastest rate of mixing at which the remainder biases no variance by more than `_BIAS`.

    At the rate e = h/(2 + h), a remainder of slope δ changes the variance by the factor 1/(1 − eδ).
    The measured slope includes the mini-batches' noise, so that is held down too.
    """
    rate = 0.05
    for window in range(6):
        kernel = PooledKernel(target, Schedule(_step_size(rate)), tuning=True)
        chain = ensemble.warm(kernel, int(np.clip(2 / rate, 20, 1000))).chain
        slope = sqrt(chain["total_change"].max() / chain["total_travel"].mean())
        before, rate = rate, float(np.clip(_BIAS / max(slope, 1e-9), max(rate / 8, _SLOWEST), _FASTEST))
        if window in (0, 2) and rate < 0.1:
            target = _remembered(ensemble, lambda: _refitted(ensemble, fit), target.dtype)
        elif window and 0.7 < rate / before < 1.4:
            break
    return target, rate


def _refitted(ensemble: Ensemble, fit: Expansion) -> Approximation:
    """About the members' mean, with curvatures averaged over members where that is possible."""
    problem, members = ensemble.plan.problem, ensemble.parameters()
    expander = Expander(problem, ensemble.runner.map, fit)
    probes = members[:8] if problem.family is None else None
    fit = expander(members.mean(axis=0), float(np.median(ensemble.chain["sd"])), probes)
    return _dense(problem, fit, members, members.std(axis=0))


def _batched(ensemble: Ensemble, target: Controlled) -> Ready:
    h = _batch_step(ensemble, target)
    schedule = ensemble.plan.settings.schedule(Schedule(2 * h / _fraction(ensemble)))
    return Ready(BatchKernel(target, schedule), min(max(200, ceil(60 / h)), 30_000), 0.1)


def _batch_step(ensemble: Ensemble, target: Controlled) -> float:
    """The h at which neither the prior's explicit step nor one row of a batch moves a member far."""
    about, fraction = target.about, _fraction(ensemble)

    def measure() -> dict[str, np.ndarray]:
        root = about.root / about.sd
        return {"leverage": np.array(typical_leverage(target.problem, ensemble.runner.map, root))}

    leverage = float(ensemble.runner.remember(f"leverage-{ensemble.stages_run}", measure)["leverage"])
    return _BIAS / (1 + leverage * (1 - fraction) / fraction)


def _anchor_by_sampling(ensemble: Ensemble, dtype: np.dtype) -> Controlled:
    """With too many parameters for Newton's method, move the anchor to the members until it stays."""
    problem, fraction = ensemble.plan.problem, _fraction(ensemble)

    def about(members: np.ndarray, sd: float) -> Controlled:
        def compute() -> Approximation:
            fit = expand(problem, ensemble.runner.map, members.mean(axis=0), sd, dense=False)
            return _diagonal_about(ensemble, fit, members)

        return _remembered(ensemble, compute, dtype)

    target = about(problem.initial[None], problem.sd)
    h = _batch_step(ensemble, target)
    for _ in range(16):
        # Bias does not matter yet, so the steps are longer.
        ensemble.warm(BatchKernel(target, Schedule(8 * h / fraction)), max(ceil(1.5 / h), 20))
        states, sd = ensemble.chain["states"], float(np.median(ensemble.chain["sd"]))
        shift = np.square(states.mean(axis=0)).sum() / states.var(axis=0).sum()
        settled = shift < 0.1 + 3 / len(states) and abs(sd / target.about.sd - 1) < 0.1
        target = about(ensemble.parameters(), sd)
        if settled:
            break
    return target


def _diagonal(ensemble: Ensemble, target: Plain) -> Ready:
    """pSGLD at falling rates finds a mode for each member, and learns its metric."""
    problem, settings = target.problem, ensemble.plan.settings
    rows, fraction = problem.table.rows, _fraction(ensemble)
    for rate, stages in [(1e-2, 3000), (3e-3, 1000), (1e-3, 1000), (3e-4, 500)]:
        ensemble.warm(Psgld(target, Schedule(2 * rate / rows)), stages * int(np.clip(rows / 500_000, 1, 4)))
    if settings.method != "lenkf":
        stable = _BIAS / (rows**2 * float(ensemble.chain["square"].sum(axis=1).max()))
        size = {"sgld": stable, "psgld": 6e-4 / rows, "sgnht": sqrt(stable)}[settings.method]
        return Ready(_rival(settings, target, size), 2000, 0.1)
    # The first bound holds the batches' noise down, and the second keeps any model stable.
    h = min(2 * _BIAS, 1 / (fraction * problem.size))
    split = 1.0 if problem.family else settings.split
    return Ready(DiagonalKernel(target, settings.schedule(Schedule(2 * h)), split), 2000, 0.1)


def _dense(problem: Problem, fit: Expansion, members: np.ndarray, spread: np.ndarray) -> Approximation:
    prior = problem.prior
    return Approximation.dense(fit, prior.gradient(fit.anchor[None])[0], prior.curvature(members, spread))


def _diagonal_about(ensemble: Ensemble, fit: Expansion, members: np.ndarray) -> Approximation:
    prior = ensemble.plan.problem.prior
    bend = prior.curvature(members, conditional_spread(fit))
    return Approximation.diagonal(fit, prior.gradient(fit.anchor[None])[0], bend, _fraction(ensemble))


def _remembered(ensemble: Ensemble, compute: Callable[[], Approximation], dtype: np.dtype) -> Controlled:
    arrays = ensemble.runner.remember(f"metric-{ensemble.stages_run}", lambda: compute().arrays)
    # A product's bits depend on the memory order, which a resume must not change.
    about = Approximation(**{name: np.asarray(values, order="C") for name, values in arrays.items()})
    return Controlled(ensemble.plan.problem, about, dtype if about.root.ndim == 1 else np.dtype(float))


def _fraction(ensemble: Ensemble) -> float:
    return ensemble.plan.batch_size / ensemble.plan.problem.table.rows


def _step_size(rate: float) -> float:
    return 4 * rate / (1 - rate)
