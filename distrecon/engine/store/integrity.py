"""Finds lost and damaged chunks, and has the blocks that made them run again."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from distrecon._version import __version__
from distrecon.engine.blocks import Block
from distrecon.engine.job import Job
from distrecon.errors import DamageError
from distrecon.numerics.runtime.threads import parallel_map

from .arrays import ChunkReader, StoredArray, array_metadata, check_metadata
from .done import Done
from .reading import checked_metadata, is_rewritten
from .store import Store, chunk_index, lost_chunks


@dataclass(frozen=True)
class Verdict:
    """The outcome of `verify`. Printing it gives the command's text."""

    chunks: int
    """How many were read."""
    faults: list[str]

    def __str__(self) -> str:
        return "\n".join(self.faults) or f"{self.chunks:,} chunks, all intact"


def verify(store: Store) -> Verdict:
    """Read every chunk of a complete store."""
    manifest, files, root = store.require_complete(), store.folder.find(), store.root()
    lost, count, faults = lost_chunks(manifest, files), 0, []
    for name in manifest["arrays"]:
        try:
            is_damaged = _test_chunks(store, name, checked_metadata(store, [name], root)[name], files)
        except DamageError:
            faults.append(f"{name}: the array is missing, or its metadata is damaged")
            continue
        count += len(is_damaged)
        faults += [f"{key}: fails its checksum" for key in is_damaged if is_damaged[key]]
        faults += [f"{name}: {lost[name]} chunks are missing"] if name in lost else []
    return Verdict(count, faults)


def _test_chunks(store: Store, key: str, metadata: Any, files: Collection[str]) -> dict[str, bool]:
    """Tell for each stored chunk of an array whether it is damaged."""
    array = StoredArray.open(ChunkReader(store.url), key, metadata)
    indices = sorted((chunk[1], file) for file in files if (chunk := chunk_index(file)) and chunk[0] == key)
    # Other files may have names like those of chunks.
    corners = {
        file: corner
        for index, file in indices
        if len(corner := tuple(i * length for i, length in zip(index, array.chunks, strict=False))) == len(index)
        and len(index) == len(array.shape)
        and all(start < length for start, length in zip(corner, array.shape, strict=True))
    }

    def is_damaged(file: str) -> bool:
        try:
            # One value is enough to have its whole chunk checked.
            array[corners[file]]
        except DamageError:
            return True
        return False

    return dict(zip(corners, parallel_map(is_damaged, list(corners)), strict=True))


def has_lost_files(store: Store, manifest: Mapping[str, Any]) -> bool:
    """Tell whether a complete store lacks chunks or arrays, as after a purge of a scratch disk."""
    files = store.folder.find()
    is_lacking = lost_chunks(manifest, files) or any(f"{name}/zarr.json" not in files for name in manifest["arrays"])
    return bool(is_lacking) and not is_rewritten(store, manifest)


def reopen(store: Store, job: Job, manifest: Mapping[str, Any], repair: bool) -> int:
    """Leave undone each block of `job` whose chunks are missing, or with `repair` fail their checksums.

    Return the number of arrays that have such chunks. A complete store that has none is left as it is.
    """
    present, is_complete = store.folder.find(), manifest["complete"]
    if is_complete and manifest["versions"]["distrecon"] != __version__:
        # Its blocks may have been cut differently, so only the whole can be computed again.
        if faults := verify(store).faults:
            store.create(job, manifest)
        return len({fault.partition(":")[0].partition("/")[0] for fault in faults})
    intact = _intact(store, job, present, repair, is_complete)
    done = _blocks_of(job, manifest) if is_complete else store.done(manifest["fingerprint"]).read()
    broken = {
        name
        for name, spec in job.arrays.items()
        if f"{spec.key(name)}/zarr.json" not in intact
        or (name in job.constants and not intact.issuperset(job.chunk_keys(name, Block())))
    }
    kept: dict[str, Done] = {}
    for stage in job.stages:
        kept[stage.name] = {}
        for index, notes in done.get(stage.name, {}).items():
            if index < len(stage.blocks):
                lacking = {n for n in stage.writes if not intact.issuperset(job.chunk_keys(n, stage.blocks[index]))}
                broken |= lacking
                kept[stage.name] |= {} if lacking else {index: notes}
        # A complete store has dropped the settings from the notes of single blocks, which later stages read.
        if is_complete and len(stage.blocks) == 1:
            del kept[stage.name]
    broken = {name for name in broken if not (is_complete and job.arrays[name].scratch)}
    if broken:
        store.done(manifest["fingerprint"]).replace(kept)
        # Until here the damage could still be found, had the run been stopped.
        store.write_manifest({**manifest, "complete": False, "state": "running"})
        store.folder.remove_files(sorted(present - intact))
        store.lay_out(job, intact)
    return len(broken)


def _blocks_of(job: Job, manifest: Mapping[str, Any]) -> dict[str, Done]:
    """List all blocks of a complete store as done."""
    return {s.name: dict(enumerate(manifest["notes"].get(s.name, [{}] * len(s.blocks)))) for s in job.stages}


def _intact(store: Store, job: Job, present: set[str], repair: bool, is_complete: bool) -> set[str]:
    """Drop the damaged files from those present. Without `repair`, only metadata is read, and damage raises."""
    intact, keys = set(present), {spec.key(name): name for name, spec in job.arrays.items()}
    found = store.folder.read_all_json([f"{key}/zarr.json" for key in keys if f"{key}/zarr.json" in present])
    root = store.root() if repair else {}
    for key, name in keys.items():
        expected, file = array_metadata(job.arrays[name], job.sizes), f"{key}/zarr.json"
        try:
            check_metadata(store, name, found.get(file, expected), expected | {"attributes": {}})
            if repair and is_complete and file in found and not job.arrays[name].scratch:
                # Attributes may hold the time of planning, so they are compared with their copy in the root.
                checked_metadata(store, [name], root)
        except DamageError:
            if not repair:
                raise
            intact.remove(file)
        if repair:
            intact -= {file for file, is_damaged in _test_chunks(store, key, expected, present).items() if is_damaged}
    return intact
