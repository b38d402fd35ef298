"""The voxelwise fit: a refocusing angle, a weight μ_T and a T2 distribution for each decay curve."""

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, as_floats
from distrecon.numerics.threads import parallel_map

from . import nnls
from .basis import Model, basis, spectra
from .nnls import Fits

_RULES = {"none": nnls.NONE, "chi2": nnls.CHI2, "lcurve": nnls.LCURVE, "gcv": nnls.GCV}
_FIRST_ANGLE_DEG = 160
_BATCH = 256
# The unregularised fit of a tissue's decay has about this many free numbers.
_FREE_NUMBERS = 4
# Magnitude noise alone is fitted by a flat line about twice as high as its scatter.
_LEAST_SNR = 5


def fit_voxelwise(
    signals: Floats, model: Model, reg: str = "chi2", chi2_factor: float = 1.02, angles_deg: Array | None = None
) -> Fits:
    """Minimise ‖Ax − y‖² + μ_T‖x‖² over x ≥ 0 for each row y of `signals`.

    The angle is the model's, or else from `angles_deg`, or else that of least misfit without regularisation.
    """
    signals, count = as_floats(signals), len(signals)
    search = model.angle_deg is None and angles_deg is None
    angles = model.nearest_angle(np.full(count, _FIRST_ANGLE_DEG) if angles_deg is None else angles_deg)
    fits = Fits(
        np.empty((count, model.n_t2), np.float32), angles, np.empty(count), np.empty(count), np.empty(count, np.int64)
    )
    curves, grams = basis(model)
    eigenvalues = spectra(model)[0] if reg == "gcv" else np.zeros((1, 1))

    def fit(start: int) -> None:
        part = slice(start, start + _BATCH)
        batch = Fits(*(values[part] for values in fits))
        nnls.fit_voxels(signals[part], curves, grams, eigenvalues, search, _RULES[reg], float(chi2_factor), batch)

    parallel_map(fit, range(0, count, _BATCH))
    return fits


def noise_level(misfit: Array, model: Model) -> Array:
    """The standard deviation of an echo that a misfit stands for."""
    echoes = len(model.echo_times_ms)
    return np.sqrt(misfit / max(echoes - _FREE_NUMBERS, echoes / 2))


def brightness(distribution: Floats, model: Model) -> Floats:
    """The mean of the first three echoes under perfect refocusing. The sum of a distribution is far noisier."""
    return distribution @ model.exponentials[:, :3].mean(axis=1).astype(np.float32)


def has_signal(fits: Fits, model: Model) -> Mask:
    return brightness(fits.distribution, model) > _LEAST_SNR * noise_level(fits.misfit, model)
