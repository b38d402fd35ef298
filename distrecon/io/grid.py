"""The place of a volume in the scanner."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.errors import InputError
from distrecon.numerics.arrays import Array, Shape

SPACE = ("x", "y", "z")
MM_PER_UNIT = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}
# Affines agree when they put every voxel within this share of a voxel of each other.
_TOLERANCE = 0.02
_FINEST_MM, _COARSEST_MM, _FARTHEST_MM = 1e-4, 1e5, 1e9


@dataclass(frozen=True, eq=False)
class Grid:
    shape: Shape
    affine: Array
    """From voxel indices to mm, with x to the right, y to the front and z up."""
    unit: str = "mm"
    """The unit that the file used, and that an export uses again."""
    code: int = 1
    """NIfTI's name for the affine's space. 0 means that the file had no orientation."""
    scanner_affine: Array | None = None
    """Kept where `affine` leads to another space than the scanner's."""
    ticks: tuple[tuple[float, float], ...] = ()
    """The first value and the spacing of the xarray coordinates x, y and z. By default 0 and the voxel size."""

    def check(self, name: str) -> "Grid":
        if self.affine.shape != (4, 4) or not np.isfinite(self.affine).all():
            raise InputError(f"{name}: the affine is not a 4×4 matrix of finite numbers")
        if np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise InputError(f"{name}: the affine is singular, so the voxels have no size or no orientation")
        sizes = self.voxel_size_mm[np.array(self.shape) > 1]
        if ((sizes < _FINEST_MM) | (sizes > _COARSEST_MM)).any() or np.abs(self.affine[:3, 3]).max() > _FARTHEST_MM:
            raise InputError(
                f"{name}: the affine is not plausible: {self.describe()}, {np.abs(self.affine[:3, 3]).max():.3g} mm "
                "from the origin. Check it, and its unit"
            )
        if str(self.unit) not in MM_PER_UNIT or str(self.code) not in map(str, range(6)):
            raise InputError(f"{name}: nifti_unit must be mm, micron or meter, and nifti_code 0 to 5")
        return self

    @property
    def voxel_size_mm(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def scanner_axes(self) -> Array:
        """The voxel axes as unit vectors in the scanner, one in each column."""
        axes = (self.affine if self.scanner_affine is None else self.scanner_affine)[:3, :3]
        return axes / np.linalg.norm(axes, axis=0)

    @property
    def b0_direction(self) -> Array:
        """The scanner's z axis as a unit vector in voxel axes."""
        direction = self.scanner_axes[2]
        return direction / np.linalg.norm(direction)

    def nearest_axes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the voxel axes nearest to right, anterior and superior, and their signs."""
        return _match_axes(self.affine[:3, :3] / self.voxel_size_mm)

    def same_as(self, other: "Grid") -> bool:
        return self.shape == other.shape and _displacement(self.affine, other.affine, self.shape) < _TOLERANCE

    def reorient(self, volume: Array, target: "Grid") -> Array | None:
        """Transpose and flip a volume into the target's axis order. Return None if the voxels differ."""
        order, signs = _match_axes(np.linalg.solve(target.affine, self.affine)[:3, :3])
        change = np.diag([0.0, 0, 0, 1])
        for new, (old, sign) in enumerate(zip(order, signs, strict=True)):
            change[old, new], change[old, 3] = sign, (self.shape[old] - 1) * (sign < 0)
        turned = volume.transpose(order)[tuple(slice(None, None, sign) for sign in signs)]
        return turned if target.same_as(Grid(turned.shape, self.affine @ change)) else None

    def place(self, volume: Array, scan: "Grid", name: str) -> Array:
        """Put a volume of this grid into the scan's axis order, or raise an error if it lies elsewhere."""
        # Programs that know no geometry write voxels of 1 mm.
        sizes = self.voxel_size_mm[np.array(self.shape) > 1]
        may_lie_alike = _long(self.shape) == _long(scan.shape) and (
            np.allclose(sizes, 1) or np.allclose(sizes, scan.voxel_size_mm[np.array(scan.shape) > 1], rtol=1e-3)
        )
        # A slice that lost its axis of length one, and kept the scan's affine.
        squeezed = _long(self.shape) == _long(scan.shape) and scan.same_as(Grid(scan.shape, self.affine))
        if squeezed or (may_lie_alike and self.code == 0):
            return volume.reshape(scan.shape)
        own = self
        if self.shape.count(1) == scan.shape.count(1) == 1:
            # A 2-D file says nothing of its slice axis.
            across = scan.affine[:, [scan.shape.index(1)]]
            own = Grid(self.shape, np.where(np.arange(4) == self.shape.index(1), across, self.affine))
        if (turned := own.reorient(volume, scan)) is not None:
            return turned
        if may_lie_alike and scan.code == 0:
            return volume.reshape(scan.shape)
        raise self.mismatch(scan, name)

    def mismatch(self, scan: "Grid", name: str) -> InputError:
        cause = "its affine differs" if self.describe() == scan.describe() else f"it has {self.describe()}"
        return InputError(f"{name}: not on the scan's grid of {scan.describe()}: {cause}. Resample it first")

    def describe(self) -> str:
        sizes = " × ".join(f"{size:.3g}" for size in self.voxel_size_mm)
        return f"{' × '.join(map(str, self.shape))} voxels of {sizes} mm"

    def to_attrs(self) -> dict[str, Any]:
        attrs = {"affine": self.affine.tolist(), "nifti_unit": self.unit, "nifti_code": self.code}
        if self.scanner_affine is not None:
            attrs["scanner_affine"] = self.scanner_affine.tolist()
        return attrs

    @classmethod
    def from_attrs(cls, shape: Shape, attrs: Mapping[str, Any]) -> "Grid":
        scanner = attrs.get("scanner_affine")
        return cls(
            shape,
            # netCDF stores a matrix as a list of numbers.
            np.array(attrs["affine"], float).reshape(4, 4),
            attrs.get("nifti_unit", "mm"),
            int(attrs.get("nifti_code", 1)),
            None if scanner is None else np.array(scanner, float).reshape(4, 4),
        )


def _long(shape: Shape) -> list[int]:
    return [length for length in shape if length > 1]


def _match_axes(matrix: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Match each row with a column, largest entries first. Return the columns and the entries' signs."""
    remaining = np.abs(matrix)
    order = [0, 0, 0]
    for _ in range(3):
        row, column = divmod(int(np.argmax(remaining)), 3)
        order[row] = column
        remaining[row], remaining[:, column] = -1, -1
    return tuple(order), tuple(-1 if matrix[row, column] < 0 else 1 for row, column in enumerate(order))


def _displacement(first: Array, second: Array, shape: Shape) -> float:
    """Bound how far apart two affines put the same index, in voxels."""
    return float(np.max(np.abs(np.linalg.solve(first, second) - np.eye(4)) @ np.array([*shape, 1])))
