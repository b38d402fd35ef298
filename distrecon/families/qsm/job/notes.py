"""What the stages of a QSM job hand on, and leave for its report."""

from collections.abc import Mapping
from typing import Any

import pydantic

from distrecon.engine.notes import Iterations, Notes


class FirstField(Notes):
    stage = "first field"
    negated: bool = False
    """Whether the data showed that the phase has the opposite sign."""


class SliceAxis(Notes):
    """The axis along which the drift differs from slice to slice, and the frames that are of no use."""

    stage = "drift"
    window_axis: int
    slice_axis: int
    """The same one, on the scan's grid."""
    left_out: tuple[int, ...] = ()
    """The frames that are corrupted, and have no part in the maps over time."""
    moved: tuple[int, ...] = ()
    """The frames that lie over a quarter of a voxel from the first. They have no part in the mean field."""
    untrusted: tuple[int, ...] = ()
    """The frames that are corrupted, or moved too far, out of view or uncorrected. Each is inverted on its own."""


def bad_frames(manifest: Mapping[str, Any]) -> tuple[int, ...]:
    found = manifest["notes"].get(SliceAxis.stage)
    return SliceAxis.model_validate(found[0]).left_out if found else ()


class Curve(pydantic.BaseModel):
    weights: list[float]
    misfit: list[float]
    penalty: list[float]


class Inversion(Iterations):
    stage, unit = "invert", "frame"
    converged: bool


class Baseline(pydantic.BaseModel):
    """The inversion of a series' mean field, to which each frame's change is added."""

    gain: float
    """The factor on each change."""
    solved: Inversion


class Calibration(Notes):
    stage = "calibrate"
    weight: float
    mu: float | None
    lcurve: dict[str, Curve]
    """By the name of the setting that was chosen from it."""
    misfit: tuple[float, float, float] | None = None
    """The `Misfit` that masked-tv measured."""
    sphere_voxels: float = 0
    """The radius of its spherical mean."""
    baseline: Baseline | None = None
    recovery: float | None = None
    """In a thin slab, the share of a test source that was recovered."""


def recovery(manifest: Mapping[str, Any]) -> dict[str, float]:
    share = manifest["notes"].get(Calibration.stage, [{}])[0].get("recovery")
    return dict.fromkeys(("chi", "chi_mean"), share) if isinstance(share, float) else {}
