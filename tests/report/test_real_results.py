"""The plots read what `assimilate` and `invert` really write."""

import numpy as np
import pytest

import lenkf_dist
from lenkf_dist import plots
from lenkf_dist.core.moments import Z95
from lenkf_dist.results.report.reading import settings_of
from lenkf_dist.results.report.sections import _counts


def test_calibration_agrees_with_the_scores_of_a_run(field):
    result = lenkf_dist.assimilate(field["observed"], holdout=0.2, workers=0, progress=False)
    axes = plots.plot_calibration(result).axes[0]
    scores = [
        result[f"overall_{target}_coverage"].to_series()[method]
        for target, method in (("holdout", "smoothed"), ("observed", "forecast"))
    ]
    assert axes.collections[0].get_offsets()[:, 1].tolist() == scores
    scored = result.sel(time=slice(result.scored_from, None))
    errors = abs(scored.held_out - scored.smoothed_mean) / np.hypot(scored.smoothed_sd, scored.obs_error_sd)
    assert axes.lines[0].get_ydata()[95] == pytest.approx(float((errors < Z95).sum() / errors.count()))
    bars = plots.plot_scores(result).axes[0].patches
    assert [bar.get_width() for bar in bars] == np.roll(result["overall_holdout_rmse"], 1).tolist()


@pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")
def test_traces_and_inclusion_of_a_run():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 2))
    table = x, 3 * x[:, 1] + rng.standard_normal(200)
    result = lenkf_dist.invert(table, prior="spike-slab", noise_sd=1, stages=40, workers=0, progress=False)
    trace, _ = plots.plot_traces(result, parameters=["x2"]).axes
    np.testing.assert_array_equal(trace.lines[0].get_ydata(), result["trace"].sel(parameter="x2"))
    (ax,) = plots.plot_inclusion(result).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["x1", "x2"]


@pytest.mark.filterwarnings("ignore::lenkf_dist.LenkfWarning")
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_only_a_family_with_a_link_shows_one(family):
    x = np.random.default_rng(0).standard_normal((60, 2))
    result = lenkf_dist.invert((x[:, :1], 1.0 * (x[:, 1] > 0)), family=family, stages=8, members=8, workers=0)
    assert _counts("link", settings_of(result), "inversion") == (family == "bernoulli")
    assert _counts("family", settings_of(result), "inversion")
