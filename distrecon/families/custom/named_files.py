"""Finds the files that a user's function or its arguments name, which are inputs of its result too."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress

from distrecon.errors import InputError
from distrecon.storage import as_path, is_zarr, open_binary, version_below

# The function itself also holds many texts that are no paths, and may name files that it writes, such as a log.
_DATA_ENDINGS = (".nii", ".gz", ".img", ".mgz", ".mgh", ".zarr", ".npy", ".npz", ".mat", ".h5", ".nc", ".bval", ".bvec")


def named_files(in_arguments: Iterable[str], in_function: Iterable[str]) -> list[dict[str, str]]:
    """Describe those of these texts that name a file or a Zarr store, for a store's list of inputs."""
    texts = {*in_arguments, *(text for text in in_function if text.lower().endswith(_DATA_ENDINGS))}
    entries = []
    # Any other URL is taken for text, and is not fetched.
    for text in sorted(text for text in texts if text and "://" not in text.removeprefix("s3://")):
        with suppress(InputError, OSError):
            path = as_path(text).absolute()
            if path.is_file():
                with open_binary(path, 2**24) as file:
                    checksum = hashlib.file_digest(file, "sha256").hexdigest()[:32]
            elif is_zarr(path):
                checksum = version_below(path)
            else:
                continue
            entries.append({"role": "argument", "name": str(path), "checksum": checksum})
    return entries
