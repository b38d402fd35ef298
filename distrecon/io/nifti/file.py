"""Reads NIfTI-1 and NIfTI-2 files, a volume at a time. nibabel parses the header, and isal inflates."""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from distrecon.errors import InputError
from distrecon.io.grid import MM_PER_UNIT, Grid
from distrecon.io.volumes import Image
from distrecon.numerics.arrays import Array, Shape
from distrecon.storage import cause_of, open_binary

MAX_VOXELS = 2**29
MAX_HEADER_BYTES = 16 * 2**20
MAX_EXTENSIONS = 1024
_GZIP_MAGIC = b"\x1f\x8b"
_DEFLATE_MAX_RATIO = 1032
# A compressed file that claims to be this large, and to have shrunk this much, is counted before room is made for it.
_LARGE_BYTES, _DOUBTFUL_RATIO = 2**26, 32
_FARTHEST_MM = 1e9
_LINE_ENDS = b"\r\n\x1a\n"
_HEADERS = {348: (nib.Nifti1Header, b"n+1"), 540: (nib.Nifti2Header, b"n+2")}


@contextmanager
def _reading(path: Path, request_bytes: int = 2**16) -> Iterator[Any]:
    try:
        with open_binary(path, request_bytes) as file:
            if file.peek(2)[:2] == _GZIP_MAGIC:
                with igzip.IGzipFile(fileobj=file) as inflated:
                    yield inflated
            else:
                yield file
    except EOFError:
        raise InputError(f"{path}: the file is truncated") from None
    except (igzip.BadGzipFile, isal_zlib.error) as error:
        raise InputError(f"{path}: the compressed data is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: {cause_of(error)}") from None


@dataclass(frozen=True, eq=False, kw_only=True)
class NiftiImage(Image):
    path: Path
    offset: int
    """Where the voxels begin in the file."""

    def volumes(self, numbers: Sequence[int] | None = None) -> Iterator[Array]:
        return (
            self._stream(range(self.count) if numbers is None else numbers)
            if not self.array
            else super().volumes(numbers)
        )

    def _stream(self, numbers: Sequence[int]) -> Iterator[Array]:
        size = math.prod(self.grid.shape) * self.dtype.itemsize
        count = self.count
        with _reading(self.path, 16 * 2**20) as file:
            position = None
            for index in numbers:
                if index != position:
                    file.seek(self.offset + index * size)
                position = index + 1
                if len(content := file.read(size)) != size:
                    raise InputError(
                        f"{self.path}: the file is truncated: its header claims {count} volumes of "
                        f"{self.grid.describe()}, and the data ends in volume {index + 1}"
                    )
                # Reaching the end is what makes gzip check its checksum, and the image may end before the file does.
                while index == count - 1 and isinstance(file, igzip.IGzipFile) and file.read(2**20):
                    pass
                yield np.frombuffer(content, self.dtype).reshape(self.grid.shape, order="F")


def open_nifti(path: Path) -> NiftiImage:
    """Read and check the header of a NIfTI file, or of a NIfTI-Zarr folder."""
    path = path.absolute()
    if _is_nifti_zarr(path):
        # Imported late, since most commands that read a header need no Zarr.
        from .zarr import open_nifti_zarr

        start, array = open_nifti_zarr(path)
        image = _describe(path, _parse_header(path, start))
        if sorted(n for n in array.values.shape if n > 1) != sorted(n for n in image.grid.shape + image.extra if n > 1):
            raise InputError(f"{path}: its array has the shape {array.values.shape}, which its header does not give")
        return replace(image, dtype=array.values.dtype, array=array)
    with _reading(path) as file:
        start = file.read(max(_HEADERS))
        compressed = isinstance(file, igzip.IGzipFile)
    image = _describe(path, header := _parse_header(path, start))
    _check_length(image, compressed, int(header["bitpix"]))
    return image


def _is_nifti_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _describe(path: Path, header: Any) -> NiftiImage:
    if not 0 <= header["dim"][0] < 8:
        raise InputError(f"{path}: the NIfTI header is damaged: it claims {header['dim'][0]} dimensions")
    try:
        shape, dtype = tuple(int(n) for n in header.get_data_shape()), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        # Some writers leave the offset at zero, which the standard reads as "right after the header".
        offset = max(header.get_data_offset(), header.single_vox_offset)
        with np.errstate(all="ignore"):
            grid = _grid(header, (*shape, 1, 1)[:3]) if shape else None
    except (KeyError, ValueError, OverflowError, nib.spatialimages.HeaderDataError) as error:
        raise InputError(f"{path}: the NIfTI header is damaged ({error})") from None
    if grid is None or min(shape) < 1:
        raise InputError(f"{path}: the image is empty: its header gives the shape {shape}")
    if dtype.kind not in "iufc":
        raise InputError(f"{path}: holds {header.get_value_label('datatype')} values. Convert it to float32")
    seconds = {8: 1.0, 16: 1e-3, 24: 1e-6}.get(int(header["xyzt_units"]) & 0x38, 0.0) * float(header["pixdim"][4])
    return NiftiImage(
        name=str(path),
        grid=grid.check(str(path)),
        extra=shape[3:],
        dtype=dtype,
        slope=slope or 1.0,
        intercept=intercept or 0.0,
        step_s=seconds if 0 < seconds < math.inf else None,
        path=path,
        offset=offset,
    )


def _check_length(image: NiftiImage, compressed: bool, bits: int) -> None:
    """Refuse a file that cannot hold what its header claims, before any memory is set aside for it."""
    path, offset, voxels, size = image.path, image.offset, math.prod(image.grid.shape), image.dtype.itemsize
    claimed, held = offset + voxels * image.count * size, path.stat().st_size
    cut = InputError(f"{path}: the file is truncated: its header claims {claimed:,} bytes, and it holds {held:,}")
    if claimed > held * (_DEFLATE_MAX_RATIO if compressed else 1):
        raise cut
    if offset > MAX_HEADER_BYTES:
        raise InputError(f"{path}: its header is over the limit of {MAX_HEADER_BYTES // 2**20} MiB")
    if voxels > MAX_VOXELS:
        raise InputError(f"{path}: {image.grid.describe()} is over the limit of {MAX_VOXELS:,} voxels in a volume")
    if voxels * size > _LARGE_BYTES and claimed > held * _DOUBTFUL_RATIO and not _holds(path, offset + voxels * size):
        raise cut
    # Some writers leave bitpix unset or stale. It is believed only if the file has the length that it implies.
    if bits in (16, 32, 64, 128) and bits > 8 * size and _holds(path, offset + voxels * image.count * bits // 8):
        raise InputError(
            f"{path}: the NIfTI header is damaged: its datatype is {image.dtype.name}, and its bitpix {bits}"
        )


def _holds(path: Path, length: int) -> bool:
    with _reading(path, 2**22) as file:
        file.seek(length - 1)
        return bool(file.read(1))


def read_extensions(image: NiftiImage) -> tuple[Any, list[tuple[int, bytes]]]:
    """Return nibabel's view of the header, and the code and content of each extension."""
    if _is_nifti_zarr(image.path):
        from .zarr import open_nifti_zarr

        start = open_nifti_zarr(image.path)[0]
    else:
        with _reading(image.path) as file:
            start = file.read(image.offset)
    header = _parse_header(image.path, start)
    found: list[tuple[int, bytes]] = []
    at = header.single_vox_offset
    while at + 8 <= len(start) and start[header.sizeof_hdr]:
        size, code = struct.unpack_from(header.endianness + "ii", start, at)
        if size == 0:
            break
        if not 8 <= size <= len(start) - at:
            raise InputError(f"{image.path}: a header extension is damaged: it claims {size:,} bytes")
        if len(found) == MAX_EXTENSIONS:
            raise InputError(f"{image.path}: its header is over the limit of {MAX_EXTENSIONS} extensions")
        found.append((code, start[at + 8 : at + size]))
        at += size
    return header, found


def _parse_header(path: Path, start: bytes) -> Any:
    if not start:
        raise InputError(f"{path}: the file is empty")
    for order in "<>":
        size = struct.unpack(order + "i", start[:4].ljust(4))[0]
        if size in _HEADERS:
            kind, magic = _HEADERS[size]
            if len(start) < size:
                raise InputError(f"{path}: the file is truncated, inside its header")
            header = kind(start[:size], endianness=order, check=False)
            if header["magic"].item()[:3] != magic and not _is_nifti_zarr(path):
                raise InputError(f"{path}: not a single-file NIfTI image; convert it to .nii or .nii.gz")
            if magic == b"n+2" and start[8:12] not in (_LINE_ENDS, bytes(4)):
                raise InputError(f"{path}: the file is damaged: it was copied as text, which changed its line ends")
            return header
    hint = ": it was compressed twice. Unpack it once" if start.startswith(_GZIP_MAGIC) else ""
    raise InputError(f"{path}: not a NIfTI file{hint}")


def _grid(header: Any, shape: Shape) -> Grid:
    unit = {1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) & 7, "mm")
    to_mm = np.diag([*[MM_PER_UNIT[unit]] * 3, 1])
    sizes = np.abs(header["pixdim"][1:4])
    is_unset = ~np.isfinite(sizes) | (sizes == 0)
    header["pixdim"][1:4] = np.where(is_unset & (np.array(shape) == 1), 1, sizes)
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    codes = [int(header[name]) for name in ("sform_code", "qform_code")]
    sform, qform = (code if 0 < code <= 5 else 0 for code in codes)
    if not sform and not qform:
        # Any positive code gives an orientation. One that the standard has no name for is to some other space.
        sform, qform = (2 * (code > 0) for code in codes)
    if not sform:
        return Grid(shape, to_mm @ (_qform(header) if qform else header.get_base_affine()), unit, qform)
    # Registration rewrites the sform, and leaves the scanner's own coordinates in the qform.
    scanner = to_mm @ _qform(header) if sform > 1 and qform == 1 else None
    if scanner is not None and not (
        (np.abs(scanner) < _FARTHEST_MM).all() and np.linalg.matrix_rank(scanner[:3, :3]) == 3
    ):
        raise ValueError("the qform, which alone says where the scanner's axes are, is singular or out of range")
    return Grid(shape, to_mm @ header.get_sform(), unit, sform, scanner)


def _qform(header: Any) -> Array:
    """Return the qform. Rounding can make a quaternion slightly too long, which nibabel would refuse."""
    if 1 < sum(float(header[f"quatern_{part}"]) ** 2 for part in "bcd") < 1.001:
        header.quaternion_threshold = 0.001
    return np.asarray(header.get_qform())
