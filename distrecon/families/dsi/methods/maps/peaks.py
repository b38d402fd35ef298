"""The peaks of ODFs."""

from functools import cache

import numpy as np

from distrecon.numerics.arrays import Array, Floats, as_floats
from distrecon.numerics.runtime.jit import kernel

from .sphere import directions, neighbours


def find_peaks(odf: Floats, count: int, threshold: float, separation_deg: float) -> Floats:
    """By voxel, peak and axis: the highest first, as long as the ODF is high there, and zero where there is none.

    A peak rises `threshold` of the way from the ODF's floor to its top, and is `separation_deg` from
    any higher one. A parabola through its neighbours places it between the sampled directions.
    """
    peaks = np.zeros((len(odf), count, 3), np.float32)
    values = as_floats(odf.T)
    floor = np.maximum(values.min(axis=0), 0)
    levels = floor + np.float32(threshold) * (values.max(axis=0) - floor)
    summits, counts, apart = np.empty(odf.shape, np.int16), np.zeros(len(odf), int), np.cos(np.radians(separation_deg))
    _summits(values, levels, neighbours(), np.empty_like(levels), summits, counts)
    _refine(values, summits, counts, neighbours(), *_parabolas(), apart, np.empty(8), peaks)
    return peaks


@cache
def _parabolas() -> tuple[Array, Array]:
    """For each direction, its frame; and the fit of slopes and curvatures to its neighbours' differences."""
    centre = directions()
    first = np.cross(centre, np.eye(3)[np.argmin(np.abs(centre), axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    frames = np.stack([first, np.cross(centre, first), centre], axis=1)
    u, v, along = np.einsum("dab,dnb->adn", frames, centre[neighbours()])
    u, v = u / along, v / along
    return frames, np.linalg.pinv(np.stack([u, v, u * u / 2, u * v, v * v / 2], axis=-1))


@kernel
def _summits(values: Floats, levels: Floats, near: Array, around: Floats, summits: Array, counts: Array) -> None:
    """Each voxel's local maxima above its level, the highest first, and their number. `values` is by direction."""
    n_voxels = values.shape[1]
    for index in range(len(values)):
        own = values[index]
        for voxel in range(n_voxels):
            around[voxel] = own[voxel] if own[voxel] > levels[voxel] else np.float32(np.inf)
        for other in near[index]:
            beside = values[other]
            for voxel in range(n_voxels):
                around[voxel] = beside[voxel] if beside[voxel] > around[voxel] else around[voxel]
        for voxel in range(n_voxels):
            if own[voxel] == around[voxel]:
                place = counts[voxel]
                while place > 0 and values[summits[voxel, place - 1], voxel] < own[voxel]:
                    summits[voxel, place] = summits[voxel, place - 1]
                    place -= 1
                summits[voxel, place] = index
                counts[voxel] += 1


@kernel
def _refine(
    odf: Floats,
    summits: Array,
    counts: Array,
    near: Array,
    frames: Array,
    fits: Array,
    apart: float,
    work: Array,
    peaks: Floats,
) -> None:
    terms, vector = work[:5], work[5:]
    for voxel in range(len(peaks)):
        values, found = odf[:, voxel], 0
        for index in summits[voxel, : counts[voxel]]:
            for term in range(5):
                terms[term] = 0
                for other in range(near.shape[1]):
                    terms[term] += fits[index, term, other] * (values[near[index, other]] - values[index])
            determinant = terms[2] * terms[4] - terms[3] ** 2
            u = v = 0.0
            if determinant > 0 and terms[2] < 0:
                u = (terms[3] * terms[1] - terms[4] * terms[0]) / determinant
                v = (terms[3] * terms[0] - terms[2] * terms[1]) / determinant
                # Along a ridge the top of the parabola may lie far outside the neighbours.
                limit = min(1.0, 0.12 / np.sqrt(u * u + v * v + 1e-30))
                u, v = u * limit, v * limit
            for axis in range(3):
                vector[axis] = u * frames[index, 0, axis] + v * frames[index, 1, axis] + frames[index, 2, axis]
                vector[axis] /= np.sqrt(1 + u * u + v * v)
            for higher in range(found):
                x, y, z = peaks[voxel, higher, 0], peaks[voxel, higher, 1], peaks[voxel, higher, 2]
                if abs(x * vector[0] + y * vector[1] + z * vector[2]) > apart * np.sqrt(x * x + y * y + z * z):
                    break
            else:
                for axis in range(3):
                    peaks[voxel, found, axis] = vector[axis] * (values[index] + (terms[0] * u + terms[1] * v) / 2)
                found += 1
                if found == peaks.shape[1]:
                    break
