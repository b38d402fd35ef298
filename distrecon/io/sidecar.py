"""JSON sidecars, with the inheritance principle of BIDS."""

import json
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distrecon.errors import InputError

from .text import read_text


def stem(path: Path) -> str:
    return re.sub(r"\.(nii(\.gz)?|json)$", "", path.name, flags=re.IGNORECASE)


@dataclass
class Sidecar:
    """Each key's value, and the file that had the last word on it."""

    entries: dict[str, tuple[Any, Path]] = field(default_factory=dict)

    def file(self, key: str) -> Path:
        return self.entries[key][1]

    def numbers(self, key: str) -> tuple[float, ...]:
        """A positive number or a list of them; empty if the key is absent."""
        value, path = self.entries.get(key, ([], None))
        try:
            values = value if isinstance(value, list) else [value]
            numbers = tuple(math.nan if isinstance(item, bool) else float(item) for item in values)
        except (TypeError, ValueError, OverflowError):
            numbers = (math.nan,)
        if not all(0 < number < math.inf for number in numbers):
            raise InputError(f"{path}: {key} must be a positive number, and is {json.dumps(value)[:60]}")
        return numbers


def read_sidecar(image: Path) -> Sidecar:
    """Merge the JSON files that apply to an image, from the dataset's root down to its own."""
    folders = list(image.parents)
    root = next((i for i, folder in enumerate(folders) if (folder / "dataset_description.json").is_file()), 0)
    *entities, suffix = stem(image).split("_")
    sidecar = Sidecar()
    for folder in reversed(folders[: root + 1]):
        named = {path: stem(path).split("_") for path in folder.glob("*.json")}
        applicable = [p for p, parts in named.items() if parts[-1] == suffix and set(parts[:-1]) <= set(entities)]
        for path in sorted(applicable, key=lambda p: (len(named[p]), stem(p) == stem(image), p.name)):
            sidecar.entries |= {key: (value, path) for key, value in _read_json(path).items() if value is not None}
    return sidecar


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        content = json.loads(text, strict=False)
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: a sidecar is a JSON object, in braces")
    return content
