"""Bounds, transforms, directions, quantiles and draws."""

import logging

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from simulated_fields import anomalies, observe

from lenkf_dist import InputError, LenkfWarning, assimilate
from lenkf_dist.likelihoods.families import make_family
from lenkf_dist.models.field.bounds import ValueRange
from lenkf_dist.models.field.error_shape import ErrorShape

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
NORMALS = np.sort(np.random.default_rng(0).standard_normal(2000))


@pytest.fixture(scope="module")
def latent():
    """A noisy field, and where it is seen."""
    noisy = observe(anomalies(stages=120, lon=np.arange(0.0, 45, 3)), missing=0, noise_sd=0.1)
    return noisy, observe(noisy).notnull()


def worst_miss(result, truth, gaps):
    """How far the share below a quantile is from its level. Ties count either way."""
    quantiles, levels = result.predicted_quantile, result["quantile"]
    below, at_most = (side.where(gaps).mean(truth.dims) for side in (truth < quantiles, truth <= quantiles))
    return float(np.maximum(below - levels, levels - at_most).max())


def in_data_units(result):
    ends = ("mean", "lower", "upper", "quantile", "draws")
    return [values for name, values in result.items() if name.endswith(ends)]


def value_range(values, name="v", **attrs):
    return ValueRange(name, attrs, float(values.min()), float(values.max()), np.sort(values))


@pytest.mark.parametrize(
    ("values", "attrs", "bounds"),
    [
        (NORMALS, {"units": "m s-1"}, (-np.inf, np.inf)),
        (5 + NORMALS, {"units": "degC"}, (-np.inf, np.inf)),
        (np.maximum(NORMALS, -1.8), {"units": "degC"}, (-1.8, np.inf)),
        (np.round(4 * NORMALS), {"units": "degC"}, (-np.inf, np.inf)),
        (np.exp(NORMALS), {"units": "mg m-3", "valid_min": 0.001}, (0.001, np.inf)),
        (np.exp(NORMALS), {"units": "mm"}, (0, np.inf)),
        (100 * stats.norm.cdf(NORMALS), {"units": "%"}, (0, 100)),
        (90 + 10 * NORMALS, {"units": "%"}, (0, np.inf)),
        (np.tanh(NORMALS), {"units": "1"}, (-1, 1)),
        (0.2 * NORMALS, {"units": "1", "long_name": "NDVI anomaly"}, (-np.inf, np.inf)),
        (np.minimum(NORMALS, 1), {}, (-np.inf, 1)),
        (np.arange(1.0, 9), {"units": "mm/day"}, (0, np.inf)),
        (np.arange(1.0, 9), {"units": "m s-1"}, (-np.inf, np.inf)),
        (2.0 * (NORMALS > 0), {}, (0, 2)),
        (np.r_[-1e-9, np.maximum(NORMALS, 0)], {"units": "m"}, (0, np.inf)),
        (np.r_[100.00001, 100 * stats.norm.cdf(NORMALS)], {"units": "%"}, (0, 100)),
        (5 + NORMALS, {"units": "Degrees Centigrade"}, (-np.inf, np.inf)),
        (5 + NORMALS, {"units": "deg. C"}, (-np.inf, np.inf)),
        (0.15 * np.exp(NORMALS / 2), {"units": "1", "long_name": "optical depth"}, (0, np.inf)),
    ],
)
def test_the_bounds_that_values_and_attributes_imply(values, attrs, bounds):
    assert value_range(values, **attrs).bounds() == bounds


@pytest.mark.parametrize(
    ("name", "attrs", "is_direction"),
    [
        ("v", {"units": "degree", "standard_name": "wind_from_direction"}, True),
        ("WDIR", {"units": "degrees_true"}, True),
        ("mwd", {"units": "Degree true"}, True),
        ("t", {"units": "degrees C", "long_name": "direction of the trend"}, False),
        ("wind_direction", {}, True),
        ("drct", {"units": "degrees from north"}, True),
        ("wave_directional_spread", {"units": "degree"}, False),
        ("solar_zenith", {"units": "degree"}, False),
    ],
)
def test_directions_are_known_by_their_names_and_units(name, attrs, is_direction):
    assert value_range(np.linspace(0, 359, 100), name, **attrs).is_direction == is_direction


@pytest.mark.parametrize("name", ["sqrt", "log", "logit"])
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_transform_rises_is_undone_and_has_the_slope_that_it_states(name, unit):
    transform = value_range(unit * np.clip(NORMALS + 1, 0, 4)).transform(name, 0, 4 * unit)
    values = unit * np.linspace(-1, 5, 6001)
    scaled, slopes = transform.apply(values)
    assert np.allclose(transform.undo(scaled) / unit, np.clip(values / unit, 0, 4))
    assert (slopes > 0).all() and np.allclose(np.gradient(scaled, values), slopes, rtol=0.02, atol=0)


def test_the_shape_of_errors_is_recovered():
    errors = stats.t(3).rvs(50_000, random_state=0) * 1.96 / stats.t(3).ppf(0.975)
    found = ErrorShape.symmetric(errors).at(stats.norm.ppf(LEVELS)[:, None], np.zeros(1))[:, 0]
    assert np.allclose(found, stats.t(3).ppf(LEVELS) * 1.96 / stats.t(3).ppf(0.975), atol=0.03)


@pytest.mark.parametrize(("mean", "variance"), [(-2, 0.5), (1, 0.2), (3, 1.0), (6, 0.05)])
def test_the_quantiles_of_counts_match_simulation(mean, variance):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(mean + np.sqrt(variance + 0.09) * rng.standard_normal(200_000)))
    found = make_family("poisson").quantiles(
        np.array([mean]), np.array([variance]), stats.norm.ppf(LEVELS)[:, None]
    )
    assert ((counts < found).mean(axis=1) < np.add(LEVELS, 0.01)).all()
    assert ((counts <= found).mean(axis=1) > np.subtract(LEVELS, 0.01)).all()


@pytest.mark.parametrize(
    ("make", "units", "highest"),
    [(lambda z: np.maximum(z, 0) ** 2, "mm", np.inf), (lambda z: np.clip(60 + 60 * z, 0, 100), "%", 100)],
)
def test_a_bounded_field_is_honest_at_every_level_and_never_impossible(latent, make, units, highest, caplog):
    truth, seen = make(latent[0]).assign_attrs(units=units), latent[1]
    with caplog.at_level(logging.INFO, "lenkf_dist"):
        result = assimilate(truth.where(seen), quantiles=LEVELS, draws=8)
    assert "x is kept at least 0" in caplog.text and result.fitted_lower_bound == 0
    assert ("is censored there" in caplog.text) == result.fitted_censored
    assert all(values.min() >= 0 and values.max() <= highest for values in in_data_units(result))
    assert result.predicted_quantile.dims == ("quantile", *truth.dims)
    assert (result.predicted_quantile.diff("quantile") >= 0).all()
    assert worst_miss(result, truth, ~seen) < 0.05
    assert (result.smoothed_lower == 0).where(~seen & (truth == 0)).mean() > 0.9
    assert float(result.smoothed_draws.mean() / truth.mean()) == pytest.approx(1, abs=0.05)


def test_validation_takes_logarithms_of_a_lognormal_field_unless_overruled(latent):
    truth, seen = np.exp(1.2 * latent[0][:100, :, :8]), latent[1][:100, :, :8]
    chosen, plain = (assimilate(truth.where(seen), transform=name) for name in ("auto", "none"))
    assert chosen.fitted_transform in ("sqrt", "log") and plain.fitted_transform == "none"
    errors = [float(abs(one.smoothed_mean - truth).where(~seen).mean()) for one in (chosen, plain)]
    assert errors[0] < 0.9 * errors[1]


def test_a_value_is_wild_only_on_the_scale_that_is_modelled(latent):
    field = np.exp(4 * latent[0][:40, :5, :6])
    counts = [assimilate(field, transform="log").wild_count.sum()]
    field[20, 2, 2] = 300 * field.max()
    with pytest.warns(LenkfWarning, match="over 16 standard deviations"):
        counts.append(assimilate(field, transform="log", train_until="2001-06").wild_count.sum())
    assert counts == [0, 1]


def test_directions_are_filled_across_north(latent):
    truth = ((25 * latent[0]) % 360).assign_attrs(units="degree", standard_name="wind_from_direction")
    result = assimilate(truth.where(latent[1]), quantiles=LEVELS, draws=2, holdout=0.1)
    assert result.fitted_transform == "circular"
    assert all(values.min() >= 0 and values.max() <= 360 for values in in_data_units(result))
    errors = ((result.smoothed_mean - truth + 180) % 360 - 180).where(~latent[1])
    assert float(np.sqrt((errors**2).mean())) < 10
    scores = result.sel(estimate="smoothed")
    assert scores.overall_holdout_rmse < 10 and 0.9 < scores.overall_holdout_coverage < 0.99
    # Taken as plain numbers, values on both sides of north would be over 100° off.
    assert (result.overall_holdout_rmse < 30).all() and (result.overall_holdout_coverage > 0.85).all()


def test_a_guessed_bound_gives_way_to_a_new_value_and_a_given_one_does_not(latent, tmp_path):
    rain = (np.maximum(latent[0][:14, :4, :5] + 0.5, 0)).assign_attrs(units="mm")
    assimilate(rain[:13], tmp_path / "out.zarr")
    rain[13, 1, 1] = -2
    with pytest.warns(
        LenkfWarning, match="x is -2 at 2001-02-01, which is below the bound 0 that was guessed"
    ):
        result = assimilate(rain, tmp_path / "out.zarr", resume=True)
    assert result.analysis_mean[13, 1, 1] < 0 <= result.smoothed_lower[:13].min()
    with pytest.raises(InputError, match="x is -2 at 2001-02-01, which is below `lower_bound=0"):
        assimilate(rain, lower_bound=0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"quantiles": [0.5, 1]}, "levels between 0 and 1"),
        ({"quantiles": "5,50,95"}, "levels between 0 and 1"),
        ({"quantiles": "0.1;0.9"}, "levels between 0 and 1"),
        ({"draws": 3, "smooth": False}, "backward pass"),
        ({"lower_bound": 2, "upper_bound": 1}, "must be below"),
        ({"transform": "log"}, "needs a bound"),
        ({"transform": "sqrt", "obs_error_sd": 1}, "data's units"),
        ({"transform": "log", "family": "poisson"}, "applies only to"),
    ],
)
def test_bad_settings_are_refused_by_name(latent, settings, cause):
    with pytest.raises(InputError, match=cause):
        assimilate(latent[0], **settings)


def test_draws_give_means_over_gaps_their_own_intervals(latent):
    truth, gaps = latent[0], ~latent[1]
    result = assimilate(truth.where(~gaps), draws=100, quantiles=LEVELS)
    assert result.smoothed_draws.dims == ("member", *truth.dims) and worst_miss(result, truth, gaps) < 0.04
    for dims in (["lat", "lon"], "time"):
        means, wanted = result.smoothed_draws.where(gaps).mean(dims), truth.where(gaps).mean(dims)
        scores = (means.mean("member") - wanted) / means.std("member")
        assert 0.7 < float(np.sqrt((scores**2).mean())) < 1.25


@pytest.mark.parametrize("family", ["poisson", "censored", "bernoulli", "multinomial"])
def test_every_family_has_quantiles_and_draws(latent, family):
    field, rng = latent[0][:16, :5, :6], np.random.default_rng(0)
    values = {
        "poisson": rng.poisson(np.exp(field + 1)),
        "censored": np.maximum(field, 0),
        "bernoulli": field > 0,
        "multinomial": np.digitize(field, [-0.5, 0.5]),
    }[family]
    data = field.copy(data=np.asarray(values, float))
    result = assimilate(data, family=family, holdout=0.3, quantiles="0.025,0.975", draws=4, iterations=2)
    lower, upper = (result.predicted_quantile[end].drop_vars("quantile") for end in (0, 1))
    inside = ((lower <= result.held_out) & (result.held_out <= upper)).where(result.held_out.notnull())
    scores = result.overall_holdout_coverage
    assert scores.sel(estimate="smoothed") == pytest.approx(float(inside[1:].mean()))
    assert scores.sel(estimate="smoothed") > 0.9 and result.smoothed_draws.min() >= 0
    xr.testing.assert_allclose(
        result.smoothed_mean[-1], result.analysis_mean[-1].rename("x"), atol=0.2, rtol=0.2
    )
