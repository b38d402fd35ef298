"""One function for each command.

Each imports the numerical libraries when it is called, so that `import distrecon` and `--help` are quick.
"""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from .errors import InputError
from .families import FAMILIES, Family
from .settings import RunOptions, ScanInputs, Settings, refuse_unknown

if TYPE_CHECKING:
    import xarray as xr

    from .engine.store import Status, Store
    from .workflow.execute import Plan
    from .workflow.simulation import Demo

PathLike = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])


def setting_groups(command: str) -> tuple[type[Settings], ...]:
    """The declarations behind a command that makes a store."""
    if command == "convert":
        return ScanInputs, RunOptions
    return FAMILIES[command].inputs, FAMILIES[command].settings, RunOptions


def run_command(command: str, values: Mapping[str, Any]) -> Store | xr.Dataset | Plan:
    groups = setting_groups(command)
    refuse_unknown(values, *groups)
    inputs, *settings, _ = (group.take(values) for group in groups)

    from .workflow import convert
    from .workflow.execute import execute

    plan: Any = convert.plan if command == "convert" else FAMILIES[command].load("job").plan
    return execute(lambda opened: plan(opened, *settings), inputs, RunOptions.take(values))


def _opened(result: Store | xr.Dataset | Plan) -> Any:
    from .engine.store import Store

    return result.open() if isinstance(result, Store) else result


def _with_settings(function: Function) -> Function:
    """Add the declared settings to a docstring."""
    options = [option for group in setting_groups(function.__name__) for option in group.options()]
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
