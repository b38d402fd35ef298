"""The table of regions that lies beside each result's maps. A rerun and the cohort's report read it from there."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from distrecon._version import __version__
from distrecon.display.result import opened
from distrecon.engine.store.folder import Folder
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.io.labels.names import find_names
from distrecon.io.ownership import check_replaceable, names_distrecon
from distrecon.storage import as_path, check_writable, is_location, version_of, write_whole
from distrecon.workflow.regions.statistics import Measured, Request, measure
from distrecon.workflow.regions.table import as_bytes, from_bytes, write_table

from .derivatives import GENERATED_BY, is_outcome, read_records, table_path

_DESCRIPTION = "Statistics of each map in each region, over the voxels that are valid"


@dataclass(frozen=True)
class ScanTable:
    cohort: Path
    record: Mapping[str, Any]

    @property
    def path(self) -> Path:
        return table_path(self.cohort, self.record["scan"].rpartition("_")[0], self.record["method"])

    @property
    def store(self) -> Store:
        return Store(self.cohort / self.record["store"])

    def update(self, request: Request) -> Measured:
        """Return the table on file if it answers this request. Otherwise measure one, and file it if possible."""
        if filed := self.answer(request):
            return filed
        stamp, result = _stamp(request), opened(self.store.url)
        rows, warnings = measure(result, request)
        content = as_bytes(rows.assign(**{key: self.record[key] for key in ("participant_id", "session_id", "scan")}))
        sidecar = {
            "Description": _DESCRIPTION,
            "Labels": str(request.labels) if is_location(request.labels) else "an array",
            "Warnings": warnings,
            "Request": stamp,
            "Result": result.attrs["fingerprint"],
            "Checksum": _digest(content),
            "GeneratedBy": GENERATED_BY,
        }
        if self._may_be_written():
            check_replaceable(self.path, "regions")
            check_replaceable(self.path.with_suffix(".json"), "sidecar")
            old = self._sidecar()
            write_whole(self.path, content)
            write_whole(self.path.with_suffix(".json"), f"{json.dumps((old or {}) | sidecar, indent=2)}\n".encode())
        return Measured(from_bytes(content), warnings)

    def answer(self, request: Request) -> Measured | None:
        return self.read(stamp) if (stamp := _stamp(request)) else None

    def read(self, stamp: str | None = None) -> Measured | None:
        """Read the table, or return None if it is damaged or belongs to an earlier result."""
        sidecar = self._sidecar()
        if sidecar is None or stamp not in (None, sidecar.get("Request")):
            return None
        with suppress(OSError, ValueError, InputError):
            content, manifest = self.path.read_bytes(), self.store.require_complete()
            if (sidecar.get("Result"), sidecar.get("Checksum")) == (manifest["fingerprint"], _digest(content)):
                return Measured(from_bytes(content), list(map(str, sidecar.get("Warnings") or ())))
        return None

    def remove_if_stale(self) -> None:
        """Delete the table of an earlier result, unless a user has changed it."""
        sidecar = self._sidecar()
        is_stale = sidecar and sidecar.get("Result") != self.store.require_complete()["fingerprint"]
        if sidecar and is_stale and self.path.is_file() and sidecar.get("Checksum") == _digest(self.path.read_bytes()):
            self.path.unlink()
            self.path.with_suffix(".json").unlink()

    def _sidecar(self) -> dict[str, Any] | None:
        content = Folder(str(self.path.parent)).read_json(self.path.with_suffix(".json").name)
        return content if names_distrecon(content) else None

    def _may_be_written(self) -> bool:
        """Tell whether the cohort's folder can be written. Someone else's may be read-only."""
        try:
            check_writable(self.path.parent)
        except InputError:
            return False
        return True


def scan_tables(cohort: Path) -> list[ScanTable]:
    """List the tables of all results that are done, whether or not they are on file."""
    records = [record for record in read_records(cohort).values() if is_outcome(record) and record["status"] == "done"]
    places = [(record, f"{record['scan']}/{record['method']}/{record['store']}") for record in records]
    return [ScanTable(cohort, record) for record, place in places if ".." not in place and place.startswith("sub-")]


def write_cohort_table(cohort: Path) -> bool:
    """Join the scans' tables into regions.tsv, so that runs for different participants make one. False if none."""
    if rows := [filed.rows for table in scan_tables(cohort) if (filed := table.read())]:
        write_table(pd.concat(rows, ignore_index=True), cohort / "regions.tsv", overwrite=True)
    return bool(rows)


def _stamp(request: Request) -> str | None:
    """Digest a request and the versions of its files. Return None if the labels are an array."""
    if not is_location(request.labels):
        return None
    labels = as_path(request.labels).absolute()
    given = [labels, find_names(labels) if request.names is None else request.names]
    try:
        versions = [(str(item), version_of(as_path(item))) if is_location(item) else item for item in given]
    except OSError:
        return None
    return _digest(repr([__version__, versions, list(request.maps)]).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
