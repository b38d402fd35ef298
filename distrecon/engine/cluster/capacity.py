"""How a worker's cores and memory are shared out among blocks."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from distrecon.errors import InputError

if TYPE_CHECKING:
    from distributed import Worker

# Dask pauses a worker at 80 % of its limit, and the interpreter needs some room too.
_USABLE_MEMORY = 0.7
_GROUP_LIMITS = ("memory.max", "memory.high", "memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes")


def memory_limit(groups: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of the machine's, the control group's and `ulimit`'s. `distributed` has this, but is slow to import."""
    limits = [psutil.virtual_memory().total]
    for name in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int((groups / name).read_text()))
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(resource.RLIMIT_RSS)[1], resource.getrlimit(resource.RLIMIT_AS)[0]]
    return int(min(limit for limit in limits if limit > 0))


class Capacity(NamedTuple):
    threads: int
    memory_bytes: int

    @classmethod
    def of_machine(cls, threads: int | None = None) -> Capacity:
        """What this process may use, under its CPU affinity, its control group and `ulimit -v`."""
        return cls(threads or CPU_COUNT, memory_limit())

    @classmethod
    def of_worker(cls, worker: Worker) -> Capacity:
        return cls(worker.state.nthreads, worker.memory_manager.memory_limit or cls.of_machine().memory_bytes)

    def check(self, block_bytes: int) -> None:
        if block_bytes > _USABLE_MEMORY * self.memory_bytes:
            raise InputError(
                f"one block needs about {format_bytes(block_bytes)} of memory, which does not fit in a worker "
                f"with {format_bytes(self.memory_bytes)}. Use workers with at least "
                f"{format_bytes(int(block_bytes / _USABLE_MEMORY))}, or a tighter --mask"
            )

    def divide(self, block_bytes: int, blocks: int) -> tuple[int, int]:
        """How many blocks run at once, and the threads of each. Few or large blocks get more threads."""
        self.check(block_bytes)
        fitting = int(_USABLE_MEMORY * self.memory_bytes / max(block_bytes, 1))
        slots = max(1, min(self.threads, blocks, fitting))
        return slots, self.threads // slots


class Ledger:
    """The threads and the memory that a worker's running blocks hold, of whichever jobs they are."""

    def __init__(self, capacity: Capacity):
        self.capacity = capacity
        self._threads = self._bytes = 0
        self._queue: deque[object] = deque()
        self._changed = threading.Condition()

    @contextmanager
    def hold(self, threads: int, block_bytes: int) -> Iterator[None]:
        """Wait until both are free. Blocks start in turn, so that small ones do not starve a large one."""
        ticket = object()

        def fits() -> bool:
            room = _USABLE_MEMORY * self.capacity.memory_bytes - self._bytes
            return not self._threads or (self._threads + threads <= self.capacity.threads and block_bytes <= room)

        with self._changed:
            self._queue.append(ticket)
            try:
                self._changed.wait_for(lambda: self._queue[0] is ticket and fits())
            finally:
                self._queue.remove(ticket)
                self._changed.notify_all()
            self._threads, self._bytes = self._threads + threads, self._bytes + block_bytes
        try:
            yield
        finally:
            with self._changed:
                self._threads, self._bytes = self._threads - threads, self._bytes - block_bytes
                self._changed.notify_all()
