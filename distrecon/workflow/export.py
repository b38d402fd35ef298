"""Exports a store's maps as NIfTI files."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.engine.store.arrays import StoredArray
from distrecon.engine.store.reading import Contents
from distrecon.errors import InputError
from distrecon.families import family_of
from distrecon.io.grid import SPACE, Grid
from distrecon.io.nifti.writer import write_nifti
from distrecon.io.ownership import check_replaceable, checksum_of, mark_of
from distrecon.io.scan.gradients import fsl_axes, table_texts
from distrecon.numerics.arrays import Array
from distrecon.numerics.runtime.threads import ahead, parallel_map, threads
from distrecon.storage import at_once, backend_of, check_writable, is_same, write_whole

from .confounds import check_confounds, confounds_path, has_confounds, remove_confounds, write_confounds

Naming = Callable[[str], Path]
"""The .nii.gz file of an array, from its name."""
Units = Mapping[str, tuple[float, str]]
"""For the arrays that are exported in another unit: the factor, and that unit."""


def in_folder(folder: Path) -> Naming:
    return lambda name: folder / f"{name}.nii.gz"


def as_exported(naming: Naming, kind: str) -> Naming:
    """Apply the names that a family gives its files."""
    names = family.exported_as if (family := family_of(kind)) else {}
    return lambda name: naming(names.get(name, name))


def gradient_tables(arrays: Mapping[str, Any], attrs: Mapping[str, Any], naming: Naming) -> dict[Path, bytes]:
    """Build the files that go beside a diffusion signal, whose geometry is in `attrs`."""
    if "b_vector" not in arrays:
        return {}
    vectors = arrays["b_vector"][:, :] @ fsl_axes(Grid.from_attrs((), attrs))
    stem, texts = naming("signal").with_suffix(""), table_texts(arrays["b_value"][:,], vectors)
    return {stem.with_suffix(suffix): text.encode() for suffix, text in texts.items()}


def _marks(path: Path) -> list[str]:
    """Split an image's mark: its result's fingerprint, the checksums of its tables, and `kind:array`."""
    return (mark_of(path, "image") or "").split()


def _existing(paths: Sequence[Path]) -> list[Path]:
    """Pick the paths that exist, with one listing for each folder."""
    names = {folder: set(backend_of(folder).names(folder)) for folder in {path.parent for path in paths}}
    folded = {folder: set(map(str.casefold, found)) for folder, found in names.items()}
    return [path for path in paths if path.name.casefold() in folded[path.parent]]


def check_targets(
    targets: Iterable[Path],
    tables: Mapping[Path, bytes],
    fingerprint: str,
    inputs: Sequence[Mapping[str, str]],
    overwrite: bool,
) -> None:
    """Refuse an export that would destroy a file, unless that is an export of this result, or may be overwritten."""
    paths = [*targets, *tables]
    for folder in dict.fromkeys(path.parent for path in paths):
        check_writable(folder)

    def check(path: Path) -> None:
        if path in tables and path.is_file() and not path.is_symlink() and path.read_bytes() == tables[path]:
            return
        if (mark := check_replaceable(path, "gradients" if path in tables else "image")) is None:
            return
        if any(is_same(entry["name"], path) for entry in inputs):
            raise InputError(f"{path}: is an input of this result, and would be replaced. Choose another folder")
        if mark.split()[:1] != [fingerprint] and not overwrite:
            raise InputError(f"{path}: is from another result. Add --overwrite to replace it, or choose another folder")

    at_once(check, _existing(paths), paths[:1] and paths[0])


def _left_over(
    targets: Sequence[Path], replaced: set[str], naming: Naming, manifest: Mapping[str, Any]
) -> Iterator[Path]:
    """Find the other files of the results that `targets` replace, which would pass for maps of this one.

    What was copied, renamed, linked or saved again is the user's, and stays. So do this result's inputs, and the
    maps of another command that only shares the folder.
    """
    for path in sorted(targets[0].parent.glob("*.nii.gz")):
        marks = [] if path in targets or path.is_symlink() else _marks(path)
        kind, _, array = marks[-1].partition(":") if marks else ("", "", "")
        if kind != manifest["kind"] or marks[0] not in replaced or naming(array) != path:
            continue
        if not any(is_same(entry["name"], path) for entry in manifest["inputs"]):
            tables = (path.with_suffix("").with_suffix(suffix) for suffix in (".bval", ".bvec"))
            yield from (table for table in tables if mark_of(table, "gradients"))
            yield path


def _pieces(array: StoredArray) -> Iterator[Array]:
    """Read an array in NIfTI's order, a few chunks at a time."""
    if len(array.shape) == 3 or array.dims[-1] == "axis":
        return iter([array[...] if len(array.shape) == 3 else np.moveaxis(array[...], -1, 3)])
    return ahead(array.volume_batches())


def export_nifti(contents: Contents, naming: Naming, overwrite: bool, units: Units | None = None) -> list[Path]:
    """Write a file for each spatial array."""
    manifest, naming = contents.manifest, as_exported(naming, contents.manifest["kind"])
    maps = {name: array for name, array in contents.arrays.items() if array.dims[:3] == SPACE}
    tables = gradient_tables(contents.arrays, maps["signal"].attrs, naming) if "signal" in maps else {}
    check_targets(map(naming, maps), tables, manifest["fingerprint"], manifest["inputs"], overwrite)
    confounds = confounds_path(naming)
    if is_series := has_confounds(manifest["kind"], contents.arrays):
        check_confounds(confounds, manifest["fingerprint"], overwrite)
    # First, since the files that are replaced tell which others go with them.
    targets = [*map(naming, maps)]
    if replaced := {mark for path in _existing(targets) for mark in _marks(path)[:1]} - {manifest["fingerprint"]}:
        for path in list(_left_over(targets, replaced, naming, manifest)):
            path.unlink(missing_ok=True)
        remove_confounds(confounds, replaced)
    for table, content in tables.items():
        write_whole(table, content)

    def write(name: str) -> Path:
        listed = map(checksum_of, tables.values()) if name == "signal" else ()
        mark = " ".join([manifest["fingerprint"], *listed, f"{manifest['kind']}:{name}"])
        _write(naming(name), maps[name], manifest, mark, (units or {}).get(name))
        return naming(name)

    # A file that is more than one thread's share gets them all.
    sizes = {name: math.prod(array.shape) * array.dtype.itemsize for name, array in maps.items()}
    names = sorted(maps, key=lambda name: (-sizes[name], name))
    large = sum(size > sum(sizes.values()) / threads() for size in sizes.values())
    written = [*map(write, names[:large]), *parallel_map(write, names[large:]), *tables]
    return written + (write_confounds(confounds, contents) if is_series else [])


def _write(
    path: Path, array: StoredArray, manifest: Mapping[str, Any], mark: str, unit: tuple[float, str] | None
) -> None:
    grid, dims, pieces = Grid.from_attrs(array.shape[:3], array.attrs), array.dims, _pieces(array)
    if "nifti_mrs" in array.attrs:
        from distrecon.io.mrs import exported_header, write_mrs

        header = exported_header(f"the source of {path}", array.attrs, manifest)
        write_mrs(path, pieces, grid, array.shape[3:], header, mark)
        return
    write_nifti(
        path,
        (piece * unit[0] for piece in pieces) if unit else pieces,
        grid,
        np.uint8 if array.dtype == bool else array.dtype,
        # Vectors follow each other on the fourth axis, as MRtrix has its peaks. NIfTI has only seven axes.
        extra=(math.prod(array.shape[3:]),) if dims[-1] == "axis" or len(dims) > 7 else array.shape[3:],
        step_s=array.attrs.get("repetition_time_s") if "time" in dims else None,
        description=f"{array.attrs['long_name']} ({unit[1] if unit else array.attrs['units']})",
        mark=mark,
    )
