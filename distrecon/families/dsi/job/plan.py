"""Plans a DSI job: checks the input, chooses the method and its prior, and cuts the mask into blocks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import Job, Stage
from distrecon.errors import InputError
from distrecon.io.grid import SPACE
from distrecon.numerics.arrays import Mask

from ..methods.prior import simulated_prior
from ..methods.qspace.placement import fold
from ..methods.qspace.sampling import choose_volumes, thin_out
from ..methods.solvers import METHODS, Problem, resolve
from ..reading.noise import noise_map
from ..reading.scan import Acquisition, survey_acquisition
from ..reading.trained_model import ARRAYS, Model, load_model
from ..settings import DsiInputs, DsiSettings, refuse_unused
from .arrays import Outputs
from .compute import ERRORS, Errors, Reconstruct, summarise_errors

# Voxels of the mask in a block: a fraction of a second's work for the closed forms, and some seconds for the rest.
_CLOSED_FORM_VOXELS, _ITERATIVE_VOXELS = 16384, 2048
_BLOCK_BYTES = 200 * 2**20


def plan(inputs: DsiInputs, settings: DsiSettings) -> Job:
    """Check the input and plan the job. Bad input is refused here, before a store is touched."""
    if len(inputs.source) != 1:
        raise InputError(f"dsi takes one 4-D scan, and {len(inputs.source)} were given")
    scan = survey_acquisition(inputs.source[0], inputs.bval, inputs.bvec, inputs.mask, settings)
    if settings.method not in (None, "wiener"):
        scan = scan.on_lattice(f"--method {settings.method}", "--method wiener takes any table")
    elif inputs.model is not None:
        scan = scan.on_lattice("--model", "Without a model, --method wiener takes any table")
    placement, lattice = scan.placement, scan.placement.lattice
    inferred, kept = dict(scan.inferred), placement.used
    if settings.acceleration:
        kept = _undersample(scan, settings.acceleration, settings.seed)
        inferred["kept"] = f"{np.count_nonzero(kept & ~placement.unweighted)} volumes, and those at b=0"
    model = None if inputs.model is None else load_model(inputs.model, lattice)
    if model and model.has_floor and settings.noise is None:
        inferred["noise"], noise = "its floor is kept, as it was in the model's training", None
    else:
        noise = noise_map(scan, kept, settings.noise, inferred)
    problem = _choose_method(scan, kept, settings, model)
    settings, method = problem.settings, METHODS[problem.settings.method]
    is_plain = settings.method == "zero-fill" and len(problem.samples.columns) == len(lattice.points)
    inferred["method"] = "none, as no point is missing" if is_plain else settings.method
    if method.learns:
        inferred["prior"] = model.entry["name"] if model else "simulated tissue at the scan's b-values"
    if settings.components:
        inferred["components"] = settings.components

    outputs = _cut(scan, settings, _ITERATIVE_VOXELS if method.defaults else _CLOSED_FORM_VOXELS)
    counts = [
        (block, int(np.count_nonzero(scan.mask[block.ranges(SPACE)])))
        for block in tile(outputs.layout.sizes, outputs.steps)
    ]
    learned = {}
    if method.learns == "prior":
        learned = {"mean": problem.prior.mean, "covariance": problem.prior.covariance}
    elif method.learns == "dictionary":
        learned = {"dictionary": problem.dictionary}
    sizes = outputs.layout.sizes
    sizes |= {dim: n for name in learned for dim, n in zip(ARRAYS[name].dims, learned[name].shape, strict=True)}
    errors = {name: outputs.volume(title, "%") for name, title in ERRORS.items()} if settings.acceleration else {}
    noises = {} if noise is None else {"noise": np.where(scan.mask, noise, np.float32(0))}
    arrays = outputs.arrays | errors | {name: outputs.volume("standard deviation of the noise", "1") for name in noises}
    scratch = {name: ARRAYS[name] for name in learned}

    grid_bytes, largest = 4 * scan.mask.size, max(count for _, count in counts)
    stages = [
        Stage(
            "reconstruct",
            Reconstruct(
                scan.magnitudes,
                settings,
                outputs,
                scan.gains,
                kept,
                problem.prior.noise if learned else 0,
                bool(noises),
            ),
            (*outputs.writes, *errors),
            [block for block, count in counts if count],
            memory_bytes=outputs.memory_bytes + 12 * len(kept) * largest + 64 * len(placement.signal_points) ** 2,
        ),
    ]
    if errors:
        stages.append(Stage(Errors.stage, summarise_errors, memory_bytes=3 * grid_bytes))
    return Job(
        kind="dsi",
        sizes=sizes,
        arrays=arrays | {name: replace(spec, scratch=True) for name, spec in scratch.items()},
        stages=stages,
        inputs=[*scan.inputs, *([model.entry] if model else [])],
        settings={name.rstrip("_"): value for name, value in settings.model_dump().items()} | outputs.resolved,
        constants={**outputs.constants, **learned, **noises, "s0": scan.s0, "mask": scan.mask},
        attrs=outputs.attrs,
        inferred=inferred,
        warnings=scan.warnings,
        scans=[scan.magnitudes.staged],
        scan_steps=outputs.steps,
    )


def _undersample(scan: Acquisition, acceleration: float, seed: int) -> Mask:
    nearest = scan.placement.snapped()
    if nearest is not None and nearest.complete:
        return choose_volumes(nearest, acceleration, seed)
    if scan.placement.on_lattice:
        name, sampled = scan.magnitudes.image.name, scan.inferred["sampled"]
        raise InputError(f"--acceleration needs a full scan, and {name} has {sampled}")
    return thin_out(scan.placement, acceleration, seed)


def _choose_method(scan: Acquisition, kept: Mask, settings: DsiSettings, model: Model | None) -> Problem:
    lattice, samples = scan.placement.lattice, fold(scan.placement, kept, scan.gains)[0]
    needs_prior = not np.array_equal(samples.columns, np.arange(len(lattice.points))) or settings.denoise
    method = settings.method or (model.method if model else "wiener" if needs_prior else "zero-fill")
    refuse_unused(method, {**settings.model_dump(), "model": model})
    if model and method == "dictionary" and model.dictionary is None:
        raise InputError(f"{model.entry['name']}: the model has no dictionary. Train it with --method dictionary")
    if (settings.components or 0) >= len(samples.columns):
        raise InputError(f"--components {settings.components}: the scan has only {len(samples.columns) - 1} points")
    learned: tuple[Any, Any] = (model.prior, model.dictionary) if model else (None, None)
    if not scan.placement.on_lattice:
        learned = simulated_prior(lattice, scan.placement.signal_points), None
    return resolve(lattice, samples, settings.model_copy(update={"method": method}), *learned)


def _cut(scan: Acquisition, settings: DsiSettings, mask_voxels: int) -> Outputs:
    """Cut the grid into slabs of whole slices, or strips of one slice where that is too much."""
    width, height, _ = scan.grid.shape
    row = Outputs(scan.grid, scan.placement, settings, {"y": 1, "z": 1})
    rows = max(1, int(min(mask_voxels / scan.mask.mean() / width, _BLOCK_BYTES / row.memory_bytes)))
    return replace(row, steps={"y": math.ceil(height / math.ceil(height / rows)), "z": max(1, rows // height)})
