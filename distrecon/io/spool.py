"""Keeps what a .nii.gz inflates to, so that checking it and then copying it inflate it once.

The copy is a temporary file without a name, which ends with the job or the process. Where there is no room
for one, or in another process, the image is simply inflated again.
"""

import math
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import IO, Any

import numpy as np

from distrecon.locations import version_of
from distrecon.numerics.arrays import Array
from distrecon.numerics.threads import ahead

from .images import Image
from .nifti import NiftiImage

# Of all copies in a process together. The temporary folder may be in memory, or on the disk that the store needs.
MAX_BYTES = 2 * 2**30
_SHARE_OF_FREE_SPACE = 0.1
_MAX_FILES = 128
# Smaller images inflate in a few milliseconds.
_LEAST_BYTES = 2**20
_AHEAD_BYTES = 16 * 2**20

_lock = threading.Lock()
_spools: "weakref.WeakValueDictionary[str, _Spool]" = weakref.WeakValueDictionary()


class _Spool:
    def __init__(self, file: IO[bytes], size: int):
        self.file, self.size, self.token = file, size, uuid.uuid4().hex
        self.lock = threading.Lock()
        self.unused = threading.Lock()
        """Taken for good by the one pass that may write."""
        self.version: str | None = None
        """That of the image, once all of it is here."""
        weakref.finalize(self, file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.token,)

    def append(self, volume: Array) -> bool:
        with suppress(OSError):
            if self.file.write(volume.ravel("F").view(np.uint8).data) == volume.nbytes:
                return True
        self.file.close()
        return False

    def read(self, offset: int, size: int) -> Array:
        buffer = np.empty(size, np.uint8)
        with self.lock:
            self.file.seek(offset)
            if self.file.readinto(buffer) != size:  # type: ignore[attr-defined]
                raise OSError("a temporary file was cut short")
        return buffer


def _find(token: str) -> _Spool | None:
    return _spools.get(token)


@dataclass(frozen=True)
class _SpooledImage(NiftiImage):
    spool: _Spool | None = field(default=None, compare=False)

    def volumes(self) -> Iterator[Array]:
        spool, count, version = self.spool, math.prod(self.extra), version_of(self.path)
        size = math.prod(self.grid.shape) * self.dtype.itemsize
        if spool is not None and spool.version == version:
            for index in range(count):
                yield spool.read(index * size, size).view(self.dtype).reshape(self.grid.shape, order="F")
            return
        writing = spool is not None and spool.unused.acquire(blocking=False)
        for number, volume in enumerate(ahead(super().volumes(), 1 + _AHEAD_BYTES // size), 1):
            if spool is not None and writing and (writing := spool.append(volume)) and number == count:
                spool.version = version
            yield volume


def spooled(image: Image) -> Image:
    """For an image that is about to be read twice or more."""
    if type(image) is not NiftiImage or image.path.suffix.lower() != ".gz":
        return image
    size = math.prod((*image.grid.shape, *image.extra)) * image.dtype.itemsize
    with _lock, suppress(OSError):
        held = [spool.size for spool in _spools.values()]
        room = min(MAX_BYTES, _SHARE_OF_FREE_SPACE * shutil.disk_usage(tempfile.gettempdir()).free) - sum(held)
        if _LEAST_BYTES <= size <= room and len(held) < _MAX_FILES:
            spool = _Spool(tempfile.TemporaryFile(buffering=0), size)  # noqa: SIM115
            _spools[spool.token] = spool
            return _SpooledImage(**{each.name: getattr(image, each.name) for each in fields(image)}, spool=spool)
    return image
