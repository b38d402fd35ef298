"""FOCUSS (Gorodnitsky and Rao) for many voxels at once."""

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, as_floats
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import check_cancelled

from .qspace.lattice import Lattice, cube
from .qspace.placement import Samples

# Directions in which the measured atoms are this much weaker than in the strongest hold only rounding.
_RANK_TOLERANCE = 1e-6
_BATCH = 256
# The inner steps end once their residual is this share of the misfit that λ allows.
_TOLERANCE = 0.15


def impulse_atoms(lattice: Lattice) -> Floats:
    """The signals of a propagator's single values, shared with the opposite displacement: ℓ1-FOCUSS's dictionary."""
    width = 2 * lattice.half_width + 1
    places = cube(lattice.half_width)[width**3 // 2 :]
    return as_floats(lattice.cosines(places / width).T / np.sqrt(len(lattice.all_points)))


class Focuss:
    """Approaches the minimum of ½‖A x − y‖² + λ‖x‖₁, where A's columns are the atoms at the measured points.

    Each iteration is x ← W Aᵀ(A W Aᵀ + λ)⁻¹ y with W = diag |x|, solved by conjugate gradients. All voxels
    share A, so a step of those is two matrix products for a whole batch. In A's singular vectors the matrix is
    nearly diagonal, so with that as preconditioner, and the last solution as start, a few steps are enough.
    λ = 0 is the paper's exact fit. It takes plain steps from zero, since only their limit then holds back the noise.
    """

    def __init__(self, atoms: Floats, samples: Samples, weight: float, iterations: int = 5, cg_iterations: int = 30):
        self._atoms, self._weight, self._iterations, self._cg_iterations = atoms, weight, iterations, cg_iterations
        repeats = np.sqrt(samples.counts)
        # Learned atoms span fewer dimensions than there are samples, and the rest need no work.
        left, singular, right = np.linalg.svd(atoms[:, samples.columns] * repeats, full_matrices=False)
        rank = np.count_nonzero(singular > _RANK_TOLERANCE * singular[0])
        self._reduce = as_floats(repeats[:, None] * right[:rank].T)
        self._measured = as_floats(left[:, :rank] * singular[:rank])
        self._squares = self._measured**2
        # The first weights are equal, which makes that iteration diagonal here.
        self._first = as_floats(1 / (singular[:rank] ** 2 + weight * len(atoms)))

    @property
    def rank(self) -> int:
        return self._measured.shape[1]

    def __call__(self, measured: Floats) -> Floats:
        starts = range(0, len(measured), _BATCH)
        signal = np.concatenate([self.coefficients(measured[i : i + _BATCH]) @ self._atoms for i in starts])
        signal[:, 0] = 1
        return signal

    def coefficients(self, measured: Floats) -> Floats:
        matrix, target, weight = self._measured, measured @ self._reduce, np.float32(self._weight)
        weights = (target * self._first) @ matrix.T
        dual, spread = np.zeros_like(target), np.zeros_like(weights)
        for _ in range(self._iterations - 1):
            check_cancelled()
            _magnitudes(weights)
            if weight:
                residual = target - (spread * weights) @ matrix - weight * dual
                scales = as_floats(1 / (weights @ self._squares + weight))
            else:
                residual, scales, dual = target.copy(), np.ones_like(target), np.zeros_like(target)
            state = np.zeros((2, *target.shape), np.float32)
            scaled, energy, live = scales * residual, np.full(len(target), np.inf), np.arange(len(target))
            own_weights = weights
            for _ in range(self._cg_iterations):
                product = ((scaled @ matrix.T) * own_weights) @ matrix
                if not (going := _step(product, weight, scales, scaled, residual, state, energy, dual, live)).any():
                    break
                if going.mean() < 0.7:
                    live, scaled, own_weights = live[going], scaled[going], own_weights[going]
            weights *= np.matmul(dual, matrix.T, out=spread)
        return weights


@kernel
def _magnitudes(weights: Floats) -> None:
    """Weights on their way to zero would pass through the denormal numbers, which are slow."""
    for voxel in range(weights.shape[0]):
        for atom in range(weights.shape[1]):
            size = abs(weights[voxel, atom])
            weights[voxel, atom] = size if size > np.float32(1e-15) else np.float32(0)


@kernel
def _step(
    product: Floats,
    shift: np.float32,
    scales: Floats,
    scaled: Floats,
    residual: Floats,
    state: Floats,
    energy: Array,
    solution: Floats,
    voxels: Array,
) -> Mask:
    """One step of preconditioned conjugate residuals, which are stable when cut short. Tells who needs another.

    `scaled` is the residual times `scales`, and `product` is that times the matrix without its shift. Only these two
    have a row for each of `voxels`. A voxel that has finished has no energy.
    """
    going = np.empty(len(voxels), np.bool_)
    for row in range(len(voxels)):
        voxel = voxels[row]
        mz, z, scale, r, x = product[row], scaled[row], scales[voxel], residual[voxel], solution[voxel]
        p, mp = state[0, voxel], state[1, voxel]
        new = square = left = misfit = np.float32(0)
        for i in range(len(r)):
            mz[i] += shift * z[i]
            new += z[i] * mz[i]
        going[row] = energy[voxel] > 0 and new > 1e-18
        if going[row]:
            turn = np.float32(new / energy[voxel])
            for i in range(len(r)):
                p[i] = z[i] + turn * p[i]
                mp[i] = mz[i] + turn * mp[i]
                square += scale[i] * mp[i] * mp[i]
            step = new / square
            for i in range(len(r)):
                x[i] += step * p[i]
                r[i] -= step * mp[i]
                z[i] = scale[i] * r[i]
                left += r[i] * r[i]
                misfit += (shift * x[i]) ** 2
            going[row] = left > _TOLERANCE**2 * misfit
        energy[voxel] = new if going[row] else 0
    return going
