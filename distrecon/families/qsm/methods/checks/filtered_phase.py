"""Whether the phase went through the high-pass (homodyne) filter of susceptibility-weighted imaging."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from distrecon.numerics.arrays import Floats, Mask, Vector, leading, sample_voxels
from distrecon.numerics.separable import smooth

from ..background import pdf
from ..unwrap import wrap
from .coarse import CoarseScan, coarse_scan

_PLANES = 12
_LEAST_WIDTH_VOXELS = 20
# In cycles across the brain. A window of 32 or more removes the first band, and leaves much of the second.
_LONG_WAVES, _SHORT_WAVES = (1, 2.5), (5, 10)
_LEAST_COHERENCE, _MOST_MEAN_RAD = 0.5, 0.15
# Noise has a redness of 1, and a background above 4. Noise and tissue have a rim of 1.
_BELOW_NOISE, _BELOW_BACKGROUND, _MOST_RIM = 0.65, 2.2, 1.3
# At about 5 mm, a head's local share is up to 0.15 after a third-order shim, and 0.3 to 1 after a filter.
_COARSE_VOXELS, _MOST_LOCAL_SHARE = 40_000, 0.27


class _Planes(NamedTuple):
    redness: float
    """The amplitude of long waves in the phase over that of short ones."""
    rim: float
    """The median size of the phase at the mask's edge over that within. A bleed changes too little of the edge."""


def is_high_pass_filtered(
    magnitude: Floats, phase: Floats, mask: Mask, reliable: Mask, voxel_size_mm: Vector, b0_direction: Vector
) -> bool:
    """Judge one echo, with its wrapped phase in radians.

    The model: the filter leaves a phase near zero, and of the background field only a band along the brain's surface.
    A narrow kernel leaves that band without the background's long waves. A wide one looks like a good shim, but
    what a shim leaves is still the field of sources outside the brain, and the filter's band is not. A simulation
    may have had no background: the filter then shows only if it has left the long waves weaker than those of noise.
    """
    index = np.unravel_index(sample_voxels(mask, 4000), mask.shape)
    total = np.sum(magnitude[index] * np.exp(1j * phase[index]))
    if abs(total) <= _LEAST_COHERENCE * magnitude[index].sum():
        return False
    mean = float(np.angle(total))
    views = list(filter(None, (_planes(axis, magnitude, phase, mean, mask, voxel_size_mm) for axis in range(3))))
    if any(view.redness < (_BELOW_BACKGROUND if view.rim > _MOST_RIM else _BELOW_NOISE) for view in views):
        return True
    # Where a file stores the phase from 0 to 2π, zero may have become π.
    if abs(np.sin(mean)) > _MOST_MEAN_RAD or not any(view.rim > _MOST_RIM for view in views):
        return False
    coarse = coarse_scan(wrap(phase - np.float32(mean)), magnitude, reliable, voxel_size_mm, _COARSE_VOXELS)
    return _local_share(coarse, b0_direction) > _MOST_LOCAL_SHARE


def _local_share(scan: CoarseScan, b0_direction: Vector) -> float:
    """Measure the share of the smoothed field that no sources outside the mask explain."""
    if not scan.inner.any():
        return 0
    local = pdf(scan.field, scan.mask, scan.voxel_size_mm, b0_direction)
    weights = smooth(local.mask, 1)[local.mask]
    smoothed = (smooth(field * local.mask, 1)[local.mask] / weights for field in (local.field, scan.field))
    left, whole = (np.median(np.abs(values - np.median(values))) for values in smoothed)
    return float(left / (whole + 1e-20))


def _planes(
    axis: int, magnitude: Floats, phase: Floats, mean_phase: float, mask: Mask, voxel_size_mm: Vector
) -> _Planes | None:
    """Measure the planes across `axis`. Return None if they are too small to judge."""
    magnitude, phase, mask = leading(axis, magnitude, phase, mask)
    areas, sizes = np.count_nonzero(mask, axis=(1, 2)), np.delete(voxel_size_mm, axis)
    width_mm = np.sqrt(areas.max() * sizes.prod())
    if min(*mask.shape[1:], width_mm / sizes.max()) < _LEAST_WIDTH_VOXELS:
        return None
    large = np.flatnonzero(areas > 0.3 * areas.max())
    chosen = large[np.unique(np.linspace(0, len(large) - 1, _PLANES).astype(int))]
    mask = mask[chosen]
    # The imaginary part has the same noise everywhere, which the phase has not.
    image = magnitude[chosen] * np.sin(phase[chosen] - mean_phase) * mask
    rim = mask & ~ndimage.minimum_filter(mask, (1, 5, 5), mode="constant")
    if not image[mask & ~rim].any():
        return None

    shape = [scipy.fft.next_fast_len(n + 8, real=True) for n in mask.shape[1:]]
    cycles = width_mm * np.hypot(np.fft.fftfreq(shape[0], sizes[0])[:, None], np.fft.rfftfreq(shape[1], sizes[1]))
    power = np.abs(scipy.fft.rfft2(image / np.abs(image).max(), shape)) ** 2
    long, short = (
        power[:, (cycles >= low) & (cycles < high)].mean(axis=1) for low, high in (_LONG_WAVES, _SHORT_WAVES)
    )
    outer, inner = np.median(np.abs(image[rim])), np.median(np.abs(image[mask & ~rim]))
    return _Planes(float(np.sqrt(np.median(long / (short + 1e-20)))), float(outer / (inner + 1e-20)))
