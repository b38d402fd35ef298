"""A scan on a small grid, where checks of the whole head cost little."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, Floats, Mask, Shape, Vector, corner, leading, pad_to

from ..dipole import Dipole
from ..shear import AXIS_PAIRS, ShearedVoxel, edge_cosines, inverse_metric

# A whole brain then has voxels of about 2 mm.
_MOST_VOXELS = 400_000


class CoarseScan(NamedTuple):
    field: Floats
    """The total field in ppm."""
    magnitude: Floats
    mask: Mask
    voxel_size_mm: tuple[float, ...]
    inner: Mask
    """The voxels whose Laplacian needs none outside the mask."""
    laplacian: fft.Spectrum
    """The half spectrum of the field's Laplacian in `inner`, to which sources outside the mask add nothing."""
    padded_shape: Shape
    """The grid of that spectrum."""


def coarse_scan(
    field: Floats, magnitude: Floats, mask: Mask, voxel_size_mm: Vector, most_voxels: int = _MOST_VOXELS
) -> CoarseScan:
    """Average voxels into larger ones. `magnitude` is the last echo's, and `mask` is where the field is reliable."""
    sizes, factors = np.asarray(voxel_size_mm, float), np.ones(3, int)
    count = np.count_nonzero(mask)
    while count > most_voxels * factors.prod():
        edges = np.where(4 * (factors + 1) <= mask.shape, sizes * factors, np.inf)
        if np.isinf(edges.min()):
            break
        # Axes that tie are treated alike, so that their order does not matter.
        factors += edges < 1.01 * edges.min()
    sizes = sizes * factors
    mask = _sums(mask, factors)
    field, magnitude = (_sums(volume, factors) * mask / np.float32(factors.prod()) for volume in (field, magnitude))

    inner, laplacian = mask.copy(), np.zeros(mask.shape, np.float32)
    metric = inverse_metric(voxel_size_mm)
    for axis in range(3):
        values, inside, keep, total = leading(axis, field, mask, inner, laplacian)
        total[1:-1] += np.diff(values, 2, axis=0) * np.float32(metric[axis, axis] / sizes[axis] ** 2)
        keep[1:-1] &= inside[2:] & inside[:-2]
        keep[[0, -1]] = False
    for pair in (pair for pair in AXIS_PAIRS if metric[pair]):
        values, total = (np.moveaxis(volume, pair, (0, 1)) for volume in (field, laplacian))
        inside, keep = (np.moveaxis(volume, pair, (0, 1)) for volume in (mask, inner))
        steps, both = values[2:] - values[:-2], inside[2:] & inside[:-2]
        total[1:-1, 1:-1] += (steps[:, 2:] - steps[:, :-2]) * np.float32(metric[pair] / 2 / sizes[[*pair]].prod())
        keep[1:-1, 1:-1] &= both[:, 2:] & both[:, :-2]
    voxel = ShearedVoxel.of(sizes, edge_cosines(voxel_size_mm))
    shape = fft.fast_shape(mask.shape, 4)
    return CoarseScan(field, magnitude, mask, voxel, inner, fft.forward(pad_to(laplacian * inner, shape)), shape)


def _sums(volume: Array, factors: Array) -> Array:
    """Over boxes of `factors` voxels. For a mask, whether the whole box is in it."""
    combine = np.logical_and if volume.dtype == bool else np.add
    for axis, factor in enumerate(factors):
        stop = volume.shape[axis] // factor * factor
        volume, *others = (volume[(slice(None),) * axis + (slice(i, stop, factor),)] for i in range(factor))
        for other in others:
            volume = combine(volume, other)
    return volume


def rough_chi(scan: CoarseScan, b0_direction: Vector) -> Floats:
    """χ in ppm at scales of two to twenty-five voxels, by a damped division of the field's Laplacian."""
    dipole = Dipole(scan.padded_shape, scan.voxel_size_mm, b0_direction)
    area = np.float32(dipole.voxel_mm**2)
    kernel, energy = dipole.kernel(), dipole.energy() * area
    inverse = -area * np.exp(-energy / 4) / (energy + 1 / 16) * kernel / (kernel**2 + 0.01)
    return scipy.fft.irfftn(scan.laplacian * inverse, scan.padded_shape)[corner(scan.mask.shape)]
