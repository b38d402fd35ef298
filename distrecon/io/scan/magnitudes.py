"""Stages a series of magnitude volumes, such as diffusion images or spin echoes."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distrecon.io.images import magnitude_of, scaled
from distrecon.io.staged import StagedScan, stage
from distrecon.io.volumes import Box, Image
from distrecon.numerics.arrays import Array, Floats, Mask

from .scaling import overflowed


@dataclass(frozen=True)
class Magnitudes:
    """One image, or one for each volume. It holds no voxels, so it can be sent to a worker."""

    staged: StagedScan
    unsigned: Sequence[bool]
    """For each image, whether its values overflowed into int16."""

    @property
    def image(self) -> Image:
        return self.staged.images[0]

    def volume(self, number: int) -> Floats:
        which = number // self.image.count
        return magnitude_of(self.staged.images[which], self.staged.volume(number), self.unsigned[which])

    def voxels(self, index: Sequence[Array]) -> Floats:
        """Read the voxels with these x, y and z indices, by voxel and volume."""
        stored, images = self.staged.voxels(index), self.staged.images
        pairs = zip(images, np.split(stored, len(images), axis=1), self.unsigned, strict=True)
        parts = list(itertools.starmap(magnitude_of, pairs))
        return parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts]).T


class Survey(NamedTuple):
    magnitudes: Magnitudes
    finite: Mask
    """The voxels that are finite in every volume."""

    def volumes(self, numbers: Sequence[int] | Array) -> Iterator[Floats]:
        """Read some volumes, with zeros in the voxels that are not `finite`."""
        is_finite = self.finite.all()
        for number in numbers:
            magnitude = self.magnitudes.volume(number)
            if not is_finite:
                np.copyto(magnitude, 0, where=~self.finite)
            yield magnitude


def stage_magnitudes(images: Sequence[Image], observe: Callable[[int, Callable[[Box], Floats]], None]) -> Survey:
    """Stage the images. `observe` gets each volume's number, and a function that gives a box of its magnitudes."""
    finite, lock = np.ones(images[0].grid.shape, bool, order="F"), threading.Lock()
    unsigned = [False] * len(images)

    def see(which: int, index: int, stored: Array) -> None:
        image = images[which]
        if stored.dtype.kind in "fc":
            is_finite = np.isfinite(stored if stored.itemsize <= 4 else scaled(image, stored))
            with lock:
                np.logical_and(finite, is_finite, out=finite)
        elif stored.dtype.kind == "i":
            unsigned[which] = unsigned[which] or overflowed(image, float(stored.min()), float(stored.max()))
        observe(which * image.count + index, lambda box: magnitude_of(image, stored[box], unsigned[which]))

    return Survey(Magnitudes(stage(images, see), unsigned), finite)
