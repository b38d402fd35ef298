"""A diffusion scan: one 4-D image and its gradient table."""

from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.io.bids.inheritance import find_table
from distrecon.io.bids.names import find_dwi, is_folder
from distrecon.io.coordinates import stated_grid
from distrecon.io.images import ArrayImage, open_image, open_variable
from distrecon.io.limits import DIFFUSION_VOLUMES
from distrecon.io.nifti.file import NiftiImage
from distrecon.io.temporary import is_temporary
from distrecon.io.volumes import Image
from distrecon.storage import as_path, is_location

from .gradients import GradientTable, fsl_axes, read_table


def open_dwi(source: Any, bval: Any, bvec: Any) -> tuple[Image, GradientTable]:
    """Open a file, a folder that holds one scan, or an xarray object. No voxel is read."""
    if hasattr(source, "data_vars"):
        image: Image = open_variable(source, "magnitude")
    else:
        if is_location(source) and is_folder(as_path(source)):
            source = find_dwi(as_path(source), lambda path: bool(find_table(path.absolute(), "bval")))
        image = open_image(source, "the diffusion scan")
    if sum(length > 1 for length in image.extra) != 1:
        shape = (*image.grid.shape, *image.extra)
        raise InputError(f"{image.name}: a diffusion scan has four axes, and this has the shape {shape}")
    DIFFUSION_VOLUMES.check(image.name, image.count)
    tables = [_beside(image, suffix) if given is None else given for given, suffix in ((bval, "bval"), (bvec, "bvec"))]
    table = read_table(tables[0], tables[1], image.count)
    if isinstance(image, ArrayImage) and (stated := stated_grid(image.data, image.name)):
        # A table is along the voxel axes of the scan as it was acquired, and the array may have been flipped since.
        table = table._replace(vectors=table.vectors @ np.rint(fsl_axes(stated).T @ fsl_axes(image.grid)))
    return image, table


def converted_table(image: Image) -> GradientTable | None:
    """Return the table of a scan that came as DICOM, which has no file that outlasts the run."""
    if isinstance(image, NiftiImage) and is_temporary(image.path) and find_table(image.path, "bval"):
        return open_dwi(image, None, None)[1]
    return None


def _beside(image: Image, suffix: str) -> Any:
    kept = image.data.attrs.get("gradient_table") if isinstance(image, ArrayImage) else None
    if isinstance(kept, dict) and isinstance(kept.get(suffix), list):
        return _of_frames(kept[suffix], image)
    found = find_table(image.path, suffix) if isinstance(image, NiftiImage) else None
    if found is None:
        raise InputError(f"{image.name}: no .{suffix} file of the same name is beside it. Give --{suffix}")
    return found


def _of_frames(rows: list[Any], image: Any) -> list[Any]:
    """Pick from a converted scan's table the rows of the volumes that the array still has, in its order."""
    if "time" not in image.data.coords:
        return rows
    frames = np.rint(image.data["time"].values / (image.data.attrs.get("repetition_time_s") or 1)).astype(int)
    return [rows[frame] for frame in frames] if np.isin(frames, range(len(rows))).all() else rows
