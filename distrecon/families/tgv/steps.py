"""What the blocks of a TGV job do. A slice's samples come from one of two sources."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distrecon.engine.job import Notes
from distrecon.engine.task import BlockIO
from distrecon.families.dsi.acquisition import LARGEST_SIGNAL
from distrecon.families.dsi.outputs import Outputs
from distrecon.families.dsi.placement import Placement, fold
from distrecon.io.dwi import DwiReader
from distrecon.io.grid import SPACE
from distrecon.io.raw_file import RawFile
from distrecon.io.window import Plane
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.threads import check_cancelled

from .kspace import Receiver, Shots
from .params import TgvSettings
from .reconstruct import reconstruct_slice
from .samples import Samples

GROUP = 32
"""The volumes that are gathered before they are stored."""
# Against the typical b=0 signal.
_LEAST_S0, _BRIGHTEST = 1e-3, 1e3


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
        return Samples(self.placement.lattice.points[columns], counts, gain**2, values)


@dataclass(frozen=True)
class FromKspace:
    file: RawFile
    placement: Placement
    """Of the shots."""
    drift: Array
    receiver: Receiver
    has_sensitivities: bool

    def samples(self, io: BlockIO, region: Mask, gain: Floats, scale: float, standard: bool) -> Samples:
        (columns, counts), means = fold(self.placement, self.placement.used, np.ones(len(self.drift)))
        given = np.moveaxis(io.read("sensitivities")[:, :, 0], 2, 0) if self.has_sensitivities else None
        with self.file.open() as readouts:
            coils = self.receiver.sensitivities(readouts.images, io.read("calibration")[0], given)[0]
            shots = Shots(readouts.images, io.read("rows")[0], self.receiver, coils, region, 1 / (scale * self.drift))
        term = (np.abs(shots.standard) @ means / gain[:, None], None) if standard else shots.data_term(gain, means)
        return Samples(self.placement.lattice.points[columns], counts, gain**2, *term)


@dataclass(frozen=True)
class Reconstruct:
    source: Source
    settings: TgvSettings
    outputs: Outputs
    plane: Plane
    scale: float
    """The typical signal at b=0, which the solver sees as one."""
    coverage: float

    def __call__(self, io: BlockIO) -> Notes:
        inside = io.read("mask")
        region, gain = (self.plane.take(io.read(name)) for name in ("region", "gain"))
        samples = self.source.samples(io, region, gain[region], self.scale, self.settings.method == "standard")
        pixel_size_mm = self.plane.lengths(self.outputs.grid.voxel_size_mm)
        solution = reconstruct_slice(self.outputs.lattice, region, samples, self.settings, pixel_size_mm, self.coverage)

        row = np.zeros(inside.shape, int)
        self.plane.take(row)[region] = np.arange(len(solution.signal))
        signal = solution.signal[row[inside]]
        signal[:, 0] = np.maximum(signal[:, 0], _LEAST_S0)
        s0 = np.zeros(inside.shape, np.float32)
        s0[inside] = self.scale * signal[:, 0]
        io.write("s0", s0)
        signal = np.clip(signal / signal[:, :1], -LARGEST_SIGNAL, LARGEST_SIGNAL)
        self.outputs.write(io, inside, lambda rows: signal[rows])

        index, alpha = io.block.core[SPACE[self.plane.across]].start, self.settings.alpha
        notes: dict[str, Any] = {"slice": index, "iterations": solution.iterations, "changes": list(solution.changes)}
        if not solution.converged:
            notes["warnings"] = [f"slice {index} had not converged at --max-iterations {solution.iterations}"]
        return {**notes, "settings": {"alpha": None if alpha == "auto" else alpha}}
