"""What happens on a worker of a cluster: it opens what it is sent, and runs that within its threads and memory."""

import pickle
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distributed import Worker, get_worker

from distrecon._version import __version__
from distrecon.engine.cluster.capacity import Capacity, Ledger
from distrecon.errors import DistreconError
from distrecon.locations import storage_errors
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import check_cancelled, thread_budget

from .block_io import Shared
from .local import run_blocks


@dataclass(frozen=True)
class Parcel:
    """A `Task` or a function on its way to a worker, which can check the version before it opens that."""

    run_id: str
    version: str
    memory_bytes: int
    blocks_per_worker: int
    pickled: bytes


_lock = threading.Lock()
_shared: dict[str, Shared] = {}
_ledgers: weakref.WeakKeyDictionary[Worker, Ledger] = weakref.WeakKeyDictionary()


def run_parcel(parcel: Parcel, run: bytes, seconds: float) -> bytes:
    """What `run_blocks` gives, and the worker that now holds what the task's blocks share.

    Both ways it is all pickled, since Dask would look through every block for futures and for sizes.
    """
    with _opened(parcel) as (task, shared):
        return pickle.dumps((*run_blocks(task, pickle.loads(run), shared, seconds), get_worker().address))


def run_call(parcel: Parcel) -> Any:
    try:
        with _opened(parcel) as (function, _):
            return function()
    finally:
        release(parcel.run_id)


@contextmanager
def _opened(parcel: Parcel) -> Iterator[tuple[Any, Shared]]:
    """The content, once this worker has threads and memory for it."""
    worker = get_worker()
    if parcel.version != __version__:
        raise DistreconError(f"worker {worker.address} has distrecon {__version__}, and the client {parcel.version}")
    with _lock:
        shared = _shared.setdefault(parcel.run_id, Shared())
        if worker not in _ledgers:
            _ledgers[worker] = Ledger(Capacity.of_worker(worker))
        ledger = _ledgers[worker]
    count = ledger.capacity.divide(parcel.memory_bytes, parcel.blocks_per_worker)[1]
    # The parcel is from the client that this worker's cluster serves, as every Dask task is.
    content = shared.once("parcel", lambda: pickle.loads(parcel.pickled))
    with ledger.hold(count, parcel.memory_bytes), thread_budget(count, shared.cancel), blas_threads(count):
        check_cancelled()
        with storage_errors():
            yield content, shared


def release(run_id: str) -> None:
    """Free what a task's blocks shared, and stop those that are still running: Dask cannot end a thread."""
    with _lock:
        if run_id in _shared:
            _shared.pop(run_id).cancel.set()
