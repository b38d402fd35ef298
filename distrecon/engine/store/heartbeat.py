"""How a run shows that it is alive, to any machine that sees its storage.

It keeps rewriting a file. One that stops changing was left by a run that died. No clocks are compared.
"""

import hashlib
import itertools
import os
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from distrecon.errors import describe

BEAT_SECONDS = 5.0
MISSED_BEATS = 6


def this_process() -> dict[str, Any]:
    process = psutil.Process()
    return {"machine": _machine(), "pid": process.pid, "since": process.create_time()}


@contextmanager
def beating(beat: Callable[[int], None]) -> Iterator[None]:
    """Call `beat` with a rising count from a thread. A failure of the storage only skips one beat."""
    stop = threading.Event()

    def repeat() -> None:
        for count in itertools.count(1):
            if stop.wait(BEAT_SECONDS):
                return
            with suppress(Exception):
                beat(count)

    heart = threading.Thread(target=repeat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        stop.set()
        heart.join()


def ending(error: BaseException) -> dict[str, str]:
    """Describe, for monitors, why a run could not finish."""
    if isinstance(error, CancelledError):
        return {"state": "stopped", "cause": "cancelled"}
    if isinstance(error, Exception):
        return {"state": "failed", "cause": describe(error)}
    return {"state": "stopped", "cause": "interrupted"}


def _machine() -> str:
    """Identify the processes that can see each other. Those of two users or containers on one host may not."""
    namespace = Path("/proc/self/ns/pid")
    facts = (socket.gethostname(), getattr(os, "getuid", int)(), namespace.stat().st_ino if namespace.exists() else 0)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def is_alive(holder: Any) -> bool | None:
    """Tell whether the process that `this_process` described still runs; None if this machine cannot tell."""
    if not isinstance(holder, dict) or holder.get("machine") != _machine():
        return None
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # A start time moves when the clock is set, so another one does not prove another process.
        return True if process.create_time() == holder["since"] else None
    except psutil.NoSuchProcess:
        return False
    except (psutil.Error, KeyError, TypeError, ValueError, OverflowError):
        return None
