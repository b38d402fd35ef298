"""The executor for one machine: a pool of threads. The kernels release the GIL, so these fill the cores."""

import threading
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

from distrecon.engine.cluster.capacity import Capacity, Ledger
from distrecon.engine.store.store import Store

from .executor import Batch, Executor, Shared, Work


class ThreadExecutor(Executor):
    in_this_process = True

    def __init__(self, capacity: Capacity):
        self.smallest, self.ledger = capacity, Ledger(capacity)
        self.pool = ThreadPoolExecutor(capacity.threads, thread_name_prefix="distrecon-block")
        self.unfinished: set[Future[Any]] = set()
        self._batches: set[_ThreadBatch] = set()
        self._stopped, self._lock = False, threading.Lock()

    @property
    def threads(self) -> int:
        return self.ledger.capacity.threads

    @contextmanager
    def batch(self, work: Work) -> Iterator[Batch]:
        with self._lock:
            if self._stopped:
                raise CancelledError
            self._batches.add(batch := _ThreadBatch(self, work))
        try:
            yield batch
        finally:
            with self._lock:
                self._batches.remove(batch)
            batch.stop()

    def check_sight(self, store: Store, token: str) -> None:
        pass

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for batch in self._batches:
                batch.stop()


class _ThreadBatch(Batch):
    def __init__(self, executor: ThreadExecutor, work: Work):
        self._executor, self._work, self._shared = executor, work, Shared()
        self._slots, self._each = executor.ledger.capacity.divide(work.memory_bytes, work.pieces * executor.jobs)
        self._ended: SimpleQueue[Future[Any] | None] = SimpleQueue()

    def _budget(self) -> int:
        """Return a call's threads. The last calls also get those that have fallen idle."""
        return self._executor.threads // max(1, min(self._slots, len(self._executor.unfinished)))

    def _call(self, argument: Any) -> Any:
        with self._executor.ledger.running(self._each, self._work.memory_bytes, self._shared.cancel, self._budget):
            return self._work.function(self._shared, argument)

    def submit(self, arguments: Sequence[Any]) -> Sequence[Hashable]:
        # The futures are counted before any call starts, since their number decides its threads.
        futures = [Future[Any]() for _ in arguments]
        self._executor.unfinished.update(futures)
        for future, argument in zip(futures, arguments, strict=True):
            self._executor.pool.submit(self._settle, future, argument)
        return futures

    def _settle(self, future: Future[Any], argument: Any) -> None:
        try:
            future.set_result(self._call(argument))
        except BaseException as error:
            future.set_exception(error)
        self._executor.unfinished.discard(future)
        self._ended.put(future)

    def finished(self) -> Iterator[tuple[Hashable, Any]]:
        if (future := self._ended.get()) is None:
            raise CancelledError
        yield future, future.result()

    def stop(self) -> None:
        """Ask the running calls to stop. A user's own function never looks, so nothing waits for them."""
        self._shared.cancel.set()
        self._ended.put(None)
