"""Type names and small array helpers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]
Vector: TypeAlias = Sequence[float] | NDArray[np.floating[Any]]
Shape: TypeAlias = tuple[int, ...]


def as_floats(array: ArrayLike) -> Floats:
    """The one layout that the compiled kernels take. Copies only when it must."""
    return np.require(array, np.float32, ["C", "A", "W", "E"])


def as_mask(array: ArrayLike) -> Mask:
    return np.require(array, np.bool_, ["C", "A", "W", "E"])


def leading(axis: int, *volumes: Array) -> list[Array]:
    """Views with `axis` first."""
    return [np.moveaxis(volume, axis, 0) for volume in volumes]


def corner(shape: Shape) -> tuple[slice, ...]:
    """The index that undoes `pad_to`."""
    return tuple(slice(0, n) for n in shape)


def pad_to(array: Array, shape: Shape) -> Array:
    """Append zeros. Under periodic boundaries it does not matter which side gets them."""
    if array.shape == shape:
        return array
    padded = np.zeros(shape, array.dtype)
    padded[corner(array.shape)] = array
    return padded


def profiles(volume: Array) -> list[Array]:
    """For each axis, the sum over each plane across it."""
    return [volume.sum(axis=others, dtype=float) for others in ((1, 2), (0, 2), (0, 1))]


def bounding_box(mask: Mask) -> tuple[slice, ...]:
    """The smallest index that holds all of a mask, which must not be empty."""
    box = []
    for axis in range(mask.ndim):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        box.append(slice(int(filled[0]), int(filled[-1]) + 1))
    return tuple(box)


def sample_voxels(mask: Mask, count: int = 20_000) -> NDArray[np.intp]:
    """Flat indices of about `count` voxels spread over a mask, the same on every call."""
    filled = int(np.count_nonzero(mask))
    if filled <= 2 * count:
        return np.flatnonzero(mask)
    draws = np.random.default_rng(0).integers(0, mask.size, count * mask.size // filled)
    return np.sort(draws[mask.ravel()[draws]])
