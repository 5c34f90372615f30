"""Each module here is a choice of `predictive`, under its own name, and has `build(model, tuning)`."""

from dataclasses import dataclass
from importlib import import_module

from lenkf_dist.core.stage import AdditiveModel, Predictive
from lenkf_dist.methods.localisation import Taper


@dataclass(frozen=True)
class Tuning:
    """How an ensemble's covariance is corrected."""

    taper: Taper | None = None
    inflation: float | None = None  # None: adaptive
    parameters: int = 0  # the state's last components, which have no place and act everywhere


def make_predictive(name: str, model: AdditiveModel, tuning: Tuning | None = None) -> Predictive:
    return import_module(f"{__name__}.{name}").build(model, tuning or Tuning())
