"""The direction in which a field varies fastest, as across a coast, a range or a front."""

import numpy as np

from lenkf_dist.models.field.cases import STAGE_BEFORE, Cases
from lenkf_dist.models.field.geometry import regions, tangents

_SAMPLED_POINTS, _SAMPLED_CASES = 500, 3000
_LEAST_SLANT = 0.05  # of the log of a difference. For less, a stretch from north to south serves
_REGIONS, _SURE = 16, 3.5  # a slant counts from so many standard errors
_LEAST_AGREEMENT = 0.75  # of east at the points. Round a pole or the globe, no bearing is one direction


def fit_bearing(points: np.ndarray, cases: Cases) -> float:
    """In degrees from north towards east: where neighbours at the same distance differ most, if clear."""
    if _compass(points) is None:
        return 0.0
    cells, values = (part[:: len(part) // _SAMPLED_CASES + 1, STAGE_BEFORE:] for part in cases[:2])
    offsets = points.take(cells[:, :-1], axis=0) - points.take(cells[:, -1:], axis=0)
    north, east = np.moveaxis(tangents(points[cells[:, -1]]) @ offsets.mT, 1, 0)
    squares, differences = north**2 + east**2, abs(values[:, :-1] - values[:, -1:])
    is_pair = (cells[:, :-1] >= 0) & (squares > 0)
    north, east, squares, differences = (part[is_pair] for part in (north, east, squares, differences))
    if not differences.any():
        return 0.0
    # The cosine and the sine of twice each pair's bearing, since opposite directions are alike.
    waves = (north**2 - east**2) / squares, 2 * north * east / squares
    terms = np.array([*waves, np.log(squares / squares.mean()), np.ones(len(squares))])
    logs = np.log(differences + differences.mean() / 10)  # ties, as of dry cells, have a logarithm too
    weights = np.linalg.pinv(terms @ terms.T) @ terms
    cosine, sine, *_ = found = weights @ logs
    # One smooth pattern has a slant by chance, so only whole regions count as independent.
    groups = regions(points, _REGIONS, cells[:, -1])[np.nonzero(is_pair)[0]]
    error = np.linalg.norm(np.bincount(groups, weights[1] * (logs - found @ terms)))
    is_clear = abs(sine) > max(_LEAST_SLANT, _SURE * error)
    return float(np.degrees(np.arctan2(sine, cosine) / 2)) if is_clear else 0.0


def turning(points: np.ndarray, bearing: float) -> np.ndarray:
    """The rotation after which the first axis runs along the `bearing`. Rows are multiplied by it."""
    rotation = np.eye(points.shape[1])
    if not bearing or (compass := _compass(points)) is None:
        return rotation
    (north, east), radians = compass, np.radians(bearing)
    # On a sphere the first axis is the polar one, of which only a part lies along the ground.
    angle = np.arctan2(north[0] * np.sin(radians), np.cos(radians))
    plane, cosine, sine = np.array([rotation[0], east / np.linalg.norm(east)]), np.cos(angle), np.sin(angle)
    return rotation + plane.T @ np.array([[cosine - 1, -sine], [sine, cosine - 1]]) @ plane


def _compass(points: np.ndarray) -> np.ndarray | None:
    """North and east, on average. The first points are spread evenly."""
    directions = tangents(points[:_SAMPLED_POINTS]).mean(axis=0)
    is_clear = (
        len(directions) == 2 and directions[0, 0] > 0 and np.linalg.norm(directions[1]) > _LEAST_AGREEMENT
    )
    return directions if is_clear else None
