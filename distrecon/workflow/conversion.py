"""Puts files that the families read in place of a scanner's export, for as long as a job runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from distrecon.engine.job import Job
from distrecon.errors import InputError
from distrecon.io.bids.names import images_at, images_in, is_folder, is_image
from distrecon.io.mrs import is_mrs
from distrecon.io.scan.catalogue import Found, catalogue
from distrecon.io.scan.choice import WANTED, fits, listing, long_trains, only
from distrecon.io.scanner.dicom import MISSING, Converted, convert_dicom, discard_rest, keep
from distrecon.io.scanner.files import is_dicom, is_zip
from distrecon.io.scanner.spectra import convert_spectra, has_vendor_ending, vendor_files
from distrecon.io.temporary import Workspace, workspace
from distrecon.settings import Settings, Takes
from distrecon.storage import as_path, is_location, is_zarr

Inputs = TypeVar("Inputs", bound=Settings)
KSPACE_ENDINGS = (".h5", ".hdf5", ".mrd")


@contextmanager
def converted(inputs: Inputs) -> Iterator[tuple[Inputs, Callable[[Job], Job]]]:
    """Convert DICOM or vendor files. Give the new inputs, and a function that restores the user's names in a job."""
    takes, values = getattr(inputs, "takes", None), dict(inputs)
    series = values.get("series", ())
    # Scanners give magnitude and phase a folder each, and the headers say which is which.
    names = ["source"] if values.get("source") else [n for n in ("mag", "phase", "real", "imag") if values.get(n)]
    given = [item for name in names for item in values[name]]
    paths = [as_path(item).absolute() for item in given] if takes and all(map(is_location, given)) else []
    if takes == "spectra" or (takes == "images" and len(paths) == 1 and has_vendor_ending(paths[0])):
        with _converted_spectra(inputs) as result:
            yield result
        return
    if takes and paths and values.get("local_field") is None and _may_be_dicom(paths, takes, series):
        with workspace(name_of(paths)) as space:
            if (scans := convert_dicom(paths, space, series)) is not None:
                files = files_for(_choose(scans, takes, series, space.name), takes, space)
                discard_rest(space)
                update = dict.fromkeys(names, ()) | {"source": files}
                yield inputs.model_copy(update=update), lambda job: _reworded(job, space)
                return
        if zips := list(filter(is_zip, paths)):
            raise InputError(f"{zips[0]}: no DICOM file is in this zip. Unpack any other kind, and name the folder")
    if takes and series:
        if names != ["source"] or not paths or is_zarr(paths[0]):
            raise InputError("--series chooses among the scans of a folder, and none is given")
        if not paths[0].exists():
            raise InputError(f"{paths[0]}: no such file or folder")
        files = tuple(file for path in paths for file in (images_in(path) if is_folder(path) else [path]))
        found = [Converted(scan, None) for scan in catalogue(files, series)]
        inputs = inputs.model_copy(update={"source": files_for(_choose(found, takes, series, name_of(paths)), takes)})
    yield inputs, lambda job: job


def name_of(paths: Sequence[Path]) -> str:
    """Name an input for messages. DICOM files go by their folder, since their names may identify the patient."""
    places = [*dict.fromkeys(str(path if path.is_dir() or is_zip(path) else path.parent) for path in paths)]
    return " and ".join(places[:2]) + " and others" * (len(places) > 2)


def files_for(scan: Found, takes: Takes, space: Workspace | None = None) -> tuple[Path, ...]:
    """List the files that a command reads. Those of a converted scan first get plain names in its `space`."""
    if takes in ("diffusion", "spin echoes") and "mag" in scan.parts:
        scan = Found({"mag": scan.parts["mag"]})
    return tuple(keep(scan, space) if space else (member.path for member in scan.members))


def _may_be_dicom(paths: Sequence[Path], takes: Takes, series: Sequence[int]) -> bool:
    """Tell whether to search for DICOM. A folder that holds a fitting scan as NIfTI is not searched."""
    first = paths[0]
    if is_image(first.name) or is_zarr(first):
        return False
    if not first.is_dir():
        return is_zip(first) or any(map(is_dicom, paths[:8]))
    if takes == "diffusion" and any(path.suffix.lower() in KSPACE_ENDINGS for path in first.iterdir()):
        return False
    with suppress(InputError):
        scans = catalogue(images_in(first), series)
        # Whatever converted a DICOM folder in place left sidecars. An image without one is a stray.
        return not any(fits(scan, takes) and (takes != "images" or scan.first.sidecar.entries) for scan in scans)
    return True


def _choose(scans: Sequence[Converted], takes: Takes, series: Sequence[int], name: str) -> Found:
    if missing := sorted(set(series) - {number for scan, _ in scans for number in scan.series}):
        raise InputError(f"{name}: there is no series {missing[0]}. `distrecon inspect` lists those that are here")
    sound = [scan for scan, fault in scans if not fault]
    # A broken scan is still a rival, or its loss would silently choose another.
    fitting = [scan for scan, fault in scans if fits(scan, takes) and fault in (None, MISSING)]
    if takes == "spin echoes":
        fitting = long_trains(fitting)
    if not fitting and series and len(scans) == 1:
        fitting = [scans[0].scan]
    if not fitting:
        hint = ". Name the series of both parts" if series and takes == "phase" else ""
        hint = next((f". In {scan.label}, {fault}" for scan, fault in scans if fault == MISSING), hint)
        raise InputError(f"{name}: no scan here is {WANTED[takes]}{hint}:{listing([scan for scan, _ in scans])}")
    scan = only(fitting, name, "They are of several sessions, or share their series numbers. Name the folder of one")
    if scan not in sound:
        raise InputError(f"{name} ({scan.label}): {dict(scans)[scan]}")
    return scan


def _reworded(job: Job, space: Workspace) -> Job:
    return replace(
        job,
        inputs=[{**entry, "name": space.reworded(entry["name"])} for entry in job.inputs],
        warnings=[*space.warnings, *map(space.reworded, job.warnings)],
    )


@contextmanager
def _converted_spectra(inputs: Inputs) -> Iterator[tuple[Inputs, Callable[[Job], Job]]]:
    sources, series = dict(inputs)["source"], dict(inputs)["series"]
    given = {"source": sources[0] if len(sources) == 1 else None, "high_res": dict(inputs).get("high_res")}
    paths = {key: as_path(item).absolute() for key, item in given.items() if is_location(item)}
    paths = {key: path for key, path in paths.items() if not _is_readable_spectra(path)}
    if series and "source" not in paths:
        raise InputError("--series chooses among the scans of a DICOM folder, and none is given")
    if not paths:
        yield inputs, lambda job: job
        return
    with workspace(name_of(list(paths.values()))) as space:
        update: dict[str, Any] = {}
        for key, path in paths.items():
            files = vendor_files(path) if path.is_dir() else []
            if len(files) > 1:
                raise InputError(f"{path}: {len(files)} scans are here. Name the file of one, and see --high-res")
            name = f"{name_of([path])} ({'spectra' if key == 'source' else 'high-resolution spectra'})"
            if made := convert_spectra(files[0] if files else path, space, name, series if key == "source" else ()):
                update[key] = (made,) if key == "source" else made
        yield inputs.model_copy(update=update), lambda job: _reworded(job, space)


def _is_readable_spectra(path: Path) -> bool:
    """Tell whether the family reads a path itself. That includes a missing one, which it reports."""
    if not path.is_dir():
        return is_image(path.name) or not path.exists()
    return is_zarr(path) or any(map(is_mrs, images_at(path)))
