"""Blocks: the pieces of work that a stage is cut into."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from distrecon.io.grid import SPACE

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Block:
    """A range along some dimensions, and all of every other. The default is everything."""

    core: Mapping[str, slice] = field(default_factory=dict)
    """What the block writes."""
    extent: Mapping[str, slice] = field(default_factory=dict)
    """What it reads: the core and its halo."""

    def ranges(self, dims: Sequence[str]) -> tuple[slice, ...]:
        """Return the block's extent along some dimensions."""
        return tuple(self.extent.get(dim, slice(0, None)) for dim in dims)

    def on_grid(self, index: Sequence[Any]) -> list[Any]:
        """Turn x, y and z indices within the block's extent into those of the whole grid."""
        return [along + part.start for along, part in zip(index, self.ranges(SPACE), strict=True)]


def tile(
    sizes: Mapping[str, int],
    steps: Mapping[str, int],
    *,
    halo: Mapping[str, int] | None = None,
    where: xr.DataArray | None = None,
) -> list[Block]:
    """Cut the dimensions in `steps`: `{"time": 1}` gives frames, and `{"z": 8}` slabs.

    A halo ends at the array's faces. Blocks in which the mask `where` is empty are left out, so
    their part of an array keeps its fill value.
    """
    blocks = []
    for starts in itertools.product(*(range(0, sizes[dim], step) for dim, step in steps.items())):
        core, extent = {}, {}
        for (dim, step), start in zip(steps.items(), starts, strict=True):
            margin = (halo or {}).get(dim, 0)
            core[dim] = slice(start, min(start + step, sizes[dim]))
            extent[dim] = slice(max(start - margin, 0), min(start + step + margin, sizes[dim]))
        if where is None or where.variable.isel(core, missing_dims="ignore").values.any():
            blocks.append(Block(core, extent))
    return blocks
