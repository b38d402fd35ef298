"""The few numbers that sum up a result, and that a cohort's index compares."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Mask
from distrecon.plots.solvers import iterated
from distrecon.plots.source import grid_of, load, main_map, notes_of

if TYPE_CHECKING:
    import xarray as xr

_WHITE_MATTER_FA = 0.2
_SKEWNESS, _LEAST_SKEWNESS = "Skewness of χ", -0.3


class Metric(NamedTuple):
    name: str
    value: float
    unit: str = ""
    least_spread: float | None = None
    """A cohort's spread counts as at least this, so that no trifle is flagged. None if it is not compared."""


def _inside(result: xr.Dataset, name: str, mask: Mask) -> Array:
    values = load(result[name])[mask]
    return values[np.isfinite(values)]


def _median(values: Array) -> float:
    return float(np.median(values)) if values.size else np.nan


def _mean(values: Array) -> float:
    return float(values.mean(dtype=float)) if values.size else np.nan


def _qsm(result: xr.Dataset, mask: Mask) -> Iterator[Metric]:
    if "brain_mask" in result:
        yield Metric("Brain mapped", 100 * mask.sum() / max(load(result["brain_mask"]).sum(), 1), "%", 1)
    chi = 1e3 * _inside(result, main_map(result), mask)
    if chi.size and (spread := float(chi.std(dtype=float))):
        yield Metric("SD of χ", spread, "ppb", 1)
        # Iron and veins make a long positive tail, so this turns negative if the phase has the wrong sign.
        yield Metric(_SKEWNESS, _mean(((chi - _mean(chi)) / spread) ** 3), "", 0.2)
    if "chi_std" in result:
        yield Metric("Median SD over time", 1e3 * _median(_inside(result, "chi_std", mask)), "ppb", 0.3)
    if "r2star" in result:
        rates = load(result["r2star"], **({"time": 0} if "time" in result.dims else {}))[mask]
        yield Metric("Median R2*", _median(rates), "1/s", 0.5)
    if "drift" in result:
        yield Metric("Largest drift", float(np.abs(load(result["drift"])).max()), "Hz", 0.5)


def _diffusion(result: xr.Dataset, mask: Mask) -> Iterator[Metric]:
    fa = load(result["fa"])
    yield Metric("Mean FA", _mean(fa[mask]), "", 0.01)
    yield Metric("Mean GFA", _mean(_inside(result, "gfa", mask)), "", 0.01)
    # MSD is 6 D τ, and a mm²/ms is a million µm²/ms.
    diffusivity = 1e6 * _median(_inside(result, "msd", mask)) / (6 * result.attrs["settings"]["diffusion_time"])
    yield Metric("Median diffusivity", diffusivity, "µm²/ms", 0.02)
    if result.sizes["peak"] > 1:
        second = load(result["peaks"], peak=1)[mask & (fa > _WHITE_MATTER_FA)]
        yield Metric(f"Crossings, FA > {_WHITE_MATTER_FA}", 100 * _mean(np.linalg.norm(second, axis=-1) > 0), "%", 1.5)
    for name, text in (("error_pdf", "Propagator error"), ("error_signal", "q-space error")):
        if name in result:
            yield Metric(text, _mean(_inside(result, name, mask)), "%", 0.3)


def _t2(result: xr.Dataset, mask: Mask) -> Iterator[Metric]:
    yield Metric("Mean MWF", _mean(_inside(result, "mwf", mask)), "", 0.003)
    tissue_ms = _inside(result, "gm_t2_ie", mask)
    yield Metric("Median tissue T2", _median(tissue_ms[tissue_ms > 0]), "ms", 1)
    yield Metric("Median refocusing", _median(_inside(result, "flip_angle", mask)), "°", 1.5)
    yield Metric("Median residual", 100 * _median(_inside(result, "residual", mask)), "%", 0.05)
    snr = _summary(result).get("snr", np.nan)
    yield Metric("SNR", snr, "", 0.05 * snr)


def _lipid(result: xr.Dataset, mask: Mask) -> Iterator[Metric]:
    summary = _summary(result)
    yield Metric("Lipid reduction", summary.get("reduction_db", np.nan), "dB", 0.7)
    yield Metric("NAA kept, estimated", 100 * summary.get("naa_kept", np.nan), "%", 1.5)
    naa, creatine, left = (_median(_inside(result, name, mask)) for name in ("naa", "creatine", "lipid_after"))
    if naa > 0 and creatine > 0:
        yield Metric("Lipid left over NAA", left / naa, "", 0.05)
        yield Metric("NAA over creatine", naa / creatine, "", 0.05)


def _summary(result: xr.Dataset) -> dict[str, Any]:
    return (notes_of(result, "summary") or [{}])[0]


_OF_KIND: dict[str, Callable[[xr.Dataset, Mask], Iterator[Metric]]] = {
    "qsm": _qsm,
    "dsi": _diffusion,
    "tgv": _diffusion,
    "t2": _t2,
    "lipid": _lipid,
}
_WEIGHTS = {"lambda": "λ", "alpha": "α", "beta": "β", "spatial_weight": "μ_S"}


def measure(result: xr.Dataset) -> list[Metric]:
    """All are taken within the mask. One that cannot be measured is left out."""
    kind, settings, found = result.attrs["kind"], result.attrs["settings"], []
    if kind in _OF_KIND:
        mask = load(result["mask"]).astype(bool)
        millilitres = mask.sum() * abs(np.linalg.det(grid_of(result["mask"]).affine[:3, :3])) / 1e3
        found = [Metric("Mask", millilitres, "mL", 0.03 * millilitres), *_OF_KIND[kind](result, mask)]
    elif kind == "dsi-model":
        found = [Metric("Training voxels", result.attrs["inferred"]["training_voxels"])]
        found += [Metric("Noise over s0", 100 * float(load(result["noise"])), "%")]
        found += [Metric("Atoms", result.sizes["atom"])] if "atom" in result.dims else []
    found += [Metric(f"Weight {text}", settings[name]) for name, text in _WEIGHTS.items() if settings.get(name)]
    if blocks := iterated(result):
        most = max(notes["iterations"] for notes in blocks)
        found.append(Metric("Iterations" + ", at most" * (len(blocks) > 1), most, "", max(2, 0.1 * most)))
    return [
        Metric(name, float(value), unit, None if spread is None else float(spread))
        for name, value, unit, spread in found
        if np.isfinite(value)
    ]


def doubts(metrics: list[Metric]) -> list[str]:
    """What the numbers suggest, and the run could not know."""
    inverted = any(metric.name == _SKEWNESS and metric.value < _LEAST_SKEWNESS for metric in metrics)
    return ["χ has a long negative tail. If veins are dark, the phase has the other sign: see --flip-phase"] * inverted
