"""The voxelwise fit: a refocusing angle, a weight μ_T and a T2 distribution for each decay curve."""

from functools import lru_cache

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, as_floats
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.simd import as_rows
from distrecon.numerics.runtime.threads import parallel_map

from . import nnls
from .basis import Model, basis, given_angles, spectra
from .nnls import Fits
from .noise_floor import NO_FLOOR, Floor
from .water_fractions import Windows

EARLY_ECHOES = 3
"""Their mean says how bright a voxel is."""

_FIRST_ANGLE_DEG = 160
_BATCH = 1024
# The unregularised fit of a tissue's decay has about this many free numbers.
_FREE_NUMBERS = 4
# Magnitude noise alone is fitted by a flat line about twice as high as its scatter.
_LEAST_SNR = 5
# The amounts that are expected beside the peak of tissue water, as shares of it; and its width in ln T2.
_MYELIN, _BETWEEN, _LONGER, _PEAK_WIDTH = 0.11, 0.015, 0.5, 0.14
_PEAK_PLACES = 256


def fit_voxelwise(
    signals: Floats,
    model: Model,
    reg: str = "chi2",
    chi2_factor: float = 1.02,
    angles_deg: Array | None = None,
    floor: Floor = NO_FLOOR,
    pools: Windows | None = None,
) -> Fits:
    """Minimise ‖Ax − y‖² + μ_T Σ p x² over x ≥ 0, where y is a row of `signals` less its noise floor.

    The angle is the model's, or else from `angles_deg` unless NaN, or else that of least unregularised misfit.
    The penalties p are 1, or with `pools` and the rule "chi2" those of `pool_penalties`.
    """
    signals, count = as_floats(signals), len(signals)
    angles = given_angles(model, count, angles_deg)
    fits = Fits(
        np.empty((count, model.n_t2), np.float32), angles, np.empty(count), np.empty(count), np.empty_like(signals)
    )
    first = int(model.nearest_angle(np.array(_FIRST_ANGLE_DEG)))
    tables, mirrors, lifts = _tables(model), basis(model).mirrors, floor.lifts
    eigenvalues = np.ascontiguousarray(spectra(model)[0]) if reg == "gcv" else np.zeros((1, 1))
    tissue = np.zeros(model.n_t2) if pools is None else pools.tissue.astype(float)
    penalties = np.ones((1, model.n_t2)) if pools is None else pool_penalties(model.t2_ms, pools)
    penalties = as_rows(penalties, nnls.T2S_AT_ONCE)

    def fit(start: int) -> None:
        rows = slice(start, start + _BATCH)
        scratch, part = nnls.Scratch.of(tables), fits.take(rows)
        nnls.fit_freely(signals[rows], tables, mirrors, first, floor.noise, lifts, scratch, part)
        if reg == "chi2":
            nnls.regularise_by_chi2(tables, float(chi2_factor), tissue, penalties, scratch, part)
        elif reg != "none":
            nnls.regularise_on_grid(tables, reg == "gcv", eigenvalues, scratch, part)

    parallel_map(fit, range(0, count, _BATCH))
    return fits


@lru_cache(maxsize=2)
def _tables(model: Model) -> nnls.Tables:
    return nnls.Tables.of(basis(model).curves)


def pool_penalties(t2_ms: Array, pools: Windows) -> Array:
    """One over the square of the amount that is expected at each T2, for each place of the tissue water's peak.

    Under equal penalties the cheapest way to shrink ‖x‖² is to widen that peak, and its flank then takes the signal
    of myelin water. Here the peak is cheap where it stands, and dear between there and the myelin window. The last
    row, for a voxel with no such peak, has equal penalties.
    """
    logs = np.log(t2_ms)
    offsets = logs - np.linspace(logs[0], logs[-1], _PEAK_PLACES)[:, None]
    beside = np.where(pools.myelin, _MYELIN, np.where(offsets > 0, _LONGER, _BETWEEN))
    return np.vstack([1 / (np.exp(-0.5 * (offsets / _PEAK_WIDTH) ** 2) + beside**2), np.ones(len(logs))])


def noise_level(misfit: Array, model: Model) -> Array:
    """The standard deviation of an echo that a misfit stands for."""
    echoes = len(model.echo_times_ms)
    return np.sqrt(misfit / max(echoes - _FREE_NUMBERS, echoes / 2))


def brightness(distribution: Floats, model: Model) -> Floats:
    """The mean of the first echoes under perfect refocusing. The sum of a distribution is far noisier."""
    return distribution @ model.exponentials[:, :EARLY_ECHOES].mean(axis=1).astype(np.float32)


def has_signal(signals: Floats, fits: Fits, model: Model, noise: float) -> Mask:
    """`noise` is the whole scan's. A vessel's own misfit is large too, but it is no empty voxel."""
    early = signals[:, :EARLY_ECHOES].mean(axis=1)
    return (early > _LEAST_SNR * noise) & (brightness(fits.distribution, model) > 0.01 * early)


def fitted_decays(fits: Fits, model: Model) -> Floats:
    """Ax, by voxel and echo."""
    decays = np.zeros(fits.signal.shape, np.float32)
    _add_up(fits.distribution, fits.angle, basis(model).curves, decays)
    return decays


@kernel
def _add_up(distribution: Floats, angles: Array, curves: Array, decays: Floats) -> None:
    for voxel in range(len(decays)):
        for j in range(distribution.shape[1]):
            amount, curve = distribution[voxel, j], curves[angles[voxel], j]
            if amount > 0:
                for echo in range(len(curve)):
                    decays[voxel, echo] += amount * curve[echo]
