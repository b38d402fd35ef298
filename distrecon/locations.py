"""Paths and URLs. A URL reaches its storage through fsspec, with the credentials of the environment."""

import io
import os
import re
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

from . import s3
from .errors import DistreconError, InputError

# In bytes, on the usual file systems.
_LONGEST_NAME, _LONGEST_PATH = 255, 4095
_PARTIAL = ".partial"
_START_BYTES, _KEPT_STARTS = 2**16, 256
_fetching = threading.Lock()
_remembering: "weakref.WeakSet[Any]" = weakref.WeakSet()

T = TypeVar("T")
Item = TypeVar("Item")


def as_text(location: Any) -> str:
    return os.fspath(location) if isinstance(location, os.PathLike) else str(location)


def is_url(location: Any) -> bool:
    """Also of what `as_path` gives."""
    return "://" in str(location).removeprefix("file://")


def is_location(source: Any) -> bool:
    """Whether it names a file or a folder, and is no array."""
    return isinstance(source, str | os.PathLike) or type(source).__module__.startswith("upath")


def as_path(location: Any) -> Path:
    """For a URL this is a `UPath`, which has the methods of a `Path`, but which `os` and `open` do not take."""
    if not is_url(location):
        return _local_path(as_text(location).removeprefix("file://"))
    from upath import UPath

    url = str(location)
    if re.search(r"://[^/]*@|\?", url):
        raise InputError("a URL must not hold credentials or a query; set them in the environment")
    if re.search(r"[*\[]", url):
        # fsspec would take these as wildcards, and so reach other objects.
        raise InputError(f"{url}: a URL must not hold * or [")
    try:
        path = UPath(url.rstrip("/") + "/" * (url.rstrip("/").count("/") == 2), **storage_options(url))
        files = path.fs
    except ImportError as error:
        hint = 'run pip install ".[cloud]" in a clone of distrecon' if url.startswith("s3") else error
        raise InputError(f"{url}: this kind of URL needs another package: {hint}") from None
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None
    if s3.is_s3(url):
        _remembering.add(files)
    return cast(Path, path)


def _local_path(text: str) -> Path:
    """No shell has expanded the `~` of a path in a pipeline file, or in a Python call."""
    try:
        name = os.fsencode(text)
    except UnicodeError:
        name = b"\0"
    if b"\0" in name:
        raise InputError(f"{text[:60]!r}: holds a character that no file's name can")
    if len(name) > _LONGEST_PATH or any(len(part) > _LONGEST_NAME for part in name.split(b"/")):
        raise InputError(f"{text[:60]!r}...: too long for a file's name")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        return Path(text)


def storage_options(url: str) -> dict[str, Any]:
    return s3.options() if s3.is_s3(url) else {}


def forget_listings() -> None:
    """On the thread that reads them, and before any request that follows."""
    for files in list(_remembering):
        files.loop.call_soon_threadsafe(files.invalidate_cache)


@cache
def _requests(process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(s3.REQUESTS_AT_ONCE, thread_name_prefix="distrecon-requests")


def in_background(request: Callable[..., T], *arguments: Any) -> Future[T]:
    """For a function that waits for storage, and for no other such function."""
    return _requests(os.getpid()).submit(request, *arguments)


def at_once(request: Callable[[Item], T], items: Sequence[Item], location: Any) -> list[T]:
    """`[request(item) for item in items]`. If `location` is a URL they wait together, as in `in_background`."""
    return list((_requests(os.getpid()).map if is_url(location) and len(items) > 1 else map)(request, items))


def file_system(path: Path) -> tuple[Any, str]:
    """fsspec's view of a path, and the path's name in it."""
    if is_url(path):
        return cast(Any, path).fs, cast(Any, path).path.rstrip("/")
    import fsspec

    return fsspec.filesystem("file", auto_mkdir=True), str(path.absolute())


def walk(folder: Path, follow_links: bool = False) -> Iterator[tuple[Path, list[str], list[str]]]:
    """As `os.walk`: removing names from the first list keeps it out of those folders."""
    files, top = file_system(folder)
    for root, folders, names in files.walk(top) if is_url(folder) else os.walk(top, followlinks=follow_links):
        yield folder / root[len(top) :].lstrip("/"), folders, names


def list_url(folder: Path) -> dict[str, dict[str, Any]]:
    """The entries by name, as they are now. A console makes a folder as an empty object, which is no entry."""
    files, name = file_system(folder)
    if s3.is_s3(folder):
        return {key.rstrip("/"): entry for key, entry in s3.objects(files, name, deep=False) if key.rstrip("/")}
    entries = [entry for entry in files.ls(name, detail=True) if entry["name"] != f"{name}/"]
    return {entry["name"].rstrip("/").rsplit("/", 1)[-1]: entry for entry in entries}


def open_binary(path: Path, request_bytes: int) -> io.BufferedReader:
    """From a URL, `request_bytes` are fetched at a time."""
    if not is_url(path):
        return path.open("rb")
    files, name = file_system(path)
    return io.BufferedReader(_Object(files.open(name, "rb", cache_type="none")), request_bytes)


class _Object(io.RawIOBase):
    """Sidecars and headers are read several times over, so a process remembers the starts of the latest objects."""

    def __init__(self, file: Any):
        self._file, self._key = file, (file.fs, file.path, version_in(file.details))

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


def fetch_starts(paths: Sequence[Path]) -> None:
    """At a URL, get at once the headers or small files that are about to be read one by one."""

    def fetch(path: Path) -> None:
        # Whoever reads it next knows what to say.
        with suppress(OSError):
            read_start(path, 1)

    if 1 < len(paths) <= _KEPT_STARTS and is_url(paths[0]):
        for folder in {path.parent for path in paths}:
            # Its listing then answers for the files.
            with suppress(OSError):
                any(folder.iterdir())
        at_once(fetch, paths, paths[0])


@lru_cache(maxsize=_KEPT_STARTS)
def _start_of(files: Any, name: str, version: str) -> bytes:
    return bytes(files.cat_file(name, start=0, end=_START_BYTES))


def cause_of(error: OSError) -> str:
    """In the system's words, which an object store leaves out."""
    return error.strerror or ("No such file or directory" if isinstance(error, FileNotFoundError) else str(error))


def read_start(path: Path, count: int) -> bytes:
    """The first bytes of a file; none if it is not one, or may not be read."""
    if not path.is_file() or not (is_url(path) or os.access(path, os.R_OK)):
        return b""
    with open_binary(path, count) as file:
        return file.read(count)


def is_taken(path: Path) -> bool:
    """A broken link counts."""
    return path.exists() if is_url(path) else os.path.lexists(path)


def taken_among(paths: Sequence[Path]) -> list[Path]:
    """Those that `is_taken`. At a URL, one listing answers for a folder."""
    names = cache(lambda folder: list_url(folder) if s3.is_s3(folder) else None)
    return [path for path in paths if (is_taken(path) if (seen := names(path.parent)) is None else path.name in seen)]


def canonical(location: Any) -> str:
    """Equal for all names of one file."""
    return str(location).rstrip("/") if is_url(location) else os.path.realpath(as_path(location))


def is_same(first: Any, second: Any) -> bool:
    return canonical(first) == canonical(second)


def check_writable(folder: Path) -> None:
    """That it is a folder that may be written, or can be made."""
    if not is_url(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            kind = "a file" if nearest.exists() else "a broken link"
            raise InputError(f"{folder}: {nearest} is {kind}, not a folder that can be written. Choose another output")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{folder}: cannot be written: no permission in {nearest}")


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Gives a local file to write, which then takes the place of `path` in one step: by a rename, or by an upload."""
    if is_url(path):
        with tempfile.TemporaryDirectory(prefix="distrecon-") as folder:
            yield Path(folder, "partial")
            files, name = file_system(path)
            files.put_file(str(Path(folder, "partial")), name)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    # Cut, so that a name near the longest still leaves room.
    partial = path.with_name(f".{path.name[:48]}.{uuid.uuid4().hex[:8]}{_PARTIAL}")
    try:
        yield partial
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def is_partial(name: str, of: str) -> bool:
    """Whether a file is what a killed or running `writing` has left of another."""
    return name.removeprefix(".").startswith(f"{of}.") and name.endswith(_PARTIAL)


def write_whole(path: Path, content: bytes) -> None:
    """A reader sees the old content or the new. An object store gives that by itself."""
    if is_url(path):
        files, name = file_system(path)
        files.pipe_file(name, content)
        return
    with writing(path) as partial:
        partial.write_bytes(content)


@contextmanager
def local_copy(path: Path) -> Iterator[Path]:
    """A file or a folder on this machine, for a library that reads no URL."""
    if not is_url(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="distrecon-") as folder:
        files, name = file_system(path)
        files.get(name, str(Path(folder, "copy")), recursive=path.is_dir())
        yield Path(folder, "copy")


def version_of(path: Path) -> str:
    """A mark that changes when a file is written."""
    if is_url(path):
        files, name = file_system(path)
        return version_in(files.info(name))
    state = path.stat()
    return f"{state.st_size} {state.st_mtime_ns}"


def version_in(entry: dict[str, Any]) -> str:
    """The same, from an entry of fsspec's listings."""
    return str(entry.get("ETag") or sorted(entry.items()))


@contextmanager
def kept_copy(path: Path) -> Iterator[Path]:
    """As `local_copy`, for a file that many blocks read: a process keeps the last few that it has fetched."""
    if not is_url(path):
        yield path
        return
    with _fetching:
        folder = _fetched(path, version_of(path))
    yield Path(folder.name, "copy")


@lru_cache(maxsize=4)
def _fetched(path: Path, version: str) -> "tempfile.TemporaryDirectory[str]":
    """The folder is removed once nothing refers to it."""
    folder, (files, name) = tempfile.TemporaryDirectory(prefix="distrecon-"), file_system(path)
    files.get_file(name, str(Path(folder.name, "copy")))
    return folder


@contextmanager
def storage_errors() -> Iterator[None]:
    """Around a command or a task: it sees storage as that is now, and failures that are no `OSError` get a cause."""
    forget_listings()
    try:
        yield
    except DistreconError:
        raise
    except Exception as error:
        if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
            raise DistreconError(f"the object store failed: {error}. The same command resumes") from None
        raise
