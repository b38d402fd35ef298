"""Lowers the noise of a fitted field, from the smoothness of the phase at time zero.

A line through each voxel's echoes has two unknowns, and their errors go together: where noise has raised the
intercept, it has lowered the slope. The true intercept is the coil's phase, which the neighbours know too. So a
voxel's departure from them tells the error of its slope. That about halves the noise of a scan with short echoes.
"""

from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, sample_voxels
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import for_slabs, parallel_map
from distrecon.numerics.statistics import robust_sd

_REACH = 2
# Each stands for two opposite neighbours in a plane, whose mean is right whatever the gradient.
_PAIRS = np.array([(a, b) for a in range(_REACH + 1) for b in range(-_REACH, _REACH + 1) if (a, b) > (0, 0)])
# Neighbours that disagree by this much more than is typical lie at a vessel, or at a singularity of the coil's phase.
_DISAGREEMENT = 9
_FEWEST_PAIRS = 3
# The share of the anatomy's fine structure at whose loss the correction is halved.
_MOST_FLATTENING = 0.05


class Intercepts(NamedTuple):
    radians: Floats
    weight: Floats
    """In proportion to the inverse of their variance. Zero where there is no fit."""
    leverage: Floats
    """By how many Hz the fitted frequency rises if the intercept is held one radian lower."""


def steady_frequency(frequency_hz: Floats, intercepts: Intercepts) -> None:
    """Correct the frequency in place.

    Neighbours are taken within a plane, since each slice of a 2-D scan has an offset of its own. The correction is
    scaled to leave the smoothest field, so it fades out where the intercept is not smooth after all.
    """
    fitted = intercepts.weight > 0
    radians, weight, uncorrected = parallel_map(lambda volume: np.pad(volume, _REACH), [*intercepts[:2], frequency_hz])
    strides = np.array(radians.strides) // radians.itemsize

    def departures(
        values: Floats, voxels: Array, plane: Array, usual: float = np.inf, turn: float = 2 * np.pi
    ) -> Array:
        found = np.zeros((2, len(voxels)), np.float32)
        _departures(values.ravel(), weight.ravel(), voxels, _PAIRS @ plane, np.float32(usual), np.float32(turn), found)
        return found

    picks = sample_voxels(fitted)
    sample = (np.array(np.unravel_index(picks, fitted.shape)).T + _REACH) @ strides
    planes = [np.delete(strides, axis) for axis in range(3) if min(np.delete(fitted.shape, axis)) > 2 * _REACH]
    if not planes or not len(picks):
        return
    # The first plane is the axial one. Another must be clearly smoother, so that noise does not choose.
    # Unlike a median, the mean sees the one step between two bands of simultaneous slices.
    roughness = [np.abs(departures(radians, sample, plane)[0]).mean() for plane in planes]
    plane = planes[int(np.flatnonzero(np.array(roughness) <= 1.1 * min(roughness))[0])]
    departure, scatter = departures(radians, sample, plane)
    if not scatter.any():
        return

    change = departure * intercepts.leverage.ravel()[picks]
    ripple = departures(uncorrected, sample, plane, turn=1e30)[0]
    share = _useful_share(change, ripple)
    limit = _DISAGREEMENT * float(np.median(scatter[scatter > 0]))

    def correct(slab: slice) -> None:
        planes = weight[slab.start + _REACH : slab.stop + _REACH]
        voxels = np.flatnonzero(planes > 0) + (slab.start + _REACH) * strides[0]
        departure, inside = departures(radians, voxels, plane, limit)[0], fitted[slab]
        frequency_hz[slab][inside] += np.float32(share) * departure * intercepts.leverage[slab][inside]

    for_slabs(correct, fitted.shape)


def _useful_share(change: Array, ripple: Array) -> float:
    """Of the correction `change`, given the fine structure `ripple` of the uncorrected field.

    If the intercept's departures are noise, all of the correction leaves the smoothest field. If less does, they hold
    something else too. If more does, they hold the anatomy itself, as when the first echo's phase was taken out of all
    echoes, and the correction would flatten it.
    """
    usual = (np.abs(change) < 3 * robust_sd(change)) & (np.abs(ripple) < 5 * robust_sd(ripple))
    change, ripple = change[usual].astype(float), ripple[usual].astype(float)
    if not change.any():
        return 0.0
    best = -(change @ ripple) / (change @ change)
    flattening = max(best - 1, 0) * (change @ change) / max(np.sum((ripple + change) ** 2), 1e-300)
    return float(np.clip(best, 0, 1) / (1 + min(flattening / _MOST_FLATTENING, 1e6) ** 2))


@kernel
def _departures(
    values: Floats, weight: Floats, voxels: Array, steps: Array, usual: np.float32, turn: np.float32, found: Floats
) -> None:
    """Each voxel less its pairs' weighted mean, modulo `turn`; and their variance, which damps it above `usual`."""
    for place, voxel in enumerate(voxels):
        total = first = second = np.float32(0)
        count = 0
        for step in steps:
            # Numba spares an unsigned index the test for counting from the end.
            before, after = np.uintp(voxel - step), np.uintp(voxel + step)
            bend = values[voxel] + values[voxel] - values[after] - values[before]
            gap = np.float32(0.5) * (bend - turn * np.rint(bend / turn))
            trust = min(weight[after], weight[before])
            total, first, second = total + trust, first + trust * gap, second + trust * gap * gap
            count += trust > 0
        if count >= _FEWEST_PAIRS:
            mean = first / total
            found[1, place] = scatter = max(second / total - mean * mean, np.float32(0))
            found[0, place] = mean * usual / scatter if scatter > usual else mean
