"""Published twin experiments that an untuned filter finds hard, beside the scores of tuned ones.

python -m pipelines.hard_setups [--quick | --only RUN ... | --publish] [--json]

The set-ups and the published scores are those of DAPPER 1.7's `mods/`, under its names for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import lenkf_dist
from lenkf_dist.models.lorenz96 import lorenz96_step
from pipelines.lorenz96 import Experiment, averaged, publish_table, sakov_oke, tabulate

Step = Callable[[np.ndarray], np.ndarray]


def runge_kutta(states: np.ndarray, slope: Step, dt: float, steps: int) -> np.ndarray:
    for _ in range(steps):
        first = slope(states)
        second = slope(states + dt / 2 * first)
        third = slope(states + dt / 2 * second)
        states = states + dt / 6 * (first + 2 * (second + third) + slope(states + dt * third))
    return states


def twin(
    seed: int, stages: int, step: Step, mean: np.ndarray, variance: float, noise: float, **more: Any
) -> Experiment:
    """A truth that follows the filter's own model, with every component observed."""
    rng = np.random.default_rng(seed)
    truth = [mean + np.sqrt(variance) * rng.standard_normal(len(mean))]
    for _ in range(stages - 1):
        truth.append(step(truth[-1][None])[0])
    model = lenkf_dist.StateSpaceModel(
        propagate=step, initial_mean=mean, initial_covariance=variance, observation_noise=noise, **more
    )
    observations = truth + np.sqrt(noise) * rng.standard_normal((stages, len(mean)))
    return Experiment(model, np.array(truth), observations, stages // 10)


def lorenz63_slope(states: np.ndarray) -> np.ndarray:
    x, y, z = states.T
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T


def lorenz63(seed: int, stages: int) -> Experiment:
    """sakov2012"""
    step = partial(runge_kutta, slope=lorenz63_slope, dt=0.01, steps=25)
    return twin(seed, stages, step, np.array([1.509, -1.531, 25.46]), 2.0, 2.0)


def lorenz96_steps(states: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        states = lorenz96_step(states, 0.05)
    return states


def long_interval(steps: int, seed: int, stages: int) -> Experiment:
    """sakov2008, observed at every so many steps."""
    step = partial(lorenz96_steps, steps=steps)
    return twin(seed, stages, step, np.eye(40)[0], 0.001, 1.0, positions=np.arange(40), period=40)


def without_positions(size: int, seed: int, stages: int) -> Experiment:
    """From a first guess as good as the observations. Only the last stage is scored."""
    start = lorenz96_steps(8 + np.random.default_rng([seed, 1]).standard_normal(size), 200)
    found = twin(seed, stages, partial(lorenz96_steps, steps=1), start, 1.0, 1.0)
    return Experiment(found.model, found.truth, found.observations, stages - 1)


def advection(ring: np.ndarray) -> np.ndarray:
    """Lorenz-96's slope without its forcing."""
    padded = np.concatenate([ring[..., -2:], ring, ring[..., :1]], axis=-1)
    return (padded[..., 3:] - padded[..., :-3]) * padded[..., 1:-2] - ring


def two_scale_slope(state: np.ndarray) -> np.ndarray:
    """Wilks's (2005) constants: 8 slow variables, 32 fast ones for each, F = 20, h = 1 and b = c = 10."""
    slow, fast = state[:8], state[8:]
    return np.concatenate(
        [
            advection(slow) + 20 - fast.reshape(8, 32).sum(axis=1),
            advection(10 * fast[::-1])[::-1] + slow.repeat(32),
        ]
    )


def truncated_slope(slow: np.ndarray) -> np.ndarray:
    """A straight line stands in for the fast variables."""
    return advection(slow) + 20 - (0.74 + 0.82 * slow)


def two_scale(seed: int, stages: int) -> Experiment:
    """wilks05: the filter's model lacks the fast variables, and it is told of no model noise."""
    rng, truth = np.random.default_rng(seed), np.empty((stages, 8))
    state = np.eye(264)[0] + 0.1 * rng.standard_normal(264)
    for stage in range(stages):
        truth[stage], state = state[:8], runge_kutta(state, two_scale_slope, 0.005, 10)
    model = lenkf_dist.StateSpaceModel(
        propagate=partial(runge_kutta, slope=truncated_slope, dt=0.05, steps=1),
        initial_mean=np.eye(8)[0],
        initial_covariance=0.01,
        observation_noise=0.1,
    )
    return Experiment(model, truth, truth + 0.1**0.5 * rng.standard_normal(truth.shape), stages // 10)


class Setup(NamedTuple):
    make: Callable[[int, int], Experiment]
    stages: int
    settings: dict[str, Any]
    published: str = ""


RUNS = {
    "lorenz63": Setup(lorenz63, 1000, {"members": 10}, "0.54, EnKF-N"),
    "lorenz63_iterated": Setup(lorenz63, 1000, {"members": 10, "iterated": True}, "0.31, iEnKS"),
    "interval_0.4": Setup(partial(long_interval, 8), 500, {"members": 20}),
    "interval_0.4_iterated": Setup(partial(long_interval, 8), 500, {"members": 20, "iterated": True}),
    "interval_0.6": Setup(partial(long_interval, 12), 500, {"members": 25}),
    "interval_0.6_iterated": Setup(
        partial(long_interval, 12), 500, {"members": 25, "iterated": True}, "0.46, iEnKS"
    ),
    "seven_members": Setup(sakov_oke, 1000, {"members": 7}, "0.22, LETKF"),
    "two_scale": Setup(two_scale, 1000, {"members": 100}),
    "no_positions": Setup(partial(without_positions, 1000), 11, {"members": 32}),
}


def run(name: str, data_sets: int, quick: bool, workers: int | None) -> dict[str, float]:
    make, stages, settings, _ = RUNS[name]
    stages = max(stages // 25, 3) if quick else stages
    return averaged(
        [
            make(seed, stages).scores(seed=seed, workers=workers, smooth=True, **settings)
            for seed in range(data_sets)
        ]
    )


TITLES = {
    "lorenz63": "Lorenz-63, `sakov2012`",
    "interval_0.4": "Lorenz-96, interval 0.4",
    "interval_0.6": "Lorenz-96, interval 0.6",
    "seven_members": "Lorenz-96, `sakov2008`",
    "two_scale": "two-scale Lorenz, `wilks05`, truncated, no `model_noise`",
    "no_positions": "Lorenz-96 of 1,000 components without positions, at stage 10",
}


def publish(scores: dict[str, dict[str, float]]) -> None:
    def cell(name: str, prefix: str) -> str:
        return f"{scores[name][f'{prefix}rmse']:.2f} ({scores[name][f'{prefix}coverage']:.2f})"

    rows = [
        [
            TITLES.get(name, "the same, `iterated=True`"),
            one.settings["members"],
            cell(name, ""),
            one.published,
            cell(name, "smoothed_") * (name != "no_positions"),  # whose last stage alone is scored
        ]
        for name, one in RUNS.items()
    ]
    header = ["set-up", "members", "filter", "published", "smoother"]
    publish_table("hard_setups", "hard_setups", "benchmarks.md", header, rows)


def main(argv: list[str] | None = None) -> None:
    notes = {name: one.published and f"published: {one.published}" for name, one in RUNS.items()}
    tabulate(argv, __doc__, notes, run, 5, publish)


if __name__ == "__main__":
    main()
