"""The statistical model of masked-tv: its spectra and its weights, from the measures of a field's misfit.

The constants for noise were set on simulated dipolar heads. Those for tissue were set on a simulated head with fibres,
a real head with a COSMOS reference at four voxel sizes, and a real EPI series, all together.
"""

import math

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, as_floats
from distrecon.numerics.gradient import gradient_energy

from ..dipole import Dipole
from .misfit import Misfit, length_unit_mm

# Lengths are in `length_unit_mm`.
_TRUSTED_LENGTH, _SHADING_BLUR = 4.0, 17.0
# T has the measured power at the first wavelength, and is weighed against the noise at the second.
_ANCHOR, _DETAIL = 10.0, 5.0
# Half the measured exponent. With all of it, the long wavelengths would count too little to hold the nuclei.
_EXPONENT = 1.5
# The tissue's field adds about this many a² to the measured σ². A small share of σ² always counts as noise.
_TISSUE_IN_NOISE, _LEAST_NOISE = 7.5, 0.02


class FieldModel:
    """The field is f = D(u + t) + h + s + n, where h is the background and s holds the outliers.

    u holds the strong sources, whose edges are sparse. t is the texture of the cortex and of white matter, and is
    Gaussian with the spectrum κT. The misfit n is Gaussian with the spectrum N/B² + T. There N is white noise, T the
    tissue's own field, and B a band-pass. It discounts the highest frequencies, where partial volumes break the dipole
    model, and the lowest, where a coil's phase may remain. A pure dipole field has no T, and then u is all of χ.

    Each weight has a part for the noise and a part for the tissue, which count by their shares of the misfit.
    Spectra and weights are multiplied through by σ².
    """

    def __init__(self, misfit: Misfit, dipole: Dipole, mean_edge_weight: float = 1.0, coverage: float = 1.0):
        """`mean_edge_weight` is the mean of W. It keeps the penalty as strong with a magnitude as without.

        `coverage` is the `slab_coverage` of the mask.
        """
        self.misfit, self._dipole = misfit, dipole
        sigma, a, anatomy = misfit
        self._unit_mm = unit_mm = length_unit_mm(dipole)
        coarseness = dipole.voxel_mm / unit_mm
        # The power of the tissue's field in fine detail, for a = 1.
        detail = (_ANCHOR / coarseness) ** 3 * (_DETAIL / _ANCHOR) ** _EXPONENT
        self._tissue_in_detail = detail * (a / sigma) ** 2
        of_noise = 1 / (1 + self._tissue_in_detail)
        of_tissue = 1 - of_noise
        # The size of the contrasts of χ. It is near a in an adult's head, and does not vanish with a.
        contrast = max(math.hypot(a, 1.5 * sigma / math.sqrt(detail)), 0.2 * anatomy)

        self._noise = max(1 - _TISSUE_IN_NOISE * (a / sigma) ** 2, _LEAST_NOISE)
        self._damping = 0.07 * of_noise + 0.13 * of_tissue
        # A slab loses the broad part of t to the background, while u keeps it by its edges.
        self._kappa = 18 * coarseness * coverage
        self._shading = of_tissue * 1e-5 * coarseness**3 * (sigma / contrast) ** 2

        against_noise = of_noise * 0.034 * sigma * unit_mm
        against_tissue = of_tissue * 1.75e-3 * coarseness**2.7 * sigma**2 / contrast * unit_mm / mean_edge_weight
        self.weight: float = against_noise + against_tissue
        """λ."""
        self.outlier = sigma * (0.8 * of_noise + 0.5 * math.sqrt(of_noise * of_tissue))
        """τ."""
        self.relieved_share: float = against_tissue / self.weight
        """The share of λ that is lifted across a steep edge of u."""
        self.edge_slope = 3.3 * contrast / math.sqrt(coarseness) / unit_mm
        """The slope, in ppm/mm, at which half of that is lifted."""
        self.strong_level = 30 * contrast
        """The χ from which a source is no shading, in ppm."""
        self.edge_blur_mm = 2.8 * unit_mm

        # The splitting penalties of the gradient, the data and the outliers. They set the speed of ADMM.
        self.mu: float = (of_noise * 2e-3 * dipole.voxel_mm + against_tissue / (5 * contrast)) * unit_mm
        self.data_penalty: float = 0.7 * of_noise * (1 + 25 * against_tissue / against_noise)
        self.outlier_penalty: float = 0.4 * of_noise * (1 + 2.5 * against_tissue / against_noise)

    def _tissue(self, rows: slice) -> Floats:
        squared = self._dipole.cycles_squared(rows) * np.float32((_DETAIL * self._unit_mm) ** 2)
        return as_floats(np.float32(self._tissue_in_detail) * fft.reciprocal(squared) ** np.float32(_EXPONENT / 2))

    def texture(self, rows: slice) -> Floats:
        """Compute κT on `[:, rows]` of the half spectrum."""
        return np.float32(self._kappa) * self._tissue(rows)

    def shading(self, rows: slice) -> Floats:
        """Compute A² on `[:, rows]` of the half spectrum."""
        return np.float32(self._shading) * self._dipole.blur(_SHADING_BLUR * self._unit_mm, rows) ** 2

    def band_pass(self, rows: slice) -> Floats:
        """Compute B on `[:, rows]` of the half spectrum."""
        rise = -np.expm1(self._dipole.energy(rows) * np.float32(-((_TRUSTED_LENGTH * self._unit_mm) ** 2) / 2))
        damping = np.float32(self._damping) * gradient_energy(self._dipole.shape, (1, 1, 1), rows) ** 2
        return as_floats(rise / (1 + damping))

    def data_weight(self, rows: slice) -> Floats:
        """Compute H², the inverse of the spectrum of Dt + n, on `[:, rows]` of the half spectrum."""
        passed, gain = self.band_pass(rows) ** 2, 1 + np.float32(self._kappa) * self._dipole.kernel(rows) ** 2
        return as_floats(passed / (np.float32(self._noise) + passed * self._tissue(rows) * gain))
