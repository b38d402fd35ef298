"""An image as a header and a stream of volumes, whatever it is stored in."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.errors import DistreconError, InputError
from distrecon.numerics.arrays import Array, Shape

from .grid import SPACE, Grid

Box = tuple[slice, ...]
"""A range along x, y and z."""
WHOLE: Box = (slice(None),) * 3
_LEAST_READ_BYTES, _MOST_READ_BYTES = 2**24, 2**28


@dataclass(frozen=True, eq=False, kw_only=True)
class Image:
    """On its own this is the header alone. Volumes are numbered with the first extra axis running fastest."""

    name: str
    grid: Grid
    extra: Shape
    """The shape beyond x, y and z."""
    dtype: np.dtype[Any]
    slope: float = 1.0
    intercept: float = 0.0
    step_s: float | None = None
    extra_dims: tuple[str, ...] = ()
    """The names of the extra axes, if they have any."""
    array: NamedArray | None = None
    """The values, if any part of them can be read without the rest."""

    @property
    def count(self) -> int:
        return math.prod(self.extra)

    def header(self) -> dict[str, Any]:
        """Return the fields that describe the image, without its values."""
        return {field.name: getattr(self, field.name) for field in fields(Image) if field.name != "array"}

    def volumes(self, numbers: Sequence[int] | None = None) -> Iterator[Array]:
        """Read the stored values of all volumes, or of those with these ascending numbers."""
        assert self.array is not None
        try:
            yield from self.array.volumes(range(self.count) if numbers is None else numbers)
        except DistreconError:
            raise
        except (ValueError, RuntimeError) as error:
            # Each codec has its own kind of error.
            raise InputError(f"{self.name}: cannot be read, and may be damaged ({error!s:.200})") from None


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Image):
    """Some volumes of another image."""

    whole: Image
    numbers: tuple[int, ...]

    @classmethod
    def of(cls, image: Image, numbers: Sequence[int], **header: Any) -> Selection:
        """Select volumes by their ascending numbers. By default they lie along one axis."""
        # The header's step is that of the fourth axis.
        step_s = image.step_s if list(numbers[1:2]) == [numbers[0] + 1] else None
        header = image.header() | {"extra": (len(numbers),), "extra_dims": (), "step_s": step_s} | header
        whole, own = origin_of(image)
        return cls(**header, whole=whole, numbers=tuple(own[number] for number in numbers))

    def volumes(self, numbers: Sequence[int] | None = None) -> Iterator[Array]:
        return self.whole.volumes(self.numbers if numbers is None else [self.numbers[n] for n in numbers])


def origin_of(image: Image) -> tuple[Image, Sequence[int]]:
    """Return the file or array that holds an image's volumes, and their numbers in it."""
    return (image.whole, image.numbers) if isinstance(image, Selection) else (image, range(image.count))


@dataclass(frozen=True, eq=False)
class NamedArray:
    """An xarray Variable or a Zarr array, in any order of dimensions. A dimension that it lacks has length 1."""

    values: Any
    dims: tuple[str, ...]
    extra_dims: tuple[str, ...]
    chunks: Shape
    folder: Path | None = None
    """Where it is stored, if other processes can open it there."""

    def _length(self, dim: str) -> int:
        return int(self.values.shape[self.dims.index(dim)]) if dim in self.dims else 1

    def read(self, box: Box, numbers: Sequence[int]) -> Array:
        """Read a box of these volumes, which come last. Neighbours along the first extra axis are read together."""
        extra = [dim for dim in self.extra_dims if self._length(dim) > 1] or [""]
        order = [self.dims.index(dim) for dim in (*SPACE, *self.extra_dims) if dim in self.dims]
        shape = [len(range(self._length(dim))[part]) for dim, part in zip(SPACE, box, strict=True)]
        places = np.transpose(np.unravel_index(numbers, [*map(self._length, extra)], order="F")).tolist()
        pieces = []
        for rest, run in itertools.groupby(places, lambda place: place[1:]):
            along = np.array([place[0] for place in run])
            parts = [*box, slice(along.min(), along.max() + 1), *(slice(index, index + 1) for index in rest)]
            by_dim = dict(zip((*SPACE, *extra), parts, strict=True))
            piece = np.asarray(self.values[tuple(by_dim.get(dim, slice(None)) for dim in self.dims)])
            piece = piece.transpose(order).reshape(*shape, -1, order="F")
            pieces.append(piece if (np.diff(along) == 1).all() else piece[..., along - along.min()])
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=3)

    def volumes(self, numbers: Sequence[int]) -> Iterator[Array]:
        """Read whole volumes, as many at a time as share their chunks."""
        size = self.values.dtype.itemsize * math.prod(map(self._length, SPACE))
        chunk = next((self.chunks[self.dims.index(dim)] for dim in self.extra_dims if self._length(dim) > 1), 1)
        step = max(1, min(chunk * math.ceil(_LEAST_READ_BYTES / size / chunk), _MOST_READ_BYTES // size))
        for _, group in itertools.groupby(numbers, lambda number: number // step):
            yield from map(np.asfortranarray, np.moveaxis(self.read(WHOLE, list(group)), 3, 0))
