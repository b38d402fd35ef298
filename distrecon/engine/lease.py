"""Keeps a second run out of a store, from whichever machine it comes.

The holder keeps rewriting a file. One that stops changing was left by a run that died. No clocks are compared.
"""

import hashlib
import itertools
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from distrecon.errors import DistreconError, InputError
from distrecon.locations import is_url

from .folder import Folder
from .progress import Progress

NAME = "distrecon.lock"
BEAT_SECONDS = 5.0
_MISSED_BEATS = 6


class Lease:
    def __init__(self, url: str):
        self._url, self._folder = url, Folder(url)
        process = psutil.Process()
        self.token = uuid.uuid4().hex
        self._holder = {"token": self.token, "machine": _machine(), "pid": process.pid, "since": process.create_time()}
        self._lost = False

    def check(self) -> None:
        if self._lost:
            raise DistreconError(f"{self._url}: another run has taken over this store")

    @contextmanager
    def held(self, progress: Progress) -> Iterator["Lease"]:
        is_new = not is_url(self._url) and not Path(self._url).exists()
        self._take(progress)
        stop = threading.Event()
        heart = threading.Thread(target=self._beat, args=(stop,), daemon=True)
        heart.start()
        try:
            yield self
        finally:
            stop.set()
            heart.join()
            # Storage that fails here has failed the run too, and that error is the one to show.
            with suppress(Exception):
                if token_of(self._url) in (self.token, None):
                    self._folder.remove(NAME)
                if is_new:
                    Path(self._url).rmdir()

    def _content(self, beat: int) -> bytes:
        return json.dumps({**self._holder, "beat": beat}).encode()

    def _take(self, progress: Progress) -> None:
        busy = InputError(f"{self._url}: another run is writing this store")
        found = self._folder.read(NAME)
        if found is None:
            try:
                self._folder.create(NAME, self._content(0))
            except OSError:
                # On a full disk the file is made, and stays empty.
                if not is_url(self._url) and self._folder.read(NAME) == b"":
                    self._folder.remove(NAME)
                raise
        else:
            alive = _is_alive(self._folder.read_json(NAME))
            if alive is None:
                seconds = _MISSED_BEATS * BEAT_SECONDS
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
        for _ in range(5 * _MISSED_BEATS):
            time.sleep(BEAT_SECONDS / 5)
            if (now := self._folder.read(NAME)) != found:
                return now is not None
        return False

    def _beat(self, stop: threading.Event) -> None:
        for beat in itertools.count(1):
            if stop.wait(BEAT_SECONDS):
                return
            with suppress(Exception):
                if token_of(self._url) not in (self.token, None):
                    self._lost = True
                    return
                self._folder.write(NAME, self._content(beat))


def token_of(url: str) -> str | None:
    """That of the run which holds a store."""
    holder = Folder(url).read_json(NAME)
    return holder.get("token") if isinstance(holder, dict) else None


def _machine() -> str:
    """Equal for processes that see each other, which those of two users or two containers on one host may not."""
    namespace = Path("/proc/self/ns/pid")
    facts = (socket.gethostname(), getattr(os, "getuid", int)(), namespace.stat().st_ino if namespace.exists() else 0)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _is_alive(holder: Any) -> bool | None:
    """None if this machine cannot tell."""
    if not isinstance(holder, dict) or holder.get("machine") != _machine():
        return None
    try:
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # A start time moves when the clock is set, so another one does not prove another process.
        return True if process.create_time() == holder["since"] else None
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None
