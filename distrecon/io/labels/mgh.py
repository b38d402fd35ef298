"""FreeSurfer's .mgz and .mgh volumes. After their header they are laid out as a NIfTI file is."""

import math
from pathlib import Path

import numpy as np
from isal import isal_zlib
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.nifti.file import MAX_VOXELS, NiftiImage
from distrecon.storage import cause_of, open_binary

ENDINGS = (".mgz", ".mgh", ".mgh.gz")
_DTYPES = {0: "u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_DEFLATE_MAX_RATIO = 1032


def open_mgh(path: Path) -> NiftiImage:
    """Read and check the header alone. The affine leads to the scanner's space, not to that of the surfaces."""
    path = path.absolute()
    try:
        with open_binary(path, 2**16) as file:
            start = file.read(2**16)
        if is_compressed := start.startswith(b"\x1f\x8b"):
            start = isal_zlib.decompressobj(31).decompress(start, DATA_OFFSET)
    except OSError as error:
        raise InputError(f"{path}: {cause_of(error)}") from None
    except isal_zlib.error as error:
        raise InputError(f"{path}: the compressed data is damaged ({error})") from None
    if len(start) < DATA_OFFSET:
        raise InputError(f"{path}: the file is empty or truncated")
    header = MGHHeader(start[:DATA_OFFSET], check=False)
    *shape, frames = map(int, header["dims"])
    # Recent versions of FreeSurfer keep what the volume is for in the version's higher bytes.
    if int(header["version"]) & 0xFF != 1 or int(header["type"]) not in _DTYPES or min(*shape, frames) < 1:
        raise InputError(f"{path}: not a FreeSurfer volume, or its header is damaged")
    dtype = np.dtype(_DTYPES[int(header["type"])])
    claimed, held = math.prod(shape) * frames * dtype.itemsize, path.stat().st_size
    if claimed > held * (_DEFLATE_MAX_RATIO if is_compressed else 1):
        raise InputError(f"{path}: the file is truncated: its header claims {claimed:,} bytes, and it holds {held:,}")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{path}: over the limit of {MAX_VOXELS:,} voxels in a volume")
    # nibabel makes up an orientation for a file that has none, and then sets this flag.
    is_oriented = int.from_bytes(start[28:30], "big", signed=True) > 0
    with np.errstate(all="ignore"):
        grid = Grid(tuple(shape), header.get_affine().astype(float), code=int(is_oriented)).check(str(path))
    return NiftiImage(name=str(path), grid=grid, extra=(frames,), dtype=dtype, path=path, offset=DATA_OFFSET)
