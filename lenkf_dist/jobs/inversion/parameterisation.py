"""From the user's bounds and distributions to the coordinates that are sampled."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from lenkf_dist.core.regression import Regression
from lenkf_dist.errors import InputError, kw
from lenkf_dist.models.coordinates import SCORES, Margins, Reparameterised, Whitening
from lenkf_dist.models.forward import UserRegression
from lenkf_dist.models.regression import INTERCEPT
from lenkf_dist.options import RegressionOptions
from lenkf_dist.options.declaring import suggestion
from lenkf_dist.options.kinds import is_distribution

GAUSSIAN_PARTS = "prior_mean", "prior_covariance", "prior_members"


def has_distributions(settings: RegressionOptions) -> bool:
    is_named = isinstance(settings.prior, str) or callable(settings.prior)
    return not is_named or any(getattr(settings, name) is not None for name in GAUSSIAN_PARTS)


def prior_size(settings: RegressionOptions) -> int | None:
    """How many parameters the prior is for, if it says."""
    if isinstance(settings.prior, list | tuple):
        return len(settings.prior)
    if is_distribution(settings.prior):
        law = settings.prior
        parts = [law.mean if hasattr(law, "cov_object") else law.median()]
    else:
        parts = [getattr(settings, name) for name in GAUSSIAN_PARTS]
    return next((np.shape(part)[-1] for part in parts if np.shape(part)), None)


def covers_intercept(settings: RegressionOptions, columns: int) -> bool:
    prior = settings.prior
    return INTERCEPT in prior if isinstance(prior, Mapping) else prior_size(settings) == columns + 1


def reparameterised(model: Regression, settings: RegressionOptions, start: np.ndarray) -> Regression:
    """The model itself, unless it has bounds or its prior is given as distributions."""
    own = model if isinstance(model, UserRegression) else None
    lower, upper = own.near_bounds if own else np.outer([-np.inf, np.inf], np.ones(model.size))
    # A black box is probed in steps of its prior's sd.
    is_whitened = settings.prior == "normal" and settings.prior_sd and not model.has_gradient
    is_bounded, is_started = (
        np.isfinite([lower, upper]).any(),
        own is not None and own.user.initial is not None,
    )
    if not (is_bounded or is_whitened or has_distributions(settings) or (own and not is_started)):
        return model
    coordinates = _joint(model, settings, lower, upper) or _margins(model, settings, lower, upper)
    is_flat = coordinates.laws < 0 if isinstance(coordinates, Margins) else np.zeros(coordinates.size, bool)
    if not is_started:
        if own and is_flat.any():
            name = model.names[int(is_flat.argmax())]
            raise InputError(f"the forward model needs `initial`, since {name} has no prior to start from")
        initial = np.where(is_flat, start, 0.0) if is_flat.any() else np.zeros(coordinates.size)
    else:
        for j in np.flatnonzero((start < coordinates.lower) | (start > coordinates.upper))[:1]:
            raise InputError(
                f"`initial` has {model.names[j]} = {start[j]:g}, but its bounds and prior allow only "
                f"{coordinates.lower[j]:g} to {coordinates.upper[j]:g}"
            )
        initial = coordinates.states(start)
    if not coordinates.admits(initial[None])[0]:
        raise InputError("the prior's mean is beyond the bounds; give an `initial` that is well within them")
    return Reparameterised(model, coordinates, initial)


def _joint(
    model: Regression, settings: RegressionOptions, lower: np.ndarray, upper: np.ndarray
) -> Whitening | None:
    law, size = settings.prior, model.size
    mean, covariance, members = (getattr(settings, name) for name in GAUSSIAN_PARTS)
    spreads = [name for name in ("prior_sd", *GAUSSIAN_PARTS[1:]) if getattr(settings, name) is not None]
    if len(spreads) > 1:
        raise InputError(f"{' and '.join(map(kw, spreads))} each give the prior's spread; give only one")
    if mean is not None and not spreads:
        raise InputError(f"{kw.prior_mean} needs {kw.prior_covariance} or {kw.prior_sd}")
    if hasattr(law, "cov_object"):
        mean, covariance = law.mean, law.cov
    if members is None and len(np.shape(covariance)) < 2:
        return None
    if not model.is_opaque and prior_size(settings) == size - 1 == model.coefficients.sum():
        raise InputError(f"a joint prior must cover the intercept too, as the last of {size} parameters")
    if members is not None:
        members = _numbers(members, kw.prior_members, (None, size), "a row for each member")
        if len(members) < 2:
            raise InputError(f"{kw.prior_members} needs two members or more")
        mean = members.mean(axis=0) if mean is None else mean
        sds = members.std(axis=0, ddof=1)
        scaled = (members - members.mean(axis=0)) / np.where(sds > 0, sds, 1) / (len(members) - 1) ** 0.5
        _, roots, vectors = np.linalg.svd(scaled, full_matrices=False)
    else:
        sds, roots, vectors = _correlation_modes(_numbers(covariance, kw.prior_covariance, (size, size)))
    if not sds.all():
        raise InputError(
            f"the prior gives {model.names[sds.argmin()]} no variance; fix it in the model instead"
        )
    is_kept = roots > 1e-6 * roots[0]
    modes = roots[is_kept, None] * vectors[is_kept] * sds
    # A decomposition leaves signs to chance, and a stored state must mean the same on another machine.
    modes *= np.where(modes / sds @ np.cos(np.arange(size) ** 2) < 0, -1, 1)[:, None]
    return Whitening(_each(0.0 if mean is None else mean, kw.prior_mean, size), modes, lower, upper)


def _correlation_modes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sds, and the correlation's root eigenvalues and eigenvectors (as rows), largest first."""
    sds = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.where(sds > 0, sds, 1) / np.where(sds > 0, sds, 1)[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{kw.prior_covariance} is not symmetric; give the covariance, not a factor of it")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-6 * values[-1]:
        raise InputError(f"{kw.prior_covariance} has a negative eigenvalue, so it is no covariance")
    return sds, np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]


def _margins(model: Regression, settings: RegressionOptions, lower: np.ndarray, upper: np.ndarray) -> Margins:
    """Between two bounds, a flat prior is a uniform one."""
    from scipy import stats  # slow to import, and few runs need it

    laws = _laws(model, settings)
    if settings.prior == "normal" and (settings.prior_sd or settings.prior_covariance is not None):
        count = model.size if prior_size(settings) == model.size else int(model.coefficients.sum())
        given = settings.prior_covariance if settings.prior_sd is None else settings.prior_sd**2
        variances = _each(given, kw.prior_covariance, count)
        if not (variances > 0).all():
            raise InputError(f"the variances in {kw.prior_covariance} must be above 0")
        means = _each(0.0 if settings.prior_mean is None else settings.prior_mean, kw.prior_mean, count)
        normal = stats.norm(means, np.sqrt(variances))
        laws[:count] = [(normal, j) for j in range(count)]
    is_uniform = np.isfinite(upper - lower) & [law is None for law, _ in laws]
    uniform = stats.uniform(np.where(is_uniform, lower, 0), np.where(is_uniform, upper - lower, 1))
    sharers = defaultdict[Any, dict[int, int]](dict)  # of each distribution: parameters, and their places
    for j, (law, place) in enumerate(laws):
        if is_uniform[j] or law is not None:
            sharers[law or uniform][j] = j if is_uniform[j] else place
    lower, upper, quantiles = lower.copy(), upper.copy(), np.full((len(SCORES), model.size), np.nan)
    for law, places in sharers.items():
        # One call serves all that share a distribution, so its own vectors are laid out as their bounds.
        own = list(places)
        picked = list(places.values()) if np.size(law.median()) > 1 else list(range(len(own)))
        ends = np.outer([-np.inf, np.inf], np.ones(max(np.size(law.median()), len(own))))
        ends[:, picked] = lower[own], upper[own]
        quantiles[:, own] = _quantiles(law, *ends)[:, picked]
        least, most = law.support()
        lower[own], upper[own] = np.maximum(ends[0], least)[picked], np.minimum(ends[1], most)[picked]
        for j in (j for j in own if not quantiles[0, j] < quantiles[-1, j]):
            raise InputError(f"the prior of {model.names[j]} is not valid, or has no mass within its bounds")
    has_law, columns = np.isfinite(quantiles[0]), np.full(model.size, -1)
    distinct, columns[has_law] = np.unique(quantiles[:, has_law], axis=1, return_inverse=True)
    return Margins(lower, upper, columns, distinct)


def _laws(model: Regression, settings: RegressionOptions) -> list[tuple[Any, int]]:
    """Each parameter's distribution or None, and its place in one whose arguments are vectors."""
    prior, names, count = settings.prior, list(model.names), int(model.coefficients.sum())
    if isinstance(prior, Mapping):
        for name in (name for name in prior if name not in names):
            raise InputError(
                f"the prior names {name!r}, which is no parameter; {suggestion(str(name), names)}"
            )
        return _singly([prior.get(name) for name in names])
    if isinstance(prior, str) or callable(prior):
        return [(None, 0)] * len(names)
    if (given := prior_size(settings)) not in (None, count, len(names)):
        raise InputError(f"the prior is for {given} parameters, but the model has {len(names)}")
    if isinstance(prior, Sequence):
        laws = _singly(prior)
    else:
        laws = [(prior, j * bool(given)) for j in range(given or count)]
    return laws + [(None, 0)] * (len(names) - len(laws))


def _singly(laws: Sequence[Any]) -> list[tuple[Any, int]]:
    if any(law is not None and (hasattr(law, "cov_object") or np.size(law.median()) > 1) for law in laws):
        raise InputError(f"each distribution in {kw.prior} must be of a single parameter")
    return [(law, 0) for law in laws]


@np.errstate(all="ignore")
def _quantiles(law: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(SCORES, places) within the bounds. Each is found from the nearer tail, which keeps its digits."""
    is_frozen = hasattr(law, "ppf")
    survival, rising, falling = (law.sf, law.ppf, law.isf) if is_frozen else (law.ccdf, law.icdf, law.iccdf)
    below, above = law.cdf(lower), survival(upper)
    mass = np.where(below < 0.5, law.cdf(upper) - below, survival(lower) - above)
    mass[~(mass > 0)] = np.nan
    left, right = below + mass * ndtr(SCORES[:, None]), above + mass * ndtr(-SCORES[:, None])
    table = np.where(left < right, rising(np.minimum(left, 0.5)), falling(np.minimum(right, 0.5)))
    # Where SciPy cannot resolve a tail, the last quantile that it found stands.
    table[~(np.abs(table) < 1e100)] = np.nan
    middle = len(SCORES) // 2
    lows, highs = np.fmin.accumulate(table[middle::-1]), np.fmax.accumulate(table[middle:])
    return np.vstack([lows[:0:-1], highs]).clip(lower, upper)


def _each(given: Any, label: str, size: int) -> np.ndarray:
    return _numbers(np.full(size, given) if np.isscalar(given) else given, label, (size,))


def _numbers(given: Any, label: str, shape: tuple[int | None, ...], layout: str = "") -> np.ndarray:
    try:
        values = np.asarray(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be an array of numbers") from None
    if values.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, values.shape, strict=True)):
        wanted = str(shape).replace("None", "members") + f", {layout}" * bool(layout)
        raise InputError(f"{label} has shape {values.shape}, but the model's parameters need {wanted}")
    if not np.isfinite(values).all():
        raise InputError(f"{label} has values that are missing or infinite")
    return values
