"""Fields whose near cells need not be alike."""

import numpy as np
import pytest
from simulated_fields import anomalies, observe, rms

from lenkf_dist import assimilate
from lenkf_dist.models.field.geometry import spacing
from lenkf_dist.models.field.likeness import fit_likeness

GRID = {"lat": np.arange(-20.0, 20, 1.5), "lon": np.arange(0.0, 54, 1.5), "freq": "D"}


def patterned(stages=48):
    """Three patterns with no smoothness at all."""
    rng, like = np.random.default_rng(0), anomalies(stages, **GRID)
    patterns = rng.standard_normal((3, *like.shape[1:]))
    return like.copy(data=np.tensordot(rng.standard_normal((stages, 3)), patterns, 1) / np.sqrt(3))


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_fixed_patterns_are_filled_from_cells_that_are_alike(unit):
    truth = patterned()
    observed = observe(truth, noise_sd=0.1)
    result = assimilate(unit * observed, members=32, quantiles=[0.025, 0.975])
    assert result.fitted_likeness == 1
    assert rms((result.smoothed_mean / unit - truth).where(observed.isnull())) < 0.15  # kriging leaves 1
    lower, upper = result.predicted_quantile / unit
    unseen = observe(truth, noise_sd=0.1, missing=0, seed=2)
    assert 0.92 < ((lower < unseen) & (unseen < upper)).where(observed.isnull()).mean() < 0.985


def test_patterns_are_found_where_distance_alone_finds_only_noise():
    truth = patterned(60)
    truth[:, 5:8, 5:12] = np.nan
    observed = observe(truth, noise_sd=0.1)
    result = assimilate(observed, members=16, smooth=False)
    assert rms((result.analysis_mean - truth).where(observed.isnull())) < 0.2


def test_a_field_whose_cells_differ_only_by_distance_has_none():
    assert assimilate(observe(anomalies(48, **GRID)), members=16, smooth=False).fitted_likeness == 0


def test_a_given_correlation_length_is_one_of_distance_alone():
    result = assimilate(observe(patterned()), members=16, smooth=False, correlation_length=300)
    assert result.fitted_likeness == 0


def test_loadings_part_two_kinds_of_cell_and_set_an_unseen_one_apart():
    rng, points = np.random.default_rng(0), np.indices((30, 30)).reshape(2, -1).T.astype(float)
    kinds, varies = rng.integers(2, size=900), np.ones(900, bool)
    maps = rng.standard_normal((40, 2)).astype(np.float32)[:, kinds]
    maps[rng.random(maps.shape) < 0.2], maps[:, 450] = np.nan, np.nan
    found = fit_likeness(points, maps, varies) / spacing(points)
    first, second = (np.delete(found, 450, 0)[np.delete(kinds, 450) == kind] for kind in (0, 1))
    # Half of all neighbours differ, and their mean square is one spacing.
    assert np.linalg.norm(first.mean(axis=0) - second.mean(axis=0)) == pytest.approx(np.sqrt(2), rel=0.25)
    assert np.linalg.norm(first.std(axis=0)) < 0.5
    assert np.flatnonzero(found[:, -1]).tolist() == [450]
    maps[:, :100] = np.nan
    assert fit_likeness(points, maps, varies) is None
