"""A folder on any backend as a store for zarr-python."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from . import as_path, backend_of
from .backend import NO_FILE


class ZarrFolder(Store):
    """It only reads. Subclasses add their checks to `read`, which runs off Zarr's event loop."""

    supports_writes = supports_listing = True
    supports_deletes = False

    def __init__(self, location: str | Path, *, read_only: bool = True):
        super().__init__(read_only=read_only)
        self.url, self.backend = str(location), backend_of(location)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrFolder) and self.url == other.url

    def __repr__(self) -> str:
        return self.url

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        try:
            return self.backend.read(as_path(self.url) / key, start, stop)
        except NO_FILE:
            return None

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        content = await self.backend.wait_for(self.read, key, *_bounds(byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self.backend.wait_for(self.backend.exists, as_path(self.url) / key)

    async def set(self, key: str, value: Buffer) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await self.backend.wait_for(self.backend.files_below, as_path(self.url) / prefix):
            yield f"{prefix.rstrip('/')}/{key}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self.backend.wait_for(self.backend.names, as_path(self.url) / prefix):
            yield name


def _bounds(request: Any) -> tuple[int | None, int | None]:
    match request:
        case RangeByteRequest(start, end):
            return start, end
        case OffsetByteRequest(offset):
            return offset, None
        case SuffixByteRequest(suffix):
            return -suffix, None
    return None, None
