"""A trend in each cell's mean."""

import numpy as np
import pandas as pd
import pytest
from simulated_fields import anomalies, observe

from lenkf_dist import assimilate

QUICK = {"model_error_sd": 0.85, "members": 16, "smooth": False}


@pytest.fixture(scope="module")
def weather():
    return anomalies(
        stages=100, lat=np.arange(0.0, 30, 6), lon=np.arange(0.0, 30, 6), persistence=0.5, freq="YS"
    )


def test_weather_alone_has_none(weather):
    assert not assimilate(observe(weather), **QUICK).fitted_trend


def test_a_short_station_borrows_it_and_it_levels_off_after_training(weather):
    rise = (weather.time.dt.year - 2000) * (0.06 + 0 * weather.lat)
    observed = observe(weather + rise)
    observed[15:, 2, 2] = np.nan
    far = observed.reindex(time=[*observed.time.values, pd.Timestamp("2250")])
    result = assimilate(far, train_until="2099", **QUICK)
    assert result.fitted_trend
    assert abs((result.analysis_mean - weather - rise)[70:100, 2, 2].mean()) < 0.6
    assert float(result.forecast_mean[-1].mean()) == pytest.approx(0.06 * 125, rel=0.15)
