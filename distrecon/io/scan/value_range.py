"""The range of an image's values, and the repair of those that are not finite."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.errors import InputError
from distrecon.io.staged import StagedScan, stage
from distrecon.io.volumes import Image
from distrecon.numerics.arrays import Array, Floats


@dataclass
class ValueRange:
    """The extremes of an image's stored, finite values. Complex values count by their magnitude."""

    image: Image
    low: float = math.inf
    high: float = -math.inf
    not_finite: int = 0

    def add(self, stored: Array) -> None:
        values = np.abs(stored) if stored.dtype.kind == "c" else stored
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(low + high):
            finite = np.isfinite(values)
            self.not_finite += values.size - int(np.count_nonzero(finite))
            low, high = values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)
        self.low, self.high = min(self.low, float(low)), max(self.high, float(high))

    @property
    def scaled_ends(self) -> list[float]:
        return [end * self.image.slope + self.image.intercept for end in (self.low, self.high)]


def stage_with_ranges(images: Sequence[Image], frames: int = 1) -> tuple[StagedScan, list[ValueRange]]:
    ranges = [ValueRange(Image(**image.header())) for image in images]
    staged = stage(images, lambda which, _, stored: ranges[which].add(stored), frames)
    for found in ranges:
        if found.low > found.high:
            raise InputError(f"{found.image.name}: every voxel is NaN or infinite")
    return staged, ranges


def repair(values: Floats, phase: Floats | None = None) -> None:
    """Interpolate the voxels that are not finite from opposite neighbours, or else zero them, in place."""
    bad = ~np.isfinite(values) if phase is None else ~(np.isfinite(values) & np.isfinite(phase))
    for volume in (values, phase):
        if volume is not None:
            volume[bad] = 0
    index = np.array(np.nonzero(bad))
    total, count = np.zeros(index.shape[1], complex), np.zeros(index.shape[1])
    for axis, length in enumerate(bad.shape):
        sides = index.copy(), index.copy()
        sides[0][axis], sides[1][axis] = (np.maximum(index[axis] - 1, 0), np.minimum(index[axis] + 1, length - 1))
        usable = ~(bad[*sides[0]] | bad[*sides[1]])
        for side in sides:
            at = tuple(side[:, usable])
            total[usable] += values[at] * (1 if phase is None else np.exp(1j * phase[at]))
        count += 2 * usable
    mean = total / np.maximum(count, 1)
    values[*index] = mean.real if phase is None else np.abs(mean)
    if phase is not None:
        phase[*index] = np.angle(mean)
