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
    square_root: bool = False  # whether a single step shrinks the anomalies in place of perturbing them
    learns_noise: bool = False  # whether U, which is 0, may be found from the innovations
    given_start: bool = (
        False  # whether the first members are the user's, and so have a covariance of their own
    )


def make_predictive(name: str, model: AdditiveModel, tuning: Tuning | None = None) -> Predictive:
    return import_module(f"{__name__}.{name}").build(model, tuning or Tuning())
