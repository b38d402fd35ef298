"""The arrays and stages of a QSM job."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from distrecon.engine.blocks import Block, tile
from distrecon.engine.job import ArraySpec, Stage
from distrecon.families.layout import Layout
from distrecon.numerics.arrays import Mask

from ..methods.inversion.solvers import METHODS, padded_shape
from ..methods.series.confounds import MOTION_NAMES
from .compute_chi import SUMMARY_READ_BYTES, calibrate, invert, summarise
from .compute_field import drift, first_field, later_field, local_field
from .compute_motion import TRACK_LENGTH
from .compute_swi import weighted_images
from .notes import Calibration, FirstField, Inversion, SliceAxis
from .setup import Setup

_WINDOW = ("up", "front", "right")
_SURROUNDINGS = tuple(f"wide_{dim}" for dim in _WINDOW)
_SAVED = {
    "local_field": ("local field", "ppm"),
    "total_field": ("total field", "ppm"),
    "swi": ("susceptibility-weighted image", "a.u."),
    "swi_mip": ("minimum-intensity projection of the SWI", "a.u."),
}
_MOTION = {
    "long_name": "motion of the head from the first frame",
    # Not a coordinate, since Zarr's core specification has no text.
    "parameters": list(MOTION_NAMES),
    "units": "mm for trans, degrees for rot",
    "convention": "Tissue at p in the first frame is at Rz Ry Rx (p - c) + c + trans. c is the centre of the grid. "
    "The axes are the scanner's: x to the right, y to the front, z up. Rotations are right-handed.",
}
# Framewise displacement takes a human head for a sphere of 50 mm. An animal's is scaled by its length.
_HEAD_RADIUS_MM, _LEAST_HUMAN_MM, _HUMAN_MM = 50.0, 100.0, 170.0


def dimension_sizes(layout: Layout, setup: Setup, kept: Mask) -> dict[str, int]:
    shape = setup.window.shape
    return {
        **layout.sizes,
        **dict(zip(_WINDOW + _SURROUNDINGS, shape + kept.shape, strict=True)),
        "plane": sum(shape),
        "change": TRACK_LENGTH + sum(shape),
        "frame": setup.n_frames,
        "parameter": len(_MOTION["parameters"]),
    }


def array_specs(layout: Layout, setup: Setup) -> dict[str, ArraySpec]:
    def scratch(*dims: str, dtype: str = "float32") -> ArraySpec:
        return ArraySpec((*dims, *_WINDOW), dtype, dict.fromkeys(dims, 1), scratch=True)

    arrays: dict[str, ArraySpec] = {
        **layout.coordinate_arrays,
        "chi": layout.series("magnetic susceptibility", "ppm"),
        "mask": layout.volume("where chi is valid", dtype="bool"),
        "edges": scratch(dtype="uint8"),
        **{name: scratch(dtype="bool") for name in ("brain", "known", "valid", "zero")},
    }
    for name in setup.settings.save:
        arrays[name] = layout.series(*_SAVED[name])
    if setup.makes_swi:
        arrays["weighted"] = scratch("time")
    if setup.settings.separate:
        more: dict[str, Any] = {"relaxometric_constant_per_s_ppm": setup.settings.relaxometric_constant}
        if setup.has_r2:
            arrays["r2"], arrays["r2_mask"] = scratch(), layout.volume("where R2 was measured", dtype="bool")
            more |= {"valid_in": "r2_mask"}
        for source, kind in (("chi_para", "paramagnetic"), ("chi_dia", "diamagnetic")):
            spec = layout.series(f"{kind} susceptibility", "ppm")
            arrays[source] = replace(spec, attrs={**spec.attrs, **more})
    if setup.inverts_changes:
        arrays["mean_field"], arrays["baseline"] = scratch(), scratch()
    if setup.has_region:
        arrays["region"] = scratch(dtype="bool")
    if setup.n_frames > 1:
        arrays["chi_mean"] = layout.volume("mean of chi over time", "ppm")
        arrays["chi_std"] = layout.volume("standard deviation of chi over time", "ppm")
    if setup.echo_times_ms:
        arrays |= {
            "brain_mask": layout.volume("the brain, as given or found", dtype="bool"),
            "kept": ArraySpec(_SURROUNDINGS, "bool", scratch=True),
            "total": scratch("time"),
            "local": scratch("time"),
            "reliable": scratch(dtype="bool"),
            "precision": scratch(),
        }
        if setup.n_frames > 1:
            arrays["magnitude"] = layout.series("magnitude, with the echoes combined", "a.u.")
            arrays["anchor"] = scratch()
            arrays["changes"] = ArraySpec(("time", "change"), "float64", {"time": 1}, scratch=True, fill=0)
            arrays["offsets"] = ArraySpec(("time", "plane"), scratch=True)
            attrs = {"long_name": "change of the brain's mean field from the first frame", "units": "Hz"}
            arrays["drift"] = ArraySpec(("time",), attrs=attrs)
    if setup.corrects_motion:
        length = setup.brain_length_mm
        radius = _HEAD_RADIUS_MM * (1 if length >= _LEAST_HUMAN_MM else length / _HUMAN_MM)
        arrays["motion"] = ArraySpec(("frame", "parameter"), attrs={**_MOTION, "head_radius_mm": round(radius, 2)})
    if len(setup.echo_times_ms) > 1:
        arrays["r2star"] = layout.series("R2*", "1/s")
    for chi in arrays.keys() & {"chi", "chi_mean", "chi_para", "chi_dia"}:
        arrays[chi] = replace(arrays[chi], attrs={**arrays[chi].attrs, "reference_region": setup.reference})
    return arrays


def stages(setup: Setup, sizes: Mapping[str, int], arrays: Mapping[str, ArraySpec]) -> list[Stage]:
    frames = tile(sizes, {"time": 1})
    window, settings = setup.window, setup.settings
    padded = math.prod(padded_shape(window.shape, settings.pad or 0))

    def stage(name: str, compute: Any, writes: tuple[str, ...], blocks: list[Block], voxels: float) -> Stage:
        """`voxels` is the float32 values that the maths holds; writing a result adds two whole grids."""
        memory = int(4 * (voxels + 2 * math.prod(window.grid_shape)))
        written, may_refuse = tuple(name for name in writes if name in arrays), compute is first_field
        return Stage(name, partial(compute, setup), written, blocks, memory, may_refuse and not settings.force)

    stages = []
    size = math.prod(window.shape)
    if setup.echo_times_ms:
        fitted = ("total", "r2star", "changes", "weighted", "magnitude")
        held = (2 * len(setup.echo_times_ms) + 14) * size + len(setup.echo_times_ms) * math.prod(window.grid_shape)
        stages.append(
            stage(FirstField.stage, first_field, (*fitted, "reliable", "precision", "anchor"), frames[:1], held)
        )
        if setup.n_frames > 1:
            held += (8 * len(setup.echo_times_ms) + 20) * math.prod(setup.surroundings.shape) // 2
            stages.append(stage("field", later_field, fitted, frames[1:], held))
            stages.append(stage(SliceAxis.stage, drift, ("drift", "offsets", "motion"), [Block()], 3 * size))
        if settings.background or "local_field" in settings.save:
            stages.append(stage("background", local_field, ("local", "local_field"), frames, 18 * size))
        if setup.makes_swi:
            stages.append(stage("swi", weighted_images, ("swi", "swi_mip"), frames, 20 * size))
    held = METHODS[setup.method].volumes * padded + 3 * size
    fixed = ("known", "valid", "zero", "mask", "mean_field", "baseline")
    stages.append(stage(Calibration.stage, calibrate, fixed, [Block()], held))
    maps = ("chi", "total_field", "chi_para", "chi_dia") if setup.echo_times_ms else ("chi", "local_field")
    stages.append(stage(Inversion.stage, invert, maps, frames, held))
    if setup.n_frames > 1:
        stages.append(
            stage("summary", summarise, ("chi_mean", "chi_std"), [Block()], 10 * size + SUMMARY_READ_BYTES / 2)
        )
    return stages
