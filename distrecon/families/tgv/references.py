"""The images that may come with a scan: its coils' sensitivities, and a b=0 image from the body coil."""

import math
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.images import Checksum, open_image, scaled
from distrecon.io.raw import find_raw, open_raw
from distrecon.numerics.arrays import Array, Floats, as_floats


def _on_grid(name: str, volume: Array, own: Grid, grid: Grid) -> Array:
    """Where either has no orientation, the same shape is all that can be asked."""
    if own.shape == grid.shape and 0 in (own.code, grid.code):
        return volume
    if own.shape[2] == grid.shape[2] == 1:
        own = Grid(own.shape, np.where(np.arange(4) == 2, grid.affine, own.affine))
    if (turned := own.reorient(volume, grid)) is None:
        cause = "its affine differs" if own.describe() == grid.describe() else f"it has {own.describe()}"
        raise InputError(f"{name}: not on the scan's grid of {grid.describe()}: {cause}. Resample it first")
    return turned


def _read_volumes(source: Any, role: str, grid: Grid, count: int, why: str) -> tuple[Array, dict[str, str]]:
    image = open_image(source, role, grid)
    if math.prod(image.extra) != count:
        raise InputError(f"{image.name}: has {math.prod(image.extra)} volumes, and {why}")
    checksum, volumes = Checksum(image), []
    for stored in image.volumes():
        checksum.add(stored)
        values = np.nan_to_num(scaled(image, stored), nan=0, posinf=0, neginf=0)
        volumes.append(_on_grid(image.name, values, image.grid, grid))
    return np.stack(volumes, axis=3), {"role": role, "name": image.name, "checksum": str(checksum)}


def read_sensitivities(source: Any, grid: Grid, coils: int) -> tuple[Array, dict[str, str]]:
    """By x, y, z and coil; and their entry for the store's list of inputs."""
    maps, entry = _read_volumes(source, "sensitivities", grid, coils, f"the scan has {coils} coils")
    if coils > 1 and maps.dtype.kind != "c":
        raise InputError(f"{entry['name']}: sensitivities are complex, and this image is real")
    if not maps.any():
        raise InputError(f"{entry['name']}: the sensitivities are zero everywhere")
    return (maps / np.abs(maps).max()).astype(np.complex64), entry


def read_body_coil(source: Any, grid: Grid) -> tuple[Floats, dict[str, str]]:
    """A magnitude on `grid`. From k-space it is the root mean square over the shots and channels."""
    if (path := find_raw(source)) is None:
        volumes, entry = _read_volumes(source, "body_coil", grid, 1, "a body-coil image is one")
        return as_floats(np.abs(volumes[..., 0])), entry
    scan = open_raw(path)
    if (scan.rows < 0).any() or scan.volumes.any():
        raise InputError(f"{scan.file.path}: a body-coil scan is one image, with every line of k-space")
    with scan.file.open() as readouts:
        powers = [np.mean([np.abs(readouts.images(rows)) ** 2 for rows in shots], axis=(0, 1)) for shots in scan.rows]
    magnitude = np.sqrt(np.stack(powers, axis=2))
    return as_floats(_on_grid(str(scan.file.path), magnitude, scan.grid, grid)), scan.file.entry("body_coil")
