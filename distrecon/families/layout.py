"""How maps on a scan's grid are laid out in a store, the same for every family."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrecon.engine.job import ArraySpec
from distrecon.io.coordinates import spatial_coordinates
from distrecon.io.grid import SPACE, Grid
from distrecon.numerics.arrays import Array


@dataclass(frozen=True)
class Layout:
    """Arrays are indexed x, y, z, time, as nibabel would give them. One frame has no time axis."""

    grid: Grid
    n_frames: int
    repetition_time_s: float | None
    other_sizes: Mapping[str, int] = field(default_factory=dict)
    steps: Mapping[str, int] = field(default_factory=dict)
    """Chunk lengths, for the dimensions that blocks cut and for those whose volumes are to share a chunk."""

    @property
    def sizes(self) -> dict[str, int]:
        return {**dict(zip(SPACE, self.grid.shape, strict=True)), "time": self.n_frames, **self.other_sizes}

    @property
    def attrs(self) -> dict[str, Any]:
        timed = self.n_frames > 1 and self.repetition_time_s
        return {**self.grid.to_attrs(), **({"repetition_time_s": self.repetition_time_s} if timed else {})}

    @property
    def coordinates(self) -> dict[str, Array]:
        values = {dim: values for dim, (values, _) in spatial_coordinates(self.grid).items()}
        if self.n_frames > 1:
            values["time"] = np.arange(self.n_frames) * (self.repetition_time_s or 1.0)
        return values

    @property
    def coordinate_arrays(self) -> dict[str, ArraySpec]:
        attrs = {dim: attrs for dim, (_, attrs) in spatial_coordinates(self.grid).items()}
        attrs["time"] = {"long_name": "time", "units": "s"} if self.repetition_time_s else {"long_name": "frame"}
        return {dim: ArraySpec((dim,), "float64", attrs=attrs[dim]) for dim in self.coordinates}

    def volume(self, long_name: str, units: str = "1", *more: str, dtype: str = "float32") -> ArraySpec:
        """Lay out a map, with a chunk for each index of the dimensions in `more`, unless `steps` says otherwise."""
        attrs = {"long_name": long_name, "units": units, **self.attrs}
        steps = dict.fromkeys(more, 1) | {dim: step for dim, step in self.steps.items() if dim in (*SPACE, *more)}
        return ArraySpec((*SPACE, *more), dtype, steps, attrs, fortran=True)

    def series(self, long_name: str, units: str, *more: str) -> ArraySpec:
        """Lay out a map for each frame."""
        return self.volume(long_name, units, *(("time",) if self.n_frames > 1 else ()), *more)
