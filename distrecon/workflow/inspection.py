"""What a folder holds, and the command for each scan. A command is only offered once its job has been planned."""

import os
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from distrecon.errors import DistreconError, InputError
from distrecon.io.bids.names import is_folder, is_image
from distrecon.io.scan.catalogue import Found, catalogue
from distrecon.io.scan.choice import fits, summary
from distrecon.io.scanner.dicom import convert_dicom
from distrecon.io.scanner.files import files_below
from distrecon.io.scanner.spectra import has_vendor_ending
from distrecon.io.temporary import Workspace, workspace
from distrecon.settings import Takes
from distrecon.storage import is_zarr

from .commands import run_command
from .conversion import KSPACE_ENDINGS, files_for, name_of
from .execute import Plan

_COMMANDS: dict[Takes, str] = {"diffusion": "dsi", "phase": "qsm", "spin echoes": "t2"}


@dataclass(frozen=True)
class Row:
    scan: str
    """Its series, or else its name."""
    series: list[int]
    holds: str
    command: str | None = None
    """For a shell."""
    reason: str | None = None
    """Why there is no command."""


@dataclass(frozen=True)
class Contents:
    """What `inspect` found. Printing it gives the command's text."""

    scans: list[Row]
    warnings: list[str]

    def __str__(self) -> str:
        width = max(len(row.scan) for row in self.scans)
        lines = [f"{row.scan:<{width}}  {row.holds}  ->  {row.command or f'none: {row.reason}'}" for row in self.scans]
        return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def inspect_path(path: Path) -> Contents:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if is_folder(path) and is_zarr(path):
        raise InputError(f"{path}: this is a store. See `distrecon status` and `distrecon report`")
    files = list(files_below(path)) if is_folder(path) else [path]
    rows = [*_nifti_rows(path, [file for file in files if is_image(file.name)]), *_other_rows(path, files)]
    with workspace(name_of([path.absolute()])) as space:
        try:
            scans = convert_dicom([path.absolute()], space) or []
        except InputError as error:
            if not (rows or (spectra := _row(Row("DICOM", [], "spectra"), "lipid", [path])).command):
                raise
            scans = []
            rows.append(Row("DICOM", [], "no images", reason=str(error)) if rows else spectra)
        for scan, fault in scans:
            rows.append(_dicom_row(path, scan, fault, [other for other, _ in scans], space))
    if not rows:
        raise InputError(f"{path}: no DICOM, NIfTI, ISMRMRD or spectroscopy file is here")
    return Contents(list(_with_outputs(rows)), space.warnings)


def _dicom_row(path: Path, scan: Found, fault: str | None, scans: Sequence[Found], space: Workspace) -> Row:
    row, takes = Row(scan.label, scan.series, summary(scan)), _kind(scan)
    if scan.is_spectra:
        return _row(row, "lipid", [path], scan.series)
    if fault or not takes:
        return replace(row, reason=fault or _why_not(scan))
    if any(other is not scan and set(other.series) <= set(scan.series) and _kind(other) == takes for other in scans):
        return replace(row, reason="another scan has the same series numbers. Name the folder of one")
    try:
        tried = _row(row, _COMMANDS[takes], files_for(scan, takes, space))
    except InputError as error:
        return replace(row, reason=str(error))
    if tried.reason:
        return replace(row, reason=space.reworded(tried.reason))
    return replace(row, command=_command(_COMMANDS[takes], [path], scan.series))


def _kind(scan: Found) -> Takes | None:
    return next((takes for takes in _COMMANDS if fits(scan, takes)), None)


def _why_not(scan: Found) -> str:
    if scan.is_derived:
        return "the scanner computed it from other images"
    if scan.is_aside:
        return "a mask or a reference image, which goes with another scan"
    if len(scan.parts) == 2:
        return "its two parts have different echoes, as in a field map, or files are missing"
    if "mag" not in scan.parts:
        return "the other part of this acquisition is not here"
    return "qsm needs the phase too, t2 a train of spin echoes, and dsi a gradient table"


def _nifti_rows(path: Path, images: list[Path]) -> Iterator[Row]:
    for scan in catalogue(images):
        row, takes = Row(_relative(Path(scan.first.stem), path), scan.series, summary(scan)), _kind(scan)
        if damaged := [member.path for member in scan.members if not member.image]:
            yield replace(row, reason=f"{damaged[0]} cannot be read as NIfTI")
        elif scan.is_spectra:
            yield from (_row(row, "lipid", [member.path]) for member in scan.members)
        elif takes is None:
            yield replace(row, reason=_why_not(scan))
        elif takes == "spin echoes" and not scan.sequence and "EchoTime" not in scan.first.sidecar.entries:
            yield replace(row, reason="no sidecar says what it is. t2 needs --echo-spacing, and dsi --bval and --bvec")
        else:
            # The shortest words that come to these very files.
            files, folder = files_for(scan, takes), [scan.first.path.parent]
            ways = [(folder, []), *[(folder, scan.series)] * bool(scan.series)] if len(files) > 2 else []
            short = (_row(row, _COMMANDS[takes], *way, reads=files) for way in ways)
            yield next((each for each in short if each.command), None) or _row(row, _COMMANDS[takes], files)


def _other_rows(path: Path, files: list[Path]) -> Iterator[Row]:
    for file in files:
        if file.suffix.lower() in KSPACE_ENDINGS and not file.name.startswith("."):
            yield _row(Row(_relative(file, path), [], "k-space"), "tgv", [file])
        elif has_vendor_ending(file) and (file.suffix.lower() != ".spar" or file == path):
            yield _row(Row(_relative(file, path), [], "a maker's raw data"), "lipid", [file])


def _relative(file: Path, folder: Path) -> str:
    return str(file.relative_to(folder)) if folder in file.parents else file.name


def _row(
    row: Row, command: str, sources: Sequence[Path], series: Sequence[int] = (), reads: Sequence[Path] = ()
) -> Row:
    """Add a command to a row if its dry run passes and `reads` these files, or else the reason for its refusal."""
    try:
        plan = cast(Plan, run_command(command, {"source": sources, "series": series, "dry_run": True}))
    except DistreconError as error:
        return replace(row, reason=f"{command} refuses it: {error}")
    is_right = {entry["name"] for entry in plan.inputs} >= {str(file.absolute()) for file in reads}
    return replace(row, command=_command(command, sources, series)) if is_right else row


def _command(command: str, sources: Sequence[Path], series: Sequence[int]) -> str:
    return " ".join(["distrecon", command, *map(_quoted, sources), *["--series"] * bool(series), *map(str, series)])


def _quoted(path: Path) -> str:
    text = str(path)
    if text.startswith(("-", "~")):
        text = f"./{text}"
    if text.isprintable():
        return shlex.quote(text)
    # As bash and zsh read it, so that no control character reaches the terminal.
    return "$'" + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in os.fsencode(text)) + "'"


def _with_outputs(rows: list[Row]) -> Iterator[Row]:
    """Give each command its own output store. The slices of a localiser become one row."""
    seen, counts = [], Counter[str]()
    for row in rows:
        if row.command:
            counts[method := row.command.split()[1]] += 1
            yield replace(row, command=f"{row.command} -o {method}{f'-{counts[method]}' * (counts[method] > 1)}.zarr")
        elif (key := (row.scan, row.reason)) not in seen:
            seen.append(key)
            yield row
