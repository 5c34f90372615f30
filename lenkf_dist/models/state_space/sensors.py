"""From a stage's raw values, with H or h and V, to the whitened likelihood that a filter takes."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from lenkf_dist.core.covariances import DiagonalCovariance, MatrixCovariance
from lenkf_dist.core.operators import MatrixOperator, Operator, dense, reach_of
from lenkf_dist.errors import InputError
from lenkf_dist.likelihoods.custom import CustomLikelihood
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.latent import LatentLikelihood
from lenkf_dist.likelihoods.linear import LinearLikelihood, Unobserved
from lenkf_dist.likelihoods.nonlinear import NonlinearLikelihood
from lenkf_dist.models.state_space.arguments import as_covariance, as_operator
from lenkf_dist.models.state_space.functions import Calling, UserFunction

AnyLikelihood = LinearLikelihood | LatentLikelihood | NonlinearLikelihood | CustomLikelihood | Unobserved


@dataclass(frozen=True)
class Sensor:
    """How `count` values relate to the state."""

    count: int
    observe: Operator | UserFunction
    noise: MatrixCovariance
    family: Family | None
    is_law: bool = False  # whether `observe` is the log-likelihood itself

    @classmethod
    def build(
        cls, count: int, observe: Any, noise: Any, family: Family | None, size: int, calling: Calling
    ) -> "Sensor":
        if callable(observe):
            if family:
                raise InputError("a family other than gaussian needs a linear observe: indices or a matrix")
            function = UserFunction.wrap("observe", observe, calling, ("stage", "rows"))
            return cls(count, function, _noise(noise, count), None)
        operator = as_operator("observe", observe, size)
        if family and family.per_class:
            if operator.count % count or not operator.count:
                raise InputError(
                    f"observe gives {operator.count} values for {count} responses; "
                    "a multinomial response needs one for each class after the first"
                )
            family = family.build(categories=tuple(map(str, range(operator.count // count + 1))))
        elif operator.count != count:
            cause = f"observe gives {operator.count}" if observe is not None else f"the state has {size}"
            raise InputError(f"the observations have {count} values a stage, but {cause}; check observe")
        if family is None:
            return cls(count, operator, _noise(noise, count), None)
        return cls(count, operator, DiagonalCovariance(np.ones(count)), _with_noise(family, noise, count))

    @classmethod
    def of_law(cls, count: int, log_likelihood: Any, calling: Calling) -> "Sensor":
        function = UserFunction.wrap("log_likelihood", log_likelihood, calling, ("stage",), takes_values=True)
        return cls(count, function, DiagonalCovariance(np.ones(count)), None, is_law=True)

    def likelihood(self, stage: int, values: np.ndarray, noise_factor: float) -> AnyLikelihood:
        """NaN marks a missing value. `noise_factor` multiplies V."""
        if math.isfinite(values @ values) and self._is_linear:
            return _linear(self._whitened, self.noise, self._log_sds, values, noise_factor)
        if np.isinf(values).any():
            raise InputError(f"the observations at stage {stage} have an infinite value; mark gaps with NaN")
        if not len(present := np.flatnonzero(~np.isnan(values))):
            return Unobserved()
        noise = self.noise if len(present) == self.count else _part(self.noise, present)
        if isinstance(self.observe, UserFunction):
            if self.is_law:
                return CustomLikelihood(partial(_terms, self.observe, stage, values), len(present))
            predict = partial(_predict, self.observe, self.count, stage, present, noise)
            return NonlinearLikelihood(predict, noise.whiten(values[present]), _log_sds(noise))
        if self.family:
            return LatentLikelihood(self.observe, values, self.family).take(present)
        operator = _whiten(self.observe.rows(present), noise)
        return _linear(operator, noise, _log_sds(noise), values[present], noise_factor)

    def log_determinant(self, values: np.ndarray) -> float:
        """Of V, over the values that are not missing."""
        present = np.flatnonzero(~np.isnan(values))
        if not len(present):
            return 0.0
        return (self.noise if len(present) == self.count else _part(self.noise, present)).log_determinant

    def reach(self, points: np.ndarray) -> float:
        """How far from its middle a whitened observation sees, at most."""
        if not self._is_linear or not isinstance(self.noise, DiagonalCovariance):
            return math.inf
        if isinstance(self.observe, MatrixOperator):
            return reach_of(self.observe.matrix, points) if sparse.issparse(self.observe.matrix) else math.inf
        return 0.0

    @cached_property
    def _is_linear(self) -> bool:
        return self.family is None and not isinstance(self.observe, UserFunction)

    @cached_property
    def _log_sds(self) -> np.ndarray:
        return _log_sds(self.noise)

    @cached_property
    def _whitened(self) -> Operator:
        assert not isinstance(self.observe, UserFunction)
        return _whiten(self.observe, self.noise)


def _linear(
    whitened: Operator, noise: MatrixCovariance, log_sds: np.ndarray, values: np.ndarray, factor: float
) -> LinearLikelihood:
    if factor == 1:
        return LinearLikelihood(whitened, noise.whiten(values), log_sds)
    scale = factor**-0.5
    return LinearLikelihood(whitened.scaled(scale), noise.whiten(values) * scale, log_sds - math.log(scale))


def _log_sds(noise: MatrixCovariance) -> np.ndarray:
    """Correlated observations share theirs evenly."""
    if isinstance(noise, DiagonalCovariance):
        return np.log(noise.sds)
    return np.full(len(noise.variances), noise.log_determinant / 2 / len(noise.variances))


def _noise(noise: Any, count: int) -> MatrixCovariance:
    if noise is None:
        raise InputError("the observations have no noise; give the model an observation_noise")
    return as_covariance("observation_noise", noise, count, definite=True)


def _with_noise(family: Family, noise: Any, count: int) -> Family:
    """The observation noise is the latent's."""
    if noise is None and not family.in_data_units:
        return family
    if not family.takes("latent_sd"):
        raise InputError("this family's latent noise is 1; leave out observation_noise")
    covariance = _noise(noise, count)
    if not isinstance(covariance, DiagonalCovariance):
        raise InputError("a family other than gaussian needs independent errors; give variances alone")
    return family.with_sd(np.sqrt(covariance.variances))


def _part(noise: MatrixCovariance, rows: np.ndarray) -> MatrixCovariance:
    if isinstance(noise, DiagonalCovariance):
        return DiagonalCovariance(noise.variances[rows])
    return type(noise)(noise.matrix[rows][:, rows])


def _whiten(operator: Operator, noise: MatrixCovariance) -> Operator:
    if isinstance(noise, DiagonalCovariance):
        return operator.scaled(noise.variances**-0.5)
    return MatrixOperator(noise.whiten(dense(operator.matrix).T).T)


def _terms(law: UserFunction, stage: int, values: np.ndarray, states: np.ndarray) -> np.ndarray:
    return law(states, len(values), stage, None, values)


def _predict(
    observe: UserFunction,
    count: int,
    stage: int,
    present: np.ndarray,
    noise: MatrixCovariance,
    states: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """Whitening mixes correlated observations, so a mini-batch of those needs them all."""
    independent = isinstance(noise, DiagonalCovariance)
    wanted = present[rows] if independent else present
    if "rows" in observe.keywords:
        values = observe(states, len(wanted), stage, None, rows=wanted)
    else:
        values = observe(states, count, stage, None)[:, wanted]
    return values / np.sqrt(noise.variances[rows]) if independent else noise.whiten(values)[:, rows]
