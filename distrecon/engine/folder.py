"""The small files of a store, on disk or at a URL."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from distrecon.locations import as_path, file_system, is_url


class Folder:
    def __init__(self, url: str):
        self._url = url

    def _at(self, key: str) -> tuple[Any, str]:
        files, root = file_system(as_path(self._url))
        return files, f"{root}/{key}".rstrip("/")

    def read(self, key: str) -> bytes | None:
        files, name = self._at(key)
        try:
            return bytes(files.cat_file(name))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_json(self, key: str) -> Any:
        return _parsed(self.read(key))

    def read_all_json(self, key: str) -> dict[str, Any]:
        """Every file in a folder, by name. From a URL they are fetched at once."""
        names, (files, folder) = self.list(key), self._at(key)
        if not is_url(self._url) or not names:
            return {name: self.read_json(f"{key}/{name}") for name in names}
        found = files.cat([f"{folder}/{name}" for name in names], on_error="omit")
        return {path.rsplit("/", 1)[1]: _parsed(content) for path, content in found.items()}

    def write(self, key: str, content: bytes) -> None:
        files, name = self._at(key)
        files.pipe_file(name, content)

    def write_whole(self, key: str, content: bytes) -> None:
        """A reader sees the old content or the new. An object store gives that by itself."""
        if is_url(self._url):
            self.write(key, content)
        else:
            self.write(f"{key}.partial", content)
            Path(self._url, f"{key}.partial").replace(Path(self._url, key))

    def create(self, key: str, content: bytes) -> None:
        """Write, unless the file is there. An object store with no conditional writes is simply written to."""
        files, name = self._at(key)
        with suppress(FileExistsError):
            if not is_url(self._url):
                with files.open(name, "xb") as file:
                    file.write(content)
                return
            try:
                files.pipe_file(name, content, mode="create")
            except OSError:
                if not files.exists(name):
                    files.pipe_file(name, content)

    def list(self, key: str = "") -> list[str]:
        files, name = self._at(key)
        try:
            return [path.rstrip("/").rsplit("/", 1)[-1] for path in files.ls(name, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def find(self, key: str = "") -> set[str]:
        """All files below a folder, by their paths from it."""
        files, name = self._at(key)
        return {path[len(name) + 1 :] for path in files.find(name)}

    def remove(self, key: str) -> None:
        files, name = self._at(key)
        with suppress(FileNotFoundError):
            files.rm(name, recursive=True)


def _parsed(content: bytes | None) -> Any:
    try:
        return json.loads(content or b"")
    except ValueError:
        return None
