"""Fields whose trouble lies in one place, which must not spread to the rest."""

import numpy as np
import pytest
from simulated_fields import anomalies, observe

from lenkf_dist import LenkfWarning, assimilate


@pytest.fixture(scope="module")
def truth():
    return anomalies(stages=72, lat=np.arange(0.0, 30, 3), lon=np.arange(0.0, 24, 3))


def scores(result, truth, where):
    """RMSE and coverage."""
    errors, where = (
        (result.analysis_mean - truth).values,
        where.broadcast_like(truth).transpose(*truth.dims).values,
    )
    return np.sqrt(np.mean(errors[where] ** 2)), np.mean(
        (abs(errors) < 1.96 * result.analysis_sd.values)[where]
    )


def test_ice_that_melts_after_training_leaves_the_open_sea_alone(truth):
    later, observed = truth.time.dt.year > 2003, observe(truth)
    ice = (-1.8 + 0.4 * later * (truth.lat > 20)).where(observed.notnull())
    with pytest.warns(LenkfWarning, match="first at 2004-01"):
        result = assimilate(observed.where(truth.lat < 15, ice), train_until="2003")
    rmse, coverage = scores(result, truth, observed.isnull() & later & (truth.lat < 15))
    assert rmse < 0.55 and coverage > 0.88
    assert abs(result.analysis_mean - ice).where(truth.lat > 20).max() < 0.05


def test_one_wild_value_spoils_no_other_cell_or_date(truth):
    observed = observe(truth)
    observed[30, 4, 4] = 1000
    with pytest.warns(LenkfWarning, match="1 value.*2002-07"):
        rmse, coverage = scores(assimilate(observed), truth, observed.isnull())
    assert rmse < 0.5 and 0.92 < coverage < 0.975


def test_stations_that_start_after_training_do_not_mislead_the_others(truth):
    rng = np.random.default_rng(0)
    truth = truth + truth[0].drop_vars("time").copy(data=3 * rng.standard_normal(truth.shape[1:]))
    new = truth[0].drop_vars("time").copy(data=rng.random(truth.shape[1:]) < 0.1)
    later = truth.time.dt.year > 2003
    observed = observe(truth).where(later | ~new)
    result = assimilate(observed, train_until="2003")
    rmse, coverage = scores(result, truth, observed.isnull() & later & ~new)
    assert rmse < 0.55 and coverage > 0.9
    assert scores(result, truth, observed.notnull() & new)[0] < 0.3


def test_a_season_that_is_never_seen_gets_wide_intervals(truth):
    truth = truth + np.cos(2 * np.pi * truth.time.dt.month / 12) * truth.lat / 3
    dark = (truth.lat > 17) & ~truth.time.dt.month.isin(range(4, 9))
    assert scores(assimilate(observe(truth).where(~dark)), truth, dark)[1] > 0.88


def test_steps_appended_for_a_forecast_relax_to_climatology(truth):
    result = assimilate(observe(truth).where(truth.time.dt.year < 2004))
    assert float(result.forecast_sd[-1].mean()) == pytest.approx(1, abs=0.2)
    assert result.fitted_gap_factor != 1
