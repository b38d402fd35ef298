"""Plans a QSM job: checks the input, finds the mask, and decides what the settings leave open."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrecon.engine.blocks import Block, tile
from distrecon.engine.job import Job, Stage
from distrecon.errors import InputError
from distrecon.families.brain import brain_on
from distrecon.io.grid import Grid
from distrecon.io.images import open_image, read_mask
from distrecon.io.limits import FRAMES
from distrecon.io.reader import ScanReader, survey
from distrecon.io.scaling import check_magnitude
from distrecon.io.scan import open_scan
from distrecon.io.spool import spooled
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.morphology import THIN, erode
from distrecon.settings import flag

from ..layout import Layout
from ..room import check_room
from .background import default_radius_mm
from .field import alternating_axis
from .inversion import METHODS
from .masked_tv import harmonic_stencil
from .masking import magnitude_edges
from .outline import array_specs, dimension_sizes, stages_after_input
from .params import QsmInputs, QsmSettings
from .steps import CopyField, CopyScan, Steps, valid_after

# Tissue fields are below 1 ppm. In Hz or radians they are tens of times larger.
_LARGEST_FIELD_PPM = 20
# The mean magnitude, the mask, the edges and their copies on the window.
_PLAN_VOXEL_BYTES = 20


@dataclass
class _Found:
    """What planning learns about the input, whichever kind it is."""

    layout: Layout
    inputs: list[dict[str, str]]
    facts: dict[str, Any]
    warnings: list[str]
    inferred: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Array] = field(default_factory=dict)


def plan(inputs: QsmInputs, settings: QsmSettings) -> Job:
    """Every refusal of bad input happens here, before a store is touched."""
    planner = _plan_scan if inputs.local_field is None else _plan_local_field
    found, steps, copy = planner(inputs, settings)
    grid, window = found.layout.grid, steps.window

    usable = found.constants["brain"]
    if steps.echo_times_ms:
        usable = valid_after(steps.settings, usable, steps.voxel_size_mm)
    if not usable.any() or (METHODS[steps.method].fits_background and not _holds_sphere(found, steps)):
        name = next((entry["name"] for entry in found.inputs if entry["role"] == "mask"), found.inputs[0]["name"])
        raise InputError(
            f"{name}: the mask is too thin for background removal. Set a larger --mask or a smaller --radius"
        )
    if inputs.reference is not None:
        region, entry = read_mask(inputs.reference, "reference", grid)
        found.inputs.append(entry)
        found.constants["region"] = window.take(region)
        if not (found.constants["region"] & usable).any():
            raise InputError(f"{entry['name']}: the reference region lies outside the mask")

    if grid.code == 0 and settings.b0_direction is None:
        found.warnings.append("the file has no orientation, so B0 is taken along its third axis. See --b0-direction")
    if min(window.shape) < THIN:
        found.warnings.append("dipole inversion is a 3-D problem: with so few slices, the values are not quantitative")
    direction = _b0_direction(grid, settings)
    inferred = {
        "grid": grid.describe(),
        **found.facts,
        "b0_direction": [round(float(cosine), 4) + 0.0 for cosine in direction],
        **found.inferred,
        "method": steps.method,
    }
    sizes, arrays = dimension_sizes(found.layout, steps, found.constants["brain"]), array_specs(found.layout, steps)
    recorded = {name.rstrip("_"): value for name, value in steps.settings.model_dump().items()}
    return Job(
        kind="qsm",
        sizes=sizes,
        arrays=arrays,
        stages=[copy, *stages_after_input(steps, sizes, arrays)],
        inputs=found.inputs,
        settings={**recorded, **found.facts},
        constants={**found.constants, **found.layout.coordinates},
        attrs=found.layout.attrs,
        inferred=inferred,
        warnings=found.warnings,
    )


def _holds_sphere(found: _Found, steps: Steps) -> bool:
    brain = found.constants["brain"]
    return bool(erode(brain, harmonic_stencil(brain, steps.voxel_size_mm)).any())


def _b0_direction(grid: Grid, settings: QsmSettings) -> Array:
    direction = grid.b0_direction if settings.b0_direction is None else np.array(settings.b0_direction)
    return direction / np.linalg.norm(direction)


def _given_mask(inputs: QsmInputs, found: _Found) -> Mask:
    mask, entry = read_mask(inputs.mask, "mask", found.layout.grid)
    found.inputs.append(entry)
    return mask


def _edges(settings: QsmSettings, magnitude: Floats | None, brain: Mask, voxel_size_mm: tuple[float, ...]) -> Array:
    if magnitude is None or not METHODS[str(settings.method)].uses_edges:
        return np.zeros(brain.shape, np.uint8)
    return magnitude_edges(magnitude, brain, voxel_size_mm, settings.edge_share)


def _plan_scan(inputs: QsmInputs, settings: QsmSettings) -> tuple[_Found, Steps, Stage]:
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
    check_room(scan.leading[0], 2 * scan.n_echoes, _PLAN_VOXEL_BYTES)
    reader = ScanReader(scan, inputs.phase_range)
    layout = Layout(grid, scan.n_frames, scan.repetition_time_s, {"echo": scan.n_echoes})
    found = _Found(layout, reader.inputs(), reader.settings(), reader.warnings, reader.facts())

    whole = Window.whole(grid)
    voxel_size_mm = whole.lengths(grid.voxel_size_mm)
    magnitude = reader.mean_magnitude()
    brain = brain_on(grid, magnitude) if inputs.mask is None else _given_mask(inputs, found)
    if not (brain & (magnitude > 0)).any():
        raise InputError(f"{name}: the first frame has no signal in the mask. Check the file, or set --mask")
    window = whole.around(brain)
    inside, magnitude = window.take(brain), window.take(magnitude)
    millilitres = np.count_nonzero(inside) * math.prod(voxel_size_mm) / 1e3
    found.inferred["mask"] = f"{'automatic' if inputs.mask is None else 'given'}, {millilitres:.4g} mL"

    def alternation(echo: int) -> int | None:
        return alternating_axis(inside, lambda index: reader.first_frame_at(echo, window.on_grid(index)))

    alternating = tuple(alternation(echo) for echo in range(scan.n_echoes))
    if any(axis is not None for axis in alternating):
        found.inferred["alternate_slices"] = "π was added to every other slice, and is removed"
    if scan.n_echoes == 1:
        found.warnings.append("with one echo the coil's phase cannot be measured, and part of it may stay in the map")

    method = settings.method or "masked-tv"
    removal = settings.background or (None if METHODS[method].fits_background else "vsharp")
    pad = 4 if METHODS[method].fits_background else max(window.shape) // 16
    decided: dict[str, Any] = {
        "method": method,
        "background": removal,
        "pad": pad if settings.pad is None else settings.pad,
    }
    if removal in ("sharp", "vsharp"):
        decided["radius"] = settings.radius or default_radius_mm(removal, inside, voxel_size_mm)
    settings = settings.model_copy(update=decided)

    found.constants |= {
        "brain": inside,
        "brain_mask": brain,
        "edges": _edges(settings, magnitude, inside, voxel_size_mm),
    }
    direction = window.direction(_b0_direction(grid, settings))
    steps = Steps(
        settings,
        window,
        voxel_size_mm,
        direction,
        scan.n_frames,
        scan.echo_times_ms,
        scan.field_strength_t,
        has_region=inputs.reference is not None,
    )
    single = scan.n_frames == 1
    copy = CopyScan(
        reader if single else reader.without_voxels(),
        window,
        1 / float(magnitude.max()),
        settings.flip_phase,
        alternating,
    )
    stage = Stage(
        "input",
        copy.from_memory if single else copy.from_file,
        ("magnitude", "phase"),
        [Block()] if single else tile(layout.sizes, {"echo": scan.echoes_per_file}),
        memory_bytes=8 * 4 * math.prod(grid.shape),
        on_client=single or not reader.portable,
    )
    return found, steps, stage


def _plan_local_field(inputs: QsmInputs, settings: QsmSettings) -> tuple[_Found, Steps, Stage]:
    unused = [
        name for name in ("source", "phase", "real", "imag", "echo_times", "phase_range") if getattr(inputs, name)
    ]
    unused += [name for name in ("background", "radius", "flip_phase") if getattr(settings, name)]
    unused += ["save total_field"] * ("total_field" in settings.save)
    if unused:
        what = {"source": "a scan", "save total_field": "--save total_field"}.get(unused[0], flag(unused[0]))
        raise InputError(f"--local-field is inverted as it is, and does not go with {what}")
    image = open_image(inputs.local_field, "local_field")
    if sum(n > 1 for n in image.extra) > 1:
        raise InputError(f"{image.name}: a local field has at most one axis beyond x, y and z")
    n_frames, grid = math.prod(image.extra), image.grid
    if image.dtype.kind == "c":
        raise InputError(f"{image.name}: a local field is real, and this image is complex")
    FRAMES.check(image.name, n_frames)
    check_room(image, 2, _PLAN_VOXEL_BYTES)
    image = spooled(image)
    seen = survey(image)
    entry = {"role": "local_field", "name": image.name, "checksum": seen.checksum}
    found = _Found(Layout(grid, n_frames, image.step_s), [entry], {"frames": n_frames}, [])
    largest = max(abs(end * image.slope + image.intercept) for end in (seen.low, seen.high))
    if largest > _LARGEST_FIELD_PPM:
        found.warnings.append(f"the local field reaches {largest:.3g}, which is very large for ppm. Is it in Hz?")
    if seen.not_finite:
        found.warnings.append(
            f"{seen.not_finite:,} values are NaN or infinite. Lone ones were interpolated; the rest are 0"
        )

    window = Window.whole(grid)
    voxel_size_mm = window.lengths(grid.voxel_size_mm)
    inside = np.ones(window.shape, bool) if inputs.mask is None else window.take(_given_mask(inputs, found))
    settings = settings.model_copy(update={"method": settings.method or "l1", "pad": settings.pad or 0})
    magnitude = None
    if inputs.mag:
        scan = open_scan(QsmInputs(mag=inputs.mag))
        first = scan.leading[0]
        check_room(first, scan.n_echoes, _PLAN_VOXEL_BYTES)
        reader = ScanReader(scan)
        found.inputs += reader.inputs()
        magnitude = window.take(scan.grid.place(reader.mean_magnitude(), grid, first.name))
        check_magnitude(first.name, magnitude, decays=True)
    elif METHODS[str(settings.method)].needs_magnitude:
        raise InputError(f"--method {settings.method} takes its edges from a magnitude image. Set --mag")
    found.constants |= {"brain": inside, "edges": _edges(settings, magnitude, inside, voxel_size_mm)}

    direction = window.direction(_b0_direction(grid, settings))
    steps = Steps(settings, window, voxel_size_mm, direction, n_frames, has_region=inputs.reference is not None)
    copy = CopyField(image, seen.checksum, steps)
    memory = 6 * 4 * math.prod(grid.shape)
    return (
        found,
        steps,
        Stage("input", copy, ("local", *settings.save), memory_bytes=memory, on_client=not image.portable),
    )
