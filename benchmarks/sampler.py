"""Runs a distrecon command, and tells what its wall time went to. The arguments are a JSON file, and the command's.

Every few milliseconds, the time that has passed is divided among the threads by the processor time that each used,
and each thread's part goes to what its stack shows. This file imports nothing heavy, so that it sees all imports.
"""

import json
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType

KERNELS = "solving"
START = "start-up"
PARTS = (START, "reading", "planning", KERNELS, "store", "export", "scheduling", "waiting")
_INTERVAL_S = 0.01
_STORE = ("/engine/store/", "/zarr/", "/distrecon/storage/")


def _stack(frame: FrameType | None) -> Iterator[CodeType]:
    while frame is not None:
        yield frame.f_code
        frame = frame.f_back


def _part(stack: list[CodeType], phase: str | None) -> str:
    """`stack` runs from the innermost call outwards. `phase` is "planning" or "export" while the command is at that."""
    files = [code.co_filename for code in stack]
    if any(name.endswith("/numba/core/dispatcher.py") for name in files):
        return START
    if any(name.startswith("<frozen importlib") for name in files):
        return START
    if phase == "export":
        return phase
    for name in files:
        if any(piece in name for piece in _STORE):
            return "store"
        if "/distrecon/io/" in name:
            return "reading"
        if "/distrecon/families/" in name:
            return phase or (KERNELS if "/methods/" in name else "store")
        if ("/distrecon/numerics/" in name or "/distrecon/anatomy/" in name) and not name.endswith(
            ("/threads.py", "/arrays.py")
        ):
            return phase or KERNELS
    return phase or ("scheduling" if any("/engine/" in name or "/distributed/" in name for name in files) else START)


class Sampler(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.wall: Counter[str] = Counter()
        self.stop = threading.Event()
        self._used: dict[int, float] = {}
        self._last: dict[int, str] = {}

    def run(self) -> None:
        before = time.perf_counter()
        while not self.stop.wait(_INTERVAL_S):
            used, now = self._since_last(), time.perf_counter()
            passed, before = now - before, now
            # Time in which not even one core was busy is nobody's.
            whole = max(passed, used.total())
            self.wall.update({part: passed * seconds / whole for part, seconds in used.items()})
            self.wall["waiting"] += passed * (1 - used.total() / whole)

    def _since_last(self) -> Counter[str]:
        stacks = {ident: list(_stack(frame)) for ident, frame in sys._current_frames().items() if ident != self.ident}
        calls = {code.co_name for code in stacks.get(threading.main_thread().ident or 0, ())}
        phase = "planning" if "checked_plan" in calls else "export" if "export_nifti" in calls else None
        used: Counter[str] = Counter()
        for thread in threading.enumerate():
            if thread.ident not in stacks or thread.native_id is None:
                continue
            try:
                # Linux's clock of a thread's processor time, by its id, which is safe once the thread has ended.
                total = time.clock_gettime(~thread.native_id << 3 | 6)
            except OSError:
                continue
            stack = stacks[thread.ident]
            # A thread that has just run out of work used its time on what it was last seen at.
            if not _is_idle(stack) or thread.native_id not in self._last:
                self._last[thread.native_id] = _part(stack, phase)
            used[self._last[thread.native_id]] += total - self._used.get(thread.native_id, 0)
            self._used[thread.native_id] = total
        return used


def _is_idle(stack: list[CodeType]) -> bool:
    return stack[0].co_name in ("wait", "_worker") and "/distrecon/" not in stack[0].co_filename


if __name__ == "__main__":
    sampler = Sampler()
    sampler.start()
    from distrecon.cli.main import main

    status = main(sys.argv[2:])
    sampler.stop.set()
    sampler.join()
    Path(sys.argv[1]).write_text(json.dumps(sampler.wall))
    raise SystemExit(status)
