"""Objects at a URL, reached through fsspec with the credentials of the environment."""

import asyncio
import errno
import io
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, cast

from .backend import NO_FILE, Backend, Entry, T

REQUESTS_AT_ONCE = 32
_START_BYTES, _KEPT_STARTS = 2**16, 256
_fetching = threading.Lock()


def located(path: Path) -> tuple[Any, str]:
    """Return the fsspec file system of a `UPath`, and the path's name in it."""
    return cast(Any, path).fs, cast(Any, path).path.rstrip("/")


def entry_of(details: dict[str, Any]) -> Entry:
    return Entry(details.get("size") or 0, str(details.get("ETag") or sorted(details.items())))


@cache
def _requests(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, thread_name_prefix="distrecon-requests")


class Remote(Backend):
    latency_s = 0.05

    def options(self) -> dict[str, Any]:
        """Return the keyword arguments for fsspec's file system."""
        return {"use_listings_cache": False}

    def submit(self, request: Callable[..., T], *arguments: Any) -> Future[T]:
        return _requests(os.getpid()).submit(request, *arguments)

    async def wait_for(self, request: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self.submit(request, *arguments))

    def open(self, path: Path, request_bytes: int) -> io.BufferedReader:
        files, name = located(path)
        return io.BufferedReader(_Object(files.open(name, "rb", cache_type="none")), request_bytes)

    def prefetch(self, paths: Sequence[Path]) -> None:
        # Errors are left to the reader, which can explain them.
        if 1 < len(paths) <= _KEPT_STARTS:
            for folder in {path.parent for path in paths}:
                # fsspec then takes the files' sizes from this listing.
                with suppress(OSError):
                    any(folder.iterdir())
            wait([self.submit(lambda path: self.open(path, 1).read(1), path) for path in paths])

    def read(self, path: Path, start: int | None = None, stop: int | None = None) -> bytes:
        files, name = located(path)
        try:
            return bytes(files.cat_file(name, start=start, end=stop))
        except OSError as error:
            # S3 refuses any range of an empty object.
            if error.errno == errno.EINVAL and files.size(name) == 0:
                return b""
            raise

    def write(self, path: Path, content: bytes | memoryview) -> None:
        files, name = located(path)
        files.pipe_file(name, bytes(content))

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        with self.filling(path.parent) as folder:
            yield folder / path.name

    @contextmanager
    def filling(self, folder: Path) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="distrecon-") as local:
            yield Path(local)
            for file in filter(Path.is_file, Path(local).rglob("*")):
                files, name = located(folder / file.relative_to(local).as_posix())
                files.put_file(str(file), name)

    def create(self, path: Path, content: bytes) -> None:
        files, name = located(path)
        try:
            files.pipe_file(name, content, mode="create")
        except FileExistsError:
            pass
        except OSError:
            # The server has no conditional writes.
            if not path.exists():
                files.pipe_file(name, content)

    def fetch(self, path: Path, local: Path) -> None:
        files, name = located(path)
        files.get(name, str(local), recursive=path.is_dir())

    @contextmanager
    def local_copy(self, path: Path) -> Iterator[Path]:
        with _fetching:
            folder = _fetched(self, path, str(self.files_below(path)) if path.is_dir() else self.version(path))
        yield Path(folder.name, "copy")

    def exists(self, path: Path) -> bool:
        return path.exists()

    def version(self, path: Path) -> str:
        files, name = located(path)
        return entry_of(files.info(name)).version

    def names(self, folder: Path) -> list[str]:
        return list(self.entries(folder))

    def entries(self, folder: Path) -> dict[str, Entry]:
        files, name = located(folder)
        try:
            listed = {details["name"].rstrip("/"): details for details in files.ls(name, detail=True)}
        except NO_FILE:
            return {}
        return {key.rpartition("/")[2]: entry_of(details) for key, details in listed.items() if key != name}

    def files_below(self, folder: Path) -> dict[str, Entry]:
        files, name = located(folder)
        found = files.find(name, detail=True)
        return {key[len(name) + 1 :]: entry_of(details) for key, details in found.items() if key != name}

    def walk(self, folder: Path, follow_links: bool) -> Iterator[tuple[str, list[str], list[str]]]:
        files, top = located(folder)
        for root, folders, names in files.walk(top):
            yield root[len(top) :].lstrip("/"), folders, names

    def remove(self, paths: Sequence[Path]) -> None:
        for files, name in map(located, paths):
            with suppress(FileNotFoundError):
                files.rm_file(name)

    def remove_tree(self, path: Path) -> None:
        files, name = located(path)
        with suppress(FileNotFoundError):
            files.rm(name, recursive=True)

    def remove_if_empty(self, folder: Path) -> None:
        pass

    def canonical(self, path: Path) -> str:
        return str(path).rstrip("/")

    def uri(self, path: Path) -> str:
        return str(path)

    def check_writable(self, folder: Path) -> None:
        pass

    def nearest_folder(self, path: Path) -> None:
        return None


class _Object(io.RawIOBase):
    """An open object. Headers and sidecars are read several times, so the starts of recent objects are cached."""

    def __init__(self, file: Any):
        self._file, self._key = file, (file.fs, file.path, entry_of(file.details).version)

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        if self._file.tell() or not 0 < min(len(buffer), self._file.size) <= _START_BYTES:
            return int(self._file.readinto(buffer))
        start = _start_of(*self._key)[: len(buffer)]
        buffer[: len(start)] = start
        return self.seek(len(start))


@lru_cache(maxsize=_KEPT_STARTS)
def _start_of(files: Any, name: str, version: str) -> bytes:
    return bytes(files.cat_file(name, start=0, end=_START_BYTES))


@lru_cache(maxsize=4)
def _fetched(remote: Remote, path: Path, version: str) -> "tempfile.TemporaryDirectory[str]":
    """Download once for all the blocks of a process. The copy is deleted when nothing refers to it."""
    folder = tempfile.TemporaryDirectory(prefix="distrecon-")
    remote.fetch(path, Path(folder.name, "copy"))
    return folder
