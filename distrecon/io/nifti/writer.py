"""Writes compressed NIfTI files, a volume at a time."""

import gzip
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip_threaded

from distrecon.io.grid import MM_PER_UNIT, Grid
from distrecon.io.ownership import gzip_header
from distrecon.numerics.arrays import Array, Shape
from distrecon.numerics.runtime.threads import threads
from distrecon.storage import writing

_PLAIN_GZIP_HEADER_BYTES = 10


def write_nifti(
    path: Path,
    volumes: Iterable[Array],
    grid: Grid,
    dtype: Any,
    *,
    extra: Shape = (),
    step_s: float | None = None,
    description: str = "",
    intent_name: str = "",
    extensions: Sequence[tuple[int, bytes]] = (),
    nifti2: bool = False,
    mark: str,
) -> None:
    """Stream volumes into a .nii.gz that appears whole or not at all. `ownership.mark_of` gives `mark` back."""
    shape = (*grid.shape, *extra)
    header: Any = nib.Nifti1Header() if max(shape) < 2**15 and not nifti2 else nib.Nifti2Header()
    from_mm = np.diag([*[1 / MM_PER_UNIT[grid.unit]] * 3, 1])
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    if grid.scanner_affine is None:
        header.set_qform(from_mm @ grid.affine, grid.code)
    else:
        header.set_qform(from_mm @ grid.scanner_affine, 1)
    header.set_sform(from_mm @ grid.affine, grid.code)
    header.set_xyzt_units(grid.unit, "sec" if step_s else None)
    header.set_slope_inter(1, 0)
    padded = [(code, content + bytes(-(len(content) + 8) % 16)) for code, content in extensions]
    extended = b"".join(struct.pack("=ii", len(content) + 8, code) + content for code, content in padded)
    header.set_data_offset(header.single_vox_offset + len(extended))
    header["intent_name"] = intent_name.encode("ascii")
    header["pixdim"][4] = step_s or 1
    header["descrip"] = description.encode("ascii", "replace")[:79]

    marked = gzip_header(mark)
    with writing(path) as partial, partial.open("xb") as file:
        # The stream begins with a plain gzip header, which the one with the mark then replaces.
        file.seek(len(marked) - _PLAIN_GZIP_HEADER_BYTES)
        with _gzip_stream(file, np.dtype(dtype)) as deflated:
            deflated.write(header.binaryblock + bytes([bool(extended), 0, 0, 0]) + extended)
            for volume in volumes:
                content = np.asarray(volume, dtype).ravel(order="F").view(np.uint8).data
                # In sections, whose copies stay in the cache.
                deflated.writelines(content[at : at + 2**20] for at in range(0, len(content), 2**20))
        file.seek(0)
        file.write(marked)


def _gzip_stream(file: Any, dtype: np.dtype[Any]) -> Any:
    """Open a gzip stream. Complex signals are mostly noise and are stored uncompressed, which isal cannot do."""
    if dtype.kind == "c":
        return gzip.GzipFile("", "wb", 0, file)
    return igzip_threaded.open(file, "wb", compresslevel=1, threads=threads())
