"""The posterior predictive of new rows, from a result's draws."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.method import Arrays
from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.core.regression import Regression
from lenkf_dist.likelihoods.families import Family

_MOST_DRAWS_FOR_CLASSES = 256  # each takes a quadrature


@dataclass(frozen=True)
class PosteriorPredictive:
    model: Regression
    family: Family | None
    draws: np.ndarray  # (draws, parameters)
    sd: np.ndarray  # (draws,)
    level: float
    seed: int

    def __call__(self, x: np.ndarray, row_sd: np.ndarray, first_row: int) -> Arrays:
        """Arrays whose first axis is the rows. `row_sd` multiplies the noise sd."""
        family, features = self.family, self.model.features(x)
        if family and family.latent_shape:
            thinned = self.draws[:: -(-len(self.draws) // _MOST_DRAWS_FOR_CLASSES)]
            return {
                "probability": family.expected(self.model.evaluate(thinned, features)[0], 0.0).mean(axis=0)
            }
        outputs, sd = self.model.evaluate(self.draws, features)[0].T, row_sd[:, None] * self.sd
        # Keyed by row, so that a row's interval does not depend on how the table is read.
        noise = Noise(self.seed, 0, range(first_row, first_row + len(x)))
        fitted, responses = outputs, outputs + sd * noise.normal(Stream.PREDICTION, 0, len(self.draws))
        variance = outputs.var(axis=1) + np.square(sd).mean(axis=1)
        if family:
            family = family.with_sd(sd) if family.in_data_units or family.has_own_scatter else family
            fitted = family.expected(outputs, 0.0)
            responses = family.respond(responses, noise.uniform(Stream.PREDICTION, 1, len(self.draws)))
            variance = responses.var(axis=1)
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        lower, upper = np.quantile(responses, tails, axis=1, method="inverted_cdf")
        fitted_lower, fitted_upper = np.quantile(fitted, tails, axis=1)
        return {
            "prediction_mean": fitted.mean(axis=1),
            "prediction_sd": np.sqrt(variance),
            "prediction_lower": lower,
            "prediction_upper": upper,
            "fitted_lower": fitted_lower,
            "fitted_upper": fitted_upper,
            "fitted_draws": fitted,
        }
