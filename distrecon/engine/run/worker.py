"""Runs on a Dask worker: opens what the client has sent, and calls it within the worker's threads and memory."""

import pickle
import threading
import weakref
from dataclasses import dataclass

import cloudpickle
from distributed import Worker, get_worker

from distrecon._version import __version__
from distrecon.engine.cluster.capacity import Capacity, Ledger
from distrecon.errors import DistreconError

from .executor import Shared


@dataclass(frozen=True)
class Parcel:
    """The function of a batch. A worker can check the version before it unpickles that."""

    batch_id: str
    version: str
    memory_bytes: int
    calls_per_worker: int
    is_only_call: bool
    pickled: bytes


_lock = threading.Lock()
_shared: dict[str, Shared] = {}
_ledgers: weakref.WeakKeyDictionary[Worker, Ledger] = weakref.WeakKeyDictionary()


def run_parcel(parcel: Parcel, argument: bytes) -> tuple[bytes, str]:
    """Return the call's result, and the address of the worker that now holds what the batch shares.

    Argument and result are pickled, since Dask would search them for futures and measure their size.
    """
    worker = get_worker()
    if parcel.version != __version__:
        raise DistreconError(f"worker {worker.address} has distrecon {__version__}, and the client {parcel.version}")
    with _lock:
        shared = _shared.setdefault(parcel.batch_id, Shared())
        if worker not in _ledgers:
            _ledgers[worker] = Ledger(Capacity.of_worker(worker))
        ledger = _ledgers[worker]
    try:
        count = ledger.capacity.divide(parcel.memory_bytes, parcel.calls_per_worker)[1]
        # The parcel is from the client that this worker's cluster serves, as every Dask task is.
        function = shared.once("parcel", lambda: pickle.loads(parcel.pickled))
        with ledger.running(count, parcel.memory_bytes, shared.cancel):
            return cloudpickle.dumps(function(shared, pickle.loads(argument))), worker.address
    finally:
        if parcel.is_only_call:
            release(parcel.batch_id)


def release(batch_id: str) -> None:
    """Free what a batch shared, and stop its calls that are still running, since Dask cannot end a thread."""
    with _lock:
        if batch_id in _shared:
            _shared.pop(batch_id).cancel.set()
