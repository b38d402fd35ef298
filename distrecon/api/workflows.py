"""The functions for pipelines, cohorts, phantoms and sampling tables."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

from distrecon.families.dsi.settings import SchemeSettings
from distrecon.settings import refuse_unknown
from distrecon.storage import as_path, storage_errors
from distrecon.workflow.settings import CohortOptions, PipelineOptions

from . import keywords as kw
from .reconstruct import opened
from .signatures import declared

if TYPE_CHECKING:
    from distrecon.workflow.cohort.run import Cohort
    from distrecon.workflow.demo import Demo
    from distrecon.workflow.inspection import Contents
    from distrecon.workflow.pipeline.run import Outline

    from .argument_types import PathLike


@storage_errors()
def inspect(path: PathLike) -> Contents:
    """List the `scans` of a folder, zip or file, each with the `command` for it, or the `reason` that there is none."""
    from distrecon.workflow.inspection import inspect_path

    return inspect_path(as_path(path))


@overload
def run(
    pipeline: PathLike, *, dry_run: Literal[False] = False, **settings: Unpack[kw.PipelineKeywords]
) -> dict[str, Any]: ...
@overload
def run(pipeline: PathLike, *, dry_run: Literal[True], **settings: Unpack[kw.PipelineKeywords]) -> Outline: ...
@overload
def run(pipeline: PathLike, *, dry_run: bool, **settings: Unpack[kw.PipelineKeywords]) -> dict[str, Any] | Outline: ...
@declared
@storage_errors()
def run(pipeline: PathLike, **settings: Any) -> dict[str, Any] | Outline:
    """Check a pipeline file and run its steps. Gives a dict of what each step's own function would, by its name."""
    refuse_unknown(settings, PipelineOptions)
    options = PipelineOptions.take(settings)

    from distrecon.workflow.pipeline.run import run_pipeline

    outcomes = run_pipeline(as_path(pipeline), options)
    return {name: opened(outcome) for name, outcome in outcomes.items()} if isinstance(outcomes, dict) else outcomes


@declared
@storage_errors()
def bids(dataset: PathLike, output: PathLike, *, dry_run: bool = False, **settings: Unpack[kw.BidsKeywords]) -> Cohort:
    """Reconstruct a BIDS dataset into derivatives. Gives `rows`, `failed` and `summary`; a bad scan raises nothing."""
    refuse_unknown(settings, CohortOptions)
    options = CohortOptions.take({**settings, "dry_run": dry_run})

    from distrecon.workflow.cohort.run import run_cohort

    return run_cohort(as_path(dataset), as_path(output), options)


@declared
@storage_errors()
def simulate(kind: str, output: PathLike, **settings: Unpack[kw.SimulateKeywords]) -> Path:
    """Write a phantom into the folder `output`, in the formats of scanners' converters, with its truth.

    Each kind takes some of these settings, and its defaults may differ: see `distrecon simulate KIND --help`.
    """
    from distrecon.workflow.demo import phantom_of, write_phantom

    group = phantom_of(kind).settings
    refuse_unknown(settings, group)
    write_phantom(kind, as_path(output), group.take(settings))
    return as_path(output)


@storage_errors()
def demo(kind: str = "qsm", output: PathLike = "distrecon-demo", *, quiet: bool = False) -> Demo:
    """Simulate and reconstruct in `output`. Gives `errors_percent`, `seconds`, `store`, `maps` and `report`."""
    from distrecon.workflow.demo import run_demo

    return run_demo(kind, as_path(output), quiet)


@declared
@storage_errors()
def dsi_scheme(output: PathLike, **settings: Unpack[kw.DsiSchemeKeywords]) -> list[Path]:
    """Write a table of q-space points to scan as `<output>.bval` and `<output>.bvec`, and return the paths."""
    refuse_unknown(settings, SchemeSettings)
    chosen = SchemeSettings.take(settings)

    from distrecon.families.dsi.scheme import write_scheme

    return write_scheme(as_path(output), chosen)
