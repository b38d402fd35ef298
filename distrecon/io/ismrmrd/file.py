"""The acquisitions of an ISMRMRD file, read in bulk with h5py."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import parallel_map
from distrecon.storage import version_of

from .epi import Epi
from .hdf5 import hdf5_errors, open_group
from .header import MAX_XML_BYTES, Protocol, RawHeader, parse_header
from .readouts import LAYOUT, EpiReadouts, Readouts
from .table import Table

# Their order goes into the checksums that stores keep.
_FIELDS = ("flags", "idx", "encoding_space_ref", *LAYOUT, "position", "read_dir", "phase_dir", "slice_dir")
_INDICES = (
    *("kspace_encode_step_1", "kspace_encode_step_2", "average", "slice", "contrast"),
    *("phase", "repetition", "set", "segment", "user"),
)
_BATCH, _BATCHES = 512, 256
# The largest that single precision can square and sum.
_LARGEST_SAMPLE = 1e15


@dataclass(frozen=True)
class RawFile:
    """Reads again a file that has been checked. It holds no samples, so it can be sent to a worker."""

    path: Path
    header: RawHeader
    checksum: str
    stamp: str
    epi: Epi | None = None

    @contextmanager
    def open(self) -> Iterator[Readouts]:
        with open_group(self.path) as group:
            if version_of(self.path) != self.stamp:
                raise InputError(f"{self.path}: the file changed while it was being read")
            table = Table(group["data"], ("flags", *LAYOUT))
            yield EpiReadouts(table, self.header, self.epi) if self.epi else Readouts(table, self.header)

    def entry(self, role: str) -> dict[str, str]:
        return {"role": role, "name": str(self.path), "checksum": self.checksum}


def _header(group: Any, path: Path) -> tuple[RawHeader, Protocol]:
    xml = group["xml"]
    is_text = isinstance(xml, h5py.Dataset) and xml.size == 1 and xml.dtype.itemsize <= MAX_XML_BYTES
    texts = np.ravel(xml[()]) if is_text else np.empty(0)
    if not _holds_acquisitions(group["data"]) or len(texts) != 1 or not isinstance(texts[0], bytes):
        raise InputError(f"{path}: not an ISMRMRD scan: it has no XML header, or no acquisitions")
    return parse_header(str(path), bytes(texts[0]))


def read_protocol(path: Path) -> Protocol:
    """Read the XML header, without the acquisitions."""
    with hdf5_errors(path := path.absolute()), open_group(path) as group:
        return _header(group, path)[1]


def read_trajectory(path: Path, row: int) -> Array:
    """Read the readout positions that an acquisition stores for the samples that it keeps, if any."""
    with hdf5_errors(path), open_group(path) as group:
        record = group["data"][row]
        count, before, after = (
            int(record["head"][key]) for key in ("number_of_samples", "discard_pre", "discard_post")
        )
        if "traj" not in record.dtype.names or not (size := np.size(record["traj"])) or size % count:
            return np.empty(0)
        return record["traj"].reshape(count, -1)[before : count - after, 0].astype(float)


def survey_file(path: Path) -> tuple[RawFile, Protocol, Array]:
    """Read a whole file, so that damage shows before any work. Also gives the header of every acquisition."""
    path = path.absolute()
    with hdf5_errors(path), open_group(path) as group:
        stamp, (header, protocol) = version_of(path), _header(group, path)
        table, rows = Table(group["data"], _FIELDS), range(len(group["data"]))
        # A few at a time, since a damaged table may claim any number of rows.
        batches = [
            batch
            for first in rows[:: _BATCH * _BATCHES]
            for batch in parallel_map(partial(_survey_batch, path, table, rows), rows[first::_BATCH][:_BATCHES])
        ]
    checksum = isal_zlib.crc32(repr(header).encode())
    for _, own, length in batches:
        checksum = isal_zlib.crc32_combine(checksum, own, length)
    return RawFile(path, header, f"{checksum:08x}", stamp), protocol, np.concatenate([batch[0] for batch in batches])


def _survey_batch(path: Path, table: Table, rows: range, start: int) -> tuple[Array, int, int]:
    """Read some acquisitions. Return their headers, and the checksum and length of headers and samples."""
    head, readouts = table.read(np.array(rows[start : start + _BATCH]))
    claimed = 2 * head["active_channels"].astype(int) * head["number_of_samples"]
    wrong = (claimed != [len(data) for data in readouts]) | (claimed == 0)
    wrong |= head["discard_pre"].astype(int) + head["discard_post"] >= head["number_of_samples"]
    if wrong.any():
        raise InputError(
            f"{path}: acquisition {start + wrong.argmax()} does not hold the samples that its header "
            "claims: the file is damaged, or its samples are compressed"
        )
    values = np.frombuffer(b"".join(each.data for each in readouts), np.float32)
    if not (values.min() > -_LARGEST_SAMPLE and values.max() < _LARGEST_SAMPLE):
        raise InputError(f"{path}: some samples are NaN, infinite, or beyond ±{_LARGEST_SAMPLE:g}")
    return head.copy(), isal_zlib.crc32(values.data, isal_zlib.crc32(head.tobytes())), head.nbytes + values.nbytes


def _holds_acquisitions(table: Any) -> bool:
    return (
        isinstance(table, h5py.Dataset)
        and table.ndim == 1
        and len(table) > 0
        and {"head", "data"} <= set(table.dtype.names or ())
        and set(_FIELDS) <= set(table.dtype["head"].names or ())
        and set(_INDICES) <= set(table.dtype["head"]["idx"].names or ())
        and h5py.check_vlen_dtype(table.dtype["data"]) == np.float32
    )
