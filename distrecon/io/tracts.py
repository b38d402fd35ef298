"""Streamlines as TrackVis .trk and MRtrix .tck files, written by nibabel."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.locations import check_writable, is_taken, open_binary, read_start, writing
from distrecon.numerics.arrays import Floats

from .grid import Grid

# Other programs copy a header into the files that they derive, so the mark holds the file's own checksum.
_BLANK = b"distrecon 00000000"
_MARK = re.compile(rb"distrecon [0-9a-f]{8}")


def check_target(path: Path) -> None:
    if path.suffix not in (".trk", ".tck"):
        raise InputError(f"{path}: streamlines are written to a .trk or a .tck file")
    if is_taken(path) and not _is_ours(path):
        raise InputError(f"{path}: exists, and distrecon did not make it. Move it, or choose another name")
    check_writable(path.parent)


def write_tracts(path: Path, streamlines: Sequence[Floats], grid: Grid, overwrite: bool) -> None:
    """The points are in scanner space, in mm. The file appears whole or not at all."""
    formats: Any = nib.streamlines
    tractogram = formats.LazyTractogram(lambda: iter(streamlines), affine_to_rasmm=np.eye(4))
    if path.suffix == ".tck":
        content = formats.TckFile(tractogram, {"source": _BLANK.decode()})
    else:
        header = {"voxel_to_rasmm": grid.affine, "voxel_sizes": grid.voxel_size_mm, "dimensions": grid.shape}
        header |= {"voxel_order": "".join(nib.aff2axcodes(grid.affine)), "reserved": _BLANK}
        content = formats.TrkFile(tractogram, header)
    with writing(path) as partial:
        content.save(str(partial))
        place, _, mark = _marks(partial)
        with partial.open("r+b") as file:
            file.seek(place)
            file.write(mark)
        check_target(path)
        if path.exists() and not overwrite and _marks(path)[1] != mark:
            raise InputError(f"{path}: holds other streamlines. Add --overwrite to replace it, or choose another name")


def _is_ours(path: Path) -> bool:
    if not read_start(path, 1):
        return False
    _, found, expected = _marks(path)
    return found == expected


def _marks(path: Path) -> tuple[int, bytes | None, bytes]:
    """Where a file's mark is, what it is, and what its content makes it."""
    with open_binary(path, 2**24) as file:
        head = file.read(1024)
        found = _MARK.search(head)
        checksum = isal_zlib.crc32(_MARK.sub(_BLANK, head, 1))
        while found and (piece := file.read(2**22)):
            checksum = isal_zlib.crc32(piece, checksum)
    return found.start() if found else 0, found[0] if found else None, b"distrecon %08x" % checksum
