"""What successive looks tell a watcher, by its own clock alone: how fast a run goes, and whether it lives."""

import time
from collections import deque
from typing import Any

from distrecon.engine.store import heartbeat

_WINDOW_SECONDS = 600


class Pace:
    def __init__(self) -> None:
        self._looks: deque[tuple[float, float]] = deque()
        self._subject: Any = None

    def see(self, subject: Any, done: float, total: float) -> tuple[float | None, float | None]:
        """Return the rate per second and the seconds left. Another `subject` is measured afresh."""
        now = time.monotonic()
        if subject != self._subject:
            self._looks.clear()
        self._subject = subject
        if not self._looks or self._looks[-1][1] != done:
            self._looks.append((now, done))
        # However slow the work, two counts are kept.
        while len(self._looks) > 2 and now - self._looks[1][0] > _WINDOW_SECONDS:
            self._looks.popleft()
        then, before = self._looks[0]
        if subject is None or done <= before or now == then:
            return None, None
        rate = (done - before) / (now - then)
        return rate, (total - done) / rate


class Pulse:
    def __init__(self) -> None:
        self._sign: Any = None
        self._changed_at = time.monotonic()

    def is_alive(self, sign: Any) -> bool:
        """Tell whether the run that wrote this lock or work list is alive. Elsewhere, its heartbeat decides."""
        if sign != self._sign:
            self._sign, self._changed_at = sign, time.monotonic()
        known = heartbeat.is_alive(sign)
        silence = time.monotonic() - self._changed_at
        return silence < heartbeat.MISSED_BEATS * heartbeat.BEAT_SECONDS if known is None else known


def ending_of(noted: Any) -> tuple[str, str]:
    """Return the state of a run that is gone and its cause, from what the run recorded."""
    if not isinstance(noted, dict):
        return "stopped", "no run is writing here: the last one was killed, or lost its storage"
    return "failed" if noted.get("state") == "failed" else "stopped", str(noted.get("cause"))
