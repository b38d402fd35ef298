"""Gradient tables: FSL's .bval and .bvec files, and its convention for their axes."""

from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib

from distrecon.errors import InputError, UnsuitedError
from distrecon.io.grid import Grid
from distrecon.io.text.numbers import read_numbers
from distrecon.numerics.arrays import Array
from distrecon.storage import as_path, is_location

# In s/mm². No scan's largest b-value is outside this range.
_LEAST_B, _MOST_B = 100.0, 1e6
_UNWEIGHTED_B, _UNWEIGHTED_SHARE = 50.0, 0.004


class GradientTable(NamedTuple):
    name: str
    b_values: Array
    """In s/mm²."""
    vectors: Array
    """N×3 in FSL's convention: unit vectors, or zeros where a volume has no direction."""

    @property
    def weighted(self) -> Array:
        """Which volumes are surely not b=0 images. Scanners report those with a small b of their own."""
        return self.b_values > max(_UNWEIGHTED_B, _UNWEIGHTED_SHARE * self.b_values.max())

    def entry(self) -> dict[str, str]:
        """Describe the table for a store's list of inputs."""
        checksum = isal_zlib.crc32((np.column_stack([self.b_values, self.vectors]).round(6) + 0.0).tobytes())
        return {"role": "gradients", "name": self.name, "checksum": f"{checksum:08x}"}


def fsl_axes(grid: Grid) -> Array:
    """Return the orthogonal matrix that takes a .bvec's vectors to scanner space.

    FSL gives them along the voxel axes, with the first axis reversed if the affine is right-handed.
    """
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.voxel_size_mm)
    axes = left @ right
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def read_table(bval: Any, bvec: Any, n_volumes: int | None = None) -> GradientTable:
    """Read a gradient table from paths or arrays. It must have `n_volumes` rows."""
    (bval_name, b_values), (bvec_name, vectors) = _numbers(bval, "--bval"), _numbers(bvec, "--bvec")
    if min(b_values.shape) > 1:
        hint = ". --bval and --bvec seem to be swapped" if min(vectors.shape) == 1 else ""
        raise InputError(f"{bval_name}: b-values are one row or one column, and this is {_shape(b_values)}{hint}")
    if 3 not in vectors.shape:
        raise InputError(f"{bvec_name}: directions are three rows or three columns, and this is {_shape(vectors)}")
    b_values, vectors = b_values.ravel(), vectors.T if len(vectors) == 3 else vectors
    for name, count, what in ((bval_name, len(b_values), "b-values"), (bvec_name, len(vectors), "directions")):
        if n_volumes is not None and count != n_volumes:
            raise InputError(f"{name}: has {count} {what}, and the scan has {n_volumes} volumes")
    if len(b_values) != len(vectors):
        raise InputError(f"{bvec_name}: has {len(vectors)} directions, and {bval_name} has {len(b_values)} b-values")
    if not (np.isfinite(b_values) & (b_values >= 0)).all():
        raise InputError(f"{bval_name}: b-values must be finite, and not negative")
    if b_values.max() == b_values.min() <= _UNWEIGHTED_B:
        raise UnsuitedError(f"{bval_name}: every volume is a b=0 image")
    if not _LEAST_B <= b_values.max() <= _MOST_B:
        raise InputError(f"{bval_name}: the largest b-value is {b_values.max():g}, which is not in s/mm²")

    vectors = np.where((np.abs(vectors) < 1e100).all(axis=1, keepdims=True), vectors, 0)
    lengths = np.linalg.norm(vectors, axis=1)
    nominal = b_values[lengths > 0]
    if nominal.size and np.ptp(nominal) < 0.01 * nominal.max() and np.ptp(lengths[lengths > 0]) > 0.1 * lengths.max():
        # One b-value, and the gradient's strength in the vector's length, as scanners' own tables have it.
        b_values = b_values * (lengths / lengths.max()) ** 2
    table = GradientTable(bval_name, b_values, vectors / np.where(lengths > 0, lengths, 1)[:, None])
    if not lengths.any():
        raise UnsuitedError(f"{bvec_name}: no volume has a direction, as in the trace images that a scanner computes")
    if (lost := np.flatnonzero(table.weighted & (lengths == 0))).size:
        raise InputError(
            f"{bvec_name}: volume {lost[0] + 1} has b = {b_values[lost[0]]:g} and no direction. "
            "If it is a trace image that the scanner added, remove it"
        )
    return table


def _shape(values: Array) -> str:
    return "{} × {}".format(*values.shape)


def _numbers(source: Any, flag: str) -> tuple[str, Array]:
    if not is_location(source):
        try:
            values = np.array(source, float, ndmin=2)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 2 or not values.size:
            raise InputError(f"{flag}: expected a path, or a table of numbers")
        return flag, values
    path = as_path(source).absolute()
    return str(path), read_numbers(path)


def table_texts(b_values: Array, vectors: Array) -> dict[str, str]:
    """Format the contents of the .bval and the .bvec, by suffix."""

    def lines(rows: Array, decimals: int) -> str:
        return "".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows.round(decimals) + 0.0)

    return {".bval": lines(b_values[None], 3), ".bvec": lines(vectors.T, 8)}
