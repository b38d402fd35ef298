"""The field of a unit dipole, which links susceptibility to the field it causes."""

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Shape, Vector, as_floats, corner, pad_to
from distrecon.numerics.gradient import gradient_energy
from distrecon.numerics.runtime.jit import kernel

from .shear import inverse_metric


class Dipole:
    """The transfer functions of one grid: D = 1/3 − (k·b)²/|k|², zero at k = 0, and E².

    `b0_direction` holds the cosines between B0 and the grid's axes, up to a factor.
    """

    def __init__(self, shape: Shape, voxel_size_mm: Vector, b0_direction: Vector):
        self.shape = shape
        self.voxel_size_mm = voxel_size_mm
        self.b0_direction = b0_direction
        self.voxel_mm = float(np.prod(voxel_size_mm) ** (1 / 3))
        """The edge of a cube of the voxel's volume."""
        metric, cosines = inverse_metric(voxel_size_mm), np.asarray(b0_direction, float)
        direction = metric @ cosines / np.sqrt(cosines @ metric @ cosines)
        self._axes, self._cross = [], as_floats(2 * metric[[0, 0, 1], [1, 2, 2]])
        for axis, (n, kept) in enumerate(zip(shape, fft.half_shape(shape), strict=True)):
            k = np.fft.fftfreq(n, voxel_size_mm[axis])[:kept]
            # The Nyquist frequency is +k and −k at once. Averaging the two, which cancels its cross
            # terms, keeps D even for an oblique B0, and so keeps the operator real and symmetric.
            nyquist = 2 * np.arange(kept) == n
            along = k * direction[axis]
            self._axes.append(
                as_floats([metric[axis, axis] * k**2, along * ~nyquist, along**2 * nyquist, k * ~nyquist])
            )

    def kernel(self, rows: slice = slice(None)) -> Floats:
        """D on `[:, rows]` of the half spectrum."""
        x, y, z = self._axes
        y = np.ascontiguousarray(y[:, rows])
        _dipole(x, y, z, self._cross, values := np.empty((x.shape[1], y.shape[1], z.shape[1]), np.float32))
        return values

    def energy(self, rows: slice = slice(None)) -> Floats:
        """E² on `[:, rows]` of the half spectrum."""
        return gradient_energy(self.shape, self.voxel_size_mm, rows)

    def cycles_squared(self, rows: slice) -> Floats:
        """Compute |k|², in cycles per mm, on `[:, rows]` of the half spectrum."""
        x, y, z = (axis[0] for axis in self._axes)
        return as_floats(x[:, None, None] + (y[rows, None] + z))

    def blur(self, sigma_mm: float, rows: slice) -> Floats:
        """Compute the response of a Gaussian blur on `[:, rows]` of the half spectrum."""
        # Denormal numbers would slow the transform down.
        return np.exp(np.maximum(self.energy(rows) * np.float32(-(sigma_mm**2) / 2), -15))

    def normal_inverse(self, weight: float, rows: slice) -> Floats:
        """(D² + weight·E²)⁻¹ on `[:, rows]` of the half spectrum."""
        return fft.reciprocal(self.kernel(rows) ** 2 + np.float32(weight) * self.energy(rows))

    def regularised_inverse(self, weight: float, rows: slice) -> Floats:
        """D (D² + weight·E²)⁻¹ on `[:, rows]` of the half spectrum."""
        values = self.kernel(rows)
        _damped_inverse(values.ravel(), self.energy(rows).ravel(), np.float32(weight))
        return values


@kernel
def _damped_inverse(values: Floats, energy: Floats, weight: np.float32) -> None:
    for i in range(values.size):
        values[i] /= values[i] * values[i] + weight * energy[i] + np.float32(1e-30)


@kernel
def _dipole(x: Floats, y: Floats, z: Floats, cross: Floats, out: Floats) -> None:
    """Fill in D. `cross` holds the factors of kx·ky, kx·kz and ky·kz in |k|², which only a shear has."""
    for i in range(x.shape[1]):
        for j in range(y.shape[1]):
            norm, along, nyquist = x[0, i] + y[0, j], x[1, i] + y[1, j], x[2, i] + y[2, j]
            norm += cross[0] * x[3, i] * y[3, j]
            slope = cross[1] * x[3, i] + cross[2] * y[3, j]
            for k in range(z.shape[1]):
                projection = along + z[1, k]
                total = norm + z[0, k] + slope * z[3, k]
                value = np.float32(1 / 3) - (projection * projection + nyquist + z[2, k]) / total
                out[i, j, k] = value if total > 0 else np.float32(0)


def forward_field(chi: Floats, voxel_size_mm: Vector, b0_direction: Vector, *, pad: int = 0) -> Floats:
    """The field F⁻¹DFχ, in the unit of χ. The grid is periodic: `pad` adds zeros on each side."""
    shape = fft.fast_shape(chi.shape, 2 * pad) if pad else chi.shape
    dipole = Dipole(shape, voxel_size_mm, b0_direction)
    return fft.convolve(pad_to(as_floats(chi), shape), dipole.kernel)[corner(chi.shape)]
