"""Store runs and their expected continuations: `python -m stored.make_runs NAME.tar.xz`.

The release must make them, so put its code and then tests/ on PYTHONPATH. Unlike the tests, this
script reaches into that release, to stop a run at a chosen round and to continue it with other noise.
It stores the runs that `ARCHIVED` lists for that release. Never replace an archive.
"""

import json
import shutil
import sys
import tarfile
import tempfile
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from stored.runs import ARCHIVED, CYCLED, LORENZ, RUNS, STEPS, STORED_STEPS, cycled, departures

from lenkf_dist import Filter, __version__

CONTINUATIONS, NETWORK_CONTINUATIONS, TRIALS = 40, 200, 10
NEW_TRACE_POINTS = 8
COMPARED = ("_mean", "_sd", "_estimate", "_trace", "trace", "inclusion_probability")


def write_inputs(folder):
    rng = np.random.default_rng(0)

    def persistent(shocks):
        for step in range(1, STEPS):
            shocks[step] = 0.95 * shocks[step - 1] + 0.3 * shocks[step]
        return shocks

    def noisy(values, sd=1.0):
        return values + sd * rng.standard_normal(values.shape)

    field = persistent(4 * gaussian_filter(rng.standard_normal((STEPS, 4, 5)), (0, 1, 1)))
    gaps = np.where(rng.random(field.shape) < 0.2, np.nan, 0)
    walk, lorenz = persistent(rng.standard_normal((STEPS, 4))), [noisy(LORENZ["initial_mean"])]
    while len(lorenz) < STEPS:
        lorenz.append(LORENZ["propagate"](lorenz[-1]))
    variables = {
        "field": (("time", "lat", "lon"), noisy(field, 0.5) + gaps),
        "counts": (("time", "lat", "lon"), rng.poisson(np.exp(field / 2)) + gaps),
        "walk": (("time", "component"), noisy(walk)),
        "signs": (("time", "component"), 1.0 * (noisy(walk) > 0)),
        "lorenz96": (("time", "site"), noisy(np.array(lorenz))),
    }
    time = xr.date_range("2000", periods=STEPS, freq="MS")
    folder.mkdir()
    xr.Dataset(variables, {"time": time, "lat": 3.0 * np.arange(4), "lon": 3.0 * np.arange(5)}).to_netcdf(
        folder / "series.nc"
    )
    a, b = rng.standard_normal((2, 100))
    columns = {"a": a, "b": b, "y": noisy(1 + a), "growth": noisy(np.exp(a / 2), 0.3)}
    columns |= {"sign": 1 * (noisy(a) > 0), "visits": rng.poisson(np.exp(noisy(1 + a / 2)))}
    pd.DataFrame(columns).round(3).to_csv(folder / "table.csv", index=False)


def store(run, inputs, folder):
    from lenkf_dist.runtime.checkpoints import OnDisk

    folder.mkdir()
    if run.stop is None:
        run(inputs, folder, STORED_STEPS)
        return
    save = OnDisk.save

    def save_then_stop(self, marker, state):
        save(self, marker, state)
        if (self.folder.name.partition("@")[0], marker.rounds_done) == run.stop:
            raise KeyboardInterrupt

    with patch.object(OnDisk, "save", save_then_stop), suppress(KeyboardInterrupt):
        run(inputs, folder, checkpoint_seconds=0)
        sys.exit(f"{folder.name} never reached {run.stop}")


def continuations(run, inputs, stored, count):
    """Each draws other noise, under another seed, and hides the same patches. Only a smoother writes."""
    from lenkf_dist.models.field.patches import Patches
    from lenkf_dist.results.store import MemoryResult
    from lenkf_dist.runtime.manifest import as_json

    before = xr.open_zarr(next(stored.rglob("result.zarr")), chunks=None).load()

    def in_memory(_, layout, attrs, *__):
        result = MemoryResult(layout, attrs)
        for step in range(before.sizes.get("time", 0)):
            record = {name: before[name].values.take(step, axis) for name, axis in layout.stage_axes.items()}
            result.write("stages", step, step, record)
        return result

    replacements = {
        "runtime.run.as_json": lambda settings: as_json(settings | {"seed": 0}),
        "jobs.assimilation.gridded.Patches": lambda share, scale, _, stream: Patches(share, scale, 0, stream),
    }
    if not run.smooths:
        replacements["runtime.run.ZarrResult"] = in_memory
        replacements["runtime.checkpoints.OnDisk.save"] = lambda *_: None
    with ExitStack() as patches:
        for name, replacement in replacements.items():
            patches.enter_context(patch(f"lenkf_dist.{name}", replacement))
        for seed in range(1, count + 1):
            with tempfile.TemporaryDirectory() as folder:
                shutil.copytree(stored, folder, dirs_exist_ok=True)
                yield run(inputs, Path(folder), resume=True, seed=seed).load()


def spread_of_members(result, name):
    """The sd of which `name` is the mean, or one with the same Monte Carlo error."""
    stem, _, kind = name.rpartition("_")
    if kind == "sd":
        return result[name] / 2**0.5
    if f"{stem}_sd" in result:
        return result[f"{stem}_sd"]
    stem = name.removesuffix("_estimate")
    return (result[f"{stem}_upper"] - result[f"{stem}_lower"]) / 4 if f"{stem}_upper" in result else 0


def is_network(run):
    """Now and then one of a network's members leaps, so the sd understates how far a sound run can go."""
    return run.settings.get("model") == "network"


def expectation(run, results):
    """The mean of the continuations, and the Monte Carlo error of one more."""
    names = [name for name in results[0] if name.endswith(COMPARED)]
    first, results = results[0], [result[names] for result in results]
    if "passes" in results[0].dims:
        results = [result.assign_coords(passes=result.passes) for result in results]
    # Warm-up and EM end when they have settled, so only their beginnings are common to all.
    together = xr.concat(results, "continuation", data_vars="all", join="inner").astype(float)
    if run.is_inversion and run.stop:
        first_new = int((together.trace.std("continuation") > 1e-12).any("parameter").argmax("stage"))
        together = together.isel(stage=slice(first_new + NEW_TRACE_POINTS))
    mean, spread = together.mean("continuation"), together.std("continuation", ddof=1)
    if is_network(run):
        spread = np.maximum(spread, abs(together - mean).max("continuation") / 3)
    variance = spread**2 * (1 + 1 / len(results))
    # The release's filters centre their noise. One that does not is allowed the error of independent members.
    if not run.is_inversion and run.settings.get("model") != "lstm":
        # So is the first new step, which may follow here from the stored members alone.
        written = 0 if run.stop and run.stop[0] == "estimation" else STORED_STEPS
        is_new = xr.DataArray(np.arange(STEPS) >= written, dims="time")
        for name in names:
            independent = spread_of_members(first, name) ** 2 / json.loads(first.settings)["members"]
            is_random = is_new if "time" in mean[name].dims else spread[name] > 1e-12
            variance[name] += independent * (is_random | name.startswith("smoothed"))
    rounding = 1e-5 * abs(mean).max() + 1e-12
    return xr.concat([mean, np.sqrt(variance) + rounding], pd.Index(["mean", "error"], name="moment"))


def write_runs(folder):
    write_inputs(inputs := folder / "inputs")
    write_filter(folder)
    for name in ARCHIVED[__version__]:
        run = RUNS[name]
        store(run, inputs, folder / name)
        count = NETWORK_CONTINUATIONS if is_network(run) and run.stop else CONTINUATIONS
        results = list(continuations(run, inputs, folder / name, count + TRIALS))
        expected = expectation(run, results[:count])
        expected.to_netcdf(folder / name / "expected.nc")
        worst = max(max(departures(result, expected).values()) for result in results[count:])
        print(f"{name}: other continuations depart by up to {worst:.1f} errors", flush=True)


def write_filter(folder):
    """One continuation stands for all, so its own error is added to that of the next."""
    cycle = Filter(**CYCLED.settings)
    cycled(cycle, folder / "inputs", STORED_STEPS)
    cycle.save(folder / "filter.npz")
    result = cycled(cycle, folder / "inputs", STEPS)
    mean = result[[name for name in result if name.endswith(("analysis_mean", "forecast_mean", "_sd"))]]
    error = mean.map(
        lambda one: spread_of_members(result, one.name) * (2 / CYCLED.settings["members"]) ** 0.5
    )
    xr.concat([mean, error], pd.Index(["mean", "error"], name="moment")).to_netcdf(folder / "filter.nc")


def without_owner(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    archive = Path(sys.argv[1])
    if archive.exists():
        sys.exit(f"{archive} exists")
    warnings.filterwarnings("ignore", "the run has not converged|EM did not|--scheme paper has hardly")
    with tempfile.TemporaryDirectory() as scratch:
        write_runs(Path(scratch))
        with tarfile.open(archive, "w:xz") as packed:
            packed.add(scratch, ".", filter=without_owner)
