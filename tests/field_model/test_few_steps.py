"""A single image, or a few, whose cells cannot each have a climatology."""

from types import SimpleNamespace

import numpy as np
import pytest
from simulated_fields import anomalies, correlation, kalman, observe

from lenkf_dist import InputError, assimilate, report
from lenkf_dist.models.field.calibration import calibration_folds
from lenkf_dist.models.field.series import FieldSeries


def gap_rmse(mean, truth, observed):
    return float(np.sqrt(((mean - truth) ** 2).where(observed.isnull()).mean()))


def test_one_image_is_filled_nearly_as_well_as_by_exact_kriging(tmp_path):
    truth = anomalies(stages=1, lat=np.arange(-30.0, 30, 2), lon=np.arange(0.0, 60, 2))
    observed = observe(truth)
    exact, _ = kalman(
        observed.values.reshape(1, -1), correlation(truth), np.zeros((900, 900)), np.full(900, 0.04)
    )
    result = assimilate(280 + observed, tmp_path / "out.zarr")
    assert result.smoothed_mean.notnull().all()
    best = gap_rmse(exact.reshape(truth.shape), truth, observed)
    assert gap_rmse(result.smoothed_mean - 280, truth, observed) < 1.1 * best
    inside = (result.smoothed_lower < 280 + truth) & (280 + truth < result.smoothed_upper)
    assert inside.where(observed.isnull()).mean() > 0.88
    report(result, tmp_path / "out.html")


def test_an_image_that_is_added_later_is_filled_too(tmp_path):
    truth = anomalies(stages=2)
    observed = observe(truth)
    assimilate(observed[:1], tmp_path / "out.zarr", members=16)
    result = assimilate(observed, tmp_path / "out.zarr", members=16, resume=True)
    assert gap_rmse(result.smoothed_mean[1], truth[1], observed[1]) < 0.6
    assert np.isfinite(result.smoothed_sd).all()


def test_cells_keep_their_own_means_in_part_only_if_they_have_any():
    weather = observe(anomalies(stages=5, persistence=0))
    terrain = 5 * np.random.default_rng(0).standard_normal(weather.shape[1:])
    flat, rough = (assimilate(field, members=16).fitted_pooling[0] for field in (weather, weather + terrain))
    assert rough < flat == 1


def test_two_small_images_are_calibrated_on_more_patches_than_one_image_of_their_size():
    def hidden(stages, rows):
        points = np.indices((rows, 40)).reshape(2, -1).T.astype(float)
        source = SimpleNamespace(read=lambda stage: np.ones(len(points)), read_weights=lambda stage: None)
        series = FieldSeries(source, np.arange(len(points)), points, np.arange(float(stages)))
        folds = map(series.hiding, calibration_folds(series, stages))
        return sum(len(fold.split(stage)[1].cells) for fold in folds for stage in range(stages))

    assert (hidden(1, 60), hidden(2, 30)) == pytest.approx((4 * 240, 12 * 240), rel=0.02)


def test_one_image_of_counts_is_filled():
    rates = np.exp(1.5 + anomalies(stages=1))
    counts = rates.copy(data=np.random.default_rng(0).poisson(rates)).where(observe(rates).notnull())
    result = assimilate(counts, family="poisson", members=16)
    assert gap_rmse(result.analysis_mean, rates, counts) < 0.8 * gap_rmse(counts.mean(), rates, counts)


def test_a_handful_of_values_is_refused():
    with pytest.raises(InputError, match="too short"):
        assimilate(anomalies(stages=2)[:, :2, :2])


def test_the_fields_own_intervals_hold_in_an_image_that_is_mostly_noise():
    shares = []
    for seed in range(4):
        truth = anomalies(stages=1, lat=np.arange(-12.0, 13, 0.8), lon=np.arange(0.0, 40, 0.8), seed=seed)
        result = assimilate(observe(truth, noise_sd=0.6, seed=seed), members=32)
        shares.append(float(((result.smoothed_lower < truth) & (truth < result.smoothed_upper)).mean()))
    assert min(shares) > 0.85 and 0.92 < np.mean(shares) < 0.99
