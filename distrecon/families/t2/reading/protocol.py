"""The model of a scan's decay: its echo train and its slice profile."""

from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.io.scan.choice import LEAST_SPIN_ECHOES, LONG_TRAIN
from distrecon.io.text.numbers import read_numbers
from distrecon.numerics.arrays import Array, Mask
from distrecon.storage import as_path, is_location

from ..methods.basis import Model
from ..methods.pulse_search import TYPICAL, Known
from ..methods.slice_profile import AngleTable, Profile
from ..settings import ECHOES_FOR_MYELIN, ECHOES_FOR_PULSES, MIN_ANGLE_DEG, ProfileName, T2Inputs, T2Settings

_MOST_PULSES = 2048
_MOST_ROWS = 4096
_LONGEST_T2_MS = 2000.0
# Sidecars round echo times. An echo may be this share of the spacing from its place.
_TIME_SLACK = 0.05


class Protocol(NamedTuple):
    model: Model
    """Sinc pulses are typical ones here, until the job has fitted them."""
    used: Mask
    """Which of the scan's echoes the model covers."""
    inputs: list[dict[str, str]]
    warnings: list[str]


def known_pulses(settings: T2Settings) -> Known:
    optimised = None if settings.pulse is None else settings.pulse == "optimised"
    return Known(settings.time_bandwidth, settings.refocus_width, optimised)


def read_protocol(
    name: str, times_ms: tuple[float, ...], is_2d: bool, inputs: T2Inputs, settings: T2Settings
) -> Protocol:
    times = np.array(times_ms)
    numbers, spacing, is_train = _train(times)
    used = numbers % 2 == 0 if settings.echoes == "even" else np.ones(len(times), bool)
    profile, entries = _stated_profile(inputs.slice_profile, settings)
    count, warnings = int(used.sum()), []

    angle = "auto" if inputs.flip_angle_map is not None else settings.flip_angle
    if angle is None:
        # Two echoes leave nothing to fit an angle to. A few at uneven times come from a scan each, with one pulse.
        is_fixed = count < 3 or (not profile and (settings.echoes == "even" or (count < LONG_TRAIN and not is_train)))
        angle = (profile.nominal_deg if profile else 180.0) if is_fixed else "auto"
    is_exponential = angle == 180 and not profile
    if not is_train and (not is_exponential or settings.echoes == "even"):
        raise InputError(
            f"{name}: the echo times ({', '.join(f'{time:g}' for time in times[:4])}, ... ms) are not multiples of one "
            "spacing, as in a CPMG train. Fit all echoes as plain exponentials, with --flip-angle 180"
            + " --slice-profile none"
            * bool(profile)
        )
    if count < LEAST_SPIN_ECHOES:
        raise InputError(f"{name}: has {count} even echo, and a fit needs at least {LEAST_SPIN_ECHOES}")
    if count < 3 and settings.flip_angle == "auto":
        raise InputError(f"{name}: 2 echoes are too few for --flip-angle auto. Leave it out, or give an angle")

    if is_2d and inputs.slice_profile is None and not profile:
        if is_exponential:
            warnings.append(
                "by its sidecar this is a 2-D scan, but its decays are taken to be exponential. If the echoes are of "
                "one train, T2 reads too long: model the slice with --slice-profile sinc"
            )
        else:
            profile = TYPICAL
            how = ", and their shape is fitted to the scan" * (count >= ECHOES_FOR_PULSES)
            warnings.append(
                f"by its sidecar this is a 2-D scan, so typical sinc pulses are assumed{how}. Give the true angles "
                "with --slice-profile FILE, or confirm with --slice-profile sinc"
            )
    warnings += _few_echoes(count, angle != "auto" and settings.flip_angle is None)

    times = times[used]
    low, high = settings.t2_range or (float(times[0]), _LONGEST_T2_MS)
    if high <= times[0] or low < times[0] / 100:
        raise InputError(
            f"--t2-range {low:g} {high:g} does not suit a first echo at {times[0]:g} ms. "
            "Give ms, or add the unit, as in 0.01s"
        )
    fixed = None if isinstance(angle, str) else angle
    model = Model(tuple(times.tolist()), spacing, (low, high), settings.n_t2, settings.t1, fixed, profile)
    return Protocol(model, used, entries, warnings)


def _train(times: Array) -> tuple[Array, float, bool]:
    """Return each echo's number, the time between pulses, and whether the times fit a CPMG train."""
    steps = np.diff(times)
    numbers = np.rint(times / steps[steps < 1.5 * steps.min()].mean())
    spacing = float(times[-1] / numbers[-1])
    is_train = numbers[0] >= 1 and np.abs(times / spacing - numbers).max() <= _TIME_SLACK
    return numbers, spacing, bool(is_train and numbers[-1] <= _MOST_PULSES)


def _few_echoes(count: int, angle_is_assumed: bool) -> list[str]:
    if count >= LONG_TRAIN:
        return [f"{count} echoes can hardly tell myelin water from the rest"] * (count < ECHOES_FOR_MYELIN)
    assumed = ". Refocusing is taken to be as set, and T2 reads too long where it is not" * angle_is_assumed
    return [f"{count} echoes give a plain T2 map only, since myelin water needs at least {LONG_TRAIN}{assumed}"]


def _stated_profile(source: Any, settings: T2Settings) -> tuple[Profile | None, list[dict[str, str]]]:
    known = known_pulses(settings)
    says_pulses = any(value is not None for value in known)
    if source is ProfileName.SINC or (source is None and says_pulses):
        return known.typical, []
    if says_pulses:
        raise InputError("--refocus-width, --time-bandwidth and --pulse go with --slice-profile sinc")
    if source is None or source is ProfileName.NONE:
        return None, []
    name, angles = _read_table(source)
    entry = {"role": "slice_profile", "name": name, "checksum": f"{isal_zlib.crc32(angles.round(6).tobytes()):08x}"}
    return AngleTable(*(tuple(column) for column in angles.T.tolist())), [entry]


def _read_table(source: Any) -> tuple[str, Array]:
    if is_location(source):
        path = as_path(source).absolute()
        if not path.exists():
            raise InputError(f"{path}: no such file. --slice-profile takes none, sinc or a file")
        name, angles = str(path), read_numbers(path)
    else:
        try:
            name, angles = "--slice-profile", np.array(source, float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("--slice-profile: expected none, sinc, a path, or a table of numbers") from None
    angles = angles.T if len(angles) == 2 and angles.shape[1] > 3 else angles
    if angles.shape[1:] != (2,) or not 0 < len(angles) <= _MOST_ROWS:
        raise InputError(
            f"{name}: a slice profile has up to {_MOST_ROWS} rows of two numbers, the excitation and refocusing angles "
            f"in degrees, and this is {' × '.join(map(str, angles.shape))}"
        )
    if not (np.abs(angles) <= 360).all():
        raise InputError(f"{name}: the angles must be numbers of at most 360 degrees")
    excitation, refocusing = angles.max(axis=0)
    if refocusing < MIN_ANGLE_DEG <= excitation or excitation > max(refocusing, 120):
        raise InputError(f"{name}: the columns seem to be swapped. The first is excitation, and the second refocusing")
    if refocusing < MIN_ANGLE_DEG or excitation < 10:
        raise InputError(
            f"{name}: the largest angles are {excitation:g} and {refocusing:g}. Give degrees, such as 90 and 180 at "
            "the slice's centre"
        )
    if angles[:, 0].sum() < 0.2 * np.abs(angles[:, 0]).sum():
        raise InputError(f"{name}: the excitation angles of the first column cancel out, so the slice has no signal")
    return name, np.ascontiguousarray(angles) + 0.0
