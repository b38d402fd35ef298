"""The bulk of the brain: the part of a flattened image, in which tissue is near 1, that a large ball can sweep.

The ball fits neither in the scalp nor through the gaps in the skull.
"""

from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Floats, Mask, leading
from distrecon.numerics.morphology import largest_piece, within

from .coarse_grid import CoarseGrid

AIR = 0.4
"""What is darker than this share of the tissue's level is air or bone."""
# Lengths are shares of the head's radius.
BALL = 0.12
SMALL_BALL = 0.07
SKULL_AND_SCALP = 0.2

_THRESHOLDS = np.linspace(0.85, AIR, 7).tolist()
_MOST_GROWTH, _MOST_OPEN = 0.1, 0.3
# Shares: of the largest piece's size, of a piece's surface, and of its section.
_LEAST_RIVAL = 0.1
_LEAST_CONTACT, _BROAD_CONTACT = 0.15, 0.2
_LEAST_OVERLAP = 0.7
_LEAST_DEPTH = 0.8


class Core(NamedTuple):
    brain: Mask
    others: Mask
    """What else the ball fits in: the eyes, the neck, the tongue."""
    bright: Mask
    threshold: float


def find_core(flat: Floats, grid: CoarseGrid) -> Core:
    """Lower the threshold until the core stops growing, and is mostly walled in by something dark.

    Above that, the threshold cuts the brain itself to pieces. Far below it, a bright skull lets the scalp in.
    """
    cores, faults = [_core_at(flat, grid, _THRESHOLDS[0])], []
    for threshold in _THRESHOLDS[1:]:
        cores.append(_core_at(flat, grid, threshold))
        before, after = (core.brain for core in cores[-2:])
        growth = 1 - _share(before & after, before | after)
        wall = grid.dilate(after, 2) & ~grid.dilate(after, 1)
        bright = cores[-1].bright
        open_share = _share(bright & grid.dilate(grid.dilate(after, 1) & bright, 1), wall)
        faults.append(max(growth / _MOST_GROWTH, open_share / _MOST_OPEN))
        if faults[-1] < 1:
            break
    return cores[1 + int(np.argmin(faults))]


def _share(part: Mask, whole: Mask) -> float:
    return int(np.count_nonzero(part & whole)) / max(int(np.count_nonzero(whole)), 1)


def _core_at(flat: Floats, grid: CoarseGrid, threshold: float) -> Core:
    import scipy.ndimage

    # The skull is a dark sheet. Dark points and lines are noise and veins, and must not stop the ball.
    dark = flat <= threshold
    bright = ~dark | (grid.smooth(dark, 1) < 0.25)
    ball = grid.voxels(BALL)
    centres = grid.erode(bright, ball)
    labels, count = scipy.ndimage.label(centres)
    if count == 0:
        return Core(largest_piece(bright), centres, bright, threshold)
    if count == 1:
        brain = grid.dilate(centres, ball)
    else:
        sizes = np.bincount(labels[centres])
        pieces = [grid.dilate(labels == label, ball) for label in np.flatnonzero(sizes > 0.02 * sizes.max())]
        brain = _join(pieces, flat, grid)
    if grid.thick_axis is not None:
        brain = _slice_by_slice(brain, bright, grid, grid.thick_axis)
    return Core(brain, grid.dilate(centres & ~brain, ball) & ~brain, bright, threshold)


def _join(pieces: list[Mask], flat: Floats, grid: CoarseGrid) -> Mask:
    """Pick the piece that is the brain, and add those that only a fissure or a membrane parts from it."""

    def cover(piece: Mask) -> float:
        around = grid.dilate(piece, grid.voxels(SKULL_AND_SCALP) + 1) & ~grid.dilate(piece, 1)
        return 0.1 + _share(flat > AIR, around)

    def likeness(piece: Mask) -> float:
        # The shoulders may be larger but lie in air. So may a mouse's muscles, which are wrapped around its skull.
        return float(np.cbrt(np.count_nonzero(piece)) * cover(piece) * _roundness(piece) ** 2)

    pieces = sorted(pieces, key=np.count_nonzero, reverse=True)
    rivals = [piece for piece in pieces if np.count_nonzero(piece) > _LEAST_RIVAL * np.count_nonzero(pieces[0])]
    brain = max(rivals, key=likeness) if len(rivals) > 1 else rivals[0]
    for piece in [piece for piece in pieces if piece is not brain]:
        contact = _share(grid.dilate(brain, 2), grid.dilate(piece, 2) & ~piece)
        # A gap as dark as bone may yet be a fissure or a lost slice, if both sides lie as deep and fit together.
        if contact > _LEAST_CONTACT and (depth := cover(piece) / cover(brain)) > _LEAST_DEPTH:
            is_broad = contact > _BROAD_CONTACT and depth >= 1
            if is_broad or _roundness(grid.close(brain | piece, 2)) > _roundness(brain):
                brain = brain | piece
    return brain


def _roundness(piece: Mask) -> float:
    """Compare a piece's size with that of an ellipsoid with the same second moments, up to a constant factor."""
    index = np.array(np.unravel_index(np.flatnonzero(piece), piece.shape))
    return float(index.shape[1] / np.sqrt(np.linalg.det(np.cov(index, bias=True) + np.eye(3) / 12)))


def _slice_by_slice(brain: Mask, bright: Mask, grid: CoarseGrid, axis: int) -> Mask:
    """Go outwards from the largest section, and keep the pieces of each slice that lie over those of the last.

    The brain narrows towards its ends, where the scalp, the face and the neck do not.
    """
    import scipy.ndimage

    small = grid.voxels(SMALL_BALL)
    ends = grid.dilate(grid.erode(bright, small), small) & ~brain
    kept = np.zeros_like(brain)
    sections, tips, result = leading(axis, brain, ends, kept)
    middle = int(np.argmax(sections.sum(axis=(1, 2))))
    result[middle] = sections[middle]
    for step, stop in ((1, len(result)), (-1, -1)):
        for index in range(middle + step, stop, step):
            last = within(result[index - step][None], grid.voxels(BALL))[0]
            for candidates, below in ((sections[index], last), (tips[index], result[index - step])):
                labels, count = scipy.ndimage.label(candidates)
                sizes, over = (np.bincount(part, minlength=count + 1) for part in (labels.ravel(), labels[below]))
                result[index] |= (over > _LEAST_OVERLAP * sizes)[labels] & candidates
    return kept
