"""Code and models on their way to a worker."""

import pickle
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from lenkf_dist.errors import InputError, kw
from lenkf_dist.runtime.blas import one_blas_thread


class Payload:
    """An object that only a task unpacks.

    The scheduler then needs none of the user's modules, a worker that lacks one fails with a plain
    error, and what a model caches on one worker never has to travel to another. Its arrays stay apart
    from the pickle, so that no process holds them twice.
    """

    def __init__(self, content: object) -> None:
        buffers: list[pickle.PickleBuffer] = []
        try:
            self._pickled = cloudpickle.dumps(content, 5, buffers.append)
        except (pickle.PicklingError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"the model cannot be sent to the workers ({error}); open files and connections "
                f"inside its functions, or pass {kw('workers', 0)}"
            ) from None
        self._buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    def __getstate__(self) -> dict[str, Any]:
        return {"_pickled": self._pickled, "_buffers": self._buffers}

    def __sizeof__(self) -> int:
        return len(self._pickled) + sum(map(len, self._buffers))

    @cached_property
    def content(self) -> Any:
        # As they arrive they may be read-only or unaligned, and kernels would be compiled again for that.
        self._buffers = [buffer.copy() for buffer in self._buffers]
        try:
            return pickle.loads(self._pickled, buffers=self._buffers)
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
