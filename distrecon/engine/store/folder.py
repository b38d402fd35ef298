"""The files of a store, on disk or at a URL. No answer here comes from a remembered listing."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from distrecon import s3
from distrecon.errors import DistreconError
from distrecon.io.text.encodings import decode
from distrecon.io.text.json import MAX_DEPTH, check_depth
from distrecon.locations import as_path, at_once, file_system, is_url, list_url, write_whole

WORK = "_work"
MAX_BYTES = 2**28
_NO_FILE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class Folder:
    def __init__(self, url: str):
        self._url, self.is_local = url, not is_url(url)
        self._on_disk = file_system(as_path(url)) if self.is_local else None

    def __str__(self) -> str:
        return self._url

    def _at(self, key: str) -> tuple[Any, str]:
        files, root = self._on_disk or file_system(as_path(self._url))
        return files, f"{root}/{key}".rstrip("/")

    def read(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        files, name = self._at(key)
        try:
            if self.is_local and files.size(name) > MAX_BYTES:
                raise DistreconError(f"{name}: over the limit of {MAX_BYTES // 2**20} MiB for such a file. Remove it")
            return bytes(files.cat_file(name, start=start, end=stop))
        except _NO_FILE:
            return None

    def read_json(self, key: str) -> Any:
        """None if it is missing, cut short or no JSON."""
        return parsed(self.read(key))

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]:
        return at_once(self.read, keys, self._url)

    def read_all_json(self, key: str) -> dict[str, Any]:
        """Every file in a folder, by name."""
        names = self.list(key)
        return dict(zip(names, map(parsed, self.read_all([f"{key}/{name}" for name in names])), strict=True))

    def write(self, key: str, content: bytes) -> None:
        files, name = self._at(key)
        files.pipe_file(name, content)

    def write_all(self, contents: Mapping[str, bytes]) -> None:
        at_once(lambda key: self.write(key, contents[key]), [*contents], self._url)

    def write_whole(self, key: str, content: bytes) -> None:
        write_whole(as_path(self._url) / key, content)

    def create(self, key: str, content: bytes) -> None:
        """Write, unless the file is there. An object store with no conditional writes is simply written to."""
        files, name = self._at(key)
        with suppress(FileExistsError):
            if self.is_local:
                # Older fsspec makes the folder only for "w".
                files.makedirs(name.rpartition("/")[0], exist_ok=True)
                with files.open(name, "xb") as file:
                    file.write(content)
                return
            try:
                files.pipe_file(name, content, mode="create")
            except OSError:
                if self.read(key) is None:
                    files.pipe_file(name, content)

    def find(self, key: str = "") -> Iterator[str]:
        """All files below a folder, by their paths from it."""
        files, name = self._at(key)
        if s3.is_s3(self._url):
            return (path for path, _ in s3.objects(files, name, deep=True) if path and not path.endswith("/"))
        return (path[len(name) + 1 :] for path in files.find(name))

    def holds(self, name: str) -> bool:
        """Of a name that `list` gave. Some object stores go on listing a folder whose objects are gone."""
        return self.is_local or any(self.find(name)) or self.read(name, 0, 1) is not None

    def remove(self, key: str) -> None:
        """A file, or a folder with all in it."""
        files, name = self._at(key)
        if s3.is_s3(self._url):
            s3.delete(files, [*(f"{name}/{path}" for path, _ in s3.objects(files, name, deep=True)), name])
            return
        with suppress(FileNotFoundError):
            files.rm(name, recursive=True)

    def remove_files(self, keys: Sequence[str]) -> None:
        if s3.is_s3(self._url):
            files, root = self._at("")
            s3.delete(files, [f"{root}/{key}" for key in keys])
            return
        for key in keys:
            self.remove(key)

    def list(self, key: str = "") -> list[str]:
        files, name = self._at(key)
        try:
            if not self.is_local:
                return [*list_url(as_path(self._url) / key)]
            return [path.rsplit("/", 1)[-1] for path in files.ls(name, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []


def parsed(content: bytes | None) -> Any:
    """A store's own files hold users' JSON some levels down, so they may nest deeper than that."""
    try:
        value = json.loads(decode(content or b""))
        check_depth(value, "", 2 * MAX_DEPTH)
    except (ValueError, RecursionError):
        return None
    return value
