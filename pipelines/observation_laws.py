"""Observations that are not Gaussian, given as a log-likelihood: against an exact filter, and a tuned EnKF.

python -m pipelines.observation_laws [--quick | --publish] [--json]
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

import lenkf_dist
from pipelines.lorenz96 import Experiment, flags, publish_table, sakov_oke

PERSISTENCE, NOISE = 0.9, 0.19  # of a state whose variance is 1
Law = Callable[[np.ndarray, np.ndarray], np.ndarray]


def heavy_tailed(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Student's t with 2 degrees of freedom and a scale of 0.3."""
    return -1.5 * np.log1p(np.square((values - states) / 0.3) / 2)


def volatility(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """y ~ N(0, exp x)"""
    return -(states + values**2 * np.exp(-states)) / 2


def contaminated(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Unit errors, of which one in ten has a standard deviation of 10."""
    squares = np.square(values - states) / 2
    return np.logaddexp(np.log(0.9) - squares, np.log(0.01) - squares / 100)


LAWS: dict[str, tuple[Law, Callable[[np.ndarray, np.random.Generator], np.ndarray]]] = {
    "heavy_tailed": (heavy_tailed, lambda truth, rng: truth + 0.3 * rng.standard_t(2, truth.shape)),
    "volatility": (volatility, lambda truth, rng: np.exp(truth / 2) * rng.standard_normal(truth.shape)),
}


def filter_on_a_grid(law: Law, observations: np.ndarray) -> np.ndarray:
    """The exact means and standard deviations."""
    grid, moments = np.linspace(-7, 7, 701), []
    density = np.exp(-(grid**2) / 2)
    transition = np.exp(-np.square(grid[:, None] - PERSISTENCE * grid) / (2 * NOISE))
    for values in observations:
        density = density * np.exp(law(grid, values))
        density /= density.sum()
        moments.append((mean := density @ grid, np.sqrt(density @ np.square(grid - mean))))
        density = transition @ density
    return np.transpose(moments)


def against_the_grid(name: str, seed: int, stages: int, members: int = 100) -> dict[str, float]:
    """Root mean square errors of the mean and of the sd, in the exact filter's sds."""
    (law, draw), rng = LAWS[name], np.random.default_rng(seed)
    truth = rng.standard_normal((stages, 1))
    for stage in range(1, stages):
        truth[stage] = PERSISTENCE * truth[stage - 1] + NOISE**0.5 * truth[stage]
    observations = draw(truth, rng)
    model = lenkf_dist.StateSpaceModel(
        propagate=lambda x: PERSISTENCE * x,
        initial_mean=[0.0],
        initial_covariance=1,
        model_noise=NOISE,
        log_likelihood=law,
    )
    result = lenkf_dist.assimilate(observations, model=model, members=members, seed=seed, workers=0)
    mean, sd = filter_on_a_grid(law, observations)
    errors = np.array([result.analysis_mean.values[:, 0] - mean, result.analysis_sd.values[:, 0] - sd]) / sd
    return dict(
        zip(("mean_error", "sd_error"), np.sqrt(np.square(errors).mean(axis=1)).tolist(), strict=True)
    )


def with_outliers(seed: int, stages: int) -> Experiment:
    clean, rng = sakov_oke(seed, stages), np.random.default_rng([seed, 1])
    errors = (clean.observations - clean.truth) * np.where(rng.random(clean.truth.shape) < 0.1, 10, 1)
    return replace(clean, observations=clean.truth + errors)


def against_an_enkf(seed: int, stages: int) -> dict[str, dict[str, float]]:
    """40 members. The EnKF gets the best of a grid of settings on these very data."""
    data = with_outliers(seed, stages)

    def enkf(noise: float, rejects: float | None) -> dict[str, float]:
        gaussian = replace(data, model=replace(data.model, observation_noise=noise))
        settings = {"method": "enkf", "members": 40, "reject_beyond": rejects, "seed": seed}
        tried = (
            gaussian.scores(localisation=r, inflation=f, **settings)
            for r, f in product((15, 30), (1.02, 1.05))
        )
        return min(tried, key=lambda scores: scores["rmse"])

    own = replace(data.model, observation_noise=None, log_likelihood=contaminated)
    with warnings.catch_warnings(action="ignore", category=lenkf_dist.LenkfWarning):
        return {
            "log_likelihood": replace(data, model=own).scores(members=40, seed=seed),
            "enkf": enkf(10.9, None),  # the errors' true variance
            "enkf_rejecting": enkf(1.0, 3.0),
        }


def publish(scores: dict[str, dict[str, float]]) -> None:
    laws = {"heavy_tailed": "Student's t noise, 2 degrees of freedom", "volatility": "stochastic volatility"}
    filters = {
        "log_likelihood": "`log_likelihood`, untuned",
        "enkf": "EnKF with the errors' true variance, best of four settings",
        "enkf_rejecting": "EnKF with `reject_beyond=3`, best of four settings",
    }
    for name, titles, columns in (
        ("laws", laws, {"mean_error": "error of the mean", "sd_error": "error of the sd"}),
        ("outliers", filters, {"rmse": "RMSE", "coverage": "95% coverage"}),
    ):
        rows = [[title, *(scores[run][key] for key in columns)] for run, title in titles.items()]
        publish_table(name, "observation_laws", "benchmarks.md", ["", *columns.values()], rows)


def main(argv: list[str] | None = None) -> None:
    args = flags(__doc__).parse_args(argv)
    seeds, stages = (range(1), 30) if args.quick else (range(3), 300)
    runs = [
        {name: against_the_grid(name, seed, stages) for name in LAWS} | against_an_enkf(seed, 2 * stages)
        for seed in seeds
    ]
    scores = {
        name: {key: float(np.mean([run[name][key] for run in runs])) for key in row}
        for name, row in runs[0].items()
    }
    for name, row in scores.items():
        print(f"{name:<18}" + "".join(f"{key} {value:.3f}   " for key, value in row.items()))
    if args.publish:
        publish(scores)
    if args.json:
        print(json.dumps(scores))


if __name__ == "__main__":
    main()
