"""Follows a cohort's output folder: the records of the scans that have ended, and the work lists of the rest."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from distrecon.engine.cluster.dashboard import plain_link
from distrecon.engine.store.folder import Folder
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError
from distrecon.workflow.cohort.pending import SUFFIX, Entry, entries

from .liveness import Pace, Pulse, ending_of
from .preview import Preview
from .snapshot import Row, Snapshot
from .store import StoreWatch

# Each costs a few requests at every look.
_MOST_STORES = 16


class CohortWatch:
    def __init__(self, output: Path):
        self._output, self._logs = output, Folder(str(output / "logs"))
        self._records: dict[tuple[str, str], Any] = {}
        self._pulses: dict[str, Pulse] = defaultdict(Pulse)
        self._stores: dict[str, StoreWatch] = {}
        self._pace = Pace()
        self._preview: Preview | None = None
        self._untitled: Preview | None = None

    def look(self, with_preview: bool = True) -> Snapshot:
        # Work lists first: a scan leaves its list only once its record is written.
        found = {name: self._logs.read_json(name) for name in self._logs.list() if name.endswith(SUFFIX)}
        worklists = {name: worklist for name, worklist in found.items() if isinstance(worklist, dict)}
        live = {n: r for n, r in worklists.items() if "ending" not in r and self._pulses[n].is_alive(r)}
        pending = {e.name: e for r in worklists.values() for key in ("waiting", "running") for e in entries(r, key)}
        running = [entry for worklist in live.values() for entry in entries(worklist, "running")]
        with ThreadPoolExecutor(8) as pool:
            records = {name: record for name, record in self._read_records(pool).items() if name not in pending}
            self._stores = {e.store: self._watch(e.store) for e in running[:_MOST_STORES] if _is_inside(e.store)}
            stages = dict(zip(self._stores, pool.map(_stage, self._stores.values()), strict=True))
        if not records and not worklists:
            return Snapshot(str(self._output), "waiting")

        state, cause = "running" if live else "complete", ""
        if pending and not live:
            state, cause = ending_of(next(iter(worklists.values())).get("ending"))
        if with_preview:
            self._update_preview(running, records)
        left = {e.name for worklist in live.values() for key in ("waiting", "running") for e in entries(worklist, key)}
        return Snapshot(
            str(self._output),
            state,
            "bids",
            "scans",
            _subjects(records, pending, {entry.name: stages.get(entry.store, "") for entry in running}),
            *self._pace.see(state if live else None, len(records), len(records) + len(left)),
            cause=cause,
            failures=[
                f"{r.get('scan')}: {r.get('method')} failed: {r.get('cause')}"
                for r in records.values()
                if r["status"] == "failed"
            ],
            dashboard=next(filter(None, (plain_link(worklist.get("dashboard")) for worklist in live.values())), None),
            preview=self._preview,
        )

    def _read_records(self, pool: ThreadPoolExecutor) -> dict[str, dict[str, Any]]:
        """Read the records, fetching only those that are new or have changed."""
        listing = self._logs.backend.entries(self._logs.path)
        keys = sorted((name, entry.version) for name, entry in listing.items() if name.endswith(".json"))
        new = [key for key in keys if key not in self._records]
        self._records |= dict(zip(new, pool.map(lambda key: self._logs.read_json(key[0]), new), strict=True))
        found = {name.removesuffix(".json"): self._records[name, version] for name, version in keys}
        return {name: record for name, record in found.items() if isinstance(record, dict) and "status" in record}

    def _watch(self, key: str) -> StoreWatch:
        return self._stores.get(key) or StoreWatch(Store(self._output / key))

    def _update_preview(self, running: list[Entry], records: dict[str, dict[str, Any]]) -> None:
        """Preview the scan that began first. Until it has something to show, the last preview stays."""
        if running:
            key = running[0].store
        elif self._preview is None and (stores := [r["store"] for r in records.values() if r.get("store")]):
            key = str(stores[-1])
        else:
            return
        preview = self._watch(key).preview() if _is_inside(key) else None
        if preview is not None and preview is not self._untitled and not preview.is_empty:
            self._untitled = preview
            self._preview = replace(preview, title=f"{key.rsplit('/', 1)[-1].removesuffix('.zarr')}: {preview.title}")


def _is_inside(key: str) -> bool:
    return key.startswith("stores/") and ".." not in key.split("/")


def _stage(watch: StoreWatch) -> str:
    try:
        seen = watch.look(with_preview=False)
    except DistreconError:
        return ""
    under_way = [f"{row.name} {row.done}/{row.total}" for row in seen.rows if row.active]
    return under_way[0] if under_way else "export" if seen.rows and seen.done == seen.total else "reading"


def _subjects(records: dict[str, dict[str, Any]], pending: dict[str, Entry], stages: dict[str, str]) -> list[Row]:
    names = defaultdict(list)
    for name in sorted([*records, *pending]):
        names[name.split("_")[0]].append(name)
    rows = []
    for subject, own in names.items():
        ended = [records[name] for name in own if name in records]
        notes = [f"{pending[name].method}: {stages[name] or 'running'}" for name in own if name in stages]
        is_active = bool(notes)
        notes += [f"{record.get('method')} {record['status']}" for record in ended if record["status"] != "done"]
        rows.append(Row(subject, len(ended), len(own), "; ".join(notes), is_active))
    return rows
