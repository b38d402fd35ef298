"""The thread budget, and loops over slabs that spend it.

Slab bounds depend on the array's shape alone and
results come back in order, so sums are the same to the last bit for any number of threads.
"""

import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")

# A slab of this many elements, with its temporaries, stays in a core's own cache.
_SLAB_ELEMENTS = 2**17

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
Budget = int | Callable[[], int]
"""A number of threads, or what tells that number at each loop."""
_budget: ContextVar[tuple[Budget, threading.Event | None]] = ContextVar("threads", default=(CORES, None))


@contextmanager
def thread_budget(threads: Budget, cancel: threading.Event | None = None) -> Iterator[None]:
    """Let the maths called from this thread use `threads` cores, and end its next loop once `cancel` is set."""
    token = _budget.set((threads, cancel))
    try:
        yield
    finally:
        _budget.reset(token)


def threads() -> int:
    budget = _budget.get()[0]
    return budget() if callable(budget) else budget


def check_cancelled() -> None:
    """Raise if the run has been cancelled. Call it in any long loop that is not a `parallel_map`."""
    cancel = _budget.get()[1]
    if cancel is not None and cancel.is_set():
        raise CancelledError


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(max(CORES, 4), thread_name_prefix="distrecon")


def parallel_map(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Compute `[function(item) for item in items]` on the budget's threads, of which the caller is one.

    The last items get the threads for which no item is left, for loops of their own.
    """
    check_cancelled()
    budget, cancel = threads(), _budget.get()[1]
    if len(items) == 1:
        return [function(items[0])]
    results: dict[int, T] = {}
    queue = deque(range(len(items)))

    def drain() -> None:
        with thread_budget(lambda: max(1, budget // (len(items) - len(results))), cancel):
            while True:
                try:
                    index = queue.popleft()
                except IndexError:
                    return
                results[index] = function(items[index])

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(budget, len(items)) - 1)]
    try:
        drain()
    finally:
        queue.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[index] for index in range(len(items))]


def side_by_side(*steps: Callable[[], Any]) -> list[Any]:
    """Call independent functions at the same time, and return their results."""
    return parallel_map(lambda step: step(), steps)


def ahead(items: Iterator[T], count: int = 1) -> Iterator[T]:
    """Iterate over items. If the budget has a second thread, it prepares the next `count` meanwhile."""
    if threads() == 1:
        yield from items
        return
    cancel = _budget.get()[1]

    def take() -> list[T]:
        with thread_budget(1, cancel):
            return list(itertools.islice(items, count))

    coming = _pool(os.getpid()).submit(take)
    # The pool may be full of threads that wait here.
    while batch := take() if coming.cancel() else coming.result():
        coming = _pool(os.getpid()).submit(take)
        yield from batch


def for_slabs(function: Callable[[slice], T], shape: tuple[int, ...], axis: int = 0) -> list[T]:
    """Call `function` on cache-sized ranges along `axis`, which must be independent of each other."""
    length = shape[axis]
    step = max(1, _SLAB_ELEMENTS * length // max(1, math.prod(shape)))
    return parallel_map(function, [slice(i, min(i + step, length)) for i in range(0, length, step)])
