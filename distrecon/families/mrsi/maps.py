"""Maps of lipid and of the singlets, from spectra without their water."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from distrecon.numerics.arrays import Array

from .spectrum import LIPID_PPM, SINGLETS, Axis
from .subspaces import Shim, water_subspace

_PEAK_WITHIN_PPM = 0.08
_HIGHEST_PPM = 3.8
_VOXELS_AT_ONCE = 256


class Readout(NamedTuple):
    """The spectrum from the lipid to choline, by rising shift. Water's tails there have a low rank."""

    ppm: Array
    bins: Array
    tail_probes: Array
    tail_shapes: Array

    def spectra(self, fids: Array) -> Array:
        """Of FIDs in rows, scaled so that the bins of a whole spectrum would sum to the FID's first point."""
        found = np.empty((len(fids), len(self.bins)), np.complex64)
        for start in range(0, len(fids), _VOXELS_AT_ONCE):
            part = slice(start, start + _VOXELS_AT_ONCE)
            found[part] = scipy.fft.fft(fids[part], norm="forward")[:, self.bins]
        found -= (fids @ self.tail_probes) @ self.tail_shapes
        return found

    def lipid(self, spectra: Array) -> Array:
        return np.abs(spectra[..., : np.searchsorted(self.ppm, LIPID_PPM[1], "right")]).sum(axis=-1)

    def peaks(self, spectra: Array, shim: Shim) -> dict[str, Array]:
        """Magnitudes summed around each singlet, at the shift of each voxel that gives the three the most."""
        step = self.ppm[1] - self.ppm[0]
        offsets = np.arange(_PEAK_WITHIN_PPM // step + 2) * step
        half = np.clip((_PEAK_WITHIN_PPM - offsets) / step + 0.5, 0, 1)
        sums = scipy.ndimage.convolve1d(np.abs(spectra), np.r_[half[:0:-1], half], mode="constant")
        reach = round(1.5 * shim.spread_ppm / step)
        centres = np.rint((np.array([*SINGLETS.values()]) + shim.offset_ppm - self.ppm[0]) / step).astype(int)
        where = centres[:, None] + np.arange(-reach, reach + 1)
        candidates = sums.take(where, axis=1, mode="clip") * (where < len(self.ppm))
        chosen = candidates[np.arange(len(spectra)), :, candidates.sum(axis=1).argmax(axis=1)]
        return dict(zip(SINGLETS, chosen.T, strict=True))


@lru_cache(4)
def readout(axis: Axis) -> Readout:
    bins, water = axis.bins(LIPID_PPM[0], _HIGHEST_PPM), water_subspace(axis)
    tails = scipy.fft.fft(water, norm="forward")[:, bins]
    mixes, values, shapes = np.linalg.svd(tails, full_matrices=False)
    kept = values > 1e-5 * values.max(initial=0)
    return Readout(axis.ppm[bins], bins, water.conj().T @ (mixes[:, kept] * values[kept]), shapes[kept])
