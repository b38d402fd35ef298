"""What planning learns of a scan, in one form for images and for k-space."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distrecon.engine.job import ArraySpec
from distrecon.errors import InputError
from distrecon.families.dsi.methods.qspace.placement import Placement
from distrecon.families.dsi.reading.noise import noise_map
from distrecon.families.dsi.reading.scan import survey_acquisition
from distrecon.io.grid import Grid
from distrecon.io.ismrmrd.scan import RawScan
from distrecon.io.staged import StagedScan
from distrecon.io.window import Plane, Window
from distrecon.numerics.arrays import Array, Floats, Mask, sample_voxels

from ..methods.noise import LEAST_VOXELS, image_noise
from ..settings import TgvInputs, TgvSettings
from .sources import FromImages, Source

_NOISE_VOXELS = 2500


@dataclass
class Survey:
    source: Source
    grid: Grid
    plane: Plane
    placement: Placement
    mask: Mask
    region: Mask
    """Where there are unknowns: the mask, and whatever can fold into it."""
    s0: Floats
    noise: float | None
    """In the units of `s0`, if it can be told."""
    source_bytes: int
    """What `source` needs for one slice."""
    inputs: list[dict[str, str]]
    inferred: dict[str, Any]
    warnings: list[str]
    line_share: float = 1.0
    gain: Floats | None = None
    """The intensity field, where given sensitivities imply one."""
    raw: RawScan | None = None
    scans: list[StagedScan] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)
    scratch: dict[str, ArraySpec] = field(default_factory=dict)
    constants: dict[str, Array] = field(default_factory=dict)


def survey_images(inputs: TgvInputs, settings: TgvSettings) -> Survey:
    if inputs.sensitivities is not None or settings.counter != "contrast":
        given = "--counter" if inputs.sensitivities is None else "--sensitivities"
        raise InputError(f"{given} goes with k-space in an ISMRMRD file, and the scan is an image")
    scan = survey_acquisition(inputs.source[0], inputs.bval, inputs.bvec, inputs.mask, settings)
    grid, placement, plane = scan.grid, scan.placement, Plane.of(scan.grid)
    axis, noise = plane.across, None
    # Shells may have too few volumes for any singular value to be noise alone.
    levels = None if placement.on_lattice else noise_map(scan, placement.used, None, {})
    if levels is not None:
        noise = float(np.median(levels[scan.mask]))
    elif settings.method == "tgv" and np.count_nonzero(scan.mask) >= LEAST_VOXELS:
        whole = Window.whole(grid)
        places = whole.places(np.unique(sample_voxels(whole.take(scan.mask), _NOISE_VOXELS)))
        noise = image_noise(scan.magnitudes.voxels(np.unravel_index(places, grid.shape, order="F")).T[placement.used])

    return Survey(
        FromImages(scan.magnitudes, placement, scan.gains, plane),
        grid,
        plane,
        placement,
        scan.mask,
        scan.mask,
        scan.s0,
        noise,
        source_bytes=3 * 4 * len(placement.used) * math.prod(grid.shape) // grid.shape[axis],
        inputs=list(scan.inputs),
        inferred=dict(scan.inferred),
        warnings=list(scan.warnings),
        scans=[scan.magnitudes.staged],
    )
