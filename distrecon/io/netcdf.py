"""Lets xarray's `to_netcdf` write a result, whose attributes are nested as Zarr allows and netCDF does not.

xarray has no hook for encoding attributes. A subclass would fail its tests of equality, and flat attributes would
break every program that reads `affine` or `settings`. So the method is wrapped, for distrecon's objects alone.
"""

import json
from collections.abc import Callable, Mapping
from functools import cache, wraps
from numbers import Real
from typing import Any

import numpy as np


@cache
def allow_netcdf() -> None:
    import xarray as xr

    for kind in (xr.Dataset, xr.DataArray):
        kind.to_netcdf = _flattening(kind.to_netcdf)  # type: ignore[method-assign]


def _flattening(to_netcdf: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(to_netcdf)
    def write(data: Any, *arguments: Any, **options: Any) -> Any:
        copy = data.copy(deep=False)
        for part in (copy, *getattr(copy, "variables", {}).values()):
            if "distrecon_format" in part.attrs or "nifti_unit" in part.attrs:
                part.attrs = _flat(part.attrs)
        return to_netcdf(copy, *arguments, **options)

    return write


def _flat(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Turn an affine into 16 numbers, row by row, and whatever else is no number or text into JSON."""
    flat: dict[str, Any] = {}
    for key, value in attrs.items():
        if key in ("affine", "scanner_affine"):
            flat[key] = np.ravel(value)
        elif isinstance(value, str | Real | np.ndarray) and not isinstance(value, bool):
            flat[key] = value
        else:
            flat[key] = json.dumps(value, default=str)
    return flat
