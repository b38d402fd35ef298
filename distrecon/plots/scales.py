"""The colours and the limits of each map."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from distrecon.errors import InputError
from distrecon.numerics.arrays import Array, Mask

Limits = tuple[float, float]
# Fixed where the quantity has a usual range, so that two subjects can be laid side by side.
_USUAL: dict[str | None, tuple[str, Limits | None]] = {
    "chi": ("gray", (-0.15, 0.15)),
    "chi_mean": ("gray", (-0.15, 0.15)),
    "chi_std": ("magma", None),
    "r2star": ("magma", None),
    "fa": ("gray", (0, 1)),
    "rtop": ("magma", None),
    "msd": ("viridis", None),
    "error_pdf": ("magma", None),
    "error_signal": ("magma", None),
    "mwf": ("inferno", (0, 0.3)),
    "iewf": ("viridis", (0, 1)),
    "fwf": ("viridis", (0, 1)),
    "gm_t2_ie": ("viridis", (40, 140)),
    "flip_angle": ("viridis", (120, 180)),
    "residual": ("magma", None),
    "lipid_before": ("magma", None),
    "lipid_after": ("magma", None),
    "lipid_reduction": ("viridis", None),
    "naa": ("viridis", None),
    "creatine": ("viridis", None),
    "choline": ("viridis", None),
    "phase": ("twilight", (-np.pi, np.pi)),
}
_UNITS = {"1": "", "mm-3": "1/mm³", "mm2": "mm²", "sr-1": "1/sr", "degree": "degrees"}
_UNIT_OF_ONE: dict[str | None, str] = {
    **dict.fromkeys(("mwf", "iewf", "fwf", "residual"), "fraction"),
    **dict.fromkeys(("s0", "magnitude"), "a.u."),
}


class Scale(NamedTuple):
    cmap: str
    limits: Limits
    units: str = ""
    logarithmic: bool = False


def scale_for(
    name: str | None, values: Array, mask: Mask | None, limits: Limits | None, cmap: str | None, units: str
) -> Scale:
    usual_cmap, usual_limits = _USUAL.get(name, ("gray", None))
    if limits is not None and not (len(limits) == 2 and np.isfinite(limits).all() and limits[0] < limits[1]):
        raise InputError(f"limits={limits}: give a lower and a higher number")
    if cmap is not None and cmap not in colormaps:
        raise InputError(f"cmap={cmap!r}: matplotlib has no colour map of this name")
    # Noise takes a few voxels of a positive quantity below zero.
    limits = limits or usual_limits or _robust(values, mask, may_be_signed=name not in _USUAL)
    return Scale(cmap or usual_cmap, limits, _UNITS.get(units, units) or _UNIT_OF_ONE.get(name, ""))


def _robust(values: Array, mask: Mask | None, may_be_signed: bool) -> Limits:
    """From zero, or evenly around it, to what all but the wildest voxels reach."""
    sample = values[mask] if mask is not None and mask.any() else values.ravel("K")
    sample = sample[:: 1 + sample.size // 200_000]
    sample = sample[np.isfinite(sample) & (sample != 0)].astype(float)
    if not sample.size:
        return 0.0, 1.0
    low, high = np.percentile(sample, (0.5, 99.5))
    top = float(f"{max(-low, high):.2g}")
    return (-top if may_be_signed and low < -0.1 * top else 0.0), top
