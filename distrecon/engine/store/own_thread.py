"""Runs Zarr's coroutines on the calling thread.

Zarr's blocking API hands all work to one event loop and its pool. The copies and checksums of all blocks would queue
on that one thread, and the codecs would run outside the thread budget.
"""

import asyncio
import contextvars
import threading
import weakref
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_local = threading.local()


class _InlineLoop(asyncio.SelectorEventLoop):
    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> Any:  # type: ignore[override]
        done = self.create_future()
        done.set_result(func(*args))
        return done


def run_here(work: Coroutine[Any, Any, T]) -> T:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return _run_inline(work)
    # This thread already runs a loop, as Jupyter's does.
    with ThreadPoolExecutor(1) as helper:
        return helper.submit(_run_inline, work).result()


def _run_inline(work: Coroutine[Any, Any, T]) -> T:
    if not hasattr(_local, "loop"):
        # A loop keeps the context that it was made in, which would keep a finished job alive.
        _local.loop = contextvars.Context().run(_InlineLoop)
        weakref.finalize(threading.current_thread(), _local.loop.close)
    try:
        result: T = _local.loop.run_until_complete(work)
    except BaseException:
        # The other chunks of a failed read or write must not go on during the next one.
        for task in (tasks := asyncio.all_tasks(_local.loop)):
            task.cancel()
        if tasks:
            _local.loop.run_until_complete(asyncio.wait(tasks))
        raise
    return result
