"""A store in Zarr's terms: the codecs of its arrays, and its consolidated metadata."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distrecon.engine.job import ArraySpec, Job
from distrecon.io.text.json import standard

from . import lease
from .chunk_files import HeldFiles
from .chunks import Chunks
from .folder import WORK, Folder, parsed


def array_metadata(spec: ArraySpec, sizes: Mapping[str, int]) -> dict[str, Any]:
    """What Zarr would write for the array that `Chunks` reads and writes."""
    dtype = np.dtype(spec.dtype)
    fill = dtype.type(spec.fill_value).item()
    blosc = {"typesize": dtype.itemsize, "cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    codecs = [
        *[_named("transpose", order=[*range(len(spec.dims))][::-1])] * spec.fortran,
        _named("bytes", endian="little") if dtype.itemsize > 1 else {"name": "bytes"},
        *[_named("blosc", **blosc)] * (not spec.scratch),
        {"name": "crc32c"},
    ]
    return {
        "shape": [int(sizes[dim]) for dim in spec.dims],
        "data_type": dtype.name,
        "chunk_grid": _named("regular", chunk_shape=[*map(int, spec.chunks(sizes))]),
        "chunk_key_encoding": _named("default", separator="/"),
        "fill_value": [_number(fill.real), _number(fill.imag)] if dtype.kind == "c" else _number(fill),
        "codecs": codecs,
        "attributes": standard(dict(spec.attrs)),
        **({"dimension_names": list(spec.dims)} if spec.dims else {}),
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def _number(value: float) -> float | str:
    """Zarr spells NaN and infinity as Python's JSON does, but in a string."""
    return value if math.isfinite(value) else json.dumps(value)


def spec_in(metadata: Any) -> tuple[ArraySpec, dict[str, int]] | None:
    """The inverse of `array_metadata`, for a result. None if another program has written it again in its own way."""
    with suppress(LookupError, TypeError, ValueError, ArithmeticError):
        dims, fill = tuple(metadata["dimension_names"]), metadata["fill_value"]
        sizes = dict(zip(dims, metadata["shape"], strict=True))
        steps = dict(zip(dims, metadata["chunk_grid"]["configuration"]["chunk_shape"], strict=True))
        is_fortran, real = metadata["codecs"][0]["name"] == "transpose", fill[0] if isinstance(fill, list) else fill
        spec = ArraySpec(dims, metadata["data_type"], steps, metadata["attributes"], False, is_fortran, float(real))
        is_sound = np.dtype(spec.dtype).kind in "biufc" and all(type(n) is int and n > 0 for n in steps.values())
        if is_sound and json.dumps(array_metadata(spec, sizes), sort_keys=True) == json.dumps(metadata, sort_keys=True):
            return spec, sizes
    return None


def array_files(job: Job, name: str, key: str) -> dict[str, bytes]:
    """Those of a new array: its metadata, and its chunks if planning has its values."""
    spec, files = job.arrays[name], HeldFiles()
    if name in job.constants:
        Chunks.of_spec(files, key, spec, job.sizes, True)[(slice(None),) * len(spec.dims)] = job.constants[name]
    return {f"{key}/zarr.json": json.dumps(array_metadata(spec, job.sizes), indent=2).encode(), **files.contents}


def consolidated(folder: Folder) -> dict[str, Any]:
    """The metadata of all that is below the root, a user's additions included.

    Zarr's own walk never ends in a folder that was made in an object store's console.
    """
    return _inline(dict(_nodes(folder, "")))


def _nodes(folder: Folder, group: str) -> Iterator[tuple[str, Any]]:
    keys = sorted(
        group + name for name in folder.list(group.rstrip("/")) if name not in ("zarr.json", lease.NAME, WORK)
    )
    for key, node in zip(keys, map(parsed, folder.read_all([f"{key}/zarr.json" for key in keys])), strict=True):
        kind = node.get("node_type") if isinstance(node, dict) else None
        if kind == "array":
            yield key, node
        elif kind == "group":
            yield key, node | {"consolidated_metadata": _inline({})}
            yield from _nodes(folder, f"{key}/")


def _inline(nodes: dict[str, Any]) -> dict[str, Any]:
    """As zarr-python has it. Other readers may pass over it."""
    return {"kind": "inline", "must_understand": False, "metadata": nodes}
