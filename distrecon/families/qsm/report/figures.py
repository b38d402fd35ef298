"""The time course and the motion of a QSM series, and the L-curves of its weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from distrecon.display.plots.figure import BLUE, GREEN, MUTED, ORANGE, Picture, graphs, label, logarithmic, mark
from distrecon.display.plots.orientation import chosen_voxel
from distrecon.display.result import Result, UnavailableError, grid_of, load, notes_of, opened, slab
from distrecon.numerics.arrays import Array

from ..job.notes import Calibration
from ..methods.series import confounds

_SYMBOLS = {"lambda": "λ", "mu": "μ"}
_MOST_FRAMES = 120


def time_course(source: Result, *, at: Sequence[int] | None = None) -> Picture:
    """χ over time, how far each frame is from the mean, and the drift of the field.

    χ is that of the voxel `at`, or else of the highest and the lowest twentieth of the central slice. One slice of
    one frame is read at a time, and of at most 120 frames, evenly spaced.
    """
    result = opened(source, "chi", "mask")
    if "chi_mean" not in result:
        raise UnavailableError("the result has no time course, since it has one frame")
    grid, mask, count = grid_of(result["chi"]), load(result["mask"]).astype(bool), result.sizes["time"]
    # Chunks are cut along z, so such a slice lies in one of them.
    voxel = chosen_voxel(grid, mask, at)
    part = slab(2, voxel[2])
    inside, mean = mask[..., voxel[2]], load(result["chi_mean"], **part)[..., 0]
    if not inside.any():
        raise UnavailableError(f"the slice z = {voxel[2]} lies outside the mask")
    low, high = np.percentile(mean[inside], (5, 95))
    regions = {"highest 5 %": inside & (mean >= high), "lowest 5 %": inside & (mean <= low)}
    if at is not None:
        regions = {f"voxel {voxel}": np.zeros_like(inside)}
        regions[f"voxel {voxel}"][voxel[:2]] = True

    stride, rows = -(-count // _MOST_FRAMES), []
    for frame in range(0, count, stride):
        chi = load(result["chi"], time=frame, **part)[..., 0]
        rows.append([*(chi[region].mean() for region in regions.values()), np.std((chi - mean)[inside])])
    *courses, departures = np.transpose(rows)

    times = result["time"].values
    across = _time_label(result)
    note = f"χ is from the slice z = {voxel[2]}" + (f", in one frame of every {stride}." if stride > 1 else ".")
    titles = ["χ less its mean", "Distance from the mean map", *(["Field drift"] if "drift" in result else [])]
    figure, row = graphs(*titles, note=note)
    style: dict[str, Any] = {"marker": "o" if len(rows) <= 40 else "", "markersize": 3, "linewidth": 1.2}
    for name, course, colour in zip(regions, courses, (ORANGE, BLUE), strict=False):
        text = f"{name}: {course.mean():.3f} ppm"
        row[0].plot(times[::stride], 1e3 * (course - course.mean()), color=colour, label=text, **style)
    bottom, top = row[0].get_ylim()
    row[0].set_ylim(bottom, top + 0.4 * (top - bottom))
    label(row[0], across, "ppb")
    row[1].plot(times[::stride], 1e3 * departures, color=BLUE, **style)
    row[1].set_ylim(0, 1.25e3 * departures.max() or 1)
    label(row[1], across, "RMS (ppb)")
    if "drift" in result:
        row[2].plot(times, load(result["drift"]), color=GREEN, **style)
        label(row[2], across, "Hz")
    return figure


def framewise_displacement(result: xr.Dataset) -> Array:
    """Return it in mm for each frame after the first, with NaN next to a frame that could not be registered."""
    return confounds.framewise_displacement(load(result["motion"]), result["motion"].attrs["head_radius_mm"])


def head_motion(result: xr.Dataset) -> Picture:
    times, motion = result["time"].values, load(result["motion"])
    radius_mm = result["motion"].attrs["head_radius_mm"]
    note = f"From the first frame, in the scanner's axes. Displacement takes the head for a sphere of {radius_mm:g} mm."
    figure, row = graphs("Translation", "Rotation", "Framewise displacement", note=note)
    style: dict[str, Any] = {"marker": "o" if len(times) <= 40 else "", "markersize": 3, "linewidth": 1.2}
    for axes, courses in zip(row, np.split(motion.T, 2), strict=False):
        for name, course, colour in zip("xyz", courses, (BLUE, ORANGE, GREEN), strict=True):
            axes.plot(times, course, color=colour, label=name, **style)
    row[2].plot(times[1:], framewise_displacement(result), color=MUTED, **style)
    # A still head must look still, however small its numbers.
    for axes, unit, least in zip(row, ("mm", "degrees", "mm"), (radius_mm / 250, 0.2, radius_mm / 100), strict=True):
        bottom, top = axes.get_ylim()
        axes.set_ylim(0 if axes is row[2] else min(bottom, -least), max(top, least))
        label(axes, _time_label(result), unit)
    return figure


def _time_label(result: xr.Dataset) -> str:
    return "time (s)" if result["time"].attrs.get("units") == "s" else "frame"


def lcurve(result: xr.Dataset) -> Picture:
    curves = next((notes.lcurve for notes in notes_of(result, Calibration)), None)
    if not curves:
        raise UnavailableError("the result has no L-curve, since no weight was chosen from one")
    names = [name for name in _SYMBOLS if name in curves]
    if len(names) == 1:
        # A knee shows on linear axes, and a corner on logarithmic ones.
        names *= 2
    logs = (False, True) if len(curves) == 1 else (False, False)
    figure, row = graphs(*(f"L-curve of {_SYMBOLS[n]}{', log-log' * log}" for n, log in zip(names, logs, strict=True)))
    for axes, name, log in zip(row, names, logs, strict=True):
        weights, misfit, penalty = (
            np.array(values) for values in (curves[name].weights, curves[name].misfit, curves[name].penalty)
        )
        chosen = int(np.argmin(np.abs(weights - result.attrs["settings"][name])))
        axes.plot(misfit, penalty, "o-", color=BLUE, markersize=3.5, linewidth=1.2)
        mark(axes, misfit[chosen], penalty[chosen], f"chosen: {_SYMBOLS[name]} = {weights[chosen]:.3g}")
        axes.set_xmargin(0.14)
        for end in (0, -1):
            place: Any = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(f"{weights[end]:.2g}", (misfit[end], penalty[end]), color=MUTED, fontsize=8, **place)
        if log and min(misfit.min(), penalty.min()) > 0:
            logarithmic(axes, "xy")
        squared = name == "mu" or result.attrs["settings"]["method"].startswith("l2")
        label(axes, "misfit (ppm)", f"‖Gχ‖{'₂' if squared else '₁'} (ppm/mm)")
    return figure
