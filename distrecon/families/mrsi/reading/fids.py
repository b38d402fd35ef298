"""The FIDs of a staged scan. Each of its volumes is one time point of one transient."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distrecon.io.images import scaled
from distrecon.io.mrs import MrsImage
from distrecon.io.staged import Observer, StagedScan, stage
from distrecon.io.volumes import WHOLE, Box, Image
from distrecon.numerics.arrays import Array

_STRETCH_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Fids:
    """It holds no voxels, so it can be sent to a worker."""

    scan: MrsImage
    staged: StagedScan
    is_finite: bool = False
    """Whether all values are known to be."""

    @classmethod
    def stage(cls, scan: MrsImage, observe: Observer | None = None) -> "Fids":
        staged = stage([scan.image], observe)
        return cls(replace(scan, image=staged.images[0]), staged)

    def read(self, transient: int, box: Box = WHOLE, points: slice = slice(None)) -> Array:
        """Read a box, indexed x, y, z and time."""
        return self._decoded(self.staged.read(self._volumes(transient)[points], box))

    def voxels(self, transient: int, index: Sequence[Array]) -> Array:
        """Read the voxels with these indices, in rows."""
        return self._decoded(self.staged.voxels(index, self._volumes(transient)))

    def _decoded(self, stored: Array) -> Array:
        return _single(self.scan.image, stored) if self.is_finite else decode(self.scan.image, stored)[0]

    def _volumes(self, transient: int) -> range:
        return range(transient * self.scan.points, (transient + 1) * self.scan.points)

    def entry(self, role: str) -> dict[str, str]:
        return {"role": role, "name": self.scan.name, "checksum": self.staged.checksums[0] + self.scan.header.checksum}


def stretch_length(scan: MrsImage) -> int:
    """Choose how many time points of the whole grid are worked on at once."""
    return max(1, min(scan.points, _STRETCH_BYTES // (8 * math.prod(scan.grid.shape))))


def _single(image: Image, stored: Array) -> Array:
    return (
        stored if stored.dtype == np.complex64 and (image.slope, image.intercept) == (1, 0) else scaled(image, stored)
    )


def decode(image: Image, stored: Array) -> tuple[Array, int]:
    """Scale values to single precision, with zeros for those that are not finite. Also count those."""
    values = _single(image, stored)
    if np.isfinite(values.T.view(np.float32)).all():
        return values, 0
    finite = np.isfinite(values)
    return np.asfortranarray(np.where(finite, values, 0)), values.size - int(np.count_nonzero(finite))
