"""Reads and writes the chunks of a store on disk, in the calling thread.

Zarr hands every chunk to its own threads and back, and copies it on the way. Blocks then wait for each other's
chunks, which costs a third of a series' time. The files here are those that Zarr itself reads and writes.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import google_crc32c
import numpy as np
from numcodecs import Blosc

from distrecon.locations import writing
from distrecon.numerics.arrays import Array

Index = tuple[int | slice, ...]
CHECKSUM_MESSAGE = "Stored and computed checksum do not match"
"""Zarr's words for it."""


class LocalChunks:
    """An array as `Store.create_array` lays it out, indexed by a number or a plain slice on every axis."""

    def __init__(self, folder: Path, array: Any):
        """`array` is Zarr's view of the same folder."""
        self._folder, self._shape, self._chunks = folder, array.shape, array.chunks
        self._dtype, self._fill = array.dtype.newbyteorder("<"), array.fill_value
        self._order: Literal["C", "F"] = "F" if array.filters else "C"
        self._blosc = Blosc("lz4", 5, Blosc.SHUFFLE) if len(array.compressors) > 1 else None

    def __getitem__(self, index: Index) -> Array:
        ranges, shape = self._ranges(index)
        values = np.empty([len(part) for part in ranges], self._dtype, self._order)
        for path, inner, outer, _ in self._pieces(ranges):
            chunk = self._read(path)
            values[outer] = self._fill if chunk is None else chunk[inner]
        return values.reshape(shape, order=self._order)

    def __setitem__(self, index: Index, values: Array) -> None:
        ranges, shape = self._ranges(index)
        values = np.broadcast_to(values, shape)[tuple(slice(None) if isinstance(i, slice) else None for i in index)]
        for path, inner, outer, is_covered in self._pieces(ranges):
            piece = values[outer]
            if np.shape(piece) != self._chunks:
                chunk = np.empty(self._chunks, self._dtype, self._order)
                old = None if is_covered else self._read(path)
                chunk[...] = self._fill if old is None else old
                chunk[inner] = piece
                piece = chunk
            self._write(path, np.asarray(piece, self._dtype).ravel(self._order))

    def _ranges(self, index: Index) -> tuple[list[range], list[int]]:
        """What is picked along each axis, and the shape that is left once single numbers are dropped."""
        picked = [range(length)[part] for part, length in zip(index, self._shape, strict=True)]
        ranges = [part if isinstance(part, range) else range(part, part + 1) for part in picked]
        return ranges, [len(part) for part in picked if isinstance(part, range)]

    def _pieces(self, ranges: list[range]) -> Iterator[tuple[Path, Index, Index, bool]]:
        """Each chunk's file, the part of it, where that lies in the selection, and whether it is all of the chunk."""
        axes = []
        for part, step, length in zip(ranges, self._chunks, self._shape, strict=True):
            cuts = []
            for number in range(part.start // step, -(-part.stop // step)) if part else ():
                first = number * step
                low, high = max(part.start, first), min(part.stop, first + step)
                inner, outer = slice(low - first, high - first), slice(low - part.start, high - part.start)
                cuts.append((str(number), inner, outer, (low, high) == (first, min(first + step, length))))
            axes.append(cuts)
        for piece in itertools.product(*axes):
            numbers, inners, outers, covered = zip(*piece, strict=True) if piece else ((), (), (), ())
            yield self._folder.joinpath("c", *numbers), inners, outers, all(covered)

    def _read(self, path: Path) -> Array | None:
        try:
            stored = np.frombuffer(path.read_bytes(), np.uint8)
        except FileNotFoundError:
            return None
        content = stored[:-4]
        if _checksum(content) != stored[-4:].tobytes() or not content.size:
            raise ValueError(CHECKSUM_MESSAGE)
        plain = self._blosc.decode(content) if self._blosc else content
        return np.frombuffer(plain, self._dtype).reshape(self._chunks, order=self._order)

    def _write(self, path: Path, flat: Array) -> None:
        content = np.frombuffer(self._blosc.encode(flat), np.uint8) if self._blosc else flat.view(np.uint8)
        # A block may be running twice, and a reader must see the whole of one copy.
        with writing(path) as partial, partial.open("wb") as file:
            file.write(content.data)
            file.write(_checksum(content))


def _checksum(content: Array) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
