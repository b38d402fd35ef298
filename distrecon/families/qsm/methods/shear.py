"""The geometry of a grid whose axes are not at right angles, as after a tilted gantry or an affine registration."""

from typing import Self

import numpy as np

from distrecon.numerics.arrays import Array, Vector

# Headers round their directions to about 1e-5.
_LEAST_COSINE = 1e-3
AXIS_PAIRS = ((0, 1), (0, 2), (1, 2))


class ShearedVoxel(tuple[float, ...]):
    """A `voxel_size_mm` that also holds the cosines between the voxel's edges, as a 3×3 matrix.

    The dipole kernel and the Laplacians read them. To all other code it is a tuple of three lengths.
    """

    cosines: Array

    @classmethod
    def of(cls, voxel_size_mm: Vector, cosines: Array) -> Self | tuple[float, ...]:
        """Join lengths and cosines. Edges at right angles give a plain tuple."""
        lengths = tuple(map(float, voxel_size_mm))
        if np.abs(cosines - np.eye(3)).max() < _LEAST_COSINE:
            return lengths
        voxel = cls(lengths)
        voxel.cosines = cosines
        return voxel


def edge_cosines(voxel_size_mm: Vector) -> Array:
    """Return the cosines between a voxel's edges."""
    return voxel_size_mm.cosines if isinstance(voxel_size_mm, ShearedVoxel) else np.eye(3)


def inverse_metric(voxel_size_mm: Vector) -> Array:
    """Return the G for which |k|² = qᵀGq and ∇² = Σ Gᵢⱼ∂ᵢ∂ⱼ, with q and ∂ per mm along the grid's axes."""
    return np.linalg.inv(edge_cosines(voxel_size_mm))
