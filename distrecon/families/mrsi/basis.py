"""The lipid basis as a truncated SVD, and the closed-form filter."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from distrecon.numerics.arrays import Array

from .spectrum import noise_level
from .subspaces import without

MAX_RANK = 64
_FIRST_SKETCH = 24
_OVERSAMPLING = 4
# Single precision resolves nothing below this share of the largest singular value.
_RESOLUTION = 3e-6


class Basis(NamedTuple):
    """PL = UΣVᴴ, where the columns of L are the scalp's FIDs and P projects out the protected subspace.

    FIDs are in rows here. A filter takes their `coefficients` along U, and subtracts some of each.
    """

    probes: Array
    """The conjugate of U."""
    shapes: Array
    """LVΣ⁻¹ transposed: the columns of U, with the part that P took from them."""
    strengths: Array
    """Σ over its largest value."""
    mixes: Array
    """V, with a row for each FID of the scalp."""
    largest: float

    def coefficients(self, fids: Array) -> Array:
        return fids @ self.probes

    def subtract(self, fids: Array, removed: Array) -> Array:
        lipid = np.matmul(removed.astype(fids.dtype, copy=False), self.shapes, out=np.empty_like(fids))
        return np.subtract(fids, lipid, out=lipid)


def lipid_basis(scalp: Array, protected: Array, noise: float | None = None) -> Basis:
    """The components of the FIDs in `scalp` that stand above the noise of one sample, by a randomised SVD."""
    noise = noise_level(scalp) if noise is None else noise
    # The largest singular value of pure noise, with a margin.
    edge = 1.1 * noise * np.sqrt(scalp.shape).sum()
    most = min(*scalp.shape, MAX_RANK + _OVERSAMPLING)
    size = min(_FIRST_SKETCH, most)
    while True:
        basis = _sketch(scalp, protected, size)
        rank = max(1, int(np.count_nonzero(basis.strengths > max(edge / basis.largest, _RESOLUTION))))
        if rank <= size - _OVERSAMPLING or size == most:
            break
        size = min(2 * size, most)
    kept = slice(min(rank, MAX_RANK))
    probes, shapes, strengths, mixes, largest = basis
    return Basis(probes[:, kept], shapes[kept], strengths[kept], mixes[:, kept], largest)


def _orthonormal(columns: Array) -> Array:
    return scipy.linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0]


def _sketch(scalp: Array, protected: Array, size: int) -> Basis:
    """Three passes over the scalp. P is only ever applied to thin matrices."""
    draws = np.random.default_rng(0).standard_normal((size, 2 * len(scalp)), np.float32).view(np.complex64)
    spectral = without(protected, _orthonormal(without(protected, draws @ scalp).T).T)
    spatial = _orthonormal(scalp @ spectral.conj().T)
    whole = spatial.conj().T @ scalp
    probes, values, turn = scipy.linalg.svd(without(protected, whole).T, full_matrices=False, check_finite=False)
    values = np.maximum(values, max(values[0] * _RESOLUTION / 2, np.finfo(np.float32).tiny))
    shapes = turn.conj() @ whole / values[:, None]
    # Rounding leaves a trace of the protected subspace in weak components, and water may be huge.
    probes = without(protected, probes.T).conj().T
    return Basis(probes, shapes, values / values[0], (spatial @ turn.T).conj(), float(values[0]))


def remove_l2(basis: Basis, coefficients: Array, beta: float) -> Array:
    """What to subtract for x = (I + βLLᴴP/σ₁²)⁻¹d, which minimises ‖P(x − d)‖² + β‖LᴴPx‖²/σ₁² over x − d in L's span."""
    weights = beta * basis.strengths**2
    return coefficients * (weights / (1 + weights))
