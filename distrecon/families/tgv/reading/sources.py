"""The samples of one slice, as a worker reads them: from images, or from k-space."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.families.dsi.methods.qspace.placement import Placement, fold
from distrecon.io.grid import SPACE
from distrecon.io.ismrmrd.file import RawFile
from distrecon.io.scan.magnitudes import Magnitudes
from distrecon.io.window import Plane
from distrecon.numerics.arrays import Array, Floats, Mask

from ..methods.kspace.shots import Receiver, Shots
from ..methods.samples import Samples

# Against the typical b=0 signal.
_BRIGHTEST = 1e3


class Source(Protocol):
    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        """Read the pixels in `region`, divided by `scale`. For the `standard` method the samples are magnitudes."""


@dataclass(frozen=True)
class FromImages:
    magnitudes: Magnitudes
    placement: Placement
    drift: Array
    plane: Plane

    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        (columns, counts), means = fold(self.placement, self.placement.used, self.drift)
        shape = [
            len(range(length)[part])
            for length, part in zip(self.magnitudes.image.grid.shape, io.block.ranges(SPACE), strict=True)
        ]
        volumes = self.magnitudes.voxels(
            io.block.on_grid([self.plane.take(along)[region] for along in np.indices(shape)])
        )
        values = np.clip(volumes, -_BRIGHTEST * scale, _BRIGHTEST * scale) / np.float32(scale) @ means / gain[:, None]
        return Samples(self.placement.signal_points[columns], counts, gain**2, values.astype(np.float32))


@dataclass(frozen=True)
class FromKspace:
    file: RawFile
    placement: Placement
    """Of the shots."""
    drift: Array
    receiver: Receiver
    kept: slice
    """The lines of the images that are not phase oversampling."""

    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        (columns, counts), means = fold(self.placement, self.placement.used, np.ones(len(self.drift)))
        coils = io.read("sensitivities")[0]
        rows, support = io.read("rows")[0], io.read("support")[:, :, 0]
        with self.file.open() as readouts:
            read = readouts.for_slice(rows[0])
            shots = Shots(read, rows, self.receiver, coils, support, 1 / (scale * self.drift), self.kept)
        term = (np.abs(shots.standard) @ means / gain[:, None], None) if standard else shots.data_term(gain, means)
        return Samples(self.placement.signal_points[columns], counts, gain**2, *term)
