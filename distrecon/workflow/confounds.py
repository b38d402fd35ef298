"""Writes the confounds of a series as fMRIPrep does: a table, and a sidecar that here also marks it as distrecon's."""

import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distrecon._version import __version__
from distrecon.engine.store.reading import Contents
from distrecon.errors import InputError
from distrecon.families import family_of
from distrecon.families.family import load
from distrecon.io.ownership import check_replaceable, checksum_of, mark_of
from distrecon.io.text.encodings import read_text
from distrecon.io.text.json import parse_object
from distrecon.numerics.arrays import Array
from distrecon.storage import write_whole


def confounds_path(naming: Callable[[str], Path]) -> Path:
    return naming("confounds").with_suffix("").with_suffix(".tsv")


def has_confounds(kind: str, arrays: Collection[str]) -> bool:
    """Tell whether a result with these arrays is exported with a table of confounds."""
    family = family_of(kind)
    return bool(family and family.confounds and family.confounds.needs <= set(arrays))


def check_confounds(path: Path, fingerprint: str, overwrite: bool) -> None:
    """Refuse to replace a user's table or sidecar, or without `overwrite` the table of another result."""
    check_replaceable(path.with_suffix(".json"), "sidecar")
    if check_replaceable(path, "confounds") not in (None, fingerprint) and not overwrite:
        raise InputError(f"{path}: is from another result. Add --overwrite to replace it, or choose another folder")


def remove_confounds(path: Path, fingerprints: Collection[str]) -> None:
    """Remove a table with its sidecar, if it is unchanged and from one of these results."""
    if mark_of(path, "confounds") in fingerprints:
        path.unlink()
        if _sidecar_of(path).keys() <= {"GeneratedBy", "Fingerprint", "Checksum"}:
            path.with_suffix(".json").unlink()


def _sidecar_of(path: Path) -> dict[str, Any]:
    """Read a table's sidecar, so that keys which a user has added are kept."""
    sidecar = path.with_suffix(".json")
    return dict(parse_object(read_text(sidecar), str(sidecar)).content) if sidecar.is_file() else {}


def write_confounds(path: Path, contents: Contents) -> list[Path]:
    manifest, family = contents.manifest, family_of(contents.manifest["kind"])
    assert family and family.confounds
    columns: Mapping[str, Array] = load(family.confounds.columns)(manifest, contents.arrays)
    cells = (
        [f"{value:.8g}" if np.isfinite(value) else "n/a" for value in row] for row in np.transpose([*columns.values()])
    )
    table = "".join("\t".join(row) + "\n" for row in (columns, *cells)).encode()
    sidecar = _sidecar_of(path) | {
        "GeneratedBy": [{"Name": "distrecon", "Version": __version__}],
        "Fingerprint": manifest["fingerprint"],
        "Checksum": checksum_of(table),
    }
    # In this order, a run that is killed leaves no table that its sidecar does not vouch for.
    path.unlink(missing_ok=True)
    write_whole(path.with_suffix(".json"), f"{json.dumps(sidecar, indent=2)}\n".encode())
    write_whole(path, table)
    return [path, path.with_suffix(".json")]
