"""`lenkf run --check` writes nothing, and refuses what the run would. Only the command is used here."""

import json
from dataclasses import replace

import matplotlib.font_manager  # noqa: F401  # which makes its cache in the real home
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runtime.walk import Failure, Walk, fail, run_walk

from lenkf_dist import ingest
from lenkf_dist.cli.main import main

FIELD = {"inputs": "a.nc", "output": "out/a.zarr"}
POINTS = {"inputs": "t.csv", "output": "out/points.zarr", "grid": 5}
TABLE = {"table": "t.csv", "response": "y", "output": "out/b.zarr"}
STORE = {"inputs": "a.nc", "output": "store.zarr"}
ROWS = {"inputs": "t.csv", "response": "y", "output": "store.zarr"}
PAGE = {"result": "out/a.zarr", "output": "a.html"}
SLURM = {"kind": "slurm", "cores": 1, "memory": "2GB"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a job from outside its folder, see that it changed no file, and return its status and words."""
    values = np.random.default_rng(0).standard_normal((40, 4))
    times = xr.date_range("2000-01-01", periods=40, freq="D")
    xr.Dataset({"v": (("time", "x"), values)}, {"time": times}).to_netcdf(tmp_path / "a.nc")
    pd.DataFrame(values[:, :2], columns=["x", "y"]).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "old.html").touch()
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "home")

    def files():
        return {path: path.stat().st_mtime_ns for path in (tmp_path, *tmp_path.rglob("*"))}

    def run(job, *flags):
        lines = []
        for name, table in job.items():
            lines += [f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items() if v is not None)]
        (tmp_path / "job.toml").write_text("\n".join(lines))
        before = files()
        status = main(["run", str(tmp_path / "job.toml"), *flags])
        assert files() == before
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("step", "table", "message"),
    [
        ("ingest", STORE | {"inputs": "absent.nc"}, "absent.nc"),
        ("ingest", STORE | {"inputs": ["a.nc", "b*.nc"]}, "b*.nc"),
        ("ingest", STORE | {"output": "store.nc"}, "writes a Zarr store"),
        ("ingest", STORE | {"columns": ["x"]}, "columns is not a setting"),
        ("ingest", STORE | {"sel": "level"}, "NAME=VALUE"),
        ("ingest", STORE | {"calendar": "lunar"}, "unknown calendar"),
        ("ingest", STORE | {"time_units": "moons since 1990-01-01"}, "'moons' is not a unit"),
        ("ingest", STORE | {"time_units": "days since 1990-13-01"}, "cannot read time"),
        ("ingest", STORE | {"time_units": "daily"}, "gives no dates"),
        ("assimilate", FIELD | {"train_until": "last May"}, "'last May' is not a date"),
        ("assimilate", FIELD | {"model": "lstm", "train_until": "1990-13"}, "1990-13 is not a date"),
        ("ingest", STORE | {"missing_value": "many"}, "takes numbers"),
        ("ingest", ROWS | {"var": "v"}, "var is not a setting"),
        ("ingest", ROWS | {"block_size": 0}, "at least 1"),
        ("ingest", ROWS | {"delimiter": "ab"}, "one character"),
        ("ingest", ROWS | {"encoding": "runes"}, "'runes'"),
        ("ingest", POINTS | {"grid": -1}, "'-1'"),
        ("ingest", POINTS | {"grid": "absent.nc"}, "absent.nc"),
        ("ingest", POINTS | {"time_step": "3 fortnights"}, "such as 6h"),
        ("assimilate", FIELD | {"inputs": "absent.nc"}, "absent.nc"),
        ("assimilate", FIELD | {"inputs": "out/a.zarr"}, "out/a.zarr"),
        ("assimilate", FIELD | {"members": 1}, "members must be"),
        ("assimilate", FIELD | {"seed": -1}, "seed must be"),
        ("assimilate", FIELD | {"holdout": 1.5}, "holdout must be"),
        ("assimilate", FIELD | {"persistence": 7}, "persistence must be"),
        ("assimilate", FIELD | {"obs_error_sd": -1}, "sd must be"),
        ("assimilate", FIELD | {"latent_sd": 1}, "applies to"),
        ("assimilate", FIELD | {"lags": 3}, "not a setting of the field model"),
        ("assimilate", FIELD | {"model": "lstm", "hidden_units": 0}, "units must be"),
        ("assimilate", FIELD | {"model": "lstm", "harmonics": 1}, "not a setting of the lstm model"),
        ("assimilate", FIELD | {"scheme": "paper", "predictive": "gaussian"}, "leave one of them out"),
        ("assimilate", FIELD | {"resume": True, "overwrite": True}, "give only one"),
        ("assimilate", FIELD | {"workers": -1}, "workers must be"),
        ("assimilate", FIELD | {"output": "a.nc", "overwrite": True}, "would overwrite the input"),
        ("assimilate", FIELD | {"output": "old.html"}, "already exists"),
        ("assimilate", FIELD | {"output": "old.html", "resume": True}, "cannot be resumed without"),
        ("assimilate", FIELD | {"output": "old.html/a.zarr"}, "cannot write"),
        ("assimilate", FIELD | {"output": "memory://a.zarr"}, "mounted file system"),
        ("invert", TABLE | {"table": "absent.csv"}, "absent.csv"),
        ("invert", TABLE | {"table": ["t.csv", "t.csv"]}, "given twice"),
        ("invert", TABLE | {"response": None}, "response is missing"),
        ("invert", TABLE | {"predict": "absent.csv"}, "absent.csv"),
        ("invert", TABLE | {"noise_covariance": "absent.txt"}, "absent.txt"),
        ("invert", TABLE | {"prior_sd": -3}, "sd must be"),
        ("invert", TABLE | {"stages": 10, "burn_in": 9}, "must leave at least"),
        ("invert", TABLE | {"hidden_units": [3]}, "applies only to"),
        ("invert", TABLE | {"family": "censored", "lower_bound": 2, "upper_bound": 1}, "bound must be"),
        ("invert", TABLE | {"family": "multinomial", "upper_bound": 1}, "applies to"),
        ("report", PAGE | {"result": "absent.zarr"}, "absent.zarr"),
        ("report", PAGE | {"result": "t.csv"}, "t.csv"),
    ],
)
def test_a_faulty_step_is_refused_by_the_check_and_before_any_step_runs(run, step, table, message):
    job = {"ingest": STORE, step: table}
    for flags in (["--check"], []):
        status, words = run(job, *flags)
        assert status == 2
        assert f"job.toml, [{step}]: " in words
        assert message in words


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (
            {"ingest": STORE, "invert": TABLE | {"table": "store.zarr", "response": None}},
            "response is missing",
        ),
        ({"ingest": STORE, "assimilate": FIELD | {"inputs": "store.zarr", "members": 1}}, "members must be"),
        ({"ingest": ROWS, "invert": TABLE | {"table": "store.zarr", "prior_sd": -3}}, "sd must be"),
        ({"ingest": STORE | {"inputs": "out/a.zarr"}, "assimilate": FIELD}, "[ingest]: out/a.zarr"),
        ({"assimilate": FIELD, "invert": TABLE | {"output": "out/a.zarr"}}, "[assimilate] writes"),
        ({"assimilate": FIELD, "report": PAGE | {"output": "old.html"}}, "already exists"),
        (
            {"assimilate": FIELD, "report": PAGE | {"output": "a.nc", "overwrite": True}},
            "overwrite the input",
        ),
        ({"assimilate": FIELD, "cluster": SLURM | {"log_directory": "old.html/logs"}}, "cannot write"),
    ],
)
def test_steps_are_checked_against_each_other(run, job, message):
    status, words = run(job, "--check")
    assert status == 2
    assert message in words


@pytest.mark.parametrize(
    "job",
    [
        {"ingest": STORE, "assimilate": FIELD | {"inputs": "./store.zarr/"}, "report": PAGE},
        {"ingest": STORE, "assimilate": FIELD | {"inputs": "st*.zarr", "model": "lstm"}},
        {"ingest": ROWS, "invert": TABLE | {"table": "store.zarr", "response": None, "predict": "t.csv"}},
        {"ingest": POINTS | {"time_step": "6h"}},
        {"ingest": STORE, "assimilate": POINTS | {"grid": "store.zarr"}},
        {"ingest": POINTS | {"time_step": 0.5, "grid": "lat=0:10:5,lon=0:10:5"}},
        {"invert": TABLE | {"family": "multinomial", "output": "~/b.nc"}},
        {"assimilate": FIELD | {"resume": True}, "report": PAGE | {"output": "old.html", "overwrite": True}},
        {"assimilate": FIELD, "cluster": {"workers": 2}},
        {"assimilate": FIELD, "cluster": {"kind": "scheduler", "scheduler_file": "not-yet.json"}},
        {"assimilate": FIELD, "cluster": {"kind": "mpi"}},
    ],
)
def test_a_sound_job_passes(run, job):
    status, words = run(job, "--check")
    assert status == 0, words
    assert [line.split()[1] for line in words.splitlines()] == [name for name in job if name != "cluster"]


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_the_folder_for_logs_is_found_and_not_made(run, tmp_path, kind):
    job = {"assimilate": FIELD, "cluster": SLURM | {"kind": kind, "log_directory": "~/logs"}}
    status, words = run(job, "--check")
    assert status == 0
    assert f" -e {tmp_path}/home/logs/" in words


def test_an_ingested_table_has_its_own_response(run, tmp_path):
    ingest(tmp_path / "t.csv", tmp_path / "store.zarr", response="y")
    assert run({"invert": TABLE | {"table": "store.zarr", "response": None}}, "--check")[0] == 0


@pytest.mark.parametrize("output", ["a.zarr", "b.nc"])
def test_an_unfinished_run_needs_a_flag_and_is_left_as_it_is(run, tmp_path, output):
    with pytest.raises(Failure):
        run_walk(replace(Walk(), events={3: fail}), output=tmp_path / output, checkpoint_seconds=0)
    job = {"assimilate": FIELD | {"output": output}}
    assert "has an unfinished run; pass --resume" in run(job, "--check")[1]
    assert run(job, "--check", "--resume")[0] == run(job, "--check", "--overwrite")[0] == 0
