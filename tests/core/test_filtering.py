"""Algorithm 4 against the exact Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from linear_gaussian import LinearGaussian, run_filter

from lenkf_dist import DivergenceError
from lenkf_dist.methods.filter_settings import filter_settings
from lenkf_dist.methods.filtering import LangevinFilter
from lenkf_dist.methods.predictive import MixturePredictive
from lenkf_dist.methods.step import Step

MEMBERS = 800


def mixture_filter(system, members=MEMBERS, shard_size=200, **settings):
    settings = filter_settings(mixture=True, members=members, shard_size=shard_size, **settings)
    return LangevinFilter(system, MixturePredictive(), settings)


def errors_in_standard_errors(system, result):
    """The worst error of a mean and of a variance, counting each member as one independent draw."""
    mean, variance, forecast_mean, forecast_variance = system.exact()
    means = np.r_[
        (result.analysis_mean - mean) / np.sqrt(variance),
        (result.forecast_mean - forecast_mean) / np.sqrt(forecast_variance),
    ]
    variances = np.r_[result.analysis_sd**2 / variance, result.forecast_sd**2 / forecast_variance] - 1
    return np.abs(means).max() * np.sqrt(MEMBERS), np.abs(variances).max() * np.sqrt(MEMBERS / 2)


@pytest.mark.parametrize(
    ("observations", "settings"),
    [
        (2, {"iterations": 10, "burn_in": 8}),
        (2, {"iterations": 20, "burn_in": 18, "step_size": 1.0}),
        (600, {"iterations": 10, "burn_in": 8, "batch_size": 25}),
    ],
)
def test_the_calibrated_scheme_matches_the_kalman_filter(observations, settings):
    system = LinearGaussian.simulate(observations=observations)
    assert max(errors_in_standard_errors(system, run_filter(mixture_filter(system, **settings)))) < 4


def test_the_paper_scheme_approaches_the_kalman_filter_at_small_steps():
    system = LinearGaussian.simulate(stages=3)
    method = mixture_filter(system, scheme="paper", iterations=250, burn_in=249, step_size=0.06, step_decay=0)
    assert max(errors_in_standard_errors(system, run_filter(method))) < 4


def test_mini_batches_as_printed_are_too_wide_until_the_step_is_small():
    system = LinearGaussian.simulate(observations=600, stages=1)
    mean, variance, *_ = system.exact()

    def run(step_size, iterations):
        settings = {"iterations": iterations, "burn_in": iterations // 5, "step_size": step_size}
        return run_filter(
            mixture_filter(system, 100, scheme="paper", step_decay=0, batch_size=60, **settings)
        )

    assert (run(0.5, 1500).analysis_sd ** 2 > 1.1 * variance).all()
    # 100 members, 4,000 iterations and a memory of about 150 leave a standard error near 0.02.
    small = run(0.05, 5000)
    assert np.abs((small.analysis_mean - mean) / np.sqrt(variance)).max() < 0.1
    assert np.allclose(small.analysis_sd**2, variance, rtol=0.1)


def test_the_tolerance_catches_the_printed_noise_scale(monkeypatch):
    monkeypatch.setattr(Step, "analysis_sd", 2**0.5)
    system = LinearGaussian.simulate()
    assert errors_in_standard_errors(system, run_filter(mixture_filter(system, burn_in=8)))[1] > 4


@pytest.mark.parametrize("scheme", ["calibrated", "paper"])
def test_dask_workers_give_the_same_bits(scheduler, tmp_path, scheme):
    method = mixture_filter(LinearGaussian.simulate(observations=9), 30, 10, scheme=scheme, batch_size=4)
    remote = run_filter(method, scheduler=scheduler, output=tmp_path / "a.zarr", checkpoint_seconds=0.1)
    xr.testing.assert_equal(run_filter(method), remote)


def test_a_blow_up_is_an_error_and_leaves_nothing(tmp_path):
    method = mixture_filter(LinearGaussian.simulate(), 20, scheme="paper", step_size=500)
    with pytest.raises(DivergenceError, match="stage 0"):
        run_filter(method, output=tmp_path / "a.zarr")
    assert not list(tmp_path.glob("a.zarr*"))


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_resume_takes_in_new_stages(tmp_path, name):
    system = LinearGaussian.simulate()
    run_filter(mixture_filter(replace(system, values=system.values[:4]), 20), output=tmp_path / name)
    resumed = run_filter(mixture_filter(system, 20), output=tmp_path / name, resume=True)
    xr.testing.assert_equal(resumed, run_filter(mixture_filter(system, 20)))
    assert resumed.status == "complete"
