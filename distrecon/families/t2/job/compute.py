"""What the blocks of a T2 job do."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.io.scan.magnitudes import Magnitudes
from distrecon.numerics.arrays import Array, Floats, Mask, as_floats
from distrecon.numerics.runtime.threads import parallel_map

from ..methods import rim
from ..methods.basis import Model, given_angles
from ..methods.neighbours import Graph
from ..methods.nnls import Fits
from ..methods.noise_floor import NO_FLOOR, Floor, can_be_magnitudes, measure_floor
from ..methods.pulse_search import find_pulses
from ..methods.single_t2 import SingleFits, fit_single_t2
from ..methods.slice_profile import Sinc
from ..methods.spatial import Levels, Prior, choose_weight
from ..methods.voxelwise import fit_voxelwise, fitted_decays, has_signal
from ..methods.water_fractions import Windows, summarise
from ..reading.protocol import known_pulses
from ..settings import T2Settings
from .arrays import Outputs
from .notes import Fit, Noise, Pulses, Summary
from .slabs import Slabs

# Echoes are fitted in units of the typical voxel. A wilder value than this would overflow when squared.
_LARGEST_SIGNAL = 1e12
_LOW_SNR = 30
# Voxels whose values stay in cache while they are turned from rows into volumes.
_SCATTERED = 4096
_FEW_DROPPED = 0.01


@dataclass(frozen=True)
class Steps:
    scan: Magnitudes
    used: Mask
    """Which of its volumes are fitted."""
    settings: T2Settings
    planned: Model
    windows: Windows
    outputs: Outputs
    slabs: Slabs
    voxel_size_mm: tuple[float, ...]
    scale: float
    """The image's value for a fitted echo of 1."""
    has_angles: bool

    def _model(self, io: BlockIO) -> Model:
        if not isinstance(self.planned.profile, Sinc):
            return self.planned
        found = io.notes(Pulses)
        return replace(self.planned, profile=Sinc(found.time_bandwidth, found.width, found.optimised))

    def signals(self, index: Sequence[Array]) -> Floats:
        """Read the echoes of the voxels with these indices, in the units of the fit."""
        values = self.scan.voxels(index)
        values = as_floats(values if self.used.all() else values[:, self.used])
        with np.errstate(over="ignore"):
            return np.clip(np.divide(values, self.scale, out=values), -_LARGEST_SIGNAL, _LARGEST_SIGNAL, out=values)

    def _voxelwise(self, signals: Floats, model: Model, angles_deg: Array | None, floor: Floor) -> Fits:
        settings, pools = self.settings, self.windows if self.settings.penalises_by_pool else None
        return fit_voxelwise(signals, model, settings.reg, settings.chi2_factor or 1.0, angles_deg, floor, pools)

    def _mwf(self, distribution: Floats) -> Floats:
        return distribution[:, self.windows.myelin].sum(axis=1) / np.maximum(distribution.sum(axis=1), 1e-30)

    def find_pulses(self, io: BlockIO) -> Pulses:
        signals, known = io.read("sample"), known_pulses(self.settings)
        found = find_pulses(signals, self.planned, known)
        chosen = {"time_bandwidth": found.time_bandwidth, "refocus_width": found.width}
        return Pulses(**asdict(found), settings={**chosen, "pulse": "optimised" if found.optimised else "plain"})

    def measure(self, io: BlockIO) -> Noise:
        """Measure the noise, and choose the weights that follow from it, once for the whole scan."""
        signals, model, settings, picks = io.read("sample"), self._model(io), self.settings, io.read("pick")
        fits = self._voxelwise(signals, model, io.read("given_angle")[picks] if self.has_angles else None, NO_FLOOR)
        levels, weight, floor = Levels.of(signals, fits, model), settings.spatial_weight, NO_FLOOR
        if isinstance(weight, str):
            weight = choose_weight(weight, settings.spatial, levels, self.voxel_size_mm, self.slabs.linked)
        tissue = has_signal(signals, fits, model, levels.noise)
        noise = settings.noise or ("rician" if settings.coils or can_be_magnitudes(signals[tissue]) else "gaussian")
        if noise == "rician" and tissue.any():
            floor = measure_floor(signals[tissue], fitted_decays(fits, model)[tissue], settings.coils or 1)
        beneath = self._mwf(fits.distribution[tissue & (io.read("layer")[picks] == rim.BENEATH)])
        return Noise(
            **levels._asdict(),
            weight=weight,
            floor=floor.noise,
            rim_mwf=rim.most_mwf(beneath, levels.relative_noise),
            settings={"spatial_weight": weight, "noise": noise},
        )

    def fit(self, io: BlockIO) -> Fit:
        measured, model, settings = io.notes(Noise), self._model(io), self.settings
        levels, inside = Levels(**measured.model_dump(include=set(Levels._fields))), io.read("inside")
        index, floor = self.slabs.voxels(inside), Floor(measured.floor, settings.coils or 1)
        signals = self.signals(io.block.on_grid(index))
        fits = self._voxelwise(signals, model, io.read("given_angle") if self.has_angles else None, floor)
        valid = has_signal(signals, fits, model, levels.noise)
        is_rim = valid & (io.read("layer") == rim.DARK_EDGE) & (self._mwf(fits.distribution) > measured.rim_mwf)
        _write(io, inside.shape, index, {"rim": is_rim})
        if not (valid := valid & ~is_rim).all():
            signals, *kept = parallel_map(lambda values: values.compress(valid, axis=0), [signals, *fits])
            index, fits = tuple(part[valid] for part in index), Fits(*kept)
            del kept
        notes = Fit()
        if self.slabs.linked and valid.any():
            prior = Prior(
                settings.spatial, measured.weight or 0, levels, settings.tolerance or 0, settings.max_iterations or 1
            )
            fits.mu[...] *= settings.mu_scale
            notes = self._tie(prior, index, fits, model)

        t2_ms, decays = fit_single_t2(fits.signal, model, fits.angle).t2_ms, fitted_decays(fits, model)
        amount = fits.distribution.sum(axis=1)
        fractions = np.divide(fits.distribution, np.maximum(amount, 1e-30)[:, None], out=fits.distribution)
        maps = self._of_any_fit(signals, model, SingleFits(t2_ms, amount, fits.angle, decays))
        maps |= {**summarise(fractions, model.t2_ms, self.windows), "t2_distribution": fractions.T, "mu": fits.mu}
        _write(io, inside.shape, index, maps)
        return notes

    def fit_plain(self, io: BlockIO) -> Fit:
        """Fit one T2, for a train that is too short for a distribution."""
        model, inside = self._model(io), io.read("inside")
        signals = self.signals(io.block.on_grid(index := self.slabs.voxels(inside)))
        angles = given_angles(model, len(signals), io.read("given_angle") if self.has_angles else None)
        maps = self._of_any_fit(signals, model, fit_single_t2(signals, model, angles))
        _write(io, inside.shape, index, maps)
        return Fit()

    def _tie(self, prior: Prior, index: tuple[Array, ...], fits: Fits, model: Model) -> Fit:
        """Put the spatial solution in the place of the voxelwise one. Planes that are not linked are solved apart."""
        slabs, solved = self.slabs, []
        cuts: Any = [] if slabs.axis in slabs.linked else 1 + np.flatnonzero(np.diff(index[slabs.axis]))
        sizes, axes = [self.voxel_size_mm[axis] for axis in slabs.order], tuple(map(slabs.order.index, slabs.linked))
        for start, stop in itertools.pairwise([0, *cuts, len(fits.signal)]):
            graph = Graph.of(np.array([index[axis][start:stop] for axis in slabs.order]), sizes, axes)
            solved.append(prior.solve(fits.signal, fits, start + graph.order, model, graph))
        (iterations, _, changes), converged = max(solved), all(settled for _, settled, _ in solved)
        stopped = f"{prior.kind} stopped at --max-iterations {prior.limit}, before it reached --tolerance"
        return Fit(iterations=iterations, changes=changes, warnings=[] if converged else [stopped])

    def _of_any_fit(self, signals: Floats, model: Model, fits: SingleFits) -> dict[str, Array]:
        """Compute the maps that every fit gives. This overwrites `fits.decay`."""
        maps = {
            self.outputs.plain_t2: fits.t2_ms,
            "s0": self._in_image_units(fits.s0),
            "flip_angle": model.angles_deg[fits.angle],
            "mask": np.ones(len(signals), bool),
        }
        if "fitted_decay" in self.outputs.save:
            maps["fitted_decay"] = self._in_image_units(fits.decay).T
        residuals = np.subtract(fits.decay, signals, out=fits.decay)
        misfit, energy = (np.einsum("ij,ij->i", rows, rows) for rows in (residuals, signals))
        maps["residual"] = np.sqrt(misfit / np.maximum(energy, 1e-30))
        if self.outputs.has_distribution:
            maps["fnr"] = fits.s0 / np.maximum(np.sqrt(misfit / (signals.shape[1] - 1)), 1e-7 * fits.s0 + 1e-30)
        return maps

    def _in_image_units(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum(values * np.float32(self.scale), np.finfo(np.float32).max)

    def summarise(self, io: BlockIO) -> Summary:
        mask = io.read("mask")
        if not mask.any():
            return Summary(warnings=["no voxel stands above the noise, so the maps are empty"])
        medians: dict[str, Any] = {
            "median_flip_angle": float(np.median(io.read("flip_angle")[mask])),
            "median_t2_ms": round(float(np.median(io.read(self.outputs.plain_t2)[mask])), 1),
        }
        if not self.outputs.has_distribution:
            return Summary(**medians)
        measured, at_rim = io.notes(Noise), int(np.count_nonzero(io.read("rim")))
        warnings, snr = [], measured.brightness / measured.noise
        dropped = int(np.count_nonzero(io.read("inside")) - np.count_nonzero(mask)) - at_rim
        if dropped > _FEW_DROPPED * np.count_nonzero(mask):
            warnings.append(f"{dropped:,} voxels of the mask hold only noise, and were left out")
        if snr < _LOW_SNR:
            warnings.append(f"the SNR is about {snr:.0f}, which is too low for myelin water, or the model does not fit")
        return Summary(
            noise_only_voxels=dropped,
            rim_voxels=at_rim,
            snr=round(snr),
            **medians,
            mean_mwf=round(float(io.read("mwf")[mask].mean(dtype=float)), 4),
            warnings=warnings,
        )


def _scatter(rows: Array, places: Array, flat: Array, start: int) -> None:
    flat[..., places[start : start + _SCATTERED]] = rows[..., start : start + _SCATTERED]


def _write(io: BlockIO, shape: tuple[int, ...], index: tuple[Array, ...], maps: dict[str, Array]) -> None:
    """Store maps whose last axis runs over the voxels of `index`."""
    places = np.ravel_multi_index(index, shape, order="F")
    for name, rows in maps.items():
        flat = np.zeros((*rows.shape[:-1], math.prod(shape)), bool if rows.dtype == bool else np.float32)
        parallel_map(partial(_scatter, rows, places, flat), range(0, len(places), _SCATTERED))
        io.write(name, flat.reshape(*rows.shape[:-1], *shape[::-1]).T)
