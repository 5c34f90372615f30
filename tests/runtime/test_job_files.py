"""Job files: what they run, what they refuse, and the scripts that they submit."""

import json
import shlex
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from runtime.walk import TINY, Walk, run_walk

from lenkf_dist import InputError
from lenkf_dist.cli.job_files.job import read_job
from lenkf_dist.cli.main import main
from lenkf_dist.runtime.clusters.queues import Slurm

READY = Path(__file__).parents[2] / "cluster"
STEP = '[assimilate]\ninputs = "a.nc"\noutput = "a.zarr"\n'
SLURM = STEP + '[cluster]\nkind = "slurm"\ncores = 4\nmemory = "8GB"\n'


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, encoding="utf-8", **flags):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return read_job(tmp_path / "job.toml", **flags)

    return read


def test_keys_become_the_flags_of_the_command(read):
    text = """
        [cluster]
        workers = 2
        [assimilate]
        inputs = ["a.nc", "b *.nc"]
        output = "a.zarr"
        batch-size = 50
        train_until = 1990-06-30
        missing_value = [-999, -1e30]
        sel = {level = 850, lat = "-30:30"}
        overwrite = true
        quiet = false
    """
    args = read(text).steps[0].args
    assert (args.inputs, args.batch_size, args.train_until) == (["a.nc", "b *.nc"], 50, "1990-06-30")
    assert (args.sel, args.missing_value) == (["level=850", "lat=-30:30"], ["-999", "-1e+30"])
    assert (args.workers, args.overwrite, args.resume, args.quiet) == (2, True, None, None)
    args = read(text, resume=True, quiet=True).steps[0].args
    assert (args.overwrite, args.resume, args.quiet) == (None, True, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_files_from_windows_read_the_same(read, encoding):
    text = STEP + 'var = "température"\n'
    assert read(text.replace("\n", "\r\n"), encoding) == read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STEP + "membres = 3", r"job.toml, \[assimilate\]: unknown key 'membres'; did you mean 'members'\?"),
        (STEP.replace("assimilate", "asimilate"), "did you mean 'assimilate'"),
        (STEP.replace("inputs", "input"), "did you mean 'inputs'"),
        ("seed = 1\n" + STEP, r"'seed'; put it under \[assimilate\]"),
        (STEP + 'model = "feild"', "did you mean 'field'"),
        (STEP + "members = 2.5", "members: invalid int value"),
        (STEP + "members = [2, 3]", "members takes one value"),
        (STEP + 'resume = "no"', "resume must be true or false"),
        (STEP + "batch-size = 1\nbatch_size = 2", "batch_size is given twice"),
        (STEP + "seed = 1\nseed = 2", "give each key and table once"),
        (STEP + "holdout = 0,1\n", "line 4.*decimal point"),
        (STEP + "var = “wind”\n", "straight quotes"),
        (STEP + "var = wind\n", "put text in quotes"),
        (STEP + "resume = True\n", "write true or false"),
        (STEP.replace("a.nc", r"C:\data\a.nc"), "single quotes"),
        (STEP.replace("a.nc", r"data\new.nc"), "single quotes"),
        (STEP.replace("[assimilate]", "[[assimilate]]"), "must be one table"),
        ('[assimilate]\ninputs = "a.nc"', "the key output is missing"),
        (STEP + "seed =\xa01\n", "no-break"),
        ('format_version = "1"\n' + STEP, "without quotes"),
        ("", "nothing to run"),
        ("format_version = 2\n" + STEP, "upgrade"),
        (SLURM + 'waltime = "1:00"', r"\[cluster\]: unknown key 'waltime'; did you mean 'walltime'"),
        (SLURM.replace('"slurm"', '"SLURM"'), "did you mean 'slurm'"),
        (SLURM.replace('kind = "slurm"', ""), 'goes with kind = "slurm"'),
        (SLURM.replace("cores = 4", ""), "the key cores is missing"),
        (SLURM.replace("4", "true"), "cores must be a whole number"),
        (SLURM.replace("4", "0"), "cores must be at least 1"),
        (SLURM.replace("8GB", "8"), "memory must be a size"),
        (SLURM.replace("[cluster]", "workers = 2\n[cluster]"), r"workers conflicts with \[cluster\]"),
        (SLURM.replace("[assimilate]", "[ingest]\nresponse = 'y'"), "use a cluster"),
        (STEP + '[cluster]\nkind = "scheduler"', "give the key scheduler"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("path", sorted(READY.glob("*.toml")), ids=lambda path: path.name)
def test_the_ready_job_files_are_valid(path):
    assert (READY / read_job(path).steps[0].args.inputs[0]).exists()


def test_steps_run_in_order_with_paths_relative_to_the_file(tmp_path, capsys):
    values = np.random.default_rng(0).standard_normal((40, 4)).cumsum(axis=0)
    times = xr.date_range("2000-01-01", periods=40, freq="D")
    xr.Dataset({"v": (("time", "x"), values)}, {"time": times}).to_netcdf(tmp_path / "a.nc")
    (tmp_path / "job.toml").write_text(
        '[assimilate]\ninputs = "store.zarr"\noutput = "out/a.zarr"\nmembers = 12\n'
        '[ingest]\ninputs = "*.nc"\noutput = "store.zarr"\n'
    )
    here = Path.cwd()
    assert main(["run", str(tmp_path / "job.toml"), "--check"]) == 0
    assert capsys.readouterr().out.startswith("lenkf ingest '*.nc' --output=store.zarr\nlenkf assimilate")
    assert not (tmp_path / "store.zarr").exists()
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    assert '"members": 12' in xr.open_zarr(tmp_path / "out/a.zarr").settings
    assert Path.cwd() == here
    assert main(["run", str(tmp_path / "absent.toml")]) == 2


@pytest.mark.parametrize(
    ("kind", "header"),
    [
        (
            "slurm",
            "#SBATCH -p long|#SBATCH -A sea|#SBATCH --cpus-per-task=4|#SBATCH --mem=8G|#SBATCH -t 02:00:00",
        ),
        ("pbs", "#PBS -q long|#PBS -A sea|#PBS -l select=1:ncpus=4:mem=7630MB|#PBS -l walltime=02:00:00"),
    ],
)
def test_the_workers_script_asks_for_the_job_and_uses_tls(read, kind, header):
    handler = signal.getsignal(signal.SIGINT)
    text = SLURM.replace("slurm", kind) + 'queue = "long"\naccount = "sea"\nwalltime = 02:00:00\n'
    script = read(text + 'prologue = "module load netcdf"').cluster.script()
    lines = script.strip().splitlines()
    assert {*header.split("|"), "module load netcdf"} <= set(lines)
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    words = shlex.split(lines[-1])
    assert words[3].startswith("tls://")
    given = {flag: words[words.index(flag) + 1] for flag in ("--nworkers", "--nthreads", "--tls-key")}
    assert given == {"--nworkers": "4", "--nthreads": "1", "--tls-key": "KEYS/key.pem"}
    assert (
        "tls" not in read(text + "tls = false").cluster.script().splitlines()[-1].rpartition("dask_worker")[2]
    )
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.parametrize("key", ["queue", "account", "walltime", "interface", "log_directory", "memory"])
def test_a_value_cannot_become_script_text(read, kind, key):
    sound = {"walltime": "10", "memory": "8GB"}.get(key, "a")
    text = SLURM.replace("slurm", kind).replace('memory = "8GB"\n' * (key == "memory"), "")
    assert read(f'{text}{key} = "{sound}"').cluster.script()
    for ending in ["\necho b", "\rb", ";b", " --exclusive", "$HOME", "`b`", '"', "'", "#b", "\\", "%j", "\0"]:
        with pytest.raises(InputError, match=rf"\[cluster\]: {key} must be"):
            read(f"{text}{key} = {json.dumps(sound + ending)}")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("queue", ""),
        ("queue", "long\n"),
        ("queue", "very long"),
        ("account", "-x"),
        ("walltime", "2h"),
        ("log_directory", "my logs"),
        ("log_directory", "~no-such-user/logs"),
        ("directives", "--exclusive\necho b"),
        ("directives", "#SBATCH --exclusive"),
        ("directives", "module load netcdf"),
        ("directives", "--comment='open"),
        ("prologue", "echo 'open"),
        ("prologue", "if true; then"),
        ("prologue", "cat <<END"),
        ("prologue", "module load netcdf\r"),
    ],
)
def test_text_that_would_spoil_the_script_is_refused(read, key, value):
    with pytest.raises(InputError, match=rf"\[cluster\]: (each of )?{key} "):
        read(f"{SLURM}{key} = {json.dumps(value)}")


@pytest.mark.parametrize("account", ["sea ice", '"sea ice"'])
def test_sound_text_arrives_whole_and_is_not_run(read, tmp_path, account):
    prologue = 'if [ -d "$HOME" ]; then\n\ttouch $(echo ran)\nfi'
    values = {"account": account, "queue": "short,long", "walltime": "1-12:00", "prologue": prologue}
    values["directives"] = ["--comment='a b'", "--constraint=avx2|avx512", "-o {mine}/%j"]
    script = read(SLURM + "\n".join(f"{k} = {json.dumps(v)}" for k, v in values.items())).cluster.script()
    header = [shlex.split(line)[1:] for line in script.splitlines() if line.startswith("#SBATCH")]
    assert all(line in header for line in (["-A", "sea ice"], ["-p", "short,long"], ["-t", "1-12:00"]))
    assert header[-3:] == [["--comment=a b"], ["--constraint=avx2|avx512"], ["-o", "{mine}/%j"]]
    assert f"\n{prologue}\n" in script
    assert "\nexport DASK_DISTRIBUTED__WORKER__DAEMON=False\n" in script
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_a_job_that_the_queue_cannot_run_ends_at_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    queue = Slurm(cores=2, memory="1GB", interface="lo")
    with pytest.raises(InputError, match=r"about 1\.35 GB .* they have 500 MB"):
        run_walk(Walk(), cost=replace(TINY, task_bytes=1e9), _queue=queue)
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        run_walk(Walk(), _queue=queue)
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'invalid partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    with pytest.raises(InputError, match="sbatch refused the workers' job: invalid partition"):
        run_walk(Walk(), _queue=queue)
    assert (tmp_path / "logs").is_dir()
