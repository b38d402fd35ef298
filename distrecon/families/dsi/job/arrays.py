"""The arrays of a diffusion result, and how a block fills them. `dsi` and `tgv` share this."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distrecon.engine.job import ArraySpec, BlockIO
from distrecon.families.layout import Layout
from distrecon.io.grid import SPACE, Grid
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import check_cancelled, parallel_map

from ..methods.maps.propagator import Maps, diffusion_time_s, odf_range, q_step_per_mm
from ..methods.maps.sphere import N_DIRECTIONS, directions
from ..methods.qspace.lattice import Lattice
from ..methods.qspace.placement import Placement
from ..settings import MapSettings

# Voxels whose ODFs stay in cache. With a power of two, their rows would compete for the same places in it.
_BATCH = 1040
_VOLUMES_PER_CHUNK = 15

_MAPS = {
    "gfa": ("generalised fractional anisotropy", "1"),
    "fa": ("fractional anisotropy", "1"),
    "md": ("mean diffusivity", "mm2 s-1"),
    "colour_fa": ("FA times the tensor's axis in scanner space, as red, green and blue", "1", "colour"),
    "rtop": ("return-to-origin probability", "mm-3"),
    "msd": ("mean squared displacement", "mm2"),
    "peaks": ("ODF peaks in scanner space", "sr-1", "peak", "axis"),
    "odf_sh": ("ODF in the spherical harmonics of MRtrix3", "sr-1", "harmonic"),
}
_ON_REQUEST = {
    "odf": ("orientation distribution function", "sr-1", "direction"),
    "pdf": ("diffusion propagator", "mm-3", "rx", "ry", "rz"),
    "signal": ("signal divided by s0", "1", "q"),
}


@dataclass(frozen=True)
class Outputs:
    """It holds no bulk data, so it can travel with every block."""

    grid: Grid
    placement: Placement
    settings: MapSettings
    steps: Mapping[str, int]
    """How blocks cut x, y and z."""

    @property
    def lattice(self) -> Lattice:
        return self.placement.lattice

    @property
    def _maps(self) -> dict[str, tuple[str, ...]]:
        return {**_MAPS, **{name: _ON_REQUEST[name] for name in self.settings.save}}

    @property
    def layout(self) -> Layout:
        order, width = self.settings.sh_order, 2 * self.lattice.half_width + 1
        sizes = {"peak": self.settings.peaks, "axis": 3, "colour": 3, "harmonic": (order + 1) * (order + 2) // 2}
        sizes |= {"direction": N_DIRECTIONS, "q": len(self.lattice.all_points), "rx": width, "ry": width, "rz": width}
        steps = dict.fromkeys(("peak", "axis", "colour", "harmonic", "direction", "q", "rx"), _VOLUMES_PER_CHUNK)
        whole = dict(zip(SPACE, self.grid.shape, strict=True))
        return Layout(self.grid, 1, None, sizes, {**whole, **self.steps, **steps})

    @property
    def writes(self) -> tuple[str, ...]:
        """What `write` fills. `s0` and `mask` are the caller's."""
        return tuple(self._maps)

    def volume(self, *description: str) -> ArraySpec:
        """Declare a map that is zero outside the mask, from its long name, units and further dimensions."""
        return replace(self.layout.volume(*description), fill=0)

    @property
    def arrays(self) -> dict[str, ArraySpec]:
        arrays = {"s0": self.volume("signal at b=0", "1"), "mask": self.layout.volume("mask", dtype="bool")}
        arrays |= {name: self.volume(*description) for name, description in self._maps.items()}
        return arrays | {name: spec for name, (spec, _) in self._tables().items()} | self.layout.coordinate_arrays

    @property
    def constants(self) -> dict[str, Array]:
        return {name: values for name, (_, values) in self._tables().items()} | self.layout.coordinates

    def _tables(self) -> dict[str, tuple[ArraySpec, Array]]:
        def table(values: Array, long_name: str, units: str, *dims: str) -> tuple[ArraySpec, Array]:
            return ArraySpec(dims, "float64", attrs={"long_name": long_name, "units": units}), values

        lattice, tables = self.lattice, {}
        if "odf" in self.settings.save:
            tables["odf_vector"] = table(directions(), "ODF direction in scanner space", "1", "direction", "axis")
        if "signal" in self.settings.save:
            b_values, vectors = lattice.table(lattice.all_points)
            tables["b_value"] = table(b_values, "b-value", "s mm-2", "q")
            tables["b_vector"] = table(vectors, "gradient direction in scanner space", "1", "q", "axis")
        if "pdf" in self.settings.save:
            width = 2 * lattice.half_width + 1
            places = (np.arange(width) - lattice.half_width) / (width * q_step_per_mm(lattice, self.settings))
            for axis, dim in enumerate(("rx", "ry", "rz")):
                tables[dim] = table(places, f"displacement along lattice axis {axis}", "mm", dim)
        return tables

    @property
    def attrs(self) -> dict[str, Any]:
        return {**self.layout.attrs, "lattice": self.lattice.to_attrs()}

    @property
    def resolved(self) -> dict[str, Any]:
        """The map settings that were left open, for the store's record."""
        return {
            "odf_range": list(odf_range(self.lattice, self.settings)),
            "diffusion_time": round(diffusion_time_s(self.settings) * 1e3, 6),
        }

    @property
    def memory_bytes(self) -> int:
        """The most that `write` needs: the maps of a block, and two copies of one on its way to storage."""
        sizes, steps = self.layout.sizes, self.layout.steps
        values = [math.prod(sizes[dim] for dim in dims) for _, _, *dims in self._maps.values()]
        return 4 * math.prod(min(steps[dim], sizes[dim]) for dim in SPACE) * (sum(values) + 2 * max(values))

    def write(self, io: BlockIO, inside: Mask, signal: Callable[[slice], Floats]) -> None:
        """Store a block's maps. `signal` gives some voxels of `inside`, x fastest, at `Placement.signal_points`."""
        maps = io.once("maps", lambda: Maps(self.lattice, self.settings, self.placement.scattered))
        sizes = self.layout.sizes
        places = np.flatnonzero(inside.T)
        extra = {name: [sizes[dim] for dim in dims] for name, (_, _, *dims) in self._maps.items()}
        flat = {name: np.zeros((inside.size, *shape), np.float32, order="F") for name, shape in extra.items()}

        def fill(start: int) -> None:
            check_cancelled()
            rows = slice(start, min(start + _BATCH, len(places)))
            for name, values in maps(np.asarray(signal(rows), np.float32)).items():
                flat[name][places[rows]] = values

        # The products are too small for BLAS's own threads, which would mostly wait for each other.
        with blas_threads(1):
            parallel_map(fill, range(0, len(places), _BATCH))
        for name, shape in extra.items():
            io.write(name, flat.pop(name).reshape((*inside.shape, *shape), order="F"))
