"""Runs blocks: each reads its region of the store, computes, and writes its own chunks."""

import itertools
import statistics
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distrecon.engine.blocks import Block
from distrecon.engine.job import ArraySpec, BlockIO, N, T
from distrecon.engine.notes import Notes, StoredNotes
from distrecon.engine.store.arrays import ChunkWriter, StoredArray, array_metadata
from distrecon.engine.store.done import Done
from distrecon.engine.store.store import Store
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import check_cancelled

from .executor import Shared

Run = tuple[Sequence[tuple[int, Block]], float]
"""Some blocks with their numbers, and the seconds after which no more of them is begun."""
_BLOCKS_AHEAD = 4


@dataclass(frozen=True)
class Task:
    """What all blocks of a stage have in common. Calling it computes a run of them."""

    store: Store
    fingerprint: str
    arrays: Mapping[str, ArraySpec]
    sizes: Mapping[str, int]
    whole: Collection[str]
    """The paths of the arrays that earlier stages have filled without a gap."""
    stage: str
    compute: Callable[[BlockIO], Notes | None]
    writes: tuple[str, ...]
    notes: Mapping[str, StoredNotes]
    """Of the earlier stages that had one block."""

    def __call__(self, shared: Shared, run: Run) -> tuple[Done, float]:
        """Return the blocks that were computed and stored, and a block's usual time."""
        (blocks, seconds), io, done = run, RunIO(self, shared), Done()
        times = [time.monotonic()]
        for place, (index, io.block) in enumerate(blocks, 1):
            check_cancelled()
            io.coming = [block for _, block in blocks[place : place + _BLOCKS_AHEAD]]
            try:
                done[index] = (self.compute(io) or Notes()).stored()
            except Exception as error:
                # The blocks before it are saved. It then fails again, as the first of another run.
                if not done or isinstance(error, CancelledError):
                    raise
                break
            times.append(time.monotonic())
            if times[-1] - times[0] > seconds:
                break
        io.writer.flush()
        return done, statistics.median_low(after - before for before, after in itertools.pairwise(times))


class RunIO(BlockIO):
    """The view of the store for a run of blocks, which take their turns as `block`."""

    def __init__(self, task: Task, shared: Shared):
        self._task, self._shared, self.block = task, shared, Block()
        self.writer = ChunkWriter(
            task.store.url, task.whole, partial(task.store.check_holds, task.fingerprint, "running")
        )
        self._arrays: dict[str, StoredArray] = {}
        self.coming: Sequence[Block] = ()

    def _array(self, name: str) -> StoredArray:
        if name not in self._arrays:
            spec = self._task.arrays[name]
            self._arrays[name] = StoredArray.open(self.writer, spec.key(name), array_metadata(spec, self._task.sizes))
        return self._arrays[name]

    def _read(self, name: str, block: Block, at: Mapping[str, int | slice]) -> Array:
        spec = self._task.arrays[name]
        index = {dim: at.get(dim, block.extent.get(dim, slice(None))) for dim in spec.dims}
        if name not in self._task.writes:
            # Zarr alone would fetch only ten chunks at a time.
            region = {dim: part if isinstance(part, slice) else slice(part, part + 1) for dim, part in index.items()}
            self.writer.announce(spec.chunk_keys(name, self._task.sizes, region))
        return self._array(name)[tuple(index.values())]

    def read(self, name: str, **at: int | slice) -> Array:
        values = self._read(name, self.block, at)
        if name not in self._task.writes:
            # The coming blocks will most likely read their own regions of this array.
            for block in self.coming:
                self.writer.announce(self._task.arrays[name].chunk_keys(name, self._task.sizes, block.extent))
        return values

    def read_shared(self, name: str, **at: int) -> Array:
        return self._shared.once(("values", name, *at.items()), lambda: self._read(name, Block(), at))

    def once(self, key: str, make: Callable[[], T]) -> T:
        return self._shared.once(("made", key), make)

    def notes(self, kind: type[N]) -> N:
        return self._shared.once(("notes", kind), lambda: kind.model_validate(self._task.notes[kind.stage]))

    def write(self, name: str, values: Any, **at: int | slice) -> None:
        if name not in self._task.writes:
            raise ValueError(f"stage {self._task.stage!r} did not declare that it writes {name!r}")
        target, source = list[slice](), list[slice | None]()
        for dim in self._task.arrays[name].dims:
            core, extent, place = self.block.core.get(dim), self.block.extent.get(dim), at.get(dim)
            if isinstance(place, int | np.integer):
                if core is not None and place not in range(core.start, core.stop):
                    raise ValueError(f"{dim} = {place} is outside the block")
                target.append(slice(place, place + 1))
                source.append(None)
            elif place is not None or core is None or extent is None:
                target.append(place or slice(None))
                source.append(slice(None))
            else:
                target.append(core)
                source.append(slice(core.start - extent.start, core.stop - extent.start))
        self._array(name).write(np.asarray(values)[tuple(source)], target)
