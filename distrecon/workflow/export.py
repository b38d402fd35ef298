"""A store's maps as NIfTI files."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from distrecon.engine.store.chunks import Chunks, Index
from distrecon.engine.store.damage import reading_chunks
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.families import family_of
from distrecon.io.grid import SPACE, Grid
from distrecon.io.nifti.file import read_mark, write_nifti
from distrecon.io.scan.gradients import fsl_axes, table_texts
from distrecon.locations import at_once, check_writable, is_same, taken_among, write_whole
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import parallel_map, threads

Naming = Callable[[str], Path]
"""The .nii.gz file of an array, from its name."""
Units = Mapping[str, tuple[float, str]]
"""For the arrays that are exported in another unit: the factor, and that unit."""


def in_folder(folder: Path) -> Naming:
    return lambda name: folder / f"{name}.nii.gz"


def as_exported(naming: Naming, kind: str) -> Naming:
    """With the names that a family gives its files."""
    names = family.exported_as if (family := family_of(kind)) else {}
    return lambda name: naming(names.get(name, name))


def gradient_tables(arrays: Mapping[str, Any], attrs: Mapping[str, Any], naming: Naming) -> dict[Path, bytes]:
    """The files that go beside a diffusion signal."""
    if "b_vector" not in arrays:
        return {}
    vectors = arrays["b_vector"][:, :] @ fsl_axes(Grid.from_attrs((), attrs))
    stem, texts = naming("signal").with_suffix(""), table_texts(arrays["b_value"][:,], vectors)
    return {stem.with_suffix(suffix): text.encode() for suffix, text in texts.items()}


def _checksum(content: bytes) -> str:
    return f"{isal_zlib.crc32(content):08x}"


def _marks(path: Path) -> list[str]:
    """An image's result, by its fingerprint; the checksums of its tables; and `kind:array`. Empty if not ours."""
    return (read_mark(path) or "").split()


def _table_content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() and not path.is_symlink() else b""


def check_targets(
    targets: Iterable[Path],
    tables: Mapping[Path, bytes],
    fingerprint: str,
    inputs: Sequence[Mapping[str, str]],
    overwrite: bool,
) -> None:
    """Refuse an export that would destroy a file, unless that is an export of ours and may go.

    An image's mark is its result's fingerprint. A table has no room for one, so its image's mark vouches for it.
    """
    paths = [*targets, *tables]
    for folder in dict.fromkeys(path.parent for path in paths):
        check_writable(folder)
    taken = taken_among(paths)
    images = [path.with_suffix(".nii.gz") if path in tables else path for path in taken]
    for path, marks in zip(taken, at_once(_marks, images, paths[:1] and paths[0]), strict=True):
        if path in tables:
            content = _table_content(path)
            if content == tables[path]:
                continue
            marks = marks if _checksum(content) in marks else []
        if not marks:
            raise InputError(f"{path}: exists, and distrecon did not make it. Move it, or choose another folder")
        if any(is_same(entry["name"], path) for entry in inputs):
            raise InputError(f"{path}: is an input of this result, and would be replaced. Choose another folder")
        if marks[0] != fingerprint and not overwrite:
            raise InputError(f"{path}: is from another result. Add --overwrite to replace it, or choose another folder")


def _left_over(targets: Sequence[Path], naming: Naming, manifest: Mapping[str, Any]) -> Iterator[Path]:
    """The other files of the earlier results that `targets` replace, which would pass for maps of this one.

    What was copied, renamed, linked or saved again is the user's, and stays. So do this result's inputs, and the
    maps of another command that only shares the folder.
    """
    replaced = {mark for path in taken_among(targets) for mark in _marks(path)[:1]} - {manifest["fingerprint"]}
    for path in sorted(targets[0].parent.glob("*.nii.gz")) if replaced else ():
        marks = [] if path in targets or path.is_symlink() else _marks(path)
        kind, _, array = marks[-1].partition(":") if marks else ("", "", "")
        if kind != manifest["kind"] or marks[0] not in replaced or naming(array) != path:
            continue
        if not any(is_same(entry["name"], path) for entry in manifest["inputs"]):
            tables = (path.with_suffix("").with_suffix(suffix) for suffix in (".bval", ".bvec"))
            yield from (table for table in tables if _checksum(_table_content(table)) in marks[1:])
            yield path


def _volumes(array: Any, has_vectors: bool) -> Iterator[Array]:
    """In NIfTI's order. Volumes that share a chunk are read together."""
    if len(array.shape) == 3:
        yield array[:, :, :]
        return
    if has_vectors:
        for vectors in np.moveaxis(array[:, :, :, :, :], 3, 0):
            yield from np.moveaxis(vectors, 3, 0)
        return
    step, space = array.chunks[3], (slice(None),) * 3
    parts: list[Index] = [
        (*space, slice(start, start + step), *index[::-1])
        for index in np.ndindex(array.shape[:3:-1])
        for start in range(0, array.shape[3], step)
    ]
    for number, part in enumerate(parts):
        if isinstance(array, Chunks):
            array.expect(parts[later] for later in range(number, len(parts)))
        yield from np.moveaxis(array[part], 3, 0)


def export_nifti(store: Store, naming: Naming, overwrite: bool, units: Units | None = None) -> list[Path]:
    """One file for each spatial array, streamed a volume at a time."""
    manifest = store.require_complete()
    naming = as_exported(naming, manifest["kind"])
    maps = store.arrays(manifest["arrays"], quick=True)
    with reading_chunks(store, "the gradient table"):
        tables = gradient_tables(maps, manifest, naming)
    maps = {name: array for name, array in maps.items() if array.dims[:3] == SPACE}
    check_targets(map(naming, maps), tables, manifest["fingerprint"], manifest["inputs"], overwrite)
    # First, since the files that are replaced tell which others go with them.
    for path in list(_left_over([*map(naming, maps)], naming, manifest)):
        path.unlink(missing_ok=True)
    for table, content in tables.items():
        write_whole(table, content)

    def write(name: str) -> Path:
        array, vouched = maps.pop(name), map(_checksum, tables.values()) if name == "signal" else ()
        mark = " ".join([manifest["fingerprint"], *vouched, f"{manifest['kind']}:{name}"])
        with reading_chunks(store, name):
            _write(naming(name), array, manifest, mark, (units or {}).get(name))
        return naming(name)

    # A file that is more than one thread's share gets them all.
    sizes = {name: math.prod(array.shape) * array.dtype.itemsize for name, array in maps.items()}
    names = sorted(maps, key=lambda name: (-sizes[name], name))
    large = sum(size > sum(sizes.values()) / threads() for size in sizes.values())
    return [*map(write, names[:large]), *parallel_map(write, names[large:]), *tables]


def _write(path: Path, array: Any, manifest: Mapping[str, Any], mark: str, unit: tuple[float, str] | None) -> None:
    grid, dims = Grid.from_attrs(array.shape[:3], manifest), array.dims
    if "nifti_mrs" in array.attrs:
        from distrecon.io.mrs import export_mrs

        export_mrs(path, array, array.attrs, grid, manifest)
        return
    volumes = _volumes(array, dims[-1] == "axis")
    write_nifti(
        path,
        (volume * unit[0] for volume in volumes) if unit else volumes,
        grid,
        np.uint8 if array.dtype == bool else array.dtype,
        # Vectors follow each other on the fourth axis, as MRtrix has its peaks. NIfTI has only seven axes.
        extra=(math.prod(array.shape[3:]),) if dims[-1] == "axis" or len(dims) > 7 else array.shape[3:],
        step_s=manifest.get("repetition_time_s") if "time" in dims else None,
        description=f"{array.attrs['long_name']} ({unit[1] if unit else array.attrs['units']})",
        mark=mark,
    )
