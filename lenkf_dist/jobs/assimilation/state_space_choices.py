"""Choosing the filter that suits a model and the user's settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lenkf_dist.checks import check_choice, check_integer, check_number
from lenkf_dist.core.covariances import DenseCovariance
from lenkf_dist.core.operators import LARGEST_DENSE_STATE
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.core.stage import AdditiveModel, Collector, Predictive
from lenkf_dist.errors import InputError
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.likelihoods.metropolis import LARGEST_RESAMPLED_STATE
from lenkf_dist.methods.baselines import KalmanBaseline
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.fused import fused_if_small
from lenkf_dist.methods.localisation import CorrelationTaper, DistanceTaper, Taper
from lenkf_dist.methods.predictives import Tuning, make_predictive
from lenkf_dist.models.state_space.arguments import is_definite
from lenkf_dist.models.state_space.system import System

METHODS = ("lenkf", "enkf", "letkf")
PREDICTIVES = ("auto", "gaussian", "mixture")


@dataclass(frozen=True)
class FilterChoice:
    method: str
    predictive: str  # "auto" is the mixture at each stage where it holds, and else the Gaussian
    taper: Taper | None
    inflation: float | None
    augmented: int
    settings: Scheme
    is_gaussian: bool  # whether a mean and a variance describe the analysis

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.taper, DistanceTaper) and self.taper.is_sparse

    def build(self, model: AdditiveModel, collectors: Sequence[Collector]) -> Filter:
        if self.method == "lenkf":
            predictive = make_predictive(
                self.predictive, model, Tuning(self.taper, self.inflation, self.augmented)
            )
            return fused_if_small(Filter(model, predictive, self.settings, collectors))
        return KalmanBaseline(
            model=model,
            predictive=Predictive(),
            scheme=self.settings,
            collectors=collectors,
            inflation=self.inflation or 1.0,
            taper=self.taper if isinstance(self.taper, DistanceTaper) else None,
            transform=self.method == "letkf",
        )


def choose_filter(
    system: System,
    nonlinear: bool,
    augmented: int,
    *,
    method: str,
    predictive: str,
    localisation: float | bool | None,
    inflation: float | None,
    members: int,
    shard_size: int | None,
    split: float | None,
    **chain: Any,
) -> FilterChoice:
    """`chain` holds the rest of `choose_scheme`."""
    given = {name for name, value in chain.items() if value not in (None, "calibrated")} - {"seed"}
    if check_choice("method", method, METHODS) != "lenkf":
        given |= {"predictive"} if predictive != "auto" else set()
        given |= {
            name
            for name, value in (("family", system.family), ("split", split), ("estimate", augmented))
            if value
        }
        _refuse(given, f"belongs to the method lenkf, not to {method}")
    elif not nonlinear:
        _refuse({"split"} if split is not None else set(), "applies only where observe is a function")
    elif chain["scheme"] != "paper":
        _refuse(given & {"step_size", "step_decay"}, "has no effect where observe is a function; set split")
    tuned = {
        name
        for name, value in (("localisation", localisation), ("inflation", inflation))
        if value is not None
    }
    predictive = _predictive(
        system, predictive, chain["scheme"], nonlinear and method == "lenkf", tuned, augmented
    )
    gaussian_observations = not nonlinear and system.family is None
    members = check_integer("members", members, 2 + 2 * augmented)
    chain |= {} if split is None else {"split": split}
    settings = choose_scheme(
        mixture=predictive == "mixture",
        members=members,
        shard_size=_shard_size(system, members) if shard_size is None else shard_size,
        gaussian_observations=gaussian_observations or method != "lenkf",
        **chain,
    )
    return FilterChoice(
        method,
        predictive,
        _taper(system, localisation, method, nonlinear, augmented),
        None if inflation is None else check_number("inflation", inflation, least=1),
        augmented,
        settings,
        gaussian_observations and predictive == "gaussian",
    )


def _predictive(
    system: System, choice: str, scheme: str, nonlinear: bool, tuned: set[str], augmented: int
) -> str:
    check_choice("predictive", choice, PREDICTIVES)
    if scheme == "paper" and choice == "gaussian":
        raise InputError("the scheme paper uses the predictive mixture; leave one of them out")
    if scheme == "paper" or choice == "mixture":
        _refuse(
            tuned | ({"estimate"} if augmented else set()), "needs the Gaussian predictive, not the mixture"
        )
        if not _has_density(system):
            raise InputError(
                "the mixture predictive needs a model_noise and an initial_covariance that are positive "
                "definite; use the default scheme and predictive"
            )
        return "mixture"
    suits_mixture = nonlinear and system.size <= LARGEST_RESAMPLED_STATE and not (tuned or augmented)
    return "auto" if choice == "auto" and suits_mixture and _has_density(system) else "gaussian"


def _has_density(system: System) -> bool:
    return is_definite(system.model_noise) and is_definite(system.initial_covariance)


def _taper(system: System, radius: Any, method: str, nonlinear: bool, augmented: int) -> Taper | None:
    if radius is False or (radius is None and (method != "lenkf" or system.size == 1)):
        return None
    if radius is not None:
        radius = check_number("localisation", radius, above=0)
        if system.points is None:
            raise InputError("localisation is a distance, so the model needs positions; or leave it out")
        if nonlinear and method != "lenkf":
            raise InputError(f"{method} cannot localise where observe is a function; leave localisation out")
    if system.points is None:
        return CorrelationTaper()
    dense = system.size <= LARGEST_DENSE_STATE or augmented or isinstance(system.model_noise, DenseCovariance)
    return DistanceTaper(system.points, radius, not dense)


def _shard_size(system: System, members: int) -> int:
    """Small shards where a member is costly, and few enough that tasks stay cheap."""
    return max(min(2**16 // system.size, 50) if system.model.vectorised else 0, 2, members // 16)


def _refuse(names: set[str], reason: str) -> None:
    if names:
        raise InputError(f"{min(names)} {reason}")
