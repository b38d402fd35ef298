"""The functions that start work in the background, and watch it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, overload

from distrecon.errors import InputError
from distrecon.families import families
from distrecon.live.handle import Handle
from distrecon.settings import refuse_unknown
from distrecon.storage import is_location
from distrecon.workflow.commands import FILE_COMMANDS, setting_groups

from .solvers import prepare

if TYPE_CHECKING:
    from distrecon.live.monitor import Monitor

    from .argument_types import Output, PathLike, Source

P = ParamSpec("P")
Result = TypeVar("Result")


@overload
def start(command: Callable[P, Result], /, *arguments: P.args, **settings: P.kwargs) -> Handle[Result]: ...
@overload
def start(command: str, source: Source = None, output: Output = None, **settings: Any) -> Handle[Any]: ...
def start(command: str | Callable[..., Any], *arguments: Any, **settings: Any) -> Handle[Any]:  # type: ignore[misc]
    """Begin `qsm`, `dsi`, `dsi_train`, `t2`, `lipid`, `tgv`, `map_voxels`, `run`, `bids` or the like; return at once.

    `command` is that function or its name, and the rest are its arguments. The handle has `result`, `wait`, `done`,
    `cancel` and `state`. By default the work is `quiet`, and has a `dashboard` if the `notebook` extra is installed.
    """
    name = getattr(command, "__name__", str(command)).replace("_", "-")
    if name not in (names := [*families(), "map-voxels", "map-frames", "run", "bids"]):
        raise InputError(f"cannot start {name!r}; choose from {', '.join(names)}")
    is_own = name in ("map-voxels", "map-frames")
    order = ("function", "source", "output") if is_own else ("source", "output")
    if len(arguments) > len(order) or settings.keys() & order[: len(arguments)]:
        raise TypeError(f"start takes {', '.join(order)} once each, and the rest by name")
    settings |= dict(zip(order, arguments, strict=False))
    own_name = {"run": "pipeline", "bids": "dataset"}.get(name, "source")
    source, output = settings.pop(own_name if own_name in settings else "source", None), settings.pop("output", None)
    if name == "run" and output is not None:
        raise InputError("run takes no output: the pipeline file names those of its steps")
    if name != "run" and output is None:
        raise InputError(f"start needs an output for {name}, where the work can be watched and resumed")
    if name in FILE_COMMANDS and source is None:
        raise InputError(f"start needs {'a pipeline file' if name == 'run' else 'a BIDS dataset'} as its source")
    if not is_own:
        refuse_unknown(settings, *setting_groups(name))
        for group in setting_groups(name):
            group.take(settings)

    from distrecon.engine.cluster.dashboard import has_bokeh
    from distrecon.engine.run.control import Control

    places = [source] if name == "run" else [source, output]
    settings = {"quiet": True, "dashboard": has_bokeh(), **settings}
    if is_own:
        work = prepare(name.replace("-", "_"), source=source, output=output, **settings)
        return Handle(name, work, Control(), monitor)
    return Handle(
        name,
        partial(getattr(import_module("distrecon"), name.replace("-", "_")), *places, **settings),
        Control(),
        monitor,
    )


def monitor(target: Handle[Any] | PathLike, *, interval: float = 1.0) -> Monitor:
    """Show the progress of a handle, or of a store or a cohort's folder that any process is writing.

    Jupyter shows it live, with a look every `interval` seconds, until the work is complete or `close` is called.
    Printing it gives the same as text.
    """
    if not (isinstance(target, Handle) or is_location(target)):
        raise InputError(f"monitor takes a handle from start, a path or a URL, and not a {type(target).__name__}")
    if not interval > 0:
        raise InputError(f"interval {interval!r}: should be more than 0 seconds")

    from distrecon.live.monitor import Monitor

    return Monitor(target, interval)
