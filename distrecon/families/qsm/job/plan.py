"""Plans a QSM job: decides what the settings leave open, and refuses what cannot be done."""

import re
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from distrecon.engine.job import Job
from distrecon.errors import FailedCheckError, InputError
from distrecon.io.grid import Grid
from distrecon.io.window import Plane, Window
from distrecon.numerics.arrays import Array, Mask
from distrecon.numerics.morphology import THIN, dilate, erode, sphere
from distrecon.settings import flag

from ..methods.background import default_radius_mm
from ..methods.inversion.masked_tv import harmonic_stencil
from ..methods.inversion.solvers import METHODS
from ..methods.masks import magnitude_edges
from ..methods.separation import RELAXOMETRIC_CONSTANT_PER_T, REVERSIBLE_SHARE
from ..reading.reference import read_reference
from ..reading.scan import Checked, Echoes, GivenField, read_echoes, read_local_field
from ..settings import QsmInputs, QsmSettings
from .arrays import array_specs, dimension_sizes, stages
from .compute_input import EchoInput
from .setup import Setup, valid_after

_SLAB_MM, _SMALL_BRAIN_MM = 9.0, 130.0
_MASKED_PAD = 4


def plan(inputs: QsmInputs, settings: QsmSettings) -> Job:
    """Plan the job, and refuse bad input. Only the checks of the fitted field come later, in the first stage."""
    found: Echoes | GivenField
    if inputs.r2 is not None and not settings.separate:
        raise InputError("--r2 is for χ-separation. Add --separate")
    if inputs.labels is not None and not inputs.reference_labels:
        raise InputError("--labels is for a --reference that is a label. For a table of regions, see distrecon regions")
    if inputs.local_field is None:
        found = read_echoes(inputs)
        setup = _plan_echoes(found, inputs, settings)
    else:
        _refuse_unused(inputs, settings)
        found = read_local_field(inputs, settings.force)
        setup = _plan_local_field(found, inputs, settings)
    grid, window, usable = found.layout.grid, found.window, found.brain
    constants = {"brain": found.brain, "edges": _edges(setup.settings, found), **found.layout.coordinates}
    kept = found.brain
    if setup.echo_times_ms:
        constants["kept"] = kept = _kept(setup, found.brain)
        constants["brain_mask"] = window.put(found.brain)
        usable = valid_after(setup.settings, usable, setup.voxel_size_mm)
    if not usable.any() or (METHODS[setup.method].fits_background and not _holds_sphere(found)):
        name = next((entry["name"] for entry in found.inputs if entry["role"] == "mask"), found.inputs[0]["name"])
        raise InputError(
            f"{name}: the mask is too thin for background removal. Set a larger --mask or a smaller --radius"
        )
    if inputs.reference is not None:
        region, entry, labels = read_reference(inputs, grid, [entry["name"] for entry in found.inputs])
        found.inputs.append(entry)
        found.inferred |= {"reference": labels} if labels else {}
        setup = replace(setup, reference=labels or f"the region in {PurePath(entry['name']).name}")
        constants["region"] = window.take(region)
        if not (constants["region"] & usable).any():
            raise InputError(f"{entry['name']}: the reference region lies outside the mask")
    if settings.separate and isinstance(found, Echoes):
        constants |= _separation_constants(inputs, found, setup)

    if grid.code == 0 and settings.b0_direction is None:
        found.warnings.append("the file has no orientation, so B0 is taken along its third axis. See --b0-direction")
    if min(window.shape) < THIN:
        fault = f"dipole inversion is a 3-D problem: with fewer than {THIN} slices, χ is not quantitative"
        if not settings.force:
            raise FailedCheckError(f"{found.inputs[0]['name']}: {fault}")
        found.warnings.append(fault)
    direction = _b0_direction(grid, settings)
    inferred = {
        "grid": grid.describe(),
        **found.facts,
        "b0_direction": [round(float(cosine), 4) + 0.0 for cosine in direction],
        **found.inferred,
        "method": setup.method,
    }
    setup = replace(setup, resolved=_resolved(setup, inferred["b0_direction"]))
    sizes, arrays = dimension_sizes(found.layout, setup, kept), array_specs(found.layout, setup)
    recorded = {name.rstrip("_"): value for name, value in setup.settings.model_dump().items()}
    return Job(
        kind="qsm",
        sizes=sizes,
        arrays=arrays,
        stages=stages(setup, sizes, arrays),
        inputs=found.inputs,
        settings={**recorded, **found.facts},
        constants=constants,
        attrs=found.layout.attrs,
        inferred=inferred,
        warnings=found.warnings,
        scans=list(found.reader.staged.values()) if isinstance(found, Echoes) else [found.staged],
        scan_steps={"volume": len(setup.echo_times_ms) or 1},
    )


def _resolved(setup: Setup, b0_direction: list[float]) -> dict[str, Any]:
    resolved: dict[str, Any] = {"b0_direction": b0_direction, "motion": "rigid" if setup.corrects_motion else "none"}
    if "swi_mip" in setup.settings.save:
        axis, slices = setup.projection
        resolved["mip_thickness"] = round(slices * setup.voxel_size_mm[axis], 3)
    return {name: value for name, value in resolved.items() if getattr(setup.settings, name) is None}


def _separation_constants(inputs: QsmInputs, found: Echoes, setup: Setup) -> dict[str, Array]:
    if len(setup.echo_times_ms) < 2:
        raise InputError("--separate needs R2*, and one echo cannot give it")
    found.inferred["relaxometric_constant"] = f"{setup.settings.relaxometric_constant:.4g}/s for each ppm"
    if inputs.r2 is None:
        found.warnings.append(
            f"with no R2, chi_para and chi_dia are approximated from R2* alone, as if R2′ were {REVERSIBLE_SHARE:g} "
            "R2* (Dimov et al. 2022, at 3 T). Give --r2 for a measured R2′"
        )
        return {}
    # Imported late, since it loads xarray.
    from ..reading.r2 import read_r2

    r2 = read_r2(inputs.r2, found)
    return {"r2": r2, "r2_mask": found.window.put(r2 > 0)}


def _projection(found: Echoes, settings: QsmSettings) -> tuple[int, int]:
    """The window's axis across the scan's slices, and the odd number of them in a slab."""
    axis = found.window.order.index(Plane.of(found.layout.grid).across)
    length_mm, size_mm = np.max(np.multiply(found.window.shape, found.voxel_size_mm)), found.voxel_size_mm[axis]
    thickness_mm = settings.mip_thickness or max(_SLAB_MM * min(1, length_mm / _SMALL_BRAIN_MM), 3 * size_mm)
    slices = 2 * int(thickness_mm / size_mm / 2) + 1
    if "swi_mip" in settings.save:
        found.inferred["swi_mip"] = f"{slices} slices, {slices * size_mm:.3g} mm, centred on each slice"
    return axis, slices


def _kept(setup: Setup, brain: Mask) -> Mask:
    """The voxels whose echoes are stored: the brain, and in a series wherever it may move to."""
    if setup.n_frames == 1:
        return brain
    wide = np.zeros(setup.surroundings.shape, bool)
    wide[setup.inner] = brain
    return dilate(wide, sphere(setup.margin_mm, setup.voxel_size_mm, wide.shape))


def _to_scanner(grid: Grid, window: Window) -> tuple[tuple[float, ...], ...]:
    # Registration works on the nearest axes that are at right angles.
    left, _, right = np.linalg.svd(grid.scanner_axes)
    return tuple(window.direction(row) for row in left @ right)


def _holds_sphere(found: Checked) -> bool:
    return bool(erode(found.brain, harmonic_stencil(found.brain, found.voxel_size_mm)).any())


def _b0_direction(grid: Grid, settings: QsmSettings) -> Array:
    direction = grid.b0_direction if settings.b0_direction is None else np.array(settings.b0_direction)
    return direction / np.linalg.norm(direction)


def _edges(settings: QsmSettings, found: Checked) -> Array:
    if found.magnitude is None or not METHODS[str(settings.method)].uses_edges:
        return np.zeros(found.brain.shape, np.uint8)
    return magnitude_edges(found.magnitude, found.brain, found.voxel_size_mm, settings.edge_share)


def _plan_echoes(found: Echoes, inputs: QsmInputs, settings: QsmSettings) -> Setup:
    reader, scan, window = found.reader, found.reader.scan, found.window
    assert found.magnitude is not None and scan.field_strength_t is not None
    method = settings.method or "masked-tv"
    removal = settings.background or (None if METHODS[method].fits_background else "vsharp")
    pad = _MASKED_PAD if METHODS[method].fits_background else max(window.shape) // 16
    decided: dict[str, Any] = {
        "method": method,
        "background": removal,
        "pad": pad if settings.pad is None else settings.pad,
    }
    if removal in ("sharp", "vsharp"):
        decided["radius"] = settings.radius or default_radius_mm(removal, found.brain, found.voxel_size_mm)
    if settings.separate and not settings.relaxometric_constant:
        decided["relaxometric_constant"] = round(RELAXOMETRIC_CONSTANT_PER_T * scan.field_strength_t, 3)
    settings = settings.model_copy(update=decided)

    direction = window.direction(_b0_direction(scan.grid, settings))
    return Setup(
        settings,
        window,
        found.voxel_size_mm,
        direction,
        scan.n_frames,
        EchoInput(reader, 1 / float(found.magnitude.max()), bool(settings.flip_phase), found.alternating),
        scan.echo_times_ms,
        scan.field_strength_t,
        inputs.reference is not None,
        _to_scanner(scan.grid, window),
        is_ge=bool(
            re.match(r"ge(ms|hc)?\b|general electric", (scan.manufacturer or "").strip().lower().replace("_", " "))
        ),
        has_r2=inputs.r2 is not None,
        projection=_projection(found, settings),
    )


def _refuse_unused(inputs: QsmInputs, settings: QsmSettings) -> None:
    unused = [
        name for name in ("source", "phase", "real", "imag", "echo_times", "phase_range") if getattr(inputs, name)
    ]
    unused += [name for name in ("background", "radius", "flip_phase", "separate") if getattr(settings, name)]
    unused += ["motion"] * (settings.motion == "rigid")
    given = ["a scan" if name == "source" else flag(name) for name in unused]
    given += [f"--save {name}" for name in settings.save if name != "local_field"]
    if given:
        raise InputError(f"--local-field is inverted as it is, and does not go with {given[0]}")


def _plan_local_field(found: GivenField, inputs: QsmInputs, settings: QsmSettings) -> Setup:
    method, has_region = settings.method or ("l1" if inputs.mask is None else "masked-tv"), inputs.reference is not None
    pad = _MASKED_PAD * METHODS[method].fits_background if settings.pad is None else settings.pad
    settings = settings.model_copy(update={"method": method, "pad": pad})
    if found.magnitude is None and METHODS[str(settings.method)].needs_magnitude:
        raise InputError(f"--method {settings.method} takes its edges from a magnitude image. Set --mag")
    grid, window = found.layout.grid, found.window
    direction = window.direction(_b0_direction(grid, settings))
    return Setup(
        settings, window, found.voxel_size_mm, direction, found.layout.n_frames, found.staged, has_region=has_region
    )
