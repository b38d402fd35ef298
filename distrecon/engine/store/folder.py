"""The files of a store or of a cohort, by their paths from its folder."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from distrecon.errors import DistreconError
from distrecon.io.text.encodings import decode
from distrecon.io.text.json import MAX_DEPTH, check_depth
from distrecon.storage import as_path, at_once, backend_of
from distrecon.storage.backend import NO_FILE

MAX_BYTES = 2**28


class Folder:
    def __init__(self, url: str):
        self.path, self.backend = as_path(url), backend_of(url)

    def read(self, key: str) -> bytes | None:
        try:
            content = self.backend.read(self.path / key, 0, MAX_BYTES + 1)
        except NO_FILE:
            return None
        if len(content) > MAX_BYTES:
            raise DistreconError(
                f"{self.path / key}: over the limit of {MAX_BYTES >> 20} MiB for such a file. Remove it"
            )
        return content

    def read_json(self, key: str) -> Any:
        """Return None if the file is missing, cut short or not JSON."""
        return parsed(self.read(key))

    def read_all_json(self, keys: Sequence[str]) -> dict[str, Any]:
        return dict(zip(keys, at_once(self.read_json, keys, self.path), strict=True))

    def read_folder(self, key: str) -> dict[str, Any]:
        """Parse every file in a folder. Return them by name."""
        found = self.read_all_json([f"{key}/{name}" for name in self.list(key)])
        return {path.removeprefix(f"{key}/"): content for path, content in found.items()}

    def write(self, key: str, content: bytes) -> None:
        self.backend.write(self.path / key, content)

    def write_json(self, contents: Mapping[str, Any]) -> None:
        at_once(lambda key: self.write(key, json.dumps(contents[key], indent=1).encode()), [*contents], self.path)

    def find(self, key: str = "") -> set[str]:
        """List all files below a folder, by their paths from it."""
        return set(self.backend.files_below(self.path / key))

    def holds(self, name: str) -> bool:
        """Confirm a name that `list` gave. Some object stores go on listing a folder whose objects are gone."""
        return bool(self.find(name)) or (self.path / name).is_file() or (self.path / name).is_symlink()

    def remove(self, key: str) -> None:
        """Delete a file, or a folder with its contents."""
        self.backend.remove_tree(self.path / key)

    def remove_files(self, keys: Sequence[str]) -> None:
        self.backend.remove([self.path / key for key in keys])

    def list(self, key: str = "") -> list[str]:
        return self.backend.names(self.path / key)


def parsed(content: bytes | None) -> Any:
    """Parse one of a store's own files, or return None. They hold users' JSON, so they may nest deeper than that."""
    try:
        value = json.loads(decode(content or b""))
        check_depth(value, "", 2 * MAX_DEPTH)
    except (ValueError, RecursionError):
        return None
    return value
