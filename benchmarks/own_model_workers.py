"""A user's large model on two workers, against one process.

Lorenz-96 of 40,000 components with positions, 64 members and 60 stages. Each job is a process of its own
and is timed whole: imports, the cluster's start, filtering and the result.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import lenkf_dist
from benchmarks.harness import Row, duration, publish, seconds, speed, table
from lenkf_dist.models.lorenz96 import lorenz96_step

SIZE, MEMBERS, STAGES = 40_000, 64, 60
STEP = partial(lorenz96_step, dt=0.05)


def simulate(folder: Path, size: int, stages: int) -> np.ndarray:
    """Save the first guess and the observations, and return the truth."""
    rng = np.random.default_rng(0)
    state, truth = 8 + rng.standard_normal(size), np.empty((stages, size))
    for stage in range(-200, stages):
        state = truth[max(stage, 0)] = STEP(state)
    np.save(folder / "guess.npy", truth[0] + rng.standard_normal(size))
    np.save(folder / "observations.npy", truth + rng.standard_normal(truth.shape))
    return truth


def job(folder: Path, workers: int | None) -> None:
    guess = np.load(folder / "guess.npy")
    model = lenkf_dist.StateSpaceModel(
        propagate=STEP,
        initial_mean=guess,
        initial_covariance=1,
        observation_noise=1,
        positions=np.arange(len(guess)),
        period=len(guess),
    )
    observations = np.load(folder / "observations.npy")
    result = lenkf_dist.assimilate(observations, model=model, members=MEMBERS, workers=workers)
    np.save(folder / "means.npy", result.analysis_mean.values)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory(prefix="lenkf-own-") as scratch:
        folder, times, means = Path(scratch), dict[str, float](), {}

        def run(workers: str) -> float:
            command = [sys.executable, "-m", "benchmarks.own_model_workers", scratch, workers]
            return seconds(partial(subprocess.run, command, check=True))

        simulate(folder, SIZE // 4, 3)
        run("0")  # compiles
        truth = simulate(folder, SIZE, STAGES)
        for workers in ("0", "2", "auto") * 2:  # each has its shorter time, since the machine's speed drifts
            times[workers] = min(run(workers), times.get(workers, np.inf))
            means[workers] = np.load(folder / "means.npy")
    same = all(np.array_equal(one, means["0"]) for one in means.values())
    rmse = float(np.sqrt(np.square(means["0"] - truth)[STAGES // 2 :].mean()))
    details = {"one_process_seconds": times["0"], "two_workers_seconds": times["2"], "rmse": rmse}
    labels = {"0": "one process", "2": "two workers", "auto": "the job's own choice"}
    lines = [
        [label, duration(times[key]), speed(times[key], times["0"]) * (key != "0")]
        for key, label in labels.items()
    ]
    header = ["where", "the whole job", "against one process"]
    publish("own_model_workers", table(header, lines), command="make bench PARTS=own_model_workers")
    name = "Lorenz-96 of 40,000 components"
    return [
        Row(
            f"{name} on two workers, against one process",
            times["0"] / times["2"],
            1.5,
            holds=same,
            details=details,
        ),
        # It takes its first stages in one process, to time them.
        Row(f"{name} on the workers that it chooses, against one process", times["0"] / times["auto"], 1.25),
    ]


if __name__ == "__main__":
    job(Path(sys.argv[1]), None if sys.argv[2] == "auto" else int(sys.argv[2]))
