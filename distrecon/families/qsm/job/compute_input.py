"""The first stage of a QSM job: the input, streamed into chunks."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.io.images import Image, read_unchanged, scaled
from distrecon.io.scan.voxels import ScanReader, Volume, repair
from distrecon.numerics.runtime.threads import parallel_map

from .compute_field import keep_local_field
from .setup import Setup


@dataclass(frozen=True)
class CopyScan:
    """Streams the voxels of `kept` into chunks, with the phase's sign and slices put right."""

    reader: ScanReader
    setup: Setup
    magnitude_gain: float
    flip_phase: bool
    alternating: tuple[int | None, ...]
    """For each echo, the window's axis along which π is added to every other slice."""

    def from_file(self, io: BlockIO) -> None:
        self._write(io, self.reader.read(io.block.core["echo"].start // self.reader.scan.echoes_per_file))

    def from_memory(self, io: BlockIO) -> None:
        """A scan of one frame was read whole when it was checked. The later stages can use its room."""
        parallel_map(lambda echo: self._write(io, [self.reader.take_first_frame(echo)]), range(len(self.alternating)))

    def _write(self, io: BlockIO, volumes: Iterable[Volume]) -> None:
        kept, window = io.read_shared("kept"), self.setup.surroundings
        for volume in volumes:
            assert volume.phase is not None
            magnitude, phase = window.take(volume.magnitude)[kept], window.take(volume.phase)
            magnitude *= np.float32(self.magnitude_gain)
            np.maximum(magnitude, 0, out=magnitude)
            if self.flip_phase:
                np.negative(phase, out=phase)
            if (axis := self.alternating[volume.echo]) is not None:
                np.moveaxis(phase, axis, 0)[(self.setup.inner[axis].start + 1) % 2 :: 2] += np.float32(np.pi)
            io.write("magnitude", magnitude, time=volume.frame, echo=volume.echo)
            io.write("phase", phase[kept], time=volume.frame, echo=volume.echo)


@dataclass(frozen=True)
class CopyField:
    """Streams a given local field into chunks."""

    image: Image
    checksum: str
    setup: Setup

    def __call__(self, io: BlockIO) -> None:
        for frame, stored in enumerate(read_unchanged(self.image, self.checksum)):
            field = self.setup.window.take(scaled(self.image, stored))
            repair(field)
            keep_local_field(self.setup, io, field, frame)
