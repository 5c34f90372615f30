"""The statistical model that `invert` is asked for: regression function, prior and noise."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from lenkf_dist.checks import check_choice, check_integer, check_number, flag
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.families import FAMILIES
from lenkf_dist.methods.sampler.noise_sd import ESTIMATORS
from lenkf_dist.models.forward import ForwardModel
from lenkf_dist.outputs import PathLike

MODELS = ("linear", "network")
PRIORS = ("normal", "spike-slab")


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """The statistical model. The checks here need no data, so they come before any is read."""

    model: str | ForwardModel = "linear"
    intercept: bool = True
    hidden_units: Sequence[int] | None = None
    prior: str | Callable[[np.ndarray], np.ndarray] | None = None
    prior_sd: float | None = None
    spike_sd: float | None = None
    prior_inclusion: float | None = None
    family: str = "gaussian"
    latent_sd: float | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    noise_sd: float | None = None
    noise_column: str | None = None
    noise_covariance: Any = None
    estimator: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, ForwardModel):
            check_choice("model", self.model, MODELS)
        if self.prior is None:
            object.__setattr__(self, "prior", "spike-slab" if self.model == "network" else "normal")
        if not callable(self.prior):
            check_choice("prior", self.prior, PRIORS)
        check_choice("family", self.family, FAMILIES)
        if self.estimator is not None:
            check_choice("estimator", self.estimator, ESTIMATORS)
        for name in ("prior_sd", "spike_sd", "noise_sd", "latent_sd", "prior_inclusion"):
            if getattr(self, name) is not None:
                below = 1 if name == "prior_inclusion" else np.inf
                object.__setattr__(self, name, check_number(name, getattr(self, name), above=0, below=below))
        self._check_together()
        if self.model == "network":
            widths = np.ravel((5, 5, 5) if self.hidden_units is None else self.hidden_units).tolist() or [0]
            object.__setattr__(
                self, "hidden_units", tuple(check_integer("hidden_units", w, 1) for w in widths)
            )

    @cached_property
    def block_root(self) -> np.ndarray | None:
        """The Cholesky factor of the covariance of each block of consecutive rows."""
        given = self.noise_covariance
        if given is None:
            return None
        name = str(given) if self.covariance_file else "--noise-covariance"
        try:
            matrix = _read_matrix(given) if self.covariance_file else np.array(given, float)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"cannot read {name} as a matrix of numbers, without a header: {error}"
            ) from None
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] or not np.isfinite(matrix).all():
            raise InputError(f"{name} must be a finite square matrix, but has shape {matrix.shape}")
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sizes, sizes)).any():
            raise InputError(f"{name} is not symmetric; give the whole covariance matrix of one block")
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError(f"{name} is not positive definite; correct it, or add to its diagonal") from None

    @property
    def covariance_file(self) -> list[PathLike]:
        given = self.noise_covariance
        return [given] if isinstance(given, str) or hasattr(given, "__fspath__") else []

    @property
    def chosen_estimator(self) -> str | None:
        """The noise is estimated if nothing describes it, or if an estimator is named."""
        given = self.noise_sd, self.latent_sd, self.noise_column, self.noise_covariance
        unknown = self.family in ("gaussian", "censored") and all(value is None for value in given)
        return self.estimator or ("augmentation" if unknown else None)

    @property
    def record(self) -> dict[str, Any]:
        """As a result stores them."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["model"] = self.model if isinstance(self.model, str) else "own"
        values["prior"] = self.prior if isinstance(self.prior, str) else "own"
        values["noise_covariance"] = None if self.block_root is None else digest(self.block_root)
        return values | {"estimator": self.chosen_estimator}

    def _check_together(self) -> None:
        is_sparse, has_sd = self.prior == "spike-slab", self.family in ("gaussian", "censored")
        for names, applies, scope in [
            (["hidden_units"], self.model == "network", "--model network"),
            (["spike_sd", "prior_inclusion"], is_sparse, "--prior spike-slab"),
            (["prior_sd"], not callable(self.prior), "the built-in priors"),
            (["noise_sd", "estimator"], has_sd, "--family gaussian or censored"),
            (["noise_column", "noise_covariance"], self.family == "gaussian", "--family gaussian"),
        ]:
            for name in names:
                if getattr(self, name) is not None and not applies:
                    raise InputError(f"{flag(name)} applies only to {scope}; leave it out")
        noises = ("noise_sd", "latent_sd", "noise_column", "noise_covariance")
        if len(given := [flag(name) for name in noises if getattr(self, name) is not None]) > 1:
            raise InputError(f"{' and '.join(given)} each describe the noise; give only one")
        if not isinstance(self.intercept, bool):
            raise InputError(f"intercept must be true or false, not {self.intercept!r}")
        if self.model != "linear" and (self.family == "multinomial" or not self.intercept):
            raise InputError("--family multinomial and --no-intercept apply only to --model linear")


def digest(values: np.ndarray) -> str:
    """In float32, so that another processor's rounding is not taken for a change."""
    with np.errstate(over="ignore"):
        return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:16]


def _read_matrix(path: Any) -> np.ndarray:
    from lenkf_dist.observations.text import read_text

    lines = [line.replace(";" if ";" in line else ",", " ") for line in read_text(path).splitlines()]
    return np.array([line.replace(",", ".").split() for line in lines if line.strip()], float)
