"""Sends the work of one job, or of several at once, to a cluster."""

import copy
import itertools
import math
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import cloudpickle
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from distrecon._version import __version__
from distrecon.engine.blocks import Block
from distrecon.errors import DistreconError

from .block_io import Task
from .local import Record
from .sizing import Runs
from .worker import Parcel, release, run_call, run_parcel

T = TypeVar("T")

_LONGEST_QUEUE, _MOST_CALLS = 256, 1024
_LARGE_PARCEL_BYTES = 2**18
_RELEASE_SECONDS = 5


class ClusterLostError(DistreconError):
    """No job can go on."""


class Dispatch:
    """Its methods may be called from several threads. Work of a higher `priority` goes first."""

    def __init__(self, client: Client, most_threads: int = 0):
        self.client, self.most_threads = client, most_threads
        """The threads that the cluster may grow to, if that is known."""
        self.workers: dict[str, int] = client.nthreads()
        """Their threads, as last seen."""
        self.jobs = 1
        """How many share the cluster now."""
        self._lock = threading.Lock()
        self._futures: set[Future] = set()
        self._stopped, self._cause = False, ""
        self._releases: list[threading.Thread] = []

    @property
    def threads(self) -> int:
        return max(2, self.most_threads, sum(self.workers.values()))

    @property
    def is_waiting(self) -> bool:
        return bool(self._futures)

    def share(self, blocks: int) -> int:
        """The blocks that a worker can expect at once, if every job has this many."""
        return math.ceil(blocks * self.jobs / max(1, len(self.workers)))

    def stop(self, cause: str = "") -> None:
        """End every call that is waiting for the cluster, and refuse new ones. With a `cause`, that is a failure."""
        with self._lock:
            self._stopped, self._cause = True, self._cause or cause
            futures = list(self._futures)
        self._cancel(futures)

    def call(self, name: str, function: Callable[[], T], memory_bytes: int, priority: int = 0) -> T:
        """Run a function on a worker, within that worker's threads and memory."""
        run_id, running = uuid.uuid4().hex, dict[Future, list[int]]()
        with self._watching(name, run_id, running):
            parcel = Parcel(run_id, __version__, memory_bytes, self.share(1), cloudpickle.dumps(function))
            (future,) = self._submit(run_call, [f"{name}-{run_id}"], priority, [parcel])
            running[future] = []
            result: T = future.result()
            self._forget(running, future)
            return result

    def call_all(self, name: str, functions: Sequence[Callable[[], T]], memory_bytes: int) -> Iterator[T | Exception]:
        """What each returned or raised, in their order. Afterwards this takes no more work."""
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

    def run(
        self, task: Task, blocks: Sequence[Block], pending: Sequence[int], record: Record, priority: int = 0
    ) -> None:
        """Record the pending blocks, a run at a time as they finish."""
        run_id, running, workers = uuid.uuid4().hex, dict[Future, list[int]](), set()
        runs, completed = Runs(pending, not task.store.local), as_completed(loop=self.client.loop)
        numbers, returned = itertools.count(), 0

        def submit() -> None:
            threads = max(self.most_threads, sum(self.workers.values()), 1)
            own = math.ceil(threads / self.jobs)
            # A queue is what makes an adaptive cluster grow. It lengthens only as the blocks' time becomes known.
            limit = max(2 * own, min(2 * own + returned // 4, _LONGEST_QUEUE // self.jobs))
            # Each submission costs the scheduler as much as several tasks do.
            if limit - len(running) > limit // 8:
                taken = [run for _ in range(limit - len(running)) if runs.waiting and (run := runs.take(threads, own))]
                keys = [f"{task.stage}-{run_id}-{next(numbers)}" for _ in taken]
                packed = [pickle.dumps([(index, blocks[index]) for index in run]) for run in taken]
                columns = ([sent] * len(taken), packed, [2 * runs.seconds(threads)] * len(taken))
                futures = self._submit(run_parcel, keys, priority, *columns) if taken else []
                running.update(zip(futures, taken, strict=True))
                completed.update(futures)

        with self._watching(task.stage, run_id, running):
            # Pickled once here and opened once on each worker, so that the scheduler only passes bytes on.
            parcel = Parcel(run_id, __version__, task.memory_bytes, self.share(len(pending)), cloudpickle.dumps(task))
            sent: Parcel | Future = parcel
            if len(parcel.pickled) > _LARGE_PARCEL_BYTES:
                # As the result of a task it travels once to each worker, and is made again if they die.
                sent = self.client.submit(copy.copy, parcel, key=f"parcel-{run_id}", priority=priority)
            submit()
            while running:
                batch = completed.next_batch()
                finished = [future for future in batch if future.status == "finished"]
                # The answers are from the workers that this client gave its code to.
                outcomes = [pickle.loads(answer) for answer in self.client.gather(finished)]
                for future, (done, seconds, worker) in zip(finished, outcomes, strict=True):
                    workers.add(worker)
                    runs.learn(seconds, self._forget(running, future)[len(done.notes) :])
                    record(done)
                for future in set(batch) - set(finished):
                    # This raises, unless the result was lost with its worker and has been made again.
                    future.result()
                    completed.add(future)
                returned += len(finished)
                submit()
            self._release(run_id, list(workers))

    def _submit(self, function: Callable[..., Any], keys: list[str], priority: int, *columns: Any) -> list[Future]:
        with self._lock:
            if self._stopped:
                raise CancelledError
            futures: list[Future] = self.client.map(function, *columns, key=keys, priority=priority)
            self._futures.update(futures)
            return futures

    def _forget(self, running: dict[Future, list[int]], future: Future) -> list[int]:
        with self._lock:
            self._futures.discard(future)
        return running.pop(future)

    @contextmanager
    def _watching(self, name: str, run_id: str, running: dict[Future, list[int]]) -> Iterator[None]:
        """Name the cluster's failures, and after any failure stop what is still running."""
        try:
            yield
        except BaseException as error:
            self._cancel(list(running))
            self._release(run_id, None)
            for future in list(running):
                self._forget(running, future)
            if self._stopped and isinstance(error, Exception):
                raise ClusterLostError(self._cause) if self._cause else CancelledError from None
            if isinstance(error, KilledWorker):
                cause = f"workers keep dying in stage {name!r}, perhaps for lack of memory"
                raise DistreconError(f"{cause}. The same command resumes") from None
            is_lost = isinstance(error, CancelledError | CommClosedError | ClosedClientError)
            if is_lost or (isinstance(error, Exception) and self.client.status != "running"):
                cause = "the scheduler was lost, or cancelled the work"
                raise ClusterLostError(f"{cause}. The same command resumes") from None
            raise

    def _cancel(self, futures: list[Future]) -> None:
        if self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(futures)

    def _release(self, run_id: str, workers: list[str] | None) -> None:
        """In a thread, since a worker that has been cut off answers only with its timeout."""

        def ask() -> None:
            with suppress(Exception):
                self.client.run(release, run_id, workers=list(self.client.nthreads(workers)), on_error="ignore")

        if self.client.status == "running":
            (thread := threading.Thread(target=ask, daemon=True)).start()
            with self._lock:
                self._releases = [*filter(threading.Thread.is_alive, self._releases), thread]

    def close(self) -> None:
        self.stop()
        deadline = time.monotonic() + _RELEASE_SECONDS
        for thread in self._releases:
            thread.join(max(deadline - time.monotonic(), 0))
