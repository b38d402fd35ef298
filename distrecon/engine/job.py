"""What a family hands to the engine: arrays to make, and the stages that fill them."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from distrecon.io.staged import StagedScan
from distrecon.numerics.arrays import Array

from .blocks import Block
from .notes import Notes

T = TypeVar("T")
N = TypeVar("N", bound=Notes)

WORK = "_work"
"""The group of a store that holds what is needed only until the job is complete."""
_CHUNK_BYTES = 8 * 2**20


@dataclass(frozen=True)
class ArraySpec:
    dims: tuple[str, ...]
    dtype: str = "float32"
    steps: Mapping[str, int] = field(default_factory=dict)
    """Chunk lengths along the dimensions on which blocks cut this array. The engine picks the others."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    scratch: bool = False
    """Deleted when the job is complete."""
    fortran: bool = False
    """Whether the first dimension runs fastest in memory and on disk, as in NIfTI."""
    fill: float | None = None
    """The value where no block has written: by default NaN, or zero for types without one."""

    @property
    def fill_value(self) -> float:
        return (np.nan if np.dtype(self.dtype).kind in "fc" else 0) if self.fill is None else self.fill

    def key(self, name: str) -> str:
        """Return the array's path in its store."""
        return f"{WORK}/{name}" if self.scratch else name

    def chunks(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        lengths = {dim: min(self.steps.get(dim, sizes[dim]), sizes[dim]) for dim in self.dims}
        for dim in self.dims[::-1] if self.fortran else self.dims:
            if dim not in self.steps:
                pieces = math.ceil(math.prod(lengths.values()) * np.dtype(self.dtype).itemsize / _CHUNK_BYTES)
                lengths[dim] = math.ceil(lengths[dim] / pieces)
        return tuple(lengths.values())

    def chunk_keys(self, name: str, sizes: Mapping[str, int], region: Mapping[str, slice]) -> Iterator[str]:
        """List the files of a store that hold a region of the array."""
        parts = (range(sizes[dim])[region.get(dim, slice(None))] for dim in self.dims)
        ranges = (range(p.start // n, -(-p.stop // n)) for p, n in zip(parts, self.chunks(sizes), strict=True))
        return ("/".join([self.key(name), "c", *map(str, index)]) for index in itertools.product(*ranges))


class BlockIO(Protocol):
    """A block's view of the store."""

    block: Block

    def read(self, name: str, **at: int | slice) -> Array:
        """Read the block's extent of an array. `at` picks other ranges, or single indices."""

    def read_shared(self, name: str, **at: int) -> Array:
        """Read a whole array, such as a mask or an operator, once for each worker. Do not change it."""

    def once(self, key: str, make: Callable[[], T]) -> T:
        """Build something, such as a solver, once for all of a stage's blocks on each worker. Do not change it."""

    def notes(self, kind: type[N]) -> N:
        """Return the notes of an earlier stage that had one block."""

    def write(self, name: str, values: Any, **at: int | slice) -> None:
        """Store values that cover what `read` would give. The halo is dropped.

        A slice in `at` picks whole chunks of a dimension that the block does not cut, after those written whole.
        """


@dataclass(frozen=True)
class Stage:
    """A function mapped over blocks, after all blocks of the stages before it are done."""

    name: str
    compute: Callable[[BlockIO], Notes | None]
    """Sent to the workers with every block, so it must hold no bulk data. It may be run twice."""
    writes: tuple[str, ...] = ()
    """Each block must write all of its region in each of these arrays."""
    blocks: Sequence[Block] = (Block(),)
    memory_bytes: int = 0
    """The most that one block needs."""
    may_refuse: bool = False
    """Whether this first stage, of one block, may raise a FailedCheckError."""


@dataclass(frozen=True)
class Job:
    kind: str
    sizes: Mapping[str, int]
    arrays: Mapping[str, ArraySpec]
    stages: Sequence[Stage]
    inputs: Sequence[Mapping[str, str]] = ()
    """Each with a role, a name and a checksum."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """With the inputs' checksums, all that the result depends on."""
    constants: Mapping[str, Array] = field(default_factory=dict)
    """The values of those arrays that planning has already found."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    inferred: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    scans: Sequence[StagedScan] = ()
    """Those that the stages read."""
    scan_steps: Mapping[str, int] = field(default_factory=dict)
    """How the blocks cut the scans, along x, y, z and volume. A copy for a cluster gets chunks of these lengths."""

    def __post_init__(self) -> None:
        for stage in self.stages:
            for name in stage.writes:
                spec = self.arrays[name]
                chunks = dict(zip(spec.dims, spec.chunks(self.sizes), strict=True))
                for dim, part in (item for block in stage.blocks for item in block.core.items()):
                    ends = [end for end in (part.start, part.stop) if end != self.sizes[dim]]
                    if len(stage.blocks) > 1 and any(end % chunks.get(dim, self.sizes[dim]) for end in ends):
                        raise ValueError(f"blocks of stage {stage.name!r} would share a chunk of {name!r} along {dim}")

    @property
    def request(self) -> dict[str, Any]:
        """What makes two jobs the same job, as it reads back from JSON."""
        inputs = [[entry["role"], entry["checksum"]] for entry in self.inputs]
        return json.loads(json.dumps({"kind": self.kind, "inputs": inputs, "settings": self.settings}))

    def chunk_keys(self, name: str, block: Block) -> Iterator[str]:
        """List the files of a store that hold a block's part of an array."""
        return self.arrays[name].chunk_keys(name, self.sizes, block.core)

    def written_chunks(self) -> dict[str, set[str]]:
        """List, by array, all chunks that the job writes. Blocks that are left out leave gaps."""
        keys = {name: set(self.chunk_keys(name, Block()) if name in self.constants else ()) for name in self.arrays}
        for stage in self.stages:
            for name, block in itertools.product(stage.writes, stage.blocks):
                keys[name].update(self.chunk_keys(name, block))
        return keys
