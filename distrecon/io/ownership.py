"""Decides whether distrecon may replace a file: only if it made the file, and nobody has changed it since.

Each format carries a mark in its own way. Released versions wrote these marks, so all of them must stay known.
"""

import re
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.storage import check_writable, is_taken, open_binary, read_start

from .text.encodings import read_text
from .text.json import parse_object

Kind = Literal["image", "gradients", "tracts", "page", "regions", "summary", "sidecar", "confounds"]

PAGE_MARK = "<!DOCTYPE html>\n<!-- Made by distrecon, which may replace this file. -->\n"
BLANK_TRACTS_MARK = b"distrecon 00000000"
SCAN_COLUMNS = ("participant_id", "session_id", "scan", "method")
"""The first columns of both kinds of table, which are known by their headings."""
REGION_COLUMNS = (
    *(*SCAN_COLUMNS, "map", "units", "label", "name", "frame", "time_s"),
    *("voxels", "volume_ml", "coverage", "mean", "median", "sd"),
)
RECOVERY_COLUMN = "recovery"
"""Follows these in a table that has a scan of a thin slab."""
_REGION_HEADINGS = (REGION_COLUMNS, (*REGION_COLUMNS, RECOVERY_COLUMN))
_TRACTS_MARK = re.compile(rb"distrecon [0-9a-f]{8}")
# In a gzip header with no time stamp: in its extra field, or up to version 0.4 in its comment.
_IMAGE_MARK = re.compile(rb"\x1f\x8b\x08(?:\x04\0{5}\xff..DR..|\x10\0{5}\xff)distrecon ([^\0]*)", re.DOTALL)


def mark_of(path: Path, kind: Kind) -> str | None:
    """Return the mark of a file that distrecon made, which may be empty, or None for any other file."""
    return _MARKS[kind](path)


def check_replaceable(path: Path, kind: Kind) -> str | None:
    """Refuse an output that cannot be written, or that would replace someone else's file. Return the old mark."""
    check_writable(path.parent)
    if not is_taken(path):
        return None
    if (mark := mark_of(path, kind)) is None:
        what = "is a folder" if path.is_dir() else "exists, and distrecon did not make it"
        raise InputError(f"{path}: {what}. Move it, or choose another output")
    return mark


def gzip_header(mark: str) -> bytes:
    """Build a gzip header that holds a mark. A program that saves the image again drops it, unlike a NIfTI field."""
    text = f"distrecon {mark}\0".encode("ascii")
    return b"\x1f\x8b\x08\x04\0\0\0\0\0\xff" + struct.pack("<H2sH", len(text) + 4, b"DR", len(text)) + text


def checksum_of(content: bytes) -> str:
    return f"{isal_zlib.crc32(content):08x}"


def names_distrecon(content: Any) -> bool:
    """Tell whether a BIDS sidecar or description, as parsed, lists distrecon under GeneratedBy."""
    makers = content.get("GeneratedBy") if isinstance(content, dict) else None
    return isinstance(makers, list) and any(isinstance(m, dict) and m.get("Name") == "distrecon" for m in makers)


def sign_tracts(path: Path) -> str:
    """Put a streamline file's own checksum in place of its blank mark, since other programs copy its header."""
    with path.open("r+b") as file:
        file.seek(file.read(1024).index(BLANK_TRACTS_MARK))
        file.write(mark := _tracts_checksum(path))
    return mark.decode()


def _tracts_checksum(path: Path) -> bytes:
    with open_binary(path, 2**24) as file:
        checksum = isal_zlib.crc32(_TRACTS_MARK.sub(BLANK_TRACTS_MARK, file.read(1024), 1))
        while piece := file.read(2**22):
            checksum = isal_zlib.crc32(piece, checksum)
    return b"distrecon %08x" % checksum


def _tracts(path: Path) -> str | None:
    found = _TRACTS_MARK.search(read_start(path, 1024))
    return found[0].decode() if found and found[0] == _tracts_checksum(path) else None


def _image(path: Path) -> str | None:
    found = _IMAGE_MARK.match(read_start(path, 256))
    return found[1].decode("ascii", "replace") if found else None


def _gradients(path: Path) -> str | None:
    """Find the mark of a .bval or .bvec. It has no room for one, so its image's mark lists its checksum."""
    mark = _image(path.with_suffix(".nii.gz"))
    is_listed = mark and path.is_file() and not path.is_symlink() and checksum_of(path.read_bytes()) in mark.split()
    return mark if is_listed else None


def _sidecar(path: Path) -> str | None:
    with suppress(InputError):
        return "" if names_distrecon(parse_object(read_text(path), str(path)).content) else None
    return None


def _confounds(path: Path) -> str | None:
    """Read the mark from the table's sidecar, which also holds its checksum."""
    sidecar = path.with_suffix(".json")
    if path.is_symlink() or not path.is_file() or not sidecar.is_file() or _sidecar(sidecar) is None:
        return None
    content = parse_object(read_text(sidecar), str(sidecar)).content
    return str(content.get("Fingerprint")) if content.get("Checksum") == checksum_of(path.read_bytes()) else None


def _starting_with(*starts: str) -> Callable[[Path], str | None]:
    encoded = tuple(start.encode() for start in starts)
    return lambda path: "" if read_start(path, 256).startswith(encoded) else None


_MARKS: Mapping[Kind, Callable[[Path], str | None]] = {
    "image": _image,
    "gradients": _gradients,
    "tracts": _tracts,
    "page": _starting_with(PAGE_MARK),
    "regions": _starting_with(*(separator.join(names) + "\n" for separator in "\t," for names in _REGION_HEADINGS)),
    "summary": _starting_with("\t".join([*SCAN_COLUMNS, "status"])),
    "sidecar": _sidecar,
    "confounds": _confounds,
}
