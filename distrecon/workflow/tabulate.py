"""`distrecon regions`: one table of a result, or of a whole cohort."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from distrecon.display.result import opened
from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.progress import Progress
from distrecon.engine.run.control import control
from distrecon.engine.run.session import executing
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError, InputError, UnsuitedError, describe
from distrecon.io.bids.derived import entities_in
from distrecon.io.labels.names import read_names
from distrecon.io.ownership import check_replaceable
from distrecon.numerics.runtime.threads import thread_budget
from distrecon.storage import as_path, is_location

from .cohort.companions import Companion, Wanted, find_companions
from .cohort.derivatives import is_cohort, read_records
from .cohort.regions import scan_tables
from .regions.statistics import Measured, Request, map_names, measure, memory_bytes
from .regions.table import as_bytes, from_bytes, write_table
from .settings import RegionOptions

_FRAMES_A_CALL = 64
_RESULT_BYTES = 2**29


def tabulate(source: Any, output: Path | None, options: RegionOptions) -> pd.DataFrame:
    """Make the table. If some scans of a cohort fail, that of the others is written before the error is raised."""
    if options.labels is None:
        raise InputError("no labels: name a label image, or a folder of them, with --labels")
    if output is not None:
        check_replaceable(output, "regions")
    if is_location(options.names):
        read_names(as_path(options.names))
    progress, failures = Progress(options.quiet), list[str]()
    if is_location(source) and is_cohort(folder := as_path(source).absolute()):
        table = _of_cohort(folder, options, progress, failures)
    else:
        table = _of_result(source, options, progress)
    if output is not None:
        write_table(table, output, options.overwrite)
        counts = {"scan": table["scan"].nunique(), "map": table["map"].nunique(), "region": table["label"].nunique()}
        progress.say(f"regions: {', '.join(f'''{n} {noun}{'s' * (n != 1)}''' for noun, n in counts.items())}")
    if failures:
        raise DistreconError("\n".join([*failures, f"The table lacks {len(failures)} of the cohort's results"]))
    return table


def _labels_for(scans: Sequence[Wanted], options: RegionOptions, progress: Progress) -> list[Any]:
    if is_location(options.labels) and as_path(options.labels).is_dir():
        found = find_companions(options.labels, ("dseg",), scans, options.which_labels, "--which-labels")
    else:
        found = [Companion(_absolute(options.labels))] * len(scans)
        if len({wanted.scan.partition("/")[0] for wanted in scans}) > 1:
            progress.warn("one label image serves several participants, which is right only if they are registered")
    for warning in dict.fromkeys(warning for companion in found for warning in companion.warnings):
        progress.warn(warning)
    return [companion.path for companion in found]


def _absolute(source: Any) -> Any:
    """Make a path absolute, since a worker has another working folder."""
    return str(as_path(source).absolute()) if is_location(source) else source


def _of_result(source: Any, options: RegionOptions, progress: Progress) -> pd.DataFrame:
    result = opened(source)
    for name in options.maps:
        map_names(result, [name])
    first = next((entry["name"] for entry in result.attrs.get("inputs", ())), "")
    scan = "/".join(first.split("/")[-2:]).partition(".nii")[0]
    (labels,) = _labels_for([Wanted(scan, result.attrs.get("kind", ""))], options, progress)
    request = Request(labels, _absolute(options.names), options.maps)
    if is_location(source):
        is_series = any("time" in result[name].dims for name in map_names(result, options.maps))
        frames = range(result.sizes["time"] if is_series else 1)
        runs = [frames[start : start + _FRAMES_A_CALL] for start in frames[::_FRAMES_A_CALL]]
        calls = [partial(_measure_store, Store(source).url, request, run) for run in runs]
        parts = _on_workers(calls, memory_bytes(result), options, progress)
    else:
        with thread_budget(Capacity.of_machine(options.workers).threads, control().cancelled):
            parts = [measure(result, request)]
    measured = []
    for part in parts:
        if isinstance(part, Exception):
            raise part
        measured.append(part)
    for warning in measured[0].warnings:
        progress.warn(warning)
    rows = pd.concat([part.rows for part in measured], ignore_index=True)
    rows = rows.iloc[pd.factorize(rows["map"])[0].argsort(kind="stable")]
    entities = {key: f"{key}-{value}" for key, value in entities_in(scan.rpartition("/")[2]).items()}
    store = as_path(source).absolute().name.removesuffix(".zarr") if is_location(source) else None
    return from_bytes(
        as_bytes(rows.assign(participant_id=entities.get("sub"), session_id=entities.get("ses"), scan=store))
    )


def _measure_store(url: str, request: Request, frames: range) -> Measured:
    return measure(opened(url), request, frames)


def _of_cohort(folder: Path, options: RegionOptions, progress: Progress, failures: list[str]) -> pd.DataFrame:
    if not (tables := scan_tables(folder)):
        raise InputError(f"{folder}: no scan of this cohort has been reconstructed yet")
    if failed := sum(record.get("status") == "failed" for record in read_records(folder).values()):
        progress.warn(f"the table lacks {failed} results whose reconstruction failed; see {folder / 'summary.tsv'}")
    labels = _labels_for([Wanted(table.record["scan"], table.record["method"]) for table in tables], options, progress)
    chosen = [(table, file) for table, file in zip(tables, labels, strict=True) if file is not None]
    calls = [partial(table.update, Request(file, _absolute(options.names), options.maps)) for table, file in chosen]
    outcomes, rows = _on_workers(calls, _RESULT_BYTES, options, progress), []
    for (table, _), outcome in zip(chosen, outcomes, strict=True):
        name = f"{table.record['scan']}: {table.record['method']}"
        if isinstance(outcome, Measured):
            rows.append(outcome.rows)
            for warning in outcome.warnings:
                progress.warn(f"{name}: {warning}")
        elif not isinstance(outcome, UnsuitedError):
            failures.append(f"{name}: {describe(outcome)}")
    if not rows:
        errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
        raise min(errors, key=lambda error: isinstance(error, UnsuitedError))
    found = pd.concat(rows, ignore_index=True)
    if missing := set(options.maps) - {name.partition("[")[0] for name in found["map"].unique()}:
        raise InputError(f"--maps {min(missing)!r:.60}: no result of the cohort has this map")
    return found


def _on_workers(
    calls: Sequence[Callable[[], Measured]], memory: int, options: RegionOptions, progress: Progress
) -> list[Measured | Exception]:
    outcomes = []
    with executing(options, progress) as executor, progress.stage("regions", 0, len(calls)) as advance:
        for outcome in executor.call_all("regions", calls, memory):
            outcomes.append(outcome)
            advance()
    return outcomes
