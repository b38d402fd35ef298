"""What file names say: which files make up a scan, their parts, and the order of their echoes."""

import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.io.limits import SEARCHED
from distrecon.storage import walk

from .inheritance import stem

_PARTS = {
    "mag": "mag",
    "magnitude": "mag",
    "ph": "phase",
    "phase": "phase",
    "real": "real",
    "imag": "imag",
    "imaginary": "imag",
}
_ECHO = re.compile(r"(?:echo-?|e)(\d{1,4})", re.IGNORECASE)
_COIL = re.compile(r"(?:(?i:coil)-?|c(?=[A-Z]{0,3}\d{1,3}$))([A-Za-z]{0,8}\d{1,4})")
_NOT_SCANS = {"derivatives", "sourcedata", "code"}


class Name(NamedTuple):
    scan: str
    """What is left of the path without its part, echo and coil."""
    part: str | None
    echo: int | None
    coil: str | None


def parse_name(path: Path) -> Name:
    """Parse a name of BIDS (`_coil-01_echo-2_part-phase`, `_phase2`), dcm2niix (`_cH1_e2_ph`) or neither."""
    part = echo = coil = None
    rest, words = [], stem(path).split("_")
    if match := re.fullmatch(r"(magnitude|phase)([1-9]\d?)", words[-1], re.IGNORECASE):
        words[-1:] = [match[1]] if any(_ECHO.fullmatch(word) for word in words) else [f"e{match[2]}", match[1]]
    # BIDS's older name for part-phase_bold.
    if words[-1] == "phase" and words[0].startswith("sub-") and any(word.startswith("task-") for word in words):
        words.append("bold")
    # The last word of each kind counts, since a protocol's name may hold such words too.
    for word in reversed(words):
        if part is None and word.lower().removeprefix("part-") in _PARTS:
            part = _PARTS[word.lower().removeprefix("part-")]
        elif echo is None and (match := _ECHO.fullmatch(word)):
            echo = int(match[1])
        elif coil is None and (match := _COIL.fullmatch(word)):
            coil = match[1]
        else:
            rest.append(word)
    return Name(str(path.parent / "_".join(reversed(rest))), part, echo, coil)


def echo_order(paths: Sequence[Path]) -> list[int]:
    """Return the indices that sort files by echo, as far as their names tell it."""
    echoes = [parse_name(path).echo or 0 for path in paths]
    positions = list(range(len(paths)))
    if len(set(echoes)) == len(paths):
        return sorted(positions, key=echoes.__getitem__)
    names = [str(path) for path in paths]
    if names != sorted(names):
        return positions
    # A shell's order, in which 10 comes before 9.
    return sorted(positions, key=lambda i: natural(names[i]))


def natural(text: str) -> str:
    """Make a key that sorts 10 after 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)


def is_image(name: str) -> bool:
    """Tell a NIfTI or NIfTI-Zarr image by its name. macOS leaves a hidden file beside each one that it copies."""
    return name.lower().endswith((".nii", ".nii.gz", ".nii.zarr")) and not name.startswith(".")


def is_folder(path: Path) -> bool:
    """Tell a folder of scans from an image, which in NIfTI-Zarr is a folder too."""
    return not path.name.lower().endswith(".nii.zarr") and path.is_dir()


def may_hold_scans(folder: str) -> bool:
    return folder not in _NOT_SCANS and not folder.startswith(".") and not folder.endswith(".zarr")


def images_at(folder: Path) -> list[Path]:
    """List the images directly in a folder."""
    entries = list(folder.iterdir()) if is_folder(folder) else []
    SEARCHED.check(folder, len(entries))
    return sorted(path for path in entries if is_image(path.name))


def images_in(folder: Path) -> list[Path]:
    """List the images in a folder. Unless their names give a part such as `mag`, add those of subfolders."""
    files, seen = [], 0
    for root, folders, names in walk(folder):
        SEARCHED.check(folder, seen := seen + len(folders) + len(names))
        files += [root / n for n in [*names, *folders] if is_image(n) and (n in names or not is_folder(root / n))]
        folders[:] = [n for n in folders if may_hold_scans(n)]
        if root == folder and any(parse_name(path).part for path in files):
            break
    if not files:
        raise InputError(f"{folder}: no .nii, .nii.gz or DICOM file is in this folder")
    return sorted(files)


def find_dwi(folder: Path, has_table: Callable[[Path], bool]) -> Path:
    """Find the one diffusion scan in a folder or in its `dwi`, ignoring its phase and its masks."""
    levels = [images_at(folder), images_at(folder / "dwi")]
    tabled = ([path for path in files if has_table(path)] for files in levels)
    files = next((files for files in itertools.chain(tabled, levels) if files), [])
    if not files:
        raise InputError(f"{folder}: no .nii, .nii.gz or DICOM file is in this folder")
    files = [path for path in files if parse_name(path).part in ("mag", None)] or files
    names = [path.name for path in files if "mask" not in path.name.lower()] or [path.name for path in files]
    if len(names) > 1:
        some = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        raise InputError(f"{folder}: {len(names)} scans are here ({some}). Name the file of one")
    return files[0].with_name(names[0])
