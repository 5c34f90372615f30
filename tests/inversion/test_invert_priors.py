"""Bounds, and priors given as distributions, moments or members."""

import numpy as np
import pandas as pd
import pytest
from posteriors import assert_matches, decay, decay_model, decay_table, decay_vjp, linear_table, with_ones
from scipy import stats

from lenkf_dist import ForwardModel, InputError, invert, predict

X, Y = decay_table()


def on_grid(log_prior, lower, upper):
    """By the midpoint rule, since the mass reaches the bounds."""
    axes = (a + (b - a) * (np.arange(300) + 0.5) / 300 for a, b in zip(lower, upper, strict=True))
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    logs = log_prior(points) - ((Y - decay(points, X)) ** 2).sum(1) / 0.18
    mean = np.average(points, 0, weights := np.exp(logs - logs.max()))
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, weights))


def fenced(lower, upper, **parts):
    def function(theta, x):
        assert ((lower <= theta) & (theta <= upper)).all()
        return decay(theta, x)

    return ForwardModel(function, decay_vjp, bounds=(lower, upper), vectorized=True, **parts)


JOINT = stats.multivariate_normal([1.8, 1.2], [[0.04, -0.02], [-0.02, 0.09]])
CASES = {
    "two bounds": ({}, lambda t: 0, [1.5, 0.9], [2.1, 1.3]),
    "one bound": ({"prior_sd": 2}, lambda t: -(t**2).sum(1) / 8, [2.1, -np.inf], [np.inf, 1.0]),
    "one bound, flat": ({}, lambda t: 0, [2.1, -np.inf], [np.inf, 1.0]),
    "a gradient": ({"prior": lambda t: 3 / t - 4}, lambda t: (3 * np.log(t) - 4 * t).sum(1), 0, np.inf),
    "a list": (
        {"prior": [stats.lognorm(0.2, scale=1.5), stats.beta(2, 3, scale=2)]},
        lambda t: stats.lognorm(0.2, scale=1.5).logpdf(t[:, 0]) + stats.beta(2, 3, scale=2).logpdf(t[:, 1]),
        0,
        [np.inf, 2],
    ),
    "by name": ({"prior": {"theta2": stats.expon(scale=0.2)}}, lambda t: -5 * t[:, 1], [-np.inf, 0], np.inf),
    "joint, cut": ({"prior": JOINT}, JOINT.logpdf, [1.9, 0], np.inf),
}


@pytest.mark.parametrize("case", CASES)
def test_bounds_and_priors_match_quadrature(case):
    prior, log_prior, lower, upper = CASES[case]
    lower, upper = np.full(2, lower, float), np.full(2, upper, float)
    model = fenced(lower, upper, initial=np.clip([2.2, 0.95], lower, upper))
    result = invert((X, Y), model=model, noise_sd=0.3, shard_size=64, **prior)
    assert_matches(result, *on_grid(log_prior, np.maximum(lower, 0), np.minimum(upper, 4)))
    assert ((lower <= result["draws"].values) & (result["draws"].values <= upper)).all()
    fitted = predict(result, X[:1], model=model)["prediction_mean"].item()
    assert fitted == pytest.approx(result["posterior_mean"][0].item(), abs=0.02)


@pytest.mark.parametrize("bounds", [(None, 1e10), (-1e20, 1e20)])
def test_bounds_that_stand_for_none(bounds):
    bounded, free = (invert((X, Y), model=decay_model(bounds=b), noise_sd=0.1) for b in (bounds, None))
    np.testing.assert_array_equal(bounded["draws"], free["draws"])


def test_a_model_without_a_start_predicts():
    model = decay_model(initial=None)
    result = invert((X, Y), model=model, noise_sd=0.3, prior=JOINT)
    fitted = predict(result, X[:1], model=model)["prediction_mean"].item()
    assert fitted == pytest.approx(result["posterior_mean"][0].item(), abs=0.02)


@pytest.mark.parametrize("form", ["covariance", "members"])
def test_a_joint_prior_of_a_linear_model_gives_the_closed_form(form):
    x, y = linear_table(12)
    members = np.random.default_rng(1).standard_normal((30, 4)) @ np.triu(np.full((4, 4), 0.3)) + 0.5
    mean, covariance = members.mean(axis=0), np.cov(members.T)
    prior = {"members": {"prior_members": members}}.get(
        form, {"prior_mean": mean, "prior_covariance": covariance}
    )
    design = with_ones(x)
    gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + 0.25 * np.eye(12))
    exact = mean + gain @ (y - design @ mean), np.sqrt((covariance - gain @ design @ covariance).diagonal())
    assert_matches(invert((x, y), noise_sd=0.5, **prior), *exact)


def test_a_column_can_be_given_a_sign():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dose": rng.standard_normal(25), "y": rng.standard_normal(25)})
    result = invert(table, response="y", noise_sd=1, prior={"dose": stats.halfnorm(scale=2)})
    dose = table.dose - table.dose.mean()
    sd = (dose @ dose + 1 / 4) ** -0.5
    mean = sd**2 * dose @ table.y
    exact = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    assert_matches(result.isel(parameter=[0]), exact.mean(), exact.std())


@pytest.mark.parametrize(
    ("parts", "given", "message"),
    [
        ({"bounds": (1, 0)}, {}, "lower bound of theta1 must be below"),
        ({"bounds": ([0, 0, 0], 9)}, {}, "2 parameters, but bounds for 3"),
        ({"bounds": [0, 1, 2]}, {}, r"must be \(lower, upper\)"),
        ({"bounds": (0.5, 9)}, {}, "`initial` has theta2 = 0.1, but"),
        ({"initial": None}, {}, "needs `initial`"),
        ({}, {"prior": [stats.norm()]}, "prior is for 1 parameters, but the model has 2"),
        ({}, {"prior": {"theta3": stats.norm()}}, "'theta3', which is no parameter"),
        ({}, {"prior": [stats.poisson(3), None]}, "`prior`"),
        ({}, {"prior": stats.norm}, "`prior`"),
        ({}, {"prior": [stats.norm(0, -1), None]}, "prior of theta1 is not valid"),
        ({}, {"prior_mean": 1}, "needs `prior_covariance`"),
        ({}, {"prior_sd": 1, "prior_covariance": np.eye(2)}, "give only one"),
        ({}, {"prior_covariance": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({}, {"prior_covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({}, {"prior_covariance": [[1, 0], [0, np.nan]]}, "missing or infinite"),
        ({}, {"prior_members": np.ones((2, 9))}, "a row for each member"),
        ({}, {"prior_members": [[1, 1], [1, 2]]}, "gives theta1 no variance"),
    ],
)
def test_faulty_bounds_and_priors(parts, given, message):
    with pytest.raises(InputError, match=message):
        invert((X, Y), model=decay_model(**parts), noise_sd=0.3, **given)
