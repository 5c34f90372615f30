"""The user's own regression function, and the check of its gradient."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import IF_CALLS_FAIL, Pullback, Regression, shown
from lenkf_dist.errors import InputError, RunError

# Relative steps of the differences, tried in turn, because a parameter's own scale is unknown.
_STEPS = (1e-6, 1e-4, 1e-8, 1e-2, 1e-10, 1e-12)
_TOLERANCE = 1e-3
_MOST_CHECKED = 256
_FAR = 1e6  # times the size of a start


@dataclass(frozen=True)
class ForwardModel:
    """A response `function(theta, x)` plus noise, for `lenkf_dist.invert`.

    `function` maps parameters (p,) and some rows of predictors (n, columns) to outputs (n,).
    `vjp(theta, x, v)` returns Jᵀv, of shape (p,), where J is the outputs' Jacobian in `theta`.
    Without it the model is a black box, which is called as seldom as possible, and with all rows.
    The search for the posterior starts at `initial`, by default the middle of the prior. No call has
    `theta` outside `bounds`, a pair (lower, upper). With `vectorized`, `theta`, `v` and both
    results have a leading axis of members. Unless `check_gradient` is false, `vjp` is compared
    with finite differences before sampling.
    """

    function: Callable[..., Any]
    vjp: Callable[..., Any] | None = None
    _: KW_ONLY
    initial: ArrayLike | None = None
    names: Sequence[str] | None = None
    vectorized: bool = False
    check_gradient: bool = True
    bounds: tuple[Any, Any] | None = None

    @classmethod
    def from_jax(
        cls,
        function: Callable[..., Any],
        *,
        initial: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> "ForwardModel":
        """From a JAX `function(theta, x)`, which is compiled, differentiated and run in float64."""
        try:
            import jax  # noqa: F401
        except ImportError:
            raise InputError("ForwardModel.from_jax needs JAX: pip install 'lenkf-dist[jax]'") from None
        traced = _Traced(function)
        model = cls(traced.outputs, traced.vjp, initial=initial, names=names, bounds=bounds)
        return replace(model, vectorized=True, check_gradient=False)


class _Traced:
    """Compiles where it is called, since neither compiled code nor JAX's settings reach the workers."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __reduce__(self) -> tuple[type, tuple]:
        return _Traced, (self._function,)

    def outputs(self, states: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._call(0, states, x)

    def vjp(self, states: np.ndarray, x: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
        return self._call(1, states, x, cotangents)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], ...]:
        import jax

        def vjp(theta: Any, x: Any, cotangent: Any) -> Any:
            return jax.vjp(lambda point: self._function(point, x), theta)[1](cotangent)[0]

        return jax.jit(jax.vmap(self._function, (0, None))), jax.jit(jax.vmap(vjp, (0, None, 0)))

    def _call(self, which: int, *arrays: np.ndarray) -> np.ndarray:
        import jax

        with jax.enable_x64():
            return np.asarray(self._compiled[which](*arrays))


@dataclass(frozen=True)
class UserRegression(Regression):
    """A `ForwardModel` as a `Regression`, with every result of the user's code checked."""

    user: ForwardModel
    initial: np.ndarray
    steps: np.ndarray  # of the differences, relative to each parameter's size
    lower: np.ndarray
    upper: np.ndarray
    may_fail: bool = False  # a call that raises gives NaN
    is_opaque = True

    @classmethod
    def build(cls, user: ForwardModel, size: int | None = None, may_fail: bool = False) -> "UserRegression":
        """Without `initial`, there are `size` parameters, or as many as names or bounds."""
        if not (callable(user.function) and (user.vjp is None or callable(user.vjp))):
            raise InputError("a ForwardModel needs a function(theta, x), and may have a vjp(theta, x, v)")
        lower, upper = _bounds(user.bounds)
        if user.names is not None or lower.ndim:
            size = len(lower) if user.names is None else len(user.names)
        if user.initial is None and not size:
            raise InputError("the forward model needs `initial`, a vector of parameters to start from")
        try:
            initial = np.zeros(size or 0) if user.initial is None else np.array(user.initial, float, ndmin=1)
        except (TypeError, ValueError):
            initial = np.empty(0)
        if initial.ndim != 1 or not initial.size or not np.isfinite(initial).all():
            raise InputError("the forward model's `initial` must be a vector of finite numbers")
        if user.names is not None and not len(set(user.names)) == len(user.names) == len(initial):
            raise InputError(f"the forward model needs {len(initial)} distinct names, one per parameter")
        if lower.ndim and len(lower) != len(initial):
            raise InputError(f"the forward model has {len(initial)} parameters, but bounds for {len(lower)}")
        steps, lower, upper = (np.full(len(initial), values) for values in (_STEPS[0], lower, upper))
        model = cls(user, initial, steps, lower, upper, may_fail)
        for j in np.flatnonzero(~(lower < upper))[:1]:
            raise InputError(f"the lower bound of {model.names[j]} must be below its upper, {upper[j]:g}")
        return model

    @property
    def near_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Without those that stand for no bound, from which a distance would lose a parameter's digits."""
        reach = np.where(self.initial, _FAR * np.abs(self.initial), _FAR**2)
        is_far = (np.minimum(self.initial - self.lower, self.upper - self.initial) > reach) & (
            self.user.initial is not None
        )
        return np.where(is_far, -np.inf, self.lower), np.where(is_far, np.inf, self.upper)

    @property
    def has_gradient(self) -> bool:
        return self.user.vjp is not None

    @property
    def is_vectorized(self) -> bool:
        return bool(self.user.vectorized)

    @property
    def precision(self) -> float:
        """As the steps show at which differences agreed with the vjp."""
        return max(float(np.median(self.steps)) ** 2 * 1e-3, float(np.finfo(float).eps))

    @cached_property
    def names(self) -> list[str]:
        given = self.user.names
        return [f"theta{i + 1}" for i in range(len(self.initial))] if given is None else list(map(str, given))

    def start(self, noise: Noise) -> np.ndarray:
        return np.tile(self.initial, (len(noise.members), 1))

    def features(self, x: np.ndarray) -> np.ndarray:
        features = x.astype(float)
        features.flags.writeable = False  # all members see the same array
        return features

    def evaluate(self, states: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        def pullback(cotangents: np.ndarray) -> np.ndarray:
            return self._call("vjp", len(self.initial), states, features, cotangents)

        return self._call("function", len(features), states, features), pullback

    def jacobian(self, point: np.ndarray, features: np.ndarray) -> np.ndarray:
        """By differences, which take two calls a parameter where the vjp would take one a row."""
        return np.column_stack([self._slope(point, features, j, step) for j, step in enumerate(self.steps)])

    @np.errstate(all="ignore")  # a step may be far too long
    def checked(self, point: np.ndarray, x: np.ndarray) -> "UserRegression":
        """Compare the vjp with differences at `point`, and keep the steps at which they agree best."""
        if not self.has_gradient:
            return self
        features = self.features(x)
        cotangent = np.random.default_rng(0).standard_normal(len(features))
        outputs, pullback = self.evaluate(point[None], features)
        claimed, steps = pullback(cotangent[None])[0], self.steps.copy()
        if not (np.isfinite(outputs).all() and np.isfinite(claimed).all()):
            raise InputError(f"the forward model or its vjp is not finite at {point}; change `initial`")
        # Even the longest step cannot tell a smaller gradient from the outputs' rounding.
        rounding = 100 * np.finfo(float).eps * np.linalg.norm(outputs) / (max(_STEPS) * self._sizes(point))
        least = np.maximum(rounding / _TOLERANCE, np.finfo(float).tiny)
        for j in range(0, len(point), -(-len(point) // _MOST_CHECKED)):
            trials = []
            for step in _STEPS:
                slope = self._slope(point, features, j, step)
                measured = float(slope @ cotangent)
                size = max(float(np.linalg.norm(slope)), abs(claimed[j]), least[j])
                error = abs(measured - claimed[j]) / size
                trials.append((error if np.isfinite(error) else np.inf, step, measured))
                # A step too small to move the outputs must not vouch for a gradient of 0.
                if not slope.any() and any(trial[2] for trial in trials):
                    trials.pop()
                elif trials[-1][0] < _TOLERANCE:
                    break
            error, steps[j], measured = min(trials)
            if _TOLERANCE < error < np.inf and self.user.check_gradient:
                raise InputError(
                    f"the forward model's vjp is wrong for {self.names[j]}: it gives {claimed[j]:.6g} where "
                    f"finite differences give {measured:.6g}; correct it, or pass check_gradient=False"
                )
        return replace(self, steps=steps)

    def _sizes(self, point: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(point), np.where(self.initial, np.abs(self.initial), 1.0))

    def _slope(self, point: np.ndarray, features: np.ndarray, index: int, step: float) -> np.ndarray:
        pair = np.tile(point, (2, 1))
        shift = step * self._sizes(point)[index]
        pair[:, index] = np.clip(
            point[index] + np.array([shift, -shift]), self.lower[index], self.upper[index]
        )
        above, below = self.evaluate(pair, features)[0]
        return (above - below) / (pair[0, index] - pair[1, index])

    def _call(
        self, role: str, width: int, states: np.ndarray, x: np.ndarray, *rest: np.ndarray
    ) -> np.ndarray:
        function, states = getattr(self.user, role), states.astype(float).clip(self.lower, self.upper)

        def call(shape: tuple[int, ...], theta: np.ndarray, *others: np.ndarray) -> np.ndarray:
            try:
                values = np.array(function(theta, x, *others), float)
            except Exception as error:
                if self.may_fail:
                    return np.full(shape, np.nan)
                raise RunError(
                    f"the forward model's {role} raised {type(error).__name__}: {error}"
                    + f", at {shown(theta)}" * (theta.ndim == 1)
                    + f"; {IF_CALLS_FAIL}"
                ) from error
            if values.shape == () and np.isnan(values):
                return np.full(shape, np.nan)
            if values.shape != shape:
                each = "parameter" if rest else "row of x"
                raise InputError(
                    f"the forward model's {role} returned shape {values.shape}, not {shape}; "
                    f"return one value for each {each}"
                )
            return values

        if self.user.vectorized:
            return call((len(states), width), states, *rest)
        return np.array([call((width,), *arguments) for arguments in zip(states, *rest, strict=True)])


def _bounds(given: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two numbers or two vectors. None is no bound."""
    try:
        lower, upper = (np.array(side, float) for side in ((None, None) if given is None else given))
        lower, upper = np.broadcast_arrays(lower, upper)
    except (TypeError, ValueError):
        lower = upper = np.empty((0, 0))
    if lower.ndim > 1:
        raise InputError("`bounds` must be (lower, upper), each a number or one for each parameter")
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
