"""The order of a scan's files, and the times of their echoes."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distrecon.errors import InputError
from distrecon.io.bids.names import echo_order
from distrecon.io.bids.sidecar import Sidecar, read_sidecars
from distrecon.io.nifti.file import NiftiImage
from distrecon.io.volumes import Image

from .catalogue import describe_files

# No scan's last echo is earlier, and no scan's first echo later.
_EARLIEST_MS, _LATEST_MS = 0.3, 500.0
# From one echo's time to the next, as a factor.
_LONGEST_LEAP = 30

Parts = dict[str, list[Image]]


def in_order(parts: Parts, given: tuple[float, ...]) -> tuple[Parts, tuple[float, ...]]:
    """Sort one coil's files by echo. Also return the echo times."""
    # Times that are out of order can only be meant to match the files as they are listed.
    if list(given) == sorted(given):
        parts = {part: in_echo_order(images) for part, images in parts.items()}
    check_pairs(parts)
    if given:
        check_unit(given, "--echo-times", "seconds; give ms, or add the unit, as in 0.004s", "microseconds")
        return in_time_order(parts, given)
    parts, times = by_sidecar_times(parts)
    if times:
        where = f"{next(iter(parts.values()))[0].name}: its sidecars' EchoTime"
        check_unit(times, where, "another unit than the seconds of BIDS. Correct it, or set --echo-times", "ms")
    return parts, times


def paths_of(images: Sequence[Image]) -> list[Path]:
    """Return the images' paths, or none unless all are files."""
    paths = [image.path for image in images if isinstance(image, NiftiImage)]
    return paths if len(paths) == len(images) else []


def echo_numbers(images: list[Image]) -> list[int | None]:
    """Read the echo numbers from the sidecars if all have one, or else from the names. Echo times overrule names."""
    members = describe_files(paths_of(images))
    stated, times = ([member.sidecar.number(key) for member in members] for key in ("EchoNumber", "EchoTime"))
    if len(members) > 1 and len(set(stated) - {None}) == len(members):
        return [int(number or 0) for number in stated]
    named = [member.echo for member in members]
    is_odd = len(set(named)) < len(set(times) - {None}) == len(members)
    return named if members and not is_odd else [None] * len(images)


def in_echo_order(images: list[Image]) -> list[Image]:
    """Sort images by echo number, or else by echo time, or else by name."""
    if not (paths := paths_of(images)):
        return images
    times = [sidecar.number("EchoTime") for sidecar in read_sidecars(paths, tolerant=True)]
    for keys in (echo_numbers(images), times):
        if len(set(keys) - {None}) == len(images):
            return [images[index] for index in np.argsort(np.array(keys))]
    return [images[index] for index in echo_order(paths)]


def check_pairs(parts: Parts) -> None:
    echoes = {part: echo_numbers(images) for part, images in parts.items()}
    numbered = all(None not in numbers for numbers in echoes.values())
    counted = {part: Counter(numbers) for part, numbers in echoes.items()}
    for part, images in parts.items():
        for other in parts:
            for image, echo in zip(images, echoes[part], strict=True):
                if numbered and counted[part][echo] > 1:
                    raise InputError(f"{image.name}: there is more than one {part} file for echo {echo}")
                if numbered and echo not in counted[other]:
                    raise InputError(f"{image.name}: there is no {other} file for echo {echo}")
    if len({len(images) for images in parts.values()}) > 1:
        counts = " and ".join(f"{len(images)} {part}" for part, images in parts.items())
        raise InputError(f"{next(iter(parts.values()))[0].name}: there are {counts} files, which do not pair")
    if numbered and len({tuple(numbers) for numbers in echoes.values()}) > 1:
        raise InputError(f"{' and '.join(parts)} files are listed in different orders of their echoes")


def in_time_order(parts: Parts, times: tuple[float, ...]) -> tuple[Parts, tuple[float, ...]]:
    if any(len(images) != len(times) for images in parts.values()):
        return parts, times
    order = np.argsort(times)
    return {part: [images[i] for i in order] for part, images in parts.items()}, tuple(sorted(times))


def by_sidecar_times(parts: Parts) -> tuple[Parts, tuple[float, ...]]:
    """Sort the parts by the echo times in their sidecars. If both parts have times, they must agree."""
    stated = {part: _echo_times_ms(sidecars_of(images)) for part, images in parts.items()}
    complete = {
        part: in_time_order({part: parts[part]}, _joined(times)) for part, times in stated.items() if all(times)
    }
    if not complete:
        for part, per_file in stated.items():
            if any(per_file):
                name = parts[part][per_file.index(())].name
                raise InputError(f"{name}: no sidecar gives its EchoTime. Add one, or set --echo-times")
        return parts, ()
    (first, (_, times)), *others = complete.items()
    if len(complete) < len(parts):
        return in_time_order(parts, _joined(stated[first]))
    for part, (_, other) in others:
        if len(other) != len(times) or not np.allclose(other, times, rtol=1e-3):
            raise InputError(
                f"{parts[part][0].name}: the sidecars give echo times of {listed(other)} ms for {part} "
                f"and {listed(times)} ms for {first}. Set --echo-times"
            )
    return {part: ordered[part] for part, (ordered, _) in complete.items()}, times


def _joined(per_file: list[tuple[float, ...]]) -> tuple[float, ...]:
    return tuple(itertools.chain.from_iterable(per_file))


def sidecars_of(images: list[Image]) -> list[Sidecar]:
    found = iter(read_sidecars([image.path for image in images if isinstance(image, NiftiImage)]))
    return [next(found) if isinstance(image, NiftiImage) else Sidecar() for image in images]


def _echo_times_ms(sidecars: list[Sidecar]) -> list[tuple[float, ...]]:
    """Read each sidecar's echo times. A long train may pass `_LATEST_MS`, but not in one step."""
    stated = [tuple(round(1e3 * seconds, 9) for seconds in sidecar.numbers("EchoTime")) for sidecar in sidecars]
    before = 0.0
    for time, file in sorted((time, file) for file, times in enumerate(stated) for time in times):
        if time > _LONGEST_LEAP * before:
            hint = "ms, where BIDS asks for seconds. Correct it, or set --echo-times"
            check_unit((time,), f"{sidecars[file].file('EchoTime')}: EchoTime", None, hint)
        before = time
    return stated


def check_unit(times_ms: Sequence[float], where: str, if_short: str | None, if_long: str) -> None:
    if min(times_ms) > _LATEST_MS:
        raise InputError(f"{where} comes to {listed(times_ms)} ms, which is too long: it seems to be in {if_long}")
    if if_short and max(times_ms) < _EARLIEST_MS:
        raise InputError(f"{where} comes to {listed(times_ms)} ms, which is too short: it seems to be in {if_short}")


def listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values[:12]) + ", ..." * (len(values) > 12)
