"""One function for each command.

Each imports the numerical libraries when it is called, so that `import distrecon` and `--help` are quick.
"""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from .errors import InputError
from .families import FAMILIES, Family
from .families.dsi.params import SchemeSettings, TrackSettings, TrainInputs, TrainSettings
from .settings import RunOptions, ScanInputs, Settings, refuse_unknown

if TYPE_CHECKING:
    import xarray as xr

    from .engine.store import Status, Store
    from .workflow.execute import Plan
    from .workflow.simulation import Demo
    from .workflow.track import Tracts

PathLike = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])


class Command(NamedTuple):
    """A command that makes a store."""

    summary: str
    module: str
    """Its `plan` takes the `groups`, and gives a job."""
    groups: tuple[type[Settings], ...]
    """The inputs, then any settings."""


COMMANDS = {
    **{
        name: Command(family.summary, f"families.{family.folder}.job", (family.inputs, family.settings))
        for name, family in FAMILIES.items()
    },
    "dsi-train": Command(
        "learn a model for dsi from fully sampled scans", "families.dsi.train", (TrainInputs, TrainSettings)
    ),
    "convert": Command("copy a scan into a chunked store that every command reads", "workflow.convert", (ScanInputs,)),
}
# The settings of the commands that write plain files.
FILE_COMMANDS: dict[str, type[Settings]] = {"dsi-scheme": SchemeSettings, "track": TrackSettings}


def setting_groups(command: str) -> tuple[type[Settings], ...]:
    """The declarations behind a command."""
    return (FILE_COMMANDS[command],) if command in FILE_COMMANDS else (*COMMANDS[command].groups, RunOptions)


def load_plan(command: str) -> Callable[..., Any]:
    return import_module(f"{__package__}.{COMMANDS[command].module}").plan


def run_command(command: str, values: Mapping[str, Any]) -> Store | xr.Dataset | Plan:
    refuse_unknown(values, *setting_groups(command))
    inputs, *settings = (group.take(values) for group in COMMANDS[command].groups)
    options = RunOptions.take(values)

    from .workflow.execute import execute

    return execute(lambda opened: load_plan(command)(opened, *settings), inputs, options)


def _opened(result: Store | xr.Dataset | Plan) -> Any:
    from .engine.store import Store

    return result.open() if isinstance(result, Store) else result


def _with_settings(function: Function) -> Function:
    """Add the declared settings to a docstring."""
    options = [option for group in setting_groups(function.__name__.replace("_", "-")) for option in group.options()]
    lines = [f"{o.name}={o.default!r}: {o.help}" + (f" {list(o.choices)}" if o.choices else "") for o in options]
    function.__doc__ = f"{function.__doc__}\n{textwrap.indent(os.linesep.join(lines), '    ')}"
    return function


@_with_settings
def qsm(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Map magnetic susceptibility, and return an `xarray.Dataset` with `chi` in ppm.

    The Dataset reads lazily from `output`, or is held in memory if there is none. Images may be
    paths or xarray objects. The work runs on the current Dask client, if there is one. With
    `dry_run=True` the result is the plan instead.
    """
    return _opened(run_command("qsm", {"source": source, "output": output, **settings}))


@_with_settings
def dsi(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Reconstruct diffusion spectra, and return `peaks`, `odf_sh` and scalar maps as `qsm` does its result."""
    return _opened(run_command("dsi", {"source": source, "output": output, **settings}))


@_with_settings
def dsi_train(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Learn a model from one or a list of fully sampled scans. `dsi` takes the path of its store as `model`."""
    return _opened(run_command("dsi-train", {"source": source, "output": output, **settings}))


@_with_settings
def dsi_scheme(output: PathLike, **settings: Any) -> list[Path]:
    """Write a table of q-space points to scan as `<output>.bval` and `<output>.bvec`, and return the paths."""
    refuse_unknown(settings, SchemeSettings)
    chosen = SchemeSettings.take(settings)

    from .families.dsi.scheme import write_scheme

    return write_scheme(Path(output), chosen)


@_with_settings
def track(store: PathLike, output: PathLike, **settings: Any) -> Tracts:
    """Follow the peaks of a `dsi` or `tgv` store into a .trk or .tck file. Gives `path` and `streamlines`."""
    refuse_unknown(settings, TrackSettings)
    chosen = TrackSettings.take(settings)

    from .engine.store import Store
    from .workflow.track import track_store

    return track_store(Store(store), Path(output), chosen)


@_with_settings
def t2(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Fit T2 distributions, and return them with `mwf` and other maps as `qsm` does its result."""
    return _opened(run_command("t2", {"source": source, "output": output, **settings}))


@_with_settings
def lipid(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Suppress lipid in spectroscopic imaging, and return `fid` and its maps as `qsm` does its result."""
    return _opened(run_command("lipid", {"source": source, "output": output, **settings}))


@_with_settings
def tgv(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Reconstruct diffusion propagators under a five-dimensional prior, and return what `dsi` does."""
    return _opened(run_command("tgv", {"source": source, "output": output, **settings}))


@_with_settings
def convert(source: Any = None, output: PathLike | None = None, **settings: Any) -> Any:
    """Copy a scan into a chunked store that every command reads, and return it as `qsm` does its result."""
    return _opened(run_command("convert", {"source": source, "output": output, **settings}))


def status(store: PathLike) -> Status:
    """How far a store has come: `complete`, `blocks_done`, `blocks_total`, `stages` and `warnings`."""
    from .engine.store import Store

    return Store(store).status()


def export(store: PathLike, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
    """Write each spatial array of a complete store as `folder/<name>.nii.gz`, and return the paths."""
    from .engine.store import Store
    from .workflow.export import export_nifti

    return export_nifti(Store(store), Path(folder), overwrite)


def _family(kind: str) -> Family:
    if kind not in FAMILIES:
        raise InputError(f"unknown kind {kind!r}; choose from {', '.join(FAMILIES)}")
    return FAMILIES[kind]


def simulate(kind: str, output: PathLike, **settings: Any) -> Path:
    """Write a phantom into the folder `output`, in the formats of scanners' converters, with its truth."""
    family = _family(kind)
    refuse_unknown(settings, family.phantom)
    phantom = family.phantom.take(settings)

    from .workflow.simulation import write_phantom

    write_phantom(family, Path(output), phantom)
    return Path(output)


def demo(kind: str = "qsm", output: PathLike = "distrecon-demo", *, quiet: bool = False) -> Demo:
    """Simulate and reconstruct in the folder `output`. Gives `errors_percent`, `seconds`, `store` and `maps`."""
    family = _family(kind)

    from .workflow.simulation import run_demo

    return run_demo(family, Path(output), quiet)
