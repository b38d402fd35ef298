"""Runs a pipeline's steps in order, on one cluster."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from distrecon.engine.cluster.batch import batch_cluster, check_batch
from distrecon.engine.cluster.connect import on_demand
from distrecon.engine.progress import Progress
from distrecon.engine.store.store import Store
from distrecon.errors import DistreconError, InputError
from distrecon.families.dsi.settings import TrackSettings
from distrecon.families.dsi.track import track_store
from distrecon.storage import as_path
from distrecon.workflow.cohort.run import run_cohort
from distrecon.workflow.commands import run_command
from distrecon.workflow.settings import CohortOptions, PipelineOptions, RegionOptions

from .file import Pipeline, Step, read_pipeline


@dataclass(frozen=True)
class Outline:
    """A pipeline that has passed its checks. Printing it gives the text of `--dry-run`."""

    cluster: dict[str, Any]
    steps: dict[str, dict[str, Any]]
    """Each one's command and values, with the variables filled in."""

    def __str__(self) -> str:
        sections = {"cluster": self.cluster} | {f"step {name}": values for name, values in self.steps.items()}
        lines = [
            (title, *(f"  {k.rstrip('_'):<18} {v}" for k, v in values.items())) for title, values in sections.items()
        ]
        return "\n".join(line for section in lines if len(section) > 1 for line in section)


def run_pipeline(path: Path, options: PipelineOptions) -> dict[str, Any] | Outline:
    """Run a pipeline file. Return the outcome of each step, by its name."""
    pipeline, progress = read_pipeline(path, options), Progress(options.quiet)
    if options.dry_run:
        steps = {step.name: {"command": step.command, **step.values} for step in pipeline.steps}
        cluster = pipeline.cluster.model_dump(exclude_none=True)
        if pipeline.batch:
            cluster |= pipeline.batch.settings.model_dump(exclude_none=True)
            try:
                check_batch(pipeline.batch)
            except InputError as error:
                # The file may be meant for another machine.
                progress.warn(f"it would not run here: {error}")
        return Outline(cluster, steps)
    shared = {name: getattr(options, name) for name in ("overwrite", "repair", "quiet", "dashboard")}
    shared |= dict(pipeline.cluster)
    outcomes = {}
    with _cluster(pipeline, progress):
        for number, step in enumerate(pipeline.steps, 1):
            progress.say(f"step {number} of {len(pipeline.steps)}: {step.name}")
            outcomes[step.name] = _run_step(step, shared, progress)
    return outcomes


def _cluster(pipeline: Pipeline, progress: Progress) -> AbstractContextManager[None]:
    if pipeline.batch is None:
        return nullcontext()
    check_batch(pipeline.batch)
    return on_demand(partial(batch_cluster, pipeline.batch, progress, pipeline.cluster.worker_timeout))


def _run_step(step: Step, shared: dict[str, Any], progress: Progress) -> Any:
    values, output = {**shared, **step.values}, as_path(step.values["output"])
    if step.command == "track":
        tracts = track_store(Store(values["store"]), output, TrackSettings.take(values))
        progress.say(str(tracts))
        return tracts
    if step.command == "bids":
        cohort = run_cohort(as_path(values["dataset"]), output, CohortOptions.take(values))
        if cohort.failed:
            raise DistreconError(str(cohort))
        progress.say(str(cohort))
        return cohort
    if step.command == "regions":
        from distrecon.workflow.tabulate import tabulate

        return tabulate(values["source"], output, RegionOptions.take(values))
    return run_command(step.command, values)
