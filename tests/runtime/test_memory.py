"""Jobs that cannot fit are refused before anything starts."""

import math
import multiprocessing
from dataclasses import replace

import pytest
from runtime.walk import TINY, Walk, run_walk

from lenkf_dist import InputError
from lenkf_dist.options import RunOptions
from lenkf_dist.runtime.memory import cgroup_bytes

LARGE = replace(TINY, seconds=1e4, shards=8, shard_bytes=1e8, task_bytes=1e9)


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    """Eight cores and 5 GB, on which starting a cluster only says how many workers it would have."""

    def count_workers(workers, _):
        raise LookupError(workers)

    monkeypatch.setattr("lenkf_dist.runtime.memory.machine_bytes", lambda: 5e9)
    monkeypatch.setattr("dask.system.CPU_COUNT", 8)
    monkeypatch.setattr("lenkf_dist.runtime.clusters.local.local_cluster", count_workers)


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        (
            LARGE,
            {"workers": 2, "memory_limit": "1GB"},
            "about 2.15 GB .* each worker, and `memory_limit` is 1 GB",
        ),
        (LARGE, {"workers": 8}, r"about 12\.8 GB .* allows 5 GB; lower `members`, or use fewer `workers`"),
        (replace(LARGE, shard_bytes=1e12), {}, "about 16 TB .* allows 5 GB; lower `members`"),
    ],
)
def test_the_refusal_gives_the_estimate_and_the_way_out(tmp_path, cost, options, message):
    with pytest.raises(InputError, match=message):
        run_walk(Walk(), cost=cost, output=tmp_path / "a.zarr", **options)
    assert not list(tmp_path.iterdir())


def test_the_default_is_as_many_workers_as_fit_and_none_for_a_small_job():
    with pytest.raises(LookupError, match="2"):
        run_walk(Walk(), cost=LARGE)
    assert run_walk(Walk(), cost=replace(LARGE, seconds=1)).status == "complete"
    assert run_walk(Walk(), cost=replace(LARGE, tasks=1e7)).status == "complete"


def test_a_job_in_a_pools_process_starts_no_workers(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert run_walk(Walk(), cost=replace(TINY, seconds=1e4, shards=8)).status == "complete"


def test_a_result_too_large_for_memory_asks_for_an_output():
    with pytest.raises(InputError, match=r"result takes 48 GB.*give an output"):
        run_walk(Walk(width=10**9))


@pytest.mark.parametrize("limit", ["lots", "4", "-1GB", "", 0, True, math.nan])
def test_a_limit_that_is_no_size_is_refused(limit):
    with pytest.raises(InputError, match="such as 4GB"):
        RunOptions(memory_limit=limit)


@pytest.mark.parametrize(
    ("line", "mount", "file"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_group_above_this_process_counts(tmp_path, line, mount, file):
    (tmp_path / mount / "job/step").mkdir(parents=True)
    (tmp_path / mount / "job/step" / file).write_text("max\n")
    (tmp_path / mount / "job" / file).write_text("8000000000\n")
    (tmp_path / "cgroup").write_text(f"5:cpu:/other\n{line}\n")
    assert cgroup_bytes(tmp_path / "cgroup", tmp_path) == 8e9
    assert cgroup_bytes(tmp_path / "absent", tmp_path) == math.inf
