"""Phantoms on disk, and the demonstration that reconstructs one."""

import json
import time
from dataclasses import dataclass
from pathlib import Path

from distrecon._version import __version__
from distrecon.engine.progress import Progress
from distrecon.engine.store import Store
from distrecon.errors import InputError
from distrecon.families import Family
from distrecon.settings import RunOptions, Settings

from .execute import execute

_RECORD = "simulation.json"


def write_phantom(family: Family, folder: Path, phantom: Settings) -> None:
    """Into a new or empty folder. A folder that already holds this same phantom is left as it is."""
    wanted = {"distrecon": __version__, "kind": family.folder, **phantom.model_dump(mode="json")}
    finished, begun = (json.dumps({**wanted, "complete": done}, indent=2) + "\n" for done in (True, False))
    record = folder / _RECORD
    found = record.read_text(errors="replace") if record.is_file() else None
    if found == finished:
        return
    if found != begun and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists, and is neither empty nor this same phantom. Choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        record.write_text(begun)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    family.load("simulate").simulate(folder, phantom)
    record.write_text(finished)


@dataclass(frozen=True)
class Demo:
    """The outcome of `demo`. Printing it gives the command's text."""

    errors_percent: dict[str, float]
    seconds: float | None
    """None if the folder already held the result, or part of it."""
    store: Path
    maps: Path

    def __str__(self) -> str:
        lines = [f"{name}: {value:.1f} %" for name, value in self.errors_percent.items()]
        taken = "not measured, as the store was there already" if self.seconds is None else f"{self.seconds:.1f} s"
        return "\n".join([*lines, f"time: {taken}", f"store: {self.store}", f"maps: {self.maps}"])


def run_demo(family: Family, folder: Path, quiet: bool) -> Demo:
    scan, maps, store = (folder.absolute() / name for name in ("scan", "maps", "result.zarr"))
    Progress(quiet).say(f"simulating a scan in {scan}")
    write_phantom(family, scan, family.phantom())
    reused = Store(store).manifest() is not None
    started = time.perf_counter()
    execute(
        lambda inputs: family.load("job").plan(inputs, family.settings()),
        family.inputs.take({"source": scan}),
        RunOptions(output=str(store), nifti=maps, quiet=quiet),
    )
    seconds = None if reused else time.perf_counter() - started
    return Demo(family.load("simulate").score(Store(store).open(chunked=False), scan), seconds, store, maps)
