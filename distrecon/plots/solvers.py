"""How a weight was chosen, and how the iterations went. All of it comes from a store's notes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .figure import BLUE, MUTED, ORANGE, Picture, graphs, label, logarithmic, number_text
from .source import UnavailableError, notes_of, opened

if TYPE_CHECKING:
    import xarray as xr

_SYMBOLS = {"lambda": "λ", "mu": "μ"}
# The stage that iterates, and what one of its blocks is.
_ITERATING = {"qsm": ("invert", "frame"), "tgv": ("reconstruct", "slice"), "t2": ("fit", "slab")}
_MOST_CURVES = 32


def lcurve(source: Any) -> Picture:
    """The L-curves that the weights of a `qsm` result came from; for `lipid`, what each candidate weight did."""
    result = opened(source)
    notes = (notes_of(result, "calibrate") or [{}])[0]
    if len(notes.get("sweep", {}).get("weights", ())) > 1:
        return _sweep(notes["sweep"], result.attrs["settings"]["beta"])
    if not notes.get("lcurve"):
        raise UnavailableError("the result has no L-curve, since no weight was chosen from one")
    curves = notes["lcurve"]
    names = [name for name in _SYMBOLS if name in curves]
    if len(names) == 1:
        # A knee shows on linear axes, and a corner on logarithmic ones.
        names *= 2
    logs = (False, True) if len(curves) == 1 else (False, False)
    figure, row = graphs(*(f"L-curve of {_SYMBOLS[n]}{', log-log' * log}" for n, log in zip(names, logs, strict=True)))
    for axes, name, log in zip(row, names, logs, strict=True):
        weights, misfit, penalty = (np.array(curves[name][key]) for key in ("weights", "misfit", "penalty"))
        chosen = int(np.argmin(np.abs(weights - result.attrs["settings"][name])))
        axes.plot(misfit, penalty, "o-", color=BLUE, markersize=3.5, linewidth=1.2)
        _mark(axes, misfit[chosen], penalty[chosen], f"chosen: {_SYMBOLS[name]} = {weights[chosen]:.3g}")
        axes.set_xmargin(0.14)
        for end in (0, -1):
            place: Any = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(f"{weights[end]:.2g}", (misfit[end], penalty[end]), color=MUTED, fontsize=8, **place)
        if log and min(misfit.min(), penalty.min()) > 0:
            logarithmic(axes, "xy")
        squared = name == "mu" or result.attrs["settings"]["method"].startswith("l2")
        label(axes, "misfit (ppm)", f"‖Gχ‖{'₂' if squared else '₁'} (ppm/mm)")
    return figure


def _mark(axes: Axes, x: float, y: float, text: str) -> None:
    axes.plot(x, y, "o", color=ORANGE, markersize=8, label=text)


def _sweep(sweep: dict[str, list[float]], beta: float) -> Picture:
    figure, row = graphs("Lipid that the filter removes", "NAA that it keeps")
    weights = np.array(sweep["weights"])
    chosen = int(np.argmin(np.abs(weights - beta)))
    curves = {"reduction (dB)": np.array(sweep["reduction_db"]), "estimate (%)": 100 * np.array(sweep["naa_kept"])}
    for axes, (name, values) in zip(row, curves.items(), strict=True):
        axes.plot(weights, values, "o-", color=BLUE, markersize=3, linewidth=1.2)
        _mark(axes, beta, values[chosen], f"chosen: β = {number_text(float(f'{beta:.3g}'))}")
        logarithmic(axes, "x")
        label(axes, "β", name)
    row[1].set_ylim(min(90, row[1].get_ylim()[0]), max(102, row[1].get_ylim()[1]))
    return figure


def iterated(result: xr.Dataset) -> list[dict[str, Any]]:
    """The notes of the blocks that iterated."""
    stage = _ITERATING.get(result.attrs.get("kind", ""), ("", ""))[0]
    return [notes for notes in notes_of(result, stage) if notes.get("iterations")]


def convergence(source: Any) -> Picture:
    """The change in each iteration, and the iterations of each frame, slice or slab: for `qsm`, `tgv` and `t2`."""
    result = opened(source)
    blocks = iterated(result)
    if not blocks:
        raise UnavailableError("the result has no record of iterations, since its method needs none")
    unit, settings = _ITERATING[result.attrs["kind"]][1], result.attrs["settings"]
    histories = [notes for notes in blocks if notes.get("changes")]
    histories = histories[:: 1 + len(histories) // _MOST_CURVES]
    counted = len(blocks) > 1
    if not counted and not histories:
        count = blocks[0]["iterations"]
        raise UnavailableError(f"the solver took {count} iterations, and this store does not hold the change in each")
    titles = ["Convergence"] * bool(histories) + [f"Iterations of each {unit}"] * counted
    figure, row = graphs(*titles, note="" if histories else "This store does not hold the change in each iteration.")
    if histories:
        for notes in histories:
            steps = notes.get("checked_at") or np.arange(-len(notes["changes"]), 0) + notes["iterations"] + 1
            values = np.where(np.array(notes["changes"]) > 0, notes["changes"], np.nan)
            row[0].plot(steps, values, ".-", color=BLUE, linewidth=1, markersize=3, alpha=len(histories) ** -0.3)
        if tolerance := settings.get("tolerance"):
            row[0].axhline(tolerance, color=ORANGE, linestyle="--", linewidth=1, label=f"tolerance, {tolerance:g}")
        if tolerance or any(max(notes["changes"]) > 0 for notes in histories):
            logarithmic(row[0], "y")
        label(row[0], "iteration", "relative change")
    if counted:
        _counts(row[-1], blocks, unit, settings.get("max_iterations") or 0)
    for axes in row:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _counts(axes: Axes, blocks: list[dict[str, Any]], unit: str, limit: int) -> None:
    places = [notes.get("slice", number) for number, notes in enumerate(blocks)]
    counts = [notes["iterations"] for notes in blocks]
    axes.plot(places, counts, "o", color=BLUE, markersize=4)
    axes.vlines(places, 0, counts, color=BLUE, linewidth=0.8, alpha=0.4)
    if max(counts) > limit / 2 > 0:
        axes.axhline(limit, color=ORANGE, linestyle="--", linewidth=1, label=f"limit, {limit}")
    axes.set(xlim=(min(places) - 0.9, max(places) + 0.9), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    label(axes, unit, "iterations")
