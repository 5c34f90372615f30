"""What a user should be told of a finished run: outliers, failures, overconfidence and drift."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import chdtrc, ndtr

from lenkf_dist.core.moments import Z95
from lenkf_dist.core.unknowns import VARIANCES, Unknown
from lenkf_dist.errors import LenkfWarning, kw
from lenkf_dist.methods.innovations import GROSS
from lenkf_dist.models.state_space.system import System
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.results.state_space import ESTIMATE_ENDS

# A filter is too confident where its errors have this many times their stated variance, beyond all chance.
_WORST_RATIO, _CHANCE = 3.0, 1e-5
_WINDOWS, _SHORTEST_WINDOW = (20, 200), 3
_FEW_MEMBERS = 20
_WORST_PERSISTENCE, _MOST_JUDGED = 0.4, 256  # of the moves; and the components of a variable that are read
_READ = (
    "misfit",
    "observation_count",
    "outlier_count",
    "innovation_rms",
    "innovation_expected_rms",
    "failed_members",
)
# In standard errors. New data alone move an estimate by about two after the first quarter of a single pass.
_LARGEST_DISTANCE, _LARGEST_DRIFT = 0.5, 5.0
_LARGEST_STEADY_DRIFT = 3.0  # if its steps keep to one direction, as they do from a far start
_FEWEST_FOR_A_LAW = 8

Statistics = Mapping[str, np.ndarray]


def statistics_of(result: xr.Dataset) -> dict[str, np.ndarray]:
    found = {name: _loaded(result[name]) for name in _READ if name in result}
    return found if found.keys() & {"misfit", "innovation_rms"} else found | _moves_of(result)


def _moves_of(result: xr.Dataset) -> dict[str, np.ndarray]:
    """(stages, components): how far each analysis moved the mean, and the share of variance that it took."""

    def some(end: str) -> np.ndarray:
        arrays = (array for name, array in result.items() if str(name).endswith(end))
        thinned = (one.thin(dict.fromkeys(one.dims[1:], _stride(one))) for one in arrays)
        return np.hstack([_loaded(one).reshape(len(one), -1) for one in thinned])

    sd = np.where((sd := some("forecast_sd")) > 0, sd, np.inf)
    taken = np.where(sd < np.inf, 1 - np.square(some("analysis_sd") / sd), 0)
    return {"moves": (some("analysis_mean") - some("forecast_mean")) / sd, "taken": taken}


def _stride(array: xr.DataArray) -> int:
    return int(np.ceil((array.size / len(array) / _MOST_JUDGED) ** (1 / max(array.ndim - 1, 1))))


def _loaded(array: xr.DataArray) -> np.ndarray:
    return array.variable.compute(scheduler="synchronous").values


def warn_of(message: str | None) -> None:
    if message:
        warnings.warn(message, LenkfWarning, stacklevel=5)


def about_outliers(found: Statistics, options: OwnModelOptions, first: int = 0) -> str | None:
    """The statistics begin at the stage `first`."""
    counts = np.nan_to_num(found.get("outlier_count", np.zeros(0)))
    if not counts.any():
        return None
    total, limit = int(counts.sum()), options.reject_beyond
    what = f"{total:,} observation{'s were' if total > 1 else ' was'} over {limit or GROSS:g} sd from"
    what += f" the forecast, {'first ' * (total > 1)}at stage {first + np.flatnonzero(counts)[0]}"
    if limit:
        return f"{what}, and left out; outlier_count has each stage's"
    return f"{what}, and still used; mark gaps with NaN, or set {kw.reject_beyond} to leave outliers out"


def about_failures(found: Statistics, first: int = 0) -> str | None:
    if not (counts := np.nan_to_num(found.get("failed_members", np.zeros(0)))).any():
        return None
    return (
        f"propagate failed for {int(counts.sum()):,} member{'s' * int(counts.sum() > 1)}, from stage "
        f"{first + np.flatnonzero(counts)[0]} on; each was replaced, and failed_members counts them"
    )


def about_settling(result: xr.Dataset, unknowns: Sequence[Unknown], distance: float | None) -> str | None:
    """`distance` is that to the maximum. A single pass cannot tell it, and is judged by its drift."""
    if not (
        any(_drifts(result, one) for one in unknowns) if distance is None else distance > _LARGEST_DISTANCE
    ):
        return None
    return (
        f"the estimate of {' and '.join(one.name for one in unknowns)} has not settled, so its interval is "
        f"not to be trusted; use {kw('estimator', 'em')}, or start again from this estimate"
    )


def _drifts(result: xr.Dataset, unknown: Unknown) -> bool:
    rows = np.array([_loaded(result[f"{unknown.name}_trace{end}"]) for end in ESTIMATE_ENDS])
    trace, lower, upper = np.log(rows) if unknown.name in VARIANCES else rows
    steps = np.diff(trace[len(trace) // 4 :])
    moved, error = abs(steps.sum()), (upper[-1] - lower[-1]) / (2 * Z95)
    is_steady = moved > Z95 * np.linalg.norm(steps)
    return not moved <= error * (_LARGEST_STEADY_DRIFT if is_steady else _LARGEST_DRIFT)


def about_members(system: System, options: OwnModelOptions) -> str | None:
    """A heavy-tailed law takes a lost truth for outliers, so nothing in the result need show it."""
    if system.model.log_likelihood is None or options.members >= _FEWEST_FOR_A_LAW:
        return None
    return (
        f"{options.members} members are too few for a log_likelihood: the intervals may be too narrow, and "
        f"the filter may lose the truth with no sign of it; raise {kw.members} to {_FEW_MEMBERS} or more"
    )


def about_confidence(
    found: Statistics, system: System, options: OwnModelOptions, first: int = 0
) -> str | None:
    """Medians over windows of stages, so that a moment's surprise is no alarm."""
    if "moves" in found:
        if (window := _unsound_moves(found["moves"], found["taken"], options.members)) is None:
            return None
        return (
            f"from stage {first + window[0]} to {first + window[-1]} the observations move the filter "
            f"further than it expects, so its intervals are too narrow there; {_advice(system, options)}"
        )
    if "innovation_rms" in found:
        actual, expected = found["innovation_rms"] ** 2, found["innovation_expected_rms"] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (actual - 1) / (expected - 1)  # of the forecast's own error, less the observations'
        # Only the misfit allows for correlations, so without it a stage counts as one observation.
        misfit = found.get("misfit", actual / expected)
        freedom = np.minimum(found["observation_count"], system.size if "misfit" in found else 1)
    else:
        ratio = misfit = found.get("misfit", np.zeros(0))
        freedom = np.ones(len(misfit))
    scored = np.flatnonzero(~np.isnan(misfit + ratio))
    for windows in _windows(scored):
        ratios, medians = np.median(ratio[windows], axis=1), np.median(misfit[windows], axis=1)
        count = freedom[windows].sum(axis=1)
        if (is_clear := (ratios > _WORST_RATIO) & (chdtrc(count, count * medians) < _CHANCE)).any():
            worst = np.where(is_clear, medians, 0).argmax()
            return (
                f"from stage {first + windows[worst, 0]} to {first + windows[worst, -1]} the squared "
                f"forecast errors are {medians[worst]:.3g} times what the filter expects, so its intervals "
                f"are too narrow there; {_advice(system, options)}"
            )
    return None


def _windows(stages: np.ndarray) -> Iterator[np.ndarray]:
    """For each length, the stages in rows of so many."""
    for length in (min(longest, max((len(stages) + 1) // 2, _SHORTEST_WINDOW)) for longest in _WINDOWS):
        if len(windows := stages[len(stages) % length :].reshape(-1, length)):
            yield windows


def _unsound_moves(moves: np.ndarray, taken: np.ndarray, members: int) -> np.ndarray | None:
    """Under any law, a sound filter's moves are uncorrelated in time, with the variance that they take."""
    squares, expected = np.square(moves).mean(axis=1), taken.mean(axis=1)
    products = np.append(0, (moves[1:] * moves[:-1]).mean(axis=1))
    for windows in _windows(np.flatnonzero(squares > 1e-20)):
        # The members' own sampling moves the mean too.
        ratios = np.median(squares[windows], axis=1) / (expected[windows].mean(axis=1).clip(0) + 2 / members)
        is_large = (ratios > _WORST_RATIO) & (chdtrc(windows.shape[1], windows.shape[1] * ratios) < _CHANCE)
        along, scatter = products[windows].sum(axis=1), np.linalg.norm(products[windows], axis=1) + 1e-300
        persists = (along > _WORST_PERSISTENCE * squares[windows].sum(axis=1)) & (
            ndtr(-along / scatter) < _CHANCE
        )
        if (is_clear := is_large | persists).any():
            return windows[is_clear.argmax()]
    return None


def _advice(system: System, options: OwnModelOptions) -> str:
    """The likeliest causes first."""
    members, remedies = options.members, []
    if options.method != "lenkf":
        remedies.append(f"raise {kw.inflation}, set {kw.localisation} or use the default method")
    elif options.inflation or options.localisation is not None:
        remedies.append(f"leave {kw.inflation} and {kw.localisation} to be learnt")
    if system.points is None and system.size > members:
        remedies.append("give the model positions")
    if members < _FEW_MEMBERS or (system.points is None and system.size > members):
        remedies.append(f"raise {kw.members}")
    larger = "raise" if system.model_noise.variances.any() else "give the model a"
    errors = "observation_noise" if system.has_gaussian_noise else "law of observations"
    remedies.append(
        f"check the model and its {errors}, or {larger} model_noise"
        + f", which {kw.estimate} can fit" * system.has_gaussian_noise
    )
    return "; or ".join(remedies)
