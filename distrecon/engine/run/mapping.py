"""Maps a stage over its blocks, on any executor. A thread is given a run of blocks at a time."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Sequence

from distrecon.engine.blocks import Block
from distrecon.engine.store.done import Done

from .executor import Executor, Work

# A task costs Dask's scheduler about 2 ms, so with runs of this length for each thread it is busy a tenth of the time.
_SECONDS_PER_THREAD = 0.02
# A run's start and end each wait for the storage.
_LEAST_SECONDS, _LEAST_IN_REQUESTS = 1.0, 40
# A shorter run is mostly the cost of its task.
_SHORTEST_SECONDS = 0.02
_FIRST_SIZE, _LARGEST_SIZE, _LONGEST_QUEUE = 4, 4096, 256


def map_blocks(
    executor: Executor, work: Work, blocks: dict[int, Block], latency_s: float, record: Callable[[Done], None]
) -> None:
    """Compute blocks, by their numbers, and pass them to `record` as they finish. An error there stops the rest."""
    runs, running, returned = Runs(list(blocks), latency_s), dict[Hashable, list[int]](), 0
    with executor.batch(work) as batch:
        while runs.waiting or running:
            threads = executor.threads
            own = math.ceil(threads / executor.jobs)
            # A queue is what makes an adaptive cluster grow. It lengthens only as the blocks' time becomes known.
            limit = max(2 * own, min(2 * own + returned // 4, _LONGEST_QUEUE // executor.jobs))
            # Each submission costs the scheduler as much as several tasks do.
            if runs.waiting and limit - len(running) > limit // 8:
                taken = [runs.take(threads, own) for _ in range(limit - len(running)) if runs.waiting]
                arguments = [([(index, blocks[index]) for index in run], 2 * runs.seconds(threads)) for run in taken]
                running.update(zip(batch.submit(arguments), taken, strict=True))
            for future, (done, seconds) in batch.finished():
                runs.learn(seconds, running.pop(future)[len(done) :])
                record(done)
                returned += 1


class Runs:
    """Cuts blocks into runs by factoring: each round gives the threads half of what is left.

    So runs are long at first and end as single blocks. A run also stops at a deadline and gives back the blocks that
    it has not begun, so a slow worker or a slow block keeps only the block at hand.
    """

    def __init__(self, pending: Sequence[int], latency_s: float):
        self.waiting = deque(pending)
        self._least_seconds = _LEAST_SECONDS + _LEAST_IN_REQUESTS * latency_s
        self._block_seconds: deque[float] = deque(maxlen=9)
        self._share = self._left_in_round = 0

    def seconds(self, threads: int) -> float:
        """Return how long a run should take with so many threads. Its deadline is twice that."""
        return max(self._least_seconds, _SECONDS_PER_THREAD * threads)

    def take(self, threads: int, own_threads: int) -> list[int]:
        """Cut the next run. `own_threads` are those that this job can count on."""
        if not self._left_in_round:
            self._share, self._left_in_round = math.ceil(len(self.waiting) / (2 * own_threads)), own_threads
        self._left_in_round -= 1
        size = min(self._share, _FIRST_SIZE)
        if self._block_seconds:
            each = max(sorted(self._block_seconds)[len(self._block_seconds) // 2], 1e-6)
            size = min(max(self._share, int(_SHORTEST_SECONDS / each)), int(self.seconds(threads) / each))
        return [self.waiting.popleft() for _ in range(min(max(size, 1), _LARGEST_SIZE, len(self.waiting)))]

    def learn(self, block_seconds: float, not_begun: Sequence[int]) -> None:
        self._block_seconds.append(block_seconds)
        self.waiting.extendleft(reversed(not_begun))
