"""A staged scan: its files are streamed once, and any part of it can then be sliced, in any process."""

import itertools
import math
import shutil
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from distrecon.errors import DistreconError
from distrecon.numerics.arrays import Array, Shape
from distrecon.numerics.runtime.threads import ahead, check_cancelled, parallel_map
from distrecon.storage import cause_of, version_below

from .images import Checksum
from .nifti.read_ahead import volumes_of
from .volumes import WHOLE, Box, Image, NamedArray, origin_of

Observer = Callable[[int, int, Array], None]
"""Takes an image's number, a volume's number in it, and the stored values. Files are read on several threads."""
_AHEAD_BYTES, _MAPPED_BYTES = 2**23, 2**26
# The temporary folder may be held in memory.
_SHARE_OF_TEMPORARY_SPACE = 0.1
_spare_folder: ContextVar[Path | None] = ContextVar("spare folder", default=None)


class Volumes(Protocol):
    """Stored values, indexed x, y, z and volume."""

    def pieces(self, box: Box, volumes: range) -> Iterator[Array]:
        """Give a box of consecutive volumes, a few volumes at a time. The pieces may be read-only views."""


@contextmanager
def staging_space(folder: Path | None) -> Iterator[None]:
    """Name a folder for the scans that are too large for the temporary one."""
    token = _spare_folder.set(folder)
    try:
        yield
    finally:
        _spare_folder.reset(token)


def staging_folder(size: int) -> Path:
    temporary, spare = Path(tempfile.gettempdir()), _spare_folder.get()
    free = shutil.disk_usage(temporary).free
    is_large = size > _SHARE_OF_TEMPORARY_SPACE * free
    return spare if spare and is_large and shutil.disk_usage(spare).free > free else temporary


class VolumeFile:
    """Volumes in a temporary file without a name, which the system deletes however the process ends."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any], folder: Path):
        self._shape, self._dtype, self._folder = shape, dtype, folder
        self._volume_bytes = math.prod(shape) * dtype.itemsize
        # Unbuffered, so that what is written can be mapped at once.
        self._file, self._lock = tempfile.TemporaryFile(buffering=0, dir=folder), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, number: int, volume: Array) -> None:
        content = np.asarray(volume, self._dtype).ravel("F").view(np.uint8).data
        try:
            with self._lock:
                self._file.seek(number * self._volume_bytes)
                while content:
                    content = content[self._file.write(content) :]
        except OSError as error:
            raise DistreconError(
                f"{self._folder}: cannot hold the scan's temporary copy: {cause_of(error)}. "
                "Make room, or set TMPDIR to a larger folder"
            ) from None

    def pieces(self, box: Box, volumes: range) -> Iterator[Array]:
        # Mapped pages count as the process's memory, so only a window of the file is mapped at a time.
        step = max(1, _MAPPED_BYTES // self._volume_bytes)
        for start in volumes[::step]:
            shape = (*self._shape, min(step, volumes.stop - start))
            with self._lock:
                window = np.memmap(self._file, self._dtype, "r", start * self._volume_bytes, shape, "F")
            yield np.asarray(window)[box]


@dataclass(frozen=True)
class InputStores:
    """The volumes of a scan that came as Zarr, where they are."""

    sources: Sequence[tuple[NamedArray, int]]
    """For each volume, its array and its number there."""
    versions: dict[Path, str]

    def pieces(self, box: Box, volumes: range) -> Iterator[Array]:
        for array, run in itertools.groupby(self.sources[volumes.start : volumes.stop], lambda source: source[0]):
            yield array.read(box, [number for _, number in run])

    def check_unchanged(self) -> None:
        for folder, version in self.versions.items():
            if version_below(folder) != version:
                raise DistreconError(f"{folder}: changed while it was being read. Run again with --overwrite")


@dataclass(eq=False)
class StagedScan:
    """The stored values of some images, on one grid. Pickling it sends `shared`, and no voxels."""

    images: list[Image]
    """Their headers."""
    checksums: list[str]
    shape: Shape
    """Along x, y, z and volume."""
    dtype: np.dtype[Any]
    local: Volumes
    shared: Volumes | None
    """A copy that other processes can read. Unless the input is one, the engine makes it when a cluster needs it."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"local": self.shared}

    def read(self, volumes: range | None = None, box: Box = WHOLE) -> Array:
        """Read a box of consecutive volumes into a new array, with the volume last."""
        shape = [len(range(length)[part]) for length, part in zip(self.shape, box, strict=False)]
        return self._gather(shape, box, volumes, lambda piece: piece)

    def volume(self, number: int) -> Array:
        """Return one volume, which must not be changed."""
        return next(self.local.pieces(WHOLE, range(number, number + 1)))[..., 0]

    def voxels(self, index: Sequence[Array], volumes: range | None = None) -> Array:
        """Read the voxels with these x, y and z indices into a new array, by voxel and volume."""
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in index)
        inside = [along - part.start for along, part in zip(index, box, strict=True)]
        return self._gather([len(index[0])], box, volumes, lambda piece: _take(piece, inside))

    def _gather(self, shape: list[int], box: Box, volumes: range | None, pick: Callable[[Array], Array]) -> Array:
        volumes = range(self.shape[3]) if volumes is None else volumes
        values, start = np.empty((*shape, len(volumes)), self.dtype, order="F"), 0
        for piece in self.local.pieces(box, volumes):
            values[..., start : (start := start + piece.shape[3])] = pick(piece)
        return values

    def entries(self, role: str) -> list[dict[str, str]]:
        """Describe each image for a store's list of inputs."""
        pairs = zip(self.images, self.checksums, strict=True)
        return [{"role": role, "name": image.name, "checksum": checksum} for image, checksum in pairs]


def _take(piece: Array, index: Sequence[Array]) -> Array:
    """Return `piece[*index]`. NumPy's own indexing would cross all volumes for each voxel, which misses the cache."""
    steps = np.array(piece.strides) // piece.itemsize
    if (steps < 0).any():
        return piece[*index]
    offsets = sum(along * step for along, step in zip(index, steps, strict=False))
    shape, strides = (piece.shape[3], int(np.max(offsets)) + 1), (piece.strides[3], piece.itemsize)
    rows = np.lib.stride_tricks.as_strided(piece, shape, strides, writeable=False)
    return np.stack([row.take(offsets) for row in rows]).T


def stage(images: Sequence[Image], observe: Observer | None = None, frames: int = 1) -> StagedScan:
    """Stream images into a staged scan. Any damage shows here, before a store is touched.

    The volumes follow each other image by image. If those are runs of several `frames`, one run for each echo, they are
    reordered so that the echoes of a frame lie together.
    """
    grid, ends = images[0].grid, list(itertools.accumulate(image.count for image in images))
    dtype = np.result_type(*(image.dtype.newbyteorder("=") for image in images))
    shape = (*grid.shape, ends[-1])
    file = VolumeFile(grid.shape, dtype, staging_folder(math.prod(shape) * dtype.itemsize))
    checksums = [Checksum(image) for image in images]
    # A file that several images are selected from is still read once.
    wanted: dict[Image, dict[int, tuple[int, int, int]]] = defaultdict(dict)
    for which, image in enumerate(images):
        whole, numbers = origin_of(image)
        for index, number in enumerate(numbers):
            echo, frame = divmod(ends[which] - image.count + index, frames)
            wanted[whole][number] = which, index, frame * (ends[-1] // frames) + echo
    shared = _input_stores(wanted) if all(image.grid.same_as(grid) for image in images) else None

    def stream(whole: Image) -> None:
        numbers, is_aligned = sorted(wanted[whole]), whole.grid.same_as(grid)
        count = 1 + _AHEAD_BYTES // (math.prod(grid.shape) * dtype.itemsize)
        for number, stored in zip(numbers, ahead(volumes_of(whole, numbers), count), strict=True):
            check_cancelled()
            which, index, place = wanted[whole][number]
            checksums[which].add(stored)
            stored = stored if is_aligned else whole.grid.place(stored, grid, whole.name)
            file.write(place, stored)
            if observe:
                observe(which, index, stored)

    parallel_map(stream, list(wanted))
    return StagedScan([Image(**image.header()) for image in images], [*map(str, checksums)], shape, dtype, file, shared)


def _input_stores(wanted: dict[Image, dict[int, tuple[int, int, int]]]) -> InputStores | None:
    sources, versions = dict[int, tuple[NamedArray, int]](), {}
    for whole, places in wanted.items():
        if whole.array is None or whole.array.folder is None:
            return None
        sources |= {place: (whole.array, number) for number, (_, _, place) in places.items()}
        versions[whole.array.folder] = version_below(whole.array.folder)
    return InputStores([sources[place] for place in sorted(sources)], versions)
