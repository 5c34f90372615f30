"""The runs in runs_*.tar.xz, as a user's program would continue them, and the check of the outcome.

The archives were made from these calls, so a change to one of them, or to the code of `decaying`,
makes a resume fail.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import lenkf_dist
from lenkf_dist.models.lorenz96 import lorenz96_step

STEPS, STORED_STEPS = 12, 9
# In Monte Carlo errors. The script that makes the archive prints how near the release itself comes.
LIMIT = 5


@dataclass(frozen=True)
class Run:
    variable: str  # of inputs/series.nc, or the response in inputs/table.csv
    settings: dict = field(default_factory=dict)
    stop: tuple[str, int] | None = ("stages", STORED_STEPS)  # the phase and its rounds; None if it finished
    output: str = "result.zarr"
    limits: dict = field(default_factory=dict)  # lowered, so that a small run takes a large one's path

    @property
    def is_inversion(self):
        return "stages" in self.settings

    @property
    def smooths(self):
        return self.settings.get("smooth", False)

    def __call__(self, inputs, folder, steps=STEPS, **more):
        settings = self.settings | {"output": folder / self.output, "workers": 0} | more
        if self.is_inversion:
            table = pd.DataFrame(np.genfromtxt(inputs / "table.csv", delimiter=",", names=True))
            return lenkf_dist.invert(table, response=self.variable, columns=["a", "b"], **settings)
        with xr.open_dataset(inputs / "series.nc") as series:
            observations = series[self.variable][:steps].load()
        with ExitStack() as patches:
            for name, limit in self.limits.items():
                patches.enter_context(patch(f"lenkf_dist.{name}", limit))
            return lenkf_dist.assimilate(observations, **settings)


def decaying(x, decay):
    return decay * x


def curve(theta, x):
    return theta[:, :1] * np.exp(theta[:, 1:] * x[:, 0])


def curve_vjp(theta, x, v):
    weighted = v * np.exp(theta[:, 1:] * x[:, 0])
    return np.column_stack([weighted.sum(axis=1), theta[:, 0] * (weighted @ x[:, 0])])


def gridded(variable, **settings):
    return Run(variable, {"members": 128, "shard_size": 64, "train_until": "2000-09"} | settings)


def lstm(**settings):
    usual = {"model": "lstm", "members": 16, "shard_size": 8, "iterations": 4}
    return gridded("field", **usual | settings)


def own(variable="walk", model=None, **settings):
    # Not a Python function, whose digest would change with the interpreter's bytecode.
    usual = {
        "propagate": partial(np.multiply, 0.95),
        "initial_mean": np.zeros(4),
        "initial_covariance": 1.0,
        "model_noise": 0.05,
        "observation_noise": 1.0,
    }
    model = lenkf_dist.StateSpaceModel(**usual | (model or {}))
    return Run(variable, {"model": model, "members": 200, "shard_size": 100} | settings)


def table(variable, stop, **settings):
    return Run(variable, {"members": 64, "shard_size": 32, "draws": 128} | settings, stop)


# Each model has a long memory and each chain a short step, so that the stored members matter.
SLOW = {"persistence": 0.95, "harmonics": 0}
NOISY = SLOW | {"obs_error_sd": 0.7}
PLAIN = {"propagate": decaying, "parameters": {"decay": 0.9}}
LORENZ = {
    "propagate": partial(lorenz96_step, dt=0.05),
    "initial_mean": 2 + np.arange(12) % 5,
    "model_noise": 0.01,
    "positions": np.arange(12),
    "period": 12,
}
NOISES = ["model_noise", "observation_noise"]
CURVE = {"model": lenkf_dist.ForwardModel(curve, curve_vjp, initial=[1, 0.3], vectorized=True)}
NETWORK = {"model": "network", "hidden_units": [2], "members": 16}
# The release's rounds are about 15,000 stages long here, and it stops only between two. So these keep
# about 100 stages on each side of the first round's end.
LONG = {"stages": 15_200, "burn_in": 15_000}
SAMPLING = ("sampling", 1)

RUNS = {
    "field": gridded("field", holdout=0.2, **NOISY),
    "field-mixture": gridded("field", predictive="mixture", iterations=4, model_error_sd=0.3, **NOISY),
    "field-paper": gridded("field", scheme="paper", iterations=4, **NOISY),
    "field-poisson": gridded("counts", family="poisson", iterations=4, **SLOW),
    "lstm": lstm(members=32, shard_size=16, hidden_units=4, lags=2),
    "lstm-paper": lstm(scheme="paper", hidden_units=8, lags=5),
    "lstm-pool": replace(lstm(scheme="paper", hidden_units=2, lags=1), stop=("pooled-stages", STORED_STEPS)),
    "own": own(),
    "own-lorenz96": own("lorenz96", LORENZ),
    "own-letkf": own(model={"positions": np.arange(4)}, method="letkf", localisation=2.0),
    "own-mixture": own(predictive="mixture", iterations=4),
    "own-nonlinear": own(model={"observe": np.arcsinh}, iterations=4),
    "own-bernoulli": own("signs", {"observation_noise": None}, family="bernoulli", iterations=4),
    "own-augmentation": own(model=PLAIN, estimate=["decay"]),
    "own-stochastic": own(estimate=NOISES, estimator="stochastic", passes=2),
    "own-em": replace(own(estimate=NOISES, estimator="em", passes=2), stop=("estimation", 15)),
    "pooled": table("y", SAMPLING, step_size=0.02, **LONG),
    "pooled-em": table("y", ("sampling", 20), estimator="em", step_size=0.02, stages=160, burn_in=40),
    "pooled-forward": table("growth", SAMPLING, step_size=0.02, stages=100, burn_in=0, **CURVE),
    "pooled-warming": table("sign", ("warm-up-1", 1), family="bernoulli", members=32, stages=40),
    "batched": table("y", SAMPLING, batch_size=20, step_size=0.1, noise_sd=1.0, **LONG),
    "printed": table("y", SAMPLING, scheme="paper", prior="spike-slab", noise_sd=1.0, **LONG),
    "diagonal": table("y", ("sampling", 20), estimator="stochastic", stages=160, burn_in=40, **NETWORK),
    "diagonal-warming": table("y", ("warm-up-4", 30), estimator="em", stages=40, **NETWORK),
}
_FINISHED = ["field", "field-poisson", "lstm", "own-stochastic", "own-em", "pooled-forward", "diagonal"]
RUNS |= {f"{name}-finished": replace(RUNS[name], stop=None) for name in _FINISHED}
RUNS["own-finished"] = replace(RUNS["own"], stop=None, output="result.nc")
RUNS["batched-finished"] = table("y", None, batch_size=20, stages=20)
RUNS["printed-finished"] = table("y", None, scheme="paper", noise_sd=1.0, stages=20)

# The runs in each release's archive.
ARCHIVED = {"0.1.0": list(RUNS)}
RUNS["default"] = Run("field", {"members": 400})
RUNS["default-finished"] = Run("field", stop=None)
ARCHIVED["0.2.0"] = ["default", "default-finished", "field", "field-poisson", "lstm", "own-stochastic"]
ARCHIVED["0.2.0"] += ["own-finished", "pooled-em", "diagonal"]

SHORT = {"estimator": "em", "stages": 160, "burn_in": 40}  # a shared estimate of the noise cuts the rounds
BOUNDED = {"transform": "sqrt", "lower_bound": 0, "quantiles": [0.1, 0.9], "draws": 2}
TILED = {"jobs.assimilation.state_space_choices.LARGEST_DENSE_STATE": 0, "methods.tiles.LARGEST_TILE": 6}
NEW_IN_0_3_0 = {
    "smoothed": Run("field", {"members": 128, "smooth": True}),
    "smoothed-finished": Run("field", {"smooth": True}, None),
    "smoothed-halfway": gridded("field", smooth=True, **NOISY),
    "smoothed-bounded": gridded("counts", smooth=True, **BOUNDED | SLOW),
    "own-smoothed": own(smooth=True),
    "own-iterated": own("lorenz96", LORENZ, iterated=True),
    "own-tiled": replace(own("lorenz96", LORENZ), limits=TILED),
    "batched-em": table("y", ("sampling", 20), batch_size=20, step_size=0.1, **SHORT),
    "printed-em": table("y", ("sampling", 20), scheme="paper", **SHORT),
    "poisson-warming": table("visits", ("warm-up-1", 1), family="poisson", members=32, stages=40),
    "poisson-finished": table("visits", None, family="poisson", stages=20),
    "poisson-printed": table("visits", SAMPLING, family="poisson", scheme="paper", stages=700, burn_in=500),
}
RUNS |= NEW_IN_0_3_0
RUNS["smoothed-halfway"] = replace(RUNS["smoothed-halfway"], stop=("smoothing", 4))
ARCHIVED["0.3.0"] = [*NEW_IN_0_3_0, "own-lorenz96", "pooled-em", "pooled-forward", "diagonal"]

BLACK_BOX = {"model": lenkf_dist.ForwardModel(curve, initial=[1, 0.3], vectorized=True, bounds=(-5, 5))}
CHECKED = {"step_size": 0.02, "stages": 100, "burn_in": 0}
NEW_IN_0_4_0 = {
    "checked": table("growth", ("sampling-3", 1), **CHECKED | CURVE),
    "black-box": table("growth", ("warm-up-1", 1), stages=40, **BLACK_BOX),
}
RUNS |= NEW_IN_0_4_0
ARCHIVED["0.4.0"] = [*NEW_IN_0_4_0, "poisson-warming", "smoothed", "smoothed-bounded", "own-smoothed"]
ARCHIVED["0.5.0"] = ["smoothed", "smoothed-bounded", "own-tiled", "black-box"]
ARCHIVED["0.6.0"] = ["smoothed", "smoothed-bounded"]

# A `Filter` of this run's model and settings was saved after STORED_STEPS, by these releases.
CYCLED, SAVED_FILTERS = RUNS["own-augmentation"], ["0.3.0"]


def cycled(cycle, inputs, steps):
    values = xr.load_dataset(inputs / "series.nc")[CYCLED.variable].values
    return xr.concat([cycle.step(one) for one in values[cycle.stage : steps]], "time")


def departures(result, expected):
    """For each variable, the root mean square departure at its worst stage, in Monte Carlo errors."""
    found = {}
    result = result.sel({dim: expected[dim] for dim in ("stage", "passes") if dim in expected.coords})
    for name, moments in expected.items():
        mean, error = moments.values
        assert (result[name].dims, result[name].shape) == (moments.dims[1:], mean.shape), name
        assert np.array_equal(np.isnan(result[name].values), np.isnan(mean)), name
        squares = result[name].copy(data=((result[name].values - mean) / error) ** 2)
        found[name] = float(squares.mean(set(squares.dims) - {"time", "stage"}).max() ** 0.5)
    return found
