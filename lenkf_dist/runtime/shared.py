"""A context that threads share, because it changes the whole process."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class Shared:
    """What a process has one of. Of jobs in several threads, the first enters it and the last leaves."""

    def __init__(self) -> None:
        self._lock, self._stack, self._users = threading.Lock(), ExitStack(), 0
        self._value: Any = None

    @contextmanager
    def using(self, context: AbstractContextManager[Any]) -> Iterator[Any]:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(context)
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()
