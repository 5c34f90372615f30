"""What makes an inversion's result untrustworthy."""

import numpy as np

from lenkf_dist.errors import DivergenceError, kw
from lenkf_dist.methods.sampler.diagnostics import LEAST_ESS, MOST_RHAT, Marginals
from lenkf_dist.methods.sampler.ensemble import Ensemble
from lenkf_dist.observations.tables.cells import listing


def check_noise(ensemble: Ensemble, most_plausible_sd: float) -> None:
    if ensemble.problem.estimator and np.median(ensemble.outcome.draws[..., -1]) > most_plausible_sd:
        raise DivergenceError(
            "the run diverged: its residuals are far larger than the response itself; "
            f"lower {kw.step_size}, or leave it and {kw.scheme} unset"
        )


def find_faults(summary: Marginals, ensemble: Ensemble) -> list[str]:
    problem, settings, target, faults = ensemble.problem, ensemble.settings, ensemble.target, []
    names = np.array(problem.model.names)
    if target.undetermined:
        faults.append(
            f"{listing(list(target.aliased))} are collinear or have no effect, so their "
            f"means and sds are arbitrary; leave one out with {kw.columns}, or pass {kw.prior_sd}"
        )
    rhat, ess = np.nan_to_num(summary.rhat[:-1], nan=np.inf), np.nan_to_num(summary.ess[:-1])
    if rhat.max() > MOST_RHAT or ess.min() < LEAST_ESS:
        advice = (
            f"raise {kw.stages} or {kw.members}"
            if settings.calibrated
            else f"raise {kw.stages}, or unset {kw.scheme}"
        )
        if problem.model.is_multimodal:
            advice = "a network's members settle in different modes, so judge it by its predictions"
        elif problem.family and settings.calibrated:
            advice += f", or pass {kw.prior_sd} if a predictor separates the responses"
        faults.append(
            f"the run has not converged: R-hat is up to {rhat.max():.3g} ({names[rhat.argmax()]}) and the "
            f"effective sample size down to {ess.min():.0f} ({names[ess.argmin()]}); {advice}"
        )
    return faults
