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


def bad_frames(manifest: Mapping[str, Any]) -> tuple[int, ...]:
    found = manifest["notes"].get(SliceAxis.stage)
    return SliceAxis.model_validate(found[0]).left_out if found else ()


class Curve(pydantic.BaseModel):
    weights: list[float]
    misfit: list[float]
    penalty: list[float]


class Calibration(Notes):
    stage = "calibrate"
    weight: float
    mu: float | None
    lcurve: dict[str, Curve]
    """By the name of the setting that was chosen from it."""
    outlier: float = 0
    shading: float = 0
    """τ and α of masked-tv. Releases without them used neither."""
    sphere_voxels: float = 0
    """The radius of its spherical mean."""


class Inversion(Iterations):
    stage, unit = "invert", "frame"
    converged: bool
    recovery: float | None = None
    """In the first frame of a thin slab, the share of a test source that was recovered."""


def recovery(manifest: Mapping[str, Any]) -> dict[str, float]:
    share = manifest["notes"].get(Inversion.stage, [{}])[0].get("recovery")
    return dict.fromkeys(("chi", "chi_mean"), share) if isinstance(share, float) else {}
