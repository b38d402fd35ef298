"""The brain's outline, found by letting its core and the rest of the head compete for the voxels between them.

The rule is that of relative fuzzy connectedness: a voxel belongs to the side from which the brightest path leads to it,
where a path is as bright as its darkest voxel. So the outline lies in the darkest layer between brain and other tissue,
however faint that is, and the brain's signal is followed as it fades towards air.
"""

import numpy as np

from distrecon.numerics.arrays import Floats, Mask, leading
from distrecon.numerics.morphology import THIN, fill_holes

from .brain_core import BALL, SMALL_BALL, Core
from .coarse_grid import CoarseGrid

# How far the brain may lie from its core, in head radii.
_MARGIN = 0.18
# The length of the brain's paths, in head radii. A path dims by `_PATH_LOSS` for each one, so that even
# tissue is shared out by distance.
_REACH, _PATH_LOSS = 0.7, 0.15
# Tissue that is this much brighter than the best path to it lies behind a wall.
_DIP = 1.5
# How far up from the brightness of the skull to that of the brain a sharp edge lies, and a slow fade ends.
_EDGE, _FADE = 0.45, 0.22


def find_surface(core: Core, flat: Floats, grid: CoarseGrid) -> tuple[Mask, float]:
    """Return the brain, and the brightness of its edge in the flattened image."""
    brain = _solid(core.brain, grid)
    skull = _skull_level(brain, flat, grid)
    edge, fade = (skull + share * (1 - skull) for share in (_EDGE, _FADE))
    tissue = np.minimum(flat, 1) * (flat > fade)
    inside = grid.erode(brain, grid.voxels(BALL))
    from_inside = _brightest_path(inside, tissue, _REACH, grid)

    # The rest of the head lies beyond the skull: far from the core, or behind a dark layer.
    # Far tissue that the brain's paths follow to its end is brain, such as the tip of a lobe.
    far = (core.others | ~grid.dilate(brain, grid.voxels(_MARGIN))) & (tissue > 0)
    outside = _pieces_with(far, from_inside == 0) | (~brain & (tissue > _DIP * from_inside))
    from_outside = _brightest_path(outside, tissue * ~inside, BALL + 2 * _MARGIN, grid)

    found = (from_inside > from_outside) | (brain & (from_outside == 0))
    small = grid.voxels(SMALL_BALL)
    without_spurs = brain | grid.dilate(grid.erode(grid.close(found, 1), small), small + 1)
    return _solid(found & without_spurs, grid), edge


def _pieces_with(mask: Mask, seeds: Mask) -> Mask:
    """Pick the connected pieces of a mask that hold a seed."""
    import scipy.ndimage

    labels, count = scipy.ndimage.label(mask)
    return (np.bincount(labels[seeds], minlength=count + 1) > 0)[labels] & mask


def _brightest_path(seeds: Mask, image: Floats, reach: float, grid: CoarseGrid) -> Floats:
    """Compute how bright the best path from the seeds to each voxel is, within `reach` head radii."""
    best, loss = image * seeds, np.float32(_PATH_LOSS / grid.head_radius)
    for _ in range(round(grid.voxels(reach))):
        beside = np.zeros_like(best)
        for axis in grid.axes:
            source, target = leading(axis, best, beside)
            np.maximum(target[1:], source[:-1], out=target[1:])
            np.maximum(target[:-1], source[1:], out=target[:-1])
        np.maximum(best, np.minimum(beside, image) - loss, out=best)
    return best


def _skull_level(brain: Mask, flat: Floats, grid: CoarseGrid) -> float:
    """Measure the brightness of the darkest layer around the brain, which a short echo leaves far from zero."""
    near, far = grid.dilate(brain, 1), grid.dilate(brain, 2)
    layers = [flat[layer] for layer in (near & ~brain, far & ~near) if layer.any()]
    return float(np.clip(min((np.median(layer) for layer in layers), default=0), 0, 1))


def _solid(brain: Mask, grid: CoarseGrid) -> Mask:
    """Close the clefts and fill the holes, including those that the field of view cuts open."""
    brain = grid.close(brain, grid.voxels(SMALL_BALL))
    if min(brain.shape) >= THIN:
        for axis in range(3):
            (planes,) = leading(axis, brain)
            for face in (planes[:1], planes[-1:]):
                face[...] = fill_holes(face)
    return fill_holes(brain)
