"""NIfTI-MRS: complex FIDs along the fourth axis, and a JSON header in extension 44.

Values are kept as the file has them. The nifti-mrs package conjugates them on indexing.
"""

import base64
import json
import math
import re
import struct
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from distrecon._version import __version__
from distrecon.errors import InputError
from distrecon.numerics.arrays import Array, Shape

from .coordinates import time_step_s
from .grid import SPACE, Grid
from .images import STORE_KEY, ArrayImage, open_image, open_variable
from .nifti.file import NiftiImage, open_nifti, read_extensions
from .nifti.writer import write_nifti
from .text.encodings import decode
from .text.json import check_depth, parse_object, standard
from .volumes import Image

_CODE, _DICOM_CODE = 44, 2
# A file's name often holds the person's, and the standard has users mark their own such keys as private.
_PERSONAL = re.compile(r"Patient(?!Position)|OriginalFile|private_")
_INTENT = "mrs_v0_11"
_VERSIONED = re.compile(r"mrs_v\d+_\d+", re.ASCII)
_DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")
_HIGHER = re.compile(r"coil|dyn|edit|meas|isis|metcycle|phase_cycle|(indirect|user)_[0-2]")
# The keys that place the spectrum's axis.
_AXIS_KEYS = ("SpectrometerFrequency", "ResonantNucleus", "SpecFreqChemShift", "RxOffset")
_SPECTRAL_UNITS = {32: "Hz", 40: "ppm", 48: "rad/s"}


@dataclass(frozen=True)
class MrsHeader:
    """What NIfTI-MRS adds to NIfTI. An array carries these fields in its attribute `nifti_mrs`."""

    extension: dict[str, Any]
    dwell_s: float
    intent_name: str = _INTENT
    other_extensions: list[list[Any]] = field(default_factory=list)
    """Each a code, and the content in Base64."""

    @property
    def frequency_mhz(self) -> float:
        return self.extension["SpectrometerFrequency"][0]

    @property
    def nucleus(self) -> str:
        return self.extension["ResonantNucleus"][0]

    @property
    def in_kspace(self) -> bool:
        flags = self.extension.get("kSpace")
        return any(flag is True for flag in (flags if isinstance(flags, list) else [flags]))

    @property
    def checksum(self) -> str:
        """The header goes into a result, so a scan with another header is another input."""
        return f"{isal_zlib.crc32(json.dumps(asdict(self), sort_keys=True).encode()):08x}"

    def centre_ppm(self, default: float) -> float:
        """Return the chemical shift at zero frequency. `default` is the nucleus's customary one."""
        shift = self.extension.get("SpecFreqChemShift")
        return (default if shift is None else shift) + (self.extension.get("RxOffset") or 0)

    def with_step(self, method: str, details: str) -> "MrsHeader":
        step = {
            "Time": datetime.now().isoformat(timespec="milliseconds"),
            "Program": "distrecon",
            "Version": __version__,
            "Method": method,
            "Details": details,
        }
        steps = [*(self.extension.get("ProcessingApplied") or []), step]
        return replace(self, extension={**self.extension, "ProcessingApplied": steps})

    def with_settings(self, manifest: Mapping[str, Any]) -> "MrsHeader":
        """Add the final settings to the header's processing step. The weight is chosen after it is first written."""
        *steps, last = self.extension.get("ProcessingApplied") or [None]
        if manifest.get("kind") != "lipid" or not isinstance(last, dict):
            return self
        settings = ", ".join(f"{key} = {value}" for key, value in manifest["settings"].items() if value is not None)
        last = {**last, "Details": f"{last.get('Details')}; {settings}"}
        return replace(self, extension={**self.extension, "ProcessingApplied": [*steps, last]})

    def to_attrs(self) -> dict[str, Any]:
        """Return what a store keeps of the header, which is nothing about the person."""
        extension = {key: value for key, value in self.extension.items() if not _PERSONAL.match(key)}
        others = [other for other in self.other_extensions if other[0] != _DICOM_CODE]
        return {"nifti_mrs": standard(asdict(replace(self, extension=extension, other_extensions=others)))}


@dataclass(frozen=True, eq=False)
class MrsImage:
    image: Image
    header: MrsHeader
    points: int
    higher: Mapping[str, int]
    """The lengths of dimensions 5 to 7, by the names that they have in a store."""
    warnings: list[str]

    @property
    def name(self) -> str:
        return self.image.name

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def transients(self) -> int:
        return math.prod(self.higher.values())

    def transient(self, index: Mapping[str, int]) -> int:
        """Number a transient, such as one coil's signal in one repetition, in the file's order."""
        return int(
            np.ravel_multi_index([*map(index.__getitem__, self.higher), 0], (*self.higher.values(), 1), order="F")
        )

    def index(self, transient: int) -> dict[str, int]:
        """Invert `transient`."""
        index = np.unravel_index(transient, (*self.higher.values(), 1), order="F")
        return {dim: int(i) for dim, i in zip(self.higher, index, strict=False)}


def is_mrs(path: Path) -> bool:
    image = open_nifti(path)
    try:
        return any(code == _CODE for code, _ in read_extensions(image)[1])
    except InputError:
        # NIfTI has malformed extensions passed over. Only FIDs cannot do without them.
        if image.dtype.kind == "c":
            raise
        return False


def open_mrs(source: Any, name: str) -> MrsImage:
    """Read and check the headers of a file, of a DataArray, or of the `fid` in a Dataset."""
    manifest: Mapping[str, Any] = {}
    warnings: list[str] = []
    if hasattr(source, "data_vars"):
        manifest, name = source.attrs, source.encoding.get(STORE_KEY, name)
        if "fid" not in source.data_vars:
            raise InputError(f"{name}: has no array named fid, so it was not made from a NIfTI-MRS scan")
        image: Image = replace(open_variable(_time_first(source), "fid"), name=name)
    else:
        image = open_image(_time_first(source), name)
    if isinstance(image, NiftiImage):
        _check_values(image.name, image.dtype, image.extra)
        header, lengths, tags = _file_header(image), image.extra, list(_DEFAULT_TAGS)
    else:
        assert isinstance(image, ArrayImage)
        if "time" not in image.data.dims or image.data.ndim > 7:
            raise InputError(f"{name}: expected the dimensions x, y, z and time, and at most three more")
        lengths = image.extra
        _check_values(name, image.dtype, lengths)
        header = _array_header(name, image.data.attrs)
        header = replace(header, dwell_s=_dwell_s(name, image.data, header.dwell_s))
        named = zip(image.extra_dims[1:], _DEFAULT_TAGS, strict=False)
        tags = [f"DIM_{dim.upper()}" if _HIGHER.fullmatch(dim) else default for dim, default in named]
    header = _checked(image.name, header, tags[: len(lengths) - 1]).with_settings(manifest)
    higher: dict[str, int] = {}
    for dim, length in enumerate(lengths[1:], 5):
        varied = header.extension.get(f"dim_{dim}_header")
        if isinstance(varied, dict) and (keys := [key for key in _AXIS_KEYS if key in varied]):
            warnings.append(f"{image.name}: {keys[0]} changes along dimension {dim}, and one value is used for all")
        label = header.extension[f"dim_{dim}"].removeprefix("DIM_").lower()
        higher[label if _HIGHER.fullmatch(label) and label not in higher else f"dim_{dim}"] = length
    return MrsImage(image, header, lengths[0], higher, warnings)


def _time_first(source: Any) -> Any:
    """Order an xarray object's dimensions as the file format does."""
    is_xarray = hasattr(source, "coords") and {*SPACE, "time"} <= set(source.dims)
    return source.transpose(*SPACE, "time", ...) if is_xarray else source


def _dwell_s(name: str, fid: Any, stated: float) -> float:
    if (dwell_s := time_step_s(fid, stated)) is None:
        raise InputError(f"{name}: its coordinate time does not rise in even steps, as that of an FID does")
    return dwell_s


def _check_values(name: str, dtype: np.dtype[Any], extra: Shape) -> None:
    if dtype.kind != "c":
        raise InputError(f"{name}: holds real values ({dtype.name}), and NIfTI-MRS holds complex FIDs")
    if not extra:
        raise InputError(f"{name}: has no fourth axis, which in NIfTI-MRS is the time of the FID")


def _array_header(name: str, attrs: Mapping[str, Any]) -> MrsHeader:
    try:
        header = MrsHeader(**attrs["nifti_mrs"])
        for code, content in header.other_extensions:
            struct.pack("i", code)
            base64.b64decode(content)
        if _VERSIONED.fullmatch(header.intent_name):
            return header
    except (KeyError, TypeError, ValueError, struct.error):
        pass
    raise InputError(f"{name}: the array needs a 'nifti_mrs' attribute: a dict of 'dwell_s' and the header 'extension'")


def _file_header(image: NiftiImage) -> MrsHeader:
    header, extensions = read_extensions(image)
    if unit := _SPECTRAL_UNITS.get(int(header["xyzt_units"]) & 0x38):
        raise InputError(f"{image.name}: its fourth axis is in {unit}, and NIfTI-MRS holds FIDs, not spectra")
    content = next((content for code, content in extensions if code == _CODE), None)
    if content is None:
        raise InputError(
            f"{image.name}: the NIfTI-MRS header extension (code {_CODE}) is missing, and with it the spectrometer "
            "frequency. Convert the scan with spec2nii; programs that do not know the format may drop the extension"
        )
    extension, repeated = parse_object(decode(content), f"{image.name}: the NIfTI-MRS header extension")
    if doubtful := repeated.intersection(_AXIS_KEYS):
        raise InputError(f"{image.name}: {min(doubtful)} is in the header extension twice, with different values")
    intent = _VERSIONED.match(header["intent_name"].item().decode("latin-1"))
    others = [[code, base64.b64encode(content).decode()] for code, content in extensions if code != _CODE]
    # A header that names no unit of time is in seconds.
    dwell_s = image.step_s or float(header["pixdim"][4])
    return MrsHeader(extension, dwell_s, intent[0] if intent else _INTENT, others)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.floating) and not isinstance(value, bool) and bool(-1e30 < value < 1e30)


def _checked(name: str, header: MrsHeader, tags: list[str]) -> MrsHeader:
    """Check a header, put its keys into the standard's form, and give untagged higher dimensions these `tags`."""
    if not isinstance(header.extension, dict):
        raise InputError(f"{name}: the header extension must be a JSON object")
    check_depth(header.extension, f"{name}: the header extension")
    try:
        # An array's header may hold NumPy values.
        extension = json.loads(json.dumps(header.extension, default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError, RecursionError):
        raise InputError(f"{name}: the header extension holds a value that JSON cannot") from None

    def refuse(key: str, wanted: str) -> InputError:
        found = f"is {extension[key]!r:.60}" if key in extension else "is missing"
        return InputError(f"{name}: {key} in the header extension must be {wanted}, and {found}")

    def listed(key: str) -> list[Any]:
        value = extension.get(key)
        return value if isinstance(value, list) and value else [value]

    if not all(_is_number(value) and 0 < value < 1e4 for value in listed("SpectrometerFrequency")):
        raise refuse("SpectrometerFrequency", "a frequency in MHz")
    if not all(isinstance(value, str) for value in listed("ResonantNucleus")):
        raise refuse("ResonantNucleus", 'a name such as "1H"')
    for key in ("SpecFreqChemShift", "RxOffset"):
        if extension.get(key) is not None and not _is_number(extension[key]):
            raise refuse(key, "a number in ppm")
    if not isinstance(extension.get("ProcessingApplied") or [], list):
        raise refuse("ProcessingApplied", "a list")
    for dim, default in enumerate(tags, 5):
        if extension.get(f"dim_{dim}") is None:
            extension[f"dim_{dim}"] = default
        if not isinstance(extension[f"dim_{dim}"], str):
            raise refuse(f"dim_{dim}", f'a tag such as "{default}"')
    if not _is_number(header.dwell_s) or not 0 < header.dwell_s < 0.1:
        raise InputError(f"{name}: a dwell time of {header.dwell_s} s is not plausible. Check pixdim[4] and its unit")
    if (width_hz := extension.get("SpectralWidth")) is not None:
        if not _is_number(width_hz) or abs(width_hz * header.dwell_s - 1) > 0.01:
            raise refuse("SpectralWidth", f"{1 / header.dwell_s:.6g}, the inverse of the dwell time in pixdim[4]")
        # The standard puts the dwell time first, and its validator allows this much.
        if abs(width_hz - 1 / header.dwell_s) > 0.01:
            extension["SpectralWidth"] = 1 / float(header.dwell_s)
    extension["SpectrometerFrequency"] = [float(value) for value in listed("SpectrometerFrequency")]
    extension["ResonantNucleus"] = listed("ResonantNucleus")
    return replace(header, extension=extension, dwell_s=float(header.dwell_s))


def write_mrs(path: Path, pieces: Iterable[Array], grid: Grid, extra: Shape, header: MrsHeader, mark: str) -> None:
    """Write FIDs. `extra` is the shape beyond x, y and z, along which the pieces follow each other."""
    others = [(code, base64.b64decode(content)) for code, content in header.other_extensions]
    write_nifti(
        path,
        pieces,
        grid,
        np.complex64,
        extra=extra,
        step_s=header.dwell_s,
        intent_name=header.intent_name,
        extensions=[(_CODE, json.dumps(standard(header.extension)).encode()), *others],
        nifti2=True,
        mark=mark,
    )


def exported_header(name: str, attrs: Mapping[str, Any], manifest: Mapping[str, Any]) -> MrsHeader:
    """Build the header of a stored FID's file, with the settings that made it."""
    return _checked(name, _array_header(name, attrs), []).with_settings(manifest)
