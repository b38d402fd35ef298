"""Plans a lipid job: checks the scans, and finds the masks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.engine.job import Job
from distrecon.errors import InputError
from distrecon.families.layout import Layout
from distrecon.io.images import open_image, read_mask
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Mask

from ..methods.masks import FLANK_SHARE, RIDGE_SHARE, below_peak, find_brain, find_scalp, shared_rim
from ..methods.spectrum import METHYLENE_PPM, SINGLETS, WATER_PPM, Axis
from ..reading.fids import stretch_length
from ..reading.scan import Scan, low_to_high, match_pair, open_scans
from ..settings import LipidInputs, LipidSettings
from .arrays import array_specs, block_steps, dimension_sizes, stages
from .compute import DualDensity, Steps, draw_sample
from .notes import NO_LIPID

# Wider bins blur NAA into the lipid.
_COARSE_PPM = 0.15
_OVERLAP_PPM = 0.35


@dataclass
class _Found:
    low: Scan
    finest: Scan
    """The result is on its grid."""
    inputs: list[dict[str, str]]
    warnings: list[str]


def plan(inputs: LipidInputs, settings: LipidSettings) -> Job:
    """Check the input and plan the job. Bad input is refused here, before a store is touched."""
    warnings: list[str] = []
    low, high = open_scans(inputs, settings.centre_ppm, warnings)
    if high is None and settings.method == "dual-density":
        raise InputError(f"{low.image.name}: --method dual-density needs a second, finer scan. Set --high-res")
    scans = {"csi": low} if high is None else {"csi": low, "high_res": high}
    found = _Found(
        low, high or low, [scan.fids.entry(role) for role, scan in scans.items()], warnings + _crowding(low.axis)
    )
    for scan in scans.values():
        found.warnings += scan.image.warnings
        if scan.seen.not_finite:
            found.warnings.append(
                f"{scan.image.name}: {scan.seen.not_finite:,} values are NaN or infinite, and count as 0"
            )
    grid, axis = found.finest.image.grid, low.axis
    masks = _masks(inputs, found)
    has_lipid = bool(masks["lipid_mask"].any())
    match = high and match_pair(low, high, has_lipid, found.warnings)

    filters = settings.method != "dual-density"
    if filters:
        rule = settings.beta_rule or ("naa" if settings.beta == "auto" else None)
        settings = settings.model_copy(update={"beta_rule": rule, "protect": settings.protect or "metabolites"})
    steps = Steps(settings, axis, dict(low.image.higher), high is not None, filters and has_lipid)
    dual = high and match and DualDensity(low.fids, high.fids, match._replace(sampled=np.zeros(0, bool)), steps.samples)
    length = stretch_length(found.finest.image)
    applied = ["dual-density combination"] * (steps.dual and has_lipid) + [
        f"{settings.method.upper()} lipid-basis penalty"
    ] * steps.filters
    details = f"lipid suppression by {' and '.join(applied)}" if applied else NO_LIPID
    header = low.image.header.with_step("Nuisance peak removal", details)

    def size(name: str) -> str:
        return f"{'automatic' if getattr(inputs, name) is None else 'given'}, {np.count_nonzero(masks[name]):,} voxels"

    inferred = {
        "grid": grid.describe(),
        "spectrum": axis.describe(),
        **low.image.higher,
        **{name: size(name) for name in masks},
        "method": settings.method if has_lipid else NO_LIPID,
    }
    layout = Layout(grid, 1, None)
    constants: dict[str, Array] = {**masks, **layout.coordinates, "time": axis.times_s}
    if match:
        constants["sampled"] = match.sampled
    else:
        constants |= {name: draw_sample(low.fids, masks[mask], most) for name, (mask, most) in steps.samples.items()}
    if match and has_lipid:
        inferred["dual_density"] = (
            f"{np.count_nonzero(match.sampled):,} points of k-space from the coarser scan; the finer one is scaled by "
            f"{abs(match.gain):.4g} and turned by {round(np.angle(match.gain, deg=True))}°"
        )
    sizes = dimension_sizes(grid, low.image, steps, masks)
    return Job(
        kind="lipid",
        sizes=sizes,
        arrays=array_specs(layout, header, length, steps),
        stages=stages(grid, sizes, low.fids, dual, steps),
        inputs=found.inputs,
        settings=settings.model_dump() | ({} if steps.filters else {"beta": None}),
        constants=constants,
        attrs=layout.attrs,
        inferred=inferred,
        warnings=found.warnings,
        scans=[scan.fids.staged for scan in scans.values()],
        scan_steps={**block_steps(grid, axis.points), "volume": length},
    )


def _crowding(axis: Axis) -> list[str]:
    """Warn of lines that this protocol cannot separate well."""
    warnings = []
    pairs = [
        (what, name)
        for what, moved in (("water", WATER_PPM), ("lipid", METHYLENE_PPM))
        for name, ppm in {**SINGLETS, "lipid": METHYLENE_PPM}.items()
        if what != name and axis.apart(moved, ppm) < _OVERLAP_PPM
    ]
    if pairs:
        folds = ", and ".join(f"{what} onto {name.replace('naa', 'NAA')}" for what, name in pairs)
        warnings.append(f"a spectrum {axis.width_ppm:.2g} ppm wide folds {folds}, so the maps may mix them")
    if (step := axis.width_ppm / axis.points) > _COARSE_PPM:
        warnings.append(f"the FID is so short that it resolves only {step:.2g} ppm, so the maps mix neighbouring peaks")
    return warnings


def _given_mask(source: Any, role: str, found: _Found) -> Mask:
    """Read a mask onto the result's grid. With two scans it may be drawn on either."""
    low, finest = found.low.image, found.finest.image
    image = open_image(source, role, finest.grid)
    coarse = sorted(image.grid.shape) == sorted(low.grid.shape) != sorted(finest.grid.shape)
    mask, entry = read_mask(source, role, (low if coarse else finest).grid)
    found.inputs.append(entry)
    if not coarse:
        return mask
    change, (order, signs) = low_to_high(low, finest), finest.grid.nearest_axes()
    # A voxel halfway between two goes with the same one in any axis order.
    halves = 0.5 + 1e-3 * np.array(signs)[np.argsort(order)]
    nearest = [
        np.floor((np.arange(fine) - change[axis, 3]) * length / fine + halves[axis]).astype(int).clip(0, length - 1)
        for axis, (length, fine) in enumerate(zip(mask.shape, finest.grid.shape, strict=True))
    ]
    return mask[np.ix_(*nearest)]


def _found_scalp(found: _Found) -> Mask:
    scan, seen = found.finest.image, found.finest.seen
    whole, share = Window.whole(scan.grid), RIDGE_SHARE if found.finest is found.low else FLANK_SHARE
    lipid = whole.take(seen.lipid * seen.clear(seen.lipid))
    return whole.put(find_scalp(lipid, whole.lengths(scan.grid.voxel_size_mm), share))


def _enclosed(scan: Scan, scalp: Mask, with_rim: bool) -> Mask | None:
    whole = Window.whole(scan.image.grid)
    ring, sizes = whole.take(scalp), whole.lengths(scan.image.grid.voxel_size_mm)
    brain = find_brain(ring, sizes)
    if brain is not None and with_rim:
        brain |= shared_rim(whole.take(scan.seen.lipid), ring, brain, sizes)
    # Arcs of scalp at the corners of an excited box may enclose only a part of it.
    return None if brain is None else whole.put(brain) | (scan.seen.metabolic & ~scalp)


def _masks(inputs: LipidInputs, found: _Found) -> dict[str, Mask]:
    scan, signal = found.finest.image, found.finest.seen.lipid > 0
    brain = None if inputs.mask is None else _given_mask(inputs.mask, "mask", found)
    if inputs.lipid_mask is None:
        scalp = _found_scalp(found)
        if not scalp.any():
            found.warnings.append(
                "no lipid stands above the noise and the metabolites, so the FIDs were passed through unfiltered. "
                "If the scalp is in the field of view, check the centre of the spectrum or set --lipid-mask"
            )
            return {"mask": ~scalp if brain is None else brain, "lipid_mask": scalp}
        # A mask of the whole head asks for the scalp to be filtered too, and does not say that there is none.
        if brain is not None and np.count_nonzero(scalp & brain) < np.count_nonzero(scalp) / 2:
            scalp &= ~brain
    else:
        scalp = _given_mask(inputs.lipid_mask, "lipid_mask", found)
        if not (scalp & signal).any():
            raise InputError(f"{found.inputs[-1]['name']}: the scan is zero throughout this mask. Check --lipid-mask")
    if brain is not None and (shared := np.count_nonzero(brain & scalp)):
        found.warnings.append(f"{shared:,} voxels are in both masks: they are filtered, and are in the lipid basis too")
    if brain is None:
        brain = _enclosed(found.finest, scalp, with_rim=inputs.lipid_mask is None)
    if brain is None:
        # Where an excited box clips the scalp, the flanks of its few voxels lie in the brain.
        brain = ~scalp | (below_peak(found.finest.seen.lipid, scalp) & (inputs.lipid_mask is None))
        found.warnings.append("the lipid does not enclose a brain, so all other voxels are filtered. See --mask")
    if not (brain & (found.low.seen.lipid > 0 if found.finest is found.low else True)).any():
        raise InputError(f"{scan.name}: no voxel with signal is left to filter. Check --mask and --lipid-mask")
    return {"mask": brain, "lipid_mask": scalp}
