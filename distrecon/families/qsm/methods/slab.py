"""A scan that covers only a slab of the brain, and how much of χ it loses.

The field of a broad source reaches far beyond the slab, and within it looks like background. So broad contrasts, as
between the deep nuclei and the rest of the brain, come out too low.
"""

from collections.abc import Callable

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Mask, Vector, as_floats, bounding_box, corner

from .dipole import forward_field
from .masks import extents_mm

# A brain tapers. If a mask's outermost slice has this share of the area of its largest, the scan has cut it.
_CUT_AREA = 0.4
# These are shares of the brain's length: a thickness that loses nothing, and the half-widths of the test source.
_ENOUGH, SOURCE_ALONG, _SOURCE_ACROSS = 0.6, 0.07, 0.06
_SOURCE_PPM = 0.1


def slab_coverage(mask: Mask, voxel_size_mm: Vector) -> float:
    """Divide a slab's thickness by one that would lose nothing. A whole brain gives 1."""
    mask = mask[bounding_box(mask)]
    extents, coverage = np.multiply(mask.shape, voxel_size_mm), 1.0
    for axis in np.flatnonzero(extents < _ENOUGH * extents.max()):
        areas = np.count_nonzero(mask, tuple({0, 1, 2} - {int(axis)}))
        if max(areas[0], areas[-1]) > _CUT_AREA * areas.max():
            coverage = min(coverage, float(extents[axis] / (_ENOUGH * extents.max())))
    return coverage


def recovered_share(
    response: Callable[[Floats], Floats], mask: Mask, voxel_size_mm: Vector, b0_direction: Vector
) -> float:
    """Measure how much is recovered of a test source: an ellipsoid the size of a deep nucleus, in the mask's middle.

    `response` takes a field on the mask's grid, and returns the change of χ when that is added to the scan's own.
    """
    extents = extents_mm(mask, voxel_size_mm)
    widths = extents.max() * np.where(np.arange(3) == extents.argmin(), _SOURCE_ACROSS, SOURCE_ALONG)
    # The source and its field go on beyond the slab, so they are computed on a thicker grid.
    shape = fft.fast_shape(tuple(np.maximum(mask.shape, extents.max() / 2 / np.asarray(voxel_size_mm)).astype(int)))
    squared = np.zeros(shape, np.float32)
    for axis, (length, index) in enumerate(zip(shape, np.nonzero(mask), strict=True)):
        offsets = (np.arange(length) - index.mean() + length / 2) % length - length / 2
        squared += np.expand_dims(offsets * voxel_size_mm[axis] / widths[axis], tuple({0, 1, 2} - {axis})) ** 2
    source = as_floats(_SOURCE_PPM * (squared < 1))
    found = response(forward_field(source, voxel_size_mm, b0_direction)[corner(mask.shape)])[mask]
    true = source[corner(mask.shape)][mask]
    core = true > 0
    if core.all() or not core.any():
        return 0.0
    return float((found[core].mean() - found.mean()) / (true[core].mean() - true.mean()))
