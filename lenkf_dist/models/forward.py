"""The user's own regression function, and the check of its gradient."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lenkf_dist.core.noise import Noise
from lenkf_dist.core.regression import Pullback, Regression
from lenkf_dist.errors import InputError, RunError

# Relative steps of the differences, tried in turn, because a parameter's own scale is unknown.
_STEPS = (1e-6, 1e-4, 1e-8, 1e-2, 1e-10, 1e-12)
_TOLERANCE = 1e-3
_MOST_CHECKED = 256


@dataclass(frozen=True)
class ForwardModel:
    """A response `function(theta, x)` plus noise, for `lenkf_dist.invert`.

    `function` maps parameters (p,) and some rows of predictors (n, columns) to outputs (n,).
    `vjp(theta, x, v)` returns Jᵀv, of shape (p,), where J is the outputs' Jacobian in `theta`.
    The search for the posterior starts at `initial`. With `vectorized`, `theta`, `v` and both
    results have a leading axis of members. Unless `check_gradient` is false, `vjp` is compared
    with finite differences before sampling.
    """

    function: Callable[..., Any]
    vjp: Callable[..., Any]
    _: KW_ONLY
    initial: ArrayLike
    names: Sequence[str] | None = None
    vectorized: bool = False
    check_gradient: bool = True

    @classmethod
    def from_jax(
        cls, function: Callable[..., Any], *, initial: ArrayLike, names: Sequence[str] | None = None
    ) -> "ForwardModel":
        """From a JAX `function(theta, x)`, which is compiled, differentiated and run in float64."""
        try:
            import jax  # noqa: F401
        except ImportError:
            raise InputError("ForwardModel.from_jax needs JAX: pip install 'lenkf-dist[jax]'") from None
        traced = _Traced(function)
        return cls(
            traced.outputs, traced.vjp, initial=initial, names=names, vectorized=True, check_gradient=False
        )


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
    is_opaque = True

    @classmethod
    def build(cls, user: ForwardModel) -> "UserRegression":
        if not (callable(user.function) and callable(user.vjp)):
            raise InputError("a ForwardModel needs two functions: function(theta, x) and vjp(theta, x, v)")
        try:
            initial = np.array(user.initial, float, ndmin=1)
        except (TypeError, ValueError):
            initial = np.empty(0)
        if initial.ndim != 1 or not initial.size or not np.isfinite(initial).all():
            raise InputError("the forward model's `initial` must be a vector of finite numbers")
        if user.names is not None and not len(set(user.names)) == len(user.names) == len(initial):
            raise InputError(f"the forward model needs {len(initial)} distinct names, one per parameter")
        return cls(user, initial, np.full(len(initial), _STEPS[0]))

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
        features = self.features(x)
        cotangent = np.random.default_rng(0).standard_normal(len(features))
        outputs, pullback = self.evaluate(point[None], features)
        claimed, steps = pullback(cotangent[None])[0], self.steps.copy()
        if not (np.isfinite(outputs).all() and np.isfinite(claimed).all()):
            raise InputError(f"the forward model or its vjp is not finite at {point}; change `initial`")
        for j in range(0, len(point), -(-len(point) // _MOST_CHECKED)):
            trials = []
            for step in _STEPS:
                slope = self._slope(point, features, j, step)
                measured = float(slope @ cotangent)
                size = max(float(np.linalg.norm(slope)), abs(claimed[j]), np.finfo(float).tiny)
                trials.append((np.nan_to_num(abs(measured - claimed[j]) / size, nan=np.inf), step, measured))
                # A step too small to move the outputs must not vouch for a gradient of 0.
                if not slope.any() and any(trial[2] for trial in trials):
                    trials.pop()
                elif trials[-1][0] < _TOLERANCE:
                    break
            error, steps[j], measured = min(trials)
            if error > _TOLERANCE and self.user.check_gradient:
                raise InputError(
                    f"the forward model's vjp is wrong for {self.names[j]}: it gives {claimed[j]:.6g} where "
                    f"finite differences give {measured:.6g}; correct it, or pass check_gradient=False"
                )
        return replace(self, steps=steps)

    def _slope(self, point: np.ndarray, features: np.ndarray, index: int, step: float) -> np.ndarray:
        pair = np.tile(point, (2, 1))
        shift = step * max(abs(point[index]), abs(self.initial[index]) or 1.0)
        pair[:, index] += shift, -shift
        above, below = self.evaluate(pair, features)[0]
        return (above - below) / (pair[0, index] - pair[1, index])

    def _call(
        self, role: str, width: int, states: np.ndarray, x: np.ndarray, *rest: np.ndarray
    ) -> np.ndarray:
        function, states = getattr(self.user, role), states.astype(float)

        def call(shape: tuple[int, ...], theta: np.ndarray, *others: np.ndarray) -> np.ndarray:
            try:
                values = np.array(function(theta, x, *others), float)
            except Exception as error:
                raise RunError(
                    f"the forward model's {role} raised {type(error).__name__}: {error}"
                ) from error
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
