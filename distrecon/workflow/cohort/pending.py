"""What a cohort's run has still to do, posted in its folder for those who watch.

Several runs may share the folder, so each has a file of its own, which is its heartbeat too.
"""

import json
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from distrecon.engine.store import heartbeat
from distrecon.engine.store.folder import Folder

SUFFIX = ".roster"
_SECONDS_BETWEEN_POSTS = 1.0


class Entry(NamedTuple):
    name: str
    scan: str
    method: str
    store: str
    """From the cohort's folder."""


def entries(worklist: Any, key: str) -> list[Entry]:
    """List the scans that are "waiting" or "running" in a work list as read back, which may be damaged."""
    rows = worklist.get(key) if isinstance(worklist, dict) else None
    return [
        Entry(*map(str, row))
        for row in (rows if isinstance(rows, list) else ())
        if isinstance(row, list) and len(row) == len(Entry._fields)
    ]


class Worklist:
    def __init__(self, output: Path, pending: Mapping[int, Entry]):
        self.dashboard: str | None = None
        self._logs, self._name = Folder(str(output / "logs")), uuid.uuid4().hex + SUFFIX
        self._pending, self._running = dict(pending), set[int]()
        self._facts: dict[str, Any] = heartbeat.this_process()
        self._lock, self._is_current, self._posted_at = threading.Lock(), False, -_SECONDS_BETWEEN_POSTS

    @contextmanager
    def posted(self) -> Iterator[None]:
        """Keep the list posted. The file stays only if the run cannot finish, and then says why."""
        if not self._pending:
            yield
            return
        self._post()
        self._remove_earlier()
        try:
            with heartbeat.beating(lambda count: self._post(beat=count)):
                yield
        except BaseException as error:
            with suppress(Exception):
                self._post(ending=heartbeat.ending(error))
            raise
        self._logs.remove(self._name)

    def show_running(self, indices: Iterable[int]) -> None:
        with self._lock:
            self._is_current &= self._running == (running := set(indices))
            self._running = running
        if not self._is_current and time.monotonic() - self._posted_at >= _SECONDS_BETWEEN_POSTS:
            # Watchers can do without one post; if the storage is gone, the scans will say so.
            with suppress(Exception):
                self._post()

    def finish(self, index: int) -> None:
        with self._lock:
            del self._pending[index]
            self._is_current = False

    def _post(self, **facts: Any) -> None:
        with self._lock:
            self._facts |= facts
            lists: dict[str, list[Entry]] = {"waiting": [], "running": []}
            for index, entry in self._pending.items():
                lists["running" if index in self._running else "waiting"].append(entry)
            content = {**self._facts, "dashboard": self.dashboard, **lists}
            self._logs.write(self._name, json.dumps(content).encode())
            self._is_current, self._posted_at = True, time.monotonic()

    def _remove_earlier(self) -> None:
        """Remove the lists of runs whose scans this one takes over. A run that is still alive posts its own again."""
        own = {entry.name for entry in self._pending.values()}
        for name in self._logs.list():
            if name.endswith(SUFFIX) and name != self._name:
                other = self._logs.read_json(name)
                if own & {entry.name for key in ("waiting", "running") for entry in entries(other, key)}:
                    self._logs.remove(name)
