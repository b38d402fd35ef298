"""Copies a job's staged scans into its store, for workers that cannot see this process's temporary files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from distrecon.engine.blocks import Block, tile
from distrecon.engine.job import ArraySpec, Job
from distrecon.engine.store.arrays import ChunkReader, ChunkWriter, StoredArray, array_metadata
from distrecon.engine.store.store import Store
from distrecon.io.grid import SPACE
from distrecon.io.staged import InputStores, StagedScan
from distrecon.io.volumes import Box
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import parallel_map

_DIMS = (*SPACE, "volume")
_READ_BYTES = 2**26


@dataclass(frozen=True)
class ScanChunks:
    url: str
    key: str
    metadata: dict[str, Any]

    def pieces(self, box: Box, volumes: range) -> Iterator[Array]:
        array = StoredArray.open(ChunkReader(self.url, whole=[self.key]), self.key, self.metadata)
        voxels = math.prod(len(range(length)[part]) for length, part in zip(array.shape, box, strict=False))
        step = array.chunks[3] * max(1, _READ_BYTES // (voxels * array.chunks[3] * array.dtype.itemsize))
        for start in volumes[::step]:
            yield array[*box, start : min(start + step, volumes.stop)]


def share_scans(job: Job, store: Store, afresh: bool) -> None:
    """Give each scan a copy in chunks, unless it came as Zarr. Chunks of an earlier run are kept, unless `afresh`."""
    for number, scan in enumerate(job.scans):
        if isinstance(scan.shared, InputStores):
            continue
        spec = ArraySpec(_DIMS, scan.dtype.name, job.scan_steps, scratch=True, fortran=True)
        key, sizes = spec.key(f"scan-{number}"), dict(zip(_DIMS, scan.shape, strict=True))
        scan.shared = ScanChunks(store.url, key, array_metadata(spec, sizes))
        _copy(scan, scan.shared, store, set() if afresh else store.folder.find(key))


def _copy(scan: StagedScan, target: ScanChunks, store: Store, present: set[str]) -> None:
    writer = ChunkWriter(store.url)
    array = StoredArray.open(writer, target.key, target.metadata)
    store.folder.write_json({f"{target.key}/zarr.json": target.metadata})

    def copy(chunk: Block) -> None:
        *box, volumes = index = chunk.ranges(_DIMS)
        if "/".join(["c", *(str(part.start // n) for part, n in zip(index, array.chunks, strict=True))]) not in present:
            array.write(scan.read(range(volumes.start, volumes.stop), tuple(box)), index)

    parallel_map(copy, tile(dict(zip(_DIMS, scan.shape, strict=True)), dict(zip(_DIMS, array.chunks, strict=True))))
    writer.flush()


def check_inputs_unchanged(job: Job) -> None:
    """Raise if a store that the workers have read from was changed after it was staged."""
    for scan in job.scans:
        if isinstance(scan.shared, InputStores):
            scan.shared.check_unchanged()
