"""Three-plane views and mosaics of a map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distrecon.errors import InputError
from distrecon.io.grid import SPACE, Grid
from distrecon.numerics.arrays import Array, Mask, profiles

from .figure import Picture
from .orientation import chosen_voxel, main_view, views
from .scales import Limits, Scale, scale_for
from .sheet import content_box, panel, sheet
from .source import grid_of, load, main_map, mask_of, opened

if TYPE_CHECKING:
    import xarray as xr


class Map(NamedTuple):
    """A volume that is ready to be drawn."""

    grid: Grid
    values: Array
    scale: Scale | None
    """None if the values are colours."""
    title: str
    mask: Mask | None = None
    second_mask: Mask | None = None

    def planes(self, at: Sequence[int] | None = None) -> Picture:
        voxel = chosen_voxel(self.grid, self.mask, at)
        panels = [panel(v, voxel[v.through], self.values, self.mask, self.second_mask) for v in views(self.grid)]
        return sheet([each.part(content_box([each])) for each in panels], self.scale, self.title)

    def mosaic(self, count: int = 12) -> Picture:
        if count < 1:
            raise InputError(f"count={count}: a mosaic needs a slice or more")
        view = main_view(self.grid)
        filled = np.arange(self.grid.shape[view.through])
        if self.mask is not None and self.mask.any():
            areas = profiles(self.mask)[view.through]
            # The tip of the brain stem would take several panels.
            filled = np.flatnonzero(areas > (0.2 * areas.max() if np.count_nonzero(areas) > count else 0))
        filled, count = filled[:: view.signs[2]], min(count, len(filled))
        chosen = filled[((np.arange(count) + 0.5) * len(filled) / count).astype(int)]
        panels = [panel(view, int(index), self.values, self.mask, self.second_mask) for index in chosen]
        box = content_box(panels)
        return sheet(
            [each.part(box) for each in panels], self.scale, self.title, columns=3 if count in (5, 6, 9) else 4
        )


def read_map(
    source: Any,
    name: str | None = None,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str | None = None,
    **index: int,
) -> Map:
    import xarray as xr

    mask = second_mask = None
    if isinstance(source, xr.DataArray):
        array = source
    else:
        result = opened(source, *([name] if name else []))
        array = result[name or main_map(result)]
        mask = mask_of(result, "brain_mask" if array.name == "r2star" and "brain_mask" in result else "mask")
        second_mask = mask_of(result, "lipid_mask") if array.name in ("lipid_before", "lipid_after") else None
    grid, index = grid_of(array), _full_index(array, index)
    values = load(array, **index)
    values = np.abs(values) if values.dtype.kind == "c" else values
    scale = scale_for(str(array.name), values, mask, limits, cmap, array.attrs.get("units", ""))
    if title is None:
        long_name = str(array.attrs.get("long_name", array.name or ""))
        places = "".join(f", {dim} index {place}" for dim, place in index.items())
        title = long_name[:1].upper() + long_name[1:] + places
    return Map(grid, values, scale, title, mask, second_mask)


def _full_index(array: xr.DataArray, index: dict[str, int]) -> dict[str, int]:
    others = {str(dim): array.sizes[dim] for dim in array.dims if dim not in SPACE}
    for dim, place in index.items():
        if dim not in others or not -others[dim] <= place < others[dim]:
            has = ", ".join(f"{length} along {other}" for other, length in others.items()) or "no other dimension"
            raise InputError(f"{dim}={place}: beside x, y and z, {array.name} has {has}")
    return dict.fromkeys(others, 0) | index


def planes(
    source: Any,
    name: str | None = None,
    *,
    at: Sequence[int] | None = None,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str | None = None,
    **index: int,
) -> Picture:
    """Three planes of the map `name` through the voxel `at`: by default the main map, at the mask's centre.

    `source` may also be a DataArray with an `affine` attribute. Further dimensions are taken at their first index,
    or as in `time=3`. A complex map is drawn as its magnitude.
    """
    return read_map(source, name, limits, cmap, title, **index).planes(at)


def mosaic(
    source: Any,
    name: str | None = None,
    *,
    count: int = 12,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str | None = None,
    **index: int,
) -> Picture:
    """Up to `count` slices, spread evenly over the mask. The other arguments are those of `planes`."""
    return read_map(source, name, limits, cmap, title, **index).mosaic(count)


def volume(
    values: Any,
    affine: Any,
    *,
    mask: Any = None,
    at: Sequence[int] | None = None,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str = "",
    units: str = "",
    name: str | None = None,
    oriented: bool = True,
) -> Picture:
    """Three planes of a 3-D array, whose `affine` leads from indices to mm: right, front and up.

    NaN is slate blue. `name` takes the colours and limits of that map of a result, such as "chi".
    With `oriented=False` the affine gives the voxels' size alone, and no side is labelled.
    """
    values, mask = np.asarray(values), None if mask is None else np.asarray(mask, bool)
    if values.ndim != 3 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"a volume is a real 3-D array, and this is {values.dtype} of shape {values.shape}")
    if mask is not None and mask.shape != values.shape:
        raise InputError(f"the mask has the shape {mask.shape}, and the volume {values.shape}")
    grid = Grid(values.shape, np.asarray(affine, float), code=int(oriented)).check("the volume")
    return Map(grid, values, scale_for(name, values, mask, limits, cmap, units), title, mask).planes(at)
