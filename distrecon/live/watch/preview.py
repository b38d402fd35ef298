"""A few planes of a map, read from a store while it is being written."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distrecon.engine.store.reading import open_array
from distrecon.engine.store.store import Store, chunk_index
from distrecon.families import family_of
from distrecon.io.grid import Grid
from distrecon.numerics.arrays import Array

MOST_PLANES = 12
PENDING_COLOUR = (70, 90, 120)
_SIDES = ("LR", "PA", "IS")
_MOST_PIXELS = 256


@dataclass(frozen=True, eq=False)
class Preview:
    title: str
    units: str
    labels: list[str]
    planes: Array
    """By plane, row from the top and column from the left; NaN where no block has written yet."""
    aspect: float
    """A plane's width over its height, in mm."""
    sides: tuple[str, str]
    """The letters at the left and the right, such as "LR", and at the bottom and the top. Empty if unknown."""

    @property
    def is_partial(self) -> bool:
        return bool(np.isnan(self.planes).any())

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.planes).all())

    @cached_property
    def limits(self) -> tuple[float, float]:
        values = self.planes[np.isfinite(self.planes) & (self.planes != 0)]
        low, high = np.percentile(values, [1, 99]) if values.size else (0, 0)
        high = max(-low, high) or 1
        return -float(high) if low < 0 else 0, float(high)

    @property
    def caption(self) -> str:
        low, high = self.limits
        caption = f"{self.title}, {low:.2g} (black) to {high:.2g}{'' if self.units == '1' else ' ' + self.units}"
        across, up = self.sides
        return caption + (f"; {across[1]} is to the right and {up[1]} is up" if across else "")

    def colours(self) -> Array:
        """Return `planes` in colour, with red, green and blue on a last axis."""
        low, high = self.limits
        grey = np.clip(np.nan_to_num(self.planes - low) * (255 / (high - low)), 0, 255) * (self.planes != 0)
        return np.where(np.isnan(self.planes)[..., None], PENDING_COLOUR, grey[..., None]).astype(np.uint8)

    def pngs(self) -> list[bytes]:
        from PIL import Image

        files = [io.BytesIO() for _ in self.planes]
        for file, plane in zip(files, self.colours(), strict=True):
            Image.fromarray(plane).save(file, "png")
        return [file.getvalue() for file in files]


class Previewer:
    """A plane is read again only when more of its chunks have appeared, which spares an object store."""

    def __init__(self, store: Store):
        self._store = store
        self._planes: dict[Any, Array] = {}
        self._last: Preview | None = None

    def look(self, manifest: Mapping[str, Any]) -> Preview | None:
        """Return a preview, which is the same object as before if nothing has changed."""
        family = family_of(manifest["kind"])
        names = [name for name in (family.previews if family else ()) if name in manifest["arrays"]]
        # The first output of a user's function.
        names = names or (manifest["arrays"][:1] if "function" in manifest["inferred"] else [])
        if not names or manifest["state"] == "creating":
            return None
        # A name may be a map in one store of a family, and an axis in another.
        names = [name for name in names if len(open_array(self._store, name).shape) != 1] or names
        name, chunks = next(((n, found) for n in names if (found := self._chunks(n))), (names[0], set()))
        array = open_array(self._store, name)
        picks, keys = _picks(array), []
        for index in picks.values():
            beyond = tuple(i // step for i, step in zip(index, array.chunks[2:], strict=True))
            present = frozenset(chunk[:2] for chunk in chunks if chunk[2:] == beyond)
            keys.append((manifest["fingerprint"], name, index, None if manifest["complete"] else present))
        if keys != list(self._planes):
            self._planes = {key: self._planes[key] if key in self._planes else _read(array, *key[2:]) for key in keys}
            self._last = _upright(array, list(picks), np.stack(list(self._planes.values())))
        return self._last

    def _chunks(self, name: str) -> set[tuple[int, ...]]:
        return {chunk[1] for key in self._store.folder.find(name) if (chunk := chunk_index(f"{name}/{key}"))}


def _picks(array: Any) -> dict[str, tuple[int, ...]]:
    """Choose the middle slice of several frames, or else several slices. Return each index after x and y."""

    def spread(length: int) -> list[int]:
        count = min(length, MOST_PLANES)
        return [(2 * number + 1) * length // (2 * count) for number in range(count)]

    if array.dims[3:] == ("time",) and array.dtype.kind != "c":
        return {f"frame {frame}": (array.shape[2] // 2, frame) for frame in spread(array.shape[3])}
    return {f"slice {z}": (z, *[0] * (len(array.shape) - 3)) for z in spread(array.shape[2])}


def _read(array: Any, index: tuple[int, ...], present: frozenset[tuple[int, ...]] | None) -> Array:
    """Read a plane, with NaN outside the chunks that are `present`; None stands for all that there will be."""
    plane = np.full(array.shape[:2], np.nan, np.float32)
    if present is None or present:
        values = array[:, :, *index]
        values = np.nan_to_num(np.abs(values) if values.dtype.kind == "c" else values, posinf=0, neginf=0)
        parts = [
            tuple(slice(number * step, (number + 1) * step) for number, step in zip(chunk, array.chunks, strict=False))
            for chunk in present or [()]
        ]
        for part in parts:
            plane[part] = values[part]
    return plane[tuple(slice(None, None, -(-length // _MOST_PIXELS)) for length in plane.shape)]


def _upright(array: Any, labels: list[str], planes: Array) -> Preview:
    grid = Grid.from_attrs(array.shape[:3], array.attrs)
    order, signs = grid.nearest_axes()
    across, up = (world for world in range(3) if order[world] != 2)
    planes = planes.transpose(0, order[up] + 1, order[across] + 1)[:, :: -signs[up], :: signs[across]]
    extent = np.array(grid.shape) * grid.voxel_size_mm
    sides = (_SIDES[across], _SIDES[up]) if grid.code else ("", "")
    title = array.attrs["long_name"] + (": size of its first point" if array.dtype.kind == "c" else "")
    return Preview(title, array.attrs["units"], labels, planes, extent[order[across]] / extent[order[up]], sides)
