"""Reads and writes the chunks of an array, on the calling thread's budget.

Zarr hands every chunk to its own threads and back, and copies it on the way. Blocks then wait for each other's
chunks, which costs a third of a series' time. The chunks here are those that Zarr itself reads and writes.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numcodecs import Blosc, blosc

from distrecon.engine.job import ArraySpec
from distrecon.io.nifti.deflate import shrinks
from distrecon.numerics.arrays import Array, Shape
from distrecon.numerics.runtime.threads import parallel_map

from .chunk_files import READ_AHEAD_BYTES, ChunkFiles, HeldFiles, ObjectFiles
from .damage import MISSING_MESSAGE

Index = tuple[int | slice, ...]
_Piece = tuple[str, Index, Index, bool]
_PACKING, _COPYING = Blosc("lz4", 5, Blosc.SHUFFLE), Blosc("lz4", 0, Blosc.NOSHUFFLE)
_MOST_AHEAD = 1024
# As Zarr does on import. Blosc would otherwise spend threads of its own.
blosc.use_threads = False


@dataclass(frozen=True)
class Chunks:
    """An array as `zarr_layout.array_metadata` lays it out, indexed by a number or a plain slice on every axis."""

    files: ChunkFiles | HeldFiles
    key: str
    dims: tuple[str, ...]
    attrs: Mapping[str, Any]
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]
    fill: Any
    order: Literal["C", "F"]
    is_compressed: bool
    is_whole: bool = False
    """Whether every chunk has been written, so that a missing one is damage."""

    @classmethod
    def of_spec(
        cls, files: ChunkFiles | HeldFiles, key: str, spec: ArraySpec, sizes: Mapping[str, int], whole: bool
    ) -> "Chunks":
        shape, dtype = tuple(sizes[dim] for dim in spec.dims), np.dtype(spec.dtype).newbyteorder("<")
        order: Literal["C", "F"] = "F" if spec.fortran else "C"
        layout = shape, spec.chunks(sizes), dtype, spec.fill_value, order, not spec.scratch
        return cls(files, key, spec.dims, spec.attrs, *layout, whole)

    def wanted(self, indices: Iterable[Index]) -> dict[str, int]:
        """These will be read, in this order. Unless the first is on its way, the chunks that there is room to fetch."""
        keys = (piece[0] for index in indices for piece in self._pieces(self._ranges(index)[0]))
        if not isinstance(self.files, ObjectFiles) or not (first := next(keys, None)) or self.files.has_asked(first):
            return {}
        size = math.prod(self.chunks) * self.dtype.itemsize
        return dict.fromkeys([first, *itertools.islice(keys, min(READ_AHEAD_BYTES // size, _MOST_AHEAD))], size)

    def expect(self, indices: Iterable[Index]) -> None:
        if isinstance(self.files, ObjectFiles):
            self.files.ask(self.wanted(indices))

    def __getitem__(self, index: Index) -> Array:
        ranges, shape = self._ranges(index)
        values = np.empty([len(part) for part in ranges], self.dtype, self.order)

        def fetch(piece: _Piece) -> None:
            key, inner, outer, _ = piece
            self._read(key, inner, values[*outer, ...])

        pieces = list(self._pieces(ranges))
        if isinstance(self.files, ObjectFiles):
            size = math.prod(self.chunks) * self.dtype.itemsize
            step = max(2 * READ_AHEAD_BYTES // size, 1)
            for some in (pieces[start : start + step] for start in range(0, len(pieces), step)):
                self.files.ask({piece[0]: size for piece in some})
                parallel_map(fetch, some)
        else:
            parallel_map(fetch, pieces)
        return values.reshape(shape, order=self.order)

    def __setitem__(self, index: Index, values: Array) -> None:
        ranges, shape = self._ranges(index)
        values = np.broadcast_to(values, shape)[tuple(slice(None) if isinstance(i, slice) else None for i in index)]

        def put(place: _Piece) -> None:
            key, inner, outer, is_covered = place
            piece = values[outer]
            if np.shape(piece) != self.chunks:
                chunk = np.full(self.chunks, self.fill, self.dtype, self.order)
                if not is_covered:
                    self._read(key, (), chunk)
                chunk[inner] = piece
                piece = chunk
            self._write(key, np.asarray(piece, self.dtype).ravel(self.order))

        parallel_map(put, list(self._pieces(ranges)))

    def _ranges(self, index: Index) -> tuple[list[range], list[int]]:
        """What is picked along each axis, and the shape that is left once single numbers are dropped."""
        picked = [range(length)[part] for part, length in zip(index, self.shape, strict=True)]
        ranges = [part if isinstance(part, range) else range(part, part + 1) for part in picked]
        return ranges, [len(part) for part in picked if isinstance(part, range)]

    def _pieces(self, ranges: list[range]) -> Iterator[_Piece]:
        """Each chunk's key, the part of it, where that lies in the selection, and whether it is all of the chunk."""
        axes = []
        for part, step, length in zip(ranges, self.chunks, self.shape, strict=True):
            cuts = []
            for number in range(part.start // step, -(-part.stop // step)) if part else ():
                first = number * step
                low, high = max(part.start, first), min(part.stop, first + step)
                inner, outer = slice(low - first, high - first), slice(low - part.start, high - part.start)
                cuts.append((str(number), inner, outer, (low, high) == (first, min(first + step, length))))
            axes.append(cuts)
        for piece in itertools.product(*axes):
            numbers, inners, outers, covered = zip(*piece, strict=True) if piece else ((), (), (), ())
            yield "/".join([self.key, "c", *numbers]), inners, outers, all(covered)

    def _read(self, key: str, part: Index, out: Array) -> None:
        """A whole chunk goes straight into `out`, where that is one stretch of memory."""
        is_direct = out.shape == self.chunks and out.flags[self.order]
        flat = (out if is_direct else np.empty(self.chunks, self.dtype, self.order)).ravel(self.order)
        if (content := self.files.read(key, None if self.is_compressed else flat.view(np.uint8))) is None:
            if self.is_whole:
                raise ValueError(MISSING_MESSAGE)
            out[...] = self.fill
            return
        if self.is_compressed:
            _PACKING.decode(content, flat)
        if not is_direct:
            out[...] = flat.reshape(self.chunks, order=self.order)[part]

    def _write(self, key: str, flat: Array) -> None:
        content = flat.view(np.uint8)
        if self.is_compressed:
            # Noisy FIDs are most of a lipid result. A Blosc frame says how it was packed, so readers need not know.
            is_noise = flat.dtype.kind == "c" and not shrinks(content)
            content = np.frombuffer((_COPYING if is_noise else _PACKING).encode(flat), np.uint8)
        self.files.write(key, content)
