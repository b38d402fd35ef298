"""The life of a job's store, on disk or at a URL. docs/store.md describes the format."""

import hashlib
import json
import os
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

from distrecon._version import __version__
from distrecon.engine.blocks import Block
from distrecon.engine.job import WORK, Job
from distrecon.engine.notes import StoredNotes
from distrecon.engine.progress import Progress
from distrecon.errors import DistreconError, InputError
from distrecon.io.text.json import standard
from distrecon.numerics.runtime.threads import parallel_map
from distrecon.storage import as_path, at_once, check_writable
from distrecon.storage.disk import is_partial

from . import lease
from .arrays import ChunkWriter, StoredArray, array_metadata
from .done import DoneFiles, count_done
from .folder import Folder, parsed
from .manifest import manifest_fault
from .migrations import FORMAT_VERSION, FORMAT_WITHOUT_RECORD, correction, method_revision, migrated

RECORD = "_distrecon"
"""The group whose attributes are the manifest. The root has a copy, which xarray clears when it adds an array."""
_RECORD_FILE, _ROOT_FILE, _ENDING_FILE = f"{RECORD}/zarr.json", "zarr.json", f"{WORK}/ending.json"
# A look at the manifest is trusted for the time of this many requests, and whoever replaces a store waits as long.
_TRUSTED_REQUESTS = 20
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
    """Its manifest says what made a store, and whether it is complete."""

    def __init__(self, location: str | os.PathLike[str]):
        self.url = str(as_path(location).absolute()).rstrip("/")
        self.folder = Folder(self.url)
        self._trusted_s = _TRUSTED_REQUESTS * self.folder.backend.latency_s
        self._seen: tuple[float, bytes | None, tuple[str, str] | None] = (-self._trusted_s, None, None)
        self._looking = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.url,)

    def __str__(self) -> str:
        return self.url

    def root(self) -> dict[str, Any]:
        root = self.folder.read_json(_ROOT_FILE)
        return root if isinstance(root, dict) else {}

    def manifest(self) -> dict[str, Any] | None:
        """Read the manifest. Return None unless distrecon made this store; a copy that xarray wrote is the user's."""
        return self._manifest_in(self.folder.read(_RECORD_FILE))

    def _manifest_in(self, record: bytes | None) -> dict[str, Any] | None:
        if record is None:
            attrs = self.root().get("attributes")
            manifest = self.checked(attrs) if isinstance(attrs, dict) and "distrecon_format" in attrs else None
            return manifest if manifest and manifest["distrecon_format"] == FORMAT_WITHOUT_RECORD else None
        group = parsed(record)
        return self.checked(group.get("attributes") if isinstance(group, dict) else None)

    def checked(self, attrs: Any) -> dict[str, Any]:
        """Validate a manifest of any released format, and return it as today's."""
        version = attrs.get("distrecon_format") if isinstance(attrs, dict) else None
        if version is not None and version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{self}: has store format {version!r:.40}, and this version of distrecon knows formats up to "
                f"{FORMAT_VERSION}. Upgrade distrecon"
            )
        if fault := "distrecon_format is missing" if version is None else manifest_fault(attrs):
            raise InputError(f"{self}: the store's zarr.json is damaged: {fault}. Remove the store, and make it again")
        return migrated(attrs)

    def require_manifest(self) -> dict[str, Any]:
        manifest = self.manifest()
        if manifest is None:
            raise InputError(f"{self}: {'not a store that distrecon made' if self.folder.list() else 'no such store'}")
        return manifest

    def require_complete(self, manifest: dict[str, Any] | None = None) -> dict[str, Any]:
        """Return the manifest of a complete store, and refuse any other."""
        manifest = manifest or self.require_manifest()
        if not manifest["complete"]:
            status = self.status(manifest)
            raise InputError(
                f"{self}: the store is unfinished, with {status.blocks_done} of {status.blocks_total} blocks done. "
                "Run the command that made it again"
            )
        return manifest

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        """Write the record and the root. A run that is killed between the two leaves a store that resumes."""
        record = _group(manifest)
        if manifest["complete"]:
            self.folder.write_json({_ROOT_FILE: record | {"consolidated_metadata": self._consolidated()}})
        self.folder.write_json({_RECORD_FILE: record})
        if not manifest["complete"]:
            self.folder.write_json({_ROOT_FILE: record})

    def check_place(self) -> dict[str, Any] | None:
        """Return the manifest if there is one, and refuse a place that holds anything else."""
        if (manifest := self.manifest()) is not None:
            return manifest
        check_writable(self.folder.path)
        others = [name for name in self.folder.list() if name not in (lease.NAME, RECORD) and not is_partial(name)]
        # A run that has just begun may have written the manifest meanwhile.
        if any(map(self.folder.holds, others)) and not self.manifest():
            raise InputError(f"{self}: exists, and is not a store that distrecon made. Choose another output")
        return None

    def next_step(self, job: Job, overwrite: bool) -> tuple[str, dict[str, Any]]:
        """Choose among "create", "replace", "resume" and "nothing", or refuse. Also return the manifest, if any."""
        manifest = self.check_place()
        if manifest is None:
            return "create", {}
        cause = (correction(manifest) if manifest["complete"] else None) or _difference(manifest, job)
        if cause is None and manifest["complete"]:
            return "nothing", manifest
        # Another version may cut or compute its blocks differently, so its unfinished work is begun again.
        if cause is None and manifest["state"] == "running" and manifest["versions"]["distrecon"] == __version__:
            return "resume", manifest
        if cause is not None and not overwrite:
            raise InputError(f"{self}: {cause}. Add --overwrite to replace it, or choose another output")
        results = {spec.key(name) for name, spec in job.arrays.items()}
        if foreign := set(filter(self.folder.holds, set(self.folder.list()) & results - set(manifest["arrays"]))):
            raise InputError(f"{self}: holds {min(foreign)!r}, which distrecon did not make and would overwrite")
        return "replace", manifest

    @contextmanager
    def lock(self, progress: Progress | None = None, dashboard: str | None = None) -> Iterator[lease.Lease]:
        self.check_place()
        with lease.Lease(self.url, dashboard).held(progress or Progress(quiet=True)) as held:
            yield held

    def create(self, job: Job, before: Mapping[str, Any]) -> None:
        """Lay out a job's arrays. Those of the manifest `before` are deleted, and no other file is."""
        old, names = before.get("arrays", []), [name for name, spec in job.arrays.items() if not spec.scratch]
        manifest = {
            **job.attrs,
            "distrecon_format": FORMAT_VERSION,
            "kind": job.kind,
            "complete": False,
            "state": "creating",
            "fingerprint": fingerprint_of(job),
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
        if before:
            time.sleep(self._trusted_s)
            at_once(self.folder.remove, [*set(self.folder.list()) & {*old, WORK}], self.url)
        self.lay_out(job)
        self.write_manifest({**manifest, "state": "running", "arrays": names})

    def lay_out(self, job: Job, intact: Collection[str] = ()) -> None:
        """Write the arrays' metadata and the job's constants, except for the files that are `intact`."""
        files, writer = {f"{WORK}/zarr.json": _group({})}, ChunkWriter(self.url)
        for name, spec in job.arrays.items():
            files[f"{spec.key(name)}/zarr.json"] = described = array_metadata(spec, job.sizes)
            if name in job.constants and not all(key in intact for key in job.chunk_keys(name, Block())):
                StoredArray.open(writer, spec.key(name), described).write(job.constants[name])
        self.folder.write_json({key: content for key, content in files.items() if key not in intact})
        writer.flush()

    def forget_progress(self) -> None:
        """Make the next run of the same job start afresh."""
        self.write_manifest({**self.require_manifest(), "complete": False, "state": "creating"})

    def discard(self) -> None:
        """Remove an unfinished store, and leave any files in it that distrecon did not make."""
        self.forget_progress()
        at_once(self.folder.remove, [*self.require_manifest()["arrays"], WORK], self.url)
        self.folder.remove_files([_ROOT_FILE])
        self.folder.remove(RECORD)

    def check_holds(self, fingerprint: str, state: str) -> None:
        """Raise if the store has moved on. A block may outlive its run, and a Dataset the result that it shows."""
        with self._looking:
            seen_at, content, found = self._seen
            if time.monotonic() - seen_at >= self._trusted_s or found != (fingerprint, state):
                seen_at, record = time.monotonic(), self.folder.read(_RECORD_FILE)
                # Every chunk asks, and parsing costs far more than reading.
                if record is None or record != content:
                    manifest = self._manifest_in(record)
                    found = (manifest["fingerprint"], manifest["state"]) if manifest else None
                self._seen = seen_at, record, found
        if found != (fingerprint, state):
            lost = "a worker cannot see this store. Use a shared file system or a URL"
            cause = "another run has replaced or finished this store" if found else lost
            stale = "was replaced or removed after this result was opened. Open it again"
            raise DistreconError(f"{self}: {stale if state == 'complete' else cause}")

    def check_visible(self, token: str) -> None:
        """Check, on a worker, that this is the store whose lock has this token."""
        try:
            for attempt in range(1, 4):
                if lease.token_of(self.url) == token:
                    return
                # A network file system may be slow to show the lock.
                time.sleep(0.3 * attempt)
            cause = "Use a shared file system, or a URL with the same endpoint and credentials"
        except Exception as error:
            cause = str(error)
        raise DistreconError(f"{self}: a worker cannot see this store. {cause}")

    def done(self, fingerprint: str) -> DoneFiles:
        return DoneFiles(self.folder, fingerprint)

    def note_ending(self, ending: Mapping[str, str] | None) -> None:
        """Record why a run left the store unfinished, or with None remove that record."""
        if ending is None:
            self.folder.remove_files([_ENDING_FILE])
        else:
            self.folder.write_json({_ENDING_FILE: ending})

    def ending(self) -> Any:
        return self.folder.read_json(_ENDING_FILE)

    def finish(self, job: Job, notes: Mapping[str, list[StoredNotes]]) -> None:
        """Mark the store as complete, with the notes of all its blocks."""
        manifest, written, present = self.require_manifest(), job.written_chunks(), self.folder.find()
        if lost := sorted(name for name, keys in written.items() if keys - present):
            raise DistreconError(f"{self}: chunks of {lost[0]!r} were deleted during the run. The same command resumes")
        manifest["notes"] = {}
        for stage, blocks in notes.items():
            kept = [dict(block) for block in blocks]
            for block in kept:
                manifest["settings"] |= block.pop("settings", {})
                manifest["warnings"] += block.pop("warnings", [])
            if any(kept):
                manifest["notes"][stage] = kept
        manifest["chunks"] = {name: len(written[name]) for name in manifest["arrays"]}
        manifest |= {"complete": True, "state": "complete", "warnings": list(dict.fromkeys(manifest["warnings"]))}
        self.write_manifest(manifest)
        self._remove_work()

    def _remove_work(self) -> None:
        if not self.folder.backend.latency_s:
            # Deleting gigabytes of files keeps a core busy for seconds.
            parallel_map(self.folder.remove, [f"{WORK}/{name}" for name in self.folder.list(WORK)])
        self.folder.remove(WORK)

    def tidy(self, manifest: Mapping[str, Any]) -> None:
        """Restore what a complete store lacks after a killed run, after xarray added an array, or in format 1."""
        names, root = self.folder.list(), self.root()
        attrs = root["attributes"] if isinstance(root.get("attributes"), dict) else {}
        # Someone else's store may be read-only.
        with suppress(OSError):
            if WORK in names:
                self._remove_work()
            if RECORD not in names:
                self.folder.write_json({_RECORD_FILE: _group(attrs)})
            if attrs.get("fingerprint") != manifest["fingerprint"] or not root.get("consolidated_metadata"):
                restored = _group({**attrs, **manifest}) | {"consolidated_metadata": self._consolidated()}
                self.folder.write_json({_ROOT_FILE: restored})

    def _consolidated(self) -> dict[str, Any]:
        """Gather the metadata of all arrays, a user's included. Zarr's own walk warns of each other file."""

        def nodes_in(group: str) -> Iterator[tuple[str, Any]]:
            names = sorted(set(self.folder.list(group)) - {_ROOT_FILE, lease.NAME, WORK, RECORD})
            keys = [f"{group}/{name}".lstrip("/") for name in names]
            for key, node in zip(
                keys, self.folder.read_all_json([f"{key}/zarr.json" for key in keys]).values(), strict=True
            ):
                kind = node.get("node_type") if isinstance(node, dict) else None
                if kind == "array":
                    yield key, node
                elif kind == "group":
                    yield key, node | {"consolidated_metadata": _inline({})}
                    yield from nodes_in(key)

        return _inline(dict(nodes_in("")))

    def status(self, manifest: Mapping[str, Any] | None = None) -> Status:
        # The blocks first: if the run finishes and removes their record meanwhile, the manifest then says so.
        done, manifest = count_done(self.folder), manifest or self.require_manifest()
        stages = []
        for stage in manifest["stages"]:
            marked = min(done[stage["name"]], stage["blocks"])
            count = {"complete": stage["blocks"], "running": marked}.get(manifest["state"], 0)
            stages.append({"name": stage["name"], "blocks_done": count, "blocks_total": stage["blocks"]})
        finished, total = (sum(stage[key] for stage in stages) for key in ("blocks_done", "blocks_total"))
        return Status(manifest["kind"], manifest["complete"], finished, total, stages, manifest["warnings"])


def chunk_index(key: str) -> tuple[str, tuple[int, ...]] | None:
    """Split the path of a chunk into that of its array and its index. Return None for any other file."""
    array, is_chunk, index = f"{key}/".partition("/c/")
    numbers = index.split("/")[:-1]
    return (array, tuple(map(int, numbers))) if is_chunk and all(map(str.isdecimal, numbers)) else None


def lost_chunks(manifest: Mapping[str, Any], files: Collection[str]) -> dict[str, int]:
    """Count, by array, the chunks that a complete store with these files has lost."""
    counts = Counter(chunk[0] for chunk in map(chunk_index, files) if chunk)
    return {name: count - counts[name] for name, count in manifest.get("chunks", {}).items() if count > counts[name]}


def fingerprint_of(job: Job) -> str:
    content = json.dumps([job.request, method_revision(job.kind)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:32]


def _group(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": standard(dict(attrs))}


def _inline(nodes: dict[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": nodes}


@cache
def _versions() -> dict[str, str]:
    versions = {"distrecon": __version__}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _difference(manifest: Mapping[str, Any], job: Job) -> str | None:
    """Explain how a store's request differs from a job's, if it does."""
    old, new = manifest["request"], job.request
    if old["kind"] != new["kind"]:
        return f"holds a {old['kind']} result"
    if old["inputs"] != new["inputs"]:
        changed = [e["name"] for e, pair in zip(job.inputs, new["inputs"], strict=True) if pair not in old["inputs"]]
        return "was made from other inputs" + (f" ({changed[0]} is new or has changed)" if changed else "")
    for name, value in new["settings"].items():
        if (before := old["settings"].get(name)) != value:
            return f"was made with other settings ({name} was {before}, and is now {value})"
    return None
