"""The diffusion tensor of the signal near the origin."""

from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats
from distrecon.numerics.runtime.jit import kernel

from ..qspace.coverage import TENSOR_B, quadratic_terms
from ..qspace.lattice import Lattice

_LEAST_RADIUS_SQUARED = 3
_LEAST_SIGNAL = 1e-3


class Tensors(NamedTuple):
    """By voxel, in mm²/s and in scanner space."""

    elements: Array
    """xx, yy, zz, xy, xz and yz."""
    initial_trace: Array
    """That of the slope at b = 0, whose fit also has a term in b² that takes up the kurtosis."""

    def maps(self) -> dict[str, Array]:
        """FA, MD and the colours. An eigenvalue that noise has made negative counts as zero."""
        xx, yy, zz, xy, xz, yz = self.elements.T
        mean = (xx + yy + zz) / 3
        diagonal = np.array([xx, yy, zz]) - mean
        x, y, z = diagonal
        # The eigenvalues of the part without a trace, by the cosine formula for a cubic's roots.
        squares = diagonal**2 + np.array([xy**2 + xz**2, xy**2 + yz**2, xz**2 + yz**2])
        size = np.sqrt(squares.sum(axis=0) / 6) + 1e-30
        determinant = x * y * z + 2 * xy * xz * yz - x * yz**2 - y * xz**2 - z * xy**2
        angle = np.arccos(np.clip(determinant / (2 * size**3), -1, 1)) / 3
        roots = 2 * size * np.cos(angle + 2 * np.pi / 3 * np.arange(3)[:, None])
        values = np.maximum(roots + mean, 0)
        anisotropy = np.sqrt(1.5 * values.var(axis=0) / np.maximum((values**2).mean(axis=0), 1e-30))
        # (D − λ₂)(D − λ₃) is a multiple of vvᵀ for the first eigenvector v.
        shares = np.maximum(squares + roots[0] * diagonal + roots[1] * roots[2], 0)
        colours = anisotropy * np.sqrt(shares / np.maximum(shares.sum(axis=0), 1e-60))
        return {"fa": anisotropy, "md": values.mean(axis=0), "colour_fa": colours.T}


class TensorFit:
    """Minimises Σ E²(log E + b gᵀDg)² over some `points`, which a signal has from the column `first` on."""

    def __init__(self, lattice: Lattice, points: Array, first: int):
        self._columns, self._b_step = slice(first, first + len(points)), lattice.b_step
        self._design = np.column_stack([quadratic_terms(points @ lattice.axes.T), (points**2).sum(axis=1) ** 2])
        self._products = np.einsum("pi,pj->pij", self._design, self._design).reshape(len(points), -1)

    @classmethod
    def on_lattice(cls, lattice: Lattice) -> "TensorFit":
        """Over the points up to b = 1700, or over the first three shells."""
        points = lattice.points[1:]
        return cls(lattice, points[(points**2).sum(axis=1) <= max(_LEAST_RADIUS_SQUARED, TENSOR_B / lattice.b_step)], 1)

    def __call__(self, signal: Floats) -> Tensors:
        near = np.clip(signal[:, self._columns], _LEAST_SIGNAL, 1)
        weights = np.square(near, dtype=float)
        fits = np.zeros((len(signal), 2, 7))
        _solve((weights @ self._products).reshape(-1, 7, 7), (weights * -np.log(near)) @ self._design, fits)
        return Tensors(fits[:, 0, :6] / self._b_step, np.maximum(fits[:, 1, :3].sum(axis=1), 0) / self._b_step)


@kernel
def _solve(matrices: Array, sides: Array, solutions: Array) -> None:
    """Solve each system without its last unknown and with it. One Cholesky factor, made in place, serves both."""
    size = sides.shape[1]
    for voxel in range(len(sides)):
        lower, side = matrices[voxel], sides[voxel]
        for i in range(size):
            for j in range(i + 1):
                total = lower[i, j]
                for k in range(j):
                    total -= lower[i, k] * lower[j, k]
                # The diagonal holds reciprocals.
                lower[i, j] = total * lower[j, j] if j < i else 1 / np.sqrt(max(total, 1e-12))
            for k in range(i):
                side[i] -= lower[i, k] * side[k]
            side[i] *= lower[i, i]
        for fit in range(2):
            unknowns = size - 1 + fit
            for i in range(unknowns - 1, -1, -1):
                total = side[i]
                for k in range(i + 1, unknowns):
                    total -= lower[k, i] * solutions[voxel, fit, k]
                solutions[voxel, fit, i] = total * lower[i, i]
