"""The report of one result."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from distrecon._version import __version__
from distrecon.engine.store import Store
from distrecon.errors import InputError
from distrecon.families import FAMILIES
from distrecon.locations import as_path, is_location
from distrecon.plots.source import UnavailableError, load, opened

from .contents import KINDS, Item
from .methods import describe
from .metrics import doubts, measure
from .pages import check_target, data_url, write_page
from .summary import Summary, read_summary, thumbnail

if TYPE_CHECKING:
    import xarray as xr

_DPI, _CSS_PIXELS_PER_INCH = 150, 104
# These are drawn or measured several times over.
_READ_ONCE = ("mask", "lipid_mask", "chi_mean", "fa", "mwf")
_UNITS = {"MS": "ms", "MM": "mm", "DEG": "degrees", "auto|DEG": "degrees", "VOXELS": "voxels", "B": "s/mm²"}


def write_report(source: Any, output: str | os.PathLike[str] | None = None) -> Path:
    """Write one HTML file on a complete store or on a result's Dataset, and give its path.

    Without `output`, the report of `name.zarr` is `name.html` beside it. Only a page that distrecon made is replaced.
    """
    if is_location(source):
        store = Store(source)
        place = as_path(store.url if not store.local else os.path.normpath(store.url))
        page = place.with_name(f"{place.name.removesuffix('.zarr')}.html") if output is None else _named(output)
        _checked(store)
        check_target(page)
        _write(opened(store.url), page, place.name, store.url)
        return page
    result = opened(source)
    if not {"kind", "notes", "complete"} <= result.attrs.keys() or not result.attrs["complete"]:
        raise InputError("the Dataset is not a finished result of distrecon, with its attributes")
    if output is None:
        raise InputError("a Dataset's report needs an output, such as report.html")
    if missing := [name for name in result.attrs["arrays"] if name not in result.variables]:
        raise InputError(f"the Dataset is only part of a result: it lacks {missing[0]!r}")
    check_target(page := _named(output))
    _write(result, page, page.name.removesuffix(".html"), "")
    return page


def current_report(store: Store, page: Path, name: str, index: str) -> Summary:
    """Write a cohort's page, with a link to its `index`, unless it is current."""
    stamp = _stamp(_checked(store), name, store.url, index)
    if (summary := read_summary(page)) and summary.stamp == stamp:
        return summary
    check_target(page)
    return _write(opened(store.url), page, name, store.url, index)


def _named(output: Any) -> Path:
    return as_path(output).expanduser()


def _checked(store: Store) -> dict[str, Any]:
    """The manifest. A chunk that is lost would read as empty, and be drawn as if it were the result."""
    manifest = store.require_complete()
    for name in manifest["arrays"]:
        store.array(name)
    return manifest


def _stamp(manifest: Mapping[str, Any], *shown: str) -> str:
    parts = [__version__, shown, *(manifest[key] for key in ("fingerprint", "inputs", "versions", "notes", "warnings"))]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _write(result: xr.Dataset, page: Path, name: str, location: str, index: str = "") -> Summary:
    manifest = result.attrs
    if manifest["kind"] not in KINDS:
        raise InputError(f"{location or name}: holds a {manifest['kind']} result, which has no report")
    kind, held = KINDS[manifest["kind"]], [key for key in _READ_ONCE if key in result]
    result = result.assign({key: result[key].transpose("x", "y", "z").copy(data=load(result[key])) for key in held})
    sections: dict[str, list[dict[str, Any]]] = {}
    for item in kind.figures(result):
        sections.setdefault(item.section, []).append(_drawn(item))
    summary = Summary(_stamp(manifest, name, location, index), measure(result), thumbnail(result))
    write_page(
        page,
        "result.html",
        title=kind.title,
        name=name,
        location=location,
        index=index,
        manifest=manifest,
        warnings=[*manifest["warnings"], *doubts(summary.metrics)],
        summary=summary,
        sections=sections,
        settings=list(_settings(manifest)),
        methods=describe(manifest),
    )
    return summary


def _settings(manifest: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    family, asked = FAMILIES.get(manifest["kind"]), manifest["request"]["settings"]
    options = {option.name.rstrip("_"): option for option in (family.settings.options() if family else ())}
    for name, value in manifest["settings"].items():
        if value is not None and value != []:
            option = options.get(name)
            placeholder = str(np.ravel(option.metavar or "")[0]) if option and not isinstance(value, str) else ""
            yield {
                "name": name,
                "value": value,
                "unit": _UNITS.get(placeholder, ""),
                "help": option.help if option else "",
                "chosen": asked.get(name) in ("auto", "paper") and asked[name] != value,
            }


def _drawn(item: Item) -> dict[str, Any]:
    try:
        figure = item.draw()
    except UnavailableError as reason:
        return {"name": item.name, "absent": str(reason)}
    figure.set_dpi(_DPI)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]  # type: ignore[attr-defined]
    width, height = (int(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    picture = {"url": data_url(Image.fromarray(pixels)), "width": width, "height": height}
    return {"name": item.name, "absent": "", "caption": item.caption, **picture}
