"""Follows a place that holds a store or a cohort, or soon will."""

from typing import Any

from distrecon.engine.store import lease
from distrecon.engine.store.store import RECORD, Store
from distrecon.errors import InputError
from distrecon.storage import as_path, storage_errors
from distrecon.workflow.cohort.derivatives import is_cohort

from .cohort import CohortWatch
from .snapshot import Snapshot
from .store import StoreWatch


class Watch:
    """It only reads, so any number of watchers may follow a run without disturbing it."""

    def __init__(self, location: Any):
        self._store = Store(location)
        self._chosen: StoreWatch | CohortWatch | None = None

    @storage_errors()
    def look(self, with_preview: bool = True) -> Snapshot:
        store, path = self._store, as_path(self._store.url)
        if self._chosen is None:
            names = [name for name in store.folder.list() if not name.startswith((".", lease.NAME, RECORD))]
            if store.manifest() is not None:
                self._chosen = StoreWatch(store)
            elif is_cohort(path):
                self._chosen = CohortWatch(path)
            elif names:
                raise InputError(f"{store}: neither a store nor a cohort's folder that distrecon made")
            else:
                return Snapshot(store.url, "waiting")
        return self._chosen.look(with_preview)
