"""Draws give intervals that hold for sums over gaps."""

from dataclasses import replace

import numpy as np
import pytest
from simulated_fields import anomalies, observe

from lenkf_dist import assimilate
from lenkf_dist.core.reduction import in_turn
from lenkf_dist.models.field.climatology import Climatology
from lenkf_dist.models.field.draws import gap_leverages
from lenkf_dist.models.field.error_shape import ErrorShape
from lenkf_dist.models.field.piles import Piles
from lenkf_dist.models.field.rehearsal import MEMBERS, MovedGaps, Rehearsal
from lenkf_dist.models.field.series import FieldSeries
from lenkf_dist.models.field.transforms import Transform

MONTHS = np.arange(120)
BASIS = np.column_stack([1 + 0 * MONTHS, np.cos(np.pi * MONTHS / 6), np.sin(np.pi * MONTHS / 6)])


class Table:
    has_errors = False

    def __init__(self, values):
        self.read, self.read_weights = values.__getitem__, lambda stage: None


def series_with(gaps, values=1.0):
    cells = np.arange(gaps.shape[1])
    return FieldSeries(Table(np.where(gaps, np.nan, values)), cells, 1.0 * cells[:, None], 1.0 * MONTHS)


def coverage(result, truth, gaps, dims):
    lower, upper = (
        result.smoothed_draws.where(gaps).sum(dims).quantile([0.025, 0.975], "member", method="weibull")
    )
    real = truth.where(gaps).sum(dims)
    return float(((lower - 1e-4 <= real) & (real <= upper + 1e-4)).where(gaps.any(dims)).mean())


@pytest.mark.parametrize(("lasting", "common"), [(0, 0), (0.15, 0), (0, 0.2)])
def test_the_shares_that_go_together_are_found(lasting, common):
    rng, shape = np.random.default_rng(0), (150, 120)

    def kinds(*rows):
        shapes = shape, (shape[0], 1), (1, shape[1])
        return np.array(np.broadcast_arrays(*(rng.standard_normal((*rows, *one), "f4") for one in shapes)))

    errors = np.tensordot(np.sqrt([1 - lasting - common, common, lasting]), kinds(), 1).ravel()
    (stages, cells), zeros = np.indices(shape).reshape(2, -1), 0 * errors
    hidden = Rehearsal(
        zeros, 1 + zeros, zeros, zeros, errors, cells, stages, kinds(MEMBERS).reshape(3, MEMBERS, -1)
    )
    found = hidden.coherence(ErrorShape(), Transform(), np.arange(120.0)[:, None])
    # The shares are tried in steps, and the first that suffices is taken.
    assert 0.65 * lasting <= found.lasting <= 1.51 * lasting + 0.01
    assert 0.65 * common <= found.common <= 1.51 * common + 0.01


def test_a_rehearsal_hides_the_gaps_of_the_same_season_in_other_years():
    gaps = (np.random.default_rng(0).random((120, 50)) < 0.5) & (MONTHS % 12 < 3)[:, None]
    series = series_with(gaps)
    moved = MovedGaps.of(series, BASIS)
    hidden = np.array([np.isfinite(series.hiding(moved).split(one)[1].spread_over(50)) for one in MONTHS])
    assert moved.lag % 12 == 0 and (hidden == np.roll(gaps, -moved.lag, axis=0) & ~gaps).all()
    assert MovedGaps.of(series_with(np.tile(gaps[0], (120, 1))), BASIS) is None


def test_gaps_that_favour_a_season_share_more_of_the_error_of_the_mean():
    gaps = np.column_stack([MONTHS >= 84, (MONTHS % 12 < 4) & (MONTHS >= 12)])
    noise = np.random.default_rng(0).standard_normal((120, 4000))
    errors = [(BASIS[one] @ np.linalg.lstsq(BASIS[~one], noise[~one])[0]).mean(axis=0) for one in gaps.T]
    found = gap_leverages(series_with(gaps), BASIS, in_turn)
    assert found == pytest.approx(np.var(errors, axis=1), rel=0.08) and found[1] > 4 * found[0]


def test_intervals_hold_for_outages_through_which_errors_last():
    """Each station wanders slowly, which is hardly seen beside its neighbours in time."""
    truth = anomalies(stages=200, lon=np.arange(0.0, 36, 3), persistence=0.2, freq="D")
    rng = np.random.default_rng(0)
    truth += 0.07 * rng.standard_normal((5, *truth.shape[1:])).repeat(40, axis=0)
    gaps = truth.copy(data=(rng.random((5, *truth.shape[1:])) < 0.25).repeat(40, axis=0))
    result = assimilate(truth.where(~gaps), members=32, draws=64)
    assert result.fitted_coherence[0] > 0.05
    assert coverage(result, truth, gaps, "time") > 0.9


def test_intervals_hold_in_cells_that_seldom_leave_a_bound():
    latent = anomalies(stages=48, lat=np.arange(-15.0, 15, 1.5), lon=np.arange(0.0, 60, 4), persistence=0.3)
    truth = (latent - latent.lat / 10 - 0.6).clip(0).assign_attrs(units="mm")
    gaps = observe(truth).isnull()
    result = assimilate(truth.where(~gaps), members=32, draws=64)
    assert result.fitted_censored and coverage(result, truth, gaps, "time") > 0.9


def test_a_cell_on_a_bound_takes_the_variance_of_the_field_only_near_cells_that_leave_it():
    values = np.random.default_rng(0).random((120, 60)) * (np.arange(60) < 20)
    series = series_with(np.zeros(values.shape, bool), values)
    own = replace(Climatology.of_means(np.empty(0), np.zeros((60, 1))), varies=values.any(axis=0))
    own = replace(own, scale=np.where(own.varies, 1, 1e-3))
    variances = Piles.fit(series, MONTHS, Transform(lower=0)).factors(own) * own.scale**2
    assert variances[:20] == pytest.approx(1) and variances[20] > 0.8 and variances[30:].max() < 1e-2
