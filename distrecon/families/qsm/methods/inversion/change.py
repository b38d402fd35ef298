"""Linear inversion of the small changes of a field over a series."""

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Mask, as_floats
from distrecon.numerics.gradient import gradient_energy
from distrecon.numerics.morphology import erode

from ..dipole import Dipole
from ..spherical_mean import high_pass
from .masked_tv import RELAXATION, constrain, harmonic_stencil
from .misfit import length_unit_mm

# For differences from voxel to voxel.
_WEIGHT, _NYQUIST_DAMPING = 1e-3, 0.14
_PENALTY, _ITERATIONS = 10.0, 15
_PROBE_BLUR_UNITS, _DEEP = 4.0, 0.7
# In a thin slab most of a change is lost, and to restore it would mainly raise the noise.
_LARGEST_GAIN = 1.55


class ChangeInverse:
    """Minimise ‖B(Dχ + h − f)‖² + β‖Gχ‖² over χ and the background h of `MaskedTV`. B damps the highest frequencies.

    ADMM splits off z = L(f − h) + c as it does there. It takes a fixed number of steps, so χ is exactly linear in f:
    a change comes back in the same proportion whatever its sign and amplitude.
    """

    def __init__(self, dipole: Dipole, mask: Mask, radius_voxels: float):
        self._dipole, self._mask = dipole, mask
        stencil = harmonic_stencil(mask, dipole.voxel_size_mm, radius_voxels)
        self._laplacian, self._inner = high_pass(stencil, dipole.shape), erode(mask, stencil)
        energy = gradient_energy(dipole.shape, (1, 1, 1))
        prior, response = fft.reciprocal(np.float32(_WEIGHT) * energy), self._laplacian * dipole.kernel()
        variance = response**2 * prior + (self._laplacian * (1 + np.float32(_NYQUIST_DAMPING) * energy**2)) ** 2
        inverse = 1 / (variance + np.float32(1 / _PENALTY))
        self._to_z, self._to_chi = as_floats(variance * inverse), as_floats(prior * response * inverse)
        # The mean of z is free: that is the constant c.
        self._to_z[0, 0, 0] = 1

    def __call__(self, change: Floats) -> Floats:
        known = fft.convolve(change, self._laplacian) * self._inner
        z, state, work = known.copy(), known.copy(), fft.empty_spectrum(known.shape)
        for iteration in range(_ITERATIONS):
            fft.convolve(z, self._to_z, out=z, work=work)
            relaxation = np.float32(RELAXATION if iteration else 1)
            constrain(z.ravel(), state.ravel(), known.ravel(), self._inner.ravel(), relaxation)
        return fft.convolve(z, self._to_chi, out=z, work=work)

    def gain(self) -> float:
        """Find the factor that gives a random pattern of χ in this mask its full amplitude.

        A linear inverse loses the frequencies near the kernel's cone, which are about a third of a pattern's power.
        """
        dipole, mask = self._dipole, self._mask
        blur_mm = _PROBE_BLUR_UNITS * length_unit_mm(dipole)
        noise = np.random.default_rng(0).standard_normal(dipole.shape, np.float32)
        probe, inside = (fft.convolve(v, lambda rows: dipole.blur(blur_mm, rows)) for v in (noise, as_floats(mask)))
        # At the surface a change cannot be told from the background, and no gain would bring it back.
        probe *= inside > _DEEP * inside.max()
        given, found = probe[mask], self(fft.convolve(probe, dipole.kernel))[mask]
        share = np.cov(given, found)[0, 1] / np.var(given, ddof=1, dtype=float)
        return float(1 / max(share, 1 / _LARGEST_GAIN))
