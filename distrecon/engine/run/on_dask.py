"""The executor for a Dask cluster, with the watch for one that has no workers."""

import copy
import itertools
import math
import pickle
import threading
import time
import uuid
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker, as_completed
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from distrecon._version import __version__
from distrecon.engine.cluster.checks import check_sight, survey
from distrecon.engine.cluster.connect import Managed, connect
from distrecon.engine.cluster.dashboard import dashboard_link
from distrecon.engine.progress import Progress
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError
from distrecon.settings import WORKER_TIMEOUT_S, ClusterOptions

from .executor import Batch, ClusterLostError, Executor, Work
from .worker import Parcel, release, run_parcel

_LARGE_PARCEL_BYTES = 2**18
_RELEASE_SECONDS, _LOOK_SECONDS = 5, 1.0


@contextmanager
def dask_executor(options: ClusterOptions, progress: Progress) -> Iterator[Executor]:
    """Connect to a cluster, whose scheduler and workers must have this version of distrecon."""
    with connect(options, progress) as cluster:
        capacities, executor, leaving = survey(cluster.client), DaskExecutor(cluster), threading.Event()
        executor.smallest = min(capacities, key=lambda capacity: capacity.memory_bytes, default=None)
        if not capacities:
            progress.say("the cluster has no workers yet; waiting for one")
        threading.Thread(target=executor.watch, args=(options.worker_timeout, progress, leaving), daemon=True).start()
        try:
            yield executor
        finally:
            leaving.set()
            executor.close()


class DaskExecutor(Executor):
    def __init__(self, cluster: Managed):
        self._cluster, self.client = cluster, cluster.client
        self.dashboard = dashboard_link(self.client)
        self.workers: dict[str, int] = self.client.nthreads()
        """Their threads, as last seen."""
        self._futures: set[Future] = set()
        self._stopped, self._cause, self._lock = False, "", threading.Lock()
        self._releases: list[threading.Thread] = []

    @property
    def threads(self) -> int:
        return max(1, self._cluster.most_threads, sum(self.workers.values()))

    def check_sight(self, store: Store, token: str) -> None:
        check_sight(self.client, store, token)

    def stop(self, cause: str = "") -> None:
        """Cancel all batches. With a `cause`, they fail with that message."""
        with self._lock:
            self._stopped, self._cause = True, self._cause or cause
            futures = list(self._futures)
        self._cancel(futures)

    def close(self) -> None:
        self.stop()
        deadline = time.monotonic() + _RELEASE_SECONDS
        for thread in self._releases:
            thread.join(max(deadline - time.monotonic(), 0))

    @contextmanager
    def batch(self, work: Work) -> Iterator[Batch]:
        batch = _DaskBatch(self, work)
        try:
            yield batch
        except BaseException as error:
            self._cancel(list(batch.running))
            self._release(batch.id, None)
            self.forget(list(batch.running))
            if self._stopped and isinstance(error, Exception):
                raise ClusterLostError(self._cause) if self._cause else CancelledError from None
            if isinstance(error, KilledWorker):
                cause = f"workers keep dying in stage {work.name!r}, perhaps for lack of memory"
                raise DistreconError(f"{cause}. The same command resumes") from None
            is_lost = isinstance(error, CancelledError | CommClosedError | ClosedClientError)
            if is_lost or (isinstance(error, Exception) and self.client.status != "running"):
                cause = "the scheduler was lost, or cancelled the work"
                raise ClusterLostError(f"{cause}. The same command resumes") from None
            raise
        if work.pieces > 1:
            self._release(batch.id, list(batch.workers))

    def map(self, *columns: Any, **options: Any) -> list[Future]:
        with self._lock:
            if self._stopped:
                raise CancelledError
            futures: list[Future] = self.client.map(run_parcel, *columns, **options)
            self._futures.update(futures)
            return futures

    def forget(self, futures: Sequence[Future]) -> None:
        with self._lock:
            self._futures.difference_update(futures)

    def _cancel(self, futures: list[Future]) -> None:
        if self.client.status == "running":
            with suppress(OSError):
                self.client.cancel(futures)

    def _release(self, batch_id: str, workers: list[str] | None) -> None:
        """Tell workers to drop a batch. A thread does so, since one that is cut off answers only with its timeout."""

        def ask() -> None:
            with suppress(Exception):
                self.client.run(release, batch_id, workers=list(self.client.nthreads(workers)), on_error="ignore")

        if self.client.status == "running":
            (thread := threading.Thread(target=ask, daemon=True)).start()
            with self._lock:
                self._releases = [*filter(threading.Thread.is_alive, self._releases), thread]

    def watch(self, timeout_s: float | None, progress: Progress, leaving: threading.Event) -> None:
        """Stop the work once it has waited too long for a worker. The first worker or a queued job has no limit."""
        tend, had_workers, is_told, since = self._cluster.tend, bool(self.workers), False, time.monotonic()
        while not leaving.wait(_LOOK_SECONDS):
            try:
                self.workers = self.client.nthreads()
                state = tend() if tend else ""
            except DistreconError as error:
                self.stop(str(error))
                return
            except Exception:
                # Whoever waits for the scheduler learns that it is lost.
                continue
            if self.workers and is_told:
                progress.say("the cluster has a worker again")
            if self.workers or not self._futures:
                had_workers, is_told, since = had_workers or bool(self.workers), False, time.monotonic()
                continue
            limit = timeout_s or (WORKER_TIMEOUT_S if had_workers and not tend else None)
            if had_workers and not is_told:
                wait = f"up to {limit:g} s for one (--worker-timeout)" if limit else "for a batch job to start"
                progress.warn(f"the cluster has lost all its workers; waiting {wait}")
                is_told = True
            if limit and time.monotonic() - since >= limit:
                cause = "; ".join(filter(None, [f"the cluster has had no workers for {limit:g} s", state]))
                self.stop(f"{cause}. The same command resumes")
                return


class _DaskBatch(Batch):
    def __init__(self, executor: DaskExecutor, work: Work):
        self._executor, self._work, self.id = executor, work, uuid.uuid4().hex
        self.running, self.workers = set[Future](), set[str]()
        self._completed, self._numbers = as_completed(loop=executor.client.loop), itertools.count()
        share = math.ceil(work.pieces * executor.jobs / max(1, len(executor.workers)))
        # Pickled once here and opened once on each worker, so that the scheduler only passes bytes on.
        parcel = Parcel(
            self.id, __version__, work.memory_bytes, share, work.pieces == 1, cloudpickle.dumps(work.function)
        )
        self._parcel: Parcel | Future = parcel
        if len(parcel.pickled) > _LARGE_PARCEL_BYTES and work.pieces > 1:
            # As the result of a task it travels once to each worker, and is made again if they die.
            self._parcel = executor.client.submit(copy.copy, parcel, key=f"parcel-{self.id}", priority=work.priority)

    def submit(self, arguments: Sequence[Any]) -> Sequence[Hashable]:
        keys = [f"{self._work.name}-{self.id}-{next(self._numbers)}" for _ in arguments]
        columns = [self._parcel] * len(arguments), [*map(pickle.dumps, arguments)]
        futures = self._executor.map(*columns, key=keys, priority=self._work.priority)
        self.running.update(futures)
        self._completed.update(futures)
        return futures

    def finished(self) -> Iterator[tuple[Hashable, Any]]:
        ended = self._completed.next_batch()
        finished = [future for future in ended if future.status == "finished"]
        answers = self._executor.client.gather(finished)
        self.running.difference_update(finished)
        self._executor.forget(finished)
        for future, (answer, worker) in zip(finished, answers, strict=True):
            self.workers.add(worker)
            # The answer is from a worker that this client gave its code to.
            yield future, pickle.loads(answer)
        for future in set(ended) - set(finished):
            # This raises, unless the result was lost with its worker and has been made again.
            future.result()
            self._completed.add(future)
