"""Reading what a figure needs from a result, and no more."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pydantic

from distrecon.engine.job import N
from distrecon.engine.store.arrays import reading_chunks
from distrecon.engine.store.reading import open_dataset
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.io import coordinates
from distrecon.io.grid import SPACE, Grid
from distrecon.numerics.arrays import Array, Mask
from distrecon.storage import is_location

if TYPE_CHECKING:
    import xarray as xr

Result: TypeAlias = "xr.Dataset | str | os.PathLike[str]"
"""A Dataset, or the path or URL of a store."""


class UnavailableError(InputError):
    """The result is sound, and does not hold what a figure shows. A report prints the reason in its place."""


def opened(source: Any, *needed: str) -> xr.Dataset:
    import xarray as xr

    if is_location(source):
        store = Store(source)
        source = open_dataset(store, chunked=False)
        for variable in source.variables.values():
            variable.encoding["source"] = store.url
    if not isinstance(source, xr.Dataset):
        raise InputError(f"a result is a Dataset, or the path or URL of a store, and this is a {type(source).__name__}")
    for name in needed:
        if name not in source:
            raise UnavailableError(f"the result has no {name!r}; it has {', '.join(sorted(map(str, source)))}")
    return source


def grid_of(array: xr.DataArray) -> Grid:
    if not set(SPACE) <= set(array.dims) or (grid := coordinates.grid_of(array, str(array.name))) is None:
        raise InputError(f"{array.name}: a map has the dimensions x, y and z, and an `affine` attribute")
    return grid


def load(array: xr.DataArray, **index: Any) -> Array:
    """Read part of an array, with x, y and z first. Only the chunks that hold it are read."""
    part = array.variable.isel(index)
    with reading_chunks(array.encoding.get("source", "the result"), array.name):
        values = np.asarray(part.values)
    places = [part.dims.index(dim) for dim in SPACE if dim in part.dims]
    return np.moveaxis(values, places, range(len(places)))


def mask_of(result: xr.Dataset, name: str = "mask") -> Mask | None:
    return load(result[name]).astype(bool) if name in result else None


def slab(axis: int, index: int) -> dict[str, slice]:
    """Index one slice, so that it keeps its three dimensions."""
    return {SPACE[axis]: slice(index, index + 1)}


def notes_of(result: xr.Dataset, kind: type[N]) -> list[N]:
    """Return the notes of each block of a stage; none if the job did not have that stage."""
    return stage_notes(result.attrs, kind)


def stage_notes(manifest: Mapping[str, Any], kind: type[N]) -> list[N]:
    try:
        return [kind.model_validate(notes) for notes in manifest.get("notes", {}).get(kind.stage, [])]
    except pydantic.ValidationError:
        raise InputError(f"the result's notes of the stage {kind.stage!r} are damaged") from None


def inside(result: xr.Dataset, name: str, mask: Mask) -> Array:
    """Return the finite values of a map in a mask."""
    values = load(result[name])[mask]
    return values[np.isfinite(values)]


def median(values: Array) -> float:
    return float(np.median(values)) if values.size else np.nan


def mean(values: Array) -> float:
    return float(values.mean(dtype=float)) if values.size else np.nan
