"""Replacing members whose propagation failed, by draws from the Gaussian of those that did not."""

from typing import Any

import numpy as np

from lenkf_dist.core.noise import Stream, generator
from lenkf_dist.errors import RunError, kw


def replace_failed(seed: int, stage: int, forecasts: list[np.ndarray]) -> list[Any]:
    """Each shard's forecast without its rows of NaN, and then the stage's count of them, as a record."""
    states = np.concatenate(forecasts)
    has_failed = np.isnan(states[:, 0])
    sound, count = states[~has_failed], int(has_failed.sum())
    if len(sound) < max(count, 2):
        raise RunError(
            f"propagate failed for {count} of {len(states)} members at stage {stage}, too many to replace; "
            f"leave out {kw.replace_failed} to see why"
        )
    if count:  # A copy would never part from its original under a model without noise.
        weights = generator(seed, Stream.REPLACEMENT, stage).standard_normal((count, len(sound)))
        states[has_failed] = (mean := sound.mean(axis=0)) + weights @ (sound - mean) / (len(sound) - 1) ** 0.5
    ends = np.cumsum([len(one) for one in forecasts])
    return [*np.split(states, ends[:-1]), {"failed_members": np.array(float(count))}]
