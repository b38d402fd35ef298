"""How a worker's cores and memory are shared out among blocks."""

from typing import NamedTuple

from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed import Worker
from distributed.system import MEMORY_LIMIT

from distrecon.errors import InputError

# Dask pauses a worker at 80 % of its limit, and the interpreter needs some room too.
_USABLE_MEMORY = 0.7


class Capacity(NamedTuple):
    threads: int
    memory_bytes: int

    @classmethod
    def of_machine(cls, threads: int | None = None) -> "Capacity":
        """What this process may use, under its CPU affinity and its control group."""
        return cls(threads or CPU_COUNT, MEMORY_LIMIT)

    @classmethod
    def of_worker(cls, worker: Worker) -> "Capacity":
        return cls(worker.state.nthreads, worker.memory_manager.memory_limit or MEMORY_LIMIT)

    def check(self, block_bytes: int) -> None:
        if block_bytes > _USABLE_MEMORY * self.memory_bytes:
            raise InputError(
                f"one block needs about {format_bytes(block_bytes)} of memory, which does not fit in a worker "
                f"with {format_bytes(self.memory_bytes)}. Use workers with at least "
                f"{format_bytes(int(block_bytes / _USABLE_MEMORY))}, or a tighter --mask"
            )

    def divide(self, block_bytes: int, blocks: int) -> tuple[int, int]:
        """How many blocks run at once, and the threads of each. Few or large blocks get more threads."""
        self.check(block_bytes)
        fitting = int(_USABLE_MEMORY * self.memory_bytes / max(block_bytes, 1))
        slots = max(1, min(self.threads, blocks, fitting))
        return slots, self.threads // slots
