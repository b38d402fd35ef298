"""How a setting is declared: once, for the flag, the Python argument and the reference page.

This module imports no numerical library, since `--help` reads it.
"""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import pydantic

from .errors import InputError
from .storage import as_text, is_location

_MS_PER_UNIT = {
    prefix + unit: scale for prefix, scale in (("", 1e3), ("m", 1), ("u", 1e-3), ("μ", 1e-3)) for unit in ("s", "sec")
}


def setting(default: Any, help: str, metavar: str | tuple[str, ...] | None = None, **extra: Any) -> Any:
    """Declare a field. `extra` may hold `many`, `positional`, `short` and `negatable`; see `Option`."""
    extra["metavar"] = metavar
    return pydantic.Field(default, description=help, json_schema_extra=extra)


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    help: str
    choices: tuple[str, ...]
    metavar: str | tuple[str, ...] | None = None
    many: bool = False
    positional: bool = False
    short: str | None = None
    negatable: bool = False
    """Whether it is a switch with a --no- form, and None if neither is given."""

    @property
    def flag(self) -> str:
        return flag(self.name)

    @property
    def description(self) -> str:
        """The help, and the default unless the help has to explain that itself."""
        values = self.default if isinstance(self.default, tuple) else (self.default,)
        shown = " ".join(str(value) for value in values if value is not None and value is not False)
        return self.help + (f" (default: {shown})" if shown else "")


@dataclass(frozen=True)
class Accepts:
    """Marks a setting of any type with what a caller may give, in the words of `api.argument_types`."""

    type: str


def flag(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


def _choices(annotation: Any) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for part in get_args(annotation) for choice in _choices(part))


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def options(cls) -> Iterator[Option]:
        for name, field in cls.model_fields.items():
            extra: Any = field.json_schema_extra
            yield Option(name, field.default, field.description or "", _choices(field.annotation), **extra)

    def locations(self) -> Iterator[tuple[str, Any]]:
        """List each path or URL that a group of inputs names, with its setting."""
        for name, value in self:
            yield from ((name, item) for item in (value if isinstance(value, tuple) else (value,)) if is_location(item))

    @classmethod
    def take(cls, values: Mapping[str, Any]) -> Self:
        """Validate those of `values` that belong to this class. None stands for the default."""
        own = {name: value for name, value in values.items() if name in cls.model_fields and value is not None}
        try:
            return cls(**own)
        except pydantic.ValidationError as error:
            problems = error.errors()
            where = problems[0]["loc"][:1]
            causes = dict.fromkeys(p["msg"].removeprefix("Value error, ") for p in problems if p["loc"][:1] == where)
            prefix = f"{flag(str(where[0]))} {problems[0]['input']!r:.200}: " if where else ""
            raise InputError(prefix + ", or ".join(causes).replace("Input should", "should")) from None


def refuse_unknown(values: Mapping[str, Any], *groups: type[Settings]) -> None:
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1)
            raise InputError(f"unknown setting {name!r:.200}" + (f"; did you mean {nearest[0]!r}?" if nearest else ""))


def _milliseconds(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a time")
    # Folding the case also makes a Greek mu of the micro sign.
    if isinstance(value, str) and (match := re.fullmatch(r"(.*\d\.?)\s*([a-zμ]+)", value.strip().casefold())):
        try:
            return round(float(match[1]) * _MS_PER_UNIT[match[2]], 9)
        except (KeyError, ValueError):
            raise ValueError("should be a time in ms, or with a unit of s, ms or us, as in 0.007s") from None
    return value


def _as_tuple(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(value)
    # A NumPy vector is a list of numbers, whereas an image is one item.
    return tuple(value.tolist()) if getattr(value, "ndim", None) == 1 and hasattr(value, "tolist") else (value,)


def _as_text(value: Any) -> Any:
    return as_text(value) if is_location(value) else value


OneOrMore = pydantic.BeforeValidator(_as_tuple)
Milliseconds = Annotated[pydantic.PositiveFloat, pydantic.BeforeValidator(_milliseconds)]
MOST_COUNT = 2**31 - 1
Count = Annotated[int, pydantic.Field(gt=0, le=MOST_COUNT)]
"""Of iterations or voxels, which compiled kernels hold in a machine integer."""
Location = Annotated[str, pydantic.BeforeValidator(_as_text), pydantic.Field(min_length=1)]
"""A path or a URL."""
Sources = Annotated[tuple[Any, ...], OneOrMore]
"""Paths or xarray objects."""
Names = Annotated[Any, Accepts("LabelNames | None")]
NAMES_HELP = "the labels' names: a BIDS dseg.tsv or a FreeSurfer colour table (default: the image's own dseg.tsv)"


WORKER_TIMEOUT_S = 600


class ClusterOptions(Settings):
    """Where work runs."""

    workers: pydantic.PositiveInt | None = setting(
        None, "cores to use on this machine (default: all that the process may use)", "N"
    )
    scheduler: str | None = setting(None, "use the running Dask cluster at this address", "ADDRESS")
    scheduler_file: Path | None = setting(None, "use the running Dask cluster that wrote this file", "FILE")
    worker_timeout: pydantic.PositiveFloat | None = setting(
        None,
        f"give up once the cluster has had no worker for this long (default: {WORKER_TIMEOUT_S} after losing them all; "
        "no limit for the first one, or for a batch job in the queue)",
        "SECONDS",
    )

    @property
    def choice(self) -> dict[str, Any]:
        """The setting that chooses the cluster, if any does."""
        return {name: value for name in ("workers", "scheduler", "scheduler_file") if (value := getattr(self, name))}

    @pydantic.model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if len(self.choice) > 1:
            raise ValueError(f"{' and '.join(map(flag, self.choice))} each choose a cluster; give one of them")
        return self


DASHBOARD_HELP = "print the address of Dask's dashboard; on one machine, start a cluster that serves it on loopback"


class WorkOptions(ClusterOptions):
    """How work is done, for one store or for many. None of these changes a result."""

    overwrite: bool = setting(False, "replace a store or maps that distrecon made from other inputs or settings")
    repair: bool = setting(False, "check the chunks that are there, and compute the damaged ones again")
    dry_run: bool = setting(False, "print what was read and inferred, the blocks and the memory needed, and stop")
    quiet: bool = setting(False, "print warnings and errors only", short="-q")
    dashboard: bool = setting(False, DASHBOARD_HELP)


class Destination(Settings):
    output: Location | None = setting(
        None, "the Zarr store to write: a path, or a URL such as s3://bucket/key.zarr", "STORE", short="-o"
    )
    nifti: Location | None = setting(None, "also write each spatial array as DIR/<name>.nii.gz", "DIR")


class RunOptions(WorkOptions, Destination):
    """Where a job runs and where its result goes."""


Takes = Literal["phase", "diffusion", "spin echoes", "images", "spectra"]
Axis = Literal["echo", "frame", "coil", "echo+frame", "frame+echo", "echo+coil", "coil+echo"]
Series = Annotated[tuple[pydantic.NonNegativeInt, ...], OneOrMore]


def series_setting() -> Any:
    """Declare `--series`, for inputs whose `source` may be a DICOM export."""
    return setting(
        (), "where a folder holds several scans: the series numbers of one, as inspect lists them", "N", many=True
    )


class ScanInputs(Settings):
    """A scan of one or more echoes, and what its files may leave unsaid."""

    takes: ClassVar[Takes] = "phase"
    source: Sources = setting(
        (),
        "a folder or zip of DICOM files, a folder of NIfTI echoes, such files themselves, or a store made by convert",
        "SCAN",
        many=True,
        positional=True,
    )
    series: Series = series_setting()
    mag: Sources = setting((), "magnitude: a file for each echo, or one file for all", "FILE", many=True)
    phase: Sources = setting((), "phase, laid out as the magnitude is", "FILE", many=True)
    real: Sources = setting((), "real part, in place of magnitude and phase", "FILE", many=True)
    imag: Sources = setting((), "imaginary part", "FILE", many=True)
    echo_times: Annotated[tuple[Milliseconds, ...], OneOrMore] = setting(
        (), "in ms unless they carry a unit, as in 0.007s (default: from the sidecars)", "MS", many=True
    )
    field_strength: Annotated[float, pydantic.Field(ge=0.001, le=30)] | None = setting(
        None, "in tesla (default: from the sidecars)", "T"
    )
    phase_range: tuple[float, float] | None = setting(
        None, "the values in the phase files that stand for -pi and pi (default: inferred)", ("LOW", "HIGH")
    )
    axes: Annotated[tuple[Axis, ...], OneOrMore] = setting(
        (),
        "what the axes after the third hold, in order: echo, frame or coil; echo+frame is one axis on which the echo "
        "changes fastest (default: from the shapes and the echo times, where they settle it)",
        "NAME",
        many=True,
    )

    @pydantic.field_validator("axes")
    @classmethod
    def _each_once(cls, axes: tuple[str, ...]) -> tuple[str, ...]:
        names = [name for axis in axes for name in axis.split("+")]
        if len(set(names)) < len(names):
            raise ValueError("should name each of echo, frame and coil at most once")
        return axes
