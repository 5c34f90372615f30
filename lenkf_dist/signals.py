"""SIGTERM and Ctrl-C as one exception, which a run can put off until it has saved its work."""

import _thread
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# SLURM kills a job 30 s after its SIGTERM.
GRACE_SECONDS = 25
# Launchers such as `timeout` signal both the process and its group; that is one request, not two.
_ECHO_SECONDS = 0.5


class Interrupted(KeyboardInterrupt):
    def __init__(self, message: str, exit_status: int = 130) -> None:
        super().__init__(message)
        self.exit_status = exit_status


class Stop:
    """A request to stop. It raises at once, except inside `deferred`."""

    def __init__(self) -> None:
        self.requested: Interrupted | None = None
        self._requested_at = 0.0
        self._deferring = False
        self._grace: threading.Timer | None = None

    def handle(self, number: int, _: object) -> None:
        if self.requested:
            if time.monotonic() - self._requested_at < _ECHO_SECONDS:
                return
            raise self.requested
        self.requested = Interrupted(f"stopped by {signal.Signals(number).name}", 128 + number)
        self._requested_at = time.monotonic()
        if not self._deferring:
            raise self.requested
        self._grace = threading.Timer(GRACE_SECONDS, _thread.interrupt_main, [number])
        self._grace.daemon = True
        self._grace.start()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """The block watches `requested` and ends early. A second signal, or the grace's end, aborts it."""
        was_deferring, self._deferring = self._deferring, True
        try:
            yield
        finally:
            self._deferring = was_deferring
            if self._grace:
                self._grace.cancel()
            # This replaces any error too: the same signal may have killed a worker or a model's program.
            if self.requested:
                raise self.requested from None


@contextmanager
def interruptible() -> Iterator[Stop]:
    """Take over both signals for the block, unless the caller has handlers of their own."""
    stop, defaults = Stop(), {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    allowed = threading.current_thread() is threading.main_thread()
    taken = [number for number in defaults if allowed and signal.getsignal(number) == defaults[number]]
    try:
        for number in taken:
            signal.signal(number, stop.handle)
        yield stop
    finally:
        for number in taken:
            signal.signal(number, defaults[number])  # type: ignore[arg-type]
