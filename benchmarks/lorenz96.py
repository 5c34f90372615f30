"""Lorenz-96 against DAPPER's tuned filters, with the same members, observations and compiled propagator.

DAPPER computes no statistics but the mean and its error, and ours run with their defaults. DAPPER cannot
observe the initial state, so neither does.
"""

import contextlib
import io
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import lenkf_dist
from benchmarks.harness import Row, duration, headline, publish, seconds, speed, table
from pipelines.hard_setups import without_positions
from pipelines.lorenz96 import Experiment, mean_rmse, sakov_oke

LARGE = 4000
Run = Callable[[], np.ndarray]
"""It is set up and ready to time, and returns the analysis's means."""


class Score(NamedTuple):
    seconds: float
    rmse: float


def ours(members: int, experiment: Experiment, seed: int) -> Run:
    stages, model = [None, *experiment.observations[1:]], experiment.model
    return lambda: lenkf_dist.assimilate(stages, model=model, members=members, seed=seed).analysis_mean.values


def theirs(name: str, settings: dict[str, Any], experiment: Experiment, seed: int, batch: int = 0) -> Run:
    """`batch` components share each of the LETKF's local analyses."""
    with contextlib.redirect_stdout(io.StringIO()):  # its notes on plotting
        import dapper
        from dapper import da_methods, mods
        from dapper.tools import localization, progressbar
    progressbar.disable_progbar = True
    dapper.rc.comps["error_only"], dapper.rc.field_summaries = True, []
    model, (stages, size) = experiment.model, experiment.truth.shape
    local = {}
    if batch:  # its ready-made localiser would find all distances again at every stage
        places = np.arange(size)[:, None]
        distances = cache(partial(localization.pairwise_distances, places, places, (size,)))
        batches = localization.rectangular_partitioning((size,), (batch,))
        local["localizer"] = localization.localization_setup(distances, batches)
    system = mods.HiddenMarkovModel(
        {"M": size, "model": lambda states, _, dt: model.propagate(states), "noise": 0},
        mods.partial_Id_Obs(size, np.arange(size)) | {"noise": model.observation_noise} | local,
        mods.Chronology(0.05, dko=1, Ko=stages - 2, BurnIn=0),
        mods.GaussRV(mu=model.initial_mean, C=model.initial_covariance),
    )

    def run() -> np.ndarray:
        dapper.set_seed(1000 + seed)  # with the data's own seed, its first member would be the truth
        method = getattr(da_methods, name)(**settings)
        method.assimilate(system, experiment.truth, experiment.observations[1:], liveplots=False)
        return method.stats.mu.a

    return run


def scores(
    experiments: list[Experiment], filters: dict[str, Callable[..., Run]], repeats: int
) -> dict[str, Score]:
    """Means over the data sets. The filters take turns, so that a busy moment of the machine falls on all."""
    found = np.empty((len(experiments), repeats, len(filters), 2))
    for seed, repeat, which in np.ndindex(found.shape[:3]):
        experiment, means = experiments[seed], list[np.ndarray]()
        run, truth = [*filters.values()][which](experiment, seed), experiment.truth[experiment.dropped :]
        taken = seconds(lambda: means.append(run()))  # noqa: B023
        found[seed, repeat, which] = taken, mean_rmse(means[0][-len(truth) :], truth)
    return dict(zip(filters, map(Score._make, found.min(axis=1).mean(axis=0).tolist()), strict=True))


def large(seed: int, stages: int = 21) -> Experiment:
    found = without_positions(LARGE, seed, stages)
    model = replace(found.model, positions=np.arange(LARGE), period=LARGE)
    return replace(found, model=model, dropped=stages - 10)


def measure() -> list[Row]:
    for members, experiment in (40, sakov_oke(0, 3)), (32, large(0, 3)):
        ours(members, experiment, 0)()  # compiles
    enkf, letkf = partial(theirs, "EnKF"), partial(theirs, "LETKF")
    small_filters = {
        "ours": partial(ours, 40),
        "DEnKF, inflation 1.01": partial(enkf, {"upd_a": "DEnKF", "N": 40, "infl": 1.01}),
        "EnKF, inflation 1.06": partial(enkf, {"upd_a": "PertObs", "N": 40, "infl": 1.06}),
    }
    large_filters = {
        "ours": partial(ours, 32),
        "LETKF, radius 4, inflation 1.02, batches of 2": partial(
            letkf, {"N": 32, "loc_rad": 4, "infl": 1.02}, batch=2
        ),
        "LETKF, radius 6, inflation 1.02, batches of 10": partial(
            letkf, {"N": 32, "loc_rad": 6, "infl": 1.02}, batch=10
        ),
    }
    found = {
        "40 components, 40 members, 1,000 stages": scores([*map(sakov_oke, range(5))], small_filters, 2),
        "4,000 components, 32 members, 20 stages": scores([*map(large, range(3))], large_filters, 1),
    }
    lines = [
        [
            work * (name == "ours"),
            name,
            f"{one.rmse:.3f}",
            duration(one.seconds),
            speed(each["ours"].seconds, one.seconds) * (name != "ours"),
        ]
        for work, each in found.items()
        for name, one in each.items()
    ]
    header = ["work", "filter", "RMSE", "time", "ours against it"]
    publish("lorenz96", table(header, lines), command="make bench PARTS=lorenz96", peers=["dapper"])
    (small, denkf, perturbed), (big, *local) = (each.values() for each in found.values())
    as_accurate = [one for one in local if one.rmse <= big.rmse] or [min(local, key=lambda one: one.rmse)]
    rival = min(as_accurate)
    headline(
        "lorenz96",
        f"RMSE {big.rmse:.3f} against {rival.rmse:.3f} for DAPPER's tuned LETKF, "
        f"and {speed(big.seconds, rival.seconds)} with the same propagator",
    )
    return [
        _row("Lorenz-96, Sakov and Oke, 40 members, against DAPPER's DEnKF", small, denkf, 1),
        _row("the same, against DAPPER's EnKF", small, perturbed, 1),
        _row("Lorenz-96 of 4,000 components, against DAPPER's LETKF", big, rival, 15),
    ]


def _row(name: str, own: Score, peer: Score, target: float) -> Row:
    details = own._asdict() | {f"dapper_{key}": value for key, value in peer._asdict().items()}
    return Row(name, peer.seconds / own.seconds, target, holds=own.rmse <= peer.rmse, details=details)
