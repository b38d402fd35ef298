"""What runs a command's work: the threads of this process, or a Dask cluster."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError

T = TypeVar("T")
_MOST_CALLS = 1024


class ClusterLostError(DistreconError):
    """No job can go on."""


@dataclass
class Shared:
    """What the calls of one batch share within a process."""

    cancel: threading.Event = field(default_factory=threading.Event)
    lock: threading.RLock = field(default_factory=threading.RLock)
    cache: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        with self.lock:
            if key not in self.cache:
                self.cache[key] = make()
            return self.cache[key]


@dataclass(frozen=True)
class Work:
    """A function that is called with many arguments. It travels to each worker once."""

    name: str
    function: Callable[[Shared, Any], Any]
    memory_bytes: int
    """The most that one call needs."""
    pieces: int
    """How many calls there can be at most. With few, each gets several threads."""
    priority: int = 0


class Batch(Protocol):
    def submit(self, arguments: Sequence[Any]) -> Sequence[Hashable]:
        """Start a call for each argument. Return their futures."""

    def finished(self) -> Iterator[tuple[Hashable, Any]]:
        """Wait until some calls have ended. Give their futures and results, and then raise if one has failed."""


class Executor(ABC):
    """Its methods may be called from several threads."""

    in_this_process = False
    dashboard: str | None = None
    jobs = 1
    """How many share the executor now."""
    smallest: Capacity | None = None
    """The worker with the least memory, if any had joined at the start."""

    @property
    @abstractmethod
    def threads(self) -> int:
        """The threads of all workers, including those that may still join."""

    @abstractmethod
    def batch(self, work: Work) -> AbstractContextManager[Batch]:
        """Open a batch of calls. Leaving it stops those that are still running."""

    @abstractmethod
    def check_sight(self, store: Store, token: str) -> None:
        """Raise unless every worker sees the lock with this token in the store."""

    @abstractmethod
    def stop(self) -> None:
        """End every batch, and refuse new ones."""

    def call(self, name: str, function: Callable[[], T], memory_bytes: int, priority: int = 0) -> T:
        """Run one function on a worker, within that worker's threads and memory."""
        with self.batch(Work(name, partial(_call, function), memory_bytes, 1, priority)) as batch:
            batch.submit([None])
            while not (results := list(batch.finished())):
                pass
            result: T = results[0][1]
            return result

    def call_all(self, name: str, functions: Sequence[Callable[[], T]], memory_bytes: int) -> Iterator[T | Exception]:
        """Give what each function returns or raises, in their order. Afterwards the executor takes no more work."""
        self.jobs = len(functions)
        with ThreadPoolExecutor(min(2 * self.threads, _MOST_CALLS)) as pool:
            futures = deque(pool.submit(self.call, name, function, memory_bytes) for function in functions)
            try:
                while futures:
                    error = (future := futures.popleft()).exception()
                    is_fatal = isinstance(error, ClusterLostError | CancelledError)
                    yield error if isinstance(error, Exception) and not is_fatal else future.result()
            finally:
                self.stop()


def _call(function: Callable[[], T], shared: Shared, argument: None) -> T:
    return function()
