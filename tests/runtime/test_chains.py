"""Several chains at once, chains that run backwards, and rounds that write other steps than their own."""

import logging
import os
import shutil
import time
from collections import Counter
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from linear_gaussian import LinearGaussian
from runtime.kalman import LAG, Forward, exact, run_kalman, segments
from runtime.test_crashes import assert_honest, crash_states, intercept, restored
from runtime.walk import TINY, Failure, Walk

from lenkf_dist import InputError, LenkfWarning, RunError
from lenkf_dist.core.method import Chain, Pace, at_steps
from lenkf_dist.core.scheme import Scheme
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives import make_predictive
from lenkf_dist.options import RunOptions
from lenkf_dist.results.collectors import Frame, state_collectors
from lenkf_dist.results.layout import Layout, Variable
from lenkf_dist.results.stage_writer import StageWriter
from lenkf_dist.results.store import MemoryResult
from lenkf_dist.runtime.checkpoints import InClient
from lenkf_dist.runtime.driver import Driver
from lenkf_dist.runtime.executors import Executor
from lenkf_dist.runtime.run import open_run
from lenkf_dist.signals import Stop

pytestmark = pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")

QUICK, SLOW = Pace(seconds=0.001, chunk=4), Pace(seconds=1, chunk=4)


@pytest.fixture
def output(tmp_path, monkeypatch):
    """With four steps in a chunk, segments of three share chunks."""
    monkeypatch.setattr("lenkf_dist.results.layout._MOST_STAGES_PER_CHUNK", 4)
    return tmp_path / "a.zarr"


def resume(output, *args, **options):
    """The steps that a resume had to compute. It must give what an unbroken run gives."""
    ran = []
    result = run_kalman(*args, watch=lambda *call: ran.append(call), output=output, resume=True, **options)
    xr.testing.assert_identical(result, run_kalman(*args, **options))
    return ran


def failing(at):
    calls = count()

    def watch(*_):
        if next(calls) == at:
            raise Failure

    return watch


def test_one_chain_each_way_gives_the_exact_smoothers(output):
    result = run_kalman(11, 11, lagged=True, output=output)
    np.testing.assert_allclose(result.analysis.T, [exact(t, 0, t) for t in range(11)])
    np.testing.assert_allclose(result.smoothed.T, [exact(t, 0, 10) for t in range(11)])
    np.testing.assert_allclose(result.lagged.T, [exact(t, 0, min(t + LAG, 10)) for t in range(11)])
    xr.testing.assert_identical(result, run_kalman(11, 11, lagged=True))


def test_a_segment_knows_its_spin_up_and_writes_none_of_it(output):
    result = run_kalman(14, 3, overlap=4, output=output)
    np.testing.assert_allclose(result.analysis.T, [exact(t, max(t - t % 3 - 4, 0), t) for t in range(14)])
    # The filter forgets by a factor of 3 a step.
    np.testing.assert_allclose(result.smoothed.T, [exact(t, 0, 13) for t in range(14)], atol=2 * 3.0**-5)
    xr.testing.assert_identical(result, run_kalman(14, 3, overlap=4))


def test_workers_give_the_same_bits(output, scheduler):
    for length, options in [(3, {"output": output}), (3, {"checkpoint_seconds": 0}), (7, {"lagged": True})]:
        result = run_kalman(7, length, scheduler=scheduler, **options)
        xr.testing.assert_identical(result, run_kalman(7, length, lagged="lagged" in options))


@pytest.mark.parametrize(("length", "pace"), [(4, QUICK), (6, QUICK), (99, QUICK), (99, SLOW)])
def test_blocks_give_the_same_bits_and_the_workers_write_whole_chunks(
    output, scheduler, monkeypatch, length, pace
):
    by_client, store = set(), StageWriter._store
    monkeypatch.setattr(StageWriter, "_store", lambda self, chunk: (by_client.add(chunk), store(self, chunk)))
    for options in ({}, {"output": output}):
        result = run_kalman(11, length, pace=pace, scheduler=scheduler, **options)
        xr.testing.assert_identical(result, run_kalman(11, length))
    assert by_client == ({1} if length == 6 else set())  # which two chains share
    assert not list(output.rglob("*.draft"))
    assert resume(output, 11, length) == []


def test_a_chunk_from_a_worker_is_in_the_ledger_before_it_is_in_the_result(output, scheduler, monkeypatch):
    def fail_after(_, source, target):
        if str(target).endswith("analysis/c.0.1"):
            Path(source).rename(target)
            raise Failure

    with monkeypatch.context() as patch, pytest.raises(Failure):
        intercept(patch, ["replace"], fail_after)
        run_kalman(11, 4, pace=QUICK, output=output, scheduler=scheduler, checkpoint_seconds=0)
    resume(output, 11, 4)


@pytest.mark.parametrize(("chains", "workers"), [(5, 2), (3, 2), (7, 5), (4, 2)])
def test_slots_end_together(chains, workers):
    class InStep(Executor):
        """Every slot's block takes the same time."""

        distributed, worker_count = True, workers

        def submit(self, task, /, *args, lane=None):
            rounds[lane] += len(args[1]) if task.__name__ == "block" else 0
            return task(*args)

    rounds, forward = Counter(), Forward(40 * chains)
    named = {str(i): chain for i, chain in enumerate(segments(forward, 40, 0, pace=Pace(0.001, 2)))}
    Driver(InStep(), None, Stop(), RunOptions(progress=False), "", False).run(named, lambda _: InClient())
    assert rounds.total() == 40 * chains
    assert max(rounds.values()) <= 40 * chains / workers + 4  # two blocks


@pytest.mark.parametrize(("length", "lagged"), [(3, False), (5, True)])
def test_a_run_that_fails_at_any_round_resumes_there(output, length, lagged):
    everything = resume(output.with_stem("whole"), 5, length, 1, lagged=lagged)
    for at in range(len(everything)):
        path = output.with_stem(str(at))
        with pytest.raises(Failure):
            run_kalman(5, length, 1, lagged=lagged, watch=failing(at), output=path, checkpoint_seconds=0)
        assert resume(path, 5, length, 1, lagged=lagged) == everything[at:]


@pytest.mark.parametrize(("length", "lagged"), [(3, False), (5, True)])
def test_a_kill_at_any_write_of_new_steps_leaves_a_run_that_resumes(output, length, lagged):
    old, new = run_kalman(2, length, 1, lagged=lagged, output=output), run_kalman(5, length, 1, lagged=lagged)
    states = crash_states(
        output.parent, lambda: run_kalman(5, length, 1, lagged=lagged, output=output, resume=True)
    )
    # test_crashes.py has the states of laying out and finishing, which leave all that follows the same.
    rounds = {frozenset(item for item in files.items() if is_progress(item[0])): files for files in states}
    assert len(rounds) > 8
    for files in rounds.values():
        restored(files, output.parent)
        assert_honest(output, old, new)
        resume(output, 5, length, 1, lagged=lagged)


def is_progress(path):
    is_draft = any(part.startswith(".") for part in path.parts)
    return not is_draft and path.name.startswith(("c.", "latest", "checksums"))


@pytest.mark.parametrize("pace", [None, QUICK])
def test_a_run_that_failed_on_workers_resumes_without_them(output, scheduler, pace):
    def fail_midway(direction, step):
        if (direction, step) == ("backward", 6):
            raise Failure

    with pytest.raises(Failure):
        run_kalman(
            14, 3, watch=fail_midway, pace=pace, output=output, scheduler=scheduler, checkpoint_seconds=0
        )
    assert {direction for direction, _ in resume(output, 14, 3)} == {"backward"}


def test_new_steps_cost_only_the_segments_that_they_inform(output):
    run_kalman(8, 3, 1, output=output)
    forward, backward = [8, 8, 9], [9, 8, 7, 6, 9]
    assert [step for _, step in resume(output, 10, 3, 1)] == forward + backward
    assert resume(output, 10, 3, 1) == []
    passes = {path.name for path in output.parent.glob("*.checkpoint/run/smoothing*")}
    assert passes == {"smoothing@3+1", "smoothing@6+1", "smoothing@9+1", "smoothing@9+0"}


@pytest.mark.parametrize(
    ("chunk", "steps"), [("analysis/c.0.2", [5, 6, 7, 8, 8, 9]), ("smoothed/c.0.0", [3, 2, 1, 0, 6, 5, 4, 3])]
)
def test_a_lost_chunk_costs_only_the_chains_that_share_it(output, chunk, steps):
    run_kalman(10, 3, 1, output=output)
    (output / chunk).unlink()
    with pytest.warns(LenkfWarning, match="computed again"):
        # The first chain makes the chunk again, and that must not hide what the second has lost.
        with pytest.raises(Failure):
            run_kalman(10, 3, 1, watch=failing(4), output=output, resume=True)
        assert [step for _, step in resume(output, 10, 3, 1)] == steps[4:]


@pytest.mark.parametrize("name", ["lagged", "smoothed"])
def test_a_value_from_before_its_revision_is_computed_again(output, name):
    run_kalman(4, 9, lagged=True, output=output)
    old = (output / name / "c.0.0").read_bytes()
    resume(output, 6, 9, lagged=True)
    (output / name / "c.0.0").write_bytes(old)
    with pytest.warns(LenkfWarning, match="computed again"):
        resume(output, 6, 9, lagged=True)


def test_old_steps_are_never_left_revised_by_data_that_were_taken_back(output):
    run_kalman(7, 99, lagged=True, output=output)
    with pytest.raises(Failure):
        run_kalman(12, 99, lagged=True, watch=failing(4), output=output, resume=True)
    with pytest.raises(InputError, match="lacks time 7"):
        resume(output, 7, 99, lagged=True)


def test_a_hole_that_no_chain_fills_is_not_called_complete(output):
    def recent(method, *_, **__):
        return [Chain(method, range(method.rounds)[:-5:-1])]

    for stages in (4, 8):
        run_kalman(stages, 9, passes=recent, output=output, resume=True)
    (output / "smoothed/c.0.0").unlink()
    with pytest.raises(InputError, match=r"has lost step \d of smoothed"):
        run_kalman(8, 9, passes=recent, output=output, resume=True)


def test_a_pass_that_goes_back_does_not_undo_a_later_one(output):
    def two_passes():
        layout = Layout(xr.Dataset(), {"mean": Variable(("time", "x"))}, {"time": 6, "x": 3}, "time")
        with open_run(RunOptions(output=output, resume=True)) as run:
            run.describe("assimilation", {"seed": 0}, dict)
            run.lay_out(layout)
            run.execute(Walk())
            run.execute(Chain(Walk(seed=1), range(5, 2, -1)), name="revision")
            return run.finish().load()

    first = two_passes()
    shutil.rmtree(output.parent / "a.zarr.checkpoint/run/stages")
    with pytest.warns(LenkfWarning, match="revision"):
        xr.testing.assert_identical(two_passes(), first)


@pytest.mark.parametrize(
    ("damage", "is_free"),
    [
        (lambda text: text + b'["stages",9,{"ana', True),
        (lambda text: text[:300], False),
        (lambda _: b"", False),
    ],
)
def test_a_torn_ledger_costs_only_what_it_lost(output, damage, is_free):
    run_kalman(8, 3, output=output)
    ledger = output.parent / "a.zarr.checkpoint/run/checksums.jsonl"
    ledger.write_bytes(damage(ledger.read_bytes()))
    with nullcontext() if is_free else pytest.warns(LenkfWarning, match="computed again"):
        assert (resume(output, 8, 3) == []) == is_free
    assert resume(output, 8, 3) == []


def test_a_shared_chunk_that_goes_during_the_run_is_noticed(output):
    def purge(*call):
        if call == ("forward", 3):
            (output / "analysis/c.0.0").unlink()

    with pytest.raises(RunError, match="files were removed"):
        run_kalman(8, 3, 0, watch=purge, output=output)


@pytest.mark.parametrize(("length", "lagged", "most"), [(16, True, 2), (8, False, 1), (6, False, 2)])
def test_a_chunk_is_written_once_by_each_chain_and_once_for_its_revisions(
    output, monkeypatch, length, lagged, most
):
    writes = Counter()
    intercept(monkeypatch, ["replace"], lambda _, source, target: writes.update([str(target)]))
    run_kalman(16, length, lagged=lagged, output=output)
    chunks = [times for path, times in writes.items() if "/c.0." in path]
    assert (len(chunks), max(chunks)) == (8 + 4 * lagged, most)


def test_a_step_outside_the_result_is_an_error():
    with pytest.raises(IndexError, match="no step -1"):
        at_steps([0, -1], lagged=np.ones(2))


def test_all_chains_share_one_progress_line(output, caplog):
    caplog.set_level(logging.INFO)
    with pytest.raises(Failure):
        run_kalman(8, 3, watch=failing(5), output=output)
    run_kalman(8, 3, output=output, resume=True, progress=True)
    lines = [line for line in caplog.messages if line.startswith("stages")]
    assert lines == ["stages: continuing after 3 of 12", "stages: 4 of 12 (33%)", "stages: 12 of 12 (100%)"]


def test_a_slow_chain_holds_up_no_other(output, scheduler):
    """The first round of all cannot end until every other chain has run and been checkpointed."""
    last = output.parent / "a.zarr.checkpoint/run/stages@12+0/latest.json"

    def wait_for_the_others(*call):
        deadline = time.monotonic() + 60
        while call == ("forward", 0) and not last.exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    options = {"output": output, "scheduler": scheduler, "checkpoint_seconds": 0}
    xr.testing.assert_identical(
        run_kalman(13, 3, 0, watch=wait_for_the_others, **options), run_kalman(13, 3, 0)
    )


def test_the_scheduler_holds_as_little_for_many_chains(_cluster, scheduler, monkeypatch):
    known, write = [], MemoryResult.write
    monkeypatch.setattr(
        MemoryResult, "write", lambda *args: (write(*args), known.append(len(_cluster.scheduler.tasks)))
    )
    run_kalman(60, 2, 0, scheduler=scheduler)
    assert max(known) < 60  # of 420 tasks


class Whereabouts(Forward):
    def advance(self, step, state):
        return state, {"process": np.array(os.getpid()), "step": np.array(step + self.rounds)}


def test_collected_chains_spread_over_the_workers_and_keep_their_order(scheduler):
    with open_run(RunOptions(scheduler=scheduler)) as run:
        run.connect(TINY)
        records = run.collect([Whereabouts(3), Whereabouts(2), Whereabouts(1)], name="folds")
    assert [[one["step"] for one in own] for own in records] == [[3, 4, 5], [2, 3], [1]]
    assert records[0][0]["process"] != records[1][0]["process"]


def test_the_filter_runs_in_segments_with_no_seam(scheduler):
    """Noise is keyed by stage, so once a segment has forgotten its start it rejoins the whole run."""
    model, frame = LinearGaussian.simulate(stages=40), Frame({"time": 40, "state": 3}, "time")
    scheme = Scheme("calibrated", 8, 4, 1, 0, None, None, 0, seed=0)
    method = Filter(model, make_predictive("gaussian", model), scheme, state_collectors(frame))

    def run_in(chains, **options):
        with open_run(RunOptions(**options)) as run:
            run.describe("assimilation", {"seed": 0}, dict)
            run.connect(TINY)
            run.lay_out(frame.layout(xr.Dataset(), method.collectors))
            run.execute(*chains)
            return run.finish()

    cut = run_in(segments(method, 30, 20))
    xr.testing.assert_identical(run_in(segments(method, 30, 20), scheduler=scheduler), cut)
    assert 0 < abs(cut - run_in([method])).analysis_mean.max() < 0.8**20
