"""Runs every method on every scan of a BIDS dataset that it fits, several scans at once."""

import re
import time
from collections import Counter, deque
from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from distrecon.engine.progress import Progress
from distrecon.engine.run.control import control
from distrecon.engine.run.driver import plan_and_run
from distrecon.engine.run.executor import ClusterLostError, Executor
from distrecon.engine.run.session import executing
from distrecon.errors import UnsuitedError, describe
from distrecon.io.ownership import check_replaceable
from distrecon.storage import is_taken, storage_errors
from distrecon.workflow.settings import CohortOptions

from .derivatives import (
    COLUMNS,
    check_folder,
    prepare_folder,
    read_records,
    write_record,
    write_summary,
)
from .items import Item, Record, find_items
from .pending import Worklist

_MOST_AT_ONCE = 1024
# Planning and exporting stream a long series, so their memory does not grow with it for ever.
_BYTES_PER_FILE_BYTE, _MOST_PLAN_BYTES = 6, 2**31
_LABEL_BYTES = 2**27


@dataclass(frozen=True)
class Cohort:
    """The outcome of `bids`. Printing it gives the command's text."""

    rows: list[Record]
    """This run's scans, with the columns of the summary table."""
    summary: Path | None
    """The table's file; None after a dry run."""

    @property
    def failed(self) -> list[Record]:
        return [row for row in self.rows if row["status"] == "failed"]

    def __str__(self) -> str:
        counts = ", ".join(f"{n} {status}" for status, n in Counter(row["status"] for row in self.rows).items())
        if self.summary is None:
            return "\n".join([*map(_line, self.rows), counts])
        lines = [*map(_line, self.failed)]
        if any(re.search(r" --(?!overwrite|repair)", line) for line in lines):
            lines.append("For a cohort, a method's --flag VALUE is written --set METHOD.flag=VALUE")
        return "\n".join([*lines, f"{counts}; see {self.summary}"])


def _line(row: Record) -> str:
    cause = f": {row['cause']}" if row["cause"] else f" in {row['seconds']} s" if row["seconds"] else ""
    return f"{row['scan']}: {row['method']} {row['status']}{cause}"


def run_cohort(dataset: Path, output: Path, options: CohortOptions) -> Cohort:
    dataset, output, progress = dataset.absolute(), output.absolute(), Progress(options.quiet)
    items = find_items(dataset, output, options)
    check_folder(output, dataset)
    if options.labels:
        check_replaceable(output / "regions.tsv", "regions")
    for warning in dict.fromkeys(text for item in items for text in (*item.warnings, *item.label_warnings)):
        progress.warn(warning)
    earlier = {} if options.repair else read_records(output)
    with ThreadPoolExecutor(8) as pool:
        settled = list(pool.map(lambda item: item.is_settled(earlier.get(item.derivative.name)), items))
    records = [earlier[i.derivative.name] if s else i.record("to do") for i, s in zip(items, settled, strict=True)]
    pending, summary = [index for index, is_settled in enumerate(settled) if not is_settled], None
    if not options.dry_run:
        progress.say(f"bids: {len(pending)} to do, of {len(items)} in all")
        prepare_folder(output, dataset)
        try:
            worklist = Worklist(output, {index: items[index].entry for index in pending})
            outcomes = _run_all({index: items[index] for index in pending}, options, progress, worklist)
            with worklist.posted(), closing(outcomes):
                control().places.append(str(output))
                for count, (index, record) in enumerate(outcomes, 1):
                    records[index] = record
                    write_record(output, items[index].derivative.name, record)
                    worklist.finish(index)
                    progress.say(f"[{count}/{len(pending)}] {_line(record)}")
        finally:
            summary = write_summary(output)
        _write_regions(output, options, bool(pending), progress)
    return Cohort([{name: record[name] for name in COLUMNS} for record in records], summary)


def _write_regions(output: Path, options: CohortOptions, has_changed: bool, progress: Progress) -> None:
    if options.labels:
        # Imported late, since pandas is slow to load.
        from .regions import write_cohort_table

        if write_cohort_table(output):
            progress.say(f"regions in {output / 'regions.tsv'}")
    elif has_changed and is_taken(output / "regions.tsv"):
        progress.warn(f"{output / 'regions.tsv'} is older than this run's results. Add --labels to bring it up to date")


def _run_all(
    items: Mapping[int, Item], options: CohortOptions, progress: Progress, worklist: Worklist
) -> Generator[tuple[int, Record], None, None]:
    """Run all scans. A thread here follows each one, and the workers do all that touches its data."""
    if not items:
        return
    waiting, running = deque(items), dict[Future[Record], int]()
    with executing(options, progress) as executor, ThreadPoolExecutor(_MOST_AT_ONCE) as pool:
        worklist.dashboard = executor.dashboard
        try:
            while waiting or running:
                # More scans than threads, so that the pauses between a scan's stages are filled.
                room = min(max(2, executor.threads) * 3 // 2 + 1, _MOST_AT_ONCE)
                executor.jobs = min(max(room, len(running)), len(waiting) + len(running))
                while waiting and len(running) < room:
                    index = waiting.popleft()
                    running[pool.submit(_run_one, items[index], options, executor, -index)] = index
                worklist.show_running(running.values())
                for future in wait(running, 1, FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            executor.stop()


def _run_one(item: Item, options: CohortOptions, executor: Executor, priority: int) -> Record:
    derivative, started = item.derivative, time.monotonic()
    memory = min(_BYTES_PER_FILE_BYTE * derivative.scan.size, _MOST_PLAN_BYTES)
    try:
        with storage_errors():
            store = derivative.store
            plan_and_run(partial(item.plan, options.overwrite), memory, store, options, executor, priority)
            export = partial(derivative.write, item.files, options.overwrite)
            files = executor.call("export", export, memory, priority)
            done = item.record("done", store=derivative.store_key, files=files)
            done["warnings"] = [*store.require_complete()["warnings"], *item.label_warnings]
            if item.labels or derivative.has_table():
                done = executor.call("regions", partial(item.with_table, done), memory + _LABEL_BYTES, priority)
    except (ClusterLostError, CancelledError):
        raise
    except UnsuitedError as error:
        return item.record("skipped", str(error))
    except Exception as error:
        return item.record("failed", describe(error))
    return done | {"seconds": round(time.monotonic() - started, 1)}
