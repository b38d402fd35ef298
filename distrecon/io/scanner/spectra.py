"""Runs spec2nii on vendors' spectroscopy files, and keeps from the header only what describes the spectra."""

import importlib.util
import re
import shutil
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from distrecon.errors import InputError
from distrecon.io.images import scaled
from distrecon.io.mrs import open_mrs, write_mrs
from distrecon.io.temporary import Workspace
from distrecon.storage import backend_of

from .files import collect, is_dicom, is_zip

_ENDINGS = (".rda", ".dat", ".7", ".sdat", ".spar")
_TEXTS = re.compile(r"ResonantNucleus|Manufacturer|dim_\d|kSpace|WaterSuppressed")
_NUMBERS = (
    *("SpectrometerFrequency", "SpectralWidth", "SpecFreqChemShift", "RxOffset", "TxOffset"),
    *("EchoTime", "RepetitionTime", "InversionTime", "MixingTime", "ExcitationFlipAngle", "VOI"),
)
# The standard's MR spectroscopy, and Siemens's own class from before it.
_SPECTRA_CLASSES = ("1.2.840.10008.5.1.4.1.1.4.2", "1.3.12.2.1107.5.9.1")
_COMMAND = "import spec2nii.spec2nii as program; program.main()"


def has_vendor_ending(path: Path) -> bool:
    return path.suffix.lower() in _ENDINGS and not path.name.startswith(".")


def vendor_files(folder: Path) -> list[Path]:
    """List the vendor files directly in a folder. Philips's pair of files counts once."""
    return sorted(path for path in folder.iterdir() if has_vendor_ending(path) and path.suffix.lower() != ".spar")


def convert_spectra(source: Path, space: Workspace, name: str, series: Sequence[int] = ()) -> Path | None:
    """Convert a vendor file, or the DICOM files of a folder or zip, to NIfTI-MRS. Return None for anything else."""
    folder = space.folder / f"spectra-{len(space.names)}"
    folder.mkdir()
    given = folder / "given"
    if has_vendor_ending(source) and source.is_file():
        given = _lay_out(source, given, name)
    elif not (source.is_dir() or is_zip(source) or is_dicom(source)) or not collect([source], given, name)[0]:
        return None
    if importlib.util.find_spec("spec2nii") is None:
        raise InputError(f'{name}: a maker\'s format needs spec2nii: run pip install ".[mrs]" in a clone of distrecon')
    if given.is_dir():
        given = _one_series(given, name, series)
    status, _ = space.run(sys.executable, "-c", _COMMAND, "auto", "-f", "made", "-o", folder / "made", given)
    # Beside the scan, a file may hold its water reference or its noise.
    made = sorted((folder / "made").glob("*.nii.gz"))
    made = [path for path in made if path.name == "made.nii.gz"] or made
    if status or len(made) != 1:
        cause = "cannot convert it" if status or not made else f"finds {len(made)} scans in it"
        raise InputError(f"{name}: spec2nii {cause}. Run spec2nii yourself, and name the NIfTI-MRS file")

    path = space.folder / f"{folder.name}.nii.gz"
    space.names[str(folder)] = space.names[str(folder / "made" / "made")] = name
    scan = open_mrs(made[0], name)
    kept = {key: value for key, value in scan.header.extension.items() if key in _NUMBERS or _TEXTS.fullmatch(key)}
    header = replace(scan.header, extension=kept, other_extensions=[])
    volumes = (scaled(scan.image, volume) for volume in scan.image.volumes())
    write_mrs(path, volumes, scan.grid, scan.image.extra, header, "converted")
    shutil.rmtree(folder)
    return path


def _one_series(folder: Path, name: str, series: Sequence[int]) -> Path:
    """Remove all but the DICOM files of one series of spectra. Gives the file, or the folder if there are several."""
    import pydicom

    found: dict[tuple[int, str], list[Path]] = defaultdict(list)
    for path in sorted(folder.rglob("*.dcm")):
        key = None
        # A damaged file fails in many ways, and pydicom's warnings quote its values.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            tags = pydicom.dcmread(path, specific_tags=["SOPClassUID", "SeriesNumber", "SeriesInstanceUID"])
            if tags.SOPClassUID in _SPECTRA_CLASSES and (not series or tags.SeriesNumber in series):
                key = int(tags.SeriesNumber), str(tags.SeriesInstanceUID)
        if key is None:
            path.unlink()
        else:
            found[key].append(path)
    if not found:
        raise InputError(f"{name}: none of the DICOM files{' of this series' * bool(series)} holds spectra")
    if len(found) > 1:
        numbers = ", ".join(str(number) for number, _ in sorted(found))
        raise InputError(f"{name}: series {numbers} hold spectra. Choose one with --series")
    (files,) = found.values()
    return folder if len(files) > 1 else files[0]


def _lay_out(source: Path, folder: Path, name: str) -> Path:
    """Give the source a plain name, with its extension in the case that spec2nii looks for."""
    folder.mkdir()
    files = [source]
    if source.suffix.lower() in (".sdat", ".spar"):
        pair = (path for path in source.parent.iterdir() if path.stem == source.stem)
        files = [path for path in pair if path.suffix.lower() in (".sdat", ".spar")]
        if len(files) != 2:
            raise InputError(f"{name}: Philips spectra are a .SDAT and a .SPAR file of one name, and one is missing")
    for file in files:
        target = folder / f"scan{file.suffix.upper() if len(files) == 2 else file.suffix.lower()}"
        backend_of(file).fetch(file, target)
    return target
