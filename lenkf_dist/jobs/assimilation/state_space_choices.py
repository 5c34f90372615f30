"""Choosing the filter that suits a model and the user's settings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lenkf_dist.core.covariances import DenseCovariance, DiagonalCovariance
from lenkf_dist.core.operators import LARGEST_DENSE_STATE
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import AdditiveModel, Collector, Predictive
from lenkf_dist.errors import InputError, kw
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.likelihoods.metropolis import LARGEST_RESAMPLED_STATE
from lenkf_dist.methods.baselines import KalmanBaseline
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.fused import fused_if_small
from lenkf_dist.methods.innovations import GROSS, InnovationCheck
from lenkf_dist.methods.iterated import IteratedFilter
from lenkf_dist.methods.localisation import CorrelationTaper, DistanceTaper, Taper
from lenkf_dist.methods.predictives import Tuning, make_predictive
from lenkf_dist.methods.tiles import TiledFilter, cut_into_tiles
from lenkf_dist.models.state_space.arguments import is_definite
from lenkf_dist.models.state_space.system import Survey, System
from lenkf_dist.options import OwnModelOptions
from lenkf_dist.options.kinds import whole

_OF_LENKF = {"scheme", "predictive", "iterations", "burn_in", "batch_size", "step_size", "step_decay"}
_OF_LENKF |= {"split", "family", "estimate", "iterated"}
_OF_THE_GAUSSIAN = {"localisation", "inflation", "estimate", "iterated"}
# More members bear their perturbations, which keep the ensemble Gaussian.
_MOST_FOR_A_SQUARE_ROOT = 40


@dataclass(frozen=True)
class FilterChoice:
    method: str
    predictive: str  # "auto" is the mixture at each stage where it holds, and else the Gaussian
    tuning: Tuning
    settings: Scheme
    is_gaussian: bool  # whether a mean and a variance describe the analysis
    iterated: bool = False
    screen: InnovationCheck | None = None
    tiles: list[np.ndarray] | None = None
    untiled: frozenset[int] = frozenset()

    @property
    def taper(self) -> Taper | None:
        return self.tuning.taper

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.taper, DistanceTaper) and self.taper.is_sparse

    @property
    def is_tiled(self) -> bool:
        """At every stage after the first."""
        return bool(self.tiles) and self.untiled <= {0}

    def for_stage(self, method: Filter, system: System, survey: Survey, options: OwnModelOptions) -> Filter:
        """`method` for a stage that it was built without seeing, whose own survey this is."""
        _screen(self, system, survey, options)
        if self.tiles and isinstance(method, TiledFilter) and survey.reaches:
            return replace(method, untiled=_untiled(self.tiles, system, survey))
        return method

    def build(self, model: AdditiveModel, collectors: Sequence[Collector]) -> Filter:
        parts: dict[str, Any] = {"scheme": self.settings, "collectors": collectors, "screen": self.screen}
        if self.method != "lenkf":
            return KalmanBaseline(
                model=model,
                predictive=Predictive(),
                inflation=self.tuning.inflation or 1.0,
                taper=self.taper if isinstance(self.taper, DistanceTaper) else None,
                transform=self.method == "letkf",
                **parts,
            )
        predictive = make_predictive(self.predictive, model, self.tuning)
        if self.iterated:
            return IteratedFilter(model, predictive, **parts)
        if self.tiles:
            return TiledFilter(model, predictive, tiles=self.tiles, untiled=self.untiled, **parts)
        return fused_if_small(Filter(model, predictive, **parts))


def choose_filter(system: System, survey: Survey, augmented: int, options: OwnModelOptions) -> FilterChoice:
    nonlinear = survey.nonlinear
    method, changed = options.method, set(options.changed) - (set() if augmented else {"estimate"})
    if method != "lenkf":
        _refuse(changed & _OF_LENKF, f"belongs to the method lenkf, not to {method}")
    elif options.iterated:
        _refuse(
            changed & {"iterations", "burn_in", "step_size", "step_decay", "split"},
            f"has no effect with {kw.iterated}",
        )
    elif not nonlinear:
        _refuse(changed & {"split"}, "applies only where observe is a function")
    elif options.calibrated:
        _refuse(
            changed & {"step_size", "step_decay"},
            f"has no effect where observe is a function; set {kw.split}",
        )
    _check_together(system, options, changed)
    predictive = _predictive(system, options, nonlinear and method == "lenkf", changed & _OF_THE_GAUSSIAN)
    is_linear = not nonlinear and system.family is None
    members = whole(2 + 2 * augmented).check(kw.members, options.members)
    settings = choose_scheme(
        options.replace(shard_size=options.shard_size or _shard_size(system, members)),
        is_linear_gaussian=(is_linear or method != "lenkf" or options.iterated) and predictive != "mixture",
    )
    square_root = members <= min(_MOST_FOR_A_SQUARE_ROOT, system.size)
    taper = _taper(system, options.localisation, method, nonlinear, augmented)
    if isinstance(taper, DistanceTaper):
        taper = replace(taper, square_root=square_root)
    is_gaussian = is_linear and predictive == "gaussian"
    tuning = Tuning(
        taper,
        options.inflation,
        augmented,
        square_root=square_root,
        # An estimate would take the learnt noise for its own.
        learns_noise=not (system.model_noise.variances.any() or options.estimate or options.iterated),
        given_start=system.start.ensemble is not None,
    )
    choice = FilterChoice(method, predictive, tuning, settings, is_gaussian, options.iterated)
    is_one_step = (method, settings.iterations, settings.step_size) == ("lenkf", 1, None)
    if is_gaussian and is_one_step and choice.is_sparse and not options.iterated:
        choice = _tiled(choice, system, survey)
    return replace(choice, screen=_screen(choice, system, survey, options))


def _check_together(system: System, options: OwnModelOptions, changed: set[str]) -> None:
    if system.model.log_likelihood is not None:
        _refuse(
            changed & {"method", "scheme", "batch_size"},
            "cannot be changed for a model with a log_likelihood",
        )
    if options.iterated:
        _refuse(changed & {"replace_failed"}, f"cannot be combined with {kw.iterated}")
        if "rng" in system.propagator.keywords - system.parameters.keys():
            raise InputError(f"{kw.iterated} needs a propagate without rng; leave its noise to model_noise")


def _screen(
    choice: FilterChoice, system: System, survey: Survey, options: OwnModelOptions
) -> InnovationCheck | None:
    if not system.has_gaussian_noise:
        _refuse(
            set(options.changed) & {"reject_beyond", "iterated"}, "needs observations with Gaussian noise"
        )
    if options.reject_beyond and survey.correlated:
        raise InputError(f"{kw.reject_beyond} needs independent errors; give observation_noise as variances")
    scores = (
        choice.method == "lenkf"
        and options.calibrated
        and not (system.family and choice.predictive == "mixture")
    )
    is_wanted = options.diagnostics or options.reject_beyond
    return (
        InnovationCheck(options.reject_beyond or GROSS, bool(options.reject_beyond), scores)
        if is_wanted
        else None
    )


def _tiled(choice: FilterChoice, system: System, survey: Survey) -> FilterChoice:
    assert system.points is not None
    tiles = cut_into_tiles(system.points)
    return replace(choice, tiles=tiles, untiled=_untiled(tiles, system, survey)) if len(tiles) > 1 else choice


def _untiled(tiles: list[np.ndarray], system: System, survey: Survey) -> frozenset[int]:
    """A stage is tiled if each observation sees only a small part of a tile's extent."""
    assert system.points is not None
    side = min(np.ptp(system.points[tile], axis=0).max() for tile in tiles)
    first = [] if isinstance(system.initial_covariance, DiagonalCovariance) else [0]
    return frozenset([*first, *(stage for stage, reach in survey.reaches.items() if reach > side / 8)])


def _predictive(system: System, options: OwnModelOptions, nonlinear: bool, tuned: set[str]) -> str:
    choice = options.predictive
    if not options.calibrated and choice != "mixture" and "predictive" in options.changed:
        raise InputError(f"{kw('scheme', 'paper')} uses {kw('predictive', 'mixture')}; leave one of them out")
    if not options.calibrated or choice == "mixture":
        _refuse(tuned, "needs the Gaussian predictive, not the mixture")
        if not _has_density(system):
            raise InputError(
                "the mixture predictive needs a model_noise and an initial_covariance that are positive "
                "definite; use the default scheme and predictive"
            )
        return "mixture"
    suits_mixture = nonlinear and system.size <= LARGEST_RESAMPLED_STATE and not tuned
    return "gaussian" if choice == "auto" and not (suits_mixture and _has_density(system)) else choice


def _has_density(system: System) -> bool:
    return is_definite(system.model_noise) and is_definite(system.initial_covariance)


def _taper(system: System, radius: Any, method: str, nonlinear: bool, augmented: int) -> Taper | None:
    if radius is False or (radius is None and (method != "lenkf" or system.size == 1)):
        return None
    if radius is not None:
        if system.points is None:
            raise InputError(
                f"{kw.localisation} is a distance, so the model needs positions; or leave it out"
            )
        if nonlinear and method != "lenkf":
            raise InputError(
                f"{method} cannot localise where observe is a function; leave {kw.localisation} out"
            )
    if system.points is None:
        return CorrelationTaper()
    dense = system.size <= LARGEST_DENSE_STATE or augmented or isinstance(system.model_noise, DenseCovariance)
    return DistanceTaper(system.points, radius, not dense)


def _shard_size(system: System, members: int) -> int:
    """Small shards where a member is costly, and few enough that tasks stay cheap."""
    return max(min(2**16 // system.size, 50) if system.model.vectorised else 0, 2, members // 16)


def _refuse(names: set[str], reason: str) -> None:
    if names:
        raise InputError(f"{kw(min(names))} {reason}")
