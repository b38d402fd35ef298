"""The part of a grid that is worked on, in one axis order whatever the file's."""

from dataclasses import dataclass, replace

import numpy as np

from distrecon.numerics.arrays import Array, Mask, Shape, Vector, bounding_box

from .grid import Grid


@dataclass(frozen=True)
class Window:
    """Its axes run up, to the front and to the right, as nearly as the grid's do.

    The same scan saved in another axis order therefore gives the same numbers. For the usual axial
    file, the last axis is also the fastest in memory, so that taking the window transposes nothing.
    """

    grid_shape: Shape
    order: tuple[int, ...]
    signs: tuple[int, ...]
    box: tuple[slice, ...]

    @classmethod
    def whole(cls, grid: Grid) -> "Window":
        order, signs = (values[::-1] for values in grid.nearest_axes())
        return cls(grid.shape, order, signs, tuple(slice(0, grid.shape[axis]) for axis in order))

    def around(self, mask: Mask) -> "Window":
        """The smallest window that holds a mask of the grid."""
        return replace(self, box=bounding_box(self._turn(mask)))

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.box)

    def _turn(self, volume: Array) -> Array:
        return volume.transpose(self.order)[tuple(slice(None, None, sign) for sign in self.signs)]

    def take(self, volume: Array) -> Array:
        """From the grid, as a new C-ordered array."""
        return np.array(self._turn(volume)[self.box], order="C")

    def put(self, values: Array) -> Array:
        """Back on the grid, with zeros around."""
        volume = np.zeros(self.grid_shape, values.dtype, order="F")
        self._turn(volume)[self.box] = values
        return volume

    def on_grid(self, index: Array) -> tuple[Array, ...]:
        """The grid's indices for a 3×N array of the window's."""
        found = {}
        for values, axis, sign, part in zip(index, self.order, self.signs, self.box, strict=True):
            found[axis] = values + part.start if sign > 0 else self.grid_shape[axis] - 1 - values - part.start
        return found[0], found[1], found[2]

    def places(self, flat: Array) -> Array:
        """From flat indices of the window to those of the grid, which count in NIfTI's order."""
        index = self.on_grid(np.array(np.unravel_index(flat, self.shape)))
        return np.ravel_multi_index(index, self.grid_shape, order="F")

    def lengths(self, per_axis: Vector) -> tuple[float, ...]:
        return tuple(float(per_axis[axis]) for axis in self.order)

    def direction(self, vector: Vector) -> tuple[float, ...]:
        return tuple(float(vector[axis] * sign) for axis, sign in zip(self.order, self.signs, strict=True))


@dataclass(frozen=True)
class Plane:
    """How a slice is laid before a method that is not the same in a mirror. By default, as the file has it."""

    across: int
    order: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    @classmethod
    def of(cls, grid: Grid) -> "Plane":
        """The same slices, laid the same way, in whichever axis order a scan was saved.

        They lie across an axis of length one; else one whose voxels are far the longest; else one
        with far the fewest voxels; else the one nearest to up.
        """
        order, signs = grid.nearest_axes()
        sizes, lengths = grid.voxel_size_mm, grid.shape
        thick, short = sizes > 1.2 * np.median(sizes), np.array(lengths) < np.median(lengths) / 2
        return cls(max(order[::-1], key=lambda axis: (lengths[axis] == 1, thick[axis], short[axis])), order, signs)

    def take(self, slab: Array) -> Array:
        """A view of a slab of one slice, without that axis. Any axes after the third stay."""
        turned = slab.transpose(*self.order, *range(3, slab.ndim))
        return turned[tuple(slice(None, None, sign) for sign in self.signs)].squeeze(self.order.index(self.across))

    def lengths(self, per_axis: Vector) -> tuple[float, ...]:
        return tuple(float(per_axis[axis]) for axis in self.order if axis != self.across)
