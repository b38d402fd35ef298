"""The Dask cluster that a job runs on."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import dask
from distributed import Client, LocalCluster, Worker, default_client
from distributed.comm import inproc

from distrecon.engine.progress import Progress
from distrecon.errors import DistreconError, InputError
from distrecon.io.text.encodings import read_text
from distrecon.io.text.json import parse_object
from distrecon.settings import ClusterOptions
from distrecon.storage import as_path

from .capacity import Capacity
from .dashboard import dashboard_link, require_bokeh

LOOPBACK = "127.0.0.1"


class Managed(NamedTuple):
    client: Client
    most_threads: int = 0
    """Those that the cluster may grow to, if it is distrecon's own."""
    tend: Callable[[], str] | None = None
    """Replaces the batch jobs that have died, and says why others wait. Raises if they cannot be kept alive."""


_on_demand: ContextVar[Callable[[], Managed] | None] = ContextVar("cluster", default=None)


@contextmanager
def on_demand(start: Callable[[], AbstractContextManager[Managed]]) -> Iterator[None]:
    """Let the jobs in this context share one cluster, which starts when the first of them has work for it."""
    with ExitStack() as stack:
        token = _on_demand.set(cache(lambda: stack.enter_context(start())))
        try:
            yield
        finally:
            _on_demand.reset(token)


@contextmanager
def connect(options: ClusterOptions, progress: Progress) -> Iterator[Managed]:
    """Connect to the cluster that the options name, or else to the current client, or else start one here."""
    dashboard = getattr(options, "dashboard", False)
    with ExitStack() as stack:
        if (shared := _on_demand.get()) is not None:
            found = shared()
        elif options.scheduler or options.scheduler_file:
            found = Managed(stack.enter_context(_dial(options)))
        elif not options.workers and (current := _current_client()) is not None:
            found = Managed(current)
        else:
            cluster = stack.enter_context(_embedded(Capacity.of_machine(options.workers).threads, dashboard))
            found = Managed(stack.enter_context(Client(cluster, set_as_default=False)))
        if dashboard:
            progress.say(f"Dask's dashboard: {dashboard_link(found.client) or 'this scheduler serves none'}")
        yield found


def is_at_hand(options: ClusterOptions) -> bool:
    """Tell whether there is a shared cluster or a current client that `connect` would use."""
    return _on_demand.get() is not None or (not options.workers and _current_client() is not None)


def _current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _dial(options: ClusterOptions) -> Client:
    file = options.scheduler_file
    address = options.scheduler if file is None else _address_in(as_path(file))
    try:
        return Client(address, set_as_default=False)
    except (ValueError, KeyError) as error:
        raise InputError(f"{options.scheduler or file}: not a Dask scheduler's address ({error})") from None
    except OSError:
        raise DistreconError(f"{options.scheduler or file}: no Dask scheduler answers there") from None


def _address_in(file: Path) -> str:
    """Read a scheduler file. Dask would wait for ever for a missing one, and ignore a bad one."""
    if not file.is_file():
        raise InputError(f"{file}: no such scheduler file")
    if not file.stat().st_size:
        # Its scheduler may be writing it just now.
        time.sleep(0.2)
    address = parse_object(read_text(file), f"{file}: the scheduler file").content.get("address")
    if not address or not isinstance(address, str):
        raise InputError(f"{file}: not a scheduler file: it has no address")
    return address


def _embedded(threads: int, dashboard: bool) -> LocalCluster:
    """Start a cluster of one worker in this process. The kernels release the GIL, so it uses all cores."""
    # Dask names in-process addresses after the machine's route to the internet, and warns if there is none.
    if getattr(inproc.global_manager, "_ip", LOOPBACK) is None:
        inproc.global_manager._ip = LOOPBACK
    if dashboard:
        require_bokeh()
    # These feed two minor pages of the dashboard, and take the GIL from the blocks a hundred times a second.
    with dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}):
        cluster = LocalCluster(
            processes=False,
            n_workers=1,
            threads_per_worker=threads,
            # Dask would count the caller's own memory, and pause the worker for good. `Capacity` keeps the limit.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            # Scheduler and worker each open an HTTP port even with no dashboard, by default on every interface.
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": dashboard},
            worker_class=_EmbeddedWorker,
        )
    cast(Any, cluster.loop).asyncio_loop.set_exception_handler(_pass_over_timeouts)
    return cluster


def _pass_over_timeouts(loop: Any, context: dict[str, Any]) -> None:
    """Hide the timeouts of Dask's batched sends, which are logged as errors while a cluster closes."""
    if not isinstance(context.get("exception"), TimeoutError):
        loop.default_exception_handler(context)


class _EmbeddedWorker(Worker):
    def __init__(self, *args: Any, **kwargs: Any):
        super().__init__(*args, **{**kwargs, "dashboard": False})
