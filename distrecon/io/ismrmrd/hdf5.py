"""The HDF5 file around an ISMRMRD scan: opening it, and naming its faults."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from distrecon.errors import InputError
from distrecon.storage import cause_of, local_copy

_lock = threading.Lock()
_handles: dict[tuple[int, int], Any] = {}
_readers = Counter[tuple[int, int]]()


@contextmanager
def open_group(path: Path) -> Iterator[Any]:
    """Open the HDF5 group that holds the header and the acquisitions."""
    try:
        with local_copy(path) as local, _shared_handle(local, path) as file:
            groups = {key: g for key, g in file.items() if isinstance(g, h5py.Group) and "xml" in g and "data" in g}
            if "dataset" not in groups and len(groups) != 1:
                raise InputError(f"{path}: not an ISMRMRD scan: it has no group 'dataset' with 'xml' and 'data'")
            yield groups.get("dataset", next(iter(groups.values())))
    except OSError as error:
        is_damage = error.errno is None and not isinstance(error, FileNotFoundError | PermissionError)
        cause = f"the file is truncated or damaged ({error})" if is_damage else cause_of(error)
        raise InputError(f"{path}: {cause}") from None


@contextmanager
def hdf5_errors(path: Path) -> Iterator[None]:
    """Turn the various errors that h5py raises for a damaged file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from None


@contextmanager
def _shared_handle(local: Path, path: Path) -> Iterator[Any]:
    """Open one handle for all readers. HDF5 links a file's handles, and closing the first crashes the rest.

    It does so only within a driver, so this one keeps clear of the caller's own handles. So would a Python file
    object, but reading through that takes three times as long.
    """
    with local.open("rb") as plain:
        if not plain.read(1):
            raise InputError(f"{path}: the file is empty")
    state = local.stat()
    key = state.st_dev, state.st_ino
    with _lock:
        if key not in _handles:
            if not h5py.is_hdf5(local):
                raise InputError(f"{path}: not an ISMRMRD file in HDF5 form")
            _handles[key] = h5py.File(local, "r", driver="stdio", locking=False)
        _readers[key] += 1
    try:
        yield _handles[key]
    finally:
        with _lock:
            _readers[key] -= 1
            if not _readers[key]:
                del _readers[key]
                _handles.pop(key).close()
