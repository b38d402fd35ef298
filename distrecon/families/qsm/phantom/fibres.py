"""The field of white matter's fibres, which no map of scalar susceptibility explains."""

import numpy as np
import scipy.fft

from distrecon.anatomy.head_detailed import Texture
from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Vector, as_floats, corner

# In ppm. They are set so that the field's power on the dipole kernel's cone is that of real heads.
ANISOTROPY = 0.022
"""χ along the fibres, less χ across them."""
SHIFT_ALONG, SHIFT_ACROSS = 0.004, -0.013
"""The frequency shift of water among fibres that run along B0, and across it."""


def fibre_directions(axes: list[Floats], rng: np.random.Generator) -> Floats:
    """Draw a unit vector for each voxel, on a new first axis. Bundles are 2 to 16 mm wide."""
    vectors = np.stack([Texture(axes, rng)[:] for _ in range(3)])
    return as_floats(vectors / np.linalg.norm(vectors, axis=0))


def anisotropy_field(excess: Floats, directions: Floats, voxel_size_mm: Vector, b0_direction: Vector) -> Floats:
    """Compute the field of the traceless susceptibility tensor `excess`·(nnᵀ − I/3), where n is `directions`.

    With b along B0, the magnetisation is M = χb, and its field is b·M/3 − (k·b)(k·M)/|k|².
    """
    shape = fft.fast_shape(excess.shape, max(excess.shape) // 4)
    b = as_floats(np.divide(b0_direction, np.linalg.norm(b0_direction)))
    sides = zip(shape, voxel_size_mm, fft.half_shape(shape), strict=True)
    k = np.ix_(*(as_floats(np.fft.fftfreq(n, size)[:kept]) for n, size, kept in sides))
    along = (k[0] * b[0] + k[1] * b[1] + k[2] * b[2]) * fft.reciprocal(k[0] ** 2 + k[1] ** 2 + k[2] ** 2)
    cosine, spectrum = np.tensordot(b, directions, 1), np.zeros(fft.half_shape(shape), np.complex64)
    for axis in range(3):
        magnetisation = excess * (directions[axis] * cosine - b[axis] / 3)
        spectrum += (b[axis] / 3 - along * k[axis]) * scipy.fft.rfftn(magnetisation, shape)
    spectrum[0, 0, 0] = 0
    return as_floats(scipy.fft.irfftn(spectrum, shape)[corner(excess.shape)])


def fibre_field(white: Floats, directions: Floats, voxel_size_mm: Vector, b0_direction: Vector) -> Floats:
    """Add the field of anisotropic χ and the microstructural shift, in ppm. `white` is each voxel's share of fibres."""
    along = np.tensordot(as_floats(b0_direction), directions, 1) ** 2
    shift = white * (SHIFT_ACROSS + (SHIFT_ALONG - SHIFT_ACROSS) * along)
    return as_floats(shift + anisotropy_field(ANISOTROPY * white, directions, voxel_size_mm, b0_direction))
