"""A store's maps as NIfTI files."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.engine.store import Store
from distrecon.errors import InputError
from distrecon.io.grid import SPACE, Grid
from distrecon.io.nifti import read_mark, write_nifti
from distrecon.numerics.arrays import Array
from distrecon.numerics.threads import parallel_map


def check_targets(
    folder: Path, names: Iterable[str], fingerprint: str, inputs: Sequence[Mapping[str, str]], overwrite: bool
) -> None:
    """Refuse an export that would destroy a file, unless that is an export of ours and may go."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: {nearest} is not a folder that can be written")
    for path in (folder / f"{name}.nii.gz" for name in names):
        if not os.path.lexists(path):
            continue
        mark = read_mark(path)
        if mark is None:
            raise InputError(f"{path}: exists, and distrecon did not make it. Move it, or choose another folder")
        if any(Path(entry["name"]).resolve() == path.resolve() for entry in inputs):
            raise InputError(f"{path}: is an input of this result, and would be replaced. Choose another folder")
        if mark != fingerprint and not overwrite:
            raise InputError(f"{path}: is from another result. Add --overwrite to replace it, or choose another folder")


def _volumes(array: Any) -> Iterator[Array]:
    """In NIfTI's order. Volumes that share a chunk are read together."""
    if array.ndim == 3:
        yield array[...]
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
    check_targets(folder, maps, manifest["fingerprint"], manifest["inputs"], overwrite)
    folder.mkdir(parents=True, exist_ok=True)

    def write(name: str) -> Path:
        array, path = maps[name], folder / f"{name}.nii.gz"
        if "nifti_mrs" in array.attrs:
            from distrecon.io.mrs import export_mrs

            export_mrs(path, array, Grid.from_attrs(array.shape[:3], manifest), manifest)
            return path
        extra = array.shape[3:]
        write_nifti(
            path,
            _volumes(array),
            Grid.from_attrs(array.shape[:3], manifest),
            np.uint8 if array.dtype == bool else array.dtype,
            extra=extra,
            step_s=manifest.get("repetition_time_s") if "time" in array.metadata.dimension_names else None,
            description=f"{array.attrs['long_name']} ({array.attrs['units']})",
            mark=manifest["fingerprint"],
        )
        return path

    return parallel_map(write, sorted(maps, key=lambda name: (-maps[name].nbytes, name)))
