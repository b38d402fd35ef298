"""R2 for χ-separation, from a map or a t2 store on any grid in the scan's space."""

import re
from pathlib import PurePath
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.families.t2.stored import mono_t2_ms
from distrecon.io.bids.spaces import refuse_template
from distrecon.io.images import STORE_KEY, Checksum, scaled
from distrecon.io.labels.image import open_volume
from distrecon.io.labels.resampling import linear, same_voxels
from distrecon.numerics.arrays import Floats, sample_voxels

from ..methods.echo_fit import fit_r2star
from .scan import Echoes

_T2_NAME = re.compile(r"(^|_)t2_?(map)?\.", re.IGNORECASE)
_LONGEST_T2_S = 3
# R2 over R2* is below 1 in tissue, and about 0.6 in a brain at 3 T.
_LEAST_RATIO, _DOUBTFUL_RATIO, _LARGEST_RATIO = 0.03, 1.1, 1.5
_MOST_MISSING = 0.05


def read_r2(source: Any, found: Echoes) -> Floats:
    """In 1/s on the window, and zero where there is none. Adds to the inputs, inferences and warnings of `found`."""
    grid, is_result = found.layout.grid, hasattr(source, "data_vars")
    name = source.encoding.get(STORE_KEY, "the Dataset") if is_result else None
    if is_result and source.attrs.get("kind") != "t2":
        raise InputError(f"{name}: --r2 takes a map, or a store made by t2, and this is neither")
    image = open_volume(mono_t2_ms(source) if is_result else source, "R2 map", grid)
    name = name or image.name
    refuse_template(name, [entry["name"] for entry in found.inputs])
    stored, checksum = next(image.volumes()), Checksum(image)
    checksum.add(stored)
    values = np.maximum(np.nan_to_num(scaled(image, stored), nan=0, posinf=0, neginf=0), 0)
    if not values.any():
        raise InputError(f"{name}: the map has no value above zero")
    origin = "R2 in 1/s"
    if is_result or _T2_NAME.search(PurePath(name).name):
        unit, per_second = ("s", 1) if np.median(values[values > 0]) < _LONGEST_T2_S else ("ms", 1000)
        values = np.divide(per_second, values, out=np.zeros_like(values), where=values > 1e-4 * per_second)
        origin = f"T2 in {unit}"
    placed = same_voxels(values, image.grid, grid, name)
    r2 = found.window.take(linear(values, image.grid, grid) if placed is None else placed) * found.brain
    if not r2.any():
        raise InputError(f"{name}: the map does not overlap the brain. Register it to the scan first")

    found.inputs.append({"role": "r2", "name": name, "checksum": str(checksum)})
    found.inferred["r2"] = f"from {origin}{', resampled' * (placed is None)}; median {np.median(r2[r2 > 0]):.3g}/s"
    _compare_with_r2star(r2, name, found)
    if (missing := 1 - np.count_nonzero(r2) / np.count_nonzero(found.brain)) > _MOST_MISSING:
        found.warnings.append(
            f"{100 * missing:.0f} % of the brain has no R2. There, outside r2_mask, chi_para and chi_dia are "
            "approximated from R2* alone"
        )
    return r2


def _compare_with_r2star(r2: Floats, name: str, found: Echoes) -> None:
    """This is what tells a map of T2, or one in another unit."""
    index, scan = np.array(np.unravel_index(sample_voxels(r2 > 0, 4000), r2.shape)), found.reader.scan
    echoes = np.abs([found.reader.first_frame_at(echo, found.window.on_grid(index)) for echo in range(scan.n_echoes)])
    rates = fit_r2star(echoes[..., None, None], scan.echo_times_ms, np.ones((index.shape[1], 1, 1), bool))
    own, starred = float(np.median(r2[*index])), float(np.nanmedian(rates))
    seen = f"its median is {own:.3g}, and the scan's R2* is {starred:.3g}/s"
    if not _LEAST_RATIO * starred <= own <= _LARGEST_RATIO * starred:
        raise InputError(f"{name}: not R2 in 1/s: {seen}. If it is a map of T2, end its name with _T2map")
    if own > _DOUBTFUL_RATIO * starred:
        found.warnings.append(f"R2 should be below R2*, but {seen}. The sources that overlap will be too weak")
