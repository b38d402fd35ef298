"""Measures the part of a field that no susceptibility explains.

The dipole kernel is zero on a cone in k-space. Whatever the field holds there is noise, or a failure of the model.
The measures take a field whose background a high-pass filter has removed, and the mask in which that is known.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, Floats, Mask, as_floats, bounding_box, sample_voxels
from distrecon.numerics.morphology import THIN, erode, sphere
from distrecon.numerics.statistics import robust_sd

from ..dipole import Dipole
from ..shear import ShearedVoxel, edge_cosines

# The kernel runs from −2/3 to 1/3. Up to this size it counts as zero.
_ON_CONE = 0.03
# The wavelengths that bound the shells, in `length_unit_mm`. The mask blurs longer ones, and shorter are noisy.
_SHELLS = (22.6, 16.0, 11.3, 8.0, 5.7)
_FEWEST_FREQUENCIES = 50
_TAPER_UNITS, _TAPER_VOXELS = 3.0, 1.3
# A source is strong where the field's local power is this many times its median.
_STRONG = 40.0
# Partial volumes and the fit's own errors give a pure dipole field an a of up to this share of √S.
_LEAK = 0.06


class Misfit(NamedTuple):
    """White noise of standard deviation σ, plus a field of the tissue with the spectral density a²/|k|³. In ppm."""

    noise: float
    tissue: float = 0.0
    anatomy: float = 0.0
    """What a is to the tissue's field, this is to χ."""


def length_unit_mm(dipole: Dipole) -> float:
    """Give the unit of the model's lengths. Anatomy is no coarser for being scanned in voxels above 1 mm."""
    return min(dipole.voxel_mm, 1.0)


def measure_misfit(field: Floats, mask: Mask, high_pass: Floats, dipole: Dipole) -> Misfit:
    noise = _noise_sd(field, mask, high_pass, dipole)
    return Misfit(noise, *_amplitudes(field, mask, high_pass, dipole, noise)) if noise else Misfit(1e-12)


def _noise_sd(field: Floats, mask: Mask, high_pass: Floats, dipole: Dipole) -> float:
    """Find the white noise that would leave as much on the cone. Outliers, such as veins, are clipped first."""
    sample = sample_voxels(mask)
    bound = np.float32(3 * robust_sd(field.ravel()[sample]))
    cone = fft.tabulate(lambda rows: 1 / (1 + (dipole.kernel(rows) / np.float32(_ON_CONE)) ** 4), dipole.shape)
    gain = math.sqrt(np.mean((cone * high_pass) ** 2))
    clipped = np.clip(field, -bound, bound)
    return robust_sd(fft.convolve(clipped, cone, out=clipped).ravel()[sample]) / gain if gain else 0.0


def _amplitudes(field: Floats, mask: Mask, high_pass: Floats, dipole: Dipole, noise: float) -> tuple[float, float]:
    """Fit the field's power in each shell of |k| as σ² + (a² + D²S)/|k|³, and give the medians of a and √S.

    The mask's outline smears the spectrum, which fills the cone of even a pure dipole field. The model is therefore
    smeared in the same way before it is fitted.
    """
    if min(mask[bounding_box(mask)].shape) < THIN:
        return 0.0, 0.0
    unit_mm, extent_mm = length_unit_mm(dipole), np.multiply(mask.shape, dipole.voxel_size_mm)
    taper = _taper(field, mask, dipole)
    # A coarse grid holds these wavelengths.
    shape = tuple(np.clip((extent_mm / (0.4 * _SHELLS[-1] * unit_mm)).astype(int), 1, mask.shape))
    index = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in shape[:2]] + [np.arange(shape[2] // 2 + 1)]
    kept, energy = np.ix_(*index), np.square(taper).sum(dtype=float)
    mean = np.float32((field * taper).sum(dtype=float) / taper.sum(dtype=float))
    power = np.abs(fft.forward((field - mean) * taper)[kept].astype(complex)) ** 2 / energy
    overlap = scipy.fft.irfftn(np.abs(fft.forward(taper)[kept].astype(complex)) ** 2, shape)

    def smeared(spectrum: Array) -> Array:
        return np.asarray(scipy.fft.rfftn(scipy.fft.irfftn(spectrum, shape) * overlap / overlap[0, 0, 0]).real)

    cycles = np.sqrt(sum((k / length) ** 2 for k, length in zip(kept, extent_mm, strict=True)))
    passed = high_pass[kept].astype(float) ** 2
    falling = passed * fft.reciprocal((cycles * dipole.voxel_mm) ** 3)
    kernel = Dipole(
        shape, ShearedVoxel.of(extent_mm / shape, edge_cosines(dipole.voxel_size_mm)), dipole.b0_direction
    ).kernel()
    terms = np.stack([smeared(falling), smeared(falling * kernel**2)], axis=-1)
    shells = [
        (cycles * unit_mm > 1 / long) & (cycles * unit_mm <= 1 / short) for long, short in itertools.pairwise(_SHELLS)
    ]
    found = [
        _fit_power(power[shell], terms[shell], noise**2 * passed[shell])
        for shell in shells
        if np.count_nonzero(shell) >= _FEWEST_FREQUENCIES
    ]
    tissue, anatomy = np.maximum(np.median(found, axis=0), 0) if found else (0, 0)
    return math.sqrt(max(tissue - _LEAK**2 * anatomy, 0)), math.sqrt(anatomy)


def _taper(field: Floats, mask: Mask, dipole: Dipole) -> Floats:
    """Fade out the mask's rim, which holds what is left of the background, and strong sources such as bleeds."""
    sigma_mm = max(_TAPER_UNITS * length_unit_mm(dipole), _TAPER_VOXELS * dipole.voxel_mm)
    inside, energy = (
        fft.convolve(volume, lambda rows: dipole.blur(sigma_mm, rows)) for volume in (as_floats(mask), field * field)
    )
    energy *= np.float32(1 / (_STRONG * np.median(energy.ravel()[sample_voxels(mask)])))
    return as_floats(np.maximum(inside - np.float32(0.7) * inside.max(), 0) * mask / (1 + energy * energy))


def _fit_power(power: Array, terms: Array, floor: Array) -> Array:
    """Fit a periodogram as `floor` plus multiples of `terms`. Its scatter is in proportion to its expected value."""
    expected = terms[:, 0]
    for _ in range(6):
        factors = np.linalg.lstsq(terms / expected[:, None], (power - floor) / expected)[0]
        expected = floor + terms @ np.maximum(factors, 0)
    return np.asarray(factors)


def rim_roughness(field: Floats, mask: Mask) -> float:
    """Divide the field's median size in the mask's outer layer by that within. Surface veins are too few to count."""
    deep = erode(mask, sphere(0, (1, 1, 1), mask.shape))
    rim, within = (robust_sd(field.ravel()[sample_voxels(part)]) for part in (mask & ~deep, deep))
    return rim / within if within else 0.0
