"""A scan's files paired and ordered, with its echo times and field strength. No voxel is read here."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from distrecon.constants import PROTON_MHZ_PER_T
from distrecon.errors import InputError
from distrecon.io.bids.names import images_in, is_folder, natural, parse_name
from distrecon.io.bids.sidecar import Sidecar, read_sidecars, remembering_sidecars
from distrecon.io.grid import Grid
from distrecon.io.images import open_image, open_variable
from distrecon.io.limits import COILS, ECHOES, FILES
from distrecon.io.nifti.file import NiftiImage
from distrecon.io.volumes import Image, Selection
from distrecon.settings import ScanInputs
from distrecon.storage import as_path, is_location

from .axes import by_coil, infer_axes, volume_table
from .catalogue import describe_files, sequence_of
from .choice import choose_echo_train, choose_scan
from .order import (
    Parts,
    by_sidecar_times,
    check_pairs,
    check_unit,
    echo_numbers,
    in_echo_order,
    in_order,
    in_time_order,
    listed,
    paths_of,
    sidecars_of,
)

if TYPE_CHECKING:
    import xarray as xr

_LAYOUTS = (("mag", "phase"), ("real", "imag"), ("mag",))
_VARIABLES = {"magnitude": "mag", "phase": "phase", "real": "real", "imag": "imag"}
# No scanner refocuses faster, and no train that is given in seconds comes to more.
_LEAST_SPACING_MS = 0.2
_STRONGEST_T = 30


@dataclass(frozen=True)
class Scan:
    """Taken one after another, a part's images hold all frames of the first echo, then of the next."""

    parts: Parts
    n_echoes: int
    echo_times_ms: tuple[float, ...]
    """Ascending from file to file; empty if not known."""
    field_strength_t: float | None
    repetition_time_s: float | None
    coils: Sequence[Parts] = ()
    """Each coil's images, one for each echo, if there are several coils. `parts` is then the first coil's."""
    axes: tuple[str, ...] = ()
    """What the files' axes after the third hold."""
    axes_given: bool = False
    manufacturer: str | None = None
    image_type: tuple[str, ...] = ()
    """The codes of ImageType in upper case, from the phase's sidecar if there is a phase."""
    imaging_frequency_mhz: float | None = None
    acquisition_type: str | None = None
    """2D or 3D."""

    @property
    def leading(self) -> list[Image]:
        return next(iter(self.parts.values()))

    @property
    def grid(self) -> Grid:
        return self.leading[0].grid

    @property
    def echoes_per_file(self) -> int:
        return self.n_echoes // len(self.leading)

    @property
    def n_frames(self) -> int:
        return math.prod(self.leading[0].extra) // self.echoes_per_file


@remembering_sidecars()
def open_scan(inputs: ScanInputs) -> Scan:
    sources, known = _gather(inputs)
    for part, items in sources.items():
        limit = FILES if is_location(items[0]) and parse_name(as_path(items[0])).coil else ECHOES
        limit.check(f"--{part}" if getattr(inputs, part) else _named(inputs.source), len(items))
    parts = {part: [open_image(item, part) for item in items] for part, items in sources.items()}
    _check_layout(parts)
    ordered = [in_order(coil, inputs.echo_times or known.get("echo_times_ms", ())) for coil in _coil_files(parts)]
    files, times = ordered[0]
    leading = next(iter(files.values()))
    first = leading[0]
    for other, other_times in ordered:
        images = next(iter(other.values()))
        if (len(images), other_times) != (len(leading), times):
            raise InputError(f"{images[0].name}: this coil has other echoes than that of {first.name}")

    axes = inputs.axes or infer_axes(leading, len(times))
    n_coils, per_file, _ = volume_table(first, axes, len(times)).shape
    if per_file > 1 and len(leading) > 1:
        raise InputError(
            f"{first.name}: --axes puts the echoes in one file, and {len(leading)} files are given. "
            "If each is a coil, put coil-01, coil-02 and so on in their names"
        )
    n_echoes, n_coils = per_file * len(leading), n_coils * len(ordered)
    if times and len(times) != n_echoes:
        held = f"{n_echoes} echoes" if len(leading) > 1 or inputs.axes else f"{n_echoes} volumes on its last axis"
        raise InputError(
            f"{first.name}: the scan has {held}, but {len(times)} echo times are given. Check --echo-times and --axes"
        )
    ECHOES.check(first.name, n_echoes)
    COILS.check(first.name, n_coils)
    if any(later <= earlier for earlier, later in itertools.pairwise(times)):
        raise InputError(f"{first.name}: the echo times {listed(times)} ms repeat or fall. Set --echo-times")
    coils = [coil for each, _ in ordered for coil in _arranged(each, axes, len(times), n_coils == 1)]

    images = [image for images in files.values() for image in images]
    strength = inputs.field_strength or known.get("field_strength_t") or _field_strength(images)
    sidecar, last = sidecars_of([first, images[-1]])
    return Scan(
        coils[0],
        n_echoes,
        times,
        strength,
        next(iter(sidecar.numbers("RepetitionTime")), next(iter(coils[0].values()))[0].step_s),
        coils if n_coils > 1 else (),
        tuple(axes),
        bool(inputs.axes),
        last.text("Manufacturer") or sidecar.text("Manufacturer") or known.get("manufacturer"),
        tuple(last.words("ImageType") or known.get("image_type", ())),
        last.number("ImagingFrequency") or sidecar.number("ImagingFrequency"),
        _acquisition_type(sidecar.text("MRAcquisitionType") or known.get("acquisition_type")),
    )


def _coil_files(parts: Parts) -> list[Parts]:
    """Group files by coil, if their names or sidecars show several coils."""
    labels = {part: [member.coil for member in describe_files(paths_of(images))] for part, images in parts.items()}
    names = sorted({label for each in labels.values() for label in each if label}, key=natural)
    if all(len(set(each)) < 2 for each in labels.values()):
        return [parts]
    for part, images in parts.items():
        if not labels[part] or None in labels[part]:
            name = images[labels[part].index(None) if labels[part] else 0].name
            raise InputError(f"{name}: the other files are of single coils, and this is not. Leave it out")
        if missing := [name for name in names if name not in labels[part]]:
            raise InputError(f"{images[0].name}: there is no {part} file for coil {missing[0]:.20}")
    return [
        {part: [i for i, label in zip(parts[part], labels[part], strict=True) if label == name] for part in parts}
        for name in names
    ]


def _arranged(files: Parts, axes: Sequence[str], n_times: int, is_combined: bool) -> list[Parts]:
    """Split files into the images of each coil, in the order that a `Scan` needs."""
    coils: dict[int, Parts] = defaultdict(lambda: {part: [] for part in files})
    for part, images in files.items():
        for image in images:
            for coil, echoes in enumerate(by_coil(image, volume_table(image, axes, n_times), is_combined)):
                coils[coil][part] += echoes
    return list(coils.values())


@remembering_sidecars()
def open_echo_train(
    sources: Sequence[Any], times_ms: tuple[float, ...], spacing_ms: float | None, least: int
) -> tuple[list[Image], tuple[float, ...]]:
    """Open `least` or more spin echoes, in one image or in one each. Also return their ascending times."""
    images, stated = _gather_train(sources)
    first, each = images[0], math.prod(images[0].extra)
    _check_layout({"mag": images})
    has_coils = "coil" in first.extra_dims
    if each > 1 and (len(images) > 1 or each not in first.extra or has_coils):
        raise InputError(f"{first.name}: has more axes than x, y, z and echo. Give one frame, with the coils combined")
    if (count := each * len(images)) < least:
        raise InputError(
            f"{first.name}: the scan has {count} {'echo' if count == 1 else 'echoes'}, and a fit needs at least "
            f"{least}, on the fourth axis or in a file each"
        )
    ECHOES.check(first.name, count)

    where = "--echo-spacing" if spacing_ms else "--echo-times" if times_ms else f"{first.name}: the echo spacing"
    given = tuple(round(spacing_ms * n, 9) for n in range(1, count + 1)) if spacing_ms else times_ms or stated
    parts = {"mag": in_echo_order(images) if list(given) == sorted(given) else images}
    check_pairs(parts)
    numbers = echo_numbers(parts["mag"])
    if spacing_ms and len(numbers) > 1 and all(numbers) and numbers != list(range(1, count + 1)):
        missing = min(number for number in range(1, count + 1) if number not in numbers)
        raise InputError(f"{first.name}: there is no file for echo {missing}. Add it, or set --echo-times")
    parts, times = in_time_order(parts, given) if given else by_sidecar_times(parts)
    if len(times) != count:
        known = {0: "no echo time is", 1: "one echo time is"}.get(len(times), f"{len(times)} echo times are")
        raise InputError(f"{first.name}: has {count} echoes, but {known} given. Set --echo-spacing or --echo-times")
    if (np.diff(times) <= 0).any() or not times[0] > 0:
        raise InputError(f"{first.name}: the echo times {listed(times)} ms repeat or fall. Set --echo-spacing")
    check_unit(times[:1], where, None, "microseconds")
    if (step := float(np.median(np.diff(times)))) < _LEAST_SPACING_MS:
        raise InputError(
            f"{where} puts the echoes {step:g} ms apart, which is too short: it seems to be in seconds. "
            "Give ms, or add the unit, as in 0.01s"
        )
    return parts["mag"], times


def is_gradient_echo(image: Image) -> bool:
    """Tell whether an image's sidecar describes a gradient echo."""
    return any(sequence_of(sidecar) == "gradient echo" for sidecar in read_sidecars(paths_of([image]), tolerant=True))


def is_multi_slice(sources: Sequence[Any], image: Image) -> bool:
    """Tell whether the sidecar, or the store that was converted from it, describes a 2-D scan."""
    stated = [sidecar.text("MRAcquisitionType") for sidecar in read_sidecars(paths_of([image]), tolerant=True)]
    return "2D" in map(_acquisition_type, [*stated, getattr(sources[0], "attrs", {}).get("acquisition_type")])


def _acquisition_type(stated: Any) -> str | None:
    word = stated.upper().replace("-", "") if isinstance(stated, str) else None
    return word if word in ("2D", "3D") else None


def _gather_train(sources: Sequence[Any]) -> tuple[list[Image], tuple[float, ...]]:
    """Open the echoes. Also return their times, if an xarray object holds them."""
    if not sources:
        raise InputError("no input: give a 4-D file, a file for each echo, their folder, or a store")
    if len(sources) == 1 and hasattr(sources[0], "dims"):
        dataset = sources[0] if hasattr(sources[0], "data_vars") else sources[0].to_dataset(name="magnitude")
        return _echoes_of(dataset, "magnitude"), _times_of(dataset)
    if not all(is_location(item) for item in sources):
        raise InputError("a scan is one xarray object, one folder, one store, or NIfTI files")
    FILES.check(_named(sources), len(sources))
    paths = [as_path(item) for item in sources]
    is_one_folder = len(paths) == 1 and is_folder(paths[0])
    members = [m for m in describe_files(choose_echo_train(paths[0]) if is_one_folder else paths) if m.part == "mag"]
    if not members:
        raise InputError(f"{paths[0]}: by their names and sidecars, none of the files is a magnitude")
    if len({member.coil for member in members} - {None}) > 1:
        raise InputError(f"{members[0].path}: the files are of several coils, by their names. Combine the coils first")
    ECHOES.check(_named(sources), len(members))
    return [open_image(member.path, "mag") for member in members], ()


def _gather(inputs: ScanInputs) -> tuple[dict[str, Sequence[Any]], dict[str, Any]]:
    """Collect the sources of each part, and the acquisition parameters that a Dataset holds."""
    flagged = {part: items for part in ("mag", "phase", "real", "imag") if (items := getattr(inputs, part))}
    if flagged and inputs.source:
        raise InputError("give either a folder, files or a store, or --mag and --phase, but not both")
    if flagged:
        return flagged, {}
    if not inputs.source:
        raise InputError("no input: give a folder or a store, or --mag and --phase")
    first = inputs.source[0]
    if len(inputs.source) == 1 and hasattr(first, "data_vars"):
        return _from_dataset(first)
    if not all(is_location(item) for item in inputs.source):
        raise InputError("a scan is one Dataset, one folder, one store, or NIfTI files")
    FILES.check(_named(inputs.source), len(inputs.source))
    paths = [as_path(item) for item in inputs.source]
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
    if len(paths) == 1 and is_folder(paths[0]):
        return dict(choose_scan(images_in(paths[0]), str(paths[0]))), {}
    return dict(choose_scan(paths, "the files given")), {}


def _named(sources: Sequence[Any]) -> str:
    return f"{sources[0]}{', ...' * (len(sources) > 1)}" if is_location(sources[0]) else "the Dataset"


def _from_dataset(dataset: xr.Dataset) -> tuple[dict[str, Sequence[Any]], dict[str, Any]]:
    variables = [variable for variable in _VARIABLES if variable in dataset] or ["magnitude"]
    strength = dataset.attrs.get("field_strength_t")
    if strength is not None and not (isinstance(strength, Real) and 0 < float(strength) <= _STRONGEST_T):
        raise InputError(f"the Dataset: field_strength_t {strength!r:.40} is not in tesla. Set --field-strength")
    known = {"echo_times_ms": _times_of(dataset), "field_strength_t": np.asarray(strength).item()}
    scanner = Sidecar({key: (dataset.attrs.get(key), Path()) for key in ("manufacturer", "image_type")})
    known |= {"manufacturer": scanner.text("manufacturer") or None, "image_type": scanner.words("image_type")}
    known["acquisition_type"] = dataset.attrs.get("acquisition_type")
    return {_VARIABLES[variable]: _echoes_of(dataset, variable) for variable in variables}, known


def _echoes_of(dataset: xr.Dataset, variable: str) -> list[Image]:
    image = open_variable(dataset, variable)
    if "echo" not in image.data.dims:
        return [image]
    ECHOES.check(image.name, image.data.sizes["echo"])
    *extra, n_echoes = image.extra
    header: dict[str, Any] = {"extra": tuple(extra), "extra_dims": image.extra_dims[:-1], "step_s": image.step_s}
    return [Selection.of(image, numbers.tolist(), **header) for numbers in np.arange(image.count).reshape(n_echoes, -1)]


def _times_of(dataset: xr.Dataset) -> tuple[float, ...]:
    times = np.ravel(dataset.coords.get("echo_time_ms", ()))
    if times.dtype.kind not in "iuf" or not (np.isfinite(times) & (times > 0)).all():
        raise InputError("the Dataset: echo_time_ms must hold positive numbers")
    return tuple(times.astype(float).tolist())


def _check_layout(parts: Parts) -> None:
    first = next(iter(parts.values()))[0]
    if not any(set(parts) == set(layout) for layout in _LAYOUTS):
        raise InputError(
            f"{first.name}: found {' and '.join(parts)} only. Give --mag with --phase, or --real with --imag"
        )
    named = {
        part: parse_name(images[0].path).part for part, images in parts.items() if isinstance(images[0], NiftiImage)
    }
    if (named.get("mag"), named.get("phase")) == ("phase", "mag") and _parts_of(parts) != ["mag", "phase"]:
        raise InputError(f"{parts['mag'][0].name}: its name says phase. --mag and --phase seem to be swapped")
    seen = set()
    for part, images in parts.items():
        for image in images:
            shapes = [(*item.grid.shape, *(n for n in item.extra if n > 1)) for item in (image, first)]
            if shapes[0] != shapes[1]:
                raise InputError(f"{image.name}: its shape {shapes[0]} differs from {shapes[1]} of {first.name}")
            if not first.grid.same_as(image.grid):
                raise InputError(f"{image.name}: its affine differs from that of {first.name}")
            if isinstance(image, NiftiImage):
                key = (image.path.resolve(), part if image.dtype.kind == "c" else None)
                if key in seen:
                    raise InputError(f"{image.name}: the same file is given twice")
                seen.add(key)


def _parts_of(parts: Parts) -> list[str]:
    return [member.part for member in describe_files(paths_of([images[0] for images in parts.values()]))]


def _field_strength(images: list[Image]) -> float | None:
    found: dict[float, Path] = {}
    for sidecar in sidecars_of(images):
        for tesla in sidecar.numbers("MagneticFieldStrength")[:1]:
            path = sidecar.file("MagneticFieldStrength")
            if tesla > _STRONGEST_T:
                raise InputError(f"{path}: MagneticFieldStrength {tesla:g} is not in tesla. Set --field-strength")
            # Scanners round the strength: a Siemens "3 T" runs at 2.89 T, as its frequency shows.
            exact = [mhz / PROTON_MHZ_PER_T for mhz in sidecar.numbers("ImagingFrequency")[:1]]
            found[next((value for value in exact if abs(value / tesla - 1) < 0.1), tesla)] = path
    if found and max(found) > 1.1 * min(found):
        raise InputError(
            f"{found[max(found)]} and {found[min(found)]} disagree on the field strength. Set --field-strength"
        )
    return next(iter(found), None)
