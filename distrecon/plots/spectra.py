"""T2 spectra, and the spectra of spectroscopic imaging before and after lipid suppression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from distrecon.families.mrsi.maps import example_spectra
from distrecon.families.mrsi.spectrum import LIPID_PPM, SINGLETS, WATER_PPM, Axis
from distrecon.io.grid import SPACE
from distrecon.io.mrs import MrsHeader

from .figure import BLUE, GREEN, MUTED, ORANGE, Picture, graphs, label, logarithmic, number_text
from .orientation import chosen_voxel, main_view
from .source import UnavailableError, grid_of, load, notes_of, opened, slab

if TYPE_CHECKING:
    import xarray as xr

_SHORT_NAMES = {"naa": "NAA", "creatine": "Cr", "choline": "Cho"}


def t2_spectra(source: Any, *, at: Sequence[int] | None = None) -> Picture:
    """The mean T2 distribution of a slice, and that of its voxel `at`, or of three with low, median and high MWF."""
    result = opened(source, "t2_distribution", "mwf", "mask")
    grid, mask = grid_of(result["mwf"]), load(result["mask"]).astype(bool)
    view, voxel = main_view(grid), chosen_voxel(grid, mask, at)
    index = voxel[view.through]
    inside = view.cut(mask, index)
    if not inside.any():
        raise UnavailableError(f"the result has no T2 spectra in the slice {view.caption(index)}: its mask is empty")
    spectra, mwf = (view.cut(load(result[name], **slab(view.through, index)), 0) for name in ("t2_distribution", "mwf"))
    t2_ms, settings, pixels = result["t2"].values, result.attrs["settings"], [view.pixel(voxel)]
    if at is None:
        # Fluid has no myelin either, and its one tall peak would dwarf the others.
        tissue = inside & (spectra[..., t2_ms > settings["free_water_t2"]].sum(axis=2) < 0.3)
        tissue = tissue if tissue.any() else inside
        ranked = np.argwhere(tissue)[np.argsort(mwf[tissue], kind="stable")]
        pixels = [tuple(ranked[int(share * len(ranked))]) for share in (0.9, 0.5, 0.1)]

    figure, row = graphs(f"Mean T2 spectrum: {view.caption(index)}", "Single voxels")
    quartiles = np.percentile(spectra[inside], (25, 75), axis=0)
    row[0].plot(t2_ms, spectra[inside].mean(axis=0), color=BLUE, label=f"mean of {np.count_nonzero(inside):,} voxels")
    row[0].fill_between(t2_ms, *quartiles, color=BLUE, alpha=0.2, linewidth=0, label="middle half")
    for pixel, colour in zip(pixels, (ORANGE, BLUE, GREEN), strict=False):
        text = f"{view.voxel(pixel[0], pixel[1], index)}: MWF {mwf[pixel]:.2f}"
        row[1].plot(t2_ms, spectra[pixel], ".-", color=colour, linewidth=1.1, markersize=3, label=text)
    for axes in row:
        # The myelin peak is often a fiftieth as high as the main one.
        top = 1.2 * axes.get_ylim()[1]
        axes.set_yscale("function", functions=(lambda share: np.sqrt(np.abs(share)), np.square))
        axes.set_yticks([0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1])
        axes.set(xlim=(t2_ms[0], t2_ms[-1]), ylim=(0, top))
        _band(axes, max(settings["myelin_window"][0], t2_ms[0]), settings["myelin_window"][1], "myelin")
        logarithmic(axes, "x")
        label(axes, "T2 (ms)", "share of the signal (root scale)")
    return figure


def _band(axes: Axes, low: float, high: float, text: str) -> None:
    axes.axvspan(low, high, color="#f0b429", alpha=0.15, linewidth=0)
    _name(axes, np.sqrt(low * high), text)


def _name(axes: Axes, x: float, text: str, side: str = "center") -> None:
    axes.text(x, 0.93, text, transform=axes.get_xaxis_transform(), color=MUTED, fontsize=8, ha=side, va="baseline")


def lipid_spectra(source: Any) -> Picture:
    """Magnitude spectra before and after suppression: the mean of the brain, a typical voxel, and the worst."""
    result = opened(source, "fid", "lipid_before", "mask")
    kept = next((notes["spectra"] for notes in notes_of(result, "suppress") if "spectra" in notes), None)
    spectra = kept or _spectra_after(result)
    typical, worst = (tuple(voxel) for voxel in spectra["voxels"])
    titles = [f"Mean of {spectra['count']} voxels", f"Median lipid, at {typical}", f"Most lipid, at {worst}"]
    if kept:
        note = "Magnitudes, without the water. The lower row has a scale of its own."
        figure, cells = graphs(*titles, *["After, enlarged"] * 3, note=note, rows=2)
    else:
        figure, cells = graphs(*titles, note="After suppression. This store does not hold the spectra from before.")
    ppm = np.linspace(spectra["ppm"][0], spectra["ppm"][1], len(spectra["after"][0]))
    for number, axes in enumerate(cells):
        last_row = number >= len(cells) - 3
        name_after = "after" if kept and number == 0 else ""
        if not last_row:
            axes.plot(ppm, spectra["before"][number], color=ORANGE, linewidth=1, label="before" * (number == 0))
        axes.plot(ppm, spectra["after"][number % 3], color=BLUE, linewidth=1, label=name_after)
        axes.set(xlim=(ppm[-1], ppm[0]), ylim=(0, 1.12 * axes.get_ylim()[1]))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value)))
        _band(axes, *LIPID_PPM, "lipid")
        for name, shift in SINGLETS.items() if last_row else ():
            _name(axes, shift, _SHORT_NAMES[name], {"choline": "right", "creatine": "left"}.get(name, "center"))
        label(axes, "chemical shift (ppm)" * last_row, "magnitude (a.u.)" * (number % 3 == 0))
    return figure


def _spectra_after(result: xr.Dataset) -> dict[str, Any]:
    """From `fid`, in the slice at the mask's centre."""
    fid, mask = result["fid"], load(result["mask"]).astype(bool)
    if not mask.any():
        raise UnavailableError("the result has no spectra, since its mask is empty")
    header, z = MrsHeader(**fid.attrs["nifti_mrs"]), chosen_voxel(grid_of(fid), mask, None)[2]
    axis = Axis(fid.sizes["time"], header.dwell_s, header.frequency_mhz, header.centre_ppm(WATER_PPM))
    first = {str(dim): 0 for dim in fid.dims if dim not in (*SPACE, "time")}
    inside = mask[..., z]
    places = np.column_stack([np.argwhere(inside), np.full(np.count_nonzero(inside), z)])
    examples = example_spectra(axis, places, load(result["lipid_before"], z=z)[inside])
    return examples.notes(after=load(fid, z=z, **first)[inside][examples.rows])
