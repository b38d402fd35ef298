"""The Zarr store of a job, on disk or at a URL. docs/store.md describes the format."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fsspec
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from distrecon._version import __version__
from distrecon.errors import DistreconError, InputError

from .job import Job, Notes

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_WORK = "_work"
_DONE = f"{_WORK}/done"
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
        url = os.fspath(location).removeprefix("file://")
        self.local = "://" not in url
        if not self.local and re.search(r"://[^/]*@|\?", url):
            raise InputError("a store's URL must not hold credentials or a query; set them in the environment")
        if not self.local and re.search(r"[*\[]", url):
            # fsspec would take these as wildcards, and so reach other stores.
            raise InputError(f"{url}: a store's URL must not hold * or [")
        self.url = str(Path(url).expanduser().absolute()) if self.local else url.rstrip("/")

    def __str__(self) -> str:
        return self.url

    def _files(self) -> tuple[Any, str]:
        if self.local:
            return fsspec.filesystem("file", auto_mkdir=True), self.url
        try:
            return fsspec.url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            hint = 'run pip install ".[cloud]" in a clone of distrecon' if self.url.startswith("s3") else error
            raise InputError(f"{self}: this kind of URL needs another package: {hint}") from None
        except ValueError as error:
            raise InputError(f"{self}: {error}") from None

    def _zarr(self) -> Any:
        return Path(self.url) if self.local else self.url

    def _read_json(self, key: str) -> Any:
        files, root = self._files()
        try:
            return json.loads(files.cat_file(f"{root}/{key}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            return None

    def _list(self, key: str = "") -> list[str]:
        files, root = self._files()
        folder = f"{root}/{key}".rstrip("/")
        try:
            return [name.rstrip("/").rsplit("/", 1)[-1] for name in files.ls(folder, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _remove(self, key: str) -> None:
        files, root = self._files()
        with suppress(FileNotFoundError):
            files.rm(f"{root}/{key}", recursive=True)

    def manifest(self) -> dict[str, Any] | None:
        """None unless distrecon made this store."""
        root = self._read_json("zarr.json")
        attrs = root.get("attributes") if isinstance(root, dict) else None
        if not isinstance(attrs, dict) or "distrecon_format" not in attrs:
            return None
        if attrs["distrecon_format"] != FORMAT_VERSION:
            raise InputError(
                f"{self}: has store format {attrs['distrecon_format']}, and this version of distrecon "
                f"knows format {FORMAT_VERSION}. Upgrade distrecon"
            )
        return attrs

    def _require_manifest(self) -> dict[str, Any]:
        manifest = self.manifest()
        if manifest is None:
            raise InputError(f"{self}: {'not a store that distrecon made' if self._list() else 'no such store'}")
        return manifest

    def _write_manifest(self, manifest: Mapping[str, Any]) -> None:
        """In one write, so that a reader sees the old manifest or the new one."""
        files, root = self._files()
        content = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": manifest}, indent=1).encode()
        if self.local:
            partial = Path(root, "zarr.json.partial")
            files.pipe_file(str(partial), content)
            partial.replace(Path(root, "zarr.json"))
        else:
            files.pipe_file(f"{root}/zarr.json", content)

    def next_step(self, job: Job, overwrite: bool) -> str:
        """One of "create", "replace", "resume" and "nothing"; an InputError if the job may not write here."""
        manifest = self.manifest()
        names = set(self._list()) - {"zarr.json.partial"}
        if self.local:
            nearest = next(path for path in (Path(self.url), *Path(self.url).parents) if path.exists())
            if not nearest.is_dir():
                raise InputError(f"{self}: {nearest} is a file, and a store is a folder. Choose another output")
        if manifest is None:
            if names:
                raise InputError(f"{self}: exists, and is not a store that distrecon made. Choose another output")
            return "create"
        cause = _difference(manifest, job)
        if cause is None and manifest["complete"]:
            return "nothing"
        if cause is None and manifest["state"] == "running":
            return "resume"
        if cause is not None and not overwrite:
            raise InputError(f"{self}: {cause}. Add --overwrite to replace it, or choose another output")
        if foreign := (names & set(job.arrays)) - set(manifest["arrays"]):
            raise InputError(f"{self}: holds {min(foreign)!r}, which distrecon did not make and would overwrite")
        return "replace"

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep a second run on this machine out. The system lets go when the process ends, however it does."""
        if not self.local or os.name != "posix":
            yield
            return
        import fcntl

        try:
            Path(self.url).mkdir(parents=True, exist_ok=True)
            folder = os.open(self.url, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{self}: cannot be written: {error.strerror}") from None
        try:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self}: another run is writing this store") from None
            except OSError:
                pass  # Some network file systems have no locks.
            yield
        finally:
            os.close(folder)

    def create(self, job: Job) -> None:
        """Lay out the job's arrays, in place of those that the store's last job made, and no others."""
        old = (self.manifest() or {}).get("arrays", [])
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
        self._write_manifest(manifest)
        for name in set(self._list()) & {*old, _WORK}:
            self._remove(name)
        zarr.create_group(self._zarr(), path=_WORK)
        for name, spec in job.arrays.items():
            default_fill = np.nan if np.dtype(spec.dtype).kind in "fc" else 0
            compressors: list[Any] = [] if spec.scratch else [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]
            zarr.create_array(
                self._zarr(),
                name=_key(name, spec.scratch),
                shape=tuple(job.sizes[dim] for dim in spec.dims),
                dtype=spec.dtype,
                chunks=spec.chunks(job.sizes),
                filters=[TransposeCodec(order=range(len(spec.dims))[::-1])] if spec.fortran else None,
                compressors=[*compressors, Crc32cCodec()],
                fill_value=default_fill if spec.fill is None else spec.fill,
                dimension_names=spec.dims,
                attributes=dict(spec.attrs),
            )
            if name in job.constants:
                self.array(name, scratch=spec.scratch, fortran=spec.fortran)[...] = job.constants[name]
        self._write_manifest({**manifest, "state": "running", "arrays": names})

    def forget_progress(self) -> None:
        """Make the next run of the same job start afresh."""
        self._write_manifest({**self._require_manifest(), "complete": False, "state": "creating"})

    def array(self, name: str, *, scratch: bool = False, fortran: bool = False) -> Any:
        found = zarr.open_array(self._zarr(), path=_key(name, scratch), mode="r+", zarr_format=3)
        # Looking for chunks that equal the fill value costs more than writing them.
        config: Any = {"order": "F" if fortran else "C", "write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, config))

    def check_running(self, fingerprint: str) -> None:
        """A block may outlive its client, and must not write into what a later run has made of the store."""
        manifest = self.manifest()
        if manifest is None:
            raise DistreconError(f"{self}: a worker cannot see this store. Use a shared file system or a URL")
        if (manifest["fingerprint"], manifest["state"]) != (fingerprint, "running"):
            raise DistreconError(f"{self}: another run has replaced or finished this store")

    def mark_done(self, stage: str, block: int, notes: Notes) -> None:
        files, root = self._files()
        files.pipe_file(f"{root}/{_DONE}/{stage}.{block}", json.dumps(notes).encode())

    def done(self) -> dict[str, dict[int, Notes]]:
        """The notes of finished blocks, by stage and block. A marker that was cut short does not count."""
        found: dict[str, dict[int, Notes]] = {}
        for name in self._list(_DONE):
            stage, _, block = name.rpartition(".")
            if block.isdecimal() and isinstance(notes := self._read_json(f"{_DONE}/{name}"), dict):
                found.setdefault(stage, {})[int(block)] = notes
        return found

    def finish(self, notes: Mapping[str, list[Notes]]) -> None:
        manifest = self._require_manifest()
        manifest["notes"] = {}
        for stage, blocks in notes.items():
            kept = [dict(block) for block in blocks]
            for block in kept:
                manifest["settings"] |= block.pop("settings", {})
                manifest["warnings"] += block.pop("warnings", [])
            if any(kept):
                manifest["notes"][stage] = kept
        manifest |= {"complete": True, "state": "complete", "warnings": list(dict.fromkeys(manifest["warnings"]))}
        self._write_manifest(manifest)
        self.tidy()

    def tidy(self) -> None:
        """The last steps for a complete store, which a run that was killed during them has left undone."""
        if _WORK in self._list():
            self._remove(_WORK)
        if not self._read_json("zarr.json").get("consolidated_metadata"):
            with warnings.catch_warnings():
                # That consolidation is not yet in the Zarr 3 specification, and that users keep files here.
                warnings.simplefilter("ignore", UserWarning)
                zarr.consolidate_metadata(self._zarr(), zarr_format=3)

    def status(self) -> Status:
        # Markers first: if the run finishes and removes them meanwhile, the manifest then says so.
        done = self.done() if self.manifest() else {}
        manifest = self._require_manifest()
        stages = []
        for stage in manifest["stages"]:
            count = {"complete": stage["blocks"], "running": len(done.get(stage["name"], ()))}.get(manifest["state"], 0)
            stages.append({"name": stage["name"], "blocks_done": count, "blocks_total": stage["blocks"]})
        finished, total = (sum(stage[key] for stage in stages) for key in ("blocks_done", "blocks_total"))
        return Status(manifest["kind"], manifest["complete"], finished, total, stages, manifest["warnings"])

    def require_complete(self) -> dict[str, Any]:
        """The manifest of a complete store, and an InputError for anything else."""
        manifest = self._require_manifest()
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

        self.require_complete()
        consolidated = bool(self._read_json("zarr.json").get("consolidated_metadata"))
        chunks: Any = {} if chunked else None
        return xr.open_zarr(self._zarr(), chunks=chunks, consolidated=consolidated, zarr_format=3)


def _key(name: str, scratch: bool) -> str:
    return f"{_WORK}/{name}" if scratch else name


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
        if old["settings"].get(name) != value:
            return f"was made with other settings ({name} was {old['settings'].get(name)}, and is now {value})"
    if not manifest["complete"] and manifest["versions"]["distrecon"] != __version__:
        return (
            f"was begun by distrecon {manifest['versions']['distrecon']}, whose blocks may differ from this version's"
        )
    return None
