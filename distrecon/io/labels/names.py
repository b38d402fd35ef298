"""The names of regions: a BIDS dseg.tsv, or a colour table of FreeSurfer or ITK-SNAP."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from distrecon.errors import InputError
from distrecon.io.bids.inheritance import Inheritance, conflict, stem
from distrecon.io.text.encodings import read_text

_INDEX_COLUMNS, _NAME_COLUMNS = ("index", "id", "number", "value", "label"), ("name", "region", "structure", "label")
_NUMBER = re.compile(r"([+-]?\d{1,10})(?:[.,]0*)?", re.ASCII)
_FREESURFER = re.compile(r"(\d+) (.+?)(?: \d{1,3}){3,4}(?: \d)?(?: ?#.*)?")
_ITK_SNAP = re.compile(r'(\d+)(?: [\d.]+){6} "(.*)"')
_BELOW_A_DATASET = re.compile(r"(sub|ses)-.*|anat|func|dwi|mrs")
_LONGEST_NAME = 1000


def read_names(path: Path) -> dict[int, str]:
    """Read the labels' names, from a table with `index` and `name` or from lines of a number and a name."""
    text = read_text(path).replace("\0", "")
    lines = [(place, line) for place, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    names: dict[int, str] = {}
    for place, index, name in _entries([entry for entry in lines if not entry[1].lstrip().startswith("#")], path):
        if not (number := _NUMBER.fullmatch(index.strip())):
            raise InputError(f"{path}: line {place} has {index[:20]!r} where the number of a label should be")
        if (name := name.strip()) not in ("", "n/a") and names.setdefault(int(number[1]), name) != name:
            raise InputError(f"{path}: line {place} gives label {number[1]} a second name")
    if not names:
        raise InputError(f"{path}: names no label. Give a table with the columns index and name, or a colour table")
    return names


def _entries(lines: list[tuple[int, str]], path: Path) -> Iterator[tuple[int, str, str]]:
    """Parse each line into its place in the file, its label and its name."""
    if long := [place for place, line in lines if len(line) > 10 * _LONGEST_NAME]:
        raise InputError(f"{path}: line {long[0]} is too long for a table of names")
    for start, (_, heading) in enumerate(lines[:20], 1):
        for delimiter in "\t,;| ":
            columns = [cell.strip().lower() for cell in _cells(heading, delimiter)]
            index = next((columns.index(word) for word in _INDEX_COLUMNS if word in columns), None)
            name = next((columns.index(word) for word in _NAME_COLUMNS if word in columns), None)
            if index is None or name is None or index == name:
                continue
            for place, line in lines[start:]:
                cells = _cells(line, delimiter)
                if delimiter == " " and name == len(columns) - 1:
                    cells[name:] = [" ".join(cells[name:])]
                if any(cell.strip() for cell in cells[len(columns) :]):
                    raise InputError(f"{path}: line {place} has more cells than the heading")
                cells += [""] * len(columns)
                if cells[: len(columns)] != _cells(heading, delimiter):
                    yield place, cells[index], cells[name]
            return
    for place, line in lines:
        words = " ".join(line.split())
        if match := _ITK_SNAP.fullmatch(words) or _FREESURFER.fullmatch(words):
            yield place, match[1], match[2]
        else:
            delimiter = match[1] if (match := re.match(r'\s*"?[+-]?\d+"? *([\t,;])', line)) else " "
            first, *rest = _cells(line.strip(), delimiter)
            yield place, first, " ".join(rest) if delimiter == " " else next(filter(None, rest), "")


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line into cells, so that a stray quotation mark cannot swallow the lines below."""
    try:
        return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(delimiter)


def find_names(image: Path, tables: Inheritance | None = None) -> Path | None:
    """Find the .tsv with the image's name, or else the nearest that it inherits in BIDS."""
    tables = tables or Inheritance(".tsv")
    image = image.with_name(re.sub(r"(?i)\.mg[zh](\.gz)?$", "", stem(image)) + ".nii")
    levels = tables.levels(image)
    if not levels:
        # Derivatives often lack a dataset_description.json. Their root is then the folder above the subject's.
        levels = [image.parent]
        while _BELOW_A_DATASET.fullmatch(levels[0].name):
            levels.insert(0, levels[0].parent)
    for folder in reversed(levels):
        if found := tables.applying(folder, image):
            if rivals := [path for path in found if conflict(path, found[-1])]:
                raise InputError(
                    f"{rivals[0]} and {found[-1].name} both name the labels of {stem(image)}. Give --names"
                )
            return found[-1]
    return None
