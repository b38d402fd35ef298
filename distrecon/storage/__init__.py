"""Paths and URLs. Only this package knows which of the two a location is."""

import hashlib
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from distrecon.errors import DistreconError, InputError

from .backend import NO_FILE, Backend, T
from .disk import Disk
from .remote import Remote
from .s3 import S3

# In bytes, on the usual file systems.
_LONGEST_NAME, _LONGEST_PATH = 255, 4095
_DISK, _REMOTE, _S3 = Disk(), Remote(), S3()

Item = TypeVar("Item")


def backend_of(location: Any) -> Backend:
    text = str(location).removeprefix("file://")
    return _S3 if text.startswith(("s3://", "s3a://")) else _REMOTE if "://" in text else _DISK


def as_text(location: Any) -> str:
    return os.fspath(location) if isinstance(location, os.PathLike) else str(location)


def is_location(source: Any) -> bool:
    """Tell a path or URL from an array."""
    return isinstance(source, str | os.PathLike) or type(source).__module__.startswith("upath")


def as_path(location: Any) -> Path:
    """Check a path or URL. A URL becomes a `UPath`, which has a `Path`'s methods, but which `open` does not take."""
    backend = backend_of(location)
    if not isinstance(backend, Remote):
        return _local_path(as_text(location).removeprefix("file://"))
    from upath import UPath

    url = str(location)
    if re.search(r"://[^/]*@|\?", url):
        raise InputError("a URL must not hold credentials or a query; set them in the environment")
    if re.search(r"[*\[]", url):
        # fsspec would take these as wildcards, and so reach other objects.
        raise InputError(f"{url}: a URL must not hold * or [")
    try:
        path = UPath(url.rstrip("/") + "/" * (url.rstrip("/").count("/") == 2), **backend.options())
        files = path.fs
    except ImportError as error:
        hint = 'run pip install ".[cloud]" in a clone of distrecon' if backend is _S3 else error
        raise InputError(f"{url}: this kind of URL needs another package: {hint}") from None
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None
    if backend is _S3:
        _S3.file_systems.add(files)
    return cast(Path, path)


def _local_path(text: str) -> Path:
    """Expand `~` too, since no shell has done so in a pipeline file or a Python call."""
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


def at_once(request: Callable[[Item], T], items: Sequence[Item], location: Any) -> list[T]:
    """Return `[request(item) for item in items]`, with the requests overlapping where the storage is slow."""
    futures = [backend_of(location).submit(request, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


def walk(folder: Path, follow_links: bool = False) -> Iterator[tuple[Path, list[str], list[str]]]:
    """Work like `os.walk`: removing names from the first list skips those folders."""
    for root, folders, names in backend_of(folder).walk(folder, follow_links):
        yield folder / root, folders, names


def open_binary(path: Path, request_bytes: int) -> io.BufferedReader:
    return backend_of(path).open(path, request_bytes)


def read_start(path: Path, count: int) -> bytes:
    """Return the first bytes of a file, or none if it is not a file that may be read."""
    with suppress(*NO_FILE, PermissionError):
        if path.is_file():
            with open_binary(path, count) as file:
                return file.read(count)
    return b""


def write_whole(path: Path, content: bytes) -> None:
    backend_of(path).write(path, content)


def writing(path: Path) -> AbstractContextManager[Path]:
    return backend_of(path).writing(path)


def local_copy(path: Path) -> AbstractContextManager[Path]:
    return backend_of(path).local_copy(path)


def is_taken(path: Path) -> bool:
    return backend_of(path).exists(path)


def version_of(path: Path) -> str:
    return backend_of(path).version(path)


def check_writable(folder: Path) -> None:
    backend_of(folder).check_writable(folder)


def canonical(location: Any) -> str:
    return backend_of(location).canonical(as_path(location))


def is_same(first: Any, second: Any) -> bool:
    return backend_of(first) is backend_of(second) and canonical(first) == canonical(second)


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a Zarr group or array, of version 3 or 2."""
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def version_below(folder: Path) -> str:
    """Return a digest that changes when any file below a folder does."""
    return hashlib.sha256(repr(sorted(backend_of(folder).files_below(folder).items())).encode()).hexdigest()[:32]


def cause_of(error: OSError) -> str:
    """Describe an error in the system's words, which an object store leaves out."""
    return error.strerror or ("No such file or directory" if isinstance(error, FileNotFoundError) else str(error))


@contextmanager
def storage_errors() -> Iterator[None]:
    """Wrap a command or a task, so that it starts with no cached listing, and S3's own errors get a message."""
    _S3.forget_listings()
    try:
        yield
    except DistreconError:
        raise
    except Exception as error:
        if type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp")):
            raise DistreconError(f"the object store failed: {error}. The same command resumes") from None
        raise
