"""One view of NIfTI files and xarray objects: a grid, and volumes in order."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.locations import as_path, is_location
from distrecon.numerics.arrays import Array, Mask, Shape

from .grid import SPACE, Grid
from .nifti import NiftiImage, open_nifti

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class ArrayImage:
    name: str
    data: xr.DataArray
    grid: Grid
    portable: bool = False
    """Whether a worker can read it from storage, so that sending it sends no data."""
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def _extra_dims(self) -> list[Any]:
        return sorted((dim for dim in self.data.dims if dim not in SPACE), key=lambda dim: dim == "echo")

    @property
    def extra(self) -> Shape:
        return tuple(self.data.sizes[dim] for dim in self._extra_dims)

    @property
    def step_s(self) -> float | None:
        return self.data.attrs.get("repetition_time_s")

    def volumes(self) -> Iterator[Array]:
        dims = self._extra_dims[::-1]
        for index in itertools.product(*(range(self.data.sizes[dim]) for dim in dims)):
            volume = self.data.isel(dict(zip(dims, index, strict=True))).load()
            yield np.asfortranarray(volume.transpose(*SPACE).values)


Image: TypeAlias = NiftiImage | ArrayImage
"""`extra` is the shape beyond x, y and z. `volumes()` gives the stored values, first extra axis fastest."""


def open_image(source: Any, name: str, grid: Grid | None = None) -> Image:
    """`name` stands for an array in messages. An array with no affine of its own is taken to be on `grid`."""
    if isinstance(source, NiftiImage | ArrayImage):
        return source
    if is_location(source):
        return open_nifti(as_path(source))
    # Imported late, here and elsewhere: with pandas it takes half a second that a command seldom needs.
    import xarray as xr

    if isinstance(source, np.ndarray) and source.ndim in (2, 3):
        source = xr.DataArray(np.atleast_3d(source), dims=SPACE)
    if not isinstance(source, xr.DataArray) or not set(SPACE) <= set(source.dims):
        raise InputError(f"{name}: expected a path, or a DataArray with the dimensions x, y and z")
    if source.dtype.kind not in "biufc" or source.size == 0:
        raise InputError(f"{name}: the array is empty, or does not hold numbers")
    shape = tuple(source.sizes[dim] for dim in SPACE)
    if "affine" in source.attrs:
        return ArrayImage(name, source, Grid.from_attrs(shape, source.attrs).check(name))
    if grid is None:
        raise InputError(f"{name}: the array needs an 'affine' attribute, from voxel indices to mm")
    return ArrayImage(name, source, Grid(shape, grid.affine))


def scaled(image: Image, stored: Array, gain: float = 1.0, offset: float = 0.0) -> Array:
    """gain·value + offset in single precision, where the value is what the header makes of `stored`."""
    slope, intercept = image.slope * gain, image.intercept * gain + offset
    with np.errstate(over="ignore", invalid="ignore"):
        if stored.dtype.kind == "c":
            return (stored * slope + intercept).astype(np.complex64)
        values = np.multiply(stored, slope, dtype=np.float32 if stored.itemsize <= 4 else None)
        if intercept:
            values += intercept
        return values.astype(np.float32, copy=False)


class Checksum:
    """Tells whether an image has changed. Its name and its compression do not count."""

    def __init__(self, image: Image):
        facts = (image.grid.shape, image.grid.to_attrs(), image.extra, image.slope, image.intercept)
        self._value = isal_zlib.crc32(repr(facts).encode())

    def add(self, stored: Array) -> None:
        self._value = isal_zlib.crc32(stored.ravel(order="F").view(np.uint8), self._value)

    def __str__(self) -> str:
        return f"{self._value:08x}"


def read_unchanged(image: Image, expected: str) -> Iterator[Array]:
    """`image.volumes()`, ending in an error if they are not those that gave the checksum."""
    checksum = Checksum(image)
    for index, stored in enumerate(image.volumes(), 1):
        checksum.add(stored)
        if index == math.prod(image.extra) and str(checksum) != expected:
            raise InputError(f"{image.name}: the file changed while it was being read")
        yield stored


def read_mask(source: Any, name: str, grid: Grid) -> tuple[Mask, dict[str, str]]:
    """A mask on `grid`, and its entry for the store's list of inputs.

    Voxels above zero count. In a mask of fractions, those above half the largest value do.
    """
    image = open_image(source, name, grid)
    if math.prod(image.extra) != 1:
        raise InputError(f"{image.name}: a mask is one volume, and this has {math.prod(image.extra)}")
    stored = next(image.volumes())
    values = scaled(image, stored).real
    if stored.dtype.kind in "fc" or image.slope != 1:
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        values = values > (0 if np.array_equal(values, np.rint(values)) else min(values.max(), 1) / 2)
    # A 2-D file says nothing of its slice axis, and a file with no orientation nothing of any axis.
    placed = image.grid
    if (
        placed.shape == grid.shape
        and placed.code == 0
        and np.allclose(placed.voxel_size_mm[:2], grid.voxel_size_mm[:2])
    ):
        placed = grid
    elif placed.shape[2] == grid.shape[2] == 1:
        placed = Grid(placed.shape, np.where(np.arange(4) == 2, grid.affine, placed.affine))
    mask = placed.reorient(values > 0, grid)
    if mask is None:
        cause = "its affine differs" if image.grid.describe() == grid.describe() else f"it has {image.grid.describe()}"
        raise InputError(f"{image.name}: not on the scan's grid of {grid.describe()}: {cause}. Resample it first")
    if not mask.any():
        raise InputError(f"{image.name}: the mask is empty")
    checksum = isal_zlib.crc32(np.packbits(mask.ravel(order="F")))
    return mask, {"role": name, "name": image.name, "checksum": f"{checksum:08x}"}
