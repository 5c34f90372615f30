"""Estimates of memory agree with measured peaks, and a job that cannot fit is refused before it ingests."""

import ctypes
import gc
import resource
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow
import pytest
import xarray as xr
from scipy import sparse

from lenkf_dist import InputError, StateSpaceModel, assimilate, ingest, invert
from lenkf_dist.runtime import memory

pytestmark = [
    pytest.mark.skipif(
        sys.platform != "linux", reason="reads the peak from /proc, and needs ulimit enforced"
    ),
    pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning"),
]


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def grid(side):
    degrees = np.linspace(0, 60, side)
    coords = {"time": xr.date_range("2000", periods=6, freq="MS"), "lat": degrees, "lon": degrees}
    return xr.DataArray(normal(6, side, side).astype("f4"), coords, name="v")


def field(side, **settings):
    return partial(assimilate, grid(side), workers=0, **settings)


def own(size, axes=0, banded=False, **settings):
    positions = np.indices((round(size ** (1 / axes)),) * axes).reshape(axes, -1).T if axes else None
    noise = sparse.diags_array([0.1, 0.5, 0.1], offsets=[-1, 0, 1], shape=(size, size)) if banded else 0.5
    model = StateSpaceModel(
        propagate=partial(np.multiply, 0.9),
        initial_mean=np.zeros(size),
        initial_covariance=1,
        model_noise=noise,
        observation_noise=1,
        positions=positions,
    )
    return partial(assimilate, normal(3, size), model=model, workers=0, **{"members": 20} | settings)


def regression(rows, columns, **settings):
    table = normal(rows, columns + 1)
    return partial(invert, (table[:, 1:], table[:, 0]), workers=0, stages=10, **settings)


def points():
    lat, lon = np.random.default_rng(0).uniform(0, 25, (2, 300))
    time = xr.date_range("2000", periods=6, freq="MS").repeat(50)
    return pd.DataFrame({"time": time, "lat": lat, "lon": lon, "v": normal(300)})


def resident(name):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(name))


def peak_of(job):
    """Resident memory, since tracemalloc does not see what SuperLU and LAPACK take."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    job()
    return resident("VmHWM") - before


# Each is given a small size, which imports and compiles what it needs, and then the size that is measured.
JOBS = {
    "field": (partial(field, model_error_sd=1), 5, 120),
    "field, many members": (lambda n: field(40, model_error_sd=1, members=n), 32, 1600),
    "lstm": (partial(field, model="lstm"), 3, 14),
    "own, dense": (own, 30, 900),
    "own, dense without a taper": (partial(own, localisation=False), 30, 1200),
    "own, sparse noise without positions": (partial(own, banded=True), 30, 900),
    "own, dense with positions": (partial(own, axes=1), 30, 900),
    "own, learnt radius": (partial(own, axes=1, banded=True), 1100, 20_000),
    "own, long radius": (partial(own, axes=1, localisation=30), 1100, 8000),
    "own, plane": (partial(own, axes=2, localisation=5), 34**2, 70**2),
    "own, many members": (lambda n: own(100, members=n), 20, 8000),
    "invert, many members": (lambda n: regression(500, 100, members=n), 64, 4000),
    "invert, many parameters": (lambda n: regression(1500, n), 5, 900),
}


@pytest.mark.parametrize("name", JOBS)
def test_an_estimate_is_within_a_factor_of_two_of_the_peak(name, monkeypatch):
    (make, small, large), estimates, estimate = JOBS[name], [], memory.worker_bytes
    monkeypatch.setattr(
        memory, "worker_bytes", lambda *job: estimates.append(estimate(*job)) or estimates[-1]
    )
    make(small)()
    peak = peak_of(make(large))
    assert 0.5 < (estimates[-1] - memory._PROCESS_BYTES) / peak < 2
    assert max(estimates) == estimates[-1], "what is judged early must not refuse a job that fits"


@contextmanager
def ulimit(kind, room):
    pyarrow.allocate_buffer(1)
    used, before = psutil.Process().memory_info(), resource.getrlimit(kind)
    resource.setrlimit(kind, (room + (used.vms if kind == resource.RLIMIT_AS else used.data), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA], ids=["-v", "-d"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: regression(50, 3, members=10**7),
        lambda: regression(50, 300, members=10**5),
        lambda: field(60, members=100_000),
        lambda: partial(assimilate, grid(40), members=60_000),
        lambda: field(100, model="lstm"),
        lambda: own(1000, members=10**5),
        lambda: partial(assimilate, points(), grid=0.005),
        lambda: partial(ingest, points(), grid=0.005),
    ],
)
def test_ulimit_refuses_a_job_before_it_ingests(make, kind, tmp_path, monkeypatch):
    for step in ("fields.writing.StoreWriter.write", "tables.selection.Selector.design"):
        monkeypatch.setattr(f"lenkf_dist.observations.{step}", lambda *_: pytest.fail("it began to ingest"))
    job = make()
    with ulimit(kind, 2**30), pytest.raises(InputError, match="and ulimit leaves"):
        job(output=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_the_command_counts_what_its_libraries_will_reserve(tmp_path):
    """In a new process, this job's 2.8 GB would seem to fit until Arrow had taken its share."""
    winds = Path(__file__).parents[2] / "data/pacific_winds.nc"
    words = ["assimilate", winds, "--var", "vwnd", "--members", "100000", "-o", tmp_path / "a.zarr"]
    command = ["sh", "-c", 'ulimit -v 4000000 && exec "$@"', "sh", sys.executable, "-m", "lenkf_dist", *words]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ended.returncode == InputError.exit_status and "ulimit leaves" in ended.stderr


def test_a_job_that_fits_under_ulimit_runs():
    (job := own(30))()
    with ulimit(resource.RLIMIT_AS, 200 * 2**20):
        assert job().status == "complete"


def test_land_that_is_an_undeclared_fill_is_not_counted_against_a_job(monkeypatch):
    coast = grid(200)
    coast[:, 3:] = -9999
    monkeypatch.setattr(memory, "machine_bytes", lambda: memory._PROCESS_BYTES + 2e7)
    assert assimilate(coast, model_error_sd=1, workers=0).status == "complete"
