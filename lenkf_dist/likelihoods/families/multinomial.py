"""Categories: the multinomial probit with independent latents."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.core.noise import Noise, Stream
from lenkf_dist.likelihoods.families import Family
from lenkf_dist.likelihoods.families import _log_concave as log_concave
from lenkf_dist.likelihoods.families._latents import Winner, draw_below, moments_below
from lenkf_dist.likelihoods.families._refusals import refuse, refuse_single_class


@dataclass(frozen=True)
class Multinomial(Family):
    """y is the index of the largest of one latent per class.

    The first class is the reference. Its predictor is 0, so its latent says nothing of the
    unknowns, and both are left out of what goes in and comes out.
    """

    categories: tuple[str, ...]
    takes_labels = per_class = True

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return (len(self.categories) - 1,)

    def check(self, response: np.ndarray, where: str) -> None:
        count = len(self.categories)
        cause = f"an unknown category: the {count} classes are numbered from 0 to {count - 1}"
        refuse(response, ~np.isin(response, np.arange(count)), where, cause)

    def check_range(self, minimum: float, maximum: float, where: str) -> None:
        refuse_single_class(minimum, maximum, where)
        self.check(np.array([minimum, maximum]), where)

    def impute(self, predictor: np.ndarray, response: np.ndarray, noise: Noise, iteration: int) -> np.ndarray:
        order, law = self._contest(predictor, response)
        uniforms = noise.uniform(Stream.IMPUTATION, iteration, len(response) * len(self.categories))
        uniforms = uniforms.reshape(order.shape)
        offset = log_concave.draw(law, uniforms[:, 0])
        errors = np.column_stack([law.mode + offset, draw_below(law.limits(offset), uniforms[:, 1:])])
        errors = np.take_along_axis(errors, order.argsort(axis=1)[:, 1:], axis=1)
        return (predictor + errors.reshape(predictor.shape)).astype(predictor.dtype)

    def moments(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order, law = self._contest(predictor, response)
        rows, classes = order.shape
        total, first, second = np.zeros(rows), np.zeros(order.shape), np.zeros((rows, classes, classes))
        # Moments are taken about the values at the mode, to keep their digits in the tails.
        centre, rivals = moments_below(law.margins)[0], np.arange(1, classes)
        for offset, mass in log_concave.quadrature(law):
            mean, variance = moments_below(law.limits(offset))
            shift = np.column_stack([offset, mean - centre])
            total += mass
            first += mass[:, None] * shift
            second += mass[:, None, None] * shift[:, :, None] * shift[:, None, :]
            second[:, rivals, rivals] += mass[:, None] * variance
        first /= total[:, None]
        second = second / total[:, None, None] - first[:, :, None] * first[:, None, :]
        row, place = np.arange(rows)[:, None], order.argsort(axis=1)[:, 1:]
        errors = (first + np.column_stack([law.mode, centre]))[row, place]
        covariance = second[row[:, :, None], place[:, :, None], place[:, None, :]]
        return predictor + errors.reshape(predictor.shape), covariance.reshape(*predictor.shape, classes - 1)

    def log_likelihood(self, predictor: np.ndarray, response: np.ndarray) -> np.ndarray:
        return log_concave.log_integral(self._contest(predictor, response)[1]).reshape(predictor.shape[:-1])

    def expected(self, mean: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
        means = _with_reference(mean)
        sds = np.sqrt(1 + _with_reference(np.broadcast_to(variance, mean.shape)))
        chances = np.empty(means.shape)
        for k in range(len(self.categories)):
            leads, spreads = (
                np.delete(part / sds[:, [k]], k, axis=1) for part in (means - means[:, [k]], sds)
            )
            chances[:, k] = np.exp(log_concave.log_integral(Winner(leads, spreads)))
        return (chances / chances.sum(axis=1, keepdims=True)).reshape(*mean.shape[:-1], len(self.categories))

    def respond(self, latent: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        reference = draw_below(np.array(np.inf), uniforms)
        return np.where(reference > latent.max(axis=-1), 0.0, latent.argmax(axis=-1) + 1.0)

    def _contest(self, predictor: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, Winner]:
        """For each flat row the classes with the observed one first, and the law of that one's error."""
        chosen = np.broadcast_to(response, predictor.shape[:-1]).astype(int).reshape(-1, 1)
        order = (chosen + np.arange(len(self.categories))) % len(self.categories)
        ordered = np.take_along_axis(_with_reference(predictor), order, axis=1)
        return order, Winner(ordered[:, 1:] - ordered[:, :1])


def _with_reference(values: np.ndarray) -> np.ndarray:
    """Flat rows with a first column of zeros."""
    rows = values.reshape(-1, values.shape[-1])
    return np.column_stack([np.zeros(len(rows)), rows])
