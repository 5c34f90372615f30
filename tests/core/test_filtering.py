"""Algorithm 4 against the exact Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from linear_gaussian import LinearGaussian, run_filter, standard_errors

from lenkf_dist import DivergenceError
from lenkf_dist.core.step import Step
from lenkf_dist.jobs.assimilation.schemes import choose_scheme
from lenkf_dist.methods.filter import Filter
from lenkf_dist.methods.predictives.mixture import MixturePredictive
from lenkf_dist.options import FilterOptions

MEMBERS = 400


def mixture_filter(system, members=MEMBERS, shard_size=200, **settings):
    settings = choose_scheme(FilterOptions(members=members, shard_size=shard_size, **settings))
    return Filter(system, MixturePredictive(), settings)


def errors_in_standard_errors(system, result):
    return standard_errors(system.exact(), result, MEMBERS)


@pytest.mark.parametrize(
    ("observations", "settings"),
    [
        (2, {"iterations": 10, "burn_in": 8}),
        (2, {"iterations": 20, "burn_in": 18, "step_size": 1.0}),
        (300, {"iterations": 10, "burn_in": 8, "batch_size": 25}),
    ],
)
def test_the_calibrated_scheme_matches_the_kalman_filter(observations, settings):
    system = LinearGaussian.simulate(observations=observations, stages=4)
    assert max(errors_in_standard_errors(system, run_filter(mixture_filter(system, **settings)))) < 4


def test_the_paper_scheme_approaches_the_kalman_filter_at_small_steps():
    system = LinearGaussian.simulate(stages=2)
    method = mixture_filter(system, scheme="paper", iterations=250, burn_in=249, step_size=0.06, step_decay=0)
    assert max(errors_in_standard_errors(system, run_filter(method))) < 4


def test_mini_batches_as_printed_are_too_wide_until_the_step_is_small():
    system = LinearGaussian.simulate(observations=300, stages=1)
    mean, variance, *_ = system.exact()

    def run(step_size, iterations):
        settings = {"iterations": iterations, "burn_in": iterations // 5, "step_size": step_size}
        return run_filter(
            mixture_filter(system, 100, scheme="paper", step_decay=0, batch_size=30, **settings)
        )

    assert (run(0.5, 1500).analysis_sd ** 2 > 1.1 * variance).all()
    # 100 members, 4,000 iterations and a memory of about 150 leave a standard error near 0.02.
    small = run(0.05, 5000)
    assert np.abs((small.analysis_mean - mean) / np.sqrt(variance)).max() < 0.1
    assert np.allclose(small.analysis_sd**2, variance, rtol=0.1)


def test_the_tolerance_catches_the_printed_noise_scale(monkeypatch):
    monkeypatch.setattr(Step, "analysis_sd", 2**0.5)
    system = LinearGaussian.simulate(stages=4)
    assert errors_in_standard_errors(system, run_filter(mixture_filter(system, burn_in=8)))[1] > 4


def test_dask_workers_give_the_same_bits(scheduler, tmp_path):
    method = mixture_filter(
        LinearGaussian.simulate(observations=9, stages=3), 20, 10, scheme="paper", batch_size=4
    )
    remote = run_filter(method, scheduler=scheduler, output=tmp_path / "a.zarr", checkpoint_seconds=0.1)
    xr.testing.assert_equal(run_filter(method), remote)


def test_a_blow_up_is_an_error_and_leaves_nothing(tmp_path):
    method = mixture_filter(LinearGaussian.simulate(), 20, scheme="paper", step_size=500)
    with pytest.raises(DivergenceError, match="stage 0"):
        run_filter(method, output=tmp_path / "a.zarr")
    assert not list(tmp_path.glob("a.zarr*"))


def test_a_resume_takes_in_new_stages(tmp_path):
    system, name = LinearGaussian.simulate(), "a.nc"
    run_filter(mixture_filter(replace(system, values=system.values[:4]), 20), output=tmp_path / name)
    resumed = run_filter(mixture_filter(system, 20), output=tmp_path / name, resume=True)
    xr.testing.assert_equal(resumed, run_filter(mixture_filter(system, 20)))
    assert resumed.status == "complete"
