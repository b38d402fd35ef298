"""The files that go with each scan of a cohort: users' own masks, labels and maps."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.families import cohort_methods
from distrecon.io.bids.dataset import DATATYPES
from distrecon.io.bids.derived import Derived, DerivedFolder, entities_in
from distrecon.io.nifti.file import open_nifti
from distrecon.storage import as_path


class Wanted(NamedTuple):
    """A method's run on a scan."""

    scan: str
    """Its folder, entities and suffix, as in sub-01/anat/sub-01_run-2_MEGRE."""
    method: str
    file: Path | None = None


class Companion(NamedTuple):
    path: str | None
    warnings: tuple[str, ...] = ()


def find_companions(
    folder: str, suffixes: Sequence[str], scans: Sequence[Wanted], word: str | None = None, flag: str | None = None
) -> list[Companion]:
    """Find each scan's own file. Refuse if no scan has one, or if two files fit a scan equally well.

    `word` narrows the choice, and `flag` is how a user gives it.
    """
    found, kind = DerivedFolder(as_path(folder).absolute(), suffixes, word), " or ".join(f"*_{s}" for s in suffixes)
    by_participant: dict[str, list[dict[str, str]]] = defaultdict(list)
    for entities in (entities_in(wanted.scan) for wanted in scans):
        by_participant[entities.get("sub", "")].append(entities)
    companions = []
    for wanted in scans:
        entities, name = entities_in(wanted.scan), wanted.scan.rpartition("/")[2]
        others = by_participant[entities.get("sub", "")]
        ranked = [(_rank(file, wanted, entities, suffixes), file) for file in found.matching(entities, others)]
        top = max((rank for rank, _ in ranked if rank), default=None)
        best = [file for rank, file in ranked if rank and rank == top]
        if len(best) > 1:
            word = min(set(best[0].path.name.split("_")) - set(best[1].path.name.split("_")), default=None)
            way = f"Choose with {flag}, as in {flag} {word.partition('.')[0]}" if flag and word else "Move one away"
            raise InputError(f"{best[0].path} and {best[1].path.name} both match {name}. {way}")
        if not best:
            companions.append(Companion(None, (f"{folder} has no {kind} file for {name}",)))
            continue
        is_shared = "ses" not in best[0].entities and len({other.get("ses") for other in others}) > 1
        doubt = f"{best[0].path.name} names no session. It fits {name} only if the sessions are registered"
        companions.append(Companion(str(best[0].path), (doubt,) * is_shared))
    if scans and not any(companion.path for companion in companions):
        named = f" with {word} in its name" if word else ""
        warped = ". Those in a template's space must first be warped to the scans" * bool(found.in_templates)
        raise InputError(f"{folder}: no {kind} file{named} matches a scan by its sub-, ses- and run- entities{warped}")
    return companions


def _rank(file: Derived, wanted: Wanted, entities: Mapping[str, str], suffixes: Sequence[str]) -> tuple[int, ...]:
    """Score how well a file matches a scan. Higher is better, and empty means no match."""
    described = file.entities.get("desc", "").lower()
    methods = [method for method in cohort_methods() if described.startswith(method.replace("-", ""))]
    is_named = wanted.method in methods or wanted.scan.rpartition("_")[2] in file.path.name.split("_")
    is_beside = wanted.scan.split("/")[-2:-1] == [file.path.parent.name]
    rank = (len(file.identity.items() & entities.items()), is_beside, is_named, "space" not in file.entities)
    if "mask" not in suffixes:
        return rank
    # BIDS's label- names a tissue or a lesion.
    is_other = file.entities.get("label", "brain").lower() != "brain" or "lesion" in described
    if is_other or (methods and not is_named):
        return ()
    # The mask of the anatomical image is named for no more than the participant, and is not a diffusion scan's.
    if not is_beside and file.path.parent.name in DATATYPES and wanted.file and not _same_size(file.path, wanted.file):
        return ()
    return (*rank, "brain" in file.path.name.lower(), not described)


def _same_size(first: Path, second: Path) -> bool:
    try:
        return sorted(open_nifti(first).grid.shape) == sorted(open_nifti(second).grid.shape)
    except InputError:
        # Reconstruction will name the file that cannot be read.
        return True
