"""A table of regions as a file. docs/regions.md describes its columns."""

import io
from pathlib import Path

import pandas as pd

from distrecon.errors import InputError
from distrecon.io.ownership import RECOVERY_COLUMN, REGION_COLUMNS, check_replaceable
from distrecon.io.text.tables import text_cell
from distrecon.storage import is_taken, write_whole

_TEXTS = ("participant_id", "session_id", "scan", "method", "map", "units", "name")
_COUNTS = {"label": "int64", "frame": "Int64", "voxels": "int64"}
_COLUMNS = (*REGION_COLUMNS, RECOVERY_COLUMN)
_MISSING = "n/a"


def as_bytes(table: pd.DataFrame, separator: str = "\t") -> bytes:
    texts = {name: table[name].map({t: text_cell(t) for t in table[name].dropna().unique()}) for name in _TEXTS}
    cells = table.assign(**texts).astype(_COUNTS)[[name for name in _COLUMNS if name in table]]
    text: str = cells.to_csv(sep=separator, na_rep=_MISSING, float_format="%.7g", index=False, lineterminator="\n")
    return text.encode(errors="replace")


def from_bytes(content: bytes, separator: str = "\t") -> pd.DataFrame:
    """Parse a table, or raise a ValueError."""
    types = dict.fromkeys(_COLUMNS, "float64") | dict.fromkeys(_TEXTS, "object") | _COUNTS
    options = {"dtype": types, "na_values": [_MISSING], "keep_default_na": False}
    table = pd.read_csv(io.BytesIO(content), sep=separator, usecols=_COLUMNS.__contains__, **options)
    if not set(REGION_COLUMNS) <= set(table):
        raise ValueError("a column is missing")
    return table


def read_table(path: Path) -> pd.DataFrame:
    try:
        return from_bytes(path.read_bytes(), _separator(path))
    except (ValueError, OSError):
        raise InputError(f"{path}: missing, or not a table that distrecon regions wrote") from None


def write_table(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """Write a table. It may grow, as its cohort does, but loses rows only with `overwrite`."""
    check_replaceable(path, "regions")
    content = as_bytes(table, _separator(path))
    if (old := path.read_bytes() if is_taken(path) else b"") == content:
        return
    if not overwrite and not set(old.splitlines()) <= set(content.splitlines()):
        raise InputError(f"{path}: holds other rows. Add --overwrite to replace it, or choose another output")
    write_whole(path, content)


def _separator(path: Path) -> str:
    return "," if path.suffix.lower() == ".csv" else "\t"
