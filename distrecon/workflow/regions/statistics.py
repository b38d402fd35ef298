"""The mean, median and spread of each map of a result in each region."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from distrecon.display.result import grid_of, load
from distrecon.errors import InputError, UnsuitedError
from distrecon.families import family_of
from distrecon.families.family import load as load_part
from distrecon.io.grid import SPACE, Grid
from distrecon.io.labels.image import Labels, read_labels
from distrecon.io.labels.resampling import share_in_view
from distrecon.io.ownership import RECOVERY_COLUMN
from distrecon.numerics.arrays import Array, Mask
from distrecon.numerics.runtime.threads import check_cancelled, parallel_map

# A brain's labels reach a little beyond its mask, and those of a head that lay elsewhere reach far beyond it.
_MOST_OUTSIDE = 0.25
_LEAST_INSIDE = 0.1


class Request(NamedTuple):
    labels: Any
    names: Any = None
    maps: Sequence[str] = ()


class Measured(NamedTuple):
    rows: pd.DataFrame
    warnings: list[str]


class _Volume(NamedTuple):
    array: str
    name: str
    at: dict[str, int]


def map_names(result: xr.Dataset, wanted: Sequence[str]) -> list[str]:
    """Those of `wanted` that the result has. By default its maps of one number a voxel, or else all that it has."""
    maps = {str(name): a for name, a in result.items() if set(SPACE) <= set(a.dims) and a.dtype.kind in "iuf"}
    plain = [name for name, array in maps.items() if set(array.dims) <= {*SPACE, "time"}]
    stored = {exported: name for name, exported in _exported_as(result).items() if name in maps}
    wanted = [stored.get(name, name) for name in wanted]
    if not (names := [name for name in dict.fromkeys(wanted) if name in maps] if wanted else sorted(plain or maps)):
        held = f"{' or '.join(map(repr, wanted))}; it has {', '.join(sorted(maps))}" if maps else "of real numbers"
        raise UnsuitedError(f"the result has no map {held}")
    return names


def _exported_as(result: xr.Dataset) -> Mapping[str, str]:
    """A table calls a map as its NIfTI file does."""
    family = family_of(result.attrs.get("kind", ""))
    return family.exported_as if family else {}


def memory_bytes(result: xr.Dataset) -> int:
    """FreeSurfer's labels of 256³, and a few copies of a map."""
    return 2**27 + 48 * int(np.prod([result.sizes.get(dim, 1) for dim in SPACE]))


def measure(result: xr.Dataset, request: Request, frames: range | None = None) -> Measured:
    """A row for each map, frame and region. Maps that are no series go with the `frames` that start at 0."""
    names, kind = map_names(result, request.maps), result.attrs.get("kind", "")
    grid = grid_of(result[names[0]])
    scan_files = [entry["name"] for entry in result.attrs.get("inputs", ())]
    labels = read_labels(request.labels, grid, request.names, scan_files)
    regions, family = _Regions(labels, grid), family_of(kind)
    mask = regions.take(load(result["mask"])).astype(bool) if _is_mask(result, "mask") else regions.everywhere
    if not mask.any():
        raise InputError(f"{labels.file}: no label lies within the result's mask. Register the labels to the scan")
    bad_frames = set(load_part(family.bad_frames)(result.attrs)) if family and family.bad_frames else set()
    narrower = {name: result[name].attrs.get("valid_in") for name in names}
    masks = {
        name: mask & regions.take(load(result[other])) if _is_mask(result, other) else mask
        for name, other in narrower.items()
    }
    is_timed = "time" in result.coords and result["time"].attrs.get("units") == "s"

    def rows_of(volume: _Volume) -> pd.DataFrame:
        check_cancelled()
        array, frame = result[volume.array], volume.at.get("time")
        values = regions.take(load(array, **volume.at))
        rows = regions.statistics(values, masks[volume.array] & np.isfinite(values) & (frame not in bad_frames))
        time_s = float(result["time"].values[frame]) if is_timed and frame is not None else np.nan
        name = _exported_as(result).get(volume.name, volume.name)
        return rows.assign(map=name, units=array.attrs.get("units"), frame=frame, time_s=time_s)

    frames = range(result.sizes.get("time", 1)) if frames is None else frames
    tables = parallel_map(rows_of, [volume for name in names for volume in _volumes(result[name], frames)])
    warnings = []
    if (outside := regions.share_outside(mask)) > _MOST_OUTSIDE:
        warnings.append(
            f"{100 * outside:.0f} % of the labelled voxels lie outside the result's mask. Check that {labels.file} "
            "is registered to the scan"
        )
    rows = pd.concat(tables, ignore_index=True).assign(method=kind or None)
    if recovery := (load_part(family.recovery)(result.attrs) if family and family.recovery else {}):
        rows[RECOVERY_COLUMN] = rows["map"].map(recovery)
        warnings.append(f"the scan is a thin slab, so its values are too low. See the column {RECOVERY_COLUMN}")
    return Measured(rows, warnings)


def _is_mask(result: xr.Dataset, name: Any) -> bool:
    return isinstance(name, str) and name in result and result[name].dtype == bool and result[name].ndim == 3


def _volumes(array: xr.DataArray, frames: range) -> Iterator[_Volume]:
    """A map with further dimensions counts as several, such as odf_sh[0] and odf_sh[1]."""
    others = [str(dim) for dim in array.dims if dim not in (*SPACE, "time")]
    times = [{"time": frame} for frame in frames] if "time" in array.dims else [{}] * (frames.start == 0)
    for places in np.ndindex(*(array.sizes[dim] for dim in others)):
        name = f"{array.name}{''.join(f'[{place}]' for place in places)}"
        yield from (_Volume(str(array.name), name, dict(zip(others, places, strict=True)) | time) for time in times)


class _Regions:
    """The scan's labelled voxels, sorted by region."""

    def __init__(self, labels: Labels, grid: Grid):
        flat, self._numbers = labels.volume.ravel("F"), np.array(list(labels.names))
        voxels = np.flatnonzero(flat)
        self._voxels = voxels[np.argsort(flat[voxels], kind="stable")]
        self._ends = np.searchsorted(flat[self._voxels], self._numbers, "right")
        self._names, self._voxel_ml = list(labels.names.values()), abs(np.linalg.det(grid.affine[:3, :3])) / 1e3
        own = labels.original
        in_view = 1 if own is None else share_in_view(own[0], self._numbers, own[1], grid)
        self._share_of_a_voxel = in_view / np.maximum(np.diff(self._ends, prepend=0), 1)
        self.everywhere = np.ones(len(voxels), bool)

    def take(self, volume: Array) -> Array:
        return volume.ravel("F")[self._voxels]

    def share_outside(self, mask: Mask) -> float:
        """Regions such as the skull, which lie outside by right, do not count."""
        parts = [part for part in np.split(mask, self._ends[:-1]) if part.sum() > _LEAST_INSIDE * len(part)]
        return 1 - float(np.concatenate(parts or [mask]).mean())

    def statistics(self, values: Array, valid: Mask) -> pd.DataFrame:
        """Both are as `take` gives them."""
        ends = np.append(0, np.cumsum(valid))[self._ends]
        counts, found = np.diff(ends, prepend=0), np.full((len(ends), 3), np.nan)
        for row, part in zip(found, np.split(values[valid], ends[:-1]), strict=True):
            if count := len(part):
                part = np.sort(part).astype(float)
                row[:2] = part.mean(), (part[count // 2] + part[(count - 1) // 2]) / 2
                row[2] = part.std(ddof=1) if count > 1 else np.nan
        columns = {"label": self._numbers, "name": self._names, "voxels": counts, "volume_ml": counts * self._voxel_ml}
        columns["coverage"] = counts * self._share_of_a_voxel
        return pd.DataFrame(columns | dict(zip(("mean", "median", "sd"), found.T, strict=True)))
