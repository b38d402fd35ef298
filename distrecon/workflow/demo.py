"""Phantoms on disk, and the demonstration that reconstructs one."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distrecon.engine.progress import Progress
from distrecon.engine.store.reading import open_dataset
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.families import phantoms
from distrecon.families.family import Phantom, load
from distrecon.io.ownership import check_replaceable
from distrecon.settings import Settings
from distrecon.storage import backend_of, cause_of, local_copy, write_whole

from .commands import run_command

_RECORD = "simulation.json"


def phantom_of(kind: str) -> Phantom:
    if kind not in phantoms():
        raise InputError(f"unknown kind {kind!r}; choose from {', '.join(phantoms())}")
    return phantoms()[kind]


def _state_of(record: Path, kind: str, phantom: Settings) -> bool | None:
    """Tell whether this phantom is complete there; None if it was not begun."""
    try:
        stored = dict(json.loads(record.read_text(errors="replace")))
        is_same = stored.pop("kind") == kind and phantom.take(stored) == phantom
        return stored["complete"] is True if is_same else None
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return None


def write_phantom(kind: str, folder: Path, phantom: Settings) -> None:
    """Write a phantom into a new or empty folder. A folder that already holds this same phantom is left as it is."""
    simulate = load(phantom_of(kind).simulate)
    # The family's folder, as released versions wrote it.
    wanted = {"kind": "mrsi" if kind == "lipid" else kind, **phantom.model_dump(mode="json")}
    finished, begun = (json.dumps({**wanted, "complete": done}, indent=2) + "\n" for done in (True, False))
    record = folder / _RECORD
    found = _state_of(record, wanted["kind"], phantom)
    if found:
        return
    if found is None and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists, and is neither empty nor this same phantom. Choose another folder")
    try:
        write_whole(record, begun.encode())
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {cause_of(error)}") from None
    with backend_of(folder).filling(folder) as local:
        simulate(local, phantom)
    write_whole(record, finished.encode())


@dataclass(frozen=True)
class Demo:
    """The outcome of `demo`. Printing it gives the command's text."""

    errors_percent: dict[str, float]
    seconds: float
    store: Path
    maps: Path
    report: Path | None = None

    def __str__(self) -> str:
        lines = [f"{name}: {value:.1f} %" for name, value in self.errors_percent.items()]
        lines += [f"time: {self.seconds:.1f} s", f"store: {self.store}", f"maps: {self.maps}"]
        return "\n".join([*lines, *([f"report: {self.report}"] if self.report else [])])


def run_demo(kind: str, folder: Path, quiet: bool) -> Demo:
    # Imported late, since `simulate` has no use for matplotlib.
    from .report import write_report

    phantom = phantom_of(kind)
    scan, maps, store, page = (folder.absolute() / name for name in ("scan", "maps", "result.zarr", "report.html"))
    check_replaceable(page, "page")
    Progress(quiet).say(f"simulating a scan in {scan}")
    write_phantom(kind, scan, phantom.settings())

    def reconstruct(dry_run: bool) -> Any:
        return run_command(kind, {"source": scan, "output": store, "nifti": maps, "quiet": quiet, "dry_run": dry_run})

    # An earlier demo's result is computed again, so that the time is that of a reconstruction.
    if Store(store).manifest() is not None and reconstruct(dry_run=True).store in ("nothing", "resume"):
        Store(store).forget_progress()
    started = time.perf_counter()
    reconstruct(dry_run=False)
    seconds = time.perf_counter() - started
    with local_copy(scan) as truth:
        errors = load(phantom.score)(open_dataset(Store(store), chunked=False), truth)
    return Demo(errors, seconds, store, maps, write_report(store, page))
