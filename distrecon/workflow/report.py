"""The report of one result: its store is checked, and its family says what to show."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distrecon._version import __version__
from distrecon.display.pages.result import write_result_page
from distrecon.display.pages.summary import Summary, read_summary
from distrecon.display.result import opened
from distrecon.display.section import Section
from distrecon.engine.store.reading import open_contents
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.families import family_of
from distrecon.families.custom.report import plain_section
from distrecon.families.family import load
from distrecon.io.ownership import check_replaceable
from distrecon.storage import as_path, canonical, is_location

if TYPE_CHECKING:
    import xarray as xr


def section_of(kind: str) -> Section:
    """Return what the report shows for a kind of store: its family's section, or else a plain one."""
    family = family_of(kind)
    return load(family.report) if family and family.report else plain_section(kind)


def write_report(source: Any, output: str | os.PathLike[str] | None = None) -> Path:
    """Write one HTML file on a complete store or on a result's Dataset, and give its path.

    Without `output`, the report of `name.zarr` is `name.html` beside it. Only a page that distrecon made is replaced.
    """
    if is_location(source):
        store = Store(source)
        place = as_path(canonical(store.url)) if store.folder.path.name == ".." else store.folder.path
        page = place.with_name(f"{place.name.removesuffix('.zarr')}.html") if output is None else _named(output)
        check_replaceable(page, "page")
        _write(_finished(opened(store.url), store.url), page, place.name, store.url)
        return page
    result = _finished(opened(source), "the Dataset")
    if output is None:
        raise InputError("a Dataset's report needs an output, such as report.html")
    check_replaceable(page := _named(output), "page")
    _write(result, page, page.name.removesuffix(".html"), "")
    return page


def _finished(result: xr.Dataset, name: str) -> xr.Dataset:
    if not {"kind", "notes", "complete"} <= result.attrs.keys() or not result.attrs["complete"]:
        raise InputError(f"{name} is not a finished result of distrecon, with its attributes")
    if missing := [array for array in result.attrs["arrays"] if array not in result.variables]:
        raise InputError(f"{name} is only part of a result: it lacks {missing[0]!r}")
    return result


def current_summary(store: Store, page: Path, name: str, index: str) -> Summary | None:
    """Return the summary in a cohort's page, or None if the page has to be drawn."""
    stamp = _stamp(open_contents(store).manifest, name, store.url, index)
    if (summary := read_summary(page)) and summary.stamp == stamp:
        return summary
    check_replaceable(page, "page")
    return None


def draw_report(store: Store, page: Path, name: str, index: str) -> Summary:
    """Draw a cohort's page, with a link to its `index`."""
    return _write(opened(store.url), page, name, store.url, index)


def _named(output: Any) -> Path:
    return as_path(output).expanduser()


def _stamp(manifest: Mapping[str, Any], *shown: str) -> str:
    parts = [__version__, shown, *(manifest[key] for key in ("fingerprint", "inputs", "versions", "notes", "warnings"))]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _write(result: xr.Dataset, page: Path, name: str, location: str, index: str = "") -> Summary:
    family = family_of(kind := result.attrs["kind"])
    options = list(family.settings.options()) if family and family.settings else []
    stamp = _stamp(result.attrs, name, location, index)
    return write_result_page(result, section_of(kind), options, page, stamp, name=name, location=location, index=index)
