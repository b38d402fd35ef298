"""JSON sidecars, merged as BIDS says."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.io.text.encodings import read_text
from distrecon.io.text.json import JsonObject, parse_object
from distrecon.storage import backend_of

from .inheritance import Inheritance, conflict, stem

# Wide enough for any time, field or frequency, even in the wrong unit, which gets a message of its own.
_LEAST, _MOST = 1e-9, 1e12
_ABSENT = (None, "", "n/a")

_Memory = tuple[Inheritance, Callable[[Path], JsonObject]]
_remembered: ContextVar[_Memory | None] = ContextVar("sidecars", default=None)


@dataclass
class Sidecar:
    """Each key's value, and the file that had the last word on it."""

    entries: dict[str, tuple[Any, Path]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    """Why a key's value is ambiguous. That matters only if it is asked for."""

    def file(self, key: str) -> Path:
        return self.entries[key][1]

    def numbers(self, key: str) -> tuple[float, ...]:
        """Read a positive number or a list of them. Return no numbers if the key is absent."""
        if key in self.doubts:
            raise InputError(self.doubts[key])
        value, path = self.entries.get(key, ([], None))
        numbers = tuple(map(_number, value if isinstance(value, list) else [value]))
        if not all(_LEAST < number < _MOST for number in numbers):
            raise InputError(
                f"{path}: {key} must be a positive number of a plausible size, and is {json.dumps(value)[:60]}"
            )
        return numbers

    def number(self, key: str) -> float | None:
        """Read one finite number, or return None for anything else. This serves to tell files apart."""
        number = _number(self.entries.get(key, (None,))[0])
        return number if abs(number) < _MOST and key not in self.doubts else None

    def text(self, key: str) -> str:
        value = self.entries.get(key, ("",))[0]
        return value.strip() if isinstance(value, str) else ""

    def words(self, key: str) -> list[str]:
        """Read a list of DICOM codes, which some converters join into one text."""
        value: Any = self.entries.get(key, ([],))[0]
        items = [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]
        return re.findall(r"[A-Z0-9]+", " ".join(items).upper())

    def add(self, path: Path, found: JsonObject) -> None:
        for key, value in found.content.items():
            if value in _ABSENT:
                continue
            old, source = self.entries.get(key, (value, path))
            if key in found.repeated:
                self.doubts[key] = f"{path}: {key} is given twice, with different values. Remove one"
            elif old != value and conflict(source, path):
                self.doubts[key] = f"{source} and {path.name} both apply, and disagree on {key}. Remove it from one"
            elif not conflict(source, path):
                self.doubts.pop(key, None)
            self.entries[key] = (value, path)


def _number(value: Any) -> float:
    """Convert a sidecar's value to a number. Some converters put numbers in quotes."""
    try:
        return math.nan if isinstance(value, bool) or (isinstance(value, str) and "_" in value) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _memory() -> _Memory:
    return Inheritance(".json"), cache(lambda path: parse_object(read_text(path), f"{path}: the sidecar"))


@contextmanager
def remembering_sidecars() -> Iterator[None]:
    """Cache folder listings and sidecars within this context. On an object store, each costs a request."""
    token = _remembered.set(_memory())
    try:
        yield
    finally:
        _remembered.reset(token)


def read_sidecars(images: Sequence[Path], *, tolerant: bool = False) -> list[Sidecar]:
    """Merge, for each image, the JSON files that apply to it, from the dataset's root down to its own.

    One that is `tolerant` passes over the files that it cannot read.
    """
    files, read = _remembered.get() or _memory()
    if images:
        backend_of(images[0]).prefetch([image.with_name(f"{stem(image)}.json") for image in images])
    sidecars = [Sidecar() for _ in images]
    for image, sidecar in zip(images, sidecars, strict=True):
        for folder in files.levels(image) or [image.parent]:
            for path in files.applying(folder, image):
                with suppress(*[InputError] * tolerant):
                    sidecar.add(path, read(path))
    return sidecars
