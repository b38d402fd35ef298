"""Keeps a second run out of a store, from whichever machine it comes."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distrecon.engine.progress import Progress
from distrecon.errors import DistreconError, InputError
from distrecon.numerics.runtime.threads import check_cancelled

from . import heartbeat
from .folder import Folder

NAME = "distrecon.lock"


class Lease:
    """A store's lock. It is also the run's heartbeat, and tells monitors where its dashboard is."""

    def __init__(self, url: str, dashboard: str | None = None):
        self._url, self._folder = url, Folder(url)
        self.token = uuid.uuid4().hex
        self._holder = {"token": self.token, **heartbeat.this_process(), "dashboard": dashboard}
        self._lost = False

    def check(self) -> None:
        if self._lost:
            raise DistreconError(f"{self._url}: another run has taken over this store")

    @contextmanager
    def held(self, progress: Progress) -> Iterator["Lease"]:
        is_new = not self._folder.path.exists()
        self._take(progress)
        try:
            with heartbeat.beating(self._beat):
                yield self
        finally:
            # Storage that fails here has failed the run too, and that error is the one to show.
            with suppress(Exception):
                if token_of(self._url) in (self.token, None):
                    self._folder.remove_files([NAME])
                if is_new:
                    self._folder.backend.remove_if_empty(self._folder.path)

    def _content(self, beat: int) -> bytes:
        return json.dumps({**self._holder, "beat": beat}).encode()

    def _take(self, progress: Progress) -> None:
        busy = InputError(f"{self._url}: another run is writing this store")
        found = self._folder.read(NAME)
        if found is None:
            self._folder.backend.create(self._folder.path / NAME, self._content(0))
        else:
            alive = heartbeat.is_alive(self._folder.read_json(NAME))
            if alive is None:
                seconds = heartbeat.MISSED_BEATS * heartbeat.BEAT_SECONDS
                progress.say(f"{self._url} is locked from another machine; waiting {seconds:.0f} s for a sign of life")
                alive = self._changes(found)
            if alive:
                raise busy
            started = time.monotonic()
            if self._folder.read(NAME) not in (found, None):
                raise busy
            self._folder.write(NAME, self._content(0))
            # Another run may have found it dead at the same moment. The last to write wins.
            time.sleep(0.2 + 2 * (time.monotonic() - started))
        if token_of(self._url) != self.token:
            raise busy

    def _changes(self, found: bytes) -> bool:
        for _ in range(5 * heartbeat.MISSED_BEATS):
            time.sleep(heartbeat.BEAT_SECONDS / 5)
            check_cancelled()
            if (now := self._folder.read(NAME)) != found:
                return now is not None
        return False

    def _beat(self, count: int) -> None:
        self._lost = self._lost or token_of(self._url) not in (self.token, None)
        if not self._lost:
            self._folder.write(NAME, self._content(count))


def token_of(url: str) -> str | None:
    """Return the token of the run that holds a store."""
    holder = Folder(url).read_json(NAME)
    return holder.get("token") if isinstance(holder, dict) else None
