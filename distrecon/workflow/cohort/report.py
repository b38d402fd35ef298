"""The pages and the index of a cohort's folder."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from distrecon.display.pages.index import Entry, write_index
from distrecon.display.pages.summary import Summary
from distrecon.engine.progress import Progress
from distrecon.engine.run.session import executing
from distrecon.engine.store.store import Store
from distrecon.errors import InputError, describe
from distrecon.io.ownership import check_replaceable
from distrecon.storage import as_path, storage_errors, write_whole
from distrecon.workflow.report import current_summary, draw_report, section_of
from distrecon.workflow.settings import ReportOptions

from .derivatives import is_outcome, read_records
from .drawing import Page, draw_apart
from .regions import ScanTable

# Starting a process to draw in takes as long as drawing one or two pages.
_LEAST_PAGES, _MOST_PAGES = 2, 16
_DRAWING_BYTES, _CHECKED_AT_ONCE = 2**30, 16


@dataclass
class _Row:
    entry: Entry
    record: Mapping[str, Any]
    page: Page
    path: Path

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Record any error of one store in its row, so that the other stores go on."""
        try:
            with storage_errors():
                yield
        except Exception as error:
            self.entry.status, self.entry.cause = "unreadable", describe(error)

    def attempt(self, step: Callable[[Store, Path, str, str], Summary | None]) -> None:
        with self.guarded():
            store = Store(self.page.store)
            self.entry.summary = step(store, self.path, self.page.name, self.page.link)
            self.entry.warnings = store.require_complete()["warnings"]

    @property
    def is_stale(self) -> bool:
        return self.entry.status == "done" and self.entry.summary is None


def write_cohort_report(folder: Path, output: Any, options: ReportOptions) -> Path:
    """Write each result's page and the index. Return the path of the index."""
    index = folder / "index.html" if output is None else as_path(output).expanduser()
    check_replaceable(index, "page")
    records, progress = read_records(folder), Progress(options.quiet)
    if not records:
        raise InputError(f"{folder}: no scan of this cohort has been reconstructed yet")
    rows = [_row(folder, record, index, name) for name, record in records.items()]
    with ThreadPoolExecutor(_CHECKED_AT_ONCE) as pool:
        list(pool.map(lambda row: row.is_stale and row.attempt(current_summary), rows))
        _draw_on_workers([row for row in rows if row.is_stale], options, progress)
        for row in rows:
            if row.is_stale:
                row.attempt(draw_report)
        list(pool.map(lambda row: _complete(row, folder), rows))
    for entry in (row.entry for row in rows):
        if entry.status == "unreadable":
            progress.warn(f"{entry.name} has no report: {entry.cause}")
    write_index([row.entry for row in rows], index, str(folder))
    return index


def _row(folder: Path, record: Mapping[str, Any], index: Path, name: str) -> _Row:
    scan, method = str(record.get("scan") or name).rpartition("/")[2], str(record.get("method"))
    entities, _, suffix = scan.rpartition("_")
    protocol = " ".join([*re.findall(r"(?<=_)acq-[^_]*", entities), suffix])
    status, cause = str(record.get("status")), str(record.get("cause") or "")
    entry = Entry(entities or scan, method, section_of(method).title, protocol, status, cause)
    # Two indexes in one folder must not share pages, whose names may be the same.
    pages = "reports" if index.name == "index.html" else f"{index.stem}-reports"
    page = Page(f"{folder}/{record.get('store')}", scan, f"../{_quoted(index.name)}")
    return _Row(entry, record, page, index.parent / pages / f"{name}.html")


def _draw_on_workers(rows: list[_Row], options: ReportOptions, progress: Progress) -> None:
    """Draw reports on workers. The pages come back here, since the workers may not see their folder."""
    if len(rows) < 2 * _LEAST_PAGES:
        return
    with executing(options, progress) as executor:
        threads = executor.threads
        count = min(threads * math.ceil(len(rows) / threads / _MOST_PAGES), len(rows) // _LEAST_PAGES)
        batches = [rows[start::count] for start in range(count)]
        calls = [partial(draw_apart, [row.page for row in batch]) for batch in batches]
        with progress.stage("report", 0, len(rows)) as advance:
            for batch, drawn in zip(batches, executor.call_all("report", calls, _DRAWING_BYTES), strict=True):
                for row, content in zip(batch, () if isinstance(drawn, Exception) else drawn, strict=False):
                    if content:
                        check_replaceable(row.path, "page")
                        write_whole(row.path, content)
                        row.attempt(current_summary)
                advance(len(batch))


def _complete(row: _Row, folder: Path) -> None:
    if summary := (entry := row.entry).summary:
        with row.guarded():
            entry.warnings = [*entry.warnings, *section_of(entry.method).doubts(summary.metrics)]
            if is_outcome(row.record) and (table := ScanTable(folder, row.record).read()):
                entry.regions, entry.warnings = table.rows, [*entry.warnings, *table.warnings]
            entry.link = _quoted("/".join(row.path.parts[-2:]))


def _quoted(path: str) -> str:
    return quote(path, errors="surrogateescape")
