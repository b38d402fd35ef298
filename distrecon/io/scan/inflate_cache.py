"""Keeps what a .nii.gz inflates to, so that checking it and then copying it inflate it once.

The copy is a temporary file without a name, which ends with the job or the process. Where there is no room
for one, or in another process, the image is simply inflated again.
"""

import itertools
import math
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.io.bids.names import images_at
from distrecon.io.images import Image, read_unchanged
from distrecon.io.nifti.file import NiftiImage, open_nifti
from distrecon.locations import version_of
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import ahead, check_cancelled

# Of all copies in a process together. The temporary folder may be in memory, or on the disk that the store needs.
MAX_BYTES = 2 * 2**30
_SHARE_OF_FREE_SPACE = 0.1
_MAX_FILES = 128
# Smaller images inflate in a few milliseconds.
_LEAST_BYTES = 2**20
_AHEAD_BYTES = 16 * 2**20
# A head start may be of no use, and is only ended between volumes.
_LARGEST_EARLY_VOLUME = 64 * 2**20

_lock = threading.RLock()
_spools: "weakref.WeakValueDictionary[str, _Spool]" = weakref.WeakValueDictionary()
_begun: dict[Path, "_Spool"] = {}
"""By a head start, until planning takes them."""
_planning = threading.Event()


class _Spool:
    """Whichever thread first asks for a volume inflates it."""

    def __init__(self, image: NiftiImage):
        self.image, self.version, self.token = image, version_of(image.path), uuid.uuid4().hex
        self.filled = self.inflated = 0
        """The volumes that are here, and those that have been inflated."""
        self.rest: Iterator[Array] | None = ahead(image.volumes(), 1 + _AHEAD_BYTES // _volume_bytes(image))
        self.is_awaited = False
        """Whether a reader has come as far as the inflating."""
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock, self._inflating = threading.RLock(), threading.Lock()
        weakref.finalize(self, self._file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.token,)

    def inflate(self, index: int) -> Array | None:
        """None unless that volume is the next. After an error there is no next one."""
        with self._inflating:
            if index != self.inflated or (rest := self.rest) is None:
                return None
            self.rest = None
            self._append(volume := next(rest))
            self.inflated += 1
            self.rest = rest if self.inflated < math.prod(self.image.extra) else None
            return volume

    def _append(self, volume: Array) -> None:
        """A full disk ends the copy, and gets its room back."""
        with self._lock:
            with suppress(OSError, ValueError):
                self._file.seek(self.filled * volume.nbytes)
                if self._file.write(volume.ravel("F").view(np.uint8).data) == volume.nbytes:
                    self.filled += 1
                    return
            self.filled = 0
            self._file.close()

    def volume(self, index: int) -> Array | None:
        """None if it is neither here nor the next."""
        if index >= self.filled:
            self.is_awaited = True
            if (inflated := self.inflate(index)) is not None:
                return inflated
        volume = np.empty(self.image.grid.shape, self.image.dtype, order="F")
        with self._lock:
            if index >= self.filled:
                return None
            self.read_into(volume.ravel("F"), index, 0)
        return volume

    def read_into(self, voxels: Array, index: int, first_voxel: int) -> None:
        with self._lock:
            self._file.seek(index * _volume_bytes(self.image) + first_voxel * voxels.itemsize)
            if self._file.readinto(voxels.view(np.uint8).data) != voxels.nbytes:
                raise OSError("a temporary file was cut short")


def _find(token: str) -> _Spool | None:
    return _spools.get(token)


def _volume_bytes(image: NiftiImage) -> int:
    return math.prod(image.grid.shape) * image.dtype.itemsize


def _size(image: NiftiImage) -> int:
    return _volume_bytes(image) * math.prod(image.extra)


def _new_spool(image: NiftiImage) -> _Spool | None:
    with _lock, suppress(OSError):
        held = [_size(spool.image) for spool in _spools.values()]
        room = min(MAX_BYTES, _SHARE_OF_FREE_SPACE * shutil.disk_usage(tempfile.gettempdir()).free) - sum(held)
        if image.path.suffix.lower() == ".gz" and _LEAST_BYTES <= _size(image) <= room and len(held) < _MAX_FILES:
            spool = _Spool(image)
            _spools[spool.token] = spool
            return spool
    return None


@dataclass(frozen=True)
class _SpooledImage(NiftiImage):
    spool: _Spool | None = field(default=None, compare=False)

    def volumes(self, indices: Iterable[int] | None = None) -> Iterator[Array]:
        spool = self.spool
        if spool is None or indices is not None or spool.version != version_of(self.path):
            yield from super().volumes(indices)
            return
        for index in range(math.prod(self.extra)):
            if (volume := spool.volume(index)) is None:
                yield from itertools.islice(super().volumes(), index, None)
                return
            yield volume


def spooled(image: Image, again: bool = True) -> Image:
    """For an image that is about to be read, and then `again`. It takes over what `head_start` has inflated."""
    if type(image) is not NiftiImage:
        return image
    with _lock:
        _planning.set()
        spool = _begun.pop(image.path, None) or (_new_spool(image) if again else None)
    if spool is None:
        return image
    return _SpooledImage(**{each.name: getattr(image, each.name) for each in fields(image)}, spool=spool)


def _whole_spool(image: Image) -> _Spool | None:
    spool = image.spool if isinstance(image, _SpooledImage) else None
    return spool if spool is not None and spool.filled == math.prod(image.extra) else None


def is_inflated(image: Image) -> bool:
    """Whether this process holds all of it, as it was when it was first read."""
    return _whole_spool(image) is not None


def inflated_again(image: Image, checksum: str) -> Image:
    """For a process that lacks the copy. It is checked against its first reading, and kept if there is room."""
    if is_inflated(image) or not isinstance(image, NiftiImage):
        return image
    again = spooled(NiftiImage(**{each.name: getattr(image, each.name) for each in fields(NiftiImage)}))
    for _ in read_unchanged(again, checksum):
        check_cancelled()
    return again


def read_voxels(image: Image, volumes: range, voxels: range) -> Array:
    """By volume, a stretch of voxels in the file's order. Unless `is_inflated`, this reads through the whole file."""
    values = np.empty((len(volumes), len(voxels)), image.dtype)
    if spool := _whole_spool(image):
        for row, index in zip(values, volumes, strict=True):
            spool.read_into(row, index, voxels.start)
    else:
        for row, volume in zip(values, image.volumes(volumes), strict=True):
            row[:] = volume.ravel("F")[voxels.start : voxels.stop]
    return values


def head_start(places: Iterable[Path]) -> threading.Thread:
    """A thread inflates these files, and those in these folders, on the core that importing libraries leaves free.

    Once planning has taken any file, it only goes on with its own if that was taken, until the reader catches up.
    """
    _planning.clear()

    def inflate(image: NiftiImage) -> None:
        with _lock:
            if _planning.is_set() or _volume_bytes(image) > _LARGEST_EARLY_VOLUME or not (spool := _new_spool(image)):
                return
            _begun[image.path] = spool
        while not (spool.is_awaited or (_planning.is_set() and image.path in _begun)):
            if spool.inflate(spool.filled) is None:
                return

    def work() -> None:
        # Whatever is wrong, planning meets it too, and knows what to say.
        with suppress(Exception):
            for place in places:
                for path in images_at(place) or [place]:
                    if not _planning.is_set() and path.is_file():
                        inflate(open_nifti(path))

    (thread := threading.Thread(target=work, daemon=True)).start()
    return thread
