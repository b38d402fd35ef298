"""The geometry of an xarray object, which follows its coordinates through `isel`, `coarsen` and the like.

xarray carries the attribute `affine` along unchanged, so it describes the array as it was made. The coordinates x, y
and z say which of those voxels remain. distrecon's own coordinates also record the grid that they were made on.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distrecon.errors import InputError
from distrecon.numerics.arrays import Array

from .grid import SPACE, Grid

if TYPE_CHECKING:
    import xarray as xr

_ANCHOR = ("origin_mm", "step_mm", "first", "spacing")
_TOLERANCE_VOXELS = 1e-3


def spatial_coordinates(grid: Grid) -> dict[str, tuple[Array, dict[str, Any]]]:
    """Return the values and attributes of the coordinates x, y and z."""
    ticks = grid.ticks or [(0.0, float(size)) for size in grid.voxel_size_mm]
    coordinates = {}
    for axis, (dim, (first, spacing)) in enumerate(zip(SPACE, ticks, strict=True)):
        anchor = grid.affine[:3, 3].tolist(), grid.affine[:3, axis].tolist(), first, spacing
        attrs = {"long_name": f"distance along voxel axis {axis}", "units": "mm"}
        coordinates[dim] = (
            first + spacing * np.arange(grid.shape[axis]),
            attrs | dict(zip(_ANCHOR, anchor, strict=True)),
        )
    return coordinates


def stated_grid(array: xr.DataArray, name: str) -> Grid | None:
    """Return the grid in an array's attributes, whatever its coordinates say."""
    if "affine" not in array.attrs:
        return None
    try:
        return Grid.from_attrs(tuple(array.sizes[dim] for dim in SPACE), array.attrs).check(name)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name}: the affine is not a 4×4 matrix of finite numbers") from None


def grid_of(array: xr.DataArray, name: str) -> Grid | None:
    """Return the grid that an array's voxels lie on now, or None if it has no geometry."""
    stated, anchored = stated_grid(array, name), _anchored_grid(array, name)
    if (made := anchored or stated) is None:
        return None
    change, ticks = np.eye(4), []
    for axis, dim in enumerate(SPACE):
        values, first, spacing = _in_mm(array, axis, made, name)
        indices = (values - first) / spacing
        step = (indices[-1] - indices[0]) / (len(indices) - 1) if len(indices) > 1 else 1.0
        if not (step and np.allclose(np.diff(indices), step, rtol=0, atol=_TOLERANCE_VOXELS)):
            raise InputError(f"{name}: its coordinate {dim} is not evenly spaced. Select a range with a fixed step")
        change[axis, axis], change[axis, 3] = np.round([step, indices[0]], 6)
        ticks.append((float(values[0]), float(step * spacing)))
    now, stated = replace(made, affine=made.affine @ change), stated or made
    if not (stated.same_as(made) or stated.same_as(now)):
        if np.array_equal(change, np.eye(4)):
            return stated
        raise InputError(
            f"{name}: its affine was replaced, and it was also cropped or resampled. If the affine fits the array "
            "as it is now, drop the coordinates, with .drop_vars(['x', 'y', 'z'])"
        )
    if anchored and stated.same_as(now):
        return replace(stated, ticks=tuple(ticks))
    scanner = None if stated.scanner_affine is None else stated.scanner_affine @ change
    return replace(stated, affine=now.affine, scanner_affine=scanner, ticks=tuple(ticks)).check(name)


def _anchored_grid(array: xr.DataArray, name: str) -> Grid | None:
    anchors = [array.coords[dim].attrs for dim in SPACE if dim in array.coords]
    if len(anchors) < len(SPACE) or not all(key in anchor for anchor in anchors for key in _ANCHOR):
        return None
    columns = [*(anchor["step_mm"] for anchor in anchors), anchors[0]["origin_mm"]]
    return Grid(tuple(array.sizes[dim] for dim in SPACE), np.vstack([np.transpose(columns), [0, 0, 0, 1]])).check(name)


def _in_mm(array: xr.DataArray, axis: int, made: Grid, name: str) -> tuple[Array, float, float]:
    """Return a coordinate as distances, with the value and the spacing that it had at the first voxel of `made`."""
    dim, size = SPACE[axis], float(made.voxel_size_mm[axis])
    untouched = size * np.arange(array.sizes[dim])
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return untouched, 0.0, size
    values, attrs = array[dim].values, array[dim].attrs
    if "spacing" in attrs and "first" in attrs:
        return values.astype(float), float(attrs["first"]), float(attrs["spacing"])
    if str(attrs.get("long_name")).startswith("distance along voxel axis"):
        return values.astype(float), 0.0, size
    # Other programs label an axis with distances, with voxel indices, or with positions in the scanner.
    world = int(np.argmax(np.abs(made.affine[:3, axis])))
    indices, from_positions = size * values, size * (values - made.affine[world, 3]) / made.affine[world, axis]
    for reading in (values, indices, from_positions):
        if np.allclose(reading, untouched, rtol=0, atol=_TOLERANCE_VOXELS * size):
            return untouched, 0.0, size
    if values.min() < 0:
        return from_positions, 0.0, size
    return (indices if values.dtype.kind in "iu" else values).astype(float), 0.0, size


def time_step_s(array: xr.DataArray, stated: float | None) -> float | None:
    """Return the spacing of the coordinate `time`; None if it is uneven, and `stated` if it is not in seconds."""
    if array.sizes.get("time", 0) < 2 or "time" not in array.coords or array["time"].attrs.get("units") != "s":
        return stated
    steps = np.diff(array["time"].values)
    if not np.allclose(steps, steps[0], rtol=1e-4, atol=0) or steps[0] <= 0:
        return None
    return stated if isinstance(stated, float) and np.isclose(stated, steps[0], rtol=1e-4, atol=0) else float(steps[0])
