"""Where the bytes of chunks come from and go to: files on a disk, or objects behind a slow link."""

import itertools
import os
import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from distrecon.locations import in_background, writing
from distrecon.numerics.arrays import Array

from .damage import CHECKSUM_MESSAGE, DamageError
from .folder import WORK, Folder

Place = tuple[str, int, int]
"""A pack's name, which ends in its size, and the start and the length of a chunk in it."""
PACKS = f"{WORK}/packs"
READ_AHEAD_BYTES = 16 * 2**20
_PACK_BYTES, _UPLOADING_BYTES = 8 * 2**20, 48 * 2**20
# Reading over a gap of this size costs less than another request.
_GAP_BYTES, _SMALL_CHUNK_BYTES = 2**18, 2**14
# Packs never change, so a process keeps the small ones. They hold the masks and fields that every block needs.
_SMALL_PACK_BYTES, _KEPT_BYTES = 4 * 2**20, 64 * 2**20


class DiskFiles:
    is_remote = False

    def __init__(self, root: str):
        self._root = root

    def read(self, key: str, into: Array | None) -> Array | None:
        """A chunk's checked bytes, in `into` if their number is known. None if it was never written."""
        try:
            with Path(self._root, key).open("rb") as file:
                content = np.empty(max(os.fstat(file.fileno()).st_size - 4, 0), np.uint8) if into is None else into
                if not file.readinto(content.data) or file.read() != _checksum(content):
                    raise ValueError(CHECKSUM_MESSAGE)
        except FileNotFoundError:
            return None
        return content

    def write(self, key: str, content: Array) -> None:
        # A block may be running twice, and a reader must see the whole of one copy.
        with writing(Path(self._root, key)) as partial, partial.open("wb") as file:
            file.write(content.data)
            file.write(_checksum(content))

    def keep(self) -> None:
        """What has been written so far is that of blocks which are done."""

    def finish(self) -> dict[str, Place]:
        """Wait until all is stored. Gives the places of the kept chunks that went into packs."""
        return {}


class HeldFiles:
    """For chunks that are written whole, and stored later."""

    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}

    def read(self, key: str, into: Array | None) -> None:
        return None

    def write(self, key: str, content: Array) -> None:
        self.contents[key] = b"".join([content.data, _checksum(content)])


class _Kept:
    """The latest requests, up to a number of bytes."""

    def __init__(self, most_bytes: int):
        self._entries: OrderedDict[str, tuple[Any, int]] = OrderedDict()
        self._room, self._lock = most_bytes, threading.Lock()

    def get(self, key: str) -> Any:
        with self._lock:
            return self._entries.get(key, (None,))[0]

    def put(self, key: str, value: Any, size: int) -> None:
        with self._lock:
            self._room += self._entries.pop(key, (None, 0))[1] - size
            self._entries[key] = value, size
            while self._room < 0 and len(self._entries) > 1:
                self._room += self._entries.popitem(last=False)[1][1]


_small_packs = _Kept(_KEPT_BYTES)


class ObjectFiles:
    """As `DiskFiles`, for one run of blocks. Requests overlap with computing, and scratch chunks share objects."""

    is_remote = True

    def __init__(self, folder: Folder, packed: Mapping[str, Place], before_writing: Callable[[], None]):
        self._folder, self._packed, self._before_writing = folder, packed, before_writing
        self._asked, self._lock = _Kept(6 * READ_AHEAD_BYTES), threading.RLock()
        self._pack: dict[str, bytes] = {}
        self._pack_bytes = self._uploading_bytes = 0
        self._uploads: deque[tuple[Future[None], int]] = deque()
        self._own: dict[str, Place] = {}
        self._unstored, self._unkept = set[str](), set[str]()

    def has_asked(self, key: str) -> bool:
        return self._asked.get(key) is not None

    def ask(self, keys: Mapping[str, int]) -> None:
        """Begin to fetch chunks of at most these sizes, with one request for those that lie together in a pack."""
        with self._lock:
            places = {}
            for key in (key for key in keys if not self.has_asked(key)):
                if key in self._unstored:
                    self._drain()
                if place := self._own.get(key) or self._packed.get(key):
                    places[key] = place
                else:
                    self._asked.put(key, (in_background(self._folder.read, key), slice(None)), keys[key])
            for pack, group in itertools.groupby(sorted(places, key=places.__getitem__), lambda key: places[key][0]):
                self._ask_pack(pack, {key: places[key][1:] for key in group})

    def _ask_pack(self, pack: str, parts: Mapping[str, tuple[int, int]]) -> None:
        spans: list[list[Any]] = []
        for key, (start, length) in parts.items():
            if not spans or start - spans[-1][1] > _GAP_BYTES:
                spans.append([start, 0, []])
            spans[-1][1] = start + length
            spans[-1][2].append(key)
        if (size := int(pack.rpartition(".")[2])) <= _SMALL_PACK_BYTES:
            spans = [[0, size, list(parts)]]
        for low, high, keys in spans:
            request = _small_packs.get(pack)
            if request is None or (request.done() and request.exception()):
                request = in_background(self._read_pack, pack, low, high)
                if size <= _SMALL_PACK_BYTES:
                    _small_packs.put(pack, request, size)
            for key in keys:
                start, length = parts[key]
                self._asked.put(key, (request, slice(start - low, start - low + length)), length)

    def _read_pack(self, pack: str, start: int, stop: int) -> bytes:
        if (content := self._folder.read(f"{PACKS}/{pack}", start, stop)) is None:
            raise DamageError(str(self._folder), "some of its intermediate results are missing")
        return content

    def read(self, key: str, into: Array | None) -> Array | None:
        with self._lock:
            self.ask({key: _PACK_BYTES if into is None else into.nbytes})
            request, part = self._asked.get(key)
        if (found := request.result()) is None:
            return None
        stored = np.frombuffer(found, np.uint8)[part]
        content = stored[:-4]
        has_size = len(content) > 0 if into is None else len(content) == len(into)
        if not has_size or stored[-4:].tobytes() != _checksum(content):
            raise ValueError(CHECKSUM_MESSAGE)
        if into is not None:
            into[:] = content
        return content

    def write(self, key: str, content: Array) -> None:
        stored = b"".join([content.data, _checksum(content)])
        with self._lock:
            if key in self._unstored:
                self._drain()
            if self.has_asked(key):
                self._asked.put(key, None, 0)
            self._unstored.add(key)
            self._unkept.add(key)
            if not key.startswith(f"{WORK}/"):
                self._upload(key, stored)
                return
            self._pack[key] = stored
            self._pack_bytes += len(stored)
            if self._pack_bytes >= _PACK_BYTES:
                self._close_pack()

    def _close_pack(self) -> None:
        name, start = f"{uuid.uuid4().hex[:16]}.{self._pack_bytes}", 0
        # Small chunks are often read across all blocks, and large ones by the block.
        keys = sorted(self._pack, key=lambda key: len(self._pack[key]) > _SMALL_CHUNK_BYTES)
        for key in keys:
            self._own[key] = name, start, len(self._pack[key])
            start += len(self._pack[key])
        content = b"".join(map(self._pack.pop, keys))
        if len(content) <= _SMALL_PACK_BYTES:
            request = Future[bytes]()
            request.set_result(content)
            _small_packs.put(name, request, len(content))
        self._pack_bytes = 0
        self._upload(f"{PACKS}/{name}", content)

    def _upload(self, key: str, content: bytes) -> None:
        def put() -> None:
            self._before_writing()
            self._folder.write(key, content)

        self._uploads.append((in_background(put), len(content)))
        self._uploading_bytes += len(content)
        while self._uploads and (self._uploads[0][0].done() or self._uploading_bytes > _UPLOADING_BYTES):
            self._await_oldest()

    def _await_oldest(self) -> None:
        """One that has failed stays, so that `finish` fails too."""
        self._uploads[0][0].result()
        self._uploading_bytes -= self._uploads.popleft()[1]

    def _drain(self) -> None:
        if self._pack:
            self._close_pack()
        while self._uploads:
            self._await_oldest()
        self._unstored.clear()

    def keep(self) -> None:
        self._unkept.clear()

    def finish(self) -> dict[str, Place]:
        with self._lock:
            self._drain()
            return {key: place for key, place in self._own.items() if key not in self._unkept}


ChunkFiles = DiskFiles | ObjectFiles


def _checksum(content: Array) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
