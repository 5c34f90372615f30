"""Code and models on their way to a worker."""

import pickle
from functools import cached_property
from typing import Any

import cloudpickle

from lenkf_dist.errors import InputError, kw
from lenkf_dist.runtime.blas import one_blas_thread


class Payload:
    """An object that only a task unpacks.

    The scheduler then needs none of the user's modules, a worker that lacks one fails with a plain
    error, and what a model caches on one worker never has to travel to another.
    """

    def __init__(self, content: object) -> None:
        try:
            self._pickled = cloudpickle.dumps(content)
        except (pickle.PicklingError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"the model cannot be sent to the workers ({error}); open files and connections "
                f"inside its functions, or pass {kw('workers', 0)}"
            ) from None

    def __getstate__(self) -> dict[str, bytes]:
        return {"_pickled": self._pickled}

    def __sizeof__(self) -> int:
        return len(self._pickled)

    @cached_property
    def content(self) -> Any:
        try:
            return pickle.loads(self._pickled)
        except ImportError as error:
            raise InputError(
                f"a worker cannot load the model ({error}); install that module on every node, "
                "or add its folder to the workers' PYTHONPATH"
            ) from None


def hold(payload: Payload) -> Payload:
    return payload


def call(payload: Payload, method: str, *args: Any) -> Any:
    with one_blas_thread():
        unpacked = (one.content if isinstance(one, Payload) else one for one in args)
        return getattr(payload.content, method)(*unpacked)
