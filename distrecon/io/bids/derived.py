"""Finds each scan's own mask, labels or map in a folder of derivatives, by the entities in their names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.storage import walk

from .names import may_hold_scans
from .spaces import template_in

_IMAGE = re.compile(r"([^.].*?)\.(nii(\.gz)?|mg[zh])", re.IGNORECASE)
_ENTITY = re.compile(r"(?:^|[_/.])([a-z]+)-([A-Za-z0-9+]+)")
# These tell a participant's scans apart. Any other entity describes the file.
_IDENTIFYING = ("sub", "ses", "task", "run", "dir", "acq", "ce", "rec")
_PROTOCOL = {"acq", "ce", "rec"}
_DEEPEST = 5


def entities_in(name: str) -> dict[str, str]:
    """Collect the BIDS entities of a file and of its folders, since FreeSurfer names only the folder."""
    found = dict(_ENTITY.findall(name))
    return found | ({"run": found["run"].lstrip("0")} if "run" in found else {})


class Derived(NamedTuple):
    path: Path
    entities: dict[str, str]

    @property
    def identity(self) -> dict[str, str]:
        return {key: value for key, value in self.entities.items() if key in _IDENTIFYING}

    def is_of(self, scan: Mapping[str, str]) -> bool:
        """Tell whether the file applies to a scan: by BIDS inheritance, it has no entity that the scan lacks."""
        return self.identity.items() <= scan.items()


class DerivedFolder:
    def __init__(self, folder: Path, suffixes: Sequence[str], word: str | None = None):
        """Index a folder. `word` selects files that have it between underscores, as desc-aseg or aparc+aseg."""
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        self._by_participant: dict[str, list[Derived]] = defaultdict(list)
        self.in_templates = 0
        for path, name in _images(folder):
            words = name.split("_")
            is_freesurfer = "dseg" in suffixes and path.parent.name == "mri" and path.suffix == ".mgz"
            if not (name == (word or "aseg") if is_freesurfer else words[-1] in suffixes and word in (None, *words)):
                continue
            entities = entities_in("/".join([*path.parts[len(folder.parts) - 1 : -1], name]))
            if template_in(name):
                self.in_templates += 1
            elif "sub" in entities:
                self._by_participant[entities["sub"]].append(Derived(path, entities))

    def matching(self, scan: Mapping[str, str], others: Sequence[Mapping[str, str]] = ()) -> list[Derived]:
        """Find the files that a scan inherits, or else those of a related scan such as its session's T1w.

        What belongs to one of the participant's `others`, or to another run, task or session, is never taken.
        """
        files = self._by_participant.get(scan.get("sub", ""), [])
        return [file for file in files if file.is_of(scan)] or [
            file
            for file in files
            if all(scan.get(key, value) == value for key, value in file.identity.items() if key not in _PROTOCOL)
            and not any(map(file.is_of, others))
        ]


def _images(folder: Path) -> Iterator[tuple[Path, str]]:
    """List the images in a folder, each with its name without the extension."""
    for root, folders, names in walk(folder, follow_links=True):
        folders[:] = sorted(filter(may_hold_scans, folders)) if len(root.parts) - len(folder.parts) < _DEEPEST else []
        yield from ((root / name, match[1]) for name in sorted(names) if (match := _IMAGE.fullmatch(name)))
