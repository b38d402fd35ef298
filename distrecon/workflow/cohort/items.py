"""What a cohort's run is to do: each method on each scan that it fits, with that scan's own mask and labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distrecon.engine.job import Job
from distrecon.errors import DistreconError, InputError, UnsuitedError
from distrecon.families import BUILT_IN, cohort_methods
from distrecon.io.bids.dataset import find_scans
from distrecon.io.labels.names import find_names, read_names
from distrecon.settings import Settings
from distrecon.storage import as_path, is_location, is_zarr, version_of
from distrecon.workflow.commands import load_plan
from distrecon.workflow.execute import checked_plan
from distrecon.workflow.overrides import method_settings
from distrecon.workflow.settings import CohortOptions

from .companions import Wanted, find_companions
from .derivatives import COLUMNS, Derivative, is_outcome
from .pending import Entry

Record = dict[str, Any]


@dataclass(frozen=True)
class Item:
    derivative: Derivative
    inputs: Settings
    settings: list[Settings]
    files: list[str]
    request: str | None
    """Equal if the files and the settings are. None if it cannot tell, since other files or a plugin count too."""
    warnings: tuple[str, ...] = ()
    """For the store."""
    labels: str | None = None
    names: Any = None
    label_warnings: tuple[str, ...] = ()

    def record(self, status: str, cause: str = "", **more: Any) -> Record:
        scan = self.derivative.scan
        names = (scan.participant, scan.session, self.wanted.scan, self.derivative.method)
        row: Record = dict(zip(COLUMNS, (*names, status, cause, None, [], None), strict=True))
        return row | {"request": self.request, **more}

    @property
    def wanted(self) -> Wanted:
        scan = self.derivative.scan
        first = as_path(scan.dataset) / scan.folder / self.files[0]
        return Wanted(f"{scan.folder}/{scan.entities}_{scan.suffix}", self.derivative.method, first)

    @property
    def entry(self) -> Entry:
        return Entry(self.derivative.name, self.wanted.scan, self.derivative.method, self.derivative.store_key)

    @property
    def needs_labels(self) -> bool:
        """Whether its reference region is a label, of an image that it has not been given."""
        return bool(getattr(self.inputs, "reference_labels", ())) and getattr(self.inputs, "labels", None) is None

    def given(self, *files: Any, **inputs: Any) -> "Item":
        """Return the item with more inputs, and with the versions of these files in its request."""
        try:
            versions = [f"{file} {version_of(as_path(file))}" if is_location(file) else repr(file) for file in files]
            request = self.request and " ".join([self.request, *versions])
        except OSError:
            request = None
        return replace(self, inputs=self.inputs.model_copy(update=inputs), request=request)

    def with_table(self, record: Record) -> Record:
        """Bring the result's table of regions up to date."""
        from distrecon.workflow.regions.statistics import Request

        from .regions import ScanTable

        table = ScanTable(as_path(self.derivative.output), record)
        table.remove_if_stale()
        if not self.labels:
            return record
        try:
            warnings = table.update(Request(self.labels, self.names)).warnings
        except UnsuitedError:
            return record
        return record | {"warnings": [*record["warnings"], *warnings], "files": [*record["files"], table.path.name]}

    def plan(self, overwrite: bool) -> Job:
        if self.needs_labels and self.label_warnings:
            raise InputError(f"the reference region is a label, and {self.label_warnings[0]}")

        def plan(inputs: Settings) -> Job:
            job = load_plan(self.derivative.method)(inputs, *self.settings)
            return replace(job, warnings=[*self.warnings, *job.warnings])

        return checked_plan(plan, self.inputs, self.derivative.store, self.derivative.path, overwrite)

    def is_settled(self, record: Record | None) -> bool:
        """Tell whether an earlier run's outcome still holds, from the files' sizes and times alone."""
        if record is None or not is_outcome(record) or self.request is None or record.get("request") != self.request:
            return False
        try:
            is_there = "files" in record and self.derivative.is_there(record["files"])
            return record["status"] == "skipped" or (is_there and (not self.labels or self._has_table(record)))
        except DistreconError:
            return False

    def _has_table(self, record: Record) -> bool:
        """Tell whether the table of regions is current. `distrecon regions` may have written one for other labels."""
        from distrecon.workflow.regions.statistics import Request

        from .regions import ScanTable

        return ScanTable(as_path(self.derivative.output), record).answer(Request(self.labels, self.names)) is not None


def find_items(dataset: Path, output: Path, options: CohortOptions) -> list[Item]:
    chosen, found = method_settings(options), dict[str, Item]()
    folders = {method: _companion_folders(method, groups[0]) for method, groups in chosen.items()}
    for scan in find_scans(dataset, options.participant_label, options.session_label):
        for method, (inputs, *settings) in chosen.items():
            if not (files := cohort_methods()[method].select(scan.suffix, scan.parts)):
                continue
            is_plugin = all(family.name != method for family in BUILT_IN)
            reads_more = is_plugin or any(name not in folders[method] for name, _ in inputs.locations())
            request = None if reads_more else " ".join([scan.stamp, *(g.model_dump_json() for g in chosen[method])])
            source = tuple(str(dataset / scan.folder / name) for name in files)
            derivative = Derivative(str(output), scan, method)
            if derivative.name in found:
                other = found[derivative.name].derivative.scan
                raise InputError(
                    f"{dataset}: {other.folder}/{other.entities}_{other.suffix} and {scan.folder}/{scan.entities}_"
                    f"{scan.suffix} would have the same derivatives. Tell them apart with an acq- entity"
                )
            found[derivative.name] = Item(derivative, inputs, settings, files, request).given(source=source)
    if not found:
        raise InputError(
            f"{dataset}: no scan fits {' or '.join(chosen)}. The manual's page on cohorts lists the names that do"
        )
    items = list(found.values())
    if options.masks:
        places = [place for place, item in enumerate(items) if "mask" in type(item.inputs).model_fields]
        _give(items, places, "mask", options.masks, ("mask",), options.which_masks, "--which-masks")
    for method, named in folders.items():
        places = [place for place, item in enumerate(items) if item.derivative.method == method]
        for name, folder in named.items():
            _give(items, places, name, folder, cohort_methods()[method].companions[name])
    return _with_labels(items, options) if options.labels else items


def _companion_folders(method: str, inputs: Settings) -> dict[str, Any]:
    """Select the inputs that name a folder in which each scan has its own file."""
    named = {name: as_path(item) for name, item in inputs.locations() if name in cohort_methods()[method].companions}
    for name, path in named.items():
        if not path.is_dir() or is_zarr(path):
            raise InputError(f"--set {method}.{name}: for a cohort, name derivatives that hold each scan's own map")
    return {name: str(path) for name, path in named.items()}


def _give(items: list[Item], places: list[int], name: str, folder: str, suffixes: Sequence[str], *choice: Any) -> None:
    """Set the input `name` of the items at `places`. One that finds no file goes without, and says so."""
    found = find_companions(folder, suffixes, [items[place].wanted for place in places], *choice)
    for place, (file, warnings) in zip(places, found, strict=True):
        fallback = "" if file else ", so its mask is found automatically" if name == "mask" else ", so none is used"
        item = items[place].given(file, **{name: file})
        items[place] = replace(item, warnings=(*item.warnings, *(warning + fallback for warning in warnings)))


def _with_labels(items: list[Item], options: CohortOptions) -> list[Item]:
    assert options.labels
    if is_location(names := options.names):
        read_names(as_path(names := str(as_path(names).absolute())))
    wanted, labelled = [item.wanted for item in items], []
    found = find_companions(options.labels, ("dseg",), wanted, options.which_labels, "--which-labels")
    for item, (file, warnings) in zip(items, found, strict=True):
        table = find_names(as_path(file)) if file and names is None else names
        more = {"labels": file, "names": names} if item.needs_labels else {}
        labelled.append(replace(item.given(file, table, **more), labels=file, names=names, label_warnings=warnings))
    return labelled
