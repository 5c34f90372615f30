"""Whatever is wrong with a model, its observations or its run ends in a message that says what."""

import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
import xarray as xr
from scipy import sparse

from lenkf_dist import (
    DivergenceError,
    InputError,
    LenkfWarning,
    Observation,
    RunError,
    StateSpaceModel,
    assimilate,
)

VALUES = np.zeros((5, 2))
MODEL = StateSpaceModel(
    propagate=lambda x: x / 2, initial_mean=[0, 0], initial_covariance=1, model_noise=1, observation_noise=1
)
INDEFINITE = np.array([[1.0, 2], [2, 1]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial_mean": [0, 0, 0]}, "2 values a stage, but the state has 3"),
        ({"initial_mean": np.zeros((2, 1))}, "give a vector"),
        ({"initial_mean": [0, np.nan]}, "initial_mean has values that are not finite"),
        ({"initial_covariance": "wide"}, "initial_covariance must be an array of real numbers"),
        ({"model_noise": np.eye(3)}, r"model_noise has the shape \(3, 3\)"),
        ({"model_noise": INDEFINITE}, "model_noise is not positive definite"),
        ({"model_noise": 1e-30 * INDEFINITE}, "model_noise is not positive definite"),
        ({"model_noise": sparse.csr_array(INDEFINITE)}, "model_noise is not positive definite"),
        ({"model_noise": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"model_noise": [[0, 1e-9], [1e-9, 1]]}, "model_noise is not positive definite"),
        ({"model_noise": [1, -1]}, "variance -1 at index 1"),
        ({"observation_noise": np.ones((2, 2))}, "observation_noise is not positive definite"),
        ({"observation_noise": 0}, "observation_noise is not positive definite"),
        ({"observation_noise": None}, "give the model an observation_noise"),
        ({"observe": np.ones((2, 3))}, "a column for each of the 2 components"),
        ({"observe": [0, 2]}, "the index 2"),
        ({"observe": [1.0, 0.0]}, "give integer indices"),
        ({"observe": lambda x: x[:, :1]}, r"observe returned the shape \(\d+, 1\)"),
        ({"positions": [0, 1, 2]}, "one row for each of the 2"),
        ({"positions": [0, 1], "period": -1}, "positive length"),
        ({"propagate": np.eye(2)}, "must be a function"),
        ({"propagate": lambda x, dt: x}, "cannot be called .*dt"),
        ({"parameters": {"forcing": 8}}, "cannot be called .*forcing"),
        ({"propagate": lambda x: x[0]}, "vectorised=False"),
        ({"propagate": lambda x: None}, "returned None"),
    ],
)
def test_a_bad_model(changes, message):
    with pytest.raises(InputError, match=message):
        assimilate(VALUES, model=replace(MODEL, **changes))


@pytest.mark.parametrize(
    ("observations", "message"),
    [
        (np.zeros((0, 2)), "no stages"),
        (np.array([[0, 0], [np.inf, 0]]), "stage 1 have an infinite value"),
        (np.full((3, 2), np.nan), "all missing"),
        (np.array([["a", "b"]]), "not an array of real numbers"),
        ([[0, 0], [0, 0, 0]], "at stage 1, the observations have 3 values"),
        ([Observation([1, 2], noise=INDEFINITE)], "at stage 0, observation_noise is not positive"),
        (iter(VALUES), "must be an array"),
        ("nowhere.nc", "does not exist"),
        (xr.Dataset({"a": ("time", [1]), "b": ("time", [1])}), "set `var` to one of a, b"),
        (xr.DataArray(VALUES[:2], {"time": [2, 1]}, ("time", "x")), "does not increase"),
    ],
)
def test_bad_observations(observations, message):
    with pytest.raises(InputError, match=message):
        assimilate(observations, model=MODEL)


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"localisation": 3}, "needs positions"),
        ({}, {"inflation": 0.5}, "at least 1"),
        ({}, {"split": 0.5}, "only where observe is a function"),
        ({}, {"method": "enkf", "batch_size": 1}, "`batch_size` belongs to the method lenkf"),
        ({}, {"scheme": "paper", "inflation": 1.1}, "needs the Gaussian predictive"),
        ({"model_noise": 0}, {"scheme": "paper"}, "positive definite"),
        ({"initial_mean": np.zeros(10**6), "observe": [0, 1]}, {}, "give the model positions"),
    ],
)
def test_settings_that_do_not_suit_the_model(changes, settings, message):
    with pytest.raises(InputError, match=message):
        assimilate(VALUES, model=replace(MODEL, **changes), workers=0, **settings)


def failing(how):
    def propagate(states, stage, member):
        if stage == 3 and np.any(member == 57):
            return how(states, member == 57)
        return states

    return propagate


@pytest.mark.parametrize("vectorised", [True, False])
@pytest.mark.parametrize("predictive", ["gaussian", "mixture"])
@pytest.mark.parametrize(
    ("how", "error", "message"),
    [
        (lambda *_: 1 / 0, RunError, "raised ZeroDivisionError"),
        (lambda *_: sys.exit(3), RunError, "raised SystemExit"),
        (lambda states, own: np.where(own, np.nan, states), DivergenceError, "returned nan"),
    ],
)
def test_a_failing_member_is_named(vectorised, predictive, how, error, message):
    model = replace(MODEL, propagate=failing(how), vectorised=vectorised)
    with pytest.raises(error, match=f"propagate, at stage 3 for member 57, {message}"):
        assimilate(VALUES, model=model, predictive=predictive, iterations=3)


def test_a_failing_member_is_named_from_a_worker(scheduler):
    model = replace(MODEL, propagate=failing(lambda *_: 1 / 0))
    with pytest.raises(RunError, match="stage 3 for member 57, raised ZeroDivisionError"):
        assimilate(VALUES, model=model, scheduler=scheduler)


def test_a_hanging_program_is_ended():
    started = []

    def hang(*_):
        started.append(subprocess.Popen(["sleep", "600"]))
        started[0].wait()

    model = replace(MODEL, propagate=failing(hang), vectorised=False)
    with pytest.raises(RunError, match="stage 3 for member 57, did not return within 1 s"):
        assimilate(VALUES, model=model, timeout=1, members=58, workers=0)
    for _ in range(200):
        if not psutil.pid_exists(started[0].pid) or started[0].poll() is not None:
            return
        time.sleep(0.05)
    started[0].kill()
    pytest.fail("the program is still running")


def test_a_propagator_may_work_in_place_or_reuse_its_buffer():
    buffer = np.empty(2)

    def halve(state):
        state /= 2
        buffer[:] = state
        return buffer

    result = assimilate(VALUES, model=replace(MODEL, propagate=halve, vectorised=False))
    xr.testing.assert_equal(result, assimilate(VALUES, model=MODEL))


def test_a_filter_that_has_lost_the_observations_warns():
    with pytest.warns(LenkfWarning, match="intervals are too narrow"):
        assimilate(10 * np.random.default_rng(0).standard_normal((20, 2)), model=MODEL)


def test_a_propagator_of_one_state_is_told_how_to_say_so():
    model = StateSpaceModel(
        propagate=lambda x: np.eye(2) @ x, initial_mean=[0, 0], initial_covariance=1, observation_noise=1
    )
    with pytest.raises(RunError, match="vectorised=False"):
        assimilate(np.zeros((3, 2)), model=model)
