"""The operations that distrecon needs from a place that holds files."""

import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

T = TypeVar("T")
NO_FILE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class Entry(NamedTuple):
    size: int
    version: str
    """Changes when the file is written."""


class Backend(Protocol):
    """A disk or an object store. A listing is never cached, and that of a missing folder is empty."""

    latency_s: float
    """The usual wait for one request. Callers batch their work by it."""

    def submit(self, request: Callable[..., T], *arguments: Any) -> Future[T]:
        """Start a function that waits for this storage. It must not wait for another such function."""

    async def wait_for(self, request: Callable[..., T], *arguments: Any) -> T:
        """Run such a function without blocking an event loop."""

    def open(self, path: Path, request_bytes: int) -> io.BufferedReader:
        """Open a file for reading. Where requests cost, each one fetches `request_bytes`."""

    def prefetch(self, paths: Sequence[Path]) -> None:
        """Announce headers or small files that are about to be opened one after another."""

    def read(self, path: Path, start: int | None = None, stop: int | None = None) -> bytes:
        """Read a file, or the slice `[start:stop]` of it."""

    def write(self, path: Path, content: bytes | memoryview) -> None:
        """Replace a file in one step, so that a reader sees the old content or the new."""

    def writing(self, path: Path) -> AbstractContextManager[Path]:
        """Give a local file to write, which then replaces `path` in one step."""

    def filling(self, folder: Path) -> AbstractContextManager[Path]:
        """Give a local folder to write, whose files end up in `folder`."""

    def create(self, path: Path, content: bytes) -> None:
        """Write a file unless it exists."""

    def fetch(self, path: Path, local: Path) -> None:
        """Make a file or folder readable at a new local path."""

    def local_copy(self, path: Path) -> AbstractContextManager[Path]:
        """Give a local path for a file or folder, for a library that cannot read URLs."""

    def exists(self, path: Path) -> bool:
        """Tell whether a path is taken. A broken link counts."""

    def version(self, path: Path) -> str:
        """Return `Entry.version` of one file."""

    def names(self, folder: Path) -> list[str]: ...

    def entries(self, folder: Path) -> dict[str, Entry]: ...

    def files_below(self, folder: Path) -> dict[str, Entry]:
        """List all files at any depth, by their paths from `folder`."""

    def walk(self, folder: Path, follow_links: bool) -> Iterator[tuple[str, list[str], list[str]]]:
        """Work like `os.walk`, with each folder given as its path from `folder`."""

    def remove(self, paths: Sequence[Path]) -> None:
        """Delete files, if they exist."""

    def remove_tree(self, path: Path) -> None:
        """Delete a file, or a folder with its contents, if it exists."""

    def remove_if_empty(self, folder: Path) -> None: ...

    def canonical(self, path: Path) -> str:
        """Return one name for all paths that lead to a file."""

    def uri(self, path: Path) -> str: ...

    def check_writable(self, folder: Path) -> None:
        """Raise an InputError if files clearly cannot be written in this folder."""

    def nearest_folder(self, path: Path) -> Path | None:
        """Return an existing local folder on the same disk as `path`, if it is on a disk."""
