"""Plans the jobs that run a user's function: on blocks of voxels, or on one frame after another."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import ArraySpec, BlockIO, Job, Stage
from distrecon.errors import InputError
from distrecon.families.layout import Layout
from distrecon.io.grid import SPACE
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Shape
from distrecon.numerics.runtime.threads import check_cancelled

from .reading import Series, Survey, survey
from .settings import ImageInputs
from .solver import Output, Solver

Outputs = Mapping[str, Output]
Units = Mapping[str, str] | None

_BLOCK_BYTES, _GROUP_BYTES = 16 * 2**20, 128 * 2**20
_MOST_BLOCKS = 256
# A guess at what a function allocates, in multiples of its input and outputs.
_WORKING_COPIES = 4


def plan_voxels(solver: Solver, inputs: ImageInputs, units: Units = None, block_voxels: int | None = None) -> Job:
    """Plan a job over voxels. The mask's voxels are listed, so that all blocks hold equally many."""
    if block_voxels is not None and not (isinstance(block_voxels, int | np.integer) and block_voxels > 0):
        raise InputError(f"block_voxels {block_voxels!r:.40}: should be a whole number above 0")
    scan = survey(inputs)
    series, shape = scan.series, scan.series.grid.shape
    outputs = solver.outputs(scan.picked, scan.picked.shape[:1])
    # In the scanner's order, so that a block holds the same voxels whatever the axis order of the file.
    window = Window.whole(series.grid)
    places = window.places(np.flatnonzero(window.take(np.ones(shape, bool) if scan.mask is None else scan.mask)))
    count, voxel_bytes = len(places), _voxel_bytes(series.length, outputs)
    # Each block costs some milliseconds, so a small scan gets few of them.
    step = max(2 * math.isqrt(count), math.ceil(count / _MOST_BLOCKS))
    step = int(block_voxels or max(1, min(step, _BLOCK_BYTES // voxel_bytes)))

    # The function gives voxels, and a map is stored by volumes. Between them are chunks of a few of each.
    tables = {f"_of_{n}": out for n, out in outputs.items()}
    group = max(1, _GROUP_BYTES // (count * max(table.dtype.itemsize for table in tables.values())))
    sizes = {"_voxel": count} | {name: math.prod(table.shape) for name, table in tables.items()}
    scratch = {
        name: ArraySpec(("_voxel", name), table.dtype.name, {"_voxel": step, name: group}, scratch=True, fortran=True)
        for name, table in tables.items()
    }
    held = max(min(group, sizes[name]) * table.dtype.itemsize for name, table in tables.items())
    copying = 2 * count * held + 48 * math.prod(shape)
    job = _job("map_voxels", solver, scan, Layout(series.grid, 1, None), outputs, units)
    return replace(
        job,
        sizes={**job.sizes, **sizes},
        arrays={**job.arrays, **scratch, "_place": ArraySpec(("_voxel",), "int64", {"_voxel": 8 * step}, scratch=True)},
        stages=[
            Stage(
                "compute",
                partial(_compute_voxels, series, solver, outputs),
                tuple(f"_of_{name}" for name in outputs),
                tile(sizes, {"_voxel": step}),
                _WORKING_COPIES * min(step, count) * voxel_bytes + len(solver.pickled),
            ),
            Stage("maps", partial(_write_maps, outputs, shape, group), tuple(outputs), memory_bytes=copying),
        ],
        settings={**job.settings, "block_voxels": step},
        constants={**job.constants, "_place": places},
        inferred={**job.inferred, "voxels": count, "samples": series.length},
        scan_steps={SPACE[window.order[0]]: 1},
    )


def plan_frames(solver: Solver, inputs: ImageInputs, units: Units = None) -> Job:
    scan = survey(inputs)
    series, grid, first = scan.series, scan.series.grid, scan.series.staged.images[0]
    outputs = solver.outputs(series.volume(0), grid.shape)
    layout = Layout(grid, series.length, first.step_s if first.extra[:1] == (series.length,) else None)
    job, voxels = _job("map_frames", solver, scan, layout, outputs, units), math.prod(grid.shape)
    return replace(
        job,
        stages=[
            Stage(
                "compute",
                partial(_compute_frame, series, solver, outputs, scan.mask is not None),
                tuple(outputs),
                tile(layout.sizes, {"time": 1}),
                _WORKING_COPIES * voxels * _voxel_bytes(1, outputs) + len(solver.pickled),
            ),
        ],
        inferred={**job.inferred, "frames": series.length},
        scan_steps={"volume": 1},
    )


def _job(kind: str, solver: Solver, scan: Survey, layout: Layout, outputs: Outputs, units: Units) -> Job:
    """Describe the result's arrays and its record, without stages."""
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(n in outputs and isinstance(u, str) for n, u in units.items()):
        raise InputError(f"units is a dict of texts, by the names that {solver.name} returns: {', '.join(outputs)}")
    sizes, arrays, constants = layout.sizes, {}, layout.coordinates
    for name, (dtype, shape) in outputs.items():
        sizes |= (axes := _axes(name, shape))
        spec = layout.series(name, units.get(name, "a.u."), *axes)
        arrays[name] = replace(spec, dtype=dtype.name)
    described = [
        f"{name}{list(shape) or ''} ({dtype.name}, {arrays[name].attrs['units']})"
        for name, (dtype, shape) in sorted(outputs.items())
    ]
    if scan.mask is not None:
        arrays["mask"], constants["mask"] = layout.volume("where the maps are valid", dtype="bool"), scan.mask
    return Job(
        kind,
        sizes,
        arrays | layout.coordinate_arrays,
        stages=[],
        inputs=[*scan.inputs, *solver.files],
        settings={**solver.digests, "outputs": described},
        constants=constants,
        attrs=layout.attrs,
        inferred={"grid": layout.grid.describe(), "function": solver.name},
        warnings=[*scan.warnings, *solver.warnings],
        scans=[scan.series.staged],
    )


def _axes(name: str, shape: Shape) -> dict[str, int]:
    return {f"{name}_axis_{number}": length for number, length in enumerate(shape)}


def _voxel_bytes(samples: int, outputs: Outputs) -> int:
    return 8 * samples + sum(dtype.itemsize * math.prod(shape) for dtype, shape in outputs.values())


def _compute_voxels(series: Series, solver: Solver, outputs: Outputs, io: BlockIO) -> None:
    signal = series.voxels(np.unravel_index(io.read("_place"), series.grid.shape, order="F"))
    count = len(signal)
    for name, values in solver.run(signal, (count,), outputs).items():
        io.write(f"_of_{name}", values.reshape(count, -1))


def _write_maps(outputs: Outputs, grid_shape: Shape, group: int, io: BlockIO) -> None:
    places = io.read("_place")
    for name, (dtype, shape) in outputs.items():
        for column, index in enumerate(np.ndindex(shape)):
            check_cancelled()
            if column % group == 0:
                columns: dict[str, Any] = {f"_of_{name}": slice(column, column + group)}
                table: Array = io.read(f"_of_{name}", **columns)
            volume = np.zeros(math.prod(grid_shape), dtype)
            volume[places] = table[:, column % group]
            io.write(name, volume.reshape(grid_shape, order="F"), **_axes(name, index))


def _compute_frame(series: Series, solver: Solver, outputs: Outputs, is_masked: bool, io: BlockIO) -> None:
    frame = io.block.core["time"].start
    volume = series.volume(frame)
    for name, values in solver.run(volume, volume.shape, outputs).items():
        if is_masked:
            values = values.copy()
            values[~io.read_shared("mask")] = 0
        io.write(name, values, time=frame)
