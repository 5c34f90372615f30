"""Lorenz-96: the paper's section 5.1 with Table 2, and the set-up of Sakov and Oke (2008).

python -m pipelines.lorenz96 [--quick | --only RUN ... | --publish] [--json] [--workers N]
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import lenkf_dist
from lenkf_dist.models.lorenz96 import lorenz96_step

SIZE = 40


@dataclass(frozen=True)
class Experiment:
    model: lenkf_dist.StateSpaceModel
    truth: np.ndarray
    observations: np.ndarray
    dropped: int  # stages left out of the scores

    def scores(self, **settings: Any) -> dict[str, float]:
        began = time.perf_counter()
        result = lenkf_dist.assimilate(self.observations, model=self.model, **settings)
        seconds = time.perf_counter() - began
        result, truth = result.isel(time=slice(self.dropped, None)), self.truth[self.dropped :]
        found = {"seconds": seconds}
        for estimate, prefix in ("analysis", ""), ("smoothed", "smoothed_"):
            if f"{estimate}_mean" in result:
                mean, lower, upper = (
                    result[f"{estimate}_{end}"].values for end in ("mean", "lower", "upper")
                )
                found[f"{prefix}rmse"] = mean_rmse(mean, truth)
                found[f"{prefix}coverage"] = ((lower <= truth) & (truth <= upper)).mean()
        return found


def mean_rmse(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.square(estimates - truth).mean(axis=1)).mean())


def simulate(
    seed: int,
    stages: int,
    dt: float,
    mean: np.ndarray,
    variance: float,
    noise: float,
    observed: int,
    dropped: int,
) -> Experiment:
    """Each stage observes a random choice of `observed` components, with unit noise."""
    rng, truth = np.random.default_rng(seed), np.empty((stages, SIZE))
    truth[0] = mean + np.sqrt(variance) * rng.standard_normal(SIZE)
    for stage in range(1, stages):
        truth[stage] = lorenz96_step(truth[stage - 1], dt) + np.sqrt(noise) * rng.standard_normal(SIZE)
    observations = truth + rng.standard_normal(truth.shape)
    observations[rng.random(truth.shape).argsort(axis=1) >= observed] = np.nan
    model = lenkf_dist.StateSpaceModel(
        propagate=partial(lorenz96_step, dt=dt),
        initial_mean=mean,
        initial_covariance=variance,
        model_noise=noise,
        observation_noise=1.0,
        positions=np.arange(SIZE),
        period=SIZE,
    )
    return Experiment(model, truth, observations, dropped)


def section_5_1(seed: int, stages: int = 100) -> Experiment:
    """The paper's X_0 is known and unobserved, so the first stage is one step later."""
    start = np.full(SIZE, 20.0)
    start[19] += 0.1
    return simulate(seed, stages, 0.01, lorenz96_step(start, 0.01), 1.0, 1.0, SIZE // 2, stages // 5)


def sakov_oke(seed: int, stages: int = 1000) -> Experiment:
    return simulate(seed, stages, 0.05, np.eye(SIZE)[0], 0.001, 0.0, SIZE, stages * 2 // 5)


def without_positions(make: Callable[..., Experiment]) -> Callable[..., Experiment]:
    def made(seed: int, stages: int) -> Experiment:
        experiment = make(seed, stages)
        return replace(experiment, model=replace(experiment.model, positions=None, period=None))

    return made


# name: (set-up, stages, settings)
RUNS: dict[str, tuple[Callable[..., Experiment], int, dict[str, Any]]] = {
    "paper": (section_5_1, 100, {"members": 50, "scheme": "paper"}),
    "paper_last_iteration": (section_5_1, 100, {"members": 50, "scheme": "paper", "burn_in": 19}),
    "enkf": (section_5_1, 100, {"members": 50, "method": "enkf"}),
    "enkf_tuned": (section_5_1, 100, {"members": 50, "method": "enkf", "localisation": 4, "inflation": 1.02}),
    "letkf_tuned": (
        section_5_1,
        100,
        {"members": 50, "method": "letkf", "localisation": 5},
    ),
    "default": (section_5_1, 100, {"members": 50}),
    "default_no_positions": (without_positions(section_5_1), 100, {"members": 50}),
    "sakov_oke": (sakov_oke, 1000, {"members": 40}),
    "sakov_oke_no_positions": (without_positions(sakov_oke), 1000, {"members": 40}),
    "sakov_oke_enkf": (sakov_oke, 1000, {"members": 40, "method": "enkf", "inflation": 1.06}),
    "sakov_oke_etkf": (sakov_oke, 1000, {"members": 24, "method": "letkf", "inflation": 1.013}),
    "sakov_oke_letkf": (
        sakov_oke,
        1000,
        {"members": 7, "method": "letkf", "localisation": 15, "inflation": 1.04},
    ),
}


def run(name: str, data_sets: int, quick: bool, workers: int | None) -> dict[str, float]:
    make, stages, settings = RUNS[name]
    stages //= 10 if quick else 1
    each = [make(seed, stages).scores(seed=seed, workers=workers, **settings) for seed in range(data_sets)]
    return averaged(each)


def averaged(each: list[dict[str, float]]) -> dict[str, float]:
    means = {score: float(np.mean([one[score] for one in each])) for score in each[0]}
    return means | {"worst_rmse": max(one["rmse"] for one in each)}


def flags(about: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="one data set and a few stages")
    size.add_argument("--publish", action="store_true", help="write the scores into the manual")
    parser.add_argument("--json", action="store_true", help="end with the scores as one line of JSON")
    return parser


def publish_table(name: str, script: str, page: str, header: list[str], rows: list[list[Any]]) -> None:
    from benchmarks.harness import publish, table  # only `python -m` finds it

    cells = [[f"{cell:.3f}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    publish(name, table(header, cells), command=f"python -m pipelines.{script} --publish", page=page)


def tabulate(
    argv: list[str] | None,
    about: str | None,
    notes: dict[str, str],
    run: Callable[..., dict],
    data_sets: int,
    publish: Callable[[dict[str, dict[str, float]]], None],
) -> None:
    """A command that prints the scores of some runs, each with its note."""
    parser = flags(about)
    parser.add_argument("--data-sets", type=int, default=data_sets)
    parser.add_argument("--only", nargs="+", choices=notes, default=list(notes), metavar="RUN")
    parser.add_argument("--workers", type=int, help="size of a local Dask cluster")
    args, scores = parser.parse_args(argv), {}
    if args.publish and (set(args.only), args.data_sets) != (set(notes), data_sets):
        parser.error("--publish needs every run and data set")
    print(f"{'run':<24}{'RMSE':>8}{'worst':>8}{'coverage':>10}{'seconds':>9}")
    for name in args.only:
        row = scores[name] = run(name, 1 if args.quick else args.data_sets, args.quick, args.workers)
        figures = f"{row['rmse']:8.3f}{row['worst_rmse']:8.3f}{row['coverage']:10.3f}{row['seconds']:9.2f}"
        print(f"{name:<24}{figures}  {notes[name]}".rstrip(), flush=True)
    if args.publish:
        publish(scores)
    if args.json:
        print(json.dumps(scores))


# run: what it is, and the RMSE and coverage of the paper's Table 2
TABLE_2 = {
    "paper": ("Algorithm 4 as printed, burn-in 10 of 20", 1.702, 0.948),
    "paper_last_iteration": ("the same, burn-in 19", 1.714, 0.947),
    "enkf": ("EnKF", 1.722, 0.460),
    "enkf_tuned": ("EnKF, localisation 4, inflation 1.02", "", ""),
    "letkf_tuned": ("LETKF, localisation 5", "", ""),
    "default": ("the default, untuned", "", ""),
    "default_no_positions": ("the same, without positions", "", ""),
}
# run: what it is, and the RMSE that DAPPER 1.7 publishes
SAKOV_OKE = {
    "sakov_oke": ("the default, untuned", ""),
    "sakov_oke_no_positions": ("the same, without positions", ""),
    "sakov_oke_enkf": ("EnKF, inflation 1.06", "0.22"),
    "sakov_oke_etkf": ("LETKF, no localisation, inflation 1.013", "0.18"),
    "sakov_oke_letkf": ("LETKF, localisation 15, inflation 1.04", "0.22"),
}


def publish(scores: dict[str, dict[str, float]]) -> None:
    for name, runs, theirs in (
        ("table_2", TABLE_2, ["paper's RMSE", "paper's coverage"]),
        ("sakov_oke", SAKOV_OKE, ["DAPPER's RMSE"]),
    ):
        rows = [
            [f"`{run}`", what, RUNS[run][2]["members"], scores[run]["rmse"], scores[run]["coverage"], *rest]
            for run, (what, *rest) in runs.items()
        ]
        header = ["run", "filter", "members", "RMSE", "coverage", *theirs]
        publish_table(name, "lorenz96", "paper-lorenz96.md", header, rows)


def main(argv: list[str] | None = None) -> None:
    tabulate(argv, __doc__, dict.fromkeys(RUNS, ""), run, 10, publish)


if __name__ == "__main__":
    main()
