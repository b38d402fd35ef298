"""The arrays and the stages of a lipid job."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import ArraySpec, Stage
from distrecon.families.layout import Layout
from distrecon.io.grid import SPACE, Grid
from distrecon.io.mrs import MrsHeader, MrsImage
from distrecon.numerics.arrays import Array

from ..methods.lipid_basis import MAX_RANK
from ..reading.fids import Fids, stretch_length
from .compute import MAPS, DualDensity, Steps
from .notes import Calibration, Summary, Suppression

_BLOCK_BYTES = 32 * 2**20
_LONG_NAMES = {
    "lipid_before": "lipid signal before suppression",
    "lipid_after": "lipid signal after suppression",
    "naa": "NAA peak",
    "creatine": "creatine peak",
    "choline": "choline peak",
}


def block_steps(grid: Grid, points: int) -> dict[str, int]:
    """Cut a grid into slabs, or strips of a slice that is too large. Each holds whole FIDs."""
    nx, ny, _ = grid.shape
    rows = max(1, _BLOCK_BYTES // (8 * points * nx))
    return {"y": min(rows, ny), "z": max(1, rows // ny)}


def dimension_sizes(grid: Grid, scan: MrsImage, steps: Steps, masks: dict[str, Array]) -> dict[str, int]:
    return {
        **dict(zip(SPACE, grid.shape, strict=True)),
        **{f"low_{dim}": length for dim, length in zip(SPACE, scan.grid.shape, strict=True)},
        **{
            f"{name}_fid": min(most, int(masks[m].sum()) * scan.transients) for name, (m, most) in steps.samples.items()
        },
        **steps.higher,
        "time": scan.points,
        "component": MAX_RANK,
        "map": len(MAPS),
    }


def fid_arrays(layout: Layout, header: MrsHeader, higher: Iterable[str]) -> dict[str, ArraySpec]:
    """Lay out `fid` and its coordinates."""
    fid = layout.volume("free induction decay", "a.u.", "time", *higher, dtype="complex64")
    return {
        "fid": replace(fid, attrs={**fid.attrs, **header.to_attrs()}),
        **layout.coordinate_arrays,
        "time": ArraySpec(("time",), "float64", attrs={"long_name": "time in the FID", "units": "s"}),
    }


def array_specs(layout: Layout, header: MrsHeader, length: int, steps: Steps) -> dict[str, ArraySpec]:
    cut = {"x": layout.grid.shape[0], **block_steps(layout.grid, steps.axis.points), "time": length}

    def scratch(*dims: str, dtype: str = "complex64") -> ArraySpec:
        if dims[:3] != SPACE:
            return ArraySpec(dims, dtype, scratch=True)
        lengths = {**cut, **dict.fromkeys(steps.higher, 1)}
        return ArraySpec(dims, dtype, lengths, scratch=True, fortran=True)

    arrays = {
        **fid_arrays(replace(layout, steps=cut), header, steps.higher),
        **{name: layout.volume(_LONG_NAMES[name], "a.u.") for name in MAPS},
        "lipid_reduction": layout.volume("reduction of lipid signal", "dB"),
        "mask": layout.volume("the voxels that were filtered", dtype="bool"),
        "lipid_mask": layout.volume("the voxels of the lipid basis", dtype="bool"),
        "maps": scratch(*SPACE, "map", *steps.higher, dtype="float32"),
        **{name: scratch(f"{name}_fid", "time") for name in steps.samples},
    }
    if steps.filters:
        arrays |= dict.fromkeys(("probes", "shapes"), scratch("time", "component"))
        arrays["mixes"] = scratch("scalp_sample_fid", "component")
    if steps.dual:
        arrays |= dict.fromkeys(("combined", "plain"), scratch(*SPACE, "time", *steps.higher))
        arrays["sampled"] = scratch("low_x", "low_y", "low_z", dtype="bool")
    return arrays


def stages(grid: Grid, sizes: dict[str, int], fids: Fids, dual: DualDensity | None, steps: Steps) -> list[Stage]:
    scan, cut = fids.scan, block_steps(grid, steps.axis.points)
    blocks = tile(sizes, {**dict.fromkeys(steps.higher, 1), **cut})
    voxels, fid_bytes = math.prod(grid.shape), 8 * scan.points
    samples = fid_bytes * sum(sizes[f"{name}_fid"] for name in steps.samples)
    block = fid_bytes * sizes["x"] * int(np.prod([min(step, sizes[dim]) for dim, step in cut.items()]))
    l1 = 8 * sizes.get("scalp_sample_fid", 0) * MAX_RANK**2 * (steps.settings.method == "l1")
    first = []
    if dual:
        memory = 8 * 8 * voxels * stretch_length(dual.high.scan) + 2 * samples
        first = [Stage("combine", dual, ("combined", "plain", *steps.samples), memory_bytes=memory)]
    calibrate = Stage(
        Calibration.stage,
        steps.calibrate,
        ("probes", "shapes", "mixes"),
        memory_bytes=3 * samples + 5000 * fid_bytes + l1,
    )
    suppress = Stage(
        Suppression.stage, partial(steps.suppress, fids), ("fid", "maps"), blocks, (6 if steps.dual else 5) * block + l1
    )
    summary = Stage(Summary.stage, steps.summarise, (*MAPS, "lipid_reduction"), memory_bytes=32 * len(MAPS) * voxels)
    return [*first, *([calibrate] if steps.filters else []), suppress, summary]
