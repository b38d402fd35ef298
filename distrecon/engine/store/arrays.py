"""A store's arrays, which zarr-python lays out, reads and writes."""

import asyncio
import itertools
import json
import math
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

import numpy as np
import zarr
from zarr.abc.store import ByteRequest
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.metadata import ArrayV3Metadata

from distrecon.engine.job import ArraySpec
from distrecon.errors import DamageError, DistreconError
from distrecon.io.text.json import standard
from distrecon.numerics.arrays import Array, Shape
from distrecon.numerics.runtime.threads import parallel_map
from distrecon.storage import as_path
from distrecon.storage.zarr_store import ZarrFolder

from .own_thread import run_here

_LABELS = ("long_name", "units")
_READ_BYTES = 2**24
_UPLOADING_BYTES = 48 * 2**20


def array_metadata(spec: ArraySpec, sizes: Mapping[str, int]) -> dict[str, Any]:
    """Return the content of an array's zarr.json."""
    shape, chunks = tuple(int(sizes[dim]) for dim in spec.dims), tuple(map(int, spec.chunks(sizes)))
    # Complex arrays are mostly noise, which does not shrink, and scratch is read again too soon for that to pay.
    is_compressed = not spec.scratch and np.dtype(spec.dtype).kind != "c"
    layout = _layout(spec.dims, shape, chunks, spec.dtype, spec.fill_value, spec.fortran, is_compressed)
    return {**json.loads(layout), "attributes": standard(dict(spec.attrs))}


@lru_cache(maxsize=256)
def _layout(
    dims: tuple[str, ...], shape: Shape, chunks: Shape, dtype: str, fill: float, fortran: bool, is_compressed: bool
) -> bytes:
    files: dict[str, Buffer] = {}
    blosc = BloscCodec(typesize=np.dtype(dtype).itemsize, cname="lz4", clevel=5, shuffle="shuffle")
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=np.dtype(dtype).type(fill),
        filters=[TransposeCodec(order=range(len(dims))[::-1])] * fortran,
        compressors=[*[blosc] * is_compressed, Crc32cCodec()],
        dimension_names=dims or None,
        zarr_format=3,
    )
    return files["zarr.json"].to_bytes()


class ChunkReader(ZarrFolder):
    """Reads a store's chunks. Zarr would take a lost one for the fill value, so the arrays in `whole` must have all.

    `check` runs after each read, and raises if the store no longer holds the result that was opened.
    """

    def __init__(self, url: str, whole: Collection[str] = (), check: Callable[[], None] | None = None, **mode: bool):
        super().__init__(url, **mode)
        self._whole, self._check = whole, check

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        content = super().read(key, start, stop)
        if self._check:
            self._check()
        array, is_chunk, _ = f"{key}/".partition("/c/")
        if content is None and is_chunk and array in self._whole:
            raise DamageError(self.url, f"a chunk of {array.rpartition('/')[2]!r} is missing")
        return content


class ChunkWriter(ChunkReader):
    """Also writes. On slow storage, uploads go on in the background until `flush`, and so do announced reads."""

    def __init__(self, url: str, whole: Collection[str] = (), before_writing: Callable[[], None] = lambda: None):
        super().__init__(url, whole, read_only=False)
        self._before_writing, self._lock = before_writing, threading.Lock()
        self._uploads: dict[str, tuple[Future[None], int]] = {}
        self._downloads: dict[str, Future[bytes | None]] = {}

    def announce(self, keys: Iterable[str]) -> None:
        """Start to fetch chunks that are about to be read, and that nothing writes meanwhile."""
        if self.backend.latency_s:
            self._downloads |= {key: self.backend.submit(self.read, key) for key in keys if key not in self._downloads}

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if download := self._downloads.pop(key, None):
            content = await asyncio.wrap_future(download)
            return None if content is None else prototype.buffer.from_bytes(content)
        if upload := self._uploads.get(key):
            await asyncio.wrap_future(upload[0])
        return await super().get(key, prototype, byte_range)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._upload, key, value.as_numpy_array().data)

    def _upload(self, key: str, content: memoryview) -> None:
        if earlier := self._uploads.get(key):
            earlier[0].result()
        started = self.backend.submit(self._write, key, content)
        with self._lock:
            self._uploads[key] = started, len(content)
        self.flush(_UPLOADING_BYTES)

    def _write(self, key: str, content: memoryview) -> None:
        self._before_writing()
        self.backend.write(as_path(self.url) / key, content)

    def flush(self, allowed_bytes: int = 0) -> None:
        """Wait until at most so many bytes are on their way. A failed upload raises, now and at every later call."""
        with self._lock:
            pending = sum(size for _, size in self._uploads.values())
            for key, (upload, size) in list(self._uploads.items()):
                if upload.done() or pending > allowed_bytes:
                    upload.result()
                    del self._uploads[key]
                    pending -= size


@dataclass(frozen=True)
class StoredArray:
    """A Zarr array or an xarray Variable in a store. Indexing it gives NumPy values."""

    values: Any
    dims: tuple[str, ...]
    attrs: Mapping[str, Any]
    chunks: Shape
    url: str
    name: str

    @classmethod
    def open(cls, folder: ZarrFolder, key: str, metadata: Any) -> "StoredArray":
        """Open an array whose metadata is at hand, with no request."""
        name = key.rpartition("/")[2]
        with reading_metadata(folder.url, f"the array {name!r}"):
            # Looking for chunks that equal the fill value costs more than writing them, and lost ones would not show.
            is_fortran = metadata["codecs"][0]["name"] == "transpose"
            config: Any = {"order": "F" if is_fortran else "C", "write_empty_chunks": True}
            array = zarr.AsyncArray(metadata.copy(), zarr.storage.StorePath(folder, key), config)
            dims = tuple(metadata.get("dimension_names") or ())
            return cls(array, dims, metadata.get("attributes", {}), array.chunks, folder.url, name)

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.values.dtype)

    def __getitem__(self, index: Any) -> Array:
        with reading_chunks(self.url, self.name):
            if isinstance(self.values, zarr.AsyncArray):
                return np.asarray(run_here(self.values.getitem(index)))
            return np.asarray(self.values[index])

    def volume_batches(self) -> Iterator[Array]:
        """Read the volumes of an array with four or more axes in NIfTI's order, a few chunks at a time."""
        chunk_bytes = math.prod(self.shape[:3]) * self.chunks[3] * self.dtype.itemsize
        step = self.chunks[3] * math.ceil(_READ_BYTES / chunk_bytes)
        parts = [
            (..., slice(start, start + step), *index[::-1])
            for index in np.ndindex(self.shape[:3:-1])
            for start in range(0, self.shape[3], step)
        ]
        return map(self.__getitem__, parts)

    def write(self, values: Array, box: Sequence[slice] = ()) -> None:
        """Store values in a box, by default the whole array. Zarr copies them less if it gets a chunk at a time."""
        spans = [
            range(length)[part] for length, part in zip(self.shape, box or [slice(None)] * len(self.shape), strict=True)
        ]
        values = np.broadcast_to(np.asarray(values, self.dtype), [len(span) for span in spans])
        edges = [
            [span.start, *range((span.start // n + 1) * n, span.stop, n), span.stop]
            for span, n in zip(spans, self.chunks, strict=True)
        ]

        def write_chunk(ends: tuple[tuple[int, int], ...]) -> None:
            index = tuple(itertools.starmap(slice, ends))
            within: Any = [slice(low - s.start, high - s.start) for (low, high), s in zip(ends, spans, strict=True)]
            part = values[(*within, ...)]
            with reading_chunks(self.url, self.name):
                run_here(self.values.setitem(index, part))

        parallel_map(write_chunk, list(itertools.product(*map(itertools.pairwise, edges))))


@contextmanager
def reading_chunks(store: object, name: object) -> Iterator[None]:
    """Wrap a bare read of an array. With a valid index, only a codec that rejects a chunk raises these."""
    try:
        yield
    except DistreconError:
        raise
    except (ValueError, RuntimeError):
        raise DamageError(store, f"a chunk of {name!r} fails its checksum") from None


@contextmanager
def reading_metadata(store: object, what: str) -> Iterator[None]:
    """Wrap the parsing of metadata, whose faults Zarr and xarray report by whichever error their code runs into."""
    try:
        yield
    except DistreconError:
        raise
    except FileNotFoundError:
        raise DamageError(store, f"{what} is missing") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError) as error:
        raise DamageError(store, f"the metadata of {what} is wrong ({error!s:.100})") from None
    except RecursionError:
        raise DamageError(store, f"the metadata of {what} is nested too deeply") from None


def check_metadata(store: object, name: str, found: Any, expected: Any) -> None:
    """Raise unless an array's metadata is as expected. Users may add attributes, and change its labels."""
    if found is None:
        raise DamageError(store, f"the array {name!r} is missing")
    if found == expected:
        return
    with reading_metadata(store, f"the array {name!r}"):
        ours, theirs = (dict(ArrayV3Metadata.from_dict(each).to_dict()) for each in (found, expected))
        attrs: Any = ours.pop("attributes")
        for key, value in cast(Any, theirs.pop("attributes")).items():
            if not (isinstance(attrs.get(key), str) if key in _LABELS else repr(attrs.get(key)) == repr(value)):
                raise ValueError(f"its attribute {key} has changed")
        # By their text, since a fill value may be NaN.
        if repr(ours) != repr(theirs):
            raise ValueError("its layout has changed")
