"""Which files apply to an image, by the inheritance principle of BIDS."""

import itertools
import re
from collections import defaultdict
from functools import cache
from pathlib import Path

from distrecon.errors import InputError
from distrecon.storage import as_path, canonical

DESCRIPTION = "dataset_description.json"


def stem(path: Path) -> str:
    return re.sub(r"\.(nii(\.gz|\.zarr)?|json)$", "", path.name, flags=re.IGNORECASE)


class Inheritance:
    """For the files of one extension. Each folder is listed once, however many images are asked about."""

    def __init__(self, extension: str):
        self._extension = extension
        self._listing, self._is_root = cache(self._list), cache(lambda folder: (folder / DESCRIPTION).is_file())

    def levels(self, image: Path) -> list[Path]:
        """List the folders from the dataset's root down to the image's own, or none if it is in no dataset."""
        # Behind a `..`, the folders that a path names are not those that hold the file.
        own = as_path(canonical(image.parent)) if ".." in image.parts else image.parent
        folders = [own, *own.parents]
        root = next((i for i, folder in enumerate(folders) if self._is_root(folder)), -1)
        return folders[: root + 1][::-1]

    def applying(self, folder: Path, image: Path) -> list[Path]:
        """List the files with the image's suffix and no entity that it lacks. The most specific comes last."""
        suffix, entities = _parts(stem(image))
        named = self._listing(folder).get(suffix, {})
        if 2 ** len(entities) < len(named):
            choices = (itertools.combinations(entities, count) for count in range(len(entities) + 1))
            keys = [key for key in map(frozenset, itertools.chain(*choices)) if key in named]
        else:
            keys = [key for key in named if key <= entities]
        found = [path for key in keys for path in named[key]]
        return sorted(found, key=lambda path: (path.stem.count("_"), path.stem == stem(image), path.name))

    def _list(self, folder: Path) -> dict[str, dict[frozenset[str], list[Path]]]:
        listing: dict[str, dict[frozenset[str], list[Path]]] = defaultdict(lambda: defaultdict(list))
        for path in folder.glob("*.*"):
            if path.suffix.lower() == self._extension:
                suffix, entities = _parts(path.stem)
                listing[suffix][entities].append(path)
        return listing


def _parts(name: str) -> tuple[str, frozenset[str]]:
    *entities, suffix = name.split("_")
    return suffix, frozenset(entities)


def conflict(first: Path, second: Path) -> bool:
    """Tell whether two files apply at one level with neither the more specific, which BIDS does not allow."""
    ours, theirs = _parts(first.stem)[1], _parts(second.stem)[1]
    return first.parent == second.parent and not (ours <= theirs or theirs <= ours)


def find_table(image: Path, suffix: str) -> Path | None:
    """Find the `bval` or `bvec` with the image's name, or else the nearest that it inherits in BIDS."""
    if (own := image.with_name(f"{stem(image)}.{suffix}")).is_file():
        return own
    tables = Inheritance(f".{suffix}")
    for folder in reversed(tables.levels(image)):
        if found := tables.applying(folder, image):
            if rivals := [path for path in found if conflict(path, found[-1])]:
                raise InputError(f"{image}: both {rivals[0]} and {found[-1].name} apply to it. Give --{suffix}")
            return found[-1]
    return None
