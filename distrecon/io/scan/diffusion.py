"""A diffusion scan: one 4-D image and its gradient table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.io.bids.inheritance import find_table
from distrecon.io.bids.names import find_dwi
from distrecon.io.images import (
    ArrayImage,
    Checksum,
    Image,
    magnitude_of,
    open_image,
    open_variable,
    read_unchanged,
    scaled,
)
from distrecon.io.limits import DIFFUSION_VOLUMES
from distrecon.io.nifti.file import NiftiImage
from distrecon.locations import as_path, is_location
from distrecon.numerics.arrays import Array, Floats, Mask

from .gradients import GradientTable, read_table
from .inflate_cache import spooled
from .scaling import overflowed


def open_dwi(source: Any, bval: Any, bvec: Any) -> tuple[Image, GradientTable]:
    """`source` is a file, a folder that holds one scan, or an xarray object. No voxel is read."""
    if hasattr(source, "data_vars"):
        image: Image = open_variable(source, "magnitude")
    else:
        if is_location(source) and as_path(source).is_dir():
            source = find_dwi(as_path(source), lambda path: bool(find_table(path.absolute(), "bval")))
        image = open_image(source, "the diffusion scan")
    if sum(length > 1 for length in image.extra) != 1:
        shape = (*image.grid.shape, *image.extra)
        raise InputError(f"{image.name}: a diffusion scan has four axes, and this has the shape {shape}")
    DIFFUSION_VOLUMES.check(image.name, math.prod(image.extra))
    tables = [_beside(image, suffix) if given is None else given for given, suffix in ((bval, "bval"), (bvec, "bvec"))]
    return image, read_table(tables[0], tables[1], math.prod(image.extra))


def converted_table(image: Image) -> GradientTable | None:
    """The table of a scan that came as DICOM, which has no file that outlasts the run."""
    if isinstance(image, NiftiImage) and not image.portable and find_table(image.path, "bval"):
        return open_dwi(image, None, None)[1]
    return None


def _beside(image: Image, suffix: str) -> Any:
    kept = image.data.attrs.get("gradient_table") if isinstance(image, ArrayImage) else None
    if isinstance(kept, dict) and isinstance(kept.get(suffix), list):
        return kept[suffix]
    found = find_table(image.path, suffix) if isinstance(image, NiftiImage) else None
    if found is None:
        raise InputError(f"{image.name}: no .{suffix} file of the same name is beside it. Give --{suffix}")
    return found


@dataclass(frozen=True)
class DwiReader:
    """Reads again an image that has been checked. It holds no voxels, so it can be sent to a worker."""

    image: Image
    checksum: str
    unsigned: bool

    def volumes(self, index: Array | None = None) -> Iterator[Floats]:
        """Each volume, or only its voxels at `index`, which counts in NIfTI's order."""
        for stored in read_unchanged(self.image, self.checksum):
            yield magnitude_of(self.image, stored if index is None else stored.ravel("F").take(index), self.unsigned)

    def entry(self) -> dict[str, str]:
        return {"role": "dwi", "name": self.image.name, "checksum": self.checksum}


class DwiSurvey(NamedTuple):
    reader: DwiReader
    sums: Floats
    """The volumes summed by group, with the group on the first axis."""
    stored: list[Array]
    """The volumes that were to be kept, as the file has them."""
    finite: Mask
    """The voxels that are finite in every volume."""
    levels: list[float]
    """A coarse sum of each volume's magnitude."""
    sample: list[Floats]
    """The part of each volume that was asked for, as magnitudes."""

    def kept(self) -> Iterator[Floats]:
        """As magnitudes, one at a time, with zeros where any volume is not finite."""
        for stored in self.stored:
            magnitude = magnitude_of(self.reader.image, stored, self.reader.unsigned)
            np.copyto(magnitude, 0, where=~self.finite)
            yield magnitude


def survey_dwi(image: Image, groups: Array, keep: Mask, box: tuple[slice, ...] | None = None) -> DwiSurvey:
    """Read a whole image, so that damage shows before any work. A volume of group −1 is in no sum."""
    image = spooled(image)
    checksum, unsigned, chosen = Checksum(image), False, []
    levels, parts = [], []
    finite = np.ones(image.grid.shape, bool, order="F")
    sums = np.zeros((*image.grid.shape, groups.max() + 1), np.float32, order="F")
    for stored, group, wanted in zip(image.volumes(), groups, keep, strict=True):
        checksum.add(stored)
        if stored.dtype.kind in "fc":
            finite &= np.isfinite(stored if stored.itemsize <= 4 else scaled(image, stored))
        elif stored.dtype.kind == "i" and (wanted or group >= 0):
            unsigned = unsigned or overflowed(image, float(stored.min()), float(stored.max()))
        sample = magnitude_of(image, stored[::4, ::4, ::4], unsigned)
        levels.append(float(np.abs(sample[np.isfinite(sample)]).sum(dtype=float)))
        if box is not None:
            parts.append(stored[box].copy())
        if wanted:
            chosen.append(stored)
        if group >= 0:
            with np.errstate(invalid="ignore", over="ignore"):
                sums[..., group] += np.abs(magnitude_of(image, stored, unsigned))
    reader, parts = DwiReader(image, str(checksum), unsigned), [magnitude_of(image, part, unsigned) for part in parts]
    return DwiSurvey(reader, np.moveaxis(sums, 3, 0), chosen, finite, levels, parts)
