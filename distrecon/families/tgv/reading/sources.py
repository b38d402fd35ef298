"""The samples of one slice, as a worker reads them: from images, or from k-space."""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.families.dsi.methods.qspace.placement import Placement, fold
from distrecon.io.ismrmrd.file import RawFile
from distrecon.io.scan.diffusion import DwiReader
from distrecon.io.window import Plane
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.runtime.threads import check_cancelled

from ..methods.kspace.shots import Receiver, Shots
from ..methods.samples import Samples

GROUP = 32
"""The volumes that are gathered before they are stored."""
# Against the typical b=0 signal.
_BRIGHTEST = 1e3


class Source(Protocol):
    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        """Of the pixels in `region`, divided by `scale`. For the `standard` method they are magnitudes."""


def copy_volumes(reader: DwiReader, io: BlockIO) -> None:
    """One pass over the file, into chunks of a slice each."""
    volumes = reader.volumes()
    members = np.zeros((*reader.image.grid.shape, GROUP), np.float32, order="F")
    for group in range(math.ceil(math.prod(reader.image.extra) / GROUP)):
        check_cancelled()
        for member, volume in enumerate(itertools.islice(volumes, GROUP)):
            members[..., member] = volume
        io.write("measured", members, group=group)


@dataclass(frozen=True)
class FromImages:
    placement: Placement
    drift: Array
    plane: Plane

    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        (columns, counts), means = fold(self.placement, self.placement.used, self.drift)
        volumes = self.plane.take(io.read("measured"))[region].reshape(len(gain), -1, order="F")[:, : len(means)]
        values = np.clip(volumes, -_BRIGHTEST * scale, _BRIGHTEST * scale) / np.float32(scale) @ means / gain[:, None]
        return Samples(self.placement.signal_points[columns], counts, gain**2, values)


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
