"""The closed-form reconstructions. Each maps measured points, by voxel, to the whole lattice."""

import numpy as np

from distrecon.numerics.arrays import Array, Floats, as_floats

from .prior import Prior
from .qspace.lattice import Lattice
from .qspace.placement import Samples

# The noise levels that the Wiener filter weighs, as shares of s0.
_NOISE_LEVELS = np.geomspace(0.003, 0.5, 32)
_MOST_COMPONENTS = 150


class ZeroFill:
    def __init__(self, lattice: Lattice, samples: Samples):
        self._width, self._columns = len(lattice.points), samples.columns

    def __call__(self, measured: Floats) -> Floats:
        signal = np.zeros((len(measured), self._width), np.float32)
        signal[:, self._columns] = measured
        return signal


class Pca:
    """mean + Q pinv(Q_Ω)(y − mean_Ω), with the first principal components in Q and the measured points Ω."""

    def __init__(self, prior: Prior, samples: Samples, components: int):
        gain = _pca_gain(_components(prior)[:, :components], samples)
        self._gain, self._offset = as_floats(gain.T), as_floats(prior.mean - gain @ prior.mean[samples.columns])

    def __call__(self, measured: Floats) -> Floats:
        return measured @ self._gain + self._offset


def best_components(prior: Prior, samples: Samples) -> int:
    """The number with the least squared error on the noisy training data, undersampled as the scan is.

    That error is a quadratic form, so the covariance gives it without the training voxels.
    """
    basis, covariance, columns = _components(prior), prior.covariance, samples.columns
    measured = covariance[np.ix_(columns, columns)] + np.diag(prior.noise**2 / samples.counts)
    errors: list[float] = []
    for count in range(1, min(len(columns), _MOST_COMPONENTS + 1)):
        gain = _pca_gain(basis[:, :count], samples)
        errors.append(np.vdot(gain @ measured - 2 * covariance[:, columns], gain))
        if len(errors) - np.argmin(errors) > 25:
            break
    return int(np.argmin(errors)) + 1


def _components(prior: Prior) -> Array:
    return np.pad(np.linalg.eigh(prior.covariance[1:, 1:])[1][:, ::-1], ((1, 0), (0, 0)))


def _pca_gain(basis: Array, samples: Samples) -> Array:
    weights = np.sqrt(samples.counts)
    return basis @ (np.linalg.pinv(weights[:, None] * basis[samples.columns], 1e-6) * weights)


def eigenbasis(covariance: Array, counts: Array) -> tuple[Array, Array]:
    """The prior's rising variances, and the matrix that takes points to their components, in which noise is white."""
    weights = np.sqrt(counts)
    values, vectors = np.linalg.eigh(weights[:, None] * covariance * weights)
    return np.maximum(values, 0), weights[:, None] * vectors


class Wiener:
    """mean + C_{·Ω}(C_ΩΩ + σ²/n)⁻¹(y − mean_Ω), with the prior's covariance C and n volumes at each point.

    Dividing by s0 gives every voxel its own σ. In the eigenvectors of C_ΩΩ the filter is diagonal for
    any σ, so each voxel gets the mean over σ, weighted by the likelihood of its own samples.

    Unless `denoise` is set, only what is missing is estimated: a point holds the mean of itself and its
    opposite, each as measured if it was. What the prior cannot explain then stays in the result. Points
    from the column `first_scattered` on are off the lattice. They have no opposite, and stay as measured.
    """

    def __init__(self, prior: Prior, samples: Samples, denoise: bool = False, first_scattered: float = np.inf):
        columns = samples.columns[1:]
        values, analysis = eigenbasis(prior.covariance[np.ix_(columns, columns)], samples.counts[1:])
        variances = values + _NOISE_LEVELS[:, None] ** 2
        self._analysis = as_floats(np.pad(analysis, ((1, 0), (0, 0))).T)
        self._centre = as_floats(prior.mean[columns] @ analysis)[:, None]
        self._precisions = as_floats(1 / variances)
        self._log_volumes = as_floats(np.log(variances).sum(axis=1))[:, None]
        shares = np.where(samples.columns < first_scattered, np.minimum(samples.counts, 2) / 2, 1) * (not denoise)
        estimated = np.ones(len(prior.mean))
        estimated[samples.columns] -= shares
        self._columns, self._shares = samples.columns, as_floats(shares)[:, None]
        self._synthesis = as_floats((analysis.T @ prior.covariance[columns] * estimated).T)
        self._mean = as_floats(prior.mean * estimated)[:, None]

    def __call__(self, measured: Floats) -> Floats:
        """Within, voxels lie side by side, as they do in a scan and in `Maps`."""
        scores = self._analysis @ measured.T
        scores -= self._centre
        cost = self._precisions @ np.square(scores) + self._log_volumes
        # The limit keeps denormal numbers, which are slow, out of the next product.
        likelihood = np.exp(-0.5 * np.minimum(cost - cost.min(axis=0), 60))
        scores *= self._precisions.T @ (likelihood / likelihood.sum(axis=0))
        signal = self._synthesis @ scores
        signal += self._mean
        signal[self._columns] += self._shares * measured.T
        return signal.T
