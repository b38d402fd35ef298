"""What is derived from a signal on the whole lattice: the propagator, its ODF, and scalar maps.

The propagator is P(r) = Σ E(q) cos(2π q·r), so nearly every map is one matrix product away from E.
"""

import itertools
import math

import numpy as np
from scipy.sparse import csr_array

from distrecon.families.dsi.settings import MapSettings
from distrecon.numerics.arrays import Array, Floats, as_floats

from ..qspace.coverage import is_one_shell, tensor_points
from ..qspace.lattice import Lattice, cube
from .peaks import find_peaks
from .sphere import directions, harmonics
from .tensor import TensorFit

_RADIAL_SAMPLES = 20


def diffusion_time_s(settings: MapSettings) -> float:
    return settings.diffusion_time / 1e3 if settings.diffusion_time else 1 / (4 * math.pi**2)


def q_step_per_mm(lattice: Lattice, settings: MapSettings) -> float:
    return math.sqrt(lattice.b_step / diffusion_time_s(settings)) / (2 * math.pi)


def odf_range(lattice: Lattice, settings: MapSettings) -> tuple[float, float]:
    """A fine lattice has a wide field of view, whose outer part holds only noise."""
    return settings.odf_range or (0.12, round(min(max(0.0335 * math.sqrt(lattice.b_step), 0.25), 0.35), 3))


class Maps:
    def __init__(self, lattice: Lattice, settings: MapSettings, scattered: Array | None = None):
        """`scattered` are the points that a signal has after the lattice's, as in `Placement`."""
        self._lattice, self._settings = lattice, settings
        self._tensor = self._slope = TensorFit.on_lattice(lattice)
        self._one_shell = False
        if scattered is not None and len(scattered):
            b_values = lattice.b_step * (scattered**2).sum(axis=1)
            self._one_shell = is_one_shell(b_values)
            if count := tensor_points(b_values, scattered):
                self._tensor = TensorFit(lattice, scattered[:count], len(lattice.points))
        self._to_harmonics = as_floats(np.linalg.pinv(harmonics(directions(), settings.sh_order)).T)
        self._to_density = as_floats(lattice.multiplicity * q_step_per_mm(lattice, settings) ** 3)

        distance = np.linalg.norm(lattice.points, axis=1) / math.sqrt(lattice.radius_squared)
        window = (lattice.multiplicity * np.cos(math.acos(settings.odf_taper) * distance))[:, None]
        low, high = odf_range(lattice, settings)
        step = (high - low) / _RADIAL_SAMPLES
        radii = low + step * (np.arange(_RADIAL_SAMPLES) + 0.5)
        rays, weights = radii[:, None, None] * (directions() @ lattice.axes), radii**2 * step
        if settings.odf_clip:
            nodes, sums = _through_grid(rays, weights, 3 * lattice.half_width + 2)
            cosines, self._along_rays = lattice.cosines(nodes), csr_array(as_floats(sums.T))
        else:
            # Single precision takes a tenth of the time, and the result has no more.
            turns = as_floats(2 * np.pi * rays @ lattice.points.T)
            cosines = np.tensordot(as_floats(weights), np.cos(turns, out=turns), 1).T
        self._transform = as_floats((window * cosines).T)
        if "pdf" in settings.save:
            places = cube(lattice.half_width) / (2 * lattice.half_width + 1)
            self._to_pdf = as_floats(self._to_density[:, None] * lattice.cosines(places))

    def odf(self, signal: Floats) -> Floats:
        """∫ P(r u) r² dr for each of `sphere.directions`: a probability per steradian."""
        # Voxels lie side by side in memory, so that the sparse sum and the peak search run on vectors of them.
        values = self._transform @ signal.T
        return (self._along_rays @ np.maximum(values, 0, out=values) if self._settings.odf_clip else values).T

    def __call__(self, signal: Floats) -> dict[str, Array]:
        """By name, with a row for each voxel. `signal` is divided by s0, and has a column for each point."""
        tensors, signal = self._tensor(signal), signal[:, : len(self._lattice.points)]
        settings, odf, maps = self._settings, self.odf(signal), tensors.maps()
        if self._one_shell:
            trace = 3 * maps["md"]
        else:
            trace = (tensors if self._slope is self._tensor else self._slope(signal)).initial_trace
        maps |= {
            "gfa": generalised_fa(odf),
            "rtop": np.maximum(signal @ self._to_density, 0),
            "msd": 2 * diffusion_time_s(settings) * trace,
            "peaks": find_peaks(odf, settings.peaks, settings.peak_threshold, settings.peak_separation),
            "odf_sh": (self._to_harmonics.T @ odf.T).T,
        }
        if "odf" in settings.save:
            maps["odf"] = odf
        if "signal" in settings.save:
            maps["signal"] = np.concatenate([signal, signal[:, 1:]], axis=1)
        if "pdf" in settings.save:
            maps["pdf"] = (signal @ self._to_pdf).reshape(-1, *[2 * self._lattice.half_width + 1] * 3)
        return maps


def generalised_fa(odf: Floats) -> Floats:
    """Tuch's ratio of the standard deviation to the root mean square."""
    count = odf.shape[1]
    centred = odf - odf.mean(axis=1, keepdims=True)
    spread, power = np.einsum("vd,vd->v", centred, centred), np.einsum("vd,vd->v", odf, odf)
    return np.sqrt(np.minimum(count / (count - 1) * spread / np.maximum(power, 1e-30), 1))


def _through_grid(rays: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The nodes of a grid that the rays pass, one of each opposite pair, and the trilinear sums along the rays."""
    exact = rays * size
    corners = np.floor(exact).astype(int) + np.array(list(itertools.product((0, 1), repeat=3)))[:, None, None]
    shares = (1 - np.abs(corners - exact)).prod(axis=-1) * weights[:, None]
    side = np.sign(corners @ [4 * size**2, 2 * size, 1])[..., None]
    nodes, index = np.unique((corners * side).reshape(-1, 3), axis=0, return_inverse=True)
    sums = np.zeros((len(nodes), rays.shape[1]))
    np.add.at(sums, (index.reshape(shares.shape), np.arange(rays.shape[1])), shares)
    return nodes / size, sums
