"""Stages a multi-echo scan, and serves its volumes as magnitude and radians."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar
from zlib import crc32

import numpy as np

from distrecon.errors import InputError
from distrecon.io.images import magnitude_of, scaled
from distrecon.io.volumes import Image, origin_of
from distrecon.numerics.arrays import Array, Floats
from distrecon.numerics.runtime.threads import for_slabs, parallel_map, side_by_side

from .axes import check_frames
from .coils import coil_after_coil, combined
from .echoes import Scan
from .scaling import OVERFLOW_WARNING, RADIANS, PhaseScale, check_not_swapped, infer_phase_scale, overflowed
from .value_range import repair, stage_with_ranges

T = TypeVar("T")
_COMPARED_FRAMES = 4


class Volume(NamedTuple):
    magnitude: Floats
    phase: Floats | None


class ScanReader:
    """A scan with its coils combined. It holds no voxels, so it can be sent to a worker.

    One that is `for_copy` leaves NaN and infinity as they are. One `of_coils` allows for a dead coil.
    """

    def __init__(
        self,
        scan: Scan,
        phase_range: tuple[float, float] | None = None,
        *,
        for_copy: bool = False,
        of_coils: bool = False,
    ):
        coils, n_coils = None, len(scan.coils)
        if scan.coils:
            # One phase scale serves all coils.
            coils = ScanReader(coil_after_coil(scan), phase_range, for_copy=True, of_coils=True)
            scan, phase_range = combined(scan, coils.volume, coils._largest()), None
        # The echoes of a frame lie together, since a block reads them together.
        found = parallel_map(lambda images: stage_with_ranges(images, scan.n_frames), list(scan.parts.values()))
        self.staged = {part: staged for part, (staged, _) in zip(scan.parts, found, strict=True)}
        self._ranges = {part: ranges for part, (_, ranges) in zip(scan.parts, found, strict=True)}
        self.inputs: list[dict[str, str]] = coils.inputs if coils else self._inputs(scan)
        self.scan = scan = replace(scan, parts={part: staged.images for part, staged in self.staged.items()})
        self.warnings: list[str] = list(coils.warnings) if coils else []

        if not_finite := sum(found.not_finite for ranges in self._ranges.values() for found in ranges):
            fate = "They are kept" if for_copy else "Lone ones were interpolated; the rest count as no signal"
            fate = "They count as no signal in their coil" if of_coils else fate
            self.warnings.append(f"{not_finite:,} values are NaN or infinite. {fate}")
        self._repairs = bool(not_finite) and not for_copy
        magnitudes = self._ranges.get("mag", [])
        if (blank := [found for found in magnitudes if found.low == found.high == 0]) and not of_coils:
            raise InputError(f"{blank[0].image.name}: the magnitude is zero everywhere")
        self._unsigned = [overflowed(found.image, found.low, found.high) for found in magnitudes]
        if any(self._unsigned):
            self.warnings.append(OVERFLOW_WARNING)
        self._phase_scale = self._infer_phase_scale(phase_range) if "phase" in scan.parts else None
        self._coils: int | None = n_coils or None
        self._files_phase_scale: PhaseScale | None = (coils or self)._phase_scale
        if scan.n_frames > 1 and len(scan.parts) > 1 and not scan.axes_given:
            frames: list[Any] = [self._decode(0, self._stored(0, n)) for n in range(scan.n_frames)[:_COMPARED_FRAMES]]
            self.warnings += check_frames(scan.leading[0].name, frames, scan.n_echoes)
        if "echo" in scan.axes and not scan.axes_given and not scan.echo_times_ms:
            self.warnings.append("no echo time is known, and the fifth axis was taken as echo. See --axes")

    def _inputs(self, scan: Scan) -> list[dict[str, str]]:
        """List each file once, also if it is read in pieces."""
        pieces = defaultdict(list)
        for part, images in scan.parts.items():
            for image, checksum in zip(images, self.staged[part].checksums, strict=True):
                pieces[part, image.name, origin_of(image)[0]].append(checksum)
        return [
            {"role": part, "name": name, "checksum": f"{crc32(''.join(sums).encode()):08x}" if sums[1:] else sums[0]}
            for (part, name, _), sums in pieces.items()
        ]

    def _largest(self) -> float:
        """Return about the largest magnitude."""
        ranges = [found for part in ("mag", "real", "imag") for found in self._ranges.get(part, ())]
        return max(abs(end) for found in ranges for end in found.scaled_ends)

    def _infer_phase_scale(self, given: tuple[float, float] | None) -> PhaseScale:
        magnitudes, phases, first = self.scan.parts["mag"], self.scan.parts["phase"], self._stored(0, 0)
        if phases[0].dtype.kind == "c":
            return PhaseScale(*RADIANS)
        sizes, angles = side_by_side(lambda: self._magnitude(0, first), lambda: scaled(phases[0], first["phase"]))
        check_not_swapped(magnitudes[0].name, sizes, phases[0].name, angles)
        del sizes, angles
        if given is not None:
            if not given[0] < given[1]:
                raise InputError("--phase-range takes the lower value first")
            return PhaseScale(*given)
        ends = [end for found in self._ranges["phase"] for end in found.scaled_ends]
        # The last echo wraps the most.
        last = scaled(phases[-1], self._stored(self.scan.n_echoes - 1, 0)["phase"])
        scale = infer_phase_scale(phases[0].name, min(ends), max(ends), [last], phases[-1])
        if not scale.certain:
            self.warnings.append(
                f"the phase never wraps; {scale.low:g} to {scale.high:g} was taken as one turn. See --phase-range"
            )
        return scale

    def _stored(self, echo: int, frame: int) -> dict[str, Array]:
        return {part: staged.volume(frame * self.scan.n_echoes + echo) for part, staged in self.staged.items()}

    def _image(self, part: str, echo: int) -> Image:
        return self.scan.parts[part][echo // self.scan.echoes_per_file]

    def _magnitude(self, echo: int, stored: dict[str, Array]) -> Floats:
        if "mag" not in stored:
            return self._decode(echo, stored).magnitude
        return magnitude_of(self._image("mag", echo), stored["mag"], self._unsigned[echo // self.scan.echoes_per_file])

    def _decode(self, echo: int, stored: dict[str, Array]) -> Volume:
        if "mag" not in stored:
            real, imag = (scaled(self._image(part, echo), stored[part]).real for part in ("real", "imag"))
            return Volume(np.hypot(real, imag), np.arctan2(imag, real))
        phase = None
        if (scale := self._phase_scale) is not None:
            phase = scaled(self._image("phase", echo), stored["phase"], scale.gain, scale.offset)
            phase = np.angle(phase) if phase.dtype.kind == "c" else phase
        return Volume(self._magnitude(echo, stored), phase)

    def volume(self, echo: int, frame: int) -> Volume:
        return self._repaired(self._decode(echo, self._stored(echo, frame)))

    def _repaired(self, volume: Volume) -> Volume:
        if self._repairs:
            repair(*volume)
        return volume

    def map_echoes(self, frame: int, function: Callable[[int, Volume], T]) -> list[T]:
        """Call `function` with each echo's number and volume. A frame is read in one piece."""
        count = self.scan.n_echoes
        stored = {part: staged.read(range(frame * count, (frame + 1) * count)) for part, staged in self.staged.items()}

        def call(echo: int) -> T:
            return function(
                echo, self._repaired(self._decode(echo, {part: v[..., echo] for part, v in stored.items()}))
            )

        return parallel_map(call, range(count))

    def first_frame_at(self, echo: int, index: tuple[Array, ...]) -> Array:
        """Return the complex signal of some voxels, NaN where the files hold none."""
        magnitude, phase = self._decode(echo, {part: values[index] for part, values in self._stored(echo, 0).items()})
        with np.errstate(invalid="ignore"):
            return magnitude * np.exp(1j * np.asarray(phase, float))

    def mean_magnitude(self) -> Floats:
        """Average the echoes of the first frame."""
        total = np.zeros(self.scan.grid.shape, np.float32, order="F")

        def add(echo: int, stored: dict[str, Array], slab: slice) -> None:
            total[..., slab] += self._magnitude(echo, {part: values[..., slab] for part, values in stored.items()})

        for echo in range(self.scan.n_echoes):
            for_slabs(partial(add, echo, self._stored(echo, 0)), total.shape, axis=2)
        total /= self.scan.n_echoes
        if not math.isfinite(total.sum(dtype=float)):
            repair(total)
        return total

    def facts(self) -> dict[str, Any]:
        """Describe what was read or inferred, beyond the voxels and their grid."""
        scan, scale = self.scan, self._files_phase_scale
        facts = {
            "axes": ", ".join(("x", "y", "z", *scan.axes)) if scan.axes else None,
            "coils": self._coils,
            "echoes": scan.n_echoes,
            "frames": scan.n_frames,
            "echo_times_ms": list(scan.echo_times_ms) or None,
            "field_strength_t": scan.field_strength_t,
            "repetition_time_s": scan.repetition_time_s if scan.n_frames > 1 else None,
            "phase_range": scale and [scale.low, scale.high],
        }
        return {name: value for name, value in facts.items() if value is not None}

    def settings(self) -> dict[str, Any]:
        """Return the facts that tell jobs apart. A phase behind an odd slope is known by its extremes."""
        extremes = self._phase_scale and self._phase_scale.extremes
        facts = self.facts() | ({"phase_range": list(extremes)} if extremes else {})
        # The checksums follow the order of the volumes.
        return {name: value for name, value in facts.items() if name != "axes"}
