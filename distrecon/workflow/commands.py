"""The commands by name, with their declarations. `--help` reads this, so it imports no numerical library."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from distrecon.families import FAMILIES
from distrecon.families.dsi.params import SchemeSettings, TrackSettings, TrainInputs, TrainSettings
from distrecon.settings import RunOptions, ScanInputs, Settings, refuse_unknown

from .params import CohortOptions, PipelineOptions

if TYPE_CHECKING:
    import xarray as xr

    from distrecon.engine.store import Store

    from .execute import Plan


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
# The settings of the other commands that declare theirs.
FILE_COMMANDS: dict[str, type[Settings]] = {
    "dsi-scheme": SchemeSettings,
    "track": TrackSettings,
    "run": PipelineOptions,
    "bids": CohortOptions,
}


def setting_groups(command: str) -> tuple[type[Settings], ...]:
    """The declarations behind a command."""
    return (FILE_COMMANDS[command],) if command in FILE_COMMANDS else (*COMMANDS[command].groups, RunOptions)


def load_plan(command: str) -> Callable[..., Any]:
    return import_module(f"distrecon.{COMMANDS[command].module}").plan


def run_command(command: str, values: Mapping[str, Any]) -> Store | xr.Dataset | Plan:
    refuse_unknown(values, *setting_groups(command))
    inputs, *settings = (group.take(values) for group in COMMANDS[command].groups)
    options = RunOptions.take(values)

    from .execute import execute

    return execute(lambda opened: load_plan(command)(opened, *settings), inputs, options)
