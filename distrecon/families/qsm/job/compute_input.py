"""Reads the frames of a QSM job from its staged scan."""

from dataclasses import dataclass

import numpy as np

from distrecon.io.images import scaled
from distrecon.io.scan.reader import ScanReader, Volume
from distrecon.io.scan.value_range import repair
from distrecon.io.staged import StagedScan
from distrecon.io.window import Window
from distrecon.numerics.arrays import Floats, Mask


@dataclass(frozen=True)
class EchoInput:
    reader: ScanReader
    magnitude_gain: float
    flip_phase: bool
    alternating: tuple[int | None, ...]
    """For each echo, the axis of the brain's window along which π is added to every other slice."""

    def frame(self, frame: int, window: Window, brain_box: tuple[slice, ...], kept: Mask) -> tuple[Floats, Floats]:
        """Read magnitude and phase by echo and voxel of `kept`, a mask on `window`, with the phase put right."""
        magnitudes, phases = np.empty((2, len(self.alternating), np.count_nonzero(kept)), np.float32)

        def store(echo: int, volume: Volume) -> None:
            assert volume.phase is not None
            np.maximum(window.take(volume.magnitude)[kept] * np.float32(self.magnitude_gain), 0, out=magnitudes[echo])
            phase = window.take(volume.phase)
            if self.flip_phase:
                np.negative(phase, out=phase)
            if (axis := self.alternating[echo]) is not None:
                np.moveaxis(phase, axis, 0)[(brain_box[axis].start + 1) % 2 :: 2] += np.float32(np.pi)
            phases[echo] = phase[kept]

        self.reader.map_echoes(frame, store)
        return magnitudes, phases


def given_field(staged: StagedScan, frame: int, window: Window) -> Floats:
    field = window.take(scaled(staged.images[0], staged.volume(frame)))
    repair(field)
    return field
