"""The body of a gzip file, compressed on all threads."""

import itertools
import struct
import zlib
from collections.abc import Iterable
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib

from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import side_by_side, threads

_SECTION_BYTES = 2**20
_SECTIONS_PER_THREAD = 8
_PROBES, _PROBE_BYTES = 8, 2048
# Noise in float32 shrinks to 0.92, and that takes longer than all else in an export.
_WORTHWHILE_RATIO = 0.9
_EMPTY_LAST_BLOCK = b"\x03\x00"


def write_deflated(file: BinaryIO, pieces: Iterable[Any]) -> None:
    """All that follows gzip's header: one deflate stream of the pieces' bytes, its checksum and its length.

    Sections are compressed apart and each ends on a whole byte, so the file is the same for any number of threads.
    """
    flat = (np.frombuffer(piece, np.uint8) for piece in pieces)
    sections = (piece[at : at + _SECTION_BYTES] for piece in flat for at in range(0, len(piece), _SECTION_BYTES))
    checksum = size = 0
    done: list[tuple[Array, Any]] = []

    def write() -> None:
        nonlocal checksum, size
        for section, packed in done:
            checksum, size = isal_zlib.crc32(section.data, checksum), size + len(section)
            file.writelines(packed)

    while batch := list(itertools.islice(sections, _SECTIONS_PER_THREAD * threads())):
        # One thread writes the last batch while the others begin this one.
        done = list(zip(batch, side_by_side(write, *(partial(_deflate, part) for part in batch))[1:], strict=True))
    write()
    file.write(_EMPTY_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def _deflate(section: Array) -> tuple[bytes, bytes]:
    # isal has no level that only copies.
    deflate: Any = isal_zlib.compressobj(1, wbits=-15) if shrinks(section) else zlib.compressobj(0, wbits=-15)
    return deflate.compress(section.data), deflate.flush(zlib.Z_SYNC_FLUSH)


def shrinks(content: Array) -> bool:
    """Whether compressing these bytes is worth its time, judged by a sample."""
    starts = np.linspace(0, max(len(content) - _PROBE_BYTES, 0), _PROBES).astype(int)
    sample = b"".join(content[start : start + _PROBE_BYTES].data for start in starts)
    return len(isal_zlib.compress(sample, 1)) < _WORTHWHILE_RATIO * len(sample)
