"""Resampling and smoothing of a volume as one small matrix along each axis."""

import math
from collections.abc import Sequence

import numpy as np

from .arrays import Array, Floats, Shape
from .runtime.threads import parallel_map

# The matrices are banded, and are applied this many rows at a time so that most of their zeros are skipped.
_ROWS = 16


def resample(volume: Array, shape: Shape) -> Floats:
    """The same field of view in `shape` voxels: means where they are larger, and linear where they are smaller."""
    pairs = zip(volume.shape, shape, strict=True)
    return along_axes(volume, [None if old == new else resampling(old, new) for old, new in pairs])


def resampling(old: int, new: int) -> Floats:
    """The new × old matrix by which `resample` treats one axis."""
    width = max(old / new, 1)
    apart = np.abs(((np.arange(new) + 0.5) * old / new)[:, None] - (np.arange(old) + 0.5))
    return _rows_sum_to_one(np.clip((width + 1) / 2 - apart, 0, 1))


def smooth(volume: Array, sigma_voxels: float, axes: Sequence[int] = (0, 1, 2)) -> Floats:
    """A Gaussian mean along `axes`, taken over the grid alone so that the faces do not darken."""
    matrices: list[Floats | None] = [None, None, None]
    for axis in axes:
        index = np.arange(volume.shape[axis])
        apart = np.abs(index[:, None] - index) / sigma_voxels
        # The tails are cut, since subnormal numbers are very slow to multiply.
        matrices[axis] = _rows_sum_to_one(np.exp(-0.5 * apart**2) * (apart < 4.1))
    return along_axes(volume, matrices)


def along_axes(volume: Array, matrices: Sequence[Floats | None]) -> Floats:
    """Multiply each of the three axes by its matrix, if it has one."""
    result = np.ascontiguousarray(volume, np.float32)
    given = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    # The first axis is the quickest, so it is done while the volume is largest.
    grows = math.prod(matrix.shape[0] / matrix.shape[1] for _, matrix in given) > 1
    for axis, matrix in reversed(given) if grows else given:
        result = _along(result, axis, matrix)
    return result


def _along(volume: Floats, axis: int, matrix: Floats) -> Floats:
    before, after = volume.shape[:axis], volume.shape[axis + 1 :]
    source = volume.reshape(math.prod(before), -1, math.prod(after))
    target = np.empty((len(source), len(matrix), source.shape[2]), np.float32)

    def multiply(start: int) -> None:
        rows = slice(start, start + _ROWS)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        band = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        if source.shape[2] == 1:
            np.matmul(source[:, band, 0], matrix[rows, band].T, out=target[:, rows, 0])
        else:
            np.matmul(matrix[rows, band], source[:, band], out=target[:, rows])

    parallel_map(multiply, range(0, len(matrix), _ROWS))
    return target.reshape(*before, len(matrix), *after)


def _rows_sum_to_one(weights: Array) -> Floats:
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
