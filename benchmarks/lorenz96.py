"""Lorenz-96 as Sakov and Oke set it up, with 40 members, against DAPPER's EnKF.

Each runs its own Lorenz-96 on the same observations. DAPPER has its published inflation, and computes
no statistics but the mean and its error. It is also timed as shipped, and with our compiled propagator.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lenkf_dist
from benchmarks.harness import Row, seconds
from pipelines.lorenz96 import Experiment, mean_rmse, sakov_oke

MEMBERS, DATA_SETS, REPEATS = 40, 5, 3


def ours(experiment: Experiment, seed: int) -> np.ndarray:
    result = lenkf_dist.assimilate(
        experiment.observations, model=experiment.model, members=MEMBERS, seed=seed
    )
    return result.analysis_mean.values


def dapper_enkf(
    experiment: Experiment, seed: int, *, tuned: bool = True, compiled: bool = False
) -> Callable[[], np.ndarray]:
    """A run that is set up and ready to time. DAPPER has no observation at stage 0, and returns none."""
    with contextlib.redirect_stdout(io.StringIO()):  # its notes on plotting
        import dapper
        from dapper import da_methods, mods
        from dapper.mods import Lorenz96
        from dapper.tools import progressbar
    progressbar.disable_progbar = True
    model, stages = experiment.model, len(experiment.truth)
    size = len(model.initial_mean)
    step = (lambda states, _, dt: model.propagate(states)) if compiled else Lorenz96.step
    system = mods.HiddenMarkovModel(
        {"M": size, "model": step, "noise": 0},
        mods.partial_Id_Obs(size, np.arange(size)) | {"noise": model.observation_noise},
        mods.Chronology(0.05, dko=1, Ko=stages - 2, BurnIn=0),
        mods.GaussRV(mu=model.initial_mean, C=model.initial_covariance),
    )

    def run() -> np.ndarray:
        dapper.set_seed(seed + 1)
        dapper.rc.comps["error_only"] = tuned
        dapper.rc.field_summaries = [] if tuned else ["m", "rms", "ma"]
        method: Any = da_methods.EnKF("PertObs", N=MEMBERS, infl=1.06)
        method.assimilate(system, experiment.truth, experiment.observations[1:], liveplots=False)
        return method.stats.mu.a

    return run


def measure() -> list[Row]:
    experiments = [sakov_oke(seed) for seed in range(DATA_SETS)]
    first_call = seconds(partial(ours, experiments[0], 0))
    dapper_start_up = seconds(partial(dapper_enkf, experiments[0], 0))
    times, errors = np.zeros(3), np.zeros(2)
    for seed, experiment in enumerate(experiments):
        runs: list[Callable[[], np.ndarray]] = [
            partial(ours, experiment, seed),
            dapper_enkf(experiment, seed),
        ]
        scored = len(experiment.truth) - experiment.dropped
        errors += [mean_rmse(run()[-scored:], experiment.truth[-scored:]) / DATA_SETS for run in runs]
        runs.append(dapper_enkf(experiment, seed, compiled=True))
        # In turns, so that a busy moment of the machine falls on all.
        times += np.min([[seconds(run) for run in runs] for _ in range(REPEATS)], axis=0) / DATA_SETS
    details = {
        "seconds": times[0],
        "dapper_seconds": times[1],
        "rmse": errors[0],
        "dapper_rmse": errors[1],
        "ratio_to_dapper_with_our_propagator": times[2] / times[0],
        "ratio_to_dapper_as_shipped": seconds(dapper_enkf(experiments[0], 0, tuned=False)) / times[0],
        "compile_and_start_up_seconds": max(first_call - times[0], 0),
        "dapper_start_up_seconds": dapper_start_up,
    }
    name = "Lorenz-96, Sakov and Oke, 40 members, against DAPPER's EnKF"
    return [Row(name, float(times[1] / times[0]), 3, holds=bool(errors[0] < errors[1]), details=details)]
