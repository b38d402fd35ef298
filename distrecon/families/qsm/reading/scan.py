"""From a scan, or a given local field, to checked input with its mask."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from distrecon.anatomy.brain_mask import brain_on, check_is_head
from distrecon.constants import PROTON_MHZ_PER_T
from distrecon.errors import FailedCheckError, InputError
from distrecon.families.layout import Layout
from distrecon.families.memory import check_memory
from distrecon.io.images import open_image, read_mask, scaled
from distrecon.io.limits import FRAMES
from distrecon.io.scan.echoes import open_scan
from distrecon.io.scan.reader import ScanReader
from distrecon.io.scan.scaling import check_magnitude
from distrecon.io.scan.value_range import stage_with_ranges
from distrecon.io.staged import StagedScan
from distrecon.io.window import Window
from distrecon.numerics.arrays import Floats, Mask
from distrecon.numerics.runtime.threads import side_by_side

from ..methods.masks import dark_bays
from ..methods.shear import ShearedVoxel
from ..methods.total_field import alternating_axis
from ..settings import QsmInputs

# Air, which is 9.4 ppm from tissue, makes at most two thirds of that. In Hz a tissue's field is larger.
_LARGEST_FIELD_PPM = 7
# The mean magnitude, the mask, the edges and their copies on the window.
_PLAN_VOXEL_BYTES = 20


@dataclass
class Checked:
    """The input, whichever kind it is."""

    layout: Layout
    window: Window
    brain: Mask
    magnitude: Floats | None
    """Both are on the window."""
    inputs: list[dict[str, str]]
    facts: dict[str, Any]
    """What the result depends on, beside the voxels and the settings."""
    inferred: dict[str, Any]
    warnings: list[str]

    @property
    def voxel_size_mm(self) -> tuple[float, ...]:
        grid = self.layout.grid
        axes = np.array([self.window.direction(row) for row in grid.scanner_axes])
        return ShearedVoxel.of(self.window.lengths(grid.voxel_size_mm), axes.T @ axes)


@dataclass
class Echoes(Checked):
    reader: ScanReader
    alternating: tuple[int | None, ...]
    """For each echo, the window's axis along which π is added to every other slice."""


@dataclass
class GivenField(Checked):
    staged: StagedScan


def read_echoes(inputs: QsmInputs) -> Echoes:
    scan = open_scan(inputs)
    grid, name = scan.grid, scan.leading[0].name
    if len(scan.parts) == 1:
        raise InputError(f"{name}: no phase goes with this magnitude. Name the files with --mag and --phase")
    if not scan.echo_times_ms:
        raise InputError(f"{name}: the echo times are missing: no sidecar gives an EchoTime. Set --echo-times")
    if scan.field_strength_t is None:
        raise InputError(
            f"{name}: the field strength is missing: no sidecar gives a MagneticFieldStrength. Set --field-strength"
        )
    check_memory(scan.leading[0], 2 * scan.n_echoes, _PLAN_VOXEL_BYTES)
    reader = ScanReader(scan, inputs.phase_range)
    entries, inferred, warnings = list(reader.inputs), reader.facts(), reader.warnings

    magnitude = reader.mean_magnitude()
    if inputs.mask is None:
        brain = _find_brain(reader, magnitude)
        check_is_head(name, grid, magnitude, brain)
    else:
        brain, entry = read_mask(inputs.mask, "mask", grid)
        entries.append(entry)
    if not (brain & (magnitude > 0)).any():
        raise InputError(f"{name}: the first frame has no signal in the mask. Check the file, or set --mask")
    window = Window.whole(grid).around(brain)
    brain, magnitude = window.take(brain), window.take(magnitude)
    millilitres = np.count_nonzero(brain) * math.prod(grid.voxel_size_mm) / 1e3
    inferred["mask"] = f"{'automatic' if inputs.mask is None else 'given'}, {millilitres:.4g} mL"

    def alternation(echo: int) -> int | None:
        return alternating_axis(brain, lambda index: reader.first_frame_at(echo, window.on_grid(index)))

    alternating = tuple(alternation(echo) for echo in range(scan.n_echoes))
    if any(axis is not None for axis in alternating):
        inferred["alternate_slices"] = "π was added to every other slice, and is removed"
    resonant_t = (scan.imaging_frequency_mhz or 0) / PROTON_MHZ_PER_T
    if resonant_t and abs(resonant_t / scan.field_strength_t - 1) > 0.1:
        warnings.append(
            f"the field strength is taken as {scan.field_strength_t:.3g} T, but the sidecar's ImagingFrequency is that "
            f"of {resonant_t:.3g} T. χ scales with it: check --field-strength"
        )
    if scan.n_echoes == 1:
        warnings.append("with one echo the coil's phase cannot be measured, and part of it may stay in the map")
    layout = Layout(grid, scan.n_frames, scan.repetition_time_s, {"echo": scan.n_echoes})
    return Echoes(layout, window, brain, magnitude, entries, reader.settings(), inferred, warnings, reader, alternating)


def _find_brain(reader: ScanReader, magnitude: Floats) -> Mask:
    grid = reader.scan.grid
    if reader.scan.n_echoes == 1:
        return brain_on(grid, magnitude)
    brain, early = side_by_side(
        lambda: brain_on(grid, magnitude), lambda: brain_on(grid, reader.volume(0, 0).magnitude)
    )
    if brain.any():
        box = Window.whole(grid).around(brain | early)
        brain |= box.put(
            dark_bays(box.take(brain), box.take(early), box.take(magnitude), box.lengths(grid.voxel_size_mm))
        )
    return cast(Mask, brain)


def read_local_field(inputs: QsmInputs, force: bool) -> GivenField:
    image = open_image(inputs.local_field, "local_field")
    if sum(n > 1 for n in image.extra) > 1:
        raise InputError(f"{image.name}: a local field has at most one axis beyond x, y and z")
    n_frames, grid = math.prod(image.extra), image.grid
    if image.dtype.kind == "c":
        raise InputError(f"{image.name}: a local field is real, and this image is complex")
    FRAMES.check(image.name, n_frames)
    check_memory(image, 2, _PLAN_VOXEL_BYTES)
    staged, (seen,) = stage_with_ranges([image])
    entries, warnings = staged.entries("local_field"), []
    if seen.not_finite:
        warnings.append(f"{seen.not_finite:,} values are NaN or infinite. Lone ones were interpolated; the rest are 0")

    window, magnitude = Window.whole(grid), None
    brain = np.ones(window.shape, bool)
    if inputs.mask is not None:
        mask, entry = read_mask(inputs.mask, "mask", grid)
        brain = window.take(mask)
        entries.append(entry)
    if max(map(abs, seen.scaled_ends)) > _LARGEST_FIELD_PPM:
        first_frame = window.take(scaled(image, staged.volume(0)))[brain]
        # A few wild voxels say nothing of the unit.
        if (large := np.quantile(np.abs(np.nan_to_num(first_frame, posinf=0, neginf=0)), 0.999)) > _LARGEST_FIELD_PPM:
            fault = f"the local field reaches {large:.3g}, which is very large for ppm. If it is in Hz, convert it"
            if not force:
                raise FailedCheckError(f"{image.name}: {fault}")
            warnings.append(fault)
    if inputs.mag:
        scan = open_scan(QsmInputs(mag=inputs.mag))
        first = scan.leading[0]
        check_memory(first, scan.n_echoes, _PLAN_VOXEL_BYTES)
        reader = ScanReader(scan)
        entries += reader.inputs
        magnitude = window.take(scan.grid.place(reader.mean_magnitude(), grid, first.name))
        check_magnitude(first.name, magnitude, decays=True)
    layout, facts = Layout(grid, n_frames, image.step_s), {"frames": n_frames}
    return GivenField(layout, window, brain, magnitude, entries, facts, {}, warnings, staged)
