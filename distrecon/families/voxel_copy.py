"""Brings a mask's voxels from files, which hold one volume after another, to blocks that need all volumes of a few."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distrecon.engine.blocks import Block, tile
from distrecon.engine.job import ArraySpec, BlockIO, Stage
from distrecon.io.images import magnitude_of
from distrecon.io.nifti.file import NiftiImage
from distrecon.io.scan.diffusion import DwiReader
from distrecon.io.scan.inflate_cache import inflated_again, is_inflated, read_voxels
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.runtime.threads import check_cancelled

_READ_BYTES = 2**21


@dataclass(frozen=True)
class VoxelCopy:
    """The job has the constant `place`: the mask's voxels in the order of the blocks, as NIfTI counts them.

    The input stage copies those into chunks. If its process has inflated the files already, as on one machine, it
    writes nothing, and the blocks read what was inflated. With the constant `pick`, it also keeps a `sample` of them.
    """

    readers: Sequence[DwiReader]
    """One file, or one for each volume."""
    used: Mask
    """Which of the readers' volumes are wanted."""
    group: int
    """The volumes that are gathered before they are stored."""
    has_sample: bool = False
    may_skip: bool = False

    def for_blocks(self, blocks: Sequence[Block], places: Array, volume_size: int) -> "VoxelCopy":
        """Blocks that lie across the file's order would each have to read all of it."""
        spans = sum(np.ptp(places[block.extent["voxel"]]) for block in blocks)
        are_files = all(isinstance(reader.image, NiftiImage) and reader.image.portable for reader in self.readers)
        return replace(self, may_skip=are_files and bool(spans < 2 * volume_size))

    @property
    def sent(self) -> "VoxelCopy":
        """For the blocks that `read`, with which an array must not travel."""
        return self if self.may_skip else replace(self, readers=())

    @property
    def sizes(self) -> dict[str, int]:
        return {"group": math.ceil(np.count_nonzero(self.used) / self.group), "member": self.group}

    def arrays(self, chunk_voxels: int) -> dict[str, ArraySpec]:
        """All are scratch."""
        steps = {"group": 1, "member": self.group, "voxel": chunk_voxels}
        arrays = {
            "place": ArraySpec(("voxel",), "int64", {"voxel": 8 * chunk_voxels}),
            "measured": ArraySpec(("group", "member", "voxel"), steps=steps),
        }
        if self.may_skip:
            arrays["skipped"] = ArraySpec(("group",), "bool", steps)
        if self.has_sample:
            arrays["pick"] = ArraySpec(("sampled",), "int64")
            arrays["sample"] = ArraySpec(("group", "member", "sampled"), steps=steps)
        return arrays

    def stage(self, voxels: int) -> Stage:
        """One file is one block; else a block is a group of files."""
        return Stage(
            "input",
            self._copy,
            ("measured", *["skipped"] * self.may_skip, *["sample"] * self.has_sample),
            tile(self.sizes, {"group": 1}) if len(self.readers) > 1 else [Block()],
            memory_bytes=16 * math.prod(self.readers[0].image.grid.shape) + 4 * (3 * self.group + 4) * voxels,
            on_client=not all(reader.image.portable for reader in self.readers),
        )

    def _copy(self, io: BlockIO) -> None:
        first, readers, used = 0, self.readers, self.used
        if len(readers) > 1:
            first = io.block.core["group"].start
            own = slice(self.group * first, self.group * (first + 1))
            readers, used = readers[own], used[own]
        places = io.read_shared("place")
        picks = io.read_shared("pick") if self.has_sample else slice(None)
        skips = self.may_skip and all(is_inflated(reader.image) for reader in self.readers)
        if skips:
            io.write("skipped", np.ones(1 if len(self.readers) > 1 else self.sizes["group"], bool))
            if not self.has_sample:
                return
            places, picks = places[picks], slice(None)
        volumes = itertools.compress((volume for reader in readers for volume in reader.volumes(places)), used)
        for group, members in enumerate(self._groups(volumes), first):
            if not skips:
                io.write("measured", members, group=group)
            if self.has_sample:
                io.write("sample", members[:, picks], group=group)

    def _groups(self, volumes: Iterator[Floats]) -> Iterator[Floats]:
        """Zeros fill up the last."""
        for first in volumes:
            check_cancelled()
            members = np.zeros((self.group, len(first)), np.float32)
            for index, volume in enumerate(itertools.chain([first], itertools.islice(volumes, self.group - 1))):
                members[index] = volume
            yield members

    def read(self, io: BlockIO, scale: Floats | float, limit: float, name: str = "measured") -> Floats:
        """By volume: the block's voxels or the `sample`, over `scale`, and cut off at ±`limit`."""
        if name == "measured" and self.may_skip and io.read_shared("skipped").any():
            values = self._in_place(io)
        else:
            stored = io.read(name)
            values = stored.reshape(-1, stored.shape[-1])[: np.count_nonzero(self.used)]
        with np.errstate(over="ignore"):
            return np.clip(np.divide(values, scale, out=values), -limit, limit, out=values)

    def _in_place(self, io: BlockIO) -> Floats:
        images = io.once("images", lambda: [inflated_again(reader.image, reader.checksum) for reader in self.readers])
        places = io.read("place")
        span = range(places.min(), places.max() + 1)
        values, offsets = np.empty((len(self.used), len(places)), np.float32), places - span.start
        rows, per_file = iter(values), len(self.used) // len(images)
        for reader, image in zip(self.readers, images, strict=True):
            # Without the copy, each reading passes through the file.
            step = 1 + _READ_BYTES // (len(span) * image.dtype.itemsize) if is_inflated(image) else per_file
            for start in range(0, per_file, step):
                stored = read_voxels(image, range(per_file)[start : start + step], span).take(offsets, axis=1)
                for volume in magnitude_of(image, stored, reader.unsigned):
                    next(rows)[...] = volume
        return values if self.used.all() else values[self.used]
