"""What a resume continues, what it refuses, and that a refusal harms nothing."""

import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from runtime.walk import Failure, Walk, contents, fail, run_walk

from lenkf_dist import DivergenceError, InputError, LenkfWarning
from lenkf_dist.outputs import exclusive
from lenkf_dist.signals import Interrupted

WALK = Walk()
# Two stages fill a chunk.
WIDE = Walk(width=2**17, rounds=7)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "a.zarr"


def interrupt(walk, output, at=4, **options):
    with pytest.raises(Failure):
        run_walk(replace(walk, events={at: fail}), output=output, checkpoint_seconds=0, **options)


def resume(walk, output, **options):
    """The resumed result, and the rounds that it had to run."""
    ran = []
    events = {i: lambda i=i: ran.append(i) for i in range(walk.rounds)}
    return run_walk(replace(walk, events=events), output=output, resume=True, **options), ran


def test_an_unfinished_result_says_so_and_reads_as_missing(output):
    interrupt(WALK, output)
    unfinished, whole = xr.open_zarr(output), run_walk(WALK)
    assert unfinished.status == "unfinished"
    np.testing.assert_array_equal(unfinished["mean"][:4], whole["mean"][:4])
    assert unfinished["mean"][4:].isnull().all()
    with pytest.raises(InputError, match=r"unfinished run.*`resume=True`"):
        run_walk(WALK, output=output)
    result, ran = resume(WALK, output)
    xr.testing.assert_identical(result, whole)
    assert ran == [4, 5]
    assert sorted(path.name for path in output.parent.iterdir()) == ["a.zarr", "a.zarr.checkpoint"]


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_new_time_steps_cost_only_their_own_rounds(tmp_path, name):
    run_walk(replace(WIDE, rounds=3), output=tmp_path / name)
    result, ran = resume(WIDE, tmp_path / name)
    xr.testing.assert_identical(result, run_walk(WIDE))
    assert ran == [3, 4, 5, 6]
    assert len(list(tmp_path.rglob("*.npz"))) == WIDE.shards


def test_a_method_that_stopped_early_stays_stopped(output):
    walk = replace(WALK, stop_at=2)
    first = run_walk(walk, output=output)
    again, ran = resume(walk, output)
    xr.testing.assert_identical(again, first)
    assert ran == []
    assert first["mean"].notnull().all("x").values.tolist() == [True] * 3 + [False] * 3


def test_a_refusal_names_what_differs_and_touches_nothing(output):
    run_walk(WALK, output=output)
    before, same = contents(output.parent), {f"time {i}": "same" for i in range(6)}
    for walk, digests, message in [
        (replace(WALK, seed=1, shards=3), None, "`seed` was 0 and is now 1; `shard_size` was 2 and is now 3"),
        (WALK, same | {"time 2": "other", "time 4": "other"}, "differs in time 2 and 1 more"),
        (replace(WALK, rounds=5), None, "lacks time 5"),
        (replace(WALK, rounds=7), {"time -1": "new"} | same, "gained the earlier time -1"),
        (replace(WALK, rounds=5), same, "reached 6, and this run has only 5"),
        (replace(WALK, width=4), None, "mean is stored with another shape"),
    ]:
        with pytest.raises(InputError, match=message):
            run_walk(walk, digests=digests, output=output, resume=True)
        assert contents(output.parent) == before


def test_a_bad_new_time_step_can_be_corrected(output):
    run_walk(WALK, output=output)
    before, longer = contents(output.parent), replace(WALK, rounds=7)
    bad = {f"time {i}": "same" for i in range(6)} | {"time 6": "bad"}
    interrupt(longer, output, at=6, resume=True, digests=bad)
    assert contents(output.parent) == before
    xr.testing.assert_identical(resume(longer, output)[0], run_walk(longer))


def test_a_failed_overwrite_keeps_the_old_result_and_resumes(output):
    old, new = run_walk(WALK, output=output), replace(WALK, seed=1)
    interrupt(new, output, overwrite=True)
    xr.testing.assert_identical(xr.open_zarr(output), old)
    result, ran = resume(new, output)
    xr.testing.assert_identical(result, run_walk(new))
    assert ran == [4, 5]


def test_a_quick_divergence_leaves_nothing_even_after_a_fit(output):
    def diverge():
        raise DivergenceError("diverged")

    with pytest.raises(DivergenceError):
        run_walk(replace(WALK, events={3: diverge}), output=output, fit=lambda: {"offset": np.ones(1)})
    assert not list(output.parent.iterdir())


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x01\x02") - 1] ^= 1  # the last byte of the array
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("file", "damage", "first"),
    [
        ("a.zarr.checkpoint/run/stages/round-4-piece-1.npz", flip_a_bit, 3),
        ("a.zarr.checkpoint/run/stages/round-4-piece-0.npz", lambda path: os.truncate(path, 99), 3),
        ("a.zarr.checkpoint/run/stages/round-4-piece-0.npz", os.remove, 3),
        ("a.zarr.checkpoint/run/stages/latest.json", lambda path: os.truncate(path, 9), 0),
        ("a.zarr/mean/c.0.0", os.remove, 0),
        ("a.zarr/mean/c.0.0", lambda path: os.truncate(path, 20), 0),
    ],
)
def test_damage_is_reported_and_computed_again(output, file, damage, first):
    interrupt(WALK, output)
    damage(output.parent / file)
    with pytest.warns(LenkfWarning, match="computed again"):
        result, ran = resume(WALK, output)
    xr.testing.assert_identical(result, run_walk(WALK))
    assert ran[0] == first


def test_a_checkpoint_is_never_unpickled(output):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(output.parent / "sprung"),)

    interrupt(WALK, output)
    np.savez(output.parent / "a.zarr.checkpoint/run/stages/round-4-piece-0.npz", x=np.array([Trap()]))
    with pytest.warns(LenkfWarning, match="damaged"):
        resume(WALK, output)
    assert not (output.parent / "sprung").exists()


def test_what_cannot_be_computed_again_is_refused(output):
    run, fits = output.parent / "a.zarr.checkpoint/run", iter([{"offset": np.ones(1)}])
    first = run_walk(WALK, output=output, fit=lambda: next(fits))
    xr.testing.assert_identical(resume(WALK, output, fit=lambda: next(fits))[0], first)
    before = contents(output)

    def refused(message):
        with pytest.raises(InputError, match=message):
            resume(WALK, output, fit=lambda: next(fits))
        assert contents(output) == before

    (run / "fit.npz").unlink()
    refused(r"fit\.npz is missing or damaged")
    (run / "manifest.json").write_text(json.dumps({"format_version": 99}))
    refused("later release")
    (run / "manifest.json").write_text("{")
    refused(r"manifest\.json is damaged")
    shutil.rmtree(run)
    refused("cannot be resumed without")


def test_another_result_is_not_continued_from_this_checkpoint(output):
    interrupt(WALK, output)
    run_walk(replace(WALK, seed=1), output=output.with_name("other.zarr"))
    shutil.rmtree(output)
    output.with_name("other.zarr").rename(output)
    with pytest.raises(InputError, match="not the result that its checkpoint belongs to"):
        resume(WALK, output)
    assert xr.open_zarr(output).seed == 1


def test_a_run_stored_in_format_version_1_resumes(output):
    """The archive holds `interrupt(WALK, output)` as the first release wrote it. Never make it again."""
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "interrupted_format_1.zip", output.parent)
    result, ran = resume(WALK, output)
    xr.testing.assert_allclose(result, run_walk(WALK))
    assert ran == [4, 5]


def test_deleting_the_result_gives_the_run_up(output):
    interrupt(WALK, output)
    shutil.rmtree(output)
    assert run_walk(replace(WALK, seed=1), output=output).seed == 1


def test_two_jobs_cannot_write_one_output(output):
    with exclusive(output):
        for _ in range(2):  # the first refusal must not have freed the lock
            with pytest.raises(InputError, match="another job is writing"):
                run_walk(WALK, output=output, resume=True)
    assert not list(output.parent.iterdir())


@pytest.fixture
def default_signals():
    """A shell that starts the tests in the background has Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_saves_the_round_in_hand(output, default_signals, number, status):
    with pytest.raises(Interrupted, match=f"{number.name}.*`resume=True`") as stopped:
        run_walk(replace(WALK, events={2: lambda: signal.raise_signal(number)}), output=output)
    assert stopped.value.exit_status == status
    result, ran = resume(WALK, output)
    xr.testing.assert_identical(result, run_walk(WALK))
    assert ran == [3, 4, 5]


def test_a_round_that_outlasts_the_grace_is_abandoned(output, default_signals, monkeypatch):
    monkeypatch.setattr("lenkf_dist.signals.GRACE_SECONDS", 0.05)
    monkeypatch.setattr("lenkf_dist.signals._ECHO_SECONDS", 0)

    def endless():
        signal.raise_signal(signal.SIGTERM)
        while True:
            os.sched_yield()

    with pytest.raises(Interrupted):
        run_walk(replace(WALK, events={2: endless}), output=output, checkpoint_seconds=0)
    assert resume(WALK, output)[1] == [2, 3, 4, 5]
