"""A store's maps as NIfTI files."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from distrecon.engine.store import Store
from distrecon.errors import InputError
from distrecon.io.gradients import fsl_axes, table_texts
from distrecon.io.grid import SPACE, Grid
from distrecon.io.nifti import read_mark, write_nifti
from distrecon.numerics.arrays import Array
from distrecon.numerics.threads import parallel_map


def gradient_tables(arrays: Mapping[str, Any], attrs: Mapping[str, Any]) -> dict[str, bytes]:
    """The files that go beside a diffusion signal, by name."""
    if "b_vector" not in arrays:
        return {}
    vectors = arrays["b_vector"][...] @ fsl_axes(Grid.from_attrs((), attrs))
    return {f"signal{suffix}": text.encode() for suffix, text in table_texts(arrays["b_value"][...], vectors).items()}


def _checksum(content: bytes) -> str:
    return f"{isal_zlib.crc32(content):08x}"


def check_targets(
    folder: Path,
    names: Iterable[str],
    tables: Mapping[str, bytes],
    fingerprint: str,
    inputs: Sequence[Mapping[str, str]],
    overwrite: bool,
) -> None:
    """Refuse an export that would destroy a file, unless that is an export of ours and may go.

    An image's mark is its result's fingerprint. A table has no room for one, so its image's mark vouches for it.
    """
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: {nearest} is not a folder that can be written")
    for path in (folder / name for name in [*(f"{name}.nii.gz" for name in names), *tables]):
        if not os.path.lexists(path):
            continue
        marks = (read_mark(path.with_suffix(".nii.gz") if path.name in tables else path) or "").split()
        if path.name in tables:
            content = path.read_bytes() if path.is_file() and not path.is_symlink() else b""
            if content == tables[path.name]:
                continue
            marks = marks if _checksum(content) in marks else []
        if not marks:
            raise InputError(f"{path}: exists, and distrecon did not make it. Move it, or choose another folder")
        if any(Path(entry["name"]).resolve() == path.resolve() for entry in inputs):
            raise InputError(f"{path}: is an input of this result, and would be replaced. Choose another folder")
        if marks[0] != fingerprint and not overwrite:
            raise InputError(f"{path}: is from another result. Add --overwrite to replace it, or choose another folder")


def _volumes(array: Any) -> Iterator[Array]:
    """In NIfTI's order. Volumes that share a chunk are read together."""
    if array.ndim == 3:
        yield array[...]
        return
    if array.metadata.dimension_names[-1] == "axis":
        for vectors in np.moveaxis(array[...], 3, 0):
            yield from np.moveaxis(vectors, 3, 0)
        return
    step = array.chunks[3]
    for index in np.ndindex(array.shape[:3:-1]):
        for start in range(0, array.shape[3], step):
            yield from np.moveaxis(array[:, :, :, start : start + step, *index[::-1]], 3, 0)


def export_nifti(store: Store, folder: Path, overwrite: bool) -> list[Path]:
    """One file for each spatial array, streamed a volume at a time."""
    manifest = store.require_complete()
    arrays = {name: store.array(name, fortran=True) for name in manifest["arrays"]}
    maps = {name: array for name, array in arrays.items() if array.metadata.dimension_names[:3] == SPACE}
    tables = gradient_tables(arrays, manifest)
    check_targets(folder, maps, tables, manifest["fingerprint"], manifest["inputs"], overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in tables.items():
        (folder / name).write_bytes(content)

    def write(name: str) -> Path:
        array, path = maps[name], folder / f"{name}.nii.gz"
        if "nifti_mrs" in array.attrs:
            from distrecon.io.mrs import export_mrs

            export_mrs(path, array, Grid.from_attrs(array.shape[:3], manifest), manifest)
            return path
        # Vectors follow each other on the fourth axis, as MRtrix has its peaks.
        extra = (math.prod(array.shape[3:]),) if array.metadata.dimension_names[-1] == "axis" else array.shape[3:]
        vouched = map(_checksum, tables.values()) if name == "signal" else ()
        write_nifti(
            path,
            _volumes(array),
            Grid.from_attrs(array.shape[:3], manifest),
            np.uint8 if array.dtype == bool else array.dtype,
            extra=extra,
            step_s=manifest.get("repetition_time_s") if "time" in array.metadata.dimension_names else None,
            description=f"{array.attrs['long_name']} ({array.attrs['units']})",
            mark=" ".join([manifest["fingerprint"], *vouched]),
        )
        return path

    paths = parallel_map(write, sorted(maps, key=lambda name: (-maps[name].nbytes, name)))
    return [*paths, *(folder / name for name in tables)]
