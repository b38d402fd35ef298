"""The noise of magnitude images: its level, and the floor to which it lifts a weak signal.

The magnitude of a signal A with complex noise σ follows Rice's distribution, whose mean is above A: 1.25σ at A = 0.
One sample says too little of A to undo that, so the mean is first estimated from all of a voxel's samples.
"""

from functools import cache

import numpy as np

from distrecon.numerics.arrays import Array, Floats, as_floats

from .linear import eigenbasis
from .prior import simulated_prior
from .qspace.placement import Placement, Samples

# As shares of s0.
_LEVELS = np.geomspace(1e-4, 1, 256)
# Components of the prior that vary less than this lie far below any noise that leaves a floor.
_LEAST_VARIANCE = 0.003**2
# The tables hold the mean in units of σ.
_STEPS, _END = 128, 64
# Rice's mean is flat at A = 0, so that its inverse would amplify noise without bound. Below these A/σ the inverse
# goes on as a straight line: early for one point, and later for the mean of a shell, which is less noisy.
_KNEE_OF_POINT, _KNEE_OF_SHELL = 1.0, 0.4
# In mm²/s, and the directions that give a scatter.
_FASTER_THAN_TISSUE, _LEAST_SHELL = 1.5e-3, 6


@cache
def _tables() -> tuple[Floats, Floats, Floats]:
    """By the mean: the variance; the bias of a point; and what is added to that by the mean of its shell."""
    from scipy.special import i0e, i1e

    signal, means = np.linspace(0, _END, 50 * _END + 1), (np.arange(_STEPS * _END) + 0.5) / _STEPS
    x = signal**2 / 4
    rice = np.sqrt(np.pi / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))

    def inverse(knee: float) -> Array:
        at, slope = (np.interp(knee, signal, curve) for curve in (rice, np.gradient(rice, signal)))
        return np.maximum(np.where(means < at, knee + (means - at) / slope, np.interp(means, rice, signal)), 0)

    point, shell = inverse(_KNEE_OF_POINT), inverse(_KNEE_OF_SHELL)
    variance = np.interp(means, rice, 2 + signal**2 - rice**2)
    return as_floats(variance), as_floats(means - point), as_floats(point - shell)


def _look_up(table: Floats, means: Array, noise: Array) -> Floats:
    places = means.T * (_STEPS / noise.T)
    return table.take(np.clip(places, 0, len(table) - 1, out=places).astype(np.intp), mode="clip").T


def _from_scatter(scatter: Array, means: Array) -> tuple[Array, Array]:
    """σ, and the share of σ² that is seen. Near the floor a magnitude scatters less, by how much depends on σ."""
    noise = scatter
    for _ in range(3):
        shares = _look_up(_tables()[0], means, noise).mean(axis=1, keepdims=True)
        noise = scatter / np.sqrt(shares)
    return noise[:, 0], shares[:, 0]


class NoiseFloor:
    """Of the measured points of voxels, divided by s0, with the origin first. So is every noise level."""

    def __init__(self, placement: Placement, samples: Samples):
        points, counts = placement.signal_points[samples.columns], samples.counts[1:]
        self._counts, self._b_max = counts, placement.lattice.b_step * (points**2).sum(axis=1).max()
        prior = simulated_prior(placement.lattice, points)
        self._values, analysis = eigenbasis(prior.covariance[1:, 1:], counts)
        self._mean, self._analysis = as_floats(prior.mean[1:]), as_floats(analysis)
        self._strong = slice(np.searchsorted(self._values, _LEAST_VARIANCE), None)
        self._synthesis = as_floats((analysis / counts[:, None]).T[self._strong])
        shells = np.rint(2 * np.linalg.norm(points[1:], axis=1))
        self._shells = as_floats(np.unique(shells)[:, None] == shells)
        self._to_shells = as_floats((self._shells * counts).T / (self._shells @ counts))

    def _means(self, measured: Floats, noise: Floats) -> Floats:
        """The Wiener estimate of the weighted points, with their floor."""
        values, mean = as_floats(self._values[self._strong])[:, None], self._mean[:, None]
        scores = self._analysis.T[self._strong] @ (measured.T[1:] - mean)
        scores *= values / (values + noise.T**2)
        means = self._synthesis.T @ scores
        means += mean
        return means.T

    def level(self, measured: Floats) -> tuple[Array, Array]:
        """For each voxel, log σ from the scatter that the prior cannot explain; and the variance of that estimate."""
        variances = self._values + _LEVELS[:, None] ** 2
        scores = (measured[:, 1:] - self._mean) @ self._analysis
        cost = np.square(scores) @ (1 / variances).T + np.log(variances).sum(axis=1)
        likelihood = np.exp(-0.5 * np.minimum(cost - cost.min(axis=1, keepdims=True), 60))
        likelihood /= likelihood.sum(axis=1, keepdims=True)
        centre = likelihood @ np.log(_LEVELS)
        doubt = likelihood @ np.log(_LEVELS) ** 2 - centre**2 + 1 / (2 * scores.shape[1])

        scatter = as_floats(np.exp(centre)[:, None])
        noise, shares = _from_scatter(scatter, self._means(measured, scatter))
        # Where all is floor, a weak signal and more noise look alike.
        return np.log(noise), doubt + (1 - shares) ** 4

    def level_in_fluid(self, measured: Floats) -> Array:
        """σ for each voxel of fluid, and NaN for the rest. Fluid has no direction, so a shell's scatter is noise."""
        shell = self._shells[-1] > 0
        values = measured[:, 1:][:, shell]
        if values.shape[1] < _LEAST_SHELL:
            return np.full(len(values), np.nan)
        means = values.mean(axis=1, keepdims=True)
        scatter = np.sqrt((values - means) ** 2 @ self._counts[shell] / (values.shape[1] - 1))
        noise = np.minimum(_from_scatter(scatter[:, None] + 1e-9, means)[0], means[:, 0] / np.sqrt(np.pi / 2))
        return np.where((means[:, 0] < np.exp(-_FASTER_THAN_TISSUE * self._b_max)) & (noise > 0), noise, np.nan)

    def bias(self, measured: Floats, noise: Floats) -> Floats:
        """What the floor adds to each point, given each voxel's σ."""
        noise = np.clip(noise, 1e-6, 1e3)[:, None]
        means, (_, of_point, of_shell) = self._means(measured, noise), _tables()
        bias = np.zeros(measured.shape, np.float32, order="F")
        np.matmul(self._shells.T, _look_up(of_shell, (self._to_shells.T @ means.T).T, noise).T, out=bias.T[1:])
        bias[:, 1:] += _look_up(of_point, means, noise)
        bias *= noise
        return bias
