"""Giving up on a call that hangs."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil


class Overdue(Exception):
    pass


def within(seconds: float, call: Callable[[], Any]) -> Any:
    """The call's result. It runs in a daemon thread, which cannot keep the process from ending."""
    outcome: Future = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        if wait([outcome], seconds).not_done:
            raise Overdue
    finally:
        if not outcome.done():
            _abandon(thread)
    return outcome.result()


def _abandon(thread: threading.Thread) -> None:
    """Stop the thread at its next Python line, and on Linux end the programs that it started."""
    children: list[str] = []
    with suppress(OSError):
        children = Path(f"/proc/self/task/{thread.native_id}/children").read_text().split()
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
    for child in children:
        with suppress(psutil.Error):
            program = psutil.Process(int(child))
            for process in [program, *program.children(recursive=True)]:
                with suppress(psutil.Error):
                    process.kill()
