"""Finds where a scan has its lipid and its NAA, while it is staged."""

import math
from typing import NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.io.mrs import MrsImage
from distrecon.numerics.arrays import Array, Mask

from ..methods.spectrum import NAA_PPM, Axis, noise_level
from ..methods.subspaces import Shim, protected_subspace, singlet_subspace, span, water_subspace, without
from .fids import decode, stretch_length

_PROBES = 8
_KEPT_TRANSIENTS = 4
_SAMPLED_FIDS = 96
_CLEAR_OF_NOISE = 3.0


class Survey(NamedTuple):
    not_finite: int
    lipid: Array
    """A map of the amplitude of broad lines near 1.3 ppm, without water and NAA, over all transients."""
    mirrored: Array
    """The same on the other side of the spectrum's centre, where a conjugated scan has its lipid."""
    naa: Array
    """The same of a narrow line at NAA's shift."""
    noise: float
    """What noise alone gives in each of these maps."""
    projections: Array
    """The complex values behind `lipid` along a fourth axis, for the first few transients."""
    sample: Array
    """Some FIDs of the head, in rows."""

    def clear(self, values: Array) -> Mask:
        """Find where a map of broad lines stands above the noise and the brain's NAA."""
        return values > np.maximum(max(_CLEAR_OF_NOISE * self.noise, self._strong_naa), self.naa)

    @property
    def metabolic(self) -> Mask:
        """Voxels that are plainly of the brain."""
        return self.naa > np.maximum(max(_CLEAR_OF_NOISE * self.noise, self._strong_naa / 3), self.lipid)

    @property
    def _strong_naa(self) -> float:
        return float(np.quantile(self.naa, 0.98))


def _outside(subspace: Array, lines: Array) -> Array:
    """Find the part of the lines outside a subspace. One projection would leave rounding errors inside it."""
    return without(subspace, span(without(subspace, lines), 1e-4))


def _probes(axis: Axis) -> Array:
    """Build three groups of as many rows: lipid, its mirror image, and NAA."""
    lines = axis.unit_lines(np.linspace(0.9, 1.6, 29), (0.1, 0.25))
    # The other singlets are far off, unless they fold onto the lipid. Projecting them out would then hide it.
    protected = np.concatenate([water_subspace(axis), singlet_subspace(axis, Shim(), [NAA_PPM])])
    lipid = _outside(protected, lines)
    mirrored = _outside(protected_subspace(axis, "metabolites", Shim()), lines.conj())
    narrow = axis.unit_lines(NAA_PPM + np.linspace(-0.2, 0.2, 41), Shim().width_ppm) * axis.late
    groups = lipid, mirrored, span(without(water_subspace(axis), narrow), 0.1)
    return np.concatenate([np.pad(group, ((0, _PROBES), (0, 0)))[:_PROBES] for group in groups]).conj()


def _spread_out(values: Array, count: int) -> Array:
    """Pick voxels of every brightness, but for the darker half, which in a head is mostly air."""
    power = np.square(np.abs(values[:: 1 + len(values) // 16]), dtype=float).sum(axis=0)
    ranked = np.argsort(power, kind="stable")
    ranked = ranked[min(max(np.count_nonzero(power == 0), len(power) // 2), len(power) - 1) :]
    return ranked[np.unique(np.linspace(0, len(ranked) - 1, count).astype(int))]


class Surveyor:
    """Builds a `Survey` from a scan's volumes, which `add` takes in their order."""

    def __init__(self, scan: MrsImage, axis: Axis):
        self._scan, self._axis, self._probes = scan, axis, _probes(axis)
        voxels, self._length = math.prod(scan.grid.shape), stretch_length(scan)
        self._stretch = np.empty((*scan.grid.shape, self._length), scan.image.dtype, order="F")
        self._energies, self._seen = np.zeros((3, voxels)), np.zeros((len(self._probes), voxels), np.complex64)
        self._not_finite, self._is_complex = 0, False
        self._projections, self._sample, self._sampled = list[Array](), list[Array](), np.empty(0, int)

    def add(self, image: int, number: int, stored: Array) -> None:
        transient, point = divmod(number, self._scan.points)
        self._stretch[..., (place := point % self._length)] = stored
        if place + 1 == self._length or point + 1 == self._scan.points:
            self._add_stretch(transient, slice(point - place, point + 1), self._stretch[..., : place + 1])

    def _add_stretch(self, transient: int, points: slice, stored: Array) -> None:
        values, not_finite = decode(self._scan.image, stored)
        self._not_finite += not_finite
        self._is_complex = self._is_complex or bool(values.imag.any())
        by_time = values.T.reshape(values.shape[3], -1)
        self._seen += self._probes[:, points] @ by_time
        if transient < _KEPT_TRANSIENTS:
            if points.start == 0:
                self._sampled = _spread_out(by_time, _SAMPLED_FIDS // min(self._scan.transients, _KEPT_TRANSIENTS))
                self._sample.append(np.empty((len(self._sampled), self._scan.points), np.complex64))
            self._sample[-1][:, points] = by_time[:, self._sampled].T
        if points.stop == self._scan.points:
            self._energies += np.square(np.abs(self._seen), dtype=float).reshape(3, _PROBES, -1).sum(axis=1)
            if transient < _KEPT_TRANSIENTS:
                self._projections.append(self._seen[:_PROBES].copy())
            self._seen[:] = 0

    def survey(self) -> Survey:
        name, shape = self._scan.name, self._scan.grid.shape
        if not self._energies.any():
            raise InputError(f"{name}: every value is zero, NaN or infinite")
        if not self._is_complex:
            raise InputError(f"{name}: holds real values in a complex type, and lipid suppression needs complex FIDs")
        lipid, mirrored, naa = (np.sqrt(energy).reshape(shape, order="F") for energy in self._energies)
        fids, projections = np.concatenate(self._sample), np.concatenate(self._projections).reshape(-1, *shape[::-1]).T
        noise = noise_level(self._axis.decay(fids)) * math.sqrt(_PROBES * self._scan.transients)
        return Survey(self._not_finite, lipid, mirrored, naa, noise, projections, fids)
