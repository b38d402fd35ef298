"""What planning learns from one pass over a diffusion scan: its place in q-space, mask, drift and b=0 image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distrecon.anatomy.brain_mask import check_is_head
from distrecon.errors import InputError
from distrecon.families.memory import check_memory
from distrecon.io.grid import Grid
from distrecon.io.images import read_mask
from distrecon.io.scan.diffusion import open_dwi
from distrecon.io.scan.gradients import fsl_axes
from distrecon.io.scan.magnitudes import Magnitudes, stage_magnitudes
from distrecon.io.scan.scaling import OVERFLOW_WARNING, check_magnitude
from distrecon.io.volumes import WHOLE, Box
from distrecon.numerics.arrays import Array, Floats, Mask

from ..methods.qspace.coverage import describe_points, tensor_points, unsupported
from ..methods.qspace.placement import Placement, place
from ..settings import LatticeSettings
from .mask import Contrast
from .sample import Sample, coarse_box, mismatches

_LARGE_DRIFT = 0.25
# Two sums, three mean images, and the masks.
_PLAN_VOXEL_BYTES = 32
LARGEST_SIGNAL = 10.0
"""Signals are cut off at this multiple of s0, which keeps a voxel with nearly no s0 finite."""


def relative(signal: Floats, s0: Floats) -> Floats:
    """Divide signals, by voxel and volume, by each voxel's `s0`, in place."""
    with np.errstate(over="ignore"):
        return np.clip(np.divide(signal, s0[:, None], out=signal), -LARGEST_SIGNAL, LARGEST_SIGNAL, out=signal)


@dataclass(frozen=True)
class Acquisition:
    magnitudes: Magnitudes
    placement: Placement
    mask: Mask
    s0: Floats
    """The mean b=0 image as it was when the scan began. Zero where it is not usable."""
    gains: Array
    """The drift at each volume: one at the first."""
    sample: Sample
    inputs: list[dict[str, str]]
    inferred: dict[str, Any]
    warnings: list[str]

    @property
    def grid(self) -> Grid:
        return self.magnitudes.image.grid

    def on_lattice(self, user: str, advice: str) -> "Acquisition":
        """Move a table that is near its lattice onto it, with a warning, for a `user` that needs one."""
        if self.placement.on_lattice:
            return self
        if (placement := self.placement.snapped()) is None:
            raise InputError(
                f"{self.magnitudes.image.name}: {user} needs a table on a Cartesian lattice, and this has "
                f"{self.inferred['sampled']}. {advice}"
            )
        miss = np.linalg.norm(placement.points - self.placement.points, axis=1).max()
        moved = f"{user} needs a Cartesian lattice, so the table was moved onto it, by up to {miss:.2f} steps. {advice}"
        inferred = {name: text for name, text in self.inferred.items() if name not in ("tensor", "unsupported")}
        before = describe(self.grid, self.placement)[1]
        described, warnings = describe(self.grid, placement)
        warnings += [*(warning for warning in self.warnings if warning not in before), moved]
        return replace(self, placement=placement, inferred=inferred | described, warnings=warnings)


def survey_acquisition(source: Any, bval: Any, bvec: Any, mask: Any, settings: LatticeSettings) -> Acquisition:
    image, table = open_dwi(source, bval, bvec)
    placement = place(table, fsl_axes(image.grid), settings.bmax)
    n_unweighted = int(np.count_nonzero(placement.unweighted))
    check_memory(image, 2, _PLAN_VOXEL_BYTES)
    given = None if mask is None else read_mask(mask, "mask", image.grid)
    weighted = np.flatnonzero(~placement.unweighted & placement.used)
    weighted = weighted[np.argsort((placement.points[weighted] ** 2).sum(axis=1), kind="stable")]
    groups, third = np.full(len(placement.points), -1), len(weighted) // 3
    groups[weighted[:third]], groups[weighted[-third:]] = 0, 1
    box = coarse_box(image.grid.shape, len(groups))
    sums, parts = [np.zeros(image.grid.shape, np.float32, order="F") for _ in range(2)], []

    def observe(number: int, magnitude: Callable[[Box], Floats]) -> None:
        parts.append(magnitude(box))
        if groups[number] >= 0:
            with np.errstate(invalid="ignore", over="ignore"):
                sums[groups[number]] += np.abs(magnitude(WHOLE))

    seen = stage_magnitudes([image], observe)
    unweighted = partial(seen.volumes, np.flatnonzero(placement.unweighted))

    if not any(volume.any() for volume in unweighted()):
        cause = (
            "the b=0 images are zero everywhere" if seen.finite.any() else "every voxel is NaN or infinite at some b"
        )
        raise InputError(f"{image.name}: {cause}")
    s0 = np.asarray(sum(volume / np.float32(n_unweighted) for volume in unweighted()), np.float32)
    usable = s0 > 0
    contrast = Contrast.of(placement, s0, *(np.where(seen.finite, total / third, 0) for total in sums))
    check_magnitude(image.name, next(unweighted()), decays=contrast.decays(seen.finite))
    brain = contrast.brain(image.grid)
    if given is None:
        check_is_head(image.name, image.grid, s0, brain)
    wanted = brain if given is None else given[0]
    inside = wanted & usable
    if not inside.any():
        cause = (
            "no voxel's signal falls with b" if given is None else "no voxel of the mask is finite and above 0 at b=0"
        )
        raise InputError(f"{image.name}: {cause}. Check that the gradient table is this scan's, or set --mask")

    described, warnings = describe(image.grid, placement)
    counted = np.ones_like(wanted) if given is None else wanted
    inferred: dict[str, Any] = {
        **described,
        "mask": f"{'automatic' if given is None else 'given'}, {np.count_nonzero(inside):,} voxels",
        "voxels_background": int(np.count_nonzero(~counted | usable & ~wanted)),
        "voxels_not_finite": int(np.count_nonzero(counted & ~seen.finite)),
        "voxels_zero_b0": int(np.count_nonzero(counted & seen.finite & ~usable)),
    }
    if inferred["voxels_not_finite"]:
        warnings.append(f"{inferred['voxels_not_finite']:,} voxels hold NaN or infinity, and are left out of the mask")
    if given is not None and inferred["voxels_zero_b0"]:
        warnings.append(f"{inferred['voxels_zero_b0']:,} voxels of the mask have no signal at b=0, and are left out")
    if any(seen.magnitudes.unsigned):
        warnings.append(OVERFLOW_WARNING)
    if not contrast.decays(inside):
        warnings.append("the signal does not fall with b. Check that the gradient table is this scan's")

    gains = np.ones(len(groups))
    if settings.drift == "fit":
        means = np.array([volume[inside].mean(dtype=float) for volume in unweighted()])
        gains = plausible_drift(np.flatnonzero(placement.unweighted), means, len(groups), inferred, warnings)
    s0 = np.where(usable, s0 / gains[placement.unweighted].mean(), 0).astype(np.float32)
    # A given mask may be too small to hold any of the sample, and should not change the maps within it.
    sampled = (brain if brain.any() else inside)[box]
    sample = Sample(box, sampled, relative(np.stack([part[sampled] for part in parts], axis=1), s0[box][sampled]))
    if not placement.on_lattice:
        warnings += mismatches(sample, placement)
    inputs = [*seen.magnitudes.staged.entries("dwi"), table.entry(), *(given[1:] if given else ())]
    return Acquisition(seen.magnitudes, placement, inside, s0, gains, sample, inputs, inferred, warnings)


def describe(grid: Grid, placement: Placement) -> tuple[dict[str, Any], list[str]]:
    """Return what was inferred from a scan's grid and table, and what they leave in doubt."""
    lattice, warnings = placement.lattice, []
    n_sampled = len(np.unique(placement.columns[placement.used]))
    if beyond := np.count_nonzero(~placement.used):
        warnings.append(f"{beyond} volumes lie beyond --bmax, and are not used")
    if grid.code == 0:
        warnings.append("the file has no orientation, so left and right are a guess in the directions too")
    inferred = {
        "grid": grid.describe(),
        "lattice": lattice.describe(),
        "volumes": f"{len(placement.used)}, of which {np.count_nonzero(placement.unweighted)} at b=0",
        "sampled": f"{n_sampled} of {len(lattice.points)} points, counting opposite ones as one",
    }
    if not placement.on_lattice:
        b_values = lattice.b_step * (placement.scattered**2).sum(axis=1)
        count = tensor_points(b_values, placement.scattered)
        inferred["sampled"] = describe_points(b_values)
        inferred["tensor"] = "fitted to the innermost points of the lattice"
        if count:
            inferred["tensor"] = f"fitted to the samples up to b = {b_values[count - 1]:.0f}"
        if lacking := unsupported(b_values, lattice.b_max):
            inferred["unsupported"] = ", ".join(lacking)
            warnings += lacking.values()
    return inferred, warnings


def plausible_drift(times: Array, means: Array, n_volumes: int, inferred: dict[str, Any], warnings: list[str]) -> Array:
    """Fit the drift, unless it is too large to be drift. Either outcome is noted."""
    gains = fit_drift(times, means, n_volumes)
    if np.abs(gains - 1).max() > _LARGE_DRIFT:
        warnings.append("the b=0 images differ too much for drift, which is not corrected. Are runs joined here?")
        return np.ones(n_volumes)
    if (gains != 1).any():
        inferred["drift"] = f"{100 * (gains[-1] - 1):+.1f} % by the last volume, corrected"
    return gains


def fit_drift(times: Array, means: Array, n_volumes: int) -> Array:
    """Fit the gain at each volume, from a line or a parabola through the b=0 images. These must span half the scan."""
    if np.ptp(times) < n_volumes / 2:
        return np.ones(n_volumes)
    # Several images at each end, and none between, say nothing of a curve.
    is_curved = len(times) > 3 and len(np.unique(5 * times // n_volumes)) > 2
    gains = np.polynomial.Polynomial.fit(times, means, 1 + is_curved)(np.arange(n_volumes))
    return gains / gains[0]
