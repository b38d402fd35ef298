"""The report of a QSM result: its figures, its numbers and its methods paragraph."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distrecon.display.plots.convergence import convergence_items
from distrecon.display.plots.figure import Item
from distrecon.display.plots.maps import Styles, leading
from distrecon.display.plots.scales import Style
from distrecon.display.result import inside, load, mean, median
from distrecon.display.section import Metric, Section

from ..job.notes import Inversion
from .figures import framewise_displacement, head_motion, lcurve, time_course
from .methods import PAPERS, sentences

if TYPE_CHECKING:
    import xarray as xr

STYLES = Styles(
    chi_mean=Style("gray", (-0.15, 0.15), main=True),
    chi=Style("gray", (-0.15, 0.15), main=True),
    chi_std=Style("magma"),
    r2star=Style("magma", mask="brain_mask"),
    chi_para=Style("inferno", (0, 0.15)),
    chi_dia=Style("viridis", (0, 0.1)),
    magnitude=Style("gray", mask="brain_mask"),
    swi=Style("gray", (0, 1.5), mask="brain_mask"),
    swi_mip=Style("gray", (0, 1.3)),
)
_SKEWNESS, _LEAST_SKEWNESS = "Skewness of χ", -0.3


def _figures(result: xr.Dataset) -> Iterator[Item]:
    series = "chi_mean" in result
    first = ", first frame" * series
    yield from leading(
        STYLES.read(result, title="Susceptibility χ" + ", mean over time" * series),
        "Veins and the globus pallidus must be bright. If they are dark, run again with --flip-phase, or with "
        "--no-flip-phase if the phase was flipped. "
        "Streaks from one spot, or broad shading, mean that the mask holds an unreliable field.",
    )
    yield from STYLES.planes(
        result, "r2star", f"R2*{first}", "The outline is the brain, before its unreliable rim is cut."
    )
    yield from STYLES.planes(result, "chi_para", f"Paramagnetic sources{first}", "Mostly iron, and blood in veins.")
    yield from STYLES.planes(result, "chi_dia", f"Diamagnetic sources{first}", "Mostly myelin, and calcium.")
    yield from STYLES.planes(result, "swi", f"SWI{first}", "Veins and bleeds are dark. Tissue is about 1.")
    yield from STYLES.planes(result, "swi_mip", f"Minimum-intensity projection of the SWI{first}")
    yield from STYLES.planes(result, "total_field", f"Total field{first}", "A sharp step is an error of unwrapping.")
    yield from STYLES.planes(result, "local_field", f"Local field{first}")
    yield from STYLES.planes(result, "chi_std", "SD of χ over time", "Motion, breathing and the pulse show here.")
    if series:
        caption = "A frame that is far from the mean map has often moved."
        yield Item("Time course", "Time course", partial(time_course, result), caption)
    if "motion" in result:
        caption = "The maps are corrected for this. A gap is a frame that could not be registered."
        yield Item("Time course", "Head motion", partial(head_motion, result), caption)
    if result.attrs["settings"]["method"] != "tkd":
        caption = "A smaller weight, to the upper left, keeps more detail and more noise."
        yield Item("Solver", "L-curve", partial(lcurve, result), caption)
    yield from convergence_items(result, Inversion)


def _metrics(result: xr.Dataset) -> Iterator[Metric]:
    mask = load(result["mask"]).astype(bool)
    if "brain_mask" in result:
        yield Metric("Brain mapped", 100 * mask.sum() / max(load(result["brain_mask"]).sum(), 1), "%", 1)
    chi = 1e3 * inside(result, STYLES.main_map(result), mask)
    if chi.size and (spread := float(chi.std(dtype=float))):
        yield Metric("SD of χ", spread, "ppb", 1)
        # Iron and veins make a long positive tail, so this turns negative if the phase has the wrong sign.
        yield Metric(_SKEWNESS, mean(((chi - mean(chi)) / spread) ** 3), "", 0.2)
    if "chi_std" in result:
        yield Metric("Median SD over time", 1e3 * median(inside(result, "chi_std", mask)), "ppb", 0.3)
    if "r2star" in result:
        rates = load(result["r2star"], **({"time": 0} if "time" in result.dims else {}))[mask]
        yield Metric("Median R2*", median(rates), "1/s", 0.5)
    if "drift" in result:
        yield Metric("Largest drift", float(np.abs(load(result["drift"])).max()), "Hz", 0.5)
    if "motion" in result:
        steps, least = framewise_displacement(result), result["motion"].attrs["head_radius_mm"] / 1e3
        if (steps := steps[np.isfinite(steps)]).size:
            yield Metric("Mean framewise displacement", mean(steps), "mm", least)
            yield Metric("Largest framewise displacement", float(steps.max()), "mm", 5 * least)


def _doubts(metrics: list[Metric]) -> list[str]:
    inverted = any(metric.name == _SKEWNESS and metric.value < _LEAST_SKEWNESS for metric in metrics)
    return ["χ has a long negative tail. If veins are dark, the phase has the other sign: see --flip-phase"] * inverted


SECTION = Section(
    "Susceptibility mapping",
    STYLES,
    _figures,
    _metrics,
    _doubts,
    sentences,
    PAPERS,
    thumbnail=lambda result: STYLES.read(result, title="Susceptibility"),
    weights={"lambda": "λ"},
    weight_figure=lcurve,
    iterations=Inversion,
)
