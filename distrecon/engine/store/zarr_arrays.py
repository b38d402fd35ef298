"""A store's arrays as Zarr opens them. Zarr is slow to import, and a run from start to export does without it."""

from collections.abc import Mapping
from typing import Any

import zarr
from zarr.core.metadata import ArrayV3Metadata

from distrecon.locations import is_url, storage_options

from .damage import reading_chunks

_LABELS = ("long_name", "units")


class _Array(zarr.Array):
    """One of a store, whose damaged chunks are named as such."""

    url: str

    @property
    def dims(self) -> Any:
        return getattr(self.metadata, "dimension_names", None)

    def __getitem__(self, selection: Any) -> Any:
        with reading_chunks(self.url, self.path):
            return super().__getitem__(selection)


def zarr_store(url: str) -> Any:
    if not is_url(url):
        return zarr.storage.LocalStore(url)
    return zarr.storage.FsspecStore.from_url(url, storage_options=storage_options(url) | {"use_listings_cache": False})


def open_array(url: str, key: str, metadata: Any, fortran: bool) -> Any:
    # Looking for chunks that equal the fill value costs more than writing them.
    config: Any = {"order": "F" if fortran else "C", "write_empty_chunks": True}
    place = zarr.storage.StorePath(zarr_store(url), key)
    made = _Array(zarr.AsyncArray(ArrayV3Metadata.from_dict(metadata), place, config))
    made.url = url
    return made


def agree(metadata: Any, its_copy: Any) -> bool:
    """Whether an array's metadata is that which the root has consolidated. Users may add attributes, or relabel."""
    own: Mapping[str, Any] = ArrayV3Metadata.from_dict(metadata).to_dict()
    copy: Mapping[str, Any] = ArrayV3Metadata.from_dict(its_copy).to_dict()
    ours, theirs = own["attributes"], copy["attributes"]
    for key, value in theirs.items():
        if not (isinstance(ours.get(key), str) if key in _LABELS else repr(ours.get(key)) == repr(value)):
            return False
    # By their text, since a fill value may be NaN.
    return repr({**own, "attributes": None}) == repr({**copy, "attributes": None})
