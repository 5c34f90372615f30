"""An inversion result as the plots need it."""

from collections.abc import Sequence

import numpy as np

from lenkf_dist.errors import InputError
from lenkf_dist.results.report.reading import Result, as_result, labels_of, load


class PosteriorView:
    def __init__(self, result: Result) -> None:
        self.data = as_result(result, "inversion")
        if self.data["posterior_mean"].dims != ("parameter",):
            raise InputError("the result has no list of parameters; select several, as in parameter=['x1']")
        self.names = labels_of(self.data, "parameter")

    def has(self, name: str) -> bool:
        """Whether `name` holds a value for some parameter."""
        return name in self.data and not np.isnan(self[name]).all()

    def __getitem__(self, name: str) -> np.ndarray:
        return load(self.data[name])

    def choose(self, parameters: Sequence[str] | str | None, most: int) -> np.ndarray:
        """The named parameters or, if there are too many to show, those furthest from zero in sd."""
        if parameters is not None:
            wanted = [parameters] if isinstance(parameters, str) else [str(name) for name in parameters]
            if not wanted or set(wanted) - set(self.names):
                raise InputError(f"{wanted} are not all parameters; the result's start with {self.names[:8]}")
            return np.array([self.names.index(name) for name in wanted])
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.abs(self["posterior_mean"]) / self["posterior_sd"]
        return np.sort(np.argsort(-distance, kind="stable")[:most])
