"""Figures of a result, which is a Dataset or the path or URL of a store.

Each function returns a matplotlib Figure that shows itself in Jupyter, and that has `savefig` and `png`.
None touches pyplot or its settings. A figure that a result cannot give is an `InputError`.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .display.plots import convergence as _convergence
from .display.plots import regions as _regions
from .display.plots.figure import Picture
from .display.plots.maps import Map, Styles
from .display.plots.scales import Limits, scale_for
from .display.result import Result, UnavailableError, opened
from .errors import InputError
from .families import families
from .families.dsi.report.figures import colour_fa, odf_glyphs
from .families.mrsi.report.figures import lipid_spectra
from .families.qsm.report.figures import time_course
from .families.t2.report.figures import t2_spectra
from .io.grid import Grid
from .io.ownership import REGION_COLUMNS
from .storage import as_path
from .workflow.regions.table import read_table
from .workflow.report import section_of

__all__ = [
    "colour_fa",
    "convergence",
    "lcurve",
    "lipid_spectra",
    "mosaic",
    "odf_glyphs",
    "planes",
    "regions",
    "t2_spectra",
    "time_course",
    "volume",
]


@cache
def _styles() -> Styles:
    """Collect the colour scales of all families, since a DataArray does not say which made it."""
    styles = Styles()
    for name, family in families().items():
        styles |= {key: style for key, style in section_of(family.kind or name).styles.items() if key not in styles}
    return styles


def planes(
    source: Result | xr.DataArray,
    name: str | None = None,
    *,
    at: Sequence[int] | None = None,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str | None = None,
    **index: int,
) -> Picture:
    """Draw three planes of the map `name` through the voxel `at`: by default the main map, at the mask's centre.

    `source` may also be a DataArray with an `affine` attribute. Further dimensions are taken at their first index,
    or as in `time=3`. A complex map is drawn as its magnitude.
    """
    return _styles().read(source, name, limits, cmap, title, **index).planes(at)


def mosaic(
    source: Result | xr.DataArray,
    name: str | None = None,
    *,
    count: int = 12,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str | None = None,
    **index: int,
) -> Picture:
    """Draw up to `count` slices, spread evenly over the mask. The other arguments are those of `planes`."""
    return _styles().read(source, name, limits, cmap, title, **index).mosaic(count)


def volume(
    values: ArrayLike,
    affine: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    at: Sequence[int] | None = None,
    limits: Limits | None = None,
    cmap: str | None = None,
    title: str = "",
    units: str = "",
    name: str | None = None,
    oriented: bool = True,
) -> Picture:
    """Draw three planes of a 3-D array, whose `affine` maps indices to mm: right, front and up.

    NaN is slate blue. `name` takes the colours and limits of that map of a result, such as "chi".
    With `oriented=False` the affine gives the voxels' size alone, and no side is labelled.
    """
    values, mask = np.asarray(values), None if mask is None else np.asarray(mask, bool)
    if values.ndim != 3 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"a volume is a real 3-D array, and this is {values.dtype} of shape {values.shape}")
    if mask is not None and mask.shape != values.shape:
        raise InputError(f"the mask has the shape {mask.shape}, and the volume {values.shape}")
    grid = Grid(values.shape, np.asarray(affine, float), code=int(oriented)).check("the volume")
    return Map(grid, values, scale_for(_styles().of(name), values, mask, limits, cmap, units), title, mask).planes(at)


def lcurve(source: Result) -> Picture:
    """Draw the L-curves of a `qsm` result, or the effect of each candidate weight of a `lipid` result."""
    result = opened(source)
    if draw := section_of(result.attrs.get("kind", "")).weight_figure:
        return draw(result)
    raise UnavailableError("the result has no L-curve, since no weight was chosen from one")


def convergence(source: Result) -> Picture:
    """Draw each iteration's change, and the iterations of each frame, slice or slab, for `qsm`, `tgv` or `t2`."""
    result = opened(source)
    return _convergence.convergence(result, section_of(result.attrs.get("kind", "")).iterations)


def regions(table: pd.DataFrame | str | os.PathLike[str], name: str | None = None) -> Picture:
    """Draw the map `name` in each region, from rows of `distrecon.regions`. The default is the first map.

    Each scan is a dot. The table of a single series gives time courses.
    """
    rows = table if isinstance(table, pd.DataFrame) else read_table(as_path(table))
    if missing := [column for column in REGION_COLUMNS if column not in rows]:
        raise InputError(f"the table has no column {missing[0]!r}. Give one from distrecon.regions")
    maps = list(rows.dropna(subset="mean")["map"].unique())
    if not maps or name not in (None, *maps):
        raise UnavailableError(f"the table has no values of {name or 'any map'}; it has {', '.join(maps) or 'none'}")
    rows = rows[rows["map"] == (name or maps[0])]
    if rows["scan"].nunique() <= 1 and rows["frame"].nunique() > 1:
        return _regions.over_time(rows[rows.groupby("label")["voxels"].transform("sum") > 0])
    return _regions.across_scans(rows.dropna(subset="mean"))
