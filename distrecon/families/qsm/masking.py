"""Where the brain is, where its field can be trusted, and where its edges are."""

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, Vector, as_floats, as_mask, leading, profiles, sample_voxels
from distrecon.numerics.gradient import Edges
from distrecon.numerics.morphology import close, dilate, erode, fill_holes, largest_piece, sphere

# The mask is found on a grid of about this many voxels across. All its lengths are shares of the
# head's own radius, so a mouse is treated as a person is.
_COARSE_VOXELS = 80
_BRIDGE_RADIUS = 0.085
_GAP_RADIUS = 0.06
_BIAS_SIGMA = 0.25
_TISSUE_LEVEL = 0.55
_NO_AIR_SHARE = 0.9

_MIN_PRECISION = 0.55
_MAX_PHASE_STEP = 1.5
_RIM_VOXELS = 4
_VEIN_VOXELS = 2


def brain_mask(magnitude: Floats, voxel_size_mm: Vector) -> Mask:
    """Find the brain in a T2*-weighted image, in which a dark skull parts it from the scalp.

    Tissue is what is bright against its wider surroundings. Thin bridges across the skull are cut,
    and the largest piece is kept. An image with no air in it is taken to be all brain.
    """
    import scipy.ndimage

    sizes = np.asarray(voxel_size_mm, float)
    extent = sizes * magnitude.shape
    steps = np.clip(np.rint(np.median(extent) / _COARSE_VOXELS / sizes), 1, magnitude.shape).astype(int)
    coarse, coarse_sizes = _block_means(as_floats(magnitude), steps), sizes * steps

    bright = coarse > _otsu(coarse)
    if not bright.any():
        return np.full(magnitude.shape, coarse.max() > 0)
    typical = np.median(coarse[bright])
    if np.mean(coarse > 0.4 * typical) > _NO_AIR_SHARE:
        return np.ones(magnitude.shape, bool)
    head = coarse > 0.3 * typical
    radius = _radius(head, coarse_sizes)

    sigma = _BIAS_SIGMA * radius / coarse_sizes
    sums, counts = (scipy.ndimage.gaussian_filter(as_floats(v), sigma, truncate=2.5) for v in (coarse * head, head))
    threshold = _TISSUE_LEVEL * np.maximum(sums / np.maximum(counts, 1e-6), 0.5 * typical)
    tissue = coarse > threshold

    bridge = sphere(_BRIDGE_RADIUS * radius, coarse_sizes, coarse.shape)
    neighbours = sphere(0, coarse_sizes, coarse.shape)
    core = largest_piece(erode(tissue, bridge, beyond=True))
    brain = largest_piece(dilate(dilate(core, bridge), neighbours) & tissue if core.any() else tissue)
    brain = fill_holes(close(brain, sphere(_GAP_RADIUS * radius, coarse_sizes, coarse.shape)))
    if (steps == 1).all():
        return brain

    def enlarge(volume: Array) -> Array:
        for axis, (step, length) in enumerate(zip(steps, magnitude.shape, strict=True)):
            volume = volume.take(np.arange(length) // step, axis)
        return volume

    # The rim is decided again, voxel by voxel.
    rim = enlarge(dilate(brain, neighbours)) & (magnitude > enlarge(threshold))
    return rim | enlarge(erode(brain, neighbours, beyond=True))


def _block_means(volume: Floats, steps: Array) -> Floats:
    for axis, step in enumerate(steps):
        last = volume.shape[axis] - 1
        starts = np.arange(0, last + 1, step)
        parts = [volume.take(np.minimum(starts + offset, last), axis) for offset in range(step)]
        volume = sum(parts[1:], parts[0]) / np.float32(step)
    return volume


def _otsu(image: Floats) -> float:
    """The threshold that leaves the least variance within the two classes."""
    values = np.sort(image.ravel()[:: 1 + 2 * (image.size // 200_000)]).astype(float)
    values = np.minimum(values, values[int(0.995 * (len(values) - 1))])
    below = np.arange(1, len(values) + 1)
    excess = np.cumsum(values - values.mean())
    return float(values[np.argmax(excess**2 / (below * (len(values) + 1 - below)))])


def _radius(head: Mask, voxel_size_mm: Array) -> float:
    """The radius of a disc as large as the head's largest section, which a thin slab has too."""
    sections = zip(profiles(head), voxel_size_mm, strict=True)
    areas = (counts.max() * voxel_size_mm.prod() / size for counts, size in sections)
    return float(np.sqrt(max(areas) / np.pi))


def reliable_mask(mask: Mask, precision: Floats, unwrapped: Floats) -> Mask:
    """The mask, less those parts of its rim where the signal is lost or the phase turns too fast.

    Both happen next to air. They also happen in veins and bleeds, but these are what the map is
    for, so gaps that are enclosed, or thin and deep, are kept.
    """
    mask = mask & (precision > 0)
    if not mask.any():
        return mask
    good = mask & (precision > _MIN_PRECISION * np.median(precision.ravel()[sample_voxels(mask)]))
    for axis in range(3):
        phase, inside, keep = leading(axis, unwrapped, mask, good)
        gentle = ~((np.abs(phase[1:] - phase[:-1]) > _MAX_PHASE_STEP) & inside[1:] & inside[:-1])
        keep[1:] &= gentle
        keep[:-1] &= gentle
    vein, rim = (sphere(radius, (1, 1, 1), mask.shape) for radius in (_VEIN_VOXELS, _RIM_VOXELS))
    return fill_holes(good | (close(good, vein) & erode(mask, rim, beyond=True))) & mask


def magnitude_edges(magnitude: Floats, mask: Mask, voxel_size_mm: Vector, share: float) -> Edges:
    """Mark the steepest `share` of the magnitude's differences within the mask, one bit per axis."""
    magnitude, mask = as_floats(magnitude), as_mask(mask)
    edges = np.zeros(mask.shape, np.uint8)
    slopes = np.zeros((3, *mask.shape), np.float32)
    axes = [axis for axis in range(3) if mask.shape[axis] > 1]
    for axis in axes:
        image, inside, slope = leading(axis, magnitude, mask, slopes[axis])
        np.subtract(image[1:], image[:-1], out=slope[:-1], where=inside[1:] & inside[:-1])
        np.abs(slope, out=slope)
        slope /= np.float32(voxel_size_mm[axis])
    if share > 0 and axes:
        threshold = np.quantile(slopes.reshape(3, -1)[:, sample_voxels(mask)][axes], 1 - share)
        for axis in axes:
            edges |= (slopes[axis] > threshold).view(np.uint8) << axis
    return edges
