"""The record of a job's finished blocks. The run's client writes it, many blocks to a file."""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pydantic

from distrecon.engine.job import WORK
from distrecon.engine.notes import StoredNotes
from distrecon.storage.disk import is_partial

from .folder import Folder
from .manifest import are_notes

Done = dict[int, StoredNotes]
"""The notes of some finished blocks of a stage, by the blocks' numbers."""
DONE = f"{WORK}/done"
# A run that is killed loses what it finished in the last pause, or in the last hundredth of its stage.
_PAUSE_S, _PAUSE_IN_REQUESTS, _PAUSE_SHARE = 0.1, 40, 0.01


class _File(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(defer_build=True)

    fingerprint: str
    notes: dict[pydantic.NonNegativeInt, dict[str, Any]]


def count_done(folder: Folder) -> Counter[str]:
    """Count each stage's finished blocks from the names of the files alone."""
    counts = Counter[str]()
    for stage, *numbers in (name.split(".") for name in folder.list(DONE) if not is_partial(name)):
        counts[stage] += int(numbers[0]) if len(numbers) == 2 and numbers[0].isdecimal() else 1
    return counts


class DoneFiles:
    """A file's name holds its stage and its number of blocks."""

    def __init__(self, folder: Folder, fingerprint: str):
        self._folder, self._fingerprint = folder, fingerprint

    def write(self, stage: str, done: Done) -> None:
        key = f"{DONE}/{stage}.{len(done)}.{uuid.uuid4().hex[:12]}"
        self._folder.write_json({key: {"fingerprint": self._fingerprint, "notes": done}})

    def read(self) -> dict[str, Done]:
        """Read all files, by stage. A damaged one does not count, nor does one of a run that was replaced."""
        found: dict[str, Done] = {}
        for name, content in self._folder.read_folder(DONE).items():
            try:
                file = _File.model_validate(content)
            except pydantic.ValidationError:
                continue
            if file.fingerprint == self._fingerprint and all(map(are_notes, filter(None, file.notes.values()))):
                found.setdefault(name.partition(".")[0], {}).update(file.notes)
        return found

    def replace(self, stages: Mapping[str, Done]) -> None:
        """Make these the only finished blocks."""
        self._folder.remove(DONE)
        for stage, done in stages.items():
            if done:
                self.write(stage, done)

    @contextmanager
    def recording(self, stage: str) -> Iterator["Recorder"]:
        """Give a recorder, whose blocks are on file afterwards even if the stage fails."""
        recorder = Recorder(self, stage, _PAUSE_S + _PAUSE_IN_REQUESTS * self._folder.backend.latency_s)
        try:
            yield recorder
        except BaseException:
            recorder.close()
            raise
        if error := recorder.close():
            raise error


class Recorder:
    """Writes in a thread, so that slow storage does not keep the client from handing out work."""

    def __init__(self, files: DoneFiles, stage: str, pause_s: float):
        self._files, self._stage, self._pause_s = files, stage, pause_s
        self._unwritten: Done = {}
        self._error: Exception | None = None
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, daemon=True)
        self._thread.start()

    def add(self, done: Done) -> None:
        if self._error:
            raise self._error
        with self._changed:
            self._unwritten |= done
            self._changed.notify()

    def close(self) -> Exception | None:
        with self._changed:
            self._closing.set()
            self._changed.notify()
        self._thread.join()
        return self._error

    def _keep_writing(self) -> None:
        started = time.monotonic()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unwritten or self._closing.is_set())
                done, self._unwritten = self._unwritten, {}
            if not done:
                return
            try:
                self._files.write(self._stage, done)
            except Exception as error:
                self._error = error
                return
            self._closing.wait(max(self._pause_s, _PAUSE_SHARE * (time.monotonic() - started)))
