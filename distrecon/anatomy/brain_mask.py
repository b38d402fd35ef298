"""Where the brain is in a magnitude image."""

import math

import numpy as np

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.window import Window
from distrecon.numerics.arrays import Floats, Mask, Shape, Vector, bounding_box, sample_voxels
from distrecon.numerics.morphology import fill_holes, largest_piece, within
from distrecon.numerics.separable import along_axes, resample, resampling

from .brain_core import AIR, SKULL_AND_SCALP, find_core
from .brain_surface import find_surface
from .coarse_grid import CoarseGrid, cubic_shape
from .shading import head_level, tissue_level

# The head and its shading are found on a grid of about this many voxels across.
_SURVEY_VOXELS = 40
# Shares of the head's radius.
_SHADING_SIGMA = 0.25
_NO_AIR_LEVEL, _NEARLY_ALL = 0.6, 0.9
_WIDEST_HEAD_MM = 250


def brain_mask(magnitude: Floats, voxel_size_mm: Vector) -> Mask:
    """Find the brain in an image whose skull is darker than the brain. An image with no air in it is all brain.

    The coil's shading is divided out, and the core of the brain is found as what a large ball can sweep.
    The core and the rest of the head then share out the voxels between them, and the edge is decided voxel by voxel.
    No length is in mm, so only the proportions of a voxel matter.
    """
    image, sizes = np.ascontiguousarray(magnitude, np.float32), np.asarray(voxel_size_mm, float)
    if not np.isfinite(image.sum()):
        image = np.nan_to_num(image, posinf=0, neginf=0)
    across_mm = float(np.median(sizes * image.shape))
    survey_mm = max(across_mm / _SURVEY_VOXELS, sizes.min())
    survey = resample(image, cubic_shape(image.shape, sizes, survey_mm))
    level = head_level(survey, _SURVEY_VOXELS / 8)
    if level is None or np.mean(survey > _NO_AIR_LEVEL * level) > _NEARLY_ALL:
        return np.full(image.shape, image.max() > 0)

    head = survey > AIR * level
    radius_mm = min(survey_mm * _inner_radius(head), across_mm / 2)
    box = bounding_box(within(head, 2))
    place = _rescale(box, survey.shape, image.shape)
    grid = CoarseGrid.of(image[place].shape, sizes, radius_mm)
    mask = np.zeros(image.shape, bool)
    mask[place] = _brain_in_head(image[place], grid, level[box], _SHADING_SIGMA * radius_mm / survey_mm)
    return mask


def brain_on(grid: Grid, magnitude: Floats) -> Mask:
    """Run `brain_mask`, with the same result in whichever axis order the image was saved."""
    whole = Window.whole(grid)
    return whole.put(brain_mask(whole.take(magnitude), whole.lengths(grid.voxel_size_mm)))


def check_is_head(name: str, grid: Grid, magnitude: Floats, brain: Mask) -> None:
    """Refuse an automatic mask if the body around it is too wide for a head.

    The width is taken from left to right through the mask's centre, so shoulders below a head do not count.
    """
    # With no orientation, the voxel size is often a placeholder too. A block with no air has no width to measure.
    if grid.code == 0 or not 0 < np.count_nonzero(brain) < _NEARLY_ALL * brain.size:
        return
    index = np.unravel_index(sample_voxels(np.ascontiguousarray(brain)), brain.shape)
    across, _, up = grid.nearest_axes()[0]
    tissue = magnitude.take([int(np.median(index[up]))], up) > AIR * np.median(magnitude[index])
    # The largest piece leaves out the arms, and its holes are dark organs.
    body = fill_holes(largest_piece(within(tissue, 1)))
    width_mm = np.count_nonzero(body, axis=across).max() * grid.voxel_size_mm[across]
    if width_mm > _WIDEST_HEAD_MM:
        raise InputError(
            f"{name}: the body is about {width_mm:.0f} mm wide, so this is not a head, and only a brain is found "
            "automatically. Give the organ with --mask. If it is a head, check the voxel size in the header"
        )


def _inner_radius(head: Mask) -> float:
    """Measure the largest ball in the head, in voxels. Neither a slab's faces nor a long neck change it."""
    import scipy.ndimage

    solid = fill_holes(~within(~within(head, 2), 2))
    return math.inf if solid.all() else float(scipy.ndimage.distance_transform_edt(solid).max())


def _rescale(box: tuple[slice, ...], old: Shape, new: Shape) -> tuple[slice, ...]:
    """Find the smallest box of a grid of shape `new` that holds one of a grid of shape `old`."""
    return tuple(slice(b.start * n // o, -(-b.stop * n // o)) for b, o, n in zip(box, old, new, strict=True))


def _brain_in_head(image: Floats, grid: CoarseGrid, level: Floats, sigma_voxels: float) -> Mask:
    """Find the brain in a box around the head.

    `level` is the brightness of the head's tissue, and `sigma_voxels` its smoothness, on a grid of its own.
    """
    coarse = resample(image, grid.shape)
    flat = coarse / resample(level, grid.shape)
    tissue = find_core(flat, grid).brain & (flat > AIR)
    if not tissue.any():
        return image > 0
    # The level of the brain alone is neither drawn up by fat nor down by bone.
    level = resample(tissue_level(coarse, tissue, level, sigma_voxels), grid.shape)
    flat = coarse / level
    brain, edge = find_surface(find_core(flat, grid), flat, grid)
    if not brain.any():
        return image > 0
    mask = _on_voxels(image, brain, edge * level, grid)
    signal = image > 0
    if np.count_nonzero(mask & signal) > _NEARLY_ALL * np.count_nonzero(signal):
        # The skull was stripped before, and that outline is kept.
        near = resample(grid.dilate(brain, grid.voxels(2 * SKULL_AND_SCALP)), image.shape) > 0.5
        mask = fill_holes(largest_piece(signal & near))
    return mask if (mask & signal).any() else signal


def _on_voxels(image: Floats, brain: Mask, edge: Floats, grid: CoarseGrid) -> Mask:
    """Bring `brain` to the image's own grid. Near the surface, a voxel is in if it is brighter than `edge`."""
    box = _rescale(bounding_box(within(brain, 1)), grid.shape, image.shape)
    matrices = [resampling(old, new)[part] for old, new, part in zip(grid.shape, image.shape, box, strict=True)]
    inside = along_axes(grid.smooth(brain, 0.7), matrices)
    found = (inside > 0.8) | ((inside > 0.3) & (image[box] > along_axes(edge, matrices)))
    found |= (inside > 0.5) & ~within(~within(found, 1), 1)
    mask = np.zeros(image.shape, bool)
    mask[box] = largest_piece(found)
    return mask
