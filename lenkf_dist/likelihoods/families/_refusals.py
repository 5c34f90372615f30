"""The refusals that the families share."""

import numpy as np

from lenkf_dist.errors import InputError


def refuse(response: np.ndarray, wrong: np.ndarray, where: str, cause: str) -> None:
    """Name the first value marked `wrong`. Missing values are never wrong."""
    found = response[wrong & ~np.isnan(response)]
    if found.size:
        raise InputError(f"{where} has the value {found[0]:.10g}, {cause}")


def refuse_single_class(minimum: float, maximum: float, where: str) -> None:
    if minimum == maximum:
        raise InputError(
            f"{where} has a single class, so there is nothing to tell apart; "
            "give data with at least two classes"
        )
