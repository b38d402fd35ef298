"""Binary morphology. Large footprints go by FFT, whose cost does not grow with the radius."""

import math
from collections.abc import Sequence

import numpy as np

from . import fft
from .arrays import Array, Floats, Mask, Shape, Vector, corner, pad_to

# An axis with fewer voxels has no room for a sphere, and is treated slice by slice.
THIN = 5
# A shift of booleans costs about a hundredth of a convolution by FFT.
_MOST_SHIFTS = 64


def sphere(radius: float, voxel_size: Vector, shape: Shape) -> Mask:
    """A footprint for a grid of `shape`. It always holds the centre's direct neighbours."""
    sizes = np.asarray(voxel_size, float)
    limit = 1.001 * radius
    reach = np.clip((limit / sizes).astype(int), 1, np.maximum(1, (np.array(shape) - 1) // 2))
    reach[np.array(shape) < THIN] = 0
    index = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach), indexing="ij"), axis=-1)
    return (np.linalg.norm(index * sizes, axis=-1) <= limit) | (np.abs(index).sum(axis=-1) <= 1)


def erode(mask: Mask, footprint: Mask | Floats, *, beyond: bool = False) -> Mask:
    """The voxels whose whole footprint lies in the mask. `beyond` is the mask's value off the grid."""
    footprint = footprint > 0
    size = np.count_nonzero(footprint)
    if size <= _MOST_SHIFTS:
        return _erode_by_shifts(mask, footprint, beyond)
    shape = fft.fast_shape(mask.shape, tuple(n // 2 for n in footprint.shape))
    counted = pad_to((~mask if beyond else mask).astype(np.float32), shape)
    response = fft.symmetric_response(footprint.astype(np.float32), shape)
    counts = fft.convolve(counted, response, out=counted)[corner(mask.shape)]
    return counts < 0.5 if beyond else counts > size - 0.5


def _erode_by_shifts(mask: Mask, footprint: Mask, beyond: bool) -> Mask:
    padded = np.pad(np.asarray(mask, bool), [(n // 2, n // 2) for n in footprint.shape], constant_values=beyond)
    eroded = np.ones(mask.shape, bool)
    for starts in np.argwhere(footprint):
        eroded &= padded[tuple(slice(start, start + n) for start, n in zip(starts, mask.shape, strict=True))]
    return eroded


def dilate(mask: Mask, footprint: Mask) -> Mask:
    return ~erode(~mask, footprint, beyond=True)


def close(mask: Mask, footprint: Mask) -> Mask:
    """Fill the gaps that the footprint does not fit in, as if the grid went on empty."""
    margins = [(n // 2, n // 2) for n in footprint.shape]
    closed = erode(dilate(np.pad(mask, margins), footprint), footprint)
    return closed[tuple(slice(m, m + n) for (m, _), n in zip(margins, mask.shape, strict=True))]


def within(mask: Mask, radius: float, axes: Sequence[int] = (0, 1, 2)) -> Mask:
    """The voxels that are no more than `radius` voxels from the mask, going along `axes` only.

    For cubic voxels and a radius of a few, this is several times faster than `dilate`.
    """
    limit = int(radius**2 + 1e-6)
    reach = [min(math.isqrt(limit), n - 1) if axis in axes else 0 for axis, n in enumerate(mask.shape)]
    # With an empty margin after each row and plane, a step along any axis is a shift of the flat array.
    shape = (mask.shape[0], mask.shape[1] + reach[1], mask.shape[2] + reach[2])
    padded = np.ones(shape, np.min_scalar_type(2 * limit + 1))
    padded[corner(mask.shape)] = ~mask
    # The squared distance is a sum over the axes, and so is minimised along one after another.
    squares = padded.ravel()
    squares *= limit + 1
    for steps, stride in zip(reach, (shape[1] * shape[2], shape[2], 1), strict=True):
        source = squares.copy()
        for step in range(1, steps + 1):
            moved, shift = source + step**2, step * stride
            np.minimum(squares[shift:], moved[:-shift], out=squares[shift:])
            np.minimum(squares[:-shift], moved[shift:], out=squares[:-shift])
    return padded[corner(mask.shape)] <= limit


def largest_piece(mask: Mask) -> Mask:
    import scipy.ndimage

    labels, count = scipy.ndimage.label(mask)
    return mask if count < 2 else labels == _largest_label(labels)


def _largest_label(labels: Array) -> int:
    """Counted by runs along the last axis, which are far fewer than voxels."""
    flat = labels.ravel()
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    return 1 + int(np.argmax(np.bincount(flat[starts], np.diff(starts, append=flat.size))[1:]))


def fill_holes(mask: Mask) -> Mask:
    """Add what cannot be reached from a face of the grid. Faces across a thin axis do not count."""
    import scipy.ndimage

    labels, count = scipy.ndimage.label(~mask)
    enclosed = np.ones(count + 1, bool)
    for axis, length in enumerate(mask.shape):
        if length >= THIN:
            enclosed[labels.take([0, -1], axis)] = False
    enclosed[0] = True
    return enclosed[labels]
