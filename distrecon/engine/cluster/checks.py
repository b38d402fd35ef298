"""Asks a cluster, before any work, whether it can do it."""

import asyncio
from collections.abc import Callable
from typing import Any

from distributed import Client

from distrecon._version import __version__
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError

from .capacity import Capacity


def survey(client: Client) -> list[Capacity]:
    """Check that the scheduler and the workers run this version of distrecon, and return the workers' capacities."""
    for name, answer in {
        "the scheduler": client.run_on_scheduler(_version_probe()),
        **{f"worker {address}": answer for address, answer in client.run(_version_probe(), on_error="ignore").items()},
    }.items():
        if isinstance(answer, Exception):
            raise DistreconError(f"{name} cannot import distrecon ({answer}). Install it there")
        if answer != __version__:
            raise DistreconError(f"{name} has distrecon {answer}, and this is {__version__}. Install the same there")
    return list(client.run(_capacity, on_error="ignore").values())


def _version_probe() -> Callable[[], Any]:
    """Make a function that reports versions. It is pickled as code, so it runs where this module is missing."""

    def version() -> Any:
        try:
            return __import__("distrecon").__version__
        except Exception as error:
            return ImportError(str(error))

    return version


def _capacity(dask_worker: Any) -> Capacity:
    return Capacity.of_worker(dask_worker)


def check_sight(client: Client, store: Store, token: str) -> None:
    """Check that every worker finds the lock that this run has just written."""
    for address, answer in client.run(_look, store, token, on_error="ignore").items():
        if answer:
            raise DistreconError(f"worker {address}: {answer}")


async def _look(store: Store, token: str) -> str | None:
    """Look for the store's lock in a thread, since slow storage would stall the worker's event loop."""
    try:
        await asyncio.to_thread(store.check_visible, token)
    except DistreconError as error:
        return str(error)
    return None
