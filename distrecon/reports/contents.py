"""The figures of each kind of store, and what to look for in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distrecon import plots
from distrecon.plots.diffusion import read_colour_fa
from distrecon.plots.figure import Picture
from distrecon.plots.maps import Map, read_map
from distrecon.plots.model import prior
from distrecon.plots.orientation import main_view
from distrecon.plots.scales import Scale
from distrecon.plots.solvers import iterated

if TYPE_CHECKING:
    import xarray as xr


class Item(NamedTuple):
    section: str
    name: str
    """For a reader who cannot see the picture."""
    draw: Callable[[], Picture]
    caption: str = ""


def _planes(result: xr.Dataset, name: str, title: str, caption: str = "", **index: int) -> Iterator[Item]:
    if name in result:
        yield Item("Maps", title, lambda: read_map(result, name, None, None, title, **index).planes(), caption)


def _leading(shown: Map, caption: str) -> Iterator[Item]:
    """The main map, with slices through all of it if there are more than three planes could show."""
    yield Item("Maps", shown.title, shown.planes, caption)
    if shown.grid.shape[main_view(shown.grid).through] > 3:
        yield Item("Maps", f"{shown.title}, slice by slice", shown.mosaic)


def _convergence(result: xr.Dataset) -> Iterator[Item]:
    if iterated(result):
        caption = "A solver stops once its change falls below the tolerance. One that reaches its limit gets a warning."
        yield Item("Solver", "Convergence", partial(plots.convergence, result), caption)


def _qsm(result: xr.Dataset) -> Iterator[Item]:
    series = "chi_mean" in result
    first = ", first frame" * series
    yield from _leading(
        read_map(result, title="Susceptibility χ" + ", mean over time" * series),
        "Veins and the globus pallidus must be bright. If they are dark, run again with --flip-phase. "
        "Streaks from one spot, or broad shading, mean that the mask holds an unreliable field.",
    )
    yield from _planes(result, "r2star", f"R2*{first}", "The outline is the brain, before its unreliable rim is cut.")
    yield from _planes(result, "total_field", f"Total field{first}", "A sharp step is an error of unwrapping.")
    yield from _planes(result, "local_field", f"Local field{first}")
    yield from _planes(result, "chi_std", "SD of χ over time", "Motion, breathing and the pulse show here.")
    if series:
        caption = "A frame that is far from the mean map has often moved."
        yield Item("Time course", "Time course", partial(plots.time_course, result), caption)
    if result.attrs["settings"]["method"] != "tkd":
        caption = "A smaller weight, to the upper left, keeps more detail and more noise."
        yield Item("Solver", "L-curve", partial(plots.lcurve, result), caption)
    yield from _convergence(result)


def _diffusion(result: xr.Dataset) -> Iterator[Item]:
    yield from _leading(
        read_colour_fa(result),
        "The colour is the highest ODF peak's direction in the scanner, and the brightness is FA, up to 0.8. "
        "The corpus callosum must be red, and the corticospinal tract blue.",
    )
    yield from _planes(result, "s0", "Signal at b=0")
    yield from _planes(result, "gfa", "Generalised FA")
    yield from _planes(result, "rtop", "Return-to-origin probability")
    yield from _planes(result, "error_pdf", "Propagator error against the full scan")
    caption = (
        "Each ODF is drawn less its minimum, and smaller where GFA is low. Lobes must follow the bundles: "
        "if they lie mirrored across slanting ones, an axis of the gradient table is flipped."
    )
    yield Item("Orientations", "ODF glyphs", partial(plots.odf_glyphs, result), caption)
    yield from _convergence(result)


def _t2(result: xr.Dataset) -> Iterator[Item]:
    yield from _leading(
        read_map(result, "mwf"),
        "White matter must be brighter than the cortex. A bright rim is often fat of the scalp.",
    )
    yield from _planes(result, "s0", "Signal at time zero")
    yield from _planes(
        result, "gm_t2_ie", "T2 of intra- and extracellular water", "The geometric mean, or 0 where there is none."
    )
    yield from _planes(result, "fwf", "Free water fraction")
    if isinstance(result.attrs["settings"]["flip_angle"], str):
        yield from _planes(
            result, "flip_angle", "Refocusing angle", "It follows the transmit field, and is least certain near 180°."
        )
    yield from _planes(result, "residual", "Residual over signal", "Flow, motion and ghosts show here.")
    caption = "The main peak must lie clear of the myelin window, or part of it is counted as myelin water."
    yield Item("Spectra", "T2 spectra", partial(plots.t2_spectra, result), caption)
    yield from _convergence(result)


def _lipid(result: xr.Dataset) -> Iterator[Item]:
    caption = "After suppression, NAA at 2.0 ppm must stand on a flat baseline."
    yield Item("Spectra", "Spectra before and after", partial(plots.lipid_spectra, result), caption)
    before, after = read_map(result, "lipid_before"), read_map(result, "lipid_after")
    top = float(np.nanmax(before.values)) or 1.0
    floor = float(np.nanmedian(after.values[after.mask])) / 2
    scale = Scale("magma", (floor if 0 < floor < top else top / 1e3, top), "a.u.", logarithmic=True)
    captions = ("The green outline is the scalp, from which the lipid is learned.", "On the same logarithmic scale.")
    for shown, caption in zip((before, after), captions, strict=True):
        yield Item("Maps", shown.title, shown._replace(scale=scale).planes, caption)
    yield from _leading(read_map(result, "naa"), "A bright rim or bright spots are lipid that is left.")
    yield from _planes(result, "creatine", "Creatine peak")
    yield from _planes(result, "choline", "Choline peak")
    yield from _planes(result, "lipid_reduction", "Reduction of lipid signal")
    if result.attrs["settings"]["method"] != "dual-density":
        caption = "A larger weight removes more lipid, and in the end NAA too."
        yield Item("Solver", "Choice of the weight", partial(plots.lcurve, result), caption)


def _scan(result: xr.Dataset) -> Iterator[Item]:
    if "fid" in result:
        yield from _leading(read_map(result, "fid", title="First point of the FID"), "Its magnitude.")
        return
    echoes = result.sizes["echo"]
    first = ", first echo" * (echoes > 1) + ", first volume" * ("time" in result.dims)
    yield from _leading(read_map(result, "magnitude", title=f"Magnitude{first}"), "")
    yield from _planes(result, "phase", f"Phase{first}")
    if echoes > 1:
        yield from _planes(result, "magnitude", "Magnitude, last echo", echo=-1)
        yield from _planes(result, "phase", "Phase, last echo", echo=-1)


def _model(result: xr.Dataset) -> Iterator[Item]:
    caption = "A few components hold most of the variance, which is why missing points can be filled in."
    yield Item("Prior", "Mean and variances of the prior", partial(prior, result), caption)


class Kind(NamedTuple):
    title: str
    figures: Callable[[xr.Dataset], Iterator[Item]]


KINDS = {
    "qsm": Kind("Susceptibility mapping", _qsm),
    "dsi": Kind("Diffusion spectrum imaging", _diffusion),
    "tgv": Kind("Diffusion propagators under TGV", _diffusion),
    "t2": Kind("T2 relaxometry", _t2),
    "lipid": Kind("Lipid suppression", _lipid),
    "scan": Kind("Converted scan", _scan),
    "dsi-model": Kind("Diffusion model", _model),
}
