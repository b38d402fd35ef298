"""Finds the scans of a BIDS dataset by their names. No file is opened."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distrecon.errors import InputError
from distrecon.storage import at_once, backend_of
from distrecon.storage.backend import Entry

from .inheritance import DESCRIPTION, stem

DATATYPES = ("anat", "func", "dwi", "mrs")
_SIDE_FILES = (".json", ".bval", ".bvec")
_COIL = re.compile(r"_coil-[A-Za-z]{0,8}\d{1,4}_")

Listing = dict[str, Entry]


class BidsScan(NamedTuple):
    """The files that differ only in their echo, part and coil."""

    folder: str
    """From the dataset's root, as in sub-01/ses-1/anat."""
    entities: str
    """What the names share, as in sub-01_ses-1_run-2."""
    suffix: str
    parts: dict[str | None, list[str]]
    """The files' names, by their part."""
    size: int
    stamp: str
    """Changes when one of the files, or a sidecar that may apply to them, is written."""
    dataset: str

    @property
    def participant(self) -> str:
        return self.folder.split("/")[0]

    @property
    def session(self) -> str:
        return "".join(self.folder.split("/")[1:-1])


def find_scans(dataset: Path, participants: Sequence[str] = (), sessions: Sequence[str] = ()) -> list[BidsScan]:
    """List a dataset's scans. Labels may come with or without their prefix, and None selects all."""
    root = backend_of(dataset).entries(dataset)
    if DESCRIPTION not in root:
        cause = f"it has no {DESCRIPTION}" if root else "the folder is empty, or does not exist"
        raise InputError(f"{dataset}: not a BIDS dataset: {cause}")
    found = sorted(name for name in root if name.startswith("sub-") and "_" not in name)
    wanted = dict.fromkeys(f"sub-{label.removeprefix('sub-')}" for label in participants) or found
    if missing := [name for name in wanted if name not in root]:
        raise InputError(f"{dataset}: there is no {missing[0]}")
    found_by_subject = at_once(lambda name: list(_scans(dataset, name, _side_files(root))), list(wanted), dataset)
    scans = [scan for some in found_by_subject for scan in some]
    labels = {f"ses-{label.removeprefix('ses-')}" for label in sessions}
    if missing := sorted(labels - {scan.session for scan in scans}):
        raise InputError(f"{dataset}: there is no scan in {missing[0]}")
    return [scan for scan in scans if not labels or scan.session in labels]


def _scans(dataset: Path, folder: str, inherited: list[tuple[str, Any]]) -> Iterator[BidsScan]:
    listing, depth = backend_of(dataset).entries(dataset / folder), folder.count("/")
    sides = [*inherited, *_side_files(listing)]
    if folder.rsplit("/", 1)[-1] not in DATATYPES:
        for name in sorted(listing):
            if name in DATATYPES or (depth == 0 and name.startswith("ses-") and "_" not in name):
                yield from _scans(dataset, f"{folder}/{name}", sides)
        return

    groups: dict[tuple[str, str], dict[str | None, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in sorted(listing):
        # The coils of gradient echoes are one scan, and qsm combines them.
        coils = ["coil-"] * bool(_COIL.search(name) and "_part-" in name)
        if name.startswith("sub-") and name.endswith((".nii", ".nii.gz")):
            entities, suffix, part = _parse(name, ("echo-", "part-", *coils))
            groups[entities, suffix][part].append(name)
    # Spectroscopy at several echo times is as many scans. One alone needs no echo to tell it from others.
    for key in [key for key, parts in groups.items() if key[1] == "mrsi" and len(parts.get(None, ())) > 1]:
        for name in groups.pop(key)[None]:
            groups[_parse(name, ())[:2]][None].append(name)
    for (entities, suffix), parts in groups.items():
        own = {name: listing[name] for names in parts.values() for name in names}
        allowed = {word for name in own for word in stem(Path(name)).split("_")}
        applying = [side for side in sides if allowed.issuperset(side[0].rsplit(".", 1)[0].split("_"))]
        digest = hashlib.sha256(repr([*own.items(), *applying]).encode()).hexdigest()[:16]
        size = sum(size for size, _ in own.values())
        yield BidsScan(folder, entities, suffix, dict(parts), size, digest, str(dataset))


def _parse(name: str, varying: tuple[str, ...]) -> tuple[str, str, str | None]:
    """Split a name into its entities without the `varying` ones, its suffix, and its part."""
    *words, suffix = stem(Path(name)).split("_")
    part = next((word.removeprefix("part-") for word in words if word.startswith("part-")), None)
    if suffix == "phase" and any(word.startswith("task-") for word in words):
        # The older spelling of part-phase_bold, which BIDS deprecates and still allows.
        suffix, part = "bold", "phase"
    return "_".join(word for word in words if not word.startswith(varying)), suffix, part


def _side_files(listing: Listing) -> list[tuple[str, Any]]:
    return [entry for entry in sorted(listing.items()) if entry[0].lower().endswith(_SIDE_FILES)]
