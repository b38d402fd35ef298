"""The Dask cluster that a job runs on."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client, LocalCluster, Worker, default_client
from distributed.comm import inproc

from distrecon._version import __version__
from distrecon.errors import DistreconError, InputError
from distrecon.settings import RunOptions

from .capacity import Capacity

_LOOPBACK = "127.0.0.1"


@contextmanager
def connect(options: RunOptions) -> Iterator[Client]:
    """The cluster that the options name; failing that the current client, or else an embedded cluster."""
    with ExitStack() as stack:
        if options.scheduler or options.scheduler_file:
            client = stack.enter_context(_dial(options))
        elif not options.workers and (current := _current_client()) is not None:
            client = current
        else:
            cluster = stack.enter_context(_embedded(Capacity.of_machine(options.workers).threads))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def _current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _dial(options: RunOptions) -> Client:
    file = options.scheduler_file
    # Dask would wait for ever for the file to appear.
    if file is not None and not file.is_file():
        raise InputError(f"{file}: no such scheduler file")
    try:
        return Client(options.scheduler, scheduler_file=file and str(file), set_as_default=False)
    except (ValueError, KeyError) as error:
        raise InputError(f"{options.scheduler or file}: not a Dask scheduler's address ({error})") from None
    except OSError:
        raise DistreconError(f"{options.scheduler or file}: no Dask scheduler answers there") from None


def _embedded(threads: int) -> LocalCluster:
    """One worker in this process. The kernels release the GIL, so its threads fill the cores."""
    # Dask names in-process addresses after the machine's route to the internet, and warns if there is none.
    if getattr(inproc.global_manager, "_ip", _LOOPBACK) is None:
        inproc.global_manager._ip = _LOOPBACK
    return LocalCluster(
        processes=False,
        n_workers=1,
        threads_per_worker=threads,
        # Dask would count the caller's own memory, and pause the worker for good. `Capacity` keeps the limit.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        # Scheduler and worker each open an HTTP port even with no dashboard, by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        worker_class=_EmbeddedWorker,
    )


class _EmbeddedWorker(Worker):
    def __init__(self, *args: Any, **kwargs: Any):
        super().__init__(*args, **{**kwargs, "dashboard": False})


def capacities(client: Client) -> list[Capacity]:
    """Of the workers that have joined so far, once they are known to run this version of distrecon."""
    found = []
    for address, answer in client.run(_introduce, on_error="return").items():
        if isinstance(answer, BaseException):
            raise DistreconError(f"worker {address} cannot import distrecon ({answer}). Install it there")
        if answer[0] != __version__:
            raise DistreconError(f"worker {address} has distrecon {answer[0]}, and this is {__version__}")
        found.append(Capacity(*answer[1:]))
    return found


def _introduce(dask_worker: Worker) -> tuple[str, int, int]:
    return __version__, *Capacity.of_worker(dask_worker)
