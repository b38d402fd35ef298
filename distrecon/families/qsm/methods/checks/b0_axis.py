"""The direction of B0, as the field itself shows it."""

import numpy as np

from distrecon.numerics.arrays import Vector, sample_voxels

from ..shear import edge_cosines
from .coarse import CoarseScan

_DIRECTIONS = 400
_SHELLS = 12


def b0_error_degrees(scan: CoarseScan, b0_direction: Vector) -> float:
    """Estimate the angle from the stated B0 to the field's own, to about 10°. Return 0 unless that fits far better.

    The model: whatever χ is, its field has no power on the cone at the magic angle to B0. So within each
    shell of k-space, the logarithm of the power follows that of the squared dipole kernel.
    """
    if min(scan.mask.shape) < 16 or not scan.inner.any():
        return 0
    axes = [np.fft.fftfreq(n, size) for n, size in zip(scan.padded_shape, scan.voxel_size_mm, strict=True)]
    axes[2] = np.abs(axes[2][: scan.laplacian.shape[2]])
    # As a share of the highest frequency that every axis has.
    radius = np.sqrt(sum(k.astype(np.float32) ** 2 for k in np.ix_(*axes))) * 2 * max(scan.voxel_size_mm)
    index = np.unravel_index(sample_voxels((radius > 0.15) & (radius < 0.6), 3000), radius.shape)
    k = np.array([axis[i] for axis, i in zip(axes, index, strict=True)])
    # The Laplacian of finite differences favours the grid's diagonals, so it is divided out.
    gain = ((np.sin(np.pi * k.T * scan.voxel_size_mm) / scan.voxel_size_mm) ** 2).sum(axis=1)
    power = np.log(np.abs(scan.laplacian[index] / gain) ** 2 + 1e-20)
    shell = (radius[index] / 0.6 * _SHELLS).astype(int)
    power -= (np.bincount(shell, power) / np.maximum(np.bincount(shell), 1))[shell]

    height, turn = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS, np.arange(_DIRECTIONS) * np.pi * (3 - 5**0.5)
    spiral = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    # On a sheared grid, this leads to axes that are at right angles.
    upright = np.linalg.inv(np.linalg.cholesky(edge_cosines(scan.voxel_size_mm)))
    k, stated = upright @ k, upright @ b0_direction
    directions = np.vstack([stated / np.linalg.norm(stated), spiral])
    cosines = directions.astype(np.float32) @ (k / np.linalg.norm(k, axis=0)).astype(np.float32)
    expected = np.log((1 / 3 - cosines**2) ** 2 + 0.005)
    fits = expected @ power.astype(np.float32) / (len(power) * expected.std(axis=1) * power.std() + 1e-20)
    best = int(fits.argmax())
    clear = fits[best] > 1.5 * fits[0] and fits[best] - max(fits[0], 0) > 6 / np.sqrt(len(power))
    return float(np.degrees(np.arccos(min(abs(directions[best] @ directions[0]), 1)))) if clear else 0
