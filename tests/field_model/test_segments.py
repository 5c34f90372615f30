"""A long field in segments of time, against the same field in one."""

import json

import numpy as np
import pytest
import xarray as xr
from simulated_fields import anomalies, observe

import lenkf_dist
from lenkf_dist.core.method import Pace
from lenkf_dist.jobs.assimilation import segments
from lenkf_dist.jobs.assimilation.segments import Segments

pytestmark = pytest.mark.filterwarnings("error::lenkf_dist.LenkfWarning")

MEMBERS = 16


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    monkeypatch.setattr(segments, "_FEWEST_VALUES", 1)
    monkeypatch.setattr(segments, "_SPIN_UPS_PER_SEGMENT", 2)
    monkeypatch.setattr("lenkf_dist.results.layout._MOST_STAGES_PER_CHUNK", 8)


def field(stages, persistence):
    return observe(anomalies(stages, np.arange(0.0, 12, 3), np.arange(0.0, 15, 3), persistence, "D"))


def fill(observed, *output, persistence=0.5, **options):
    options = {
        "members": MEMBERS,
        "model_error_sd": np.sqrt(1 - persistence**2),
        "persistence": persistence,
    } | options
    with lenkf_dist.assimilate(observed, *output, **options) as result:
        return result.load()


@pytest.mark.parametrize(("persistence", "stages"), [(0.5, 45), (0.92, 130)])
def test_no_seam_even_in_a_gap_that_lasts_across_the_cuts(monkeypatch, persistence, stages):
    observed = field(stages, persistence)
    observed[8:-8, :, 1:] = np.nan
    cut = fill(observed, persistence=persistence)
    monkeypatch.setattr(segments, "_FEWEST_VALUES", 1e9)
    whole = fill(observed, persistence=persistence)
    for estimate in ("forecast", "analysis", "smoothed"):
        mean, sd = (
            abs(cut[name] - whole[name]) / whole[f"{estimate}_sd"]
            for name in (f"{estimate}_mean", f"{estimate}_sd")
        )
        # At the worst value, within the standard errors of 64 members.
        assert 0 < mean.max() < 64**-0.5
        assert sd.max() < 128**-0.5


def test_new_steps_and_workers_change_no_bit_of_the_filter(tmp_path, scheduler):
    observed, options = field(50, 0.5), {"train_until": "2000-01-20", "shard_size": 8}
    whole = fill(observed, **options)
    xr.testing.assert_identical(fill(observed, tmp_path / "b.zarr", scheduler=scheduler, **options), whole)
    for stages in (30, 32, 50):
        grown = fill(observed[:stages], tmp_path / "a.zarr", resume=True, **options)
    xr.testing.assert_equal(grown.analysis_mean, whole.analysis_mean)
    assert (abs(grown.smoothed_mean - whole.smoothed_mean) / whole.smoothed_sd).max() < 64**-0.5
    # Only the segment that can grow keeps its members.
    assert {path.parent.name for path in tmp_path.glob("a.*/run/stages*/*.npz")} == {"stages@44+4"}
    assert len(list(tmp_path.glob("a.*/run/stages*"))) > 2


def test_a_run_from_before_segments_keeps_one(tmp_path, monkeypatch):
    observed, output = field(40, 0.5), tmp_path / "a.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(segments, "_FEWEST_VALUES", 1e9)
        fill(observed[:30], output, smooth=False)
    manifest = tmp_path / "a.zarr.checkpoint/run/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"choices": {}}))
    fill(observed, output, smooth=False, resume=True)
    assert [path.name for path in manifest.parent.glob("stages*")] == ["stages"]


def test_a_spin_up_spans_the_memory_in_time_and_not_in_stages():
    elapsed = np.r_[0:6, 5 + np.arange(1, 7) / 2, 20:24]
    cut = Segments(elapsed, memory=2, length=4, pace=Pace(1, 4))
    assert [(one.steps[0], one.spin_up) for one in cut.forward(None)] == [(0, 0), (2, 2), (4, 4), (11, 1)]
    assert [(one.steps[0], one.spin_up) for one in cut.backward(None, 0)] == [
        (5, 2),
        (11, 4),
        (12, 1),
        (15, 0),
    ]
    assert [one.steps for one in cut.backward(None, cut.first_informed(14))] == [range(15, 11, -1)]
