"""A label image on a scan's grid, with the names of its regions."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.io.bids.spaces import refuse_template
from distrecon.io.coordinates import grid_of
from distrecon.io.grid import Grid
from distrecon.io.images import ArrayImage, Checksum, Image, open_image
from distrecon.io.limits import Limit
from distrecon.numerics.arrays import Array, Mask
from distrecon.storage import as_path, is_location

from .mgh import ENDINGS, open_mgh
from .names import find_names, read_names
from .resampling import nearest, same_voxels

REGIONS = Limit(2**16, "different labels")


@dataclass(frozen=True, eq=False)
class Labels:
    file: str
    volume: Array
    """On the scan's grid: the label at each voxel's centre, and 0 for none."""
    names: dict[int, str]
    """Of every label in the file, in rising order. One that has no name goes by its number."""
    inputs: list[dict[str, str]]
    """The entries for a store's list of inputs."""
    original: tuple[Array, Grid] | None
    """The labels on their own grid, if they had to be resampled."""

    def number(self, label: int | str) -> int:
        """Look up a label by number or name. Case matters only where two names differ in nothing else."""
        text = str(label).strip()
        if re.fullmatch(r"[+-]?\d{1,10}", text, re.ASCII) and int(text) in self.names:
            return int(text)
        found = [number for number, name in self.names.items() if name == text]
        found = found or [number for number, name in self.names.items() if name.casefold() == text.casefold()]
        if len(found) > 1:
            raise InputError(f"{self.file}: labels {found[0]} and {found[1]} are both {text!r}. Give the number")
        if not found:
            named = [name for number, name in self.names.items() if name != str(number)]
            hint = "".join(f"; did you mean {name!r}?" for name in difflib.get_close_matches(text[:200], named, n=1))
            hint = hint if named or text.isdigit() else ". Its labels have no names: give --names"
            raise InputError(f"{self.file}: has no label {text[:60]!r}{hint}")
        return found[0]

    def region(self, *labels: int | str) -> Mask:
        """Select the scan's voxels that have any of these labels."""
        mask = np.isin(self.volume, [self.number(label) for label in labels])
        if not mask.any():
            raise InputError(f"{self.file}: no voxel of the scan has the label {' or '.join(map(str, labels))}")
        return mask


def read_labels(source: Any, grid: Grid, names: Any = None, scan_files: Sequence[str] = ()) -> Labels:
    """Read labels from a NIfTI or FreeSurfer file or an array, on any grid in the same space as `grid`.

    `names` is a file or a mapping, and by default the table that BIDS gives the file. The names of `scan_files` tell
    whether the scan is in a template's space itself.
    """
    image = open_volume(source, "labels", grid)
    refuse_template(image.name, scan_files)
    stored, checksum = next(image.volumes()), Checksum(image)
    checksum.add(stored)
    values = _whole_numbers(image, stored)
    flat = values.ravel(order="K")
    # Labels come in long runs, so the first of each run is far less to sort.
    numbers = np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]))
    numbers = numbers[numbers != 0]
    if not numbers.size:
        raise InputError(f"{image.name}: holds no label, only zeros")
    REGIONS.check(image.name, numbers.size)

    placed = same_voxels(values, image.grid, grid, image.name)
    volume = nearest(values, image.grid, grid) if placed is None else placed
    if not volume.any():
        raise InputError(f"{image.name}: the labels do not overlap the scan. Register them to it first")
    if names is None and is_location(source):
        names = find_names(as_path(source).absolute())
    table = _table(names)
    own = {number: table.get(number, str(number)) for number in numbers.tolist()}
    inputs = [{"role": "labels", "name": image.name, "checksum": str(checksum)}]
    if table:
        name = str(as_path(names).absolute()) if is_location(names) else "names"
        inputs.append({"role": "names", "name": name, "checksum": f"{isal_zlib.crc32(ascii(own).encode()):08x}"})
    return Labels(image.name, volume, own, inputs, (values, image.grid) if placed is None else None)


def open_volume(source: Any, role: str, grid: Grid) -> Image:
    """Open one volume of real numbers. An array without an affine is assumed to be on `grid`."""
    is_mgh = is_location(source) and str(source).lower().endswith(ENDINGS)
    image = open_mgh(as_path(source)) if is_mgh else open_image(source, role, grid)
    if math.prod(image.extra) != 1:
        raise InputError(f"{image.name}: the {role} must be one volume, and this has {math.prod(image.extra)}")
    if image.dtype.kind == "c":
        raise InputError(f"{image.name}: holds complex numbers, which cannot be the {role}")
    if isinstance(image, ArrayImage) and image.grid.shape != grid.shape and not grid_of(image.data, image.name):
        raise InputError(f"{image.name}: an array that is not on the scan's grid needs an 'affine' attribute")
    return image


def _whole_numbers(image: Image, stored: Array) -> Array:
    """Convert stored values to integer labels. NaN counts as no label."""
    if np.can_cast(stored.dtype, np.int32) and (image.slope, image.intercept) == (1, 0):
        return stored.astype(np.uint8 if stored.dtype == bool else stored.dtype.newbyteorder("="), copy=False)
    # Integers that a header scales are off by up to half a step.
    tolerance = 1e-3 + min(abs(image.slope) / 2, 0.05) * (stored.dtype.kind in "iu")
    values = np.empty(stored.shape, np.int32, order="F")
    for z in range(stored.shape[2]):
        with np.errstate(all="ignore"):
            plane = np.nan_to_num(stored[:, :, z].astype(float) * image.slope + image.intercept)
        wrong = (np.abs(plane - np.rint(plane)) > tolerance) | (np.abs(plane) >= 2**31 - 1)
        if wrong.any():
            raise InputError(
                f"{image.name}: labels must be integers, and this holds {plane[wrong][0]:.6g}. Give a discrete "
                "segmentation, resampled only by nearest neighbour"
            )
        values[:, :, z] = np.rint(plane)
    return values


def _table(names: Any) -> Mapping[int, str]:
    if is_location(names):
        return read_names(as_path(names))
    try:
        return {int(number): str(name) for number, name in ({} if names is None else names).items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError("names: expected a file, or a dict from each label's number to its name") from None
