"""What the numbers in magnitude and phase files mean. Headers and sidecars are often wrong about it."""

import math
from typing import NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.io.volumes import Image
from distrecon.numerics.arrays import Array

OVERFLOW_WARNING = "the magnitude overflowed its signed 16 bits, and was read as unsigned"
RADIANS = (-math.pi, math.pi)
# What converters write for one turn. A constant added to all phases changes no result.
_TURNS = (
    RADIANS,
    (0, 2 * math.pi),
    (-4096, 4096),
    (0, 4096),
    (-2048, 2048),
    (-1000 * math.pi, 1000 * math.pi),
    (-32768, 32768),
    (0, 65536),
    (-180, 180),
    (0, 360),
)


class PhaseScale(NamedTuple):
    """The values that stand for −π and π."""

    low: float
    high: float
    certain: bool = True
    extremes: tuple[float, float] | None = None
    """Where the turn is known from the stored values alone: the least and the largest phase."""

    @property
    def gain(self) -> float:
        return 2 * math.pi / (self.high - self.low)

    @property
    def offset(self) -> float:
        return 0.0 if math.isclose(self.gain, 1) else -self.gain * (self.low + self.high) / 2


def overflowed(image: Image, low: float, high: float) -> bool:
    """Tell whether unsigned magnitudes were stored as int16, so that the brightest became negative.

    `low` and `high` are the stored extremes. Interpolation leaves negative values too, but small
    ones. So does a writer that uses all 16 bits, but its intercept takes them back above zero.
    """
    if image.dtype.kind != "i" or image.dtype.itemsize != 2 or image.slope < 0:
        return False
    shift = image.intercept / image.slope
    return max(low, low + shift) < -max(high, 2**14) / 2


def _thinned(volumes: list[Array]) -> list[Array]:
    """Sample whole lines along each axis, few enough to be quick."""
    lines = []
    for volume in volumes:
        step = max(1, round((volume.size / 100_000) ** 0.5))
        lines += [np.moveaxis(volume, axis, 0)[:, ::step, ::step].astype(float) for axis in range(3)]
    return lines


def _wrap_share(volumes: list[Array], span: float) -> float:
    """Measure the share of neighbours that differ by almost all of `span`. Zeros count as masked out."""
    wraps = pairs = 0
    for lines in _thinned(volumes):
        steps = np.abs(np.diff(np.where((lines == 0) | np.isinf(lines), np.nan, lines), axis=0))
        wraps, pairs = wraps + int(np.count_nonzero(steps > 0.85 * span)), pairs + int(np.count_nonzero(steps >= 0))
    return wraps / max(1, pairs)


def _known_turn(low: float, high: float, slack: float) -> tuple[float, float] | None:
    return next(((a, b) for a, b in _TURNS if max(abs(low - a), abs(high - b)) < slack * (b - a)), None)


def infer_phase_scale(name: str, low: float, high: float, samples: list[Array], image: Image) -> PhaseScale:
    """Infer the range of 2π from the extremes of all echoes and frames, and from some volumes of `image`."""
    if not high > low:
        raise InputError(f"{name}: the phase is the same everywhere")
    if turn := _known_turn(low, high, 0.005):
        return PhaseScale(*turn)
    if _wrap_share(samples, high - low) > 1e-4:
        # The extremes fall a little short of a turn. A header's slope may hide one that is known exactly.
        stored = [(end - image.intercept) / image.slope for end in (low, high)]
        if turn := _known_turn(min(stored), max(stored), 0.005):
            start, stop = sorted(end * image.slope + image.intercept for end in turn)
            return PhaseScale(start, stop, extremes=(low, high))
        return PhaseScale(low, high)
    # Without a wrap nothing shows how long a turn is, and only convention is left.
    if max(-low, high) <= 2.002 * math.pi and (image.slope == 1 or high - low > 0.1):
        return PhaseScale(*RADIANS)
    whole = all(np.array_equal(lines, np.rint(lines), equal_nan=True) for lines in _thinned(samples))
    if whole and max(-low, high) <= 4096:
        return PhaseScale(-4096 if low < 0 else 0, 4096, certain=False)
    raise InputError(
        f"{name}: the phase runs from {low:g} to {high:g} and never wraps, so its unit is unclear. "
        "Set --phase-range to the values that stand for -pi and pi; for radians, -3.14159 3.14159"
    )


class _Traits(NamedTuple):
    """Of the voxels that are finite and not zero. All but the first are shares."""

    spans_a_turn: bool = False
    negative: float = 0
    wraps: float = 0
    middle: float = 0


def _traits(volume: Array) -> _Traits:
    values = _thinned([volume])[0]
    values = values[np.isfinite(values) & (values != 0)]
    if values.size == 0 or np.ptp(values) == 0:
        return _Traits()
    low, high = float(values.min()), float(values.max())
    return _Traits(
        # Few voxels stop well short of a turn's ends.
        _known_turn(low, high, float(np.clip(6 / values.size, 0.02, 0.15))) is not None,
        float(np.mean(values < -0.2 * max(-low, high))),
        _wrap_share([volume], high - low),
        float(np.mean(np.abs(values - (high + low) / 2) < (high - low) / 4)),
    )


def check_magnitude(name: str, first: Array, decays: bool) -> None:
    """Refuse a phase that comes alone. `decays` says whether the signal falls from `first`, with time or with b."""
    traits = _traits(first)
    if traits.negative > 0.1:
        raise InputError(f"{name}: much of it is negative, so it looks like a phase image. Give the magnitude")
    if traits.spans_a_turn and traits.middle > 0.2 and not decays:
        raise InputError(
            f"{name}: it spans one turn and does not decay, so it looks like a phase image. Give the magnitude"
        )


def check_not_swapped(magnitude_name: str, magnitude: Array, phase_name: str, phase: Array) -> None:
    """Refuse a magnitude that is negative or wraps, since it must then be the phase."""
    _, negative, wraps, middle = _traits(magnitude)
    _, phase_negative, phase_wraps, _ = _traits(phase)
    if negative > 0.1 or (wraps > 3e-4 and middle > 0.2 and phase_wraps < wraps / 10):
        if phase_negative > 0.1:
            raise InputError(f"{magnitude_name}: looks like a phase image, not a magnitude. Check --mag")
        raise InputError(
            f"{magnitude_name} looks like phase and {phase_name} like magnitude: "
            "they seem to be swapped. Check --mag and --phase"
        )
