"""What happens on a worker: one block reads its region, computes, and writes its own chunks."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from distributed import get_worker
from threadpoolctl import threadpool_limits

from distrecon.numerics.arrays import Array
from distrecon.numerics.threads import thread_budget

from .blocks import Block
from .capacity import Capacity
from .job import ArraySpec, Notes
from .store import Store

T = TypeVar("T")


@dataclass(frozen=True)
class Task:
    """What all blocks of one run of a stage have in common."""

    run_id: str
    store: Store
    fingerprint: str
    arrays: Mapping[str, ArraySpec]
    stage: str
    compute: Callable[["BlockIO"], Notes | None]
    writes: tuple[str, ...]
    memory_bytes: int
    blocks_per_worker: int
    notes: Mapping[str, Notes]
    """Of the earlier stages that had one block."""


@dataclass
class _Shared:
    """What the blocks of a task share within one process."""

    slots: threading.Semaphore
    threads: int
    cancel: threading.Event = field(default_factory=threading.Event)
    lock: threading.RLock = field(default_factory=threading.RLock)
    cache: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        with self.lock:
            if key not in self.cache:
                self.cache[key] = make()
            return self.cache[key]


_lock = threading.Lock()
_shared: dict[str, _Shared] = {}
_blas_users = 0
_blas_limit: Any = None


class BlockIO:
    """A block's view of the store."""

    def __init__(self, task: Task, block: Block, shared: _Shared):
        self._task, self._shared = task, shared
        self.block = block
        self.notes = task.notes

    def _array(self, name: str) -> Any:
        store, spec = self._task.store, self._task.arrays[name]
        return self._shared.once(("array", name), lambda: store.array(name, scratch=spec.scratch, fortran=spec.fortran))

    def read(self, name: str, **at: int) -> Array:
        """The block's extent of an array. `at` picks single indices, and drops those dimensions."""
        dims = self._task.arrays[name].dims
        return self._array(name)[tuple(at.get(dim, self.block.extent.get(dim, slice(None))) for dim in dims)]

    def read_shared(self, name: str, **at: int) -> Array:
        """A whole array, such as a mask or an operator, read once for each worker. Do not change it."""
        index = tuple(at.get(dim, slice(None)) for dim in self._task.arrays[name].dims)
        return self._shared.once(("values", name, *at.items()), lambda: self._array(name)[index])

    def once(self, key: str, make: Callable[[], T]) -> T:
        """Build something, such as a solver, once for all of a stage's blocks on each worker. Do not change it."""
        return self._shared.once(("made", key), make)

    def write(self, name: str, values: Any, **at: int) -> None:
        """Store values that cover what `read` would give. The halo is dropped."""
        if name not in self._task.writes:
            raise ValueError(f"stage {self._task.stage!r} did not declare that it writes {name!r}")
        target: list[int | slice] = []
        source = []
        for dim in self._task.arrays[name].dims:
            core, extent = self.block.core.get(dim), self.block.extent.get(dim)
            if dim in at:
                if core is not None and not core.start <= at[dim] < core.stop:
                    raise ValueError(f"{dim} = {at[dim]} is outside the block")
                target.append(at[dim])
            elif core is None or extent is None:
                target.append(slice(None))
                source.append(slice(None))
            else:
                target.append(core)
                source.append(slice(core.start - extent.start, core.stop - extent.start))
        self._task.store.check_running(self._task.fingerprint)
        self._array(name)[tuple(target)] = np.asarray(values)[tuple(source)]


def run_block(task: Task, index: int, block: Block, capacity: Capacity | None = None) -> Notes:
    """Compute a block, and mark it done once all its arrays are written."""
    with _lock:
        if task.run_id not in _shared:
            capacity = capacity or Capacity.of_worker(get_worker())
            slots, threads = capacity.divide(task.memory_bytes, task.blocks_per_worker)
            _shared[task.run_id] = _Shared(threading.Semaphore(slots), threads)
        shared = _shared[task.run_id]
    with shared.slots, thread_budget(shared.threads, shared.cancel), _blas_threads(shared.threads):
        task.store.check_running(task.fingerprint)
        notes = task.compute(BlockIO(task, block, shared)) or {}
        task.store.check_running(task.fingerprint)
        task.store.mark_done(task.stage, index, notes)
    return notes


def release(run_id: str) -> None:
    """Free what a task's blocks shared, and stop those that are still running: Dask cannot end a thread."""
    with _lock:
        if run_id in _shared:
            _shared.pop(run_id).cancel.set()


@contextmanager
def _blas_threads(threads: int) -> Iterator[None]:
    """The limit is the whole process's, so the first block in sets it and the last one out lifts it."""
    global _blas_users, _blas_limit
    with _lock:
        if _blas_users == 0:
            _blas_limit = threadpool_limits(threads)
        _blas_users += 1
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()
