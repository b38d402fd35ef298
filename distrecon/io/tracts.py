"""Streamlines as TrackVis .trk and MRtrix .tck files, written by nibabel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from distrecon.errors import InputError
from distrecon.numerics.arrays import Floats
from distrecon.storage import writing

from .grid import Grid
from .ownership import BLANK_TRACTS_MARK, check_replaceable, sign_tracts


def check_target(path: Path) -> str | None:
    if path.suffix not in (".trk", ".tck"):
        raise InputError(f"{path}: streamlines are written to a .trk or a .tck file")
    return check_replaceable(path, "tracts")


def write_tracts(path: Path, streamlines: Sequence[Floats], grid: Grid, overwrite: bool) -> None:
    """Write streamlines whose points are in scanner space, in mm."""
    formats: Any = nib.streamlines
    tractogram = formats.LazyTractogram(lambda: iter(streamlines), affine_to_rasmm=np.eye(4))
    if path.suffix == ".tck":
        content = formats.TckFile(tractogram, {"source": BLANK_TRACTS_MARK.decode()})
    else:
        header = {"voxel_to_rasmm": grid.affine, "voxel_sizes": grid.voxel_size_mm, "dimensions": grid.shape}
        header |= {"voxel_order": "".join(nib.aff2axcodes(grid.affine)), "reserved": BLANK_TRACTS_MARK}
        content = formats.TrkFile(tractogram, header)
    with writing(path) as partial:
        content.save(str(partial))
        if check_target(path) not in (None, sign_tracts(partial)) and not overwrite:
            raise InputError(f"{path}: holds other streamlines. Add --overwrite to replace it, or choose another name")
