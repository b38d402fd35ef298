"""Where the brain's field can be trusted, and where its edges are."""

import numpy as np

from distrecon.numerics.arrays import (
    Array,
    Floats,
    Mask,
    Vector,
    as_floats,
    as_mask,
    bounding_box,
    leading,
    sample_voxels,
)
from distrecon.numerics.gradient import Edges
from distrecon.numerics.morphology import THIN, close, dilate, erode, fill_holes, sphere
from distrecon.numerics.runtime.threads import parallel_map, side_by_side

_MIN_PRECISION = 0.55
_LEAST_DEPTH_MM = 0.45
_RIM_VOXELS = 4
_VEIN_VOXELS = 2
# The core of a haematoma is thicker than a dural sinus. Its radius is a share of the brain's length.
_CORE_RADIUS, _LEAST_CORE_VOXELS, _SHELL_VOXELS = 0.02, 1.5, 3.5
# As shares of the brain's median magnitude, and of its length.
_DARK, _BAY_RADIUS = 0.7, 0.025
# Larger than the dropout above the sinuses in an ordinary EPI scan.
_BULKY_RADIUS = 0.055
_ROUNDING = 1e-5


def reliable_mask(
    mask: Mask, precision: Floats, unwrapped: Floats, largest_step: float = 1.5, voxel_size_mm: Vector = (1, 1, 1)
) -> Mask:
    """Remove from a mask the parts of its rim where the signal is lost or the phase turns too fast.

    Both happen next to air. They also happen in veins and bleeds, which are what the map is for. So a gap is kept if it
    is enclosed, or thin and deep, or lies around a dark core with a smooth phase: near air the signal is lost because
    the phase is steep, and in a haematoma because it decays. `largest_step` is in radians per voxel.
    """
    mask = mask & (precision > 0)
    if not mask.any():
        return mask
    good = mask & (precision > _MIN_PRECISION * np.median(precision.ravel()[sample_voxels(mask)]))
    smooth = mask.copy()
    for axis in range(3):
        phase, inside, keep = leading(axis, unwrapped, mask, smooth)
        gentle = ~((np.abs(phase[1:] - phase[:-1]) > largest_step) & inside[1:] & inside[:-1])
        keep[1:] &= gentle
        keep[:-1] &= gentle
    dark, good = smooth & ~good, smooth & good
    voxel_mm, length_mm = np.prod(voxel_size_mm) ** (1 / 3), float(extents_mm(mask, voxel_size_mm).max())
    core_mm = max(_CORE_RADIUS * length_mm, _LEAST_CORE_VOXELS * voxel_mm)
    if (cores := erode(dark, sphere(core_mm, voxel_size_mm, mask.shape))).any():
        good |= mask & dilate(cores, sphere(core_mm + _SHELL_VOXELS * voxel_mm, voxel_size_mm, mask.shape))
    vein, rim = (sphere(radius, (1, 1, 1), mask.shape) for radius in (_VEIN_VOXELS, _RIM_VOXELS))
    closed, deep = side_by_side(lambda: close(good, vein), lambda: erode(mask, rim, beyond=True))
    return fill_holes(good | (closed & deep)) & mask


def extents_mm(mask: Mask, voxel_size_mm: Vector) -> Array:
    """Measure a mask's bounding box along each axis."""
    return np.multiply(mask[bounding_box(mask)].shape, voxel_size_mm)


def dark_bays(brain: Mask, early_brain: Mask, magnitude: Floats, voxel_size_mm: Vector) -> Mask:
    """Find the haematomas that a brain mask misses because they are dark in the mean `magnitude` of the echoes.

    `early_brain` is the mask of the first echo, in which they are still bright. What else that mask adds is a thin
    rim, or bright like the fat of an orbit.
    """
    dark = magnitude < _DARK * np.median(magnitude.ravel()[sample_voxels(brain)])
    radius_mm = _BAY_RADIUS * float(extents_mm(brain, voxel_size_mm).max())
    added = early_brain & ~brain
    cores = erode(added & dark, sphere(radius_mm, voxel_size_mm, brain.shape))
    return added & dilate(cores, sphere(3 * radius_mm, voxel_size_mm, brain.shape)) if cores.any() else cores


def lost_volume_ml(mask: Mask, reliable: Mask, voxel_size_mm: Vector) -> float:
    """Measure the bulky parts of a mask that have no reliable field. The rim that every scan loses does not count."""
    lost = mask & ~reliable
    if not erode(lost, sphere(0, voxel_size_mm, mask.shape)).any():
        return 0.0
    ball = sphere(_BULKY_RADIUS * float(extents_mm(mask, voxel_size_mm).max()), voxel_size_mm, mask.shape)
    cores = erode(lost, ball)
    return np.count_nonzero(dilate(cores, ball)) * float(np.prod(voxel_size_mm)) / 1e3 if cores.any() else 0.0


def without_corners(mask: Mask, voxel_size_mm: Vector) -> Mask:
    """The mask, less the voxels whose centres lie almost on its smoothed surface: there χ and the background mix.

    A flat face leaves two thirds of the 3×3×3 block around its voxels in the mask, at a depth of half a voxel.
    """
    count = mask.astype(np.uint8)
    for axis in range(3):
        source, target = leading(axis, count.copy(), count)
        target[1:] += source[:-1]
        target[:-1] += source[1:]
        if mask.shape[axis] < THIN:
            target[...] = 3 * source
    depth_voxels = _LEAST_DEPTH_MM / max(float(np.prod(voxel_size_mm)) ** (1 / 3), 1)
    return mask & (count >= 27 * (0.5 + depth_voxels / 3))


def magnitude_edges(magnitude: Floats, mask: Mask, voxel_size_mm: Vector, share: float) -> Edges:
    """Mark the steepest `share` of the magnitude's differences within the mask, one bit per axis."""
    magnitude, mask = as_floats(magnitude), as_mask(mask)
    edges = np.zeros(mask.shape, np.uint8)
    slopes = np.zeros((3, *mask.shape), np.float32)
    axes = [axis for axis in range(3) if mask.shape[axis] > 1]

    def differentiate(axis: int) -> None:
        image, inside, slope = leading(axis, magnitude, mask, slopes[axis])
        np.subtract(image[1:], image[:-1], out=slope[:-1], where=inside[1:] & inside[:-1])
        np.abs(slope, out=slope)
        slope /= np.float32(voxel_size_mm[axis])

    parallel_map(differentiate, axes)
    if share > 0 and axes:
        sample = sample_voxels(mask)
        threshold = np.quantile(slopes.reshape(3, -1)[:, sample][axes], 1 - share)
        # Scanners store whole numbers, so many differences equal the threshold. Rounding must not decide for them.
        threshold += _ROUNDING * np.median(np.abs(magnitude.ravel()[sample])) / min(voxel_size_mm)
        for axis in axes:
            edges |= (slopes[axis] > threshold).view(np.uint8) << axis
    return edges
