"""Any images as one series of volumes, with the values that their headers give them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.families.memory import check_memory
from distrecon.io.bids.names import echo_order, is_folder, parse_name
from distrecon.io.grid import Grid
from distrecon.io.images import map_names, open_image, open_variable, read_mask
from distrecon.io.limits import FILES, FRAMES
from distrecon.io.scan.choice import choose_echo_train
from distrecon.io.staged import StagedScan, stage
from distrecon.io.volumes import Image
from distrecon.numerics.arrays import Array, Mask
from distrecon.storage import as_path, is_location

from .settings import ImageInputs


@dataclass(frozen=True)
class Series:
    staged: StagedScan

    @property
    def grid(self) -> Grid:
        return self.staged.images[0].grid

    @property
    def length(self) -> int:
        return self.staged.shape[3]

    def volume(self, number: int) -> Array:
        """Read a volume as the user's function gets it."""
        return self._scaled(self.staged.volume(number), number)

    def voxels(self, index: Sequence[Array]) -> Array:
        """Read some voxels as the user's function gets them, by voxel and sample."""
        return self._scaled(self.staged.voxels(index), slice(None))

    def _scaled(self, stored: Array, volumes: int | slice) -> Array:
        images, values = self.staged.images, np.array(stored, complex if stored.dtype.kind == "c" else float, order="C")
        if any((image.slope, image.intercept) != (1, 0) for image in images):
            # NIfTI scales the real and the imaginary part alike.
            intercepts = [image.intercept * (1 + 1j if image.dtype.kind == "c" else 1) for image in images]
            counts = [image.count for image in images]
            values *= np.repeat([image.slope for image in images], counts)[volumes]
            values += np.repeat(intercepts, counts)[volumes]
        return values


@dataclass(frozen=True)
class Survey:
    """What one pass over the input found."""

    series: Series
    mask: Mask | None
    picked: Array
    """The signal of a few voxels, by voxel and sample."""
    inputs: list[dict[str, str]]
    warnings: list[str]


def survey(inputs: ImageInputs) -> Survey:
    """Read everything once, so that damage shows before any work."""
    warnings: list[str] = []
    images = [_open(source) for source in _in_order(inputs.source, warnings)]
    grid, length = images[0].grid, sum(image.count for image in images)
    FRAMES.check(images[0].name, length)
    check_memory(images[0], 2, 48)
    mask, entry = (None, None) if inputs.mask is None else read_mask(inputs.mask, "mask", grid)
    inside = np.ones(grid.shape, bool) if mask is None else mask
    places = np.flatnonzero(inside)
    # Unlike the number of samples or a vector's length, so that an output along the wrong axis shows.
    count = min(len(places), 11 if length == 7 else 7)
    picks = np.unravel_index(places[(2 * np.arange(count) + 1) * len(places) // (2 * count)], grid.shape)

    counts: list[int] = []

    def count_not_finite(which: int, number: int, stored: Array) -> None:
        if stored.dtype.kind in "fc":
            counts.append(int(np.count_nonzero(inside[~np.isfinite(stored)])))

    series, not_finite = Series(stage(images, count_not_finite)), sum(counts)
    if not_finite == length * len(places):
        raise InputError(f"{images[0].name}: every voxel{' of the mask' * bool(entry)} is NaN or infinite")
    if not_finite:
        warnings.append(f"{not_finite:,} values are NaN or infinite. The function gets them as they are")
    return Survey(
        series, mask, series.voxels(picks), series.staged.entries("scan") + ([entry] if entry else []), warnings
    )


def _in_order(sources: Sequence[Any], warnings: list[str]) -> Sequence[Any]:
    """Order the sources as they are listed, unless that is a shell's order of numbered echoes, with 10 before 9."""
    if not sources:
        raise InputError("no input: give NIfTI files, their folder, a store or an xarray object")
    if not all(map(is_location, sources)):
        return sources
    FILES.check(sources[0], len(sources))
    paths = [as_path(source) for source in sources]
    if is_one_folder := len(paths) == 1 and is_folder(paths[0]):
        paths = choose_echo_train(paths[0])
    names, ordered = list(map(str, paths)), [paths[index] for index in echo_order(paths)]
    if is_one_folder or (names == sorted(names) and all(parse_name(path).echo for path in paths)):
        return ordered
    if ordered != paths:
        warnings.append("the files are read as they are listed, which is not the order of the numbers in their names")
    return paths


def _open(source: Any) -> Image:
    if not hasattr(source, "data_vars"):
        return open_image(source, "source")
    names = [name for name in map_names(source) if name != "mask"]
    if len(names) > 1 and "magnitude" not in names:
        raise InputError(f"the source holds {', '.join(names)}. Give one of them, as in dataset[{names[0]!r}]")
    return open_variable(source, names[0] if len(names) == 1 else "magnitude")
