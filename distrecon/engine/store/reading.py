"""Opens a store for reading: one of distrecon's, or any that xarray wrote."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from distrecon.errors import DamageError, DistreconError, InputError
from distrecon.io.coordinates import grid_of, time_step_s
from distrecon.io.grid import SPACE
from distrecon.io.images import STORE_KEY
from distrecon.io.netcdf import allow_netcdf
from distrecon.storage import is_zarr, version_below
from distrecon.storage.zarr_store import ZarrFolder

from .arrays import ChunkReader, StoredArray, check_metadata, reading_chunks, reading_metadata
from .store import Store, lost_chunks

if TYPE_CHECKING:
    import xarray as xr


class Contents(NamedTuple):
    manifest: dict[str, Any]
    arrays: dict[str, StoredArray]
    """Each map has x, y and z first, and its geometry in its attributes."""


def open_array(store: Store, name: str) -> StoredArray:
    """Open one array as it is, also in an unfinished store."""
    metadata = store.folder.read_json(f"{name}/zarr.json")
    check_metadata(store, name, metadata, metadata)
    return StoredArray.open(ChunkReader(store.url), name, metadata)


def checked_metadata(store: Store, names: Sequence[str], root: Mapping[str, Any]) -> dict[str, Any]:
    """Read the metadata of some arrays of a complete store, which must agree with its copy in the root."""
    found = dict(zip(names, store.folder.read_all_json([f"{name}/zarr.json" for name in names]).values(), strict=True))
    for name, metadata in found.items():
        with reading_metadata(store, f"the array {name!r}"):
            copy = root["consolidated_metadata"]["metadata"][name] if root.get("consolidated_metadata") else metadata
        check_metadata(store, name, metadata, copy)
    return found


def is_rewritten(store: Store, manifest: Mapping[str, Any]) -> bool:
    """Tell a copy of a store in format 1, which has no record to leave behind, by the mark of xarray's encoder."""
    if manifest["distrecon_format"] > 1:
        return False
    found = store.folder.read_all_json([f"{name}/zarr.json" for name in manifest["arrays"]]).values()
    return any("_FillValue" in str(metadata) for metadata in found)


def _own_contents(store: Store) -> tuple[Contents, ChunkReader] | None:
    """Check that a complete store of distrecon's is whole. Return None for any other store."""
    if (manifest := store.manifest()) is None:
        return None
    if is_rewritten(store, store.require_complete(manifest)):
        return None
    found = checked_metadata(store, manifest["arrays"], store.root())
    for name, count in lost_chunks(manifest, store.folder.find()).items():
        raise DamageError(store, f"{count} chunks of {name!r} are missing")
    folder = ChunkReader(store.url, check=partial(store.check_holds, manifest["fingerprint"], "complete"))
    return Contents(manifest, {name: StoredArray.open(folder, name, found[name]) for name in found}), folder


def open_contents(store: Store) -> Contents:
    """Open the arrays of a complete result. A store of distrecon's own needs no xarray, which is slow to import."""
    if own := _own_contents(store):
        return own[0]
    dataset, arrays = _open_foreign(store, chunked=False), {}
    for name, array in ((str(name), dataset[name]) for name in dataset.variables):
        if set(SPACE) <= set(array.dims):
            array = array.transpose(*SPACE, ...).assign_attrs({**dataset.attrs, **array.attrs})
            if (grid := grid_of(array, f"{store} ({name})")) is None:
                continue
            step_s = time_step_s(array, array.attrs.get("repetition_time_s"))
            array.attrs = {"long_name": name, "units": "1", **array.attrs, **grid.to_attrs()}
            array.attrs["repetition_time_s"] = step_s
        chunks = tuple(array.encoding.get("preferred_chunks", {}).get(dim, 1) for dim in array.dims)
        arrays[name] = StoredArray(array.variable, tuple(map(str, array.dims)), array.attrs, chunks, store.url, name)
    if "distrecon_format" not in dataset.attrs and not any(array.dims[:3] == SPACE for array in arrays.values()):
        raise InputError(f"{store}: not a store that distrecon made, and it holds no map with an affine")
    # The copy may have been changed in any way, so it is another result than the one that its attributes describe.
    identity = {"arrays": list(arrays), "fingerprint": version_below(store.folder.path)}
    return Contents({"kind": "", "inputs": [], "settings": {}, **dataset.attrs, **identity}, arrays)


def open_dataset(store: Store, chunked: bool = True) -> xr.Dataset:
    """Open a complete store lazily, through Dask if `chunked`. Reading raises once the store has been replaced."""
    import xarray as xr

    allow_netcdf()
    if (own := _own_contents(store)) is None:
        return _open_foreign(store, chunked)
    chunks: Any = {} if chunked else None
    consolidated = bool(store.root().get("consolidated_metadata"))
    with reading_metadata(store, "an array"), reading_chunks(store, "a coordinate"):
        dataset = xr.open_zarr(own[1], chunks=chunks, consolidated=consolidated, zarr_format=3)
    return dataset.assign_attrs(own[0].manifest)


def _open_foreign(store: Store, chunked: bool) -> xr.Dataset:
    import xarray as xr

    if not is_zarr(store.folder.path):
        raise InputError(f"{store}: {'not a store that distrecon made' if store.folder.list() else 'no such store'}")
    chunks: Any = {} if chunked else None
    try:
        dataset = xr.open_zarr(ZarrFolder(store.url), chunks=chunks, consolidated=False, decode_timedelta=False)
    except DistreconError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError, FileNotFoundError) as error:
        raise InputError(
            f"{store}: not a store that distrecon made, or that xarray can open ({error!s:.200})"
        ) from None
    if "distrecon_format" in dataset.attrs:
        dataset.attrs = store.require_complete(store.checked(dataset.attrs))
    return dataset


def open_input(store: Store) -> xr.Dataset:
    """Open a store as the input of a job, whose workers may then read it themselves."""
    dataset = open_dataset(store, chunked=False)
    dataset.encoding[STORE_KEY] = store.url
    return dataset
