"""The path that every job takes: plan, check the outputs, run, export."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from distrecon.engine.cluster.capacity import Capacity, format_bytes
from distrecon.engine.job import Job
from distrecon.engine.progress import Progress
from distrecon.engine.run.control import control
from distrecon.engine.run.driver import check_before_replacing, next_step, run
from distrecon.engine.store.reading import open_contents, open_dataset, open_input
from distrecon.engine.store.store import Store, fingerprint_of
from distrecon.errors import InputError
from distrecon.io.bids.names import is_image
from distrecon.io.grid import SPACE
from distrecon.io.staged import staging_space
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import thread_budget
from distrecon.settings import RunOptions, Settings
from distrecon.storage import as_path, is_location, is_same, is_zarr, storage_errors

from .confounds import check_confounds, confounds_path, has_confounds
from .conversion import converted
from .export import Naming, as_exported, check_targets, export_nifti, gradient_tables, in_folder

if TYPE_CHECKING:
    import xarray as xr

Inputs = TypeVar("Inputs", bound=Settings)
_IMAGES = ("source", "mag", "phase", "real", "imag", "high_res", "r2", "local_field", "mask", "lipid_mask")


@dataclass(frozen=True)
class Plan:
    """What a run would do. Printing it gives the text of `--dry-run`."""

    inputs: list[dict[str, str]]
    inferred: dict[str, Any]
    warnings: list[str]
    stages: list[dict[str, Any]]
    """Each with its name, its blocks, and the memory_bytes of one block."""
    outputs: dict[str, dict[str, int]]
    """The dimensions of each array."""
    store: str
    """What would happen to the store: create, replace, resume or nothing."""

    def __str__(self) -> str:
        lines = ["read", *(f"  {entry['role']:<11} {entry['name']}" for entry in self.inputs)]
        lines += ["inferred", *_table(self.inferred), "stages"]
        for stage in self.stages:
            lines.append(
                f"  {stage['name']:<12} {stage['blocks']:>6} blocks, {format_bytes(stage['memory_bytes'])} each"
            )
        shapes = {
            name: f"{' × '.join(map(str, dims.values()))} ({', '.join(dims)})" for name, dims in self.outputs.items()
        }
        lines += ["outputs", *_table(shapes), f"store: {self.store}"]
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def _show(value: Any, digits: int = 6) -> str:
    if isinstance(value, list):
        return ", ".join(_show(item, digits) for item in value)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _table(values: Any) -> list[str]:
    width = max([18, *map(len, values)])
    return [f"  {name:<{width}} {_show(value)}" for name, value in values.items()]


def execute(plan: Callable[[Inputs], Job], inputs: Inputs, options: RunOptions) -> Store | xr.Dataset | Plan:
    """Run a job. Return its store; its contents if no output is named; or the plan of a dry run."""
    if options.output is None:
        with tempfile.TemporaryDirectory(prefix="distrecon-") as folder:
            result = execute(plan, inputs, options.model_copy(update={"output": str(Path(folder, "result.zarr"))}))
            return open_dataset(result, chunked=False).load() if isinstance(result, Store) else result

    store, progress = Store(options.output), Progress(options.quiet)
    naming = None if options.nifti is None else in_folder(as_path(options.nifti).absolute())
    budget = thread_budget(Capacity.of_machine(options.workers).threads, control().cancelled)
    with budget, storage_errors(), converted(inputs) as (opened, reworded):
        if opened is not inputs:
            _refuse_as_input(store, inputs)
        job = checked_plan(lambda inputs: reworded(plan(inputs)), opened, store, naming, options.overwrite)
        if options.dry_run:
            results = {name: spec for name, spec in job.arrays.items() if not spec.scratch and name not in job.sizes}
            return Plan(
                [dict(entry) for entry in job.inputs],
                dict(job.inferred),
                [*job.warnings, *_too_large_here(job)],
                [{"name": s.name, "blocks": len(s.blocks), "memory_bytes": s.memory_bytes} for s in job.stages],
                {name: {dim: job.sizes[dim] for dim in spec.dims} for name, spec in results.items()},
                next_step(job, store, options.overwrite),
            )
        read = f"{len(job.inputs)} input{'s' * (len(job.inputs) != 1)}"
        progress.say("\n".join([f"{job.kind}: read {read}", *_table(job.inferred)]))
        for warning in job.warnings:
            progress.warn(warning)
        run(job, store, options, progress)
        _report(store, job, progress)
        # It holds the staged scan, whose disk space the export can use.
        del job
        if naming is not None:
            paths = export_nifti(open_contents(store), naming, options.overwrite)
            progress.say(f"wrote {', '.join(path.name for path in paths) or 'no maps'} in {options.nifti}")
    return store


def checked_plan(
    plan: Callable[[Inputs], Job], inputs: Inputs, store: Store, naming: Naming | None, overwrite: bool
) -> Job:
    """Plan a job, and check that its store and its maps may be written."""
    _refuse_as_input(store, inputs)
    # Planning's products are small, and after each one BLAS's other threads would spin on the cores that read.
    with staging_space(store.folder.backend.nearest_folder(store.folder.path)), blas_threads(1):
        job = plan(_with_stores_opened(inputs))
    # A user's function may name the store that it fills.
    job = replace(job, inputs=[entry for entry in job.inputs if entry["name"] != store.url])
    step, manifest = store.next_step(job, overwrite)
    fingerprint = manifest["fingerprint"] if step == "nothing" else fingerprint_of(job)
    if naming is not None:
        naming = as_exported(naming, job.kind)
        maps = [naming(name) for name, spec in job.arrays.items() if not spec.scratch and spec.dims[:3] == SPACE]
        check_targets(maps, gradient_tables(job.constants, job.attrs, naming), fingerprint, job.inputs, overwrite)
        if has_confounds(job.kind, job.arrays):
            check_confounds(confounds_path(naming), fingerprint, overwrite)
    if step == "replace":
        check_before_replacing(job)
    return job


def _too_large_here(job: Job) -> list[str]:
    """Warn if a block would not fit on this machine. A cluster's workers may be larger."""
    try:
        Capacity.of_machine().check(max((stage.memory_bytes for stage in job.stages), default=0))
    except InputError as error:
        return [f"on this machine, {error}"]
    return []


def _report(store: Store, job: Job, progress: Progress) -> None:
    manifest = store.manifest() or {}
    for name, value in manifest["settings"].items():
        if value is not None and job.settings.get(name) == "auto":
            progress.say(f"chose {name} = {_show(value, 3)}")
    for notes in manifest["notes"].get("summary", ()):
        progress.say("\n".join(_table(notes)))
    for warning in manifest["warnings"]:
        if warning not in job.warnings:
            progress.warn(warning)
    progress.say(f"result in {store}")


def _refuse_as_input(output: Store, inputs: Settings) -> None:
    if any(is_same(item, output.url) for _, item in inputs.locations()):
        raise InputError(f"{output}: the output would replace the input. Choose another output")


def _with_stores_opened(inputs: Inputs) -> Inputs:
    """Put a lazy Dataset in place of each image that is given as the path of a store."""

    def opened(source: Any) -> Any:
        is_store = is_location(source) and not is_image(as_path(source).name) and is_zarr(as_path(source))
        return open_input(Store(source)) if is_store else source

    images = {name: value for name, value in inputs if name in _IMAGES}
    update = {name: tuple(map(opened, v)) if isinstance(v, tuple) else opened(v) for name, v in images.items()}
    return inputs.model_copy(update=update)
