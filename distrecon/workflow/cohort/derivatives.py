"""A cohort's output folder: BIDS derivatives, the stores, a record of each scan, and the summary table."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distrecon._version import __version__
from distrecon.engine.store.folder import Folder
from distrecon.engine.store.integrity import has_lost_files
from distrecon.engine.store.migrations import correction
from distrecon.engine.store.reading import open_contents
from distrecon.engine.store.store import Store
from distrecon.errors import InputError
from distrecon.families import cohort_methods
from distrecon.families.family import Bids
from distrecon.io.bids.dataset import BidsScan
from distrecon.io.ownership import SCAN_COLUMNS, check_replaceable, names_distrecon
from distrecon.io.text.json import standard
from distrecon.io.text.tables import text_cell
from distrecon.storage import as_path, at_once, backend_of, check_writable, is_same, is_taken, write_whole
from distrecon.workflow.export import export_nifti

from .sidecars import MAP_KEYS, acquisition_facts, describe_map

COLUMNS = (*SCAN_COLUMNS, "status", "cause", "seconds", "warnings", "store")
GENERATED_BY = [{"Name": "distrecon", "Version": __version__}]
# What BIDS has no name for. Each family adds its own.
_IGNORED = ("logs/", "stores/", "summary.tsv", "*.html", "*reports/", "*_map.*", "**/anat/*_dir-*", "*regions.*")


def prepare_folder(output: Path, dataset: Path) -> None:
    """Write the files that describe a folder which has passed `check_folder`."""
    source = backend_of(dataset).uri(dataset)
    description = {
        "Name": "distrecon",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": GENERATED_BY,
        "DatasetLinks": {"raw": source},
        "SourceDatasets": [{"URL": source}],
    }
    ignored = dict.fromkeys([*_IGNORED, *(pattern for names in cohort_methods().values() for pattern in names.ignored)])
    for name, text in {"dataset_description.json": _json(description), ".bidsignore": "\n".join(ignored)}.items():
        if not is_taken(output / name):
            write_whole(output / name, f"{text}\n".encode())


def check_folder(output: Path, dataset: Path) -> None:
    """Refuse an output folder unless it is new, empty, or distrecon's own."""
    check_writable(output)
    # Runs for other participants may be writing the first files just now.
    names = [name for name in _folder(output).list() if not name.startswith(".")]
    if is_same(output, dataset) or (names and not is_cohort(output)):
        raise InputError(f"{output}: holds files that distrecon did not make. Choose a new folder for the derivatives")
    if "summary.tsv" in names:
        check_replaceable(output / "summary.tsv", "summary")


def is_cohort(folder: Path) -> bool:
    """Tell whether `bids` made this folder."""
    return names_distrecon(_folder(folder).read_json("dataset_description.json"))


def _folder(path: Path) -> Folder:
    return Folder(str(path.absolute()))


def _json(content: Any) -> str:
    return json.dumps(standard(content), indent=2)


@dataclass(frozen=True)
class Derivative:
    """The result of one method on one scan."""

    output: str
    scan: BidsScan
    method: str

    @property
    def name(self) -> str:
        return f"{self.scan.entities}_{self.method}"

    @property
    def store_key(self) -> str:
        return f"stores/{self.scan.participant}/{self.name}.zarr"

    @property
    def store(self) -> Store:
        return Store(as_path(self.output) / self.store_key)

    @property
    def _names(self) -> Bids:
        return cohort_methods()[self.method]

    def path(self, array: str) -> Path:
        names, label, method = self._names, re.sub("[_-]", "", array.title()), self.method.replace("-", "")
        if array == "mask" or array.endswith("_mask"):
            ending = f"desc-{method}{label.removesuffix('Mask')}_mask"
        else:
            ending = names.endings.get(array, names.other_ending).format(
                method=method, Array=label, array=label.lower()
            )
        return as_path(self.output) / self.scan.folder / f"{self.scan.entities}_{ending}.nii.gz"

    def write(self, sources: Sequence[str], overwrite: bool) -> list[str]:
        """Export the maps with their sidecars, and give the files' names. Keys added to a sidecar are kept."""
        folder, contents = _folder(as_path(self.output) / self.scan.folder), open_contents(self.store)
        manifest, present, arrays = contents.manifest, folder.list(), {}
        for array in manifest["arrays"]:
            path = self.path(array).with_suffix("").with_suffix(".json")
            if path.name in present:
                check_replaceable(path, "sidecar")
            arrays[self.path(array).name] = (array, path)
        units = {array: (scale, self._names.sidecars[array]["Units"]) for array, scale in self._names.scales.items()}
        written = [path.name for path in export_nifti(contents, self.path, overwrite, units)]
        facts = acquisition_facts([as_path(self.scan.dataset) / self.scan.folder / name for name in sources])
        maps, sidecars = [arrays[name] for name in written if name in arrays], {}
        for array, path in maps:
            sidecar = {
                **describe_map(array, contents.arrays[array].attrs, self._names, facts),
                "Sources": [f"bids:raw:{self.scan.folder}/{name}" for name in sources],
                "GeneratedBy": GENERATED_BY,
                "Settings": manifest["settings"],
            }
            old = folder.read_json(path.name) if path.name in present else None
            sidecars[path] = f"{_json((old or {}) | sidecar)}\n".encode()
            written.append(path.name)
        at_once(lambda path: write_whole(path, sidecars[path]), [*sidecars], self.output)
        _remove_orphans(folder, present)
        return written

    def has_table(self) -> bool:
        return is_taken(table_path(as_path(self.output), f"{self.scan.folder}/{self.scan.entities}", self.method))

    def is_there(self, files: Sequence[str]) -> bool:
        """Tell whether these files exist, and the store is complete, whole and up to date."""
        manifest, found = self.store.manifest(), _folder(as_path(self.output) / self.scan.folder).list()
        if manifest is None or not manifest["complete"] or correction(manifest):
            return False
        return set(files) <= set(found) and not has_lost_files(self.store, manifest)


def table_path(output: Path, entities: str, method: str) -> Path:
    """Return the path of a result's table of regions. `entities` begin with the scan's folder."""
    return output / f"{entities}_desc-{method.replace('-', '')}_regions.tsv"


def _remove_orphans(folder: Folder, before: Sequence[str]) -> None:
    """Remove the sidecars of the maps that an export has removed, unless a user has added to them."""
    for name in set(before) - set(folder.list()):
        content = folder.read_json(sidecar := name.removesuffix(".nii.gz") + ".json")
        if names_distrecon(content) and content.keys() <= {*MAP_KEYS, "Sources", "GeneratedBy", "Settings"}:
            folder.remove(sidecar)


def read_records(output: Path) -> dict[str, dict[str, Any]]:
    """Read the last outcome of every scan that a run has tried, by the name of its derivative."""
    found = _folder(output).read_folder("logs")
    return {
        name[:-5]: record
        for name, record in sorted(found.items())
        if names_distrecon(record) and name.endswith(".json")
    }


def is_outcome(record: Mapping[str, Any]) -> bool:
    """Tell whether a record is whole, so that a rerun can go by it."""
    files, texts = record.get("files"), [record.get(name) for name in COLUMNS[:6]]
    has_files = isinstance(files, list) and all(isinstance(name, str) for name in files)
    is_whole = set(COLUMNS) <= record.keys() and all(isinstance(text, str) for text in texts)
    return is_whole and (record["status"] != "done" or has_files)


def write_record(output: Path, name: str, record: Mapping[str, Any]) -> None:
    write_whole(output / "logs" / f"{name}.json", _json({**record, "GeneratedBy": GENERATED_BY}).encode())


def write_summary(output: Path) -> Path:
    """Write the summary from the records, so that runs for different participants make one table."""
    rows = [COLUMNS, *([record.get(name) for name in COLUMNS] for record in read_records(output).values())]
    text = "".join("\t".join(map(text_cell, row)) + "\n" for row in rows)
    write_whole(output / "summary.tsv", text.encode(errors="replace"))
    return output / "summary.tsv"
