"""Files on a disk, or on a mounted file system."""

import asyncio
import io
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from distrecon.errors import InputError

from .backend import NO_FILE, Backend, Entry, T


def is_partial(name: str) -> bool:
    """Tell whether a file is the temporary one of a write that is running, or was killed."""
    return bool(re.fullmatch(r"\..*\.[0-9a-f]{8}\.partial|zarr\.json\.partial", name))


class Disk(Backend):
    latency_s = 0.0

    def submit(self, request: Callable[..., T], *arguments: Any) -> Future[T]:
        done = Future[T]()
        done.set_result(request(*arguments))
        return done

    async def wait_for(self, request: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.to_thread(request, *arguments)

    def open(self, path: Path, request_bytes: int) -> io.BufferedReader:
        return path.open("rb")

    def prefetch(self, paths: Sequence[Path]) -> None:
        pass

    def read(self, path: Path, start: int | None = None, stop: int | None = None) -> bytes:
        with path.open("rb") as file:
            first, end, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
            file.seek(first)
            return file.read(max(end - first, 0))

    def write(self, path: Path, content: bytes | memoryview) -> None:
        with self.writing(path) as partial:
            partial.write_bytes(content)

    @contextmanager
    def writing(self, path: Path) -> Iterator[Path]:
        path.parent.mkdir(parents=True, exist_ok=True)
        # The name is cut, so that one near the file system's limit still fits.
        partial = path.with_name(f".{path.name[:48]}.{uuid.uuid4().hex[:8]}.partial")
        try:
            yield partial
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def filling(self, folder: Path) -> AbstractContextManager[Path]:
        return nullcontext(folder)

    def create(self, path: Path, content: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError), path.open("xb", buffering=0) as file:
            try:
                file.write(content)
            except OSError:
                # On a full disk the file is made, and stays empty.
                path.unlink()
                raise

    def fetch(self, path: Path, local: Path) -> None:
        local.symlink_to(path.absolute())

    def local_copy(self, path: Path) -> AbstractContextManager[Path]:
        return nullcontext(path)

    def exists(self, path: Path) -> bool:
        return os.path.lexists(path)

    def version(self, path: Path) -> str:
        return _entry(path.stat()).version

    def names(self, folder: Path) -> list[str]:
        try:
            return [path.name for path in folder.iterdir()]
        except NO_FILE:
            return []

    def entries(self, folder: Path) -> dict[str, Entry]:
        return _entries(folder, self.names(folder))

    def files_below(self, folder: Path) -> dict[str, Entry]:
        paths = (f"{root}/{name}".lstrip("/") for root, _, names in self.walk(folder, True) for name in names)
        return _entries(folder, list(paths))

    def walk(self, folder: Path, follow_links: bool) -> Iterator[tuple[str, list[str], list[str]]]:
        for root, folders, names in os.walk(folder, followlinks=follow_links):
            yield "/".join(Path(root).relative_to(folder).parts), folders, names

    def remove(self, paths: Sequence[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    def remove_tree(self, path: Path) -> None:
        with suppress(FileNotFoundError):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def remove_if_empty(self, folder: Path) -> None:
        with suppress(OSError):
            folder.rmdir()

    def canonical(self, path: Path) -> str:
        return os.path.realpath(path)

    def uri(self, path: Path) -> str:
        return path.absolute().as_uri()

    def check_writable(self, folder: Path) -> None:
        nearest = self.nearest_folder(folder)
        if not nearest.is_dir():
            kind = "a file" if nearest.exists() else "a broken link"
            raise InputError(f"{folder}: {nearest} is {kind}, not a folder that can be written. Choose another output")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{folder}: cannot be written: no permission in {nearest}")

    def nearest_folder(self, path: Path) -> Path:
        return next(place for place in (path, *path.absolute().parents) if os.path.lexists(place))


def _entry(state: os.stat_result) -> Entry:
    return Entry(state.st_size, f"{state.st_size} {state.st_mtime_ns} {state.st_ctime_ns}")


def _entries(folder: Path, names: Sequence[str]) -> dict[str, Entry]:
    """Follow links. A broken one, as DataLad leaves them, is listed, and fails when it is read."""
    entries = {}
    for name in names:
        path = folder / name
        with suppress(FileNotFoundError):
            entries[name] = _entry(path.stat() if path.exists() else path.lstat())
    return entries
