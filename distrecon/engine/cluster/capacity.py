"""How a worker's cores and memory are shared out among blocks."""

from __future__ import annotations

import itertools
import math
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil

from distrecon.errors import InputError
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import CORES, Budget, check_cancelled, thread_budget
from distrecon.storage import storage_errors

if TYPE_CHECKING:
    from distributed import Worker

# Dask pauses a worker at 80 % of its limit, and the interpreter needs some room too.
_USABLE_MEMORY = 0.7
_MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes", "memory.soft_limit_in_bytes")
_CPU_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def _control_groups(root: Path) -> Iterator[Path]:
    """List this process's control groups and all above them. A batch job's limits may be at any level.

    Dask reads the memory limit of the top group alone.
    """
    yield (top := root / "sys/fs/cgroup")
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            yield from (top / controllers / level for level in (group, *group.parents))


def memory_limit(root: Path = Path("/")) -> int:
    """Return the least memory limit of the machine, the control groups and `ulimit`."""
    limits = [psutil.virtual_memory().total]
    for group, name in itertools.product(_control_groups(root), _MEMORY_FILES):
        with suppress(OSError, ValueError):
            limits.append(int((group / name).read_text()))
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(resource.RLIMIT_RSS)[1], resource.getrlimit(resource.RLIMIT_AS)[0]]
    return int(min(limit for limit in limits if limit > 0))


def cpu_limit(root: Path = Path("/")) -> int:
    """Return the number of cores that this process's affinity and control groups allow."""
    limits = [CORES]
    for group, names in itertools.product(_control_groups(root), _CPU_FILES):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def format_bytes(count: float) -> str:
    # Imported late: a run on one machine needs no Dask, which takes a tenth of a small scan's time to load.
    from dask.utils import format_bytes as formatted

    return formatted(int(count))


class Capacity(NamedTuple):
    threads: int
    memory_bytes: int

    @classmethod
    def of_machine(cls, threads: int | None = None) -> Capacity:
        """Return what this process may use, under its CPU affinity, its control group and `ulimit -v`."""
        return cls(threads or cpu_limit(), memory_limit())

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
        """Return how many blocks run at once, and the threads of each. Few or large blocks get more threads."""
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
    def running(
        self, threads: int, block_bytes: int, cancel: threading.Event, budget: Budget | None = None
    ) -> Iterator[None]:
        """Hold threads and memory for a call, and keep its loops and BLAS to those threads, or to `budget`."""
        with self.hold(threads, block_bytes), thread_budget(budget or threads, cancel), blas_threads(threads):
            check_cancelled()
            with storage_errors():
                yield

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
