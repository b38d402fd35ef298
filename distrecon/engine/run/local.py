"""Runs blocks in this process: each reads its region, computes, and writes its own chunks."""

import itertools
import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask.threaded

from distrecon.engine.blocks import Block
from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.notes import Notes, StoredNotes
from distrecon.engine.store.done import Done
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import check_cancelled, thread_budget, threads

from .block_io import RunIO, Shared, Task
from .control import control

Record = Callable[[Done], None]
"""Takes blocks as they finish. If it raises, the rest are stopped."""


def run_blocks(task: Task, run: Sequence[tuple[int, Block]], shared: Shared, seconds: float) -> tuple[Done, float]:
    """The first block, and those that can begin within `seconds`. Gives them once stored, and a block's usual time."""
    io, notes = RunIO(task, [block for _, block in run], shared), dict[int, StoredNotes]()
    times = [time.monotonic()]
    for turn, (index, _) in enumerate(run):
        check_cancelled()
        io.turn_to(turn)
        try:
            notes[index] = (task.compute(io) or Notes()).stored()
        except Exception as error:
            # The blocks before it are saved. It then fails again, as the first of another run.
            if not notes or isinstance(error, CancelledError):
                raise
            break
        io.files.keep()
        times.append(time.monotonic())
        if times[-1] - times[0] > seconds:
            break
    return Done(notes, io.files.finish()), statistics.median_low(b - a for a, b in itertools.pairwise(times))


def run_in_turn(task: Task, blocks: Sequence[Block], pending: Sequence[int], record: Record) -> None:
    """One block after another, in the calling thread and on its budget of threads."""
    shared = Shared()
    for index in pending:
        with blas_threads(threads()):
            done, _ = run_blocks(task, [(index, blocks[index])], shared, math.inf)
        record(done)


def run_on_threads(
    capacity: Capacity, task: Task, blocks: Sequence[Block], pending: Sequence[int], record: Record
) -> None:
    """By Dask's threaded scheduler. The last blocks get the threads for which no block is left."""
    slots, each = capacity.divide(task.memory_bytes, len(pending))
    shared, waiting, unfinished = Shared(), deque(pending), set(pending)

    def compute_next() -> Done:
        """Dask has an order of its own for tasks, and blocks should go in that of the plan."""
        index = waiting.popleft()
        with thread_budget(lambda: capacity.threads // min(slots, len(unfinished)), shared.cancel):
            done, _ = run_blocks(task, [(index, blocks[index])], shared, math.inf)
        unfinished.remove(index)
        return done

    def finished(key: str, done: Done, *_: Any) -> None:
        record(done)

    graph = {f"{task.stage}-{number}": (compute_next,) for number in range(len(pending))}
    pool = ThreadPoolExecutor(slots, thread_name_prefix="distrecon-block")
    try:
        with blas_threads(each), control().stopping_with(shared.cancel.set):
            dask.threaded.get(graph, [*graph], pool=pool, chunksize=1, callbacks=[(None, None, None, finished, None)])
    finally:
        # A user's own function never looks whether it should stop, so nothing waits for it.
        shared.cancel.set()
        pool.shutdown(wait=False)
