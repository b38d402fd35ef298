"""Lets another thread follow and stop what a command does in this one."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from distrecon.numerics.runtime.threads import thread_budget, threads


class Control:
    def __init__(self) -> None:
        self.cancelled = threading.Event()
        self.places: list[str] = []
        """The stores and cohort folders that the command has begun, in order."""
        self._stoppers: list[Callable[[], None]] = []
        self._lock = threading.Lock()

    @contextmanager
    def in_charge(self) -> Iterator["Control"]:
        token = _current.set(self)
        try:
            with thread_budget(threads(), self.cancelled):
                yield self
        finally:
            _current.reset(token)

    @contextmanager
    def stopping_with(self, stop: Callable[[], None]) -> Iterator[None]:
        """Have `cancel` call `stop`, for work that waits and so cannot look at `cancelled`."""
        with self._lock:
            self._stoppers.append(stop)
        try:
            if self.cancelled.is_set():
                stop()
            yield
        finally:
            with self._lock:
                self._stoppers.remove(stop)

    def cancel(self) -> None:
        self.cancelled.set()
        # Under the lock, so that no cluster closes while its work is being stopped.
        with self._lock:
            for stop in self._stoppers:
                stop()


_current: ContextVar[Control | None] = ContextVar("control", default=None)


def control() -> Control:
    """Return the control of this thread's command, or a new one that nobody follows."""
    return _current.get() or Control()
