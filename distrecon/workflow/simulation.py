"""Phantoms on disk, and the demonstration that reconstructs one."""

import json
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from distrecon.engine.progress import Progress
from distrecon.engine.store import Store
from distrecon.errors import InputError
from distrecon.families import Family
from distrecon.locations import cause_of, is_url, local_copy, write_whole
from distrecon.settings import RunOptions, Settings

from .execute import execute

_RECORD = "simulation.json"


def write_phantom(family: Family, folder: Path, phantom: Settings) -> None:
    """Into a new or empty folder. A folder that already holds this same phantom is left as it is."""
    wanted = {"kind": family.folder, **phantom.model_dump(mode="json")}
    finished, begun = (json.dumps({**wanted, "complete": done}, indent=2) + "\n" for done in (True, False))
    record = folder / _RECORD
    found = record.read_text(errors="replace") if record.is_file() else None
    if found == finished:
        return
    if found != begun and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists, and is neither empty nor this same phantom. Choose another folder")
    try:
        write_whole(record, begun.encode())
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {cause_of(error)}") from None
    if is_url(folder):
        with tempfile.TemporaryDirectory(prefix="distrecon-") as here:
            family.load("simulate").simulate(Path(here), phantom)
            for path in filter(Path.is_file, Path(here).rglob("*")):
                write_whole(folder / path.relative_to(here).as_posix(), path.read_bytes())
    else:
        family.load("simulate").simulate(folder, phantom)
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


def run_demo(family: Family, folder: Path, quiet: bool) -> Demo:
    # Imported late, since `simulate` has no use for matplotlib.
    from distrecon.reports import write_report
    from distrecon.reports.pages import check_target

    scan, maps, store, page = (folder.absolute() / name for name in ("scan", "maps", "result.zarr", "report.html"))
    check_target(page)
    Progress(quiet).say(f"simulating a scan in {scan}")
    write_phantom(family, scan, family.phantom())

    def reconstruct(dry_run: bool) -> Any:
        options = RunOptions(output=str(store), nifti=str(maps), quiet=quiet, dry_run=dry_run)
        plan = partial(family.load("job").plan, settings=family.settings())
        return execute(plan, family.inputs.take({"source": scan}), options)

    # An earlier demo's result is computed again, so that the time is that of a reconstruction.
    if Store(store).manifest() is not None and reconstruct(dry_run=True).store in ("nothing", "resume"):
        Store(store).forget_progress()
    started = time.perf_counter()
    reconstruct(dry_run=False)
    seconds = time.perf_counter() - started
    with local_copy(scan) as truth:
        errors = family.load("simulate").score(Store(store).open(chunked=False), truth)
    return Demo(errors, seconds, store, maps, write_report(store, page))
