"""A stage of the LSTM at the paper's size: against a literal NumPy version, and on two workers against one.

A stage's time is the difference between a long and a short run, so start-up cancels and is shown apart.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import lenkf_dist
from benchmarks.harness import SAMPLE, Row, best_of, duration, publish, seconds, speed, table
from benchmarks.literal_lstm import LiteralLstm
from lenkf_dist.runtime.clusters.local import local_cluster

MEMBERS, SHORT, LONG = 100, 6, 30


def measure() -> list[Row]:
    winds = xr.load_dataset(SAMPLE)["vwnd"]
    first, second = (
        seconds(lambda: _run(winds, SHORT, members=2, scheme="paper", workers=0)) for _ in range(2)
    )
    paper, start_up = _stage_seconds(winds, scheme="paper", workers=0)
    default, _ = _stage_seconds(winds, workers=0)
    literal = _literal_stage_seconds(winds)
    details = {
        "literal_stage_seconds": literal,
        "paper_scheme_stage_seconds": paper,
        "default_scheme_stage_seconds": default,
        "start_up_seconds": start_up,
        "import_and_compile_seconds": first - second,
    }
    lines = [
        ["the paper's scheme, in literal NumPy", duration(literal), ""],
        ["the paper's scheme", duration(paper), speed(paper, literal)],
        ["the default scheme", duration(default), ""],
    ]
    text = table(["one process", "a stage", "against the same in NumPy"], lines)
    publish("lstm", text, command="make bench PARTS=lstm", page="paper-lstm.md")
    return [
        Row(
            "a stage of the LSTM in the paper's scheme, against literal NumPy",
            literal / paper,
            8,
            details=details,
        )
    ]


def two_worker_speedup() -> dict[str, float]:
    """The ratio is the default scheme's; the paper's scheme's is beside it."""
    winds, details = xr.load_dataset(SAMPLE)["vwnd"], {}
    for workers in 1, 2:
        # The cluster of --workers, kept across runs so that its start does not blur their difference.
        with local_cluster(workers, None) as client:
            address = client.scheduler.address
            details[f"warm_up_seconds_{workers}"] = seconds(partial(_run, winds, SHORT, scheduler=address))
            for scheme in "paper", "calibrated":
                stage, _ = _stage_seconds(winds, scheme=scheme, scheduler=address)
                details[f"{scheme}_stage_seconds_{workers}"] = stage
    times = {
        name: [details[f"{scheme}_stage_seconds_{workers}"] for workers in (1, 2)]
        for name, scheme in (("default", "calibrated"), ("paper's", "paper"))
    }
    lines = [[name, duration(one), duration(two), speed(two, one)] for name, (one, two) in times.items()]
    header = ["scheme", "a stage on one worker", "on two", "two against one"]
    publish("lstm_workers", table(header, lines), command="make bench PARTS=workers")
    default, paper = (one / two for one, two in times.values())
    return {"ratio": default, "paper_scheme_ratio": paper} | details


def _run(winds: xr.DataArray, stages: int, **settings: Any) -> None:
    lenkf_dist.assimilate(winds[:stages], **{"model": "lstm", "members": MEMBERS} | settings)


def _stage_seconds(winds: xr.DataArray, **settings: Any) -> tuple[float, float]:
    """The time of one stage, and of all that a run does but once."""
    short = best_of(2, lambda: _run(winds, SHORT, **settings))
    stage = (best_of(2, lambda: _run(winds, LONG, **settings)) - short) / (LONG - SHORT)
    return stage, short - SHORT * stage


def _literal_stage_seconds(winds: xr.DataArray) -> float:
    values = winds.values.reshape(len(winds), -1).astype(float)
    values = values[:, ~np.isnan(values[0])]
    values = 2 * (values - values.min()) / np.ptp(values) - 1
    literal, rng = LiteralLstm(values.shape[1]), np.random.default_rng(0)
    pool, lags = literal.start(MEMBERS, rng), literal.lags
    with threadpool_limits(1):
        return seconds(lambda: literal.stage(pool, values[:lags].ravel(), values[lags], rng))
