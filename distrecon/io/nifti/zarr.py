"""NIfTI-Zarr: an OME-Zarr pyramid, with the NIfTI header as the bytes of its array `nifti`."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from distrecon.errors import InputError
from distrecon.io.grid import SPACE
from distrecon.io.volumes import NamedArray
from distrecon.storage.zarr_store import ZarrFolder

# NIfTI's fourth and fifth axes.
_EXTRA_DIMS = ("t", "c")


def open_nifti_zarr(path: Path) -> tuple[bytes, NamedArray]:
    """Return the header's bytes, and the finest level of the pyramid."""
    try:
        group: Any = zarr.open_group(ZarrFolder(path), mode="r")
        pyramid = group.attrs.get("ome", group.attrs)["multiscales"][0]
        level, dims = pyramid["datasets"][0]["path"], tuple(axis["name"] for axis in pyramid["axes"])
        header, array = np.asarray(group["nifti"][...]).tobytes(), group[level]
    except FileNotFoundError:
        raise InputError(f"{path}: No such file or directory") from None
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: not a NIfTI-Zarr image, or a damaged one ({error!r:.100})") from None
    if len(dims) != array.ndim or not set(dims) <= {*SPACE, *_EXTRA_DIMS}:
        raise InputError(f"{path}: its axes are {', '.join(map(str, dims))}, and NIfTI-Zarr has t, c, z, y and x")
    return header, NamedArray(array, dims, _EXTRA_DIMS, array.chunks, path / level)
