"""Spatial phase unwrapping. Both methods change each voxel by a whole multiple of 2π."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, Floats, Mask, as_floats, as_mask, corner, pad_to, sample_voxels
from distrecon.numerics.cg import conjugate_gradient
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import for_slabs, threads
from distrecon.numerics.vectors import Stop

TWO_PI = np.float32(2 * np.pi)
_LEVELS = 256
# Better links, with steps under π/4 in a strong signal, count as equal. The search then runs along rows, in cache.
_SURE_LEVEL = 192
_LAPLACIAN_STOP = Stop(tolerance=2e-3, max_iterations=40)
# Numba spares an unsigned index the test for counting from the end.
_index: Any = np.uintp


def wrap(phase: Floats) -> Floats:
    """Into −π to π."""
    return as_floats(phase - TWO_PI * np.rint(phase / TWO_PI))


def unwrap_path(phase: Floats, mask: Mask, magnitude: Floats | None = None) -> Floats:
    """Unwrap along the best path: grow a region, always across the most trustworthy link at its rim.

    Exact wherever each voxel can be reached by steps of less than π. Each separate piece of the
    mask is put on the branch where its mean is nearest to zero. Zero outside the mask.
    """
    # A rim of unmasked voxels spares the search all bounds checks.
    shape = tuple(n + 2 for n in phase.shape)
    inner = (slice(1, -1),) * 3
    unwrapped, trust = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    np.copyto(unwrapped[inner], phase, where=as_mask(mask))
    trust[inner] = _trust(mask, magnitude)
    quality, count = _link_quality(unwrapped, trust).reshape(-1, 3), int(np.count_nonzero(mask))
    np.minimum(quality, _SURE_LEVEL, out=quality)
    del trust
    offered, steps = np.zeros(unwrapped.size, np.uint16), np.array([shape[1] * shape[2], shape[2], 1])
    piece, top, links = (np.zeros(size, np.int32) for size in (count, _LEVELS, (3 * count + 1, 3)))
    _grow(unwrapped.ravel(), quality, steps, offered, piece, top, links)
    return unwrapped[inner].copy()


def unwrap_laplacian(phase: Floats, mask: Mask, magnitude: Floats | None = None) -> Floats:
    """Unwrap by solving a Poisson equation, ∇·(w∇u) = ∇·(w wrap(∇phase)).

    The cosine-transform solution for w = 1 is the classic Laplacian method. Here it preconditions
    conjugate gradients, with w zero outside the mask and small where the signal is weak, so that
    noise in the air does not leak in. u then only picks the multiple of 2π for each voxel, which
    keeps the measured values. Zero outside the mask.
    """
    mask = as_mask(mask)
    shape = fft.fast_shape(phase.shape)
    measured = pad_to(as_floats(np.where(mask, phase, 0)), shape)
    quality = _link_quality(measured, pad_to(_trust(mask, magnitude), shape))
    x, y, z = np.ix_(*((4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2).astype(np.float32) for n in shape))
    poisson = fft.reciprocal(x + y + z)

    def laplacian(volume: Floats, wrapped: bool = False) -> Floats:
        out = np.empty(shape, np.float32)
        for_slabs(lambda slab: _laplacian(volume, quality, wrapped, slab.start, slab.stop, out), shape)
        return out

    def solve_unweighted(residual: Floats) -> Floats:
        cosines = scipy.fft.dctn(residual, workers=threads())
        cosines *= poisson
        return scipy.fft.idctn(cosines, overwrite_x=True, workers=threads())

    smooth = conjugate_gradient(laplacian, laplacian(measured, True), solve_unweighted, _LAPLACIAN_STOP).x
    smooth, measured = smooth[corner(phase.shape)], measured[corner(phase.shape)]
    gap = (smooth - measured).ravel()
    sample = sample_voxels(mask)
    offset = np.angle(np.exp(1j * gap[sample]).sum())
    offset += 2 * np.pi * np.rint((smooth[mask].mean() - offset) / (2 * np.pi))
    return (measured + TWO_PI * np.rint((gap - np.float32(offset)) / TWO_PI).reshape(phase.shape)) * mask


UNWRAPPERS = {"path": unwrap_path, "laplacian": unwrap_laplacian}


def _trust(mask: Mask, magnitude: Floats | None) -> Floats:
    """0 outside the mask, and up to 1 inside, as the signal reaches its median."""
    mask = as_mask(mask)
    typical = 0 if magnitude is None else np.median(magnitude.ravel()[sample_voxels(mask)])
    if magnitude is None or typical <= 0:
        return mask.astype(np.float32)
    return np.clip(as_floats(magnitude) / np.float32(typical), 1e-3, 1) * mask


def _link_quality(phase: Floats, trust: Floats) -> NDArray[np.uint8]:
    """For each voxel and axis, from 1 to 255, the link to the next voxel; 0 where there is none."""
    quality = np.zeros((*phase.shape, 3), np.uint8)
    for_slabs(lambda slab: _rate_links(phase, trust, slab.start, slab.stop, quality), phase.shape)
    return quality


@kernel
def _wrapped(step: np.float32) -> np.float32:
    return step - TWO_PI * np.rint(step / TWO_PI)


@kernel
def _rate_links(phase: Floats, trust: Floats, start: int, stop: int, out: NDArray[np.uint8]) -> None:
    n0, n1, n2 = phase.shape
    for i in range(start, stop):
        for j in range(n1):
            for axis in range(3):
                a, b, shift = i + (axis == 0), j + (axis == 1), int(axis == 2)
                if a == n0 or b == n1:
                    continue
                for k in range(n2 - shift):
                    weaker = min(trust[i, j, k], trust[a, b, k + shift])
                    if weaker > 0:
                        smoothness = 1 - abs(_wrapped(phase[a, b, k + shift] - phase[i, j, k])) / np.pi
                        out[i, j, k, axis] = 1 + int((_LEVELS - 2) * weaker * smoothness)


@kernel
def _laplacian(x: Floats, quality: NDArray[np.uint8], wrapped: bool, start: int, stop: int, out: Floats) -> None:
    n0, n1, n2 = x.shape
    for i in range(start, stop):
        for j in range(n1):
            for k in range(n2):
                total = np.float32(0)
                # At a face of the grid the neighbour is the voxel itself, which adds nothing.
                for a, b, c, level in (
                    (min(i + 1, n0 - 1), j, k, quality[i, j, k, 0]),
                    (i, min(j + 1, n1 - 1), k, quality[i, j, k, 1]),
                    (i, j, min(k + 1, n2 - 1), quality[i, j, k, 2]),
                    (max(i - 1, 0), j, k, quality[i - 1, j, k, 0]),
                    (i, max(j - 1, 0), k, quality[i, j - 1, k, 1]),
                    (i, j, max(k - 1, 0), quality[i, j, k - 1, 2]),
                ):
                    step = x[i, j, k] - x[a, b, c]
                    total += np.float32(level) ** 2 * (_wrapped(step) if wrapped else step)
                out[i, j, k] = total / np.float32(_LEVELS**2)


@kernel
def _grow(
    phase: Floats, quality: NDArray[np.uint8], steps: Array, offered: Array, piece: Array, top: Array, links: Array
) -> None:
    """Prim's algorithm on a bucket queue, in place. The last four are scratch, and start as zeros.

    A row of `links` is a voxel, its neighbour that is done, and the row below in the same stack. Each level has a
    stack, and level 0 that of the rows that are free again, so that the same few stay in cache.
    """
    fresh = 1
    for seed in range(phase.size):
        if offered[seed] or not (quality[seed, 0] or quality[seed, 1] or quality[seed, 2]):
            continue
        voxel, size, total, level = seed, 0, 0.0, 0
        while voxel >= 0:
            offered[_index(voxel)], piece[_index(size)] = _LEVELS, voxel
            size, total = size + 1, total + phase[_index(voxel)]
            for side in range(6):
                other = voxel + steps[side // 2] * (2 * (side % 2) - 1)
                rating = quality[_index(voxel if side % 2 else other), side // 2]
                if rating > offered[_index(other)]:
                    row = top[0] or fresh
                    top[0], fresh = links[_index(row), 2], fresh + (row == fresh)
                    links[_index(row), 0], links[_index(row), 1], links[_index(row), 2] = other, voxel, top[rating]
                    offered[_index(other)], top[rating], level = rating, row, rating if rating > level else level
            voxel = -1
            while level > 0 and voxel < 0:
                row = top[_index(level)]
                if not row:
                    level -= 1
                    continue
                other, known = links[_index(row), 0], links[_index(row), 1]
                top[_index(level)], links[_index(row), 2], top[0] = links[_index(row), 2], top[0], row
                if offered[_index(other)] < _LEVELS:
                    phase[_index(other)] -= TWO_PI * np.rint((phase[_index(other)] - phase[_index(known)]) / TWO_PI)
                    voxel = other
        shift = TWO_PI * np.float32(np.rint(total / size / TWO_PI))
        for index in range(size if shift else 0):
            phase[piece[index]] -= shift
