"""Labelled and lazy observations, Dask workers and resuming."""

import os
from dataclasses import dataclass, field, replace
from functools import partial

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, get_task_stream
from scipy import sparse

from lenkf_dist import InputError, Observation, RunError, StateSpaceModel, assimilate
from lenkf_dist.models.lorenz96 import lorenz96_step
from lenkf_dist.models.state_space import fingerprint
from lenkf_dist.observations import series

VALUES = np.random.default_rng(0).standard_normal((5, 6))
MODEL = StateSpaceModel(
    propagate=lambda x: x / 2,
    initial_mean=np.zeros(6),
    initial_covariance=1,
    model_noise=1,
    observation_noise=1,
)
FIELD = xr.DataArray(
    VALUES.reshape(5, 2, 3),
    {"when": pd.date_range("2000", periods=5), "y": [1, 0], "x": [4, 5, 6]},
    name="depth",
    attrs={"units": "m"},
)


def test_labelled_observations_lend_the_result_their_coordinates():
    result = assimilate(FIELD.transpose("y", "when", "x"), model=MODEL)
    xr.testing.assert_equal(result.observed, FIELD)
    assert result.analysis_sd.units == "m"
    plain = assimilate(VALUES, model=MODEL).analysis_mean
    np.testing.assert_array_equal(result.analysis_mean.values.reshape(5, 6), plain)
    with pytest.raises(InputError, match="align them"):
        assimilate(FIELD, model=replace(MODEL, initial_mean=FIELD[0].sortby("y")))


def test_masks_tables_and_lists_mean_the_same_as_nan():
    gappy = np.where(VALUES > 1, np.nan, VALUES)
    expected = assimilate(gappy, model=MODEL).analysis_mean
    for observations in (np.ma.masked_greater(VALUES, 1), pd.DataFrame(gappy).astype("Float64"), list(gappy)):
        np.testing.assert_array_equal(assimilate(observations, model=MODEL).analysis_mean, expected)


def test_lazy_observations_are_read_a_stage_at_a_time(monkeypatch):
    monkeypatch.setattr(series, "_VALUES_AT_ONCE", 6)
    events = []

    def read(block):
        events.append("read")
        return block

    lazy = dask.array.from_array(VALUES, (1, 6)).map_blocks(read, meta=VALUES[:0])
    model = replace(MODEL, propagate=lambda x: events.append("propagate") or x, observe=np.arange(6))
    assimilate(xr.DataArray(lazy), model=model, members=10)
    assert events == ["read"] + ["propagate", "read"] * 4


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {"estimate": "observation_noise", "estimator": "stochastic", "passes": 2}),
        ({}, {"iterated": True, "reject_beyond": 3}),
        (
            {"observe": np.tanh, "model_noise": sparse.csr_array(np.eye(6) + 0.1)},
            {"predictive": "mixture"},
        ),
    ],
)
def test_workers_read_the_file_run_the_model_and_give_the_same_bits(scheduler, tmp_path, changes, settings):
    FIELD[:3].to_dataset().to_zarr(tmp_path / "depth.zarr", consolidated=False)
    client = os.getpid()

    def on_a_worker(states):
        assert os.getpid() != client
        return states / 2

    model, settings = (
        replace(MODEL, **changes),
        settings | {"members": 12, "shard_size": 6, "keep_draws": True},
    )
    remote = assimilate(
        tmp_path / "depth.zarr", model=replace(model, propagate=on_a_worker), scheduler=scheduler, **settings
    )
    xr.testing.assert_equal(remote, assimilate(FIELD[:3], model=model, **settings))


def test_shards_are_analysed_on_both_workers_with_one_gain_a_stage(scheduler):
    size, values = 1200, np.random.default_rng(0).standard_normal((3, 1200))
    model = replace(MODEL, initial_mean=np.zeros(size), positions=np.arange(size))
    settings = {"model": model, "members": 12, "shard_size": 3}
    with Client(scheduler, set_as_default=False) as client, get_task_stream(client) as stream:
        remote = assimilate(values, scheduler=scheduler, **settings)
    tasks = pd.DataFrame(
        [(task["key"].split("-")[0], task["worker"]) for task in stream.data], columns=["kind", "on"]
    )
    for kind in ("forecast", "analyse"):
        assert tasks[tasks.kind == kind].on.value_counts().tolist() == [6, 6]
    assert (tasks.kind == "plan").sum() == 3
    xr.testing.assert_equal(remote, assimilate(values, **settings))


def test_a_resume_takes_new_stages_and_refuses_any_change(tmp_path):
    def forced_by(forcing):
        return replace(MODEL, propagate=lambda x, stage: x / 2 + forcing[stage])

    output, forcing = tmp_path / "a.zarr", np.arange(5.0)
    assimilate(VALUES[:3], output, model=forced_by(forcing[:3]))
    model = forced_by(forcing)
    for observations, changed, settings, message in [
        (VALUES, replace(model, model_noise=2), {}, "the model's model_noise"),
        (VALUES, forced_by(forcing + 1), {}, "what the model's propagate returns"),
        (VALUES, replace(model, propagate=lambda x, stage: x / 2 + stage**2), {}, "the model's propagate"),
        (VALUES + np.eye(5, 6, -2), model, {}, "stage 2"),
        ([Observation(VALUES[0], noise=2), *VALUES[1:]], model, {}, "stage 0"),
        (VALUES, model, {"inflation": 1.1}, "`inflation` was unset"),
    ]:
        with pytest.raises(InputError, match=message):
            assimilate(observations, output, model=changed, resume=True, **settings)
    xr.testing.assert_equal(
        assimilate(VALUES, output, model=model, resume=True), assimilate(VALUES, model=model)
    )


def test_a_field_that_a_later_release_adds_to_the_model_refuses_no_checkpoint(tmp_path, monkeypatch):
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Later(StateSpaceModel):
        limits: object = None
        labels: dict = field(default_factory=dict)

    assimilate(VALUES[:3], tmp_path / "a.zarr", model=MODEL)
    monkeypatch.setattr(fingerprint, "StateSpaceModel", Later)
    with pytest.raises(InputError, match="the model's limits"):
        assimilate(VALUES, tmp_path / "a.zarr", model=Later(**vars(MODEL), limits=(0, 1)), resume=True)
    resumed = assimilate(VALUES, tmp_path / "a.zarr", model=Later(**vars(MODEL)), resume=True)
    xr.testing.assert_equal(resumed, assimilate(VALUES, model=MODEL))


def test_a_function_of_ours_is_known_by_what_it_returns_and_not_by_its_code(tmp_path, monkeypatch):
    model = replace(MODEL, propagate=partial(lorenz96_step, dt=0.05))
    with monkeypatch.context() as as_released:
        as_released.setattr(fingerprint, "_is_ours", lambda _: False)
        assimilate(VALUES[:3], tmp_path / "a.zarr", model=model)
    edited = lorenz96_step.__code__
    monkeypatch.setattr(lorenz96_step, "__code__", edited.replace(co_consts=(*edited.co_consts, "an edit")))
    with pytest.raises(InputError, match="what the model's propagate returns"):
        assimilate(
            VALUES,
            tmp_path / "a.zarr",
            model=replace(model, propagate=partial(lorenz96_step, dt=0.1)),
            resume=True,
        )
    xr.testing.assert_equal(
        assimilate(VALUES, tmp_path / "a.zarr", model=model, resume=True), assimilate(VALUES, model=model)
    )


def test_a_failure_during_estimation_resumes_to_the_same_result(tmp_path):
    calls = [0]

    def flaky(states):
        calls[0] += 1
        if calls[0] == 14:
            raise OSError("the node went away")
        return states / 2

    settings = {"model": replace(MODEL, propagate=flaky), "estimate": "model_noise", "members": 20}
    with pytest.raises(RunError, match=r"the node went away.*`resume=True`"):
        assimilate(VALUES, tmp_path / "a.nc", checkpoint_seconds=0, **settings)
    resumed = assimilate(VALUES, tmp_path / "a.nc", resume=True, **settings)
    xr.testing.assert_equal(resumed, assimilate(VALUES, **settings))
