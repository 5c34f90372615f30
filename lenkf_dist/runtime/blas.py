"""One BLAS thread for every task, wherever it runs, so that all clusters give the same bits."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  # SciPy has a BLAS of its own, which must be loaded to be limited
from threadpoolctl import ThreadpoolController

from lenkf_dist.runtime.shared import Shared

_LIMIT = Shared()
_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[None]:
    """The limit is per process, so it is lifted only when the last thread leaves."""
    return _LIMIT.using(_limited())


@contextmanager
def _limited() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
