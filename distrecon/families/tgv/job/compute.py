"""What the blocks of a TGV job do."""

from dataclasses import dataclass

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.families.dsi.job.arrays import Outputs
from distrecon.families.dsi.reading.scan import LARGEST_SIGNAL
from distrecon.io.grid import SPACE
from distrecon.io.window import Plane
from distrecon.numerics.arrays import Mask

from ..methods.reconstruct import reconstruct_slice
from ..methods.regridding import Regridding
from ..methods.samples import Samples
from ..methods.solver import Solution
from ..reading.sources import Source
from ..settings import TgvSettings
from .notes import Solved

# Against the typical b=0 signal.
_LEAST_S0 = 1e-3


@dataclass(frozen=True)
class Reconstruct:
    source: Source
    settings: TgvSettings
    outputs: Outputs
    plane: Plane
    scale: float
    """The typical signal at b=0, which the solver sees as one."""
    coverage: float
    noise: float
    """Over `scale`, and zero if it cannot be told."""

    def _solve(self, io: BlockIO, region: Mask, samples: Samples) -> Solution:
        """At `Placement.signal_points`."""
        placement, pixel_size_mm = self.outputs.placement, self.plane.lengths(self.outputs.grid.voxel_size_mm)
        if placement.on_lattice:
            return reconstruct_slice(placement.lattice, region, samples, self.settings, pixel_size_mm, self.coverage)
        regrid = io.once("regridding", lambda: Regridding(placement, self.noise))
        solved = reconstruct_slice(
            placement.lattice, region, regrid(samples), self.settings, pixel_size_mm, self.coverage
        )
        scattered = samples.values if self.settings.method == "standard" else solved.signal @ regrid.to_samples
        return solved._replace(signal=np.hstack([solved.signal, scattered[:, 1:]]))

    def __call__(self, io: BlockIO) -> Solved:
        inside = io.read("mask")
        region, gain = (self.plane.take(io.read(name)) for name in ("region", "gain"))
        samples = self.source.samples(io, region, gain[region], self.scale, self.settings.method == "standard")
        solution = self._solve(io, region, samples)

        row = np.zeros(inside.shape, int)
        self.plane.take(row)[region] = np.arange(len(solution.signal))
        signal = solution.signal[row.T[inside.T]]
        signal[:, 0] = np.maximum(signal[:, 0], _LEAST_S0)
        s0 = np.zeros(inside.shape, np.float32)
        s0.T[inside.T] = self.scale * signal[:, 0]
        io.write("s0", s0)
        signal = np.clip(signal / signal[:, :1], -LARGEST_SIGNAL, LARGEST_SIGNAL)
        self.outputs.write(io, inside, lambda rows: signal[rows])

        index, alpha = io.block.core[SPACE[self.plane.across]].start, self.settings.alpha
        late = f"slice {index} had not converged at --max-iterations {solution.iterations}"
        return Solved(
            slice=index,
            iterations=solution.iterations,
            changes=list(solution.changes),
            warnings=[] if solution.converged else [late],
            settings={"alpha": None if alpha == "auto" else alpha},
        )
