"""A scalar Kalman filter and its smoothers as chains, and the exact answers that they must give."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import getitem

import numpy as np
import xarray as xr
from runtime.walk import TINY

from lenkf_dist.core.method import Chain, at_steps
from lenkf_dist.options import RunOptions
from lenkf_dist.results.layout import Layout, Variable
from lenkf_dist.runtime.run import open_run

# x_t = DECAY x_t−1 + N(0, 1 − DECAY²), and y_t = x_t + N(0, 1).
DECAY, LAG = 0.6, 2
VALUES = np.random.default_rng(0).standard_normal(400)


def exact(step, first, last):
    """The mean and variance of x at `step`, given y from `first` to `last`."""
    steps = np.arange(first, last + 1)
    cross = DECAY ** abs(steps - step)
    weights = np.linalg.solve(DECAY ** abs(steps - steps[:, None]) + np.eye(len(steps)), cross)
    return weights @ VALUES[steps], 1 - weights @ cross


def forecast(analysis):
    return np.array([DECAY * analysis[0], DECAY**2 * analysis[1] + 1 - DECAY**2])


def smooth(analysis, later):
    """A step of Rauch, Tung and Striebel."""
    gain = DECAY * analysis[1] / forecast(analysis)[1]
    return analysis + [gain, gain**2] * (later - forecast(analysis))


@dataclass(frozen=True)
class Forward:
    """Each round writes its analysis, and revises `lagged` at the LAG steps before."""

    rounds: int
    watch: Callable = lambda *_: None

    def start(self, submit, step=0):
        return [submit(dict, {"recent": np.empty((0, 2))}, lane=0)]

    def round(self, submit, index, state):
        both = submit(self.advance, index, state[0], lane=0)
        return [submit(getitem, both, 0, lane=0)], submit(getitem, both, 1)

    def spin(self, submit, index, state):
        return self.round(submit, index, state)[0]

    def advance(self, step, state):
        self.watch("forward", step)
        mean, variance = forecast(state["recent"][-1]) if len(state["recent"]) else (0, 1)
        analysis = np.array([mean + variance * VALUES[step], variance]) / (variance + 1)
        recent, lagged = np.vstack([state["recent"][-LAG:], analysis]), [analysis]
        for earlier in recent[-2::-1]:
            lagged.append(smooth(earlier, lagged[-1]))
        revised = at_steps(range(step, step - len(lagged), -1), lagged=np.array(lagged))
        return {"recent": recent}, {"analysis": analysis} | revised


@dataclass(frozen=True)
class Backward(Forward):
    analyses: np.ndarray = None

    def advance(self, step, state):
        self.watch("backward", step)
        own = self.analyses[step]
        smoothed = smooth(own, state["recent"][0]) if len(state["recent"]) else own
        return {"recent": smoothed[None]}, {"smoothed": smoothed}


def segments(method, length, overlap, backward=False, pace=None):
    for start in range(0, method.rounds, length):
        end = min(start + length, method.rounds)
        steps = range(max(start - overlap, 0), end)
        if backward:
            steps = range(min(end + overlap, method.rounds) - 1, start - 1, -1)
        yield Chain(method, steps, len(steps) - (end - start), pace)


def run_kalman(
    stages, length, overlap=2, *, lagged=False, watch=Forward.watch, passes=None, pace=None, **options
):
    """Forwards and then backwards, in segments of this `length`."""
    names = ["analysis", "smoothed"] + ["lagged"] * lagged
    variables = {name: Variable(("moment", "time")) for name in names}
    with open_run(RunOptions(**options)) as run:
        run.describe("assimilation", {"seed": 0}, lambda: {f"time {i}": "same" for i in range(stages)})
        run.connect(TINY)
        run.lay_out(Layout(xr.Dataset(), variables, {"time": stages, "moment": 2}, "time"))
        run.execute(*segments(Forward(stages, watch), length, overlap, pace=pace))
        backward = Backward(stages, watch, run.written().analysis.values.T)
        run.execute(
            *(passes or segments)(backward, length, overlap, backward=True, pace=pace), name="smoothing"
        )
        with run.finish() as result:
            return result.load()
