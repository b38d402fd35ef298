"""Begins to inflate a command's largest file while it imports its libraries, which takes a second on one core.

A gzip stream cannot be inflated on several threads, so for a scan in one file this saves up to a sixth of the command.
"""

import itertools
import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from distrecon.io.volumes import Image
from distrecon.numerics.arrays import Array

from .file import open_nifti

_MOST_BYTES = 2**28
_begun: dict[str, tuple[deque[Array], Iterator[Array]]] = {}
_lock, _is_wanted = threading.Lock(), threading.Event()


def read_ahead(places: Sequence[Path]) -> threading.Thread:
    """Start on the largest .nii.gz among these local files, and in these folders."""

    def inflate() -> None:
        # Whatever is wrong, planning meets it too, and can explain it.
        with suppress(Exception):
            files = [file for place in places for file in [place, *place.glob("*.nii.gz")] if file.suffix == ".gz"]
            image = open_nifti(max(files, key=lambda file: file.stat().st_size))
            ready, rest = deque[Array](), image.volumes()
            for _ in range(min(image.count, _MOST_BYTES // (math.prod(image.grid.shape) * image.dtype.itemsize))):
                with _lock:
                    if _is_wanted.is_set():
                        return
                    # A read that fails leaves nothing behind.
                    _begun.clear()
                    ready.append(next(rest))
                    _begun[image.name] = ready, rest

    _is_wanted.clear()
    (thread := threading.Thread(target=inflate, daemon=True)).start()
    return thread


def volumes_of(image: Image, numbers: Sequence[int]) -> Iterator[Array]:
    """Work like `image.volumes(numbers)`, and take over what has been read ahead."""
    _is_wanted.set()
    with _lock:
        begun = _begun.pop(image.name, None)
    if begun is None or len(numbers) < image.count:
        return image.volumes(numbers)
    ready, rest = begun
    return itertools.chain((ready.popleft() for _ in range(len(ready))), rest)
