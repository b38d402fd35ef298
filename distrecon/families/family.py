"""The record that plugs a family in. `--help` reads it, so it imports no numerical library."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from distrecon.settings import Settings

if TYPE_CHECKING:
    import xarray as xr

    from distrecon.display.section import Section
    from distrecon.engine.job import Job

T = TypeVar("T")
Parts = Mapping[str | None, list[str]]
"""A BIDS scan's files, by the value of their `part-` entity, or None if they have none."""


def load(part: T | str) -> T:
    """A part of a record may be given as "module:name", and is then imported only when it is used."""
    return pkgutil.resolve_name(part) if isinstance(part, str) else part


@dataclass(frozen=True)
class Phantom:
    """A case with a known answer, for `simulate` and `demo`."""

    settings: type[Settings]
    simulate: Callable[[Path, Any], None] | str
    """Writes a scan and its truth into a folder, from the settings."""
    score: Callable[[xr.Dataset, Path], dict[str, float]] | str
    """A result's errors in per cent, against the truth in that folder."""


def magnitudes_of(*suffixes: str) -> Callable[[str, Parts], list[str]]:
    """For `Bids.select`: the magnitude images of scans with these suffixes."""
    return lambda suffix, parts: parts.get("mag") or parts.get(None) or [] if suffix in suffixes else []


@dataclass(frozen=True)
class Bids:
    """Which scans of a cohort a family takes, and the names of its derivatives."""

    select: Callable[[str, Parts], list[str]]
    """The files to take, from a scan's suffix and parts; none if it does not fit."""
    by_default: bool = False
    """Whether `bids` runs it without being asked to by --methods. A plugin always has to be asked for."""
    endings: Mapping[str, str] = field(default_factory=dict)
    """By array, what follows the scan's entities in its file's name."""
    other_ending: str = "desc-{method}{Array}_map"
    """That of any other map. `{array}` is its name in lower case."""
    sidecars: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By array, keys to add to its sidecar or to change there."""
    scales: Mapping[str, float] = field(default_factory=dict)
    """By array, the factor that gives the unit which BIDS prescribes. Name that unit in `sidecars`."""
    skull_stripped: bool = True
    ignored: Sequence[str] = ()
    """Patterns for .bidsignore, of the files that BIDS has no name for."""
    companions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By input, the suffixes of the files in which each scan finds its own, if the input names a folder."""


@dataclass(frozen=True)
class Confounds:
    """A table of nuisance regressors, which is exported with a series."""

    columns: Callable[[Mapping[str, Any], Mapping[str, Any]], Mapping[str, Any]] | str
    """From a store's attributes and arrays, a value for each frame by the column's name."""
    needs: frozenset[str]
    """The arrays without which there is no table."""


@dataclass(frozen=True)
class Family:
    """A command that makes a store. Its flags, its step in pipelines and its Python function all come from here."""

    name: str
    summary: str
    inputs: type[Settings]
    settings: type[Settings] | None
    plan: Callable[..., Job] | str
    """Takes the inputs and any settings. Every refusal belongs here, since the store is replaced afterwards."""
    report: Section | str | None = None
    """By default the report shows every map."""
    phantom: Phantom | None = None
    bids: Bids | None = None
    previews: Sequence[str] = ()
    """A monitor shows the first of these arrays that a block has written to."""
    kind: str | None = None
    """What its stores say they hold, if not its name."""
    bad_frames: Callable[[Mapping[str, Any]], Sequence[int]] | str | None = None
    """From a store's attributes, the frames whose maps are of no use. A table of regions has no values for them."""
    recovery: Callable[[Mapping[str, Any]], Mapping[str, float]] | str | None = None
    """From a store's attributes, the share of the true value that each map recovers, if a thin slab lowers it."""
    exported_as: Mapping[str, str] = field(default_factory=dict)
    """By array, the name of its NIfTI file, where that differs."""
    confounds: Confounds | None = None

    @property
    def groups(self) -> tuple[type[Settings], ...]:
        """The declarations of what `plan` takes."""
        return (self.inputs,) if self.settings is None else (self.inputs, self.settings)
