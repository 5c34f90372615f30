"""Strongly nonlinear observations of small systems, against a particle filter and the tuned EnKF.

    python -m pipelines.nonlinear_observation [--quick | --publish] [--json]

Errors of the mean and of the spread are root mean squares over stages and components, in units of
the particle filter's root mean variance.
"""

import argparse
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

import lenkf_dist

MEMBERS = 200
INFLATIONS = (1.0, 1.05, 1.1, 1.2, 1.4)
STEP_SIZES = (0.002, 0.01, 0.5)


def grow(states: np.ndarray, stage: int) -> np.ndarray:
    """The growth model of Gordon, Salmond and Smith (1993)."""
    return states / 2 + 25 * states / (1 + states**2) + 8 * np.cos(1.2 * stage)


def turn(states: np.ndarray, stage: int) -> np.ndarray:
    return states @ np.array([[0.9, 0.3], [-0.3, 0.9]])


MODELS = {
    # The observation hides the sign, so the filtering distribution often has two modes.
    "square": lenkf_dist.StateSpaceModel(
        propagate=grow,
        initial_mean=[0.0],
        initial_covariance=10.0,
        model_noise=10.0,
        observe=lambda states: states**2 / 20,
        observation_noise=1.0,
    ),
    # Large values are seen sharply and small ones hardly at all, so it is skewed.
    "exponential": lenkf_dist.StateSpaceModel(
        propagate=turn,
        initial_mean=[0.0, 0.0],
        initial_covariance=1.0,
        model_noise=0.3,
        observe=np.exp,
        observation_noise=0.25,
    ),
}


@dataclass(frozen=True)
class Track:
    mean: np.ndarray
    sd: np.ndarray
    crps: float
    coverage: float


def draw(mean: np.ndarray, variance: float, rng: np.random.Generator) -> np.ndarray:
    return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)


def simulate(model: lenkf_dist.StateSpaceModel, stages: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    truth = [draw(np.array(model.initial_mean), model.initial_covariance, rng)]
    for stage in range(1, stages):
        truth.append(draw(model.propagate(truth[-1], stage), model.model_noise, rng))
    return np.array(truth), draw(model.observe(np.array(truth)), model.observation_noise, rng)


def crps(draws: np.ndarray, truth: np.ndarray) -> float:
    """Of one stage's draws, (members, components), averaged over the components."""
    count = len(draws)
    pairs = (2 * np.arange(count) + 1 - count) @ np.sort(draws, axis=0) / count**2
    return float(np.mean(np.abs(draws - truth).mean(axis=0) - pairs))


def particle_filter(
    model: lenkf_dist.StateSpaceModel, truth: np.ndarray, observations: np.ndarray, count: int, seed: int
) -> Track:
    """The bootstrap filter, with systematic resampling."""
    rng, rows = np.random.default_rng([seed, count]), []
    particles = draw(np.tile(model.initial_mean, (count, 1)), model.initial_covariance, rng)
    for stage, values in enumerate(observations):
        if stage:
            particles = draw(model.propagate(particles, stage), model.model_noise, rng)
        misfits = np.square(values - model.observe(particles)).sum(axis=1) / (2 * model.observation_noise)
        totals = np.exp(misfits.min() - misfits).cumsum()
        particles = particles[
            np.searchsorted(totals, (rng.uniform() + np.arange(count)) / count * totals[-1])
        ]
        below = (particles < truth[stage]).mean(axis=0)
        inside = np.mean((below > 0.025) & (below < 0.975))
        rows.append((particles.mean(axis=0), particles.std(axis=0), crps(particles, truth[stage]), inside))
    mean, sd, score, coverage = map(np.array, zip(*rows, strict=True))
    return Track(mean, sd, score.mean(), coverage.mean())


def filtered(
    model: lenkf_dist.StateSpaceModel, truth: np.ndarray, observations: np.ndarray, **settings: Any
) -> Track:
    result = lenkf_dist.assimilate(observations, model=model, members=MEMBERS, keep_draws=True, **settings)
    score = np.mean([crps(draws, state) for draws, state in zip(result.draws.values, truth, strict=True)])
    inside = (result.analysis_lower.values <= truth) & (truth <= result.analysis_upper.values)
    return Track(result.analysis_mean.values, result.analysis_sd.values, float(score), inside.mean())


def scores(tracks: list[Track], references: list[Track]) -> dict[str, float]:
    means, sds = (
        np.array([[getattr(one, name) for one in both] for both in (tracks, references)])
        for name in ("mean", "sd")
    )
    unit = np.square(sds[1]).mean()
    return {
        "mean_error": float(np.sqrt(np.square(means[0] - means[1]).mean() / unit)),
        "spread_error": float(np.sqrt(np.square(sds[0] - sds[1]).mean() / unit)),
        "spread_ratio": float(np.sqrt(np.square(sds[0]).mean() / unit)),
        "crps": float(np.mean([one.crps for one in tracks])),
        "coverage": float(np.mean([one.coverage for one in tracks])),
    }


def compare(
    model: lenkf_dist.StateSpaceModel, data_sets: int, stages: int, particles: int
) -> dict[str, dict[str, float]]:
    data = [simulate(model, stages, seed) for seed in range(data_sets)]
    references = [particle_filter(model, *one, particles, seed) for seed, one in enumerate(data)]

    def scored(**settings: Any) -> dict[str, float]:
        """Empty if the filter diverges on any data set."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                tracks = [filtered(model, *one, seed=seed, **settings) for seed, one in enumerate(data)]
        except lenkf_dist.DivergenceError:
            return {}
        return scores(tracks, references)

    def best(tried: list[dict[str, float]]) -> dict[str, float]:
        return min(filter(None, tried), key=lambda row: row["crps"], default={})

    few = [particle_filter(model, *one, MEMBERS, seed) for seed, one in enumerate(data)]
    return {
        "particle_filter": scores(references, references),
        "default": scored(),
        "gaussian_predictive": scored(predictive="gaussian"),
        "paper": best([scored(scheme="paper", burn_in=19, step_size=size) for size in STEP_SIZES]),
        "enkf_tuned": best([scored(method="enkf", inflation=inflation) for inflation in INFLATIONS]),
        "few_particles": scores(few, references),
    }


TITLES = {
    "particle_filter": "reference",
    "default": "default",
    "gaussian_predictive": '`predictive="gaussian"`',
    "few_particles": f"particle filter, {MEMBERS} particles",
    "enkf_tuned": "EnKF, tuned",
    "paper": "section 3.4 as printed",
}


def publish(name: str, scores: dict[str, dict[str, float]]) -> None:
    from pipelines.lorenz96 import publish_table  # only `python -m` finds it

    columns = {
        "mean_error": "error of mean",
        "spread_error": "error of sd",
        "crps": "CRPS",
        "coverage": "coverage",
    }
    rows = [
        [title + ", which diverges" * (not scores[run]), *(scores[run].get(key, "") for key in columns)]
        for run, title in TITLES.items()
    ]
    publish_table(name, "nonlinear_observation", "paper-lorenz96.md", ["filter", *columns.values()], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="one short data set and fewer particles")
    size.add_argument("--publish", action="store_true", help="write the scores into the manual")
    parser.add_argument("--json", action="store_true", help="end with the scores as one line of JSON")
    args = parser.parse_args(argv)
    results = {}
    for name, model in MODELS.items():
        rows = results[name] = compare(model, *((1, 15, 20_000) if args.quick else (5, 100, 100_000)))
        print(f"{name:<22}" + "".join(f"{score:>14}" for score in rows["default"]))
        for method, row in rows.items():
            figures = "".join(f"{row[score]:14.3f}" for score in rows["default"]) if row else "      diverged"
            print(f"  {method:<20}{figures}", flush=True)
        if args.publish:
            publish(name, rows)
    if args.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
