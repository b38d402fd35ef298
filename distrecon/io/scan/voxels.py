"""A scan's voxels, checked from end to end and then served as magnitude and radians."""

import copy
import math
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from distrecon.errors import InputError
from distrecon.io.images import Checksum, Image, magnitude_of, read_unchanged, scaled
from distrecon.numerics.arrays import Array, Floats
from distrecon.numerics.runtime.threads import for_slabs, parallel_map, side_by_side

from .axes import check_frames
from .coils import coil_after_coil, combined
from .echoes import Scan
from .inflate_cache import spooled
from .scaling import OVERFLOW_WARNING, RADIANS, PhaseScale, check_not_swapped, infer_phase_scale, overflowed

_COMPARED_FRAMES = 4


class Volume(NamedTuple):
    echo: int
    frame: int
    magnitude: Floats
    phase: Floats | None


@dataclass
class Survey:
    """What one pass over an image found. The extremes are of the stored, finite values."""

    checksum: str
    low: float
    high: float
    not_finite: int
    kept: list[Array]


def survey(image: Image, keep: Container[int] = ()) -> Survey:
    """Read a whole image, so that damage shows before any work, and keep the volumes with these indices."""
    checksum, result = Checksum(image), Survey("", math.inf, -math.inf, 0, [])
    for index, stored in enumerate(image.volumes()):
        checksum.add(stored)
        values = np.abs(stored) if stored.dtype.kind == "c" else stored
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(low + high):
            finite = np.isfinite(values)
            result.not_finite += values.size - int(np.count_nonzero(finite))
            low, high = values.min(initial=np.inf, where=finite), values.max(initial=-np.inf, where=finite)
        result.low, result.high = min(result.low, float(low)), max(result.high, float(high))
        if index in keep:
            result.kept.append(stored)
    if result.low > result.high:
        raise InputError(f"{image.name}: every voxel is NaN or infinite")
    result.checksum = str(checksum)
    return result


class _Origin(NamedTuple):
    """What is kept of the coils once they are combined."""

    n_coils: int
    inputs: list[dict[str, str]]
    phase_scale: PhaseScale | None
    warnings: list[str]


class ScanReader:
    """Holds the first frame of each echo, and reads the rest again on demand.

    Its `scan` has the coils combined. One that is `for_copy` holds no more than its checks need, and leaves NaN
    and infinity as they are. One `of_coils` allows for a dead coil.
    """

    phase_scale: PhaseScale | None

    def __init__(
        self,
        scan: Scan,
        phase_range: tuple[float, float] | None = None,
        *,
        for_copy: bool = False,
        of_coils: bool = False,
    ):
        self._origin: _Origin | None = None
        if scan.coils:
            # One phase scale serves all coils.
            coils = ScanReader(coil_after_coil(scan), phase_range, for_copy=True, of_coils=True)
            self._origin = _Origin(len(scan.coils), coils.inputs(), coils.phase_scale, coils.warnings)
            scan, phase_range = combined(scan, coils.read, coils._largest()), None
        again = for_copy or scan.n_frames > 1
        scan = replace(scan, parts={part: [spooled(i, again) for i in images] for part, images in scan.parts.items()})
        self.scan, self._repairs = scan, not for_copy
        per_file, files = scan.echoes_per_file, range(len(scan.leading))
        echoes = {0, scan.n_echoes - 1} if for_copy else range(scan.n_echoes)
        keep = [{e * scan.n_frames for e in range(per_file) if file * per_file + e in echoes} for file in files]
        is_guess = scan.n_frames > 1 and len(scan.parts) > 1 and not scan.axes_given
        compared = range(min(scan.n_frames, _COMPARED_FRAMES) if is_guess else 1)
        keep[0] |= set(compared)
        pairs = [pair for images in scan.parts.values() for pair in zip(images, keep, strict=True)]
        found = iter(parallel_map(lambda pair: survey(*pair), pairs))
        self._surveys = {part: [next(found) for _ in files] for part in scan.parts}
        frames = [{part: each[0].kept[i] for part, each in self._surveys.items()} for i in compared]
        for each in self._surveys.values():
            del each[0].kept[1 : len(compared)]
        self.warnings: list[str] = list(self._origin.warnings) if self._origin else []
        if not_finite := sum(found.not_finite for part in self._surveys.values() for found in part):
            fate = "They are kept" if for_copy else "Lone ones were interpolated; the rest count as no signal"
            fate = "They count as no signal in their coil" if of_coils else fate
            self.warnings.append(f"{not_finite:,} values are NaN or infinite. {fate}")
        for image, result in self._of("mag"):
            if result.low == result.high == 0 and not of_coils:
                raise InputError(f"{image.name}: the magnitude is zero everywhere")
        self._unsigned = [overflowed(image, found.low, found.high) for image, found in self._of("mag")]
        if any(self._unsigned):
            self.warnings.append(OVERFLOW_WARNING)
        self.phase_scale = self._phase_scale(phase_range) if "phase" in scan.parts else None
        if is_guess:
            decoded: list[Any] = [self._decode(0, stored) for stored in frames]
            self.warnings += check_frames(scan.leading[0].name, decoded, scan.n_echoes)
        if "echo" in scan.axes and not scan.axes_given and not scan.echo_times_ms:
            self.warnings.append("no echo time is known, and the fifth axis was taken as echo. See --axes")

    def _of(self, part: str) -> list[tuple[Image, Survey]]:
        return list(zip(self.scan.parts.get(part, ()), self._surveys.get(part, ()), strict=True))

    def _largest(self) -> float:
        """About the largest magnitude."""
        seen = [pair for part in ("mag", "real", "imag") for pair in self._of(part)]
        return max(abs(end * image.slope + image.intercept) for image, found in seen for end in (found.low, found.high))

    def _phase_scale(self, given: tuple[float, float] | None) -> PhaseScale:
        (magnitude, first), (phase, other) = self._of("mag")[0], self._of("phase")[0]
        if phase.dtype.kind == "c":
            return PhaseScale(*RADIANS)
        sizes, angles = side_by_side(lambda: self._magnitude(0, first.kept[0]), lambda: scaled(phase, other.kept[0]))
        check_not_swapped(magnitude.name, sizes, phase.name, angles)
        del sizes, angles
        if given is not None:
            if not given[0] < given[1]:
                raise InputError("--phase-range takes the lower value first")
            return PhaseScale(*given)
        ends = [end * i.slope + i.intercept for i, found in self._of("phase") for end in (found.low, found.high)]
        # The last echo wraps the most.
        image, last = self._of("phase")[-1]
        scale = infer_phase_scale(phase.name, min(ends), max(ends), [scaled(image, last.kept[-1])], image)
        if not scale.certain:
            self.warnings.append(
                f"the phase never wraps; {scale.low:g} to {scale.high:g} was taken as one turn. See --phase-range"
            )
        return scale

    def _magnitude(self, file: int, stored: Array) -> Floats:
        return magnitude_of(self.scan.parts["mag"][file], stored, self._unsigned[file])

    def _decode(self, file: int, stored: dict[str, Array]) -> tuple[Floats, Floats | None]:
        phase = None
        if "mag" in stored:
            magnitude = self._magnitude(file, stored["mag"])
        else:
            real, imag = (scaled(self.scan.parts[part][file], stored[part]).real for part in ("real", "imag"))
            magnitude, phase = np.hypot(real, imag), np.arctan2(imag, real)
        if (scale := self.phase_scale) is not None:
            phase = scaled(self.scan.parts["phase"][file], stored["phase"], scale.gain, scale.offset)
            phase = np.angle(phase) if phase.dtype.kind == "c" else phase
        return magnitude, phase

    def _volume(self, file: int, echo: int, frame: int, stored: dict[str, Array]) -> Volume:
        magnitude, phase = self._decode(file, stored)
        if self._repairs and any(part[file].not_finite for part in self._surveys.values()):
            repair(magnitude, phase)
        return Volume(echo, frame, magnitude, phase)

    def _first_stored(self, echo: int) -> tuple[int, dict[str, Array]]:
        file, index = divmod(echo, self.scan.echoes_per_file)
        return file, {part: found[file].kept[index] for part, found in self._surveys.items()}

    def take_first_frame(self, echo: int) -> Volume:
        """It is then no longer held, so this comes last."""
        file, stored = self._first_stored(echo)
        for found in self._surveys.values():
            found[file].kept[echo % self.scan.echoes_per_file] = np.empty(0)
        return self._volume(file, echo, 0, stored)

    def first_frame_at(self, echo: int, index: tuple[Array, ...]) -> Array:
        """The complex signal of some voxels, NaN where the files hold none."""
        file, stored = self._first_stored(echo)
        magnitude, phase = self._decode(file, {part: values[index] for part, values in stored.items()})
        with np.errstate(invalid="ignore"):
            return magnitude * np.exp(1j * np.asarray(phase, float))

    def mean_magnitude(self) -> Floats:
        """Over the echoes of the first frame."""
        total = np.zeros(self.scan.grid.shape, np.float32, order="F")

        def average(slab: slice) -> None:
            for file, whole in map(self._first_stored, range(self.scan.n_echoes)):
                stored = {part: values[..., slab] for part, values in whole.items()}
                is_given = "mag" in stored
                total[..., slab] += self._magnitude(file, stored["mag"]) if is_given else self._decode(file, stored)[0]
            total[..., slab] /= self.scan.n_echoes

        for_slabs(average, total.shape, axis=2)
        if not math.isfinite(total.sum(dtype=float)):
            repair(total)
        return total

    def read(self, file: int) -> Iterator[Volume]:
        """Every volume of one file, or of one pair of files."""
        streams = [read_unchanged(self.scan.parts[p][file], s[file].checksum) for p, s in self._surveys.items()]
        for index, stored in enumerate(zip(*streams, strict=True)):
            echo, frame = divmod(index, self.scan.n_frames)
            echo += file * self.scan.echoes_per_file
            yield self._volume(file, echo, frame, dict(zip(self._surveys, stored, strict=True)))

    @property
    def portable(self) -> bool:
        return all(image.portable for images in self.scan.parts.values() for image in images)

    def without_voxels(self) -> "ScanReader":
        """A copy that can `read`, and is small enough to send to a worker."""
        light = copy.copy(self)
        light._surveys = {
            part: [Survey(f.checksum, f.low, f.high, f.not_finite, []) for f in found]
            for part, found in self._surveys.items()
        }
        return light

    def inputs(self) -> list[dict[str, str]]:
        """One entry for each file, also if it is read in pieces."""
        if self._origin:
            return list(self._origin.inputs)
        pieces = defaultdict(list)
        for part in self._surveys:
            for image, found in self._of(part):
                pieces[part, image.name, id(getattr(image, "whole", image))].append(found.checksum)
        return [
            {"role": part, "name": name, "checksum": f"{crc32(''.join(sums).encode()):08x}" if sums[1:] else sums[0]}
            for (part, name, _), sums in pieces.items()
        ]

    def facts(self) -> dict[str, Any]:
        """What was read or inferred, beyond the voxels and their grid."""
        scan, scale = self.scan, (self._origin or self).phase_scale
        facts = {
            "axes": ", ".join(("x", "y", "z", *scan.axes)) if scan.axes else None,
            "coils": self._origin and self._origin.n_coils,
            "echoes": scan.n_echoes,
            "frames": scan.n_frames,
            "echo_times_ms": list(scan.echo_times_ms) or None,
            "field_strength_t": scan.field_strength_t,
            "repetition_time_s": scan.repetition_time_s if scan.n_frames > 1 else None,
            "phase_range": scale and [scale.low, scale.high],
        }
        return {name: value for name, value in facts.items() if value is not None}

    def settings(self) -> dict[str, Any]:
        """`facts` as they tell jobs apart. Stores know a phase behind an odd slope by its extremes."""
        extremes = self.phase_scale and self.phase_scale.extremes
        facts = self.facts() | ({"phase_range": list(extremes)} if extremes else {})
        # The checksums follow the order of the volumes.
        return {name: value for name, value in facts.items() if name != "axes"}


def repair(values: Floats, phase: Floats | None = None) -> None:
    """In place: interpolate voxels that are not finite from opposite neighbours, or else zero them."""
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
