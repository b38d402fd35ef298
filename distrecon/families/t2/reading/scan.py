"""A spin-echo scan as planning finds it: checked from end to end, with its mask and its model of decay."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.anatomy.brain_mask import brain_on, check_is_head
from distrecon.errors import InputError
from distrecon.families.memory import check_memory
from distrecon.io.grid import Grid
from distrecon.io.images import read_maps, read_mask
from distrecon.io.scan.choice import LEAST_SPIN_ECHOES
from distrecon.io.scan.echoes import is_gradient_echo, is_multi_slice, open_echo_train
from distrecon.io.scan.magnitudes import Magnitudes, stage_magnitudes
from distrecon.io.scan.scaling import OVERFLOW_WARNING, check_magnitude
from distrecon.io.volumes import Box, Image
from distrecon.numerics.arrays import Array, Floats, Mask

from ..methods.basis import Model
from ..methods.voxelwise import EARLY_ECHOES
from ..settings import MIN_ANGLE_DEG, T2Inputs, T2Settings
from .protocol import read_protocol

_FADED = 0.8
# The echoes that planning looks at as magnitudes, the masks, and the indices of their voxels.
_PLAN_VOXEL_BYTES = 32


@dataclass(frozen=True)
class Acquisition:
    grid: Grid
    magnitudes: Magnitudes
    used: Mask
    """Which of its volumes are fitted."""
    model: Model
    early: Floats
    """The mean of the first echoes."""
    last: Floats
    mask: Mask
    angles_deg: Floats | None
    """NaN where the map has none."""
    inputs: list[dict[str, str]]
    inferred: dict[str, Any]
    warnings: list[str]


def survey_acquisition(inputs: T2Inputs, settings: T2Settings) -> Acquisition:
    images, times = open_echo_train(inputs.source, inputs.echo_times, inputs.echo_spacing, LEAST_SPIN_ECHOES)
    name, grid = images[0].name, images[0].grid
    if inputs.flip_angle_map is not None and settings.flip_angle is not None:
        raise InputError("give either --flip-angle or --flip-angle-map, but not both")
    protocol = read_protocol(name, times, is_multi_slice(inputs.source, images[0]), inputs, settings)
    model, used = protocol.model, protocol.used
    if len(images) > 1:
        images, used = [image for image, wanted in zip(images, used, strict=True) if wanted], used[used]
    check_memory(images[0], EARLY_ECHOES + 1, _PLAN_VOXEL_BYTES)
    magnitudes, early, last, finite = _read(images, used)
    entries = magnitudes.staged.entries("echoes") + protocol.inputs

    if not early.any():
        raise InputError(f"{name}: the first echoes are zero or NaN everywhere")
    if inputs.mask is None:
        mask = brain_on(grid, np.maximum(early / np.abs(early).max(), 0))
        check_is_head(name, grid, early, mask)
    else:
        mask, entry = read_mask(inputs.mask, "mask", grid)
        entries.append(entry)
    warnings = []
    if is_gradient_echo(images[0]):
        warnings.append("by their sidecar these are gradient echoes, which decay with T2*, and not with T2")
    if any(magnitudes.unsigned):
        warnings.append(OVERFLOW_WARNING)
    if lost := np.count_nonzero(mask & ~finite):
        warnings.append(f"{lost:,} voxels of the mask are NaN or infinite in some echo, and were left out")
    mask = mask & finite & (early > 0)
    if not mask.any():
        raise InputError(f"{name}: no voxel of the mask has a finite signal. Check --mask")
    if last[mask].sum(dtype=float) > 0.95 * early[mask].sum(dtype=float):
        warnings.append("the signal does not decay from the first echoes to the last. Check that these are echoes")
    warnings += protocol.warnings

    angles = None
    if inputs.flip_angle_map is not None:
        angles, entry = _read_angles(inputs.flip_angle_map, grid, mask)
        entries.append(entry)
    first, final = model.echo_times_ms[0], model.echo_times_ms[-1]
    inferred = {
        "grid": grid.describe(),
        "echoes": f"{len(model.echo_times_ms)} of {len(times)}, from {first:g} to {final:g} ms",
        "mask": f"{np.count_nonzero(mask):,} voxels" + (", found from the scan" if inputs.mask is None else ""),
    }
    return Acquisition(grid, magnitudes, used, model, early, last, mask, angles, entries, inferred, warnings)


def _read(images: list[Image], used: Mask) -> tuple[Magnitudes, Floats, Floats, Mask]:
    """Stage the scan. Also return the mean of the first echoes, the last echo, and where all are finite."""
    levels = np.zeros(len(used))

    def observe(number: int, magnitude: Callable[[Box], Floats]) -> None:
        sample = magnitude((slice(None, None, 4),) * 3)
        levels[number] = np.abs(sample[np.isfinite(sample)]).sum(dtype=float)

    seen = stage_magnitudes(images, observe)
    *first, last = seen.volumes(np.flatnonzero(used)[[*range(min(EARLY_ECHOES, used.sum() - 1)), -1]])
    check_magnitude(images[0].name, first[0], np.abs(last).sum(dtype=float) < 0.8 * np.abs(first[0]).sum(dtype=float))
    _check_one_train(images[0].name, levels)
    return seen.magnitudes, np.asarray(sum(volume / len(first) for volume in first)), last, seen.finite


def _check_one_train(name: str, levels: Array) -> None:
    """Refuse equally long runs of volumes, in each of which the signal starts high and ends low."""
    for length in range(4, len(levels) // 2 + 1):
        if len(levels) % length == 0:
            trains = levels.reshape(-1, length)
            if (trains[:, -2:].max(axis=1) < _FADED * trains[:, :2].min()).all():
                raise InputError(
                    f"{name}: the signal starts afresh after {length} volumes, so the file holds several trains. "
                    "Give one frame, with the coils combined"
                )


def _read_angles(source: Any, grid: Grid, mask: Mask) -> tuple[Floats, dict[str, str]]:
    maps, entry = read_maps(source, "flip_angle_map", grid, 1, "a map of angles is one volume")
    angles = maps[..., 0].real
    given = mask & (angles != 0)
    middle = float(np.median(angles[given])) if given.any() else 0.0
    if not MIN_ANGLE_DEG <= middle <= 360 - MIN_ANGLE_DEG:
        raise InputError(
            f"{entry['name']}: its median in the mask is {middle:.3g}, which is no refocusing angle in degrees. "
            "Multiply a relative B1 map by the nominal angle"
        )
    return np.where(given, angles, np.nan), {**entry, "role": "flip_angle"}
