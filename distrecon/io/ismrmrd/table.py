"""The table of acquisitions, read by rows.

h5py converts each acquisition's samples one by one, under a lock that all threads share. Where the table is stored
plainly, as ISMRMRD's libraries do, the samples are instead taken straight from the file's global heap: see section
III.E of the HDF5 File Format Specification. h5py still says where the table's chunks lie, and reads any other table.
"""

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from distrecon.locations import version_of
from distrecon.numerics.arrays import Array

Rows = tuple[Array, list[Array]]
"""The headers, and the float32 values of each."""

# A record holds this in place of its values.
_REFERENCE = np.dtype([("count", "<u4"), ("collection", "<u8"), ("index", "<u4")])
_COLLECTION, _OBJECT = struct.Struct("<5s3xQ"), struct.Struct("<H6xQ")
_SIGNATURE = b"GCOL\x01"
# A collection of small objects grows to 64 KiB.
_NEAR_BYTES = 2**17


class LibraryTable:
    def __init__(self, dataset: Any, fields: Sequence[str]):
        # h5py builds a record's type anew for every read, which for the whole header takes longer than the read.
        self._head = np.dtype([(field, dataset.dtype["head"][field]) for field in fields])
        self._dataset = dataset.astype(np.dtype([("head", self._head), ("data", dataset.dtype["data"])]))

    def read(self, rows: Array) -> Rows:
        """The rows must rise."""
        found = self._dataset[slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows]
        return found["head"], [*found["data"]]


class HeapTable:
    def __init__(self, dataset: Any, fields: Sequence[str], chunk_starts: Array):
        self._path, self._chunk_starts, self._chunk_rows = Path(dataset.file.filename), chunk_starts, dataset.chunks[0]
        self._size, record, head = self._path.stat().st_size, dataset.dtype, dataset.dtype["head"]
        self._head = np.dtype([(field, head[field]) for field in fields])
        places = {"formats": [head[[*fields]], _REFERENCE], "offsets": [record.fields[k][1] for k in ("head", "data")]}
        self._record = np.dtype({"names": ["head", "data"], "itemsize": record.itemsize, **places})  # type: ignore[call-overload]

    def read(self, rows: Array) -> Rows:
        """The rows must rise. A `ValueError` means damage."""
        size = self._record.itemsize
        starts = self._chunk_starts[rows // self._chunk_rows] + rows % self._chunk_rows * size
        firsts = np.flatnonzero(np.diff(starts, prepend=-size - 1) != size)
        runs = zip(starts[firsts].tolist(), np.diff(firsts, append=len(rows)).tolist(), strict=True)
        with self._path.open("rb", buffering=0) as file:
            records = np.frombuffer(b"".join(self._bytes(file, at, count * size) for at, count in runs), self._record)
            references = records["data"]
            objects = self._objects(file, np.unique(references["collection"][references["count"] > 0]).tolist())
        values = [np.frombuffer(objects.get(key, b""), "<f4") for key in references[["collection", "index"]].tolist()]
        if [len(each) for each in values] != references["count"].tolist():
            raise ValueError("an acquisition's samples are not where its record says")
        return records["head"].astype(self._head), values

    def _bytes(self, file: BinaryIO, start: int, count: int) -> bytes:
        if start + count > self._size or file.seek(start) != start or len(content := file.read(count)) != count:
            raise ValueError("an address lies beyond its end")
        return content

    def _objects(self, file: BinaryIO, collections: list[int]) -> dict[tuple[int, int], memoryview]:
        """By collection and index. The collections must rise, and those that lie together are read at once."""
        objects, first = dict[tuple[int, int], memoryview](), 0
        for number, (last, following) in enumerate(itertools.pairwise([*collections, math.inf]), 1):
            if following - last > _NEAR_BYTES:
                together, first = collections[first:number], number
                end = together[-1] + _collection_size(self._bytes(file, together[-1], _COLLECTION.size))
                content = memoryview(self._bytes(file, together[0], end - together[0]))
                for start in together:
                    objects |= {(start, index): data for index, data in _walk(content[start - together[0] :])}
        return objects


def _collection_size(content: bytes | memoryview) -> int:
    signature, size = _COLLECTION.unpack_from(content)
    if signature != _SIGNATURE or size < _COLLECTION.size:
        raise ValueError("a global heap has a wrong header")
    return int(size)


def _walk(content: memoryview) -> Iterator[tuple[int, memoryview]]:
    """The objects of the collection with which this begins. Index zero is its free space, which comes last."""
    content, at = content[: _collection_size(content)], _COLLECTION.size
    while at + _OBJECT.size <= len(content) and (entry := _OBJECT.unpack_from(content, at))[0]:
        (index, length), at = entry, at + _OBJECT.size
        yield index, content[at : at + length]
        at += length + -length % 8


Table = LibraryTable | HeapTable


def open_table(dataset: Any, fields: Sequence[str]) -> Table:
    """It gives these fields of the headers."""
    path = Path(dataset.file.filename)
    known = _known(path, version_of(path), dataset.name)
    if not known:
        known.append(_plain_chunks(dataset))
    starts = known[0]
    return LibraryTable(dataset, fields) if starts is None else HeapTable(dataset, fields, starts)


@lru_cache(maxsize=4)
def _known(path: Path, version: str, name: str) -> list[Array | None]:
    """A place for a table's chunks. Every block opens it, and it may have a chunk for each of a million rows."""
    return []


def _plain_chunks(dataset: Any) -> Array | None:
    """Where each chunk begins, if all are there, unfiltered, and laid out as h5py's type of a record says."""
    file, chunks = dataset.file.id.get_create_plist(), list[Any]()
    if (
        dataset.chunks is None
        or dataset.id.get_create_plist().get_nfilters()
        or (file.get_sizes(), file.get_userblock()) != ((8, 8), 0)
        or h5py.check_vlen_dtype(dataset.dtype["data"]) != np.dtype("<f4")
        or not hasattr(dataset.id, "chunk_iter")
    ):
        return None
    dataset.id.chunk_iter(chunks.append)
    (step,), size = dataset.chunks, dataset.chunks[0] * dataset.dtype.itemsize
    if len(chunks) != -(-len(dataset) // step) or any(
        (chunk.chunk_offset, chunk.size) != ((number * step,), size) for number, chunk in enumerate(chunks)
    ):
        return None
    return np.array([chunk.byte_offset for chunk in chunks], np.int64)
