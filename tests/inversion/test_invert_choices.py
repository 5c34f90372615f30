"""A resumed inversion keeps the choices that it began with, whatever the rules have become."""

import json
from functools import partial

import pytest
import xarray as xr
from posteriors import decay_model, decay_table, linear_table

from lenkf_dist import invert
from lenkf_dist.jobs.inversion import frozen_0_1_0, stopping
from lenkf_dist.methods.sampler import plan, warmup
from lenkf_dist.runtime.checkpoints import OnDisk
from lenkf_dist.runtime.saving import save_arrays

pytestmark = pytest.mark.filterwarnings("ignore:the run has not converged")

JOBS = {
    "pooled": partial(invert, decay_table(60), model=decay_model(), members=8, stages=120),
    "extended": partial(invert, linear_table(), members=4),
    "batched": partial(invert, linear_table(), batch_size=100, members=4, estimator="em", stages=12),
    "printed": partial(invert, decay_table(), model=decay_model(), scheme="paper", members=4, stages=60),
}
# The batch size and draws, then each phase's stages, burn-in and round length, as 0.1.0 chose them.
RELEASED = {
    "pooled": (60, 800, (40, 0, 50), (20, 0, 50), (120, 10, 50)),
    "extended": (400, 1600, (220, 20, 19221), (880, 88, 19221)),
    "batched": (100, 1600, (12, 4, 4)),
    "printed": (15, 1600, (60, 45, 50)),
}


@pytest.fixture(autouse=True)
def _pool_small_tables(monkeypatch):
    monkeypatch.setattr(plan, "_SMALL_TABLE", 0)


def change_every_rule(monkeypatch):
    for module, constants in {
        plan: {"_MOST_DENSE": 1, "_DRAWN_VALUES": 10, "_TRACED_VALUES": 10, "_SECONDS_PER_ROUND": 1e-3},
        warmup: {"_BIAS": 0.01, "_FASTEST": 0.3, "_PRINTED": {}},
        stopping: {"_GROWTH": 3, "_MOST_AUTOMATIC_STAGES": 0},
    }.items():
        for name, value in constants.items():
            monkeypatch.setattr(module, name, value)


def interrupt(job, monkeypatch, after):
    """Stop at the first checkpoint of the phase `after`."""
    save = OnDisk.save

    def save_then_stop(self, marker, state):
        save(self, marker, state)
        if self.folder.name == after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OnDisk, "save", save_then_stop)
        job(checkpoint_seconds=0)


@pytest.mark.parametrize("name", JOBS)
def test_stored_choices_win_over_changed_rules(name, tmp_path, monkeypatch):
    expected, job = JOBS[name](), partial(JOBS[name], tmp_path / "r.zarr", resume=True)
    interrupt(job, monkeypatch, "sampling-880-stages" if name == "extended" else "sampling")
    change_every_rule(monkeypatch)
    xr.testing.assert_identical(job().load(), expected)


def test_a_finished_run_stays_finished_under_a_stricter_rule(tmp_path, monkeypatch):
    expected = invert(linear_table(), tmp_path / "r.zarr").load()
    monkeypatch.setattr(stopping, "LEAST_ESS", 1e9)
    xr.testing.assert_identical(invert(linear_table(), tmp_path / "r.zarr", resume=True).load(), expected)


def test_a_changed_rule_takes_over_a_warm_up_after_its_stored_phases(tmp_path, monkeypatch):
    before, job = JOBS["pooled"](), partial(JOBS["pooled"], tmp_path / "r.zarr", resume=True)
    interrupt(job, monkeypatch, "warm-up-2")
    change_every_rule(monkeypatch)
    after = job()
    xr.testing.assert_equal(after["trace"][:40], before["trace"][:40])
    assert after.attrs["route"] == "pooled" and after.attrs["step_size"] < before.attrs["step_size"] / 3


@pytest.mark.parametrize("name", JOBS)
def test_a_checkpoint_without_choices_gets_those_of_its_release(name, tmp_path, monkeypatch):
    job, path = partial(JOBS[name], tmp_path / "r.zarr", resume=True), "r.zarr.checkpoint/run/manifest.json"
    with monkeypatch.context() as patch:
        patch.setattr("lenkf_dist.jobs.inversion.sampling.choose_plan", frozen_0_1_0.choose_plan)
        expected = JOBS[name]()
        interrupt(job, patch, "warm-up-2" if name == "pooled" else "sampling")
    manifest = json.loads((tmp_path / path).read_text())
    del manifest["choices"]
    (tmp_path / path).write_text(json.dumps(manifest))
    change_every_rule(monkeypatch)
    interrupt(job, monkeypatch, "sampling-880-stages" if name == "extended" else "sampling")
    xr.testing.assert_identical(job().load(), expected)
    chosen, *phases, _ = json.loads((tmp_path / path).read_text())["choices"].values()
    sizes = [(phase["stages"], phase["burn_in"], phase["round_length"]) for phase in phases]
    assert (chosen["batch_size"], chosen["draws"], *sizes) == RELEASED[name]


def test_a_stop_before_the_plan_is_saved_is_not_taken_for_an_earlier_release(tmp_path, monkeypatch):
    def save_then_stop(path, arrays):
        save_arrays(path, arrays)
        raise KeyboardInterrupt

    monkeypatch.setattr(warmup, "_BIAS", 0.01)
    job = partial(JOBS["pooled"], tmp_path / "r.zarr", resume=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("lenkf_dist.runtime.workspace.save_arrays", save_then_stop)
        job()
    xr.testing.assert_identical(job().load(), JOBS["pooled"]())
