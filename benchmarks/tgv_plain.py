"""The primal-dual iteration of TGV in plain NumPy and SciPy, in float32 on the whole five-dimensional array.

It shares no code with distrecon. Arrays are updated in place wherever that is as easy as not.
"""

import itertools
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

Array = NDArray[Any]
_PAIRS = list(itertools.combinations(range(5), 2))
_ROOT_HALF = 0.5**0.5
_RELAXATION = 1.9
_DIFFUSION = (2, 3, 4)


def _cut(*ranges: tuple[int, int | None, int | None]) -> tuple[slice, ...]:
    """An index, from (axis, start, stop) for each axis that is not taken whole."""
    parts = {axis: slice(start, stop) for axis, start, stop in ranges}
    return tuple(parts.get(axis, slice(None)) for axis in range(5))


class PlainTgv:
    """ρ is the propagator, with r = 0 at the middle. `values` and `weights` are laid out as its rfftn is."""

    def __init__(self, rho: Array, values: Array, weights: Array, alpha: float, scales: Any, taus: Any, sigmas: Any):
        self.rho, self.v = rho.copy(), np.zeros((5, *rho.shape), np.float32)
        self.p, self.q = np.zeros_like(self.v), np.zeros((15, *rho.shape), np.float32)
        self.alpha, self.h, self.taus, self.sigmas = alpha, scales, taus, sigmas
        pull = np.float32(taus[0]) * weights
        self.keep, self.offset = 1 / (1 + pull), values * pull / (1 + pull)

    def signal(self, rho: Array) -> Array:
        return scipy.fft.rfftn(scipy.fft.ifftshift(rho, _DIFFUSION), axes=_DIFFUSION, norm="ortho").real

    def iterate(self) -> None:
        rho, v = self._adjoint()
        signal = self.signal(self.rho - self.taus[0] * rho) * self.keep + self.offset
        rho = scipy.fft.fftshift(scipy.fft.irfftn(signal, rho.shape[2:], _DIFFUSION, norm="ortho"), _DIFFUSION)
        rho -= self.rho
        v *= -self.taus[1]
        rises = self._forward(self.rho + 2 * rho, self.v + 2 * v)
        self.rho += _RELAXATION * rho
        self.v += _RELAXATION * v
        for dual, rise, sigma, alpha in zip(
            (self.p, self.q), rises, self.sigmas, (self.alpha, 2 * self.alpha), strict=True
        ):
            rise *= sigma
            rise += dual
            rise *= _RELAXATION * alpha / np.maximum(np.sqrt(np.einsum("k...,k...->...", rise, rise)), alpha)
            dual *= 1 - _RELAXATION
            dual += rise

    def _forward(self, rho: Array, v: Array) -> tuple[Array, Array]:
        p, q, h = np.zeros_like(self.p), np.zeros_like(self.q), self.h
        for k in range(5):
            edges = _cut((k, 0, -1))
            p[k][edges] = h[k] * np.diff(rho, axis=k) - v[k][edges]
            q[k][_cut((k, 1, -1))] = h[k] * np.diff(v[k][edges], axis=k)
        for term, (i, j) in zip(q[5:], _PAIRS, strict=True):
            for a, b in ((i, j), (j, i)):
                term[_cut((i, 0, -1), (j, 0, -1))] += _ROOT_HALF * h[a] * np.diff(v[b][_cut((b, 0, -1))], axis=a)
        return p, q

    def _adjoint(self) -> tuple[Array, Array]:
        rho, v, h = np.zeros_like(self.rho), -self.p, self.h
        for k in range(5):
            low, high = _cut((k, 0, -1)), _cut((k, 1, None))
            scaled = h[k] * self.p[k]
            rho -= scaled
            rho[high] += scaled[low]
            v[k][low] -= h[k] * np.diff(self.q[k], axis=k)
        for term, (i, j) in zip(self.q[5:], _PAIRS, strict=True):
            for a, b in ((i, j), (j, i)):
                scaled = _ROOT_HALF * h[a] * term
                v[b] -= scaled
                v[b][_cut((a, 1, None))] += scaled[_cut((a, 0, -1))]
        return rho, v
