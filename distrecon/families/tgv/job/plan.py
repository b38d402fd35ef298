"""Plans a TGV job: checks the input, finds the intensity field and α, and makes each slice a block."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import Job, Stage
from distrecon.errors import InputError
from distrecon.families.dsi.job.arrays import Outputs
from distrecon.io.grid import SPACE
from distrecon.io.ismrmrd.scan import find_raw
from distrecon.numerics.arrays import Floats

from ..methods.kspace.coils import intensity_field, relative_gain
from ..methods.noise import LEAST_VOXELS, alpha_for
from ..methods.reconstruct import slice_bytes
from ..reading.images import Survey, survey_images
from ..reading.kspace import survey_kspace
from ..reading.references import on_either_grid, read_body_coil
from ..settings import TgvInputs, TgvSettings
from .compute import Reconstruct
from .notes import Solved


def plan(inputs: TgvInputs, settings: TgvSettings) -> Job:
    """Check the input and plan the job. Bad input is refused here, before a store is touched."""
    if len(inputs.source) != 1:
        raise InputError(f"tgv takes one scan, as k-space or as a 4-D image, and {len(inputs.source)} were given")
    path = find_raw(inputs.source[0])
    scan = survey_images(inputs, settings) if path is None else survey_kspace(path, inputs, settings)
    placement, lattice, dim = scan.placement, scan.placement.lattice, SPACE[scan.plane.across]
    gain = _gain(scan, inputs.body_coil)
    scale = float(np.median((scan.s0 / gain)[scan.mask]))
    weighted = np.count_nonzero(placement.used & ~placement.unweighted)
    coverage = scan.line_share * (1 + weighted) / len(lattice.all_points)
    chosen = _choose_alpha(scan, settings, scale, coverage)
    if settings.space == "q" and placement.on_lattice and not placement.complete:
        scan.warnings.append("--space q fills in missing points far less well than --space r does")

    outputs = Outputs(scan.grid, placement, settings, {dim: 1})
    regions = np.moveaxis(scan.region, scan.plane.across, 0)
    blocks = [block for block in tile(outputs.layout.sizes, {dim: 1}) if regions[block.core[dim]].any()]
    n_points = len(np.unique(placement.columns[placement.used]))
    memory = scan.source_bytes + outputs.memory_bytes
    if not placement.on_lattice:
        n_points = len(placement.signal_points)
        memory += 64 * n_points**2
    memory += slice_bytes(lattice, regions, n_points, chosen, scan.plane.lengths(scan.grid.voxel_size_mm))
    compute = Reconstruct(scan.source, chosen, outputs, scan.plane, scale, coverage, (scan.noise or 0) / scale)
    scratch = {"region": outputs.arrays["mask"], "gain": outputs.arrays["s0"], **scan.scratch}
    method = "standard" if settings.method == "standard" else f"tgv in {settings.space}-space, {settings.prior} prior"
    return Job(
        kind="tgv",
        sizes={**outputs.layout.sizes, **scan.sizes},
        arrays={**outputs.arrays, **{name: replace(spec, scratch=True) for name, spec in scratch.items()}},
        stages=[Stage(Solved.stage, compute, ("s0", *outputs.writes), blocks, memory)],
        inputs=scan.inputs,
        settings=settings.model_dump() | outputs.resolved,
        constants={**outputs.constants, **scan.constants, "mask": scan.mask, "region": scan.region, "gain": gain},
        attrs=outputs.attrs,
        inferred={**scan.inferred, "slices": f"{len(blocks)}, along {dim}", "method": method},
        warnings=scan.warnings,
        scans=scan.scans,
        scan_steps={dim: 1},
    )


def _gain(scan: Survey, body_coil: Any) -> Floats:
    """Estimate the intensity field b."""
    if body_coil is None:
        return np.ones(scan.grid.shape, np.float32) if scan.gain is None else relative_gain(scan.gain, scan.mask)
    read = partial(read_body_coil, body_coil)
    body, entry = on_either_grid(read, scan.raw) if scan.raw else read(scan.grid)
    if scan.raw and body.shape != scan.grid.shape:
        body = body[:, scan.raw.kept]
    if np.mean(body[scan.mask] > 0) < 0.5:
        raise InputError(f"{entry['name']}: the body-coil image is zero in most of the mask")
    scan.inputs.append(entry)
    gain = relative_gain(intensity_field(scan.s0, body, scan.plane.across), scan.mask)
    scan.inferred["intensity"] = f"{gain[scan.mask].min():.2f} to {gain[scan.mask].max():.2f} of its median, evened"
    return gain


def _choose_alpha(scan: Survey, settings: TgvSettings, scale: float, coverage: float) -> TgvSettings:
    if settings.method == "standard":
        return settings
    if scan.noise is not None:
        scan.inferred["noise"] = f"{scan.noise:.3g}, or {100 * scan.noise / scale:.3g} % of the median at b=0"
    if settings.alpha != "auto":
        return settings
    if scan.noise is None:
        raise InputError(
            f"{scan.inputs[0]['name']}: the noise level cannot be told from fewer than {LEAST_VOXELS} voxels. "
            "Set --alpha, or a larger --mask"
        )
    scan.inferred["alpha"] = alpha = float(f"{alpha_for(scan.noise / scale, coverage):.3g}")
    return settings.model_copy(update={"alpha": alpha})
