"""The QSM methods side by side, and beside the papers' baseline."""

from functools import partial
from pathlib import Path

import numpy as np

import distrecon
from distrecon.families.qsm.methods.inversion.solvers import METHODS
from distrecon.families.qsm.phantom.simulate import score
from distrecon.families.qsm.stages import invert, magnitude_edges
from distrecon.io.images import open_image
from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, bounding_box, pad_to
from tests.families.qsm.real_heads import Activation, Cosmos

from .measure import Table, best, timed
from .qsm_accuracy import qsm_heads
from .qsm_plain import nonlinear_cg
from .scans import real_scan, simulated

_NORMS = {"l2-weighted": 2, "l1": 1, "l1-weighted": 1}


def qsm_real_head(scratch: Path) -> Table:
    if not (data := real_scan("")):
        return
    head = Cosmos(data, scratch)

    def row(name: str, head: Cosmos, chi: Array) -> tuple[str, ...]:
        nrmse, hfen, slope = head.scores(chi)
        return (
            name,
            f"{nrmse:.1f} %",
            f"{hfen:.1f} %",
            f"{slope:.2f}",
            ", ".join(f"{1e3 * m:.0f}" for m in head.means(chi)),
        )

    yield "Map", "NRMSE", "HFEN", "Slope", "Caudate, putamen, pallidum, red nucleus, nigra in ppb"
    yield "COSMOS", "", "", "", row("", head, head.chi)[-1]
    yield row("the default, from the local field", head, head.from_field())
    yield row("the default, from four echoes at SNR 50", head, head.from_echoes())
    for name, factors in (("1×1×2 mm", (1, 1, 2)), ("2 mm", (2, 2, 2))):
        coarse = Cosmos(data, scratch, factors)
        yield row(f"the default, with field and COSMOS averaged to {name}", coarse, coarse.from_field())
    yield row("`--method l1`", head, head.from_field(method="l1"))


def qsm_real_checks(scratch: Path) -> Table:
    if not (data := real_scan("")):
        return
    head, series = Cosmos(data, scratch), Activation(data, scratch)
    yield "Added to a real scan", "Reads as"
    yield "20 % more χ in that head's putamen", f"{100 * head.iron_reading(head.from_field()):.1f} % more"
    for name, chi, radii in (
        ("a deep bleed of 0.8 ppm", 0.8, (3, 8, 15)),
        ("a calcification of −0.4 ppm", -0.4, (3, 5)),
    ):
        shares = ", ".join(f"{100 * head.lesion_reading(chi, radius):.0f}" for radius in radii)
        yield f"{name}, radius {', '.join(map(str, radii))} mm", f"{shares} % of it"
    for slices in (16, 30, 60):
        result, means, true = head.slab(slices)
        read, stated = ", ".join(f"{1e3 * mean:.0f}" for mean in means), result.notes["calibrate"][0]["recovery"]
        yield (
            f"nothing, in a slab of {slices * head.sizes[2]:.0f} mm: caudate, putamen, pallidum",
            f"{read} ppb, a slope of {means @ true / (true @ true):.2f}; the run states {stated:.2f}",
        )
    for radius in (6, 12):
        found = [-10 * series.recovered(series.sphere(radius, seed), -0.01) for seed in range(10)]
        text = f"{np.median(found):.1f} ppb ({max(found):.1f} to {min(found):.1f})".replace("-", "−")
        yield f"−10 ppb in blocks of a 3 mm EPI series, radius {radius} mm: median (range) of ten places", text


def qsm_methods(scratch: Path) -> Table:
    yield "`--method`", *(f"`{name}`" for name in METHODS)
    if data := real_scan(""):
        head = Cosmos(data, scratch)
        maps = (head.from_field(method=name) if not METHODS[name].needs_magnitude else None for name in METHODS)
        yield "NRMSE, real head", *("" if chi is None else f"{head.scores(chi)[0]:.0f} %" for chi in maps)
    for kind, fibres in (("with fibres", True), ("dipolar", False)):
        scan = simulated("qsm", voxel_size=1.5, frames=1, fibres=fibres)
        results = {name: distrecon.qsm(scan, method=name, save="local_field", quiet=True) for name in METHODS}
        yield f"NRMSE, {kind}", *(f"{next(iter(score(result, scan).values())):.0f} %" for result in results.values())

    box = bounding_box(results["l1"]["mask"].values)
    magnitude = next(open_image(min(scan.glob("*part-mag*.nii.gz")), "magnitude").volumes()).astype(np.float32)
    volumes = (results["l1"]["local_field"].values[box], results["l1"]["mask"].values[box], magnitude[box])
    field, mask, magnitude = (pad_to(np.array(v, order="C"), fft.fast_shape(v.shape, 12)) for v in volumes)
    edges, unit = magnitude_edges(magnitude, mask, (1, 1, 1), 0.3), (1, 1, 1)
    keep = np.stack([1 - (edges >> axis & 1) for axis in range(3)]).astype(np.float32)

    def gain(method: str) -> str:
        chosen = invert(field, unit, method=method, mask=mask, edges=edges)
        ours = partial(invert, field, unit, method=method, weight=chosen.weight, mu=chosen.mu, edges=edges)
        theirs = partial(nonlinear_cg, field, keep if "weighted" in method else 1.0, chosen.weight, _NORMS[method])
        return f"{timed(theirs)[0] / best({method: ours}, 3)[method]:.0f} ×"

    yield "faster than nonlinear CG", *(gain(name) if name in _NORMS else "" for name in METHODS)


BENCHMARKS = (qsm_real_head, qsm_real_checks, qsm_heads, qsm_methods)
