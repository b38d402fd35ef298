"""Opens NIfTI files and xarray objects as images, and reads the masks and maps that go with a scan."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.storage import as_path, is_location

from .coordinates import grid_of, time_step_s
from .grid import SPACE, Grid
from .limits import VALUES
from .nifti.file import open_nifti
from .volumes import Image, NamedArray

if TYPE_CHECKING:
    import xarray as xr

STORE_KEY = "distrecon_store"
"""The key in a Dataset's `encoding` that names the store which distrecon opened it from, unchanged."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayImage(Image):
    data: xr.DataArray


def open_image(source: Any, name: str, grid: Grid | None = None) -> Image:
    """Open a path or an array. `name` stands for an array in messages, and one with no geometry lies on `grid`."""
    if isinstance(source, Image):
        return source
    if is_location(source):
        image: Image = open_nifti(as_path(source))
    elif hasattr(source, "data_vars"):
        image = open_variable(source, name, grid)
    else:
        image = _open_array(source, name, grid)
    VALUES.check(image.name, math.prod((*image.grid.shape, *image.extra)))
    return image


def _open_array(source: Any, name: str, grid: Grid | None) -> ArrayImage:
    # Imported late, here and elsewhere: with pandas it takes half a second that a command seldom needs.
    import xarray as xr

    if isinstance(source, np.ndarray) and source.ndim in (2, 3):
        source = xr.DataArray(source, dims=SPACE[: source.ndim])
    is_array = isinstance(source, xr.DataArray)
    # A slice that was picked by one index keeps its place as a scalar coordinate.
    if is_array and len(lacking := set(SPACE) - set(source.dims)) == 1 and (grid or lacking <= set(source.coords)):
        source = source.expand_dims(lacking.pop())
    if not is_array or not set(SPACE) <= set(source.dims):
        raise InputError(f"{name}: expected a path, or a DataArray with the dimensions x, y and z")
    if source.dtype.kind not in "biufc" or source.size == 0:
        raise InputError(f"{name}: the array is empty, or does not hold numbers")
    if grid is None and "affine" not in source.attrs:
        raise InputError(f"{name}: the array needs an 'affine' attribute, from voxel indices to mm")
    if (own := grid_of(source, name)) is None:
        assert grid is not None
        source = _like(source, grid)
        own = Grid(tuple(source.sizes[dim] for dim in SPACE), grid.affine)
    dims, variable = tuple(map(str, source.dims)), source.variable
    extra_dims = tuple(sorted((dim for dim in dims if dim not in SPACE), key=lambda dim: dim == "echo"))
    chunks = variable.encoding.get("preferred_chunks", {}) | {dim: max(n) for dim, n in variable.chunksizes.items()}
    return ArrayImage(
        name=name,
        grid=own,
        extra=tuple(source.sizes[dim] for dim in extra_dims),
        dtype=source.dtype,
        step_s=time_step_s(source, source.attrs.get("repetition_time_s")),
        extra_dims=extra_dims,
        array=NamedArray(variable, dims, extra_dims, tuple(chunks.get(dim, 1) for dim in dims)),
        data=source,
    )


def _like(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Rename the dimensions of a single slice, if the scan has its slice across another axis."""
    shape = tuple(array.sizes[dim] for dim in SPACE)
    if shape == grid.shape or [n for n in shape if n > 1] != [n for n in grid.shape if n > 1]:
        return array
    long, flat = ([dim for dim in SPACE if (array.sizes[dim] > 1) == wanted] for wanted in (True, False))
    names = {(long if n > 1 else flat).pop(0): dim for dim, n in zip(SPACE, grid.shape, strict=True)}
    return type(array)(array.data, dims=[names.get(str(dim), dim) for dim in array.dims])


def map_names(dataset: xr.Dataset) -> list[str]:
    """List the variables of a Dataset that lie in space."""
    return [str(name) for name, array in dataset.items() if set(SPACE) <= set(array.coords) | set(array.dims)]


def open_variable(dataset: xr.Dataset, variable: str, grid: Grid | None = None) -> ArrayImage:
    """Open the variable of this name, or else the Dataset's only map."""
    store, names = dataset.encoding.get(STORE_KEY), map_names(dataset)
    if variable not in dataset and len(names) != 1:
        raise InputError(f"{store or 'the Dataset'}: has no {variable!r} variable, so it is not a scan of this kind")
    variable = variable if variable in dataset else names[0]
    data = dataset[variable].assign_attrs({**dataset.attrs, **dataset[variable].attrs})
    image = _open_array(data, f"{store or 'the Dataset'} ({variable})", grid)
    assert image.array is not None
    return replace(image, array=replace(image.array, folder=as_path(store) / variable)) if store else image


def scaled(image: Image, stored: Array, gain: float = 1.0, offset: float = 0.0) -> Array:
    """Apply the header's slope and intercept, then `gain` and `offset`, in single precision."""
    slope, intercept = image.slope * gain, image.intercept * gain + offset
    with np.errstate(over="ignore", invalid="ignore"):
        if stored.dtype.kind == "c":
            # NIfTI scales the real and the imaginary part alike.
            return (stored * slope + complex(intercept, image.intercept * gain)).astype(np.complex64)
        values = np.multiply(stored, slope, dtype=np.float32 if stored.itemsize <= 4 else None)
        if intercept:
            values += intercept
        return values.astype(np.float32, copy=False)


def magnitude_of(image: Image, stored: Array, unsigned: bool) -> Floats:
    """Convert stored values to magnitudes. `unsigned` says that they overflowed into int16."""
    values = scaled(image, stored.astype(np.uint16) if unsigned else stored)
    return np.abs(values) if values.dtype.kind == "c" else values


class Checksum:
    """Tells whether an image has changed. Its name and its compression do not count."""

    def __init__(self, image: Image):
        facts = (image.grid.shape, image.grid.to_attrs(), image.extra, image.slope, image.intercept)
        self._value = isal_zlib.crc32(repr(facts).encode())

    def add(self, stored: Array) -> None:
        self._value = isal_zlib.crc32(stored.ravel(order="F").view(np.uint8), self._value)

    def __str__(self) -> str:
        return f"{self._value:08x}"


def _open_beside(source: Any, role: str, grid: Grid, count: int, why: str) -> Image:
    """Open an image that goes with a scan, and refuse one of another size."""
    image = open_image(source, role, grid)
    if image.count != count:
        raise InputError(f"{image.name}: {why}, and this has {image.count} volumes")
    if sorted(image.grid.shape) != sorted(grid.shape):
        raise image.grid.mismatch(grid, image.name)
    return image


def read_maps(source: Any, role: str, grid: Grid, count: int, why: str) -> tuple[Array, dict[str, str]]:
    """Read `count` volumes on `grid`. Return them along a fourth axis, with their entry for the store's list of inputs.

    What is not finite is zero. `why` says why there must be so many.
    """
    image = _open_beside(source, role, grid, count, why)
    checksum, volumes = Checksum(image), []
    for stored in image.volumes():
        checksum.add(stored)
        values = np.nan_to_num(scaled(image, stored), nan=0, posinf=0, neginf=0)
        volumes.append(image.grid.place(values, grid, image.name))
    return np.stack(volumes, axis=3), {"role": role, "name": image.name, "checksum": str(checksum)}


def read_mask(source: Any, name: str, grid: Grid) -> tuple[Mask, dict[str, str]]:
    """Read a mask on `grid`. Return it with its entry for the store's list of inputs.

    Voxels above zero count. In a mask of fractions, those above half the largest value do.
    """
    image = _open_beside(source, name, grid, 1, "a mask is one volume")
    stored = next(image.volumes())
    values = scaled(image, stored).real
    if stored.dtype.kind in "fc" or image.slope != 1:
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        values = values > (0 if np.array_equal(values, np.rint(values)) else np.clip(values.max(), 0, 1) / 2)
    mask = image.grid.place(values > 0, grid, image.name)
    if not mask.any():
        raise InputError(f"{image.name}: the mask is empty")
    checksum = isal_zlib.crc32(np.packbits(mask.ravel(order="F")))
    return mask, {"role": name, "name": image.name, "checksum": f"{checksum:08x}"}
