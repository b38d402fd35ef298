"""Follows one store, through nothing but its storage."""

from contextlib import suppress

from distrecon.engine.cluster.dashboard import plain_link
from distrecon.engine.store import lease
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError

from .liveness import Pace, Pulse, ending_of
from .preview import Preview, Previewer
from .snapshot import Row, Snapshot


class StoreWatch:
    def __init__(self, store: Store):
        self._store = store
        self._pace, self._pulse, self._previewer = Pace(), Pulse(), Previewer(store)

    def look(self, with_preview: bool = True) -> Snapshot:
        store = self._store
        # A run may end or begin between two reads, so it counts as gone only if its lock is missing at both ends.
        lock = store.folder.read(lease.NAME)
        if store.manifest() is None:
            return Snapshot(store.url, "waiting")
        status = store.status()
        rows = [Row(stage["name"], stage["blocks_done"], stage["blocks_total"]) for stage in status.stages]
        state, cause, holder = "complete", "", None
        if not status.complete:
            holder = store.folder.read_json(lease.NAME)
            is_alive = (holder is not None or lock is not None) and self._pulse.is_alive(holder)
            state, cause = ("running", "") if is_alive else ending_of(store.ending())
        holder = holder if isinstance(holder, dict) and state == "running" else {}
        number = next((n for n, row in enumerate(rows) if row.done < row.total and state == "running"), None)
        pace: tuple[float | None, float | None] = (None, None)
        if number is not None:
            row = rows[number] = rows[number]._replace(active=True)
            pace = self._pace.see((holder.get("token"), row.name), row.done, row.total)
        return Snapshot(
            store.url,
            state,
            status.kind,
            "blocks",
            rows,
            *pace,
            cause=cause,
            warnings=status.warnings,
            dashboard=plain_link(holder.get("dashboard")),
            preview=self.preview() if with_preview else None,
        )

    def preview(self) -> Preview | None:
        # The arrays may be being replaced just now. Damage is for `verify` to report.
        with suppress(DistreconError, ValueError):
            return self._previewer.look(self._store.require_manifest())
        return None
