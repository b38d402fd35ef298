"""The Zarr store of a job, on disk or at a URL. docs/store.md describes the format."""

from __future__ import annotations

import json
import os
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

from distrecon._version import __version__
from distrecon.engine.job import Job
from distrecon.engine.notes import StoredNotes
from distrecon.engine.progress import Progress
from distrecon.errors import DistreconError, InputError
from distrecon.io.text.json import standard
from distrecon.locations import as_path, at_once, check_writable, is_partial, is_url
from distrecon.numerics.runtime.threads import parallel_map

from . import lease
from .chunk_files import ChunkFiles, DiskFiles, ObjectFiles, Place
from .chunks import Chunks
from .damage import DamageError, reading_chunks, reading_metadata
from .done import DoneFiles
from .folder import WORK, Folder, parsed
from .manifest import manifest_fault
from .zarr_layout import array_files, consolidated, spec_in

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_ENDING = f"{WORK}/ending.json"
# At a URL, a worker that has seen the run going on writes for this long before it looks again.
_TRUSTED_SECONDS = 3.0
_LIBRARIES = ("numpy", "scipy", "numba", "ducc0", "zarr", "xarray", "dask", "distributed", "nibabel")


@dataclass(frozen=True)
class Status:
    """How far a store has come."""

    kind: str
    complete: bool
    blocks_done: int
    blocks_total: int
    stages: list[dict[str, Any]]
    """Each with its name, blocks_done and blocks_total."""
    warnings: list[str]


class Store:
    """The root's attributes are the manifest: they say whose store it is, and whether it is complete."""

    def __init__(self, location: str | os.PathLike[str]):
        path = as_path(location)
        self.local = not is_url(path)
        self.url = str(path.absolute()) if self.local else str(location).rstrip("/")
        self.folder = Folder(self.url)
        self._running: tuple[str, bytes | None] | None = None
        self._running_at, self._asking = -_TRUSTED_SECONDS, threading.Lock()
        self._memory: dict[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.url,)

    def __str__(self) -> str:
        return self.url

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """Within, the metadata of a store at a URL is read once, and once more when the lock is taken."""
        if self.local or self._memory is not None:
            yield
            return
        self._memory = {}
        try:
            yield
        finally:
            self._memory = None

    def _root(self) -> Any:
        memory = {} if self._memory is None else self._memory
        if "root" not in memory:
            memory["root"] = self.folder.read("zarr.json")
        return parsed(memory["root"])

    def _write_root(self, root: Mapping[str, Any]) -> None:
        self.folder.write_whole("zarr.json", content := json.dumps(root, indent=1).encode())
        if self._memory is not None:
            nodes = root.get("consolidated_metadata", {}).get("metadata", {})
            self._memory = {"root": content} | {f"{name}/zarr.json": json.dumps(node) for name, node in nodes.items()}

    def manifest(self) -> dict[str, Any] | None:
        """None unless distrecon made this store."""
        return self._manifest_in(self._root())

    def _manifest_in(self, root: Any) -> dict[str, Any] | None:
        attrs = root.get("attributes") if isinstance(root, dict) else None
        if not isinstance(attrs, dict) or "distrecon_format" not in attrs:
            return None
        if attrs["distrecon_format"] != FORMAT_VERSION:
            raise InputError(
                f"{self}: has store format {attrs['distrecon_format']!r:.40}, and this version of distrecon "
                f"knows format {FORMAT_VERSION}. Upgrade distrecon"
            )
        if fault := manifest_fault(attrs):
            raise InputError(f"{self}: the store's zarr.json is damaged: {fault}. Remove the store, and make it again")
        return attrs

    def require_manifest(self) -> dict[str, Any]:
        manifest = self.manifest()
        if manifest is None:
            raise InputError(f"{self}: {'not a store that distrecon made' if self.folder.list() else 'no such store'}")
        return manifest

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        self._write_root({"zarr_format": 3, "node_type": "group", "attributes": standard(manifest)})

    def check_place(self) -> dict[str, Any] | None:
        """The manifest, if there is one; an InputError if this place is not for a store."""
        manifest = self.manifest()
        if manifest is not None or "is free" in (self._memory or ()):
            return manifest
        check_writable(as_path(self.url))
        others = [name for name in self.folder.list() if name != lease.NAME and not is_partial(name, "zarr.json")]
        # A run that has just begun may have written the manifest meanwhile.
        if any(map(self.folder.holds, others)) and not self._manifest_in(self.folder.read_json("zarr.json")):
            raise InputError(f"{self}: exists, and is not a store that distrecon made. Choose another output")
        if self._memory is not None:
            self._memory["is free"] = True
        return None

    def next_step(self, job: Job, overwrite: bool) -> str:
        """One of "create", "replace", "resume" and "nothing"; an InputError if the job may not write here."""
        manifest = self.check_place()
        if manifest is None:
            return "create"
        cause = _difference(manifest, job)
        if cause is None and manifest["complete"]:
            return "nothing"
        # Another version's blocks may be cut or computed otherwise, so its unfinished work is begun again.
        if cause is None and manifest["state"] == "running" and manifest["versions"]["distrecon"] == __version__:
            return "resume"
        if cause is not None and not overwrite:
            raise InputError(f"{self}: {cause}. Add --overwrite to replace it, or choose another output")
        if foreign := set(
            filter(self.folder.holds, set(self.folder.list()) & set(job.arrays) - set(manifest["arrays"]))
        ):
            raise InputError(f"{self}: holds {min(foreign)!r}, which distrecon did not make and would overwrite")
        return "replace"

    @contextmanager
    def lock(self, progress: Progress | None = None, dashboard: str | None = None) -> Iterator[lease.Lease]:
        self.check_place()
        with lease.Lease(self.url, dashboard).held(progress or Progress(quiet=True)) as held:
            if self._memory:
                self._memory = {key: True for key in self._memory if key == "is free"}
            yield held

    def create(self, job: Job) -> None:
        """Lay out the job's arrays, in place of those that the store's last job made, and no others."""
        before = self.manifest()
        old = (before or {}).get("arrays", [])
        names = [name for name, spec in job.arrays.items() if not spec.scratch]
        manifest = {
            **job.attrs,
            "distrecon_format": FORMAT_VERSION,
            "kind": job.kind,
            "complete": False,
            "state": "creating",
            "fingerprint": job.fingerprint,
            "request": job.request,
            "settings": job.settings,
            "inputs": job.inputs,
            "inferred": job.inferred,
            "warnings": job.warnings,
            "versions": _versions(),
            "stages": [{"name": stage.name, "blocks": len(stage.blocks)} for stage in job.stages],
            "arrays": sorted({*old, *names}),
        }
        self.write_manifest(manifest)
        if before is not None:
            if not self.local and not before["complete"]:
                time.sleep(_TRUSTED_SECONDS)
            at_once(self.folder.remove, [*set(self.folder.list()) & {*old, WORK}], self.url)
        self.create_arrays(job, [*job.arrays])
        self.write_manifest({**manifest, "state": "running", "arrays": names})

    def create_work(self, job: Job) -> None:
        """Empty scratch arrays, and no block done."""
        self.folder.remove(WORK)
        self.create_arrays(job, [name for name, spec in job.arrays.items() if spec.scratch])

    def create_arrays(self, job: Job, names: Sequence[str]) -> None:
        """At a URL, scratch that blocks write goes into packs, and is no array of Zarr's."""
        files = {f"{WORK}/zarr.json": json.dumps({"zarr_format": 3, "node_type": "group"}).encode()}
        for name in names:
            if self.local or name in job.constants or not job.arrays[name].scratch:
                files |= array_files(job, name, key_of(name, job.arrays[name].scratch))
        self.folder.write_all(files)

    def forget_progress(self) -> None:
        """Make the next run of the same job start afresh."""
        self.write_manifest({**self.require_manifest(), "complete": False, "state": "creating"})

    def array(self, name: str, *, scratch: bool = False, whole: bool = True) -> Any:
        """Zarr's. In a complete store it must be as it was left, and if `whole` have every chunk."""
        if scratch:
            return self._open_array(key_of(name, True), self.folder.read(f"{WORK}/{name}/zarr.json"), False)
        return self.arrays([name], whole=whole)[name]

    def arrays(self, names: Sequence[str], *, quick: bool = False, whole: bool = True) -> dict[str, Any]:
        """Several, with few requests. With `quick`, those that are laid out as they were made come as `Chunks`."""
        root, memory = self._root(), {} if self._memory is None else self._memory
        unread = [key for name in names if (key := f"{name}/zarr.json") not in memory]
        memory |= zip(unread, self.folder.read_all(unread), strict=True)
        found = {name: self._open_array(name, memory[f"{name}/zarr.json"], quick) for name in names}
        if (manifest := self._manifest_in(root)) is None or not manifest["complete"]:
            return found
        counts = self._chunk_counts(names) if whole else None
        for name in names:
            with reading_metadata(self, f"the array {name!r}"):
                copies = (root.get("consolidated_metadata") or {"metadata": {}})["metadata"]
                if copies and (own := json.loads(memory[f"{name}/zarr.json"])) != copies[name]:
                    from .zarr_arrays import agree

                    if not agree(own, copies[name]):
                        raise ValueError("it differs from its copy in the root")
                # A copy by xarray bears this mark or is not consolidated, and has chunks of its own choosing.
                is_copy = not copies or any("_FillValue" in copy.get("attributes", ()) for copy in copies.values())
            # A lost chunk would read as the fill value.
            if counts and not is_copy and (lost := manifest.get("chunks", {}).get(name, 0) - counts[name]) > 0:
                raise DamageError(self.url, f"{lost} chunks of {name!r} are missing")
        return found

    def _open_array(self, key: str, content: bytes | None, quick: bool) -> Any:
        with reading_metadata(self, f"the array {key.rpartition('/')[2]!r}"):
            metadata = json.loads(content or b"")
            if quick and (own := spec_in(metadata)):
                return Chunks.of_spec(self.chunk_files(), key, *own, whole=False)
            from .zarr_arrays import open_array

            return open_array(self.url, key, metadata, fortran=quick)

    def chunk_files(self, packed: Mapping[str, Place] | None = None, fingerprint: str = "") -> ChunkFiles:
        """Those of a run may be written. An unfinished store that was copied from a URL to a disk has packs too."""
        if self.local and not packed:
            return DiskFiles(self.url)
        return ObjectFiles(self.folder, packed or {}, partial(self.check_running, fingerprint))

    def check_visible(self, token: str) -> None:
        """On a worker: that this is the same store in which the run's lock has this token."""
        try:
            for attempt in range(1, 4):
                if lease.token_of(self.url) == token:
                    return
                # The lock may be in the middle of a write, or a network file system slow to show it.
                time.sleep(0.3 * attempt)
            cause = "Use a shared file system or a URL" if self.local else "Check its endpoint and credentials"
        except Exception as error:
            cause = str(error)
        raise DistreconError(f"{self}: a worker cannot see this store. {cause}")

    def check_running(self, fingerprint: str) -> None:
        """A block may outlive its client, and must not write into what a later run has made of the store."""
        with self._asking:
            if not self.local and self._running and time.monotonic() - self._running_at < _TRUSTED_SECONDS:
                return
            asked, content = time.monotonic(), self.folder.read("zarr.json")
            # Every write of every block asks, and parsing costs far more than reading.
            if (fingerprint, content) != self._running:
                manifest = self._manifest_in(parsed(content))
                if manifest is None:
                    raise DistreconError(f"{self}: a worker cannot see this store. Use a shared file system or a URL")
                if (manifest["fingerprint"], manifest["state"]) != (fingerprint, "running"):
                    raise DistreconError(f"{self}: another run has replaced or finished this store")
            self._running, self._running_at = (fingerprint, content), asked

    def done(self, fingerprint: str | None = None) -> DoneFiles:
        return DoneFiles(self.folder, fingerprint or self.require_manifest()["fingerprint"])

    def note_ending(self, ending: Mapping[str, str] | None) -> None:
        """Why the last run left the store unfinished; None as the next one begins."""
        if ending is None:
            self.folder.remove_files([_ENDING])
        else:
            self.folder.write(_ENDING, json.dumps(ending).encode())

    def ending(self) -> Any:
        return self.folder.read_json(_ENDING)

    def chunks(self, name: str, scratch: bool = False) -> set[tuple[int, ...]]:
        """The indices of those that are stored."""
        keys = (key.split("/") for key in self.folder.find(key_of(name, scratch)))
        return {tuple(map(int, key[1:])) for key in keys if _is_chunk(key)}

    def _chunk_counts(self, names: Sequence[str]) -> dict[str, int]:
        if self.local or len(names) == 1:
            return {name: len(self.chunks(name)) for name in names}
        found = Counter(name for name, *key in (path.split("/") for path in self.folder.find()) if _is_chunk(key))
        return {name: found[name] for name in names}

    def finish(self, notes: Mapping[str, list[StoredNotes]]) -> None:
        manifest = self.require_manifest()
        manifest["notes"] = {}
        for stage, blocks in notes.items():
            kept = [dict(block) for block in blocks]
            for block in kept:
                manifest["settings"] |= block.pop("settings", {})
                manifest["warnings"] += block.pop("warnings", [])
            if any(kept):
                manifest["notes"][stage] = kept
        manifest["chunks"] = self._chunk_counts(manifest["arrays"])
        manifest |= {"complete": True, "state": "complete", "warnings": list(dict.fromkeys(manifest["warnings"]))}
        # One write makes it complete and consolidated, so that a run which is killed leaves both or neither.
        root = {"zarr_format": 3, "node_type": "group", "attributes": standard(manifest)}
        self._write_root(root | {"consolidated_metadata": consolidated(self.folder)})
        self._remove_work()

    def _remove_work(self) -> None:
        if self.local:
            # Freeing gigabytes of files keeps a core busy for seconds.
            parallel_map(self.folder.remove, [f"{WORK}/{name}" for name in self.folder.list(WORK)])
        self.folder.remove(WORK)

    def tidy(self) -> None:
        """The last steps for a complete store, which a run that was killed during them has left undone."""
        if WORK in self.folder.list():
            self._remove_work()
        if not (root := self._root()).get("consolidated_metadata"):
            self._write_root(root | {"consolidated_metadata": consolidated(self.folder)})

    def status(self, *, glance: bool = False) -> Status:
        """A `glance` lists the record of finished blocks without reading it, and so counts what was cut short."""
        # The record first: if the run finishes and removes it meanwhile, the manifest then says so.
        if glance:
            done = DoneFiles(self.folder, "").count()
        else:
            done = Counter({stage: len(blocks.notes) for stage, blocks in self.done().read().items()})
        manifest = self.require_manifest()
        stages = []
        for stage in manifest["stages"]:
            marked = min(done[stage["name"]], stage["blocks"])
            count = {"complete": stage["blocks"], "running": marked}.get(manifest["state"], 0)
            stages.append({"name": stage["name"], "blocks_done": count, "blocks_total": stage["blocks"]})
        finished, total = (sum(stage[key] for stage in stages) for key in ("blocks_done", "blocks_total"))
        return Status(manifest["kind"], manifest["complete"], finished, total, stages, manifest["warnings"])

    def require_complete(self) -> dict[str, Any]:
        """The manifest of a complete store, and an InputError for anything else."""
        manifest = self.require_manifest()
        if not manifest["complete"]:
            status = self.status()
            raise InputError(
                f"{self}: the store is unfinished, with {status.blocks_done} of {status.blocks_total} blocks done. "
                "Run the command that made it again"
            )
        return manifest

    def open(self, chunked: bool = True) -> xr.Dataset:
        """A complete store, read lazily: through Dask if `chunked`."""
        import xarray as xr

        from .zarr_arrays import zarr_store

        with self.remembering():
            self.arrays(self.require_complete()["arrays"])
            is_consolidated = bool(self._root().get("consolidated_metadata"))
        chunks: Any = {} if chunked else None
        with reading_metadata(self, "an array"), reading_chunks(self, "a coordinate"):
            return xr.open_zarr(zarr_store(self.url), chunks=chunks, consolidated=is_consolidated, zarr_format=3)


def _is_chunk(key: Sequence[str]) -> bool:
    """Of the parts of a path below an array."""
    return key[:1] == ["c"] and all(map(str.isdecimal, key[1:]))


def key_of(name: str, scratch: bool) -> str:
    return f"{WORK}/{name}" if scratch else name


@cache
def _versions() -> dict[str, str]:
    versions = {"distrecon": __version__}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _difference(manifest: Mapping[str, Any], job: Job) -> str | None:
    """Why the store is not this job's, in words."""
    old, new = manifest["request"], job.request
    if old["kind"] != new["kind"]:
        return f"holds a {old['kind']} result"
    if old["inputs"] != new["inputs"]:
        changed = [e["name"] for e, pair in zip(job.inputs, new["inputs"], strict=True) if pair not in old["inputs"]]
        return "was made from other inputs" + (f" ({changed[0]} is new or has changed)" if changed else "")
    for name, value in new["settings"].items():
        # A release that lacked a setting ran as if it were switched off.
        if old["settings"].get(name) != value and (name in old["settings"] or value not in (False, "none")):
            return f"was made with other settings ({name} was {old['settings'].get(name)}, and is now {value})"
    return None
