"""The mean and covariance of tissue signals, from which the linear methods fill in missing points.

By Parseval's theorem the principal components of signals are those of their propagators.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from distrecon.numerics.arrays import Array, Floats

from .qspace.frame import symmetries
from .qspace.lattice import Lattice
from .simulated_tissue import Tissue

_SIMULATED_VOXELS = 2000
_RADII, _ANGLES, _DEGREE = 20, 14, 18
# Below this many voxels, simulated ones make up the rest.
FEW_VOXELS = 200


class Prior(NamedTuple):
    mean: Array
    covariance: Array
    """Without the noise. The origin's row and column are zero."""
    noise: float
    """The standard deviation of one training measurement, as a share of s0."""


def simulated_prior(lattice: Lattice, points: Array | None = None) -> Prior:
    """At any `points`, in steps and with the origin first; by default at the lattice's own.

    The mean over the bundles' directions is exact, so the prior favours none. A bundle's signal is
    Σ (2l + 1) k_l(q) P_l(cos θ) in Legendre's polynomials, and by their addition theorem two points at an
    angle θ have the covariance Σ (2l + 1) ⟨k_l(q) k_l(q′) Σ share²⟩ P_l(cos θ), summed over l > 0, plus that of k_0.
    """
    points = lattice.points if points is None else points
    lengths = np.linalg.norm(points, axis=1)
    tissue, orders = _simulated_orders(lattice.b_step, float(lengths.max()))
    # Each k_l is smooth in |q|, so a polynomial through a few radii gives it at all.
    radii = chebyshev.chebpts1(_RADII)
    from_radii = chebyshev.chebvander(2 * lengths / lengths.max() - 1, _RADII - 1)
    from_radii = from_radii @ np.linalg.inv(chebyshev.chebvander(radii, _RADII - 1)) * (lengths > 0)[:, None]

    mean = from_radii @ orders[..., 0].mean(axis=0) + (lengths == 0)
    covariance = from_radii @ np.cov(orders[..., 0].T) @ from_radii.T
    unit = points / np.maximum(lengths, 1e-30)[:, None]
    angles, coherence = unit @ unit.T, (tissue.shares**2).sum(axis=1) / _SIMULATED_VOXELS
    previous, polynomial = np.ones_like(angles), angles
    for degree in range(2, _DEGREE + 1):
        previous, polynomial = polynomial, (2 - 1 / degree) * angles * polynomial - (1 - 1 / degree) * previous
        if degree % 2 == 0:
            k = orders[..., degree // 2]
            covariance += from_radii @ ((2 * degree + 1) * (k.T * coherence) @ k) @ from_radii.T * polynomial
    return Prior(mean, covariance, float(np.sqrt(np.mean(tissue.noise**2))))


@lru_cache(maxsize=2)
def _simulated_orders(b_step: float, radius: float) -> tuple[Tissue, Array]:
    """k_l by voxel, radius and even l. One run asks for these several times."""
    tissue, squares = Tissue(b_step, _SIMULATED_VOXELS), (radius * (chebyshev.chebpts1(_RADII) + 1) / 2) ** 2
    cosines, weights = (part[_ANGLES:] for part in legendre.leggauss(2 * _ANGLES))
    signals = tissue.signal(np.repeat(squares, _ANGLES), np.tile(cosines, _RADII)).reshape(-1, _RADII, _ANGLES)
    return tissue, signals @ (weights[:, None] * legendre.legvander(cosines, _DEGREE)[:, ::2])


def learn_prior(lattice: Lattice, signals: Floats, averages: float) -> Prior:
    """From measured signals, each point the mean of `averages` volumes.

    Most eigenvalues of the covariance are noise. Their median gives its variance, which is taken off all.
    """
    mean, covariance = _moments(lattice, signals)
    values, vectors = np.linalg.eigh(covariance[1:, 1:])
    floor = max(float(np.median(values[-len(signals) * 8 :])), 1e-12)
    covariance[1:, 1:] = (vectors * np.maximum(values - floor, 0)) @ vectors.T
    if len(signals) < FEW_VOXELS:
        other, own = simulated_prior(lattice), len(signals) / FEW_VOXELS
        gap = mean - other.mean
        covariance = own * covariance + (1 - own) * other.covariance + own * (1 - own) * np.outer(gap, gap)
        mean = own * mean + (1 - own) * other.mean
    return Prior(mean, covariance, float(np.sqrt(floor * averages)))


def turns(lattice: Lattice) -> Array:
    """The 24 orders of a signal's columns that turning or mirroring the tissue within the lattice gives."""
    return np.unique([lattice.index(lattice.points @ turn) for turn in symmetries()], axis=0)


def _moments(lattice: Lattice, signals: Floats) -> tuple[Array, Array]:
    """Over all `turns` of the signals, so that a prior does not depend on how a head lay."""
    orders = turns(lattice)
    mean = signals.mean(axis=0, dtype=float)[orders].mean(axis=0)
    centred = signals - mean
    covariance = centred.T @ centred / len(signals)
    return mean, np.asarray(sum(covariance[np.ix_(order, order)] for order in orders)) / len(orders)
