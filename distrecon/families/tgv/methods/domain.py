"""Where the unknowns live: the pixels of a slice, times half of a symmetric set of lattice points.

Differences are staggered. v_k lies on the edge from a point to the next along axis k, the diagonal of its
symmetrised gradient at the points, and the rest on the faces. A term counts only if every point that it
touches exists, so nothing is smoothed across a boundary and an affine ramp costs nothing.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask
from distrecon.numerics.runtime.simd import LANES

AXES = 5
"""Two of the image, then three of diffusion."""
PAIRS = tuple(itertools.combinations(range(AXES), 2))
TERM_AXES = (*((k,) for k in range(AXES)), *((k, k) for k in range(AXES)), *PAIRS)
"""The 5 components of ∇ρ − v, then the 15 of the symmetrised gradient of v."""


def _terms(exists: Callable[[Array], Mask]) -> Mask:
    """For each term, whether all its points exist, given a test of a five-dimensional offset."""
    unit = np.eye(AXES, dtype=int)
    offsets = [[0 * step, step] for step in unit] + [[-step, 0 * step, step] for step in unit]
    offsets += [[0 * unit[i], unit[i], unit[j], unit[i] + unit[j]] for i, j in PAIRS]
    return np.stack([np.all([exists(offset) for offset in term], axis=0) for term in offsets], axis=1)


def finder(points: Array) -> Callable[[Array], Array]:
    """A function that gives the rows of `points` that hold other points, and len(points) where none does."""
    low, high = points.min(axis=0) - 1, points.max(axis=0) + 1
    table = np.full(high - low + 1, len(points))
    table[*(points - low).T] = np.arange(len(points))
    return lambda wanted: table[*(np.clip(wanted, low, high) - low).T]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The lattice points whose first coordinate is not negative. The rest follow from ρ(−r) = ρ(r).

    In the tables, the index len(points) stands for no point.
    """

    points: Array
    links: Array
    """The next node along each diffusion axis, the previous one along each, and the mirror image."""
    weights: Array
    """Of each term. The central plane holds each point and its mirror image, so terms within it count half."""

    @classmethod
    def half_of(cls, lattice: Array) -> "Nodes":
        points = lattice[lattice[:, 0] >= 0]
        points = points[np.lexsort(points.T[::-1])]
        find, in_lattice = finder(points), finder(lattice)
        unit = np.eye(3, dtype=int)
        links = np.stack([*(find(points + step) for step in (*unit, *-unit)), find(-points)], axis=1)
        weights = _terms(lambda offset: in_lattice(points + offset[2:]) < len(lattice)).astype(float)
        within = [axes.count(2) != 1 for axes in TERM_AXES]
        weights[np.ix_(points[:, 0] == 0, within)] /= 2
        return cls(points, links, weights)

    @property
    def multiplicity(self) -> Array:
        """How many points of the whole lattice each node stands for."""
        return np.where(self.points[:, 0] == 0, 1, 2)


def tile_places(region: Mask) -> tuple[Array, Array]:
    """Its pixels, counted from the corner of their box, and the row and the column of each tile that holds any."""
    pixels = np.argwhere(region)
    pixels -= pixels.min(axis=0)
    return pixels, np.unique(pixels // (1, LANES), axis=0)


@dataclass(frozen=True, eq=False)
class Tiles:
    """A region of a slice, covered by runs of `LANES` pixels along its second axis, row after row.

    In `links`, the index len(rows) stands for no tile.
    """

    rows: Array
    columns: Array
    inside: Mask
    """The lanes that lie in the region. They come in the order of `image[region]`."""
    links: Array
    """The next tile along each image axis, and the previous one along each."""
    weights: Floats
    """One for each term that exists in a lane, and zero for the others."""

    @classmethod
    def covering(cls, region: Mask) -> "Tiles":
        pixels, places = tile_places(region)
        lanes = (places[:, None] * (1, LANES) + np.arange(LANES)[:, None] * (0, 1)).reshape(-1, 2)
        find, in_region = finder(places), finder(pixels)

        def exists(offset: Array) -> Mask:
            return (in_region(lanes + offset[:2]) < len(pixels)).reshape(-1, LANES)

        unit = np.eye(2, dtype=int)
        links = np.stack([find(places + step) for step in (*unit, *-unit)], axis=1)
        return cls(places[:, 0], places[:, 1], exists(np.zeros(AXES, int)), links, _terms(exists).astype(np.float32))

    def pack(self, values: Array, out: Floats) -> Floats:
        """From (pixel, n) into `out`, which is (tile, n, lane)."""
        np.moveaxis(out, -1, 1)[self.inside] = values
        return out

    def unpack(self, packed: Floats) -> Floats:
        return np.moveaxis(packed, -1, 1)[self.inside]
