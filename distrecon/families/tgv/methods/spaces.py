"""The two forms of the unknown, and the map from each to the signal at points of q-space."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from distrecon.families.dsi.methods.qspace.lattice import cube
from distrecon.numerics.arrays import Array, Floats, as_floats

from .domain import Nodes, finder


def upper_half(points: Array) -> Array:
    """Of each point and its mirror image, the one whose first non-zero coordinate is positive."""
    leading = points[np.arange(len(points)), np.argmax(points != 0, axis=1)]
    return np.where(leading[:, None] < 0, -points, points)


def pair_size(points: Array) -> Array:
    """How many points of the lattice share each one's signal: itself, and its mirror image."""
    return np.where(points.any(axis=1), 2, 1)


@dataclass(frozen=True, eq=False)
class Space:
    """In "q" the unknown is the signal on the lattice. In "r" it is the propagator on the cube around it.

    The Fourier transform between the two is unitary, so α has the same scale in both.
    """

    name: str
    nodes: Nodes

    @classmethod
    def of(cls, name: str, lattice: Array) -> "Space":
        return _space(name, _key(lattice))

    def matrices(self, points: Array) -> "Transform":
        """The slices of a scan all ask for the same few, which take as long to make as several iterations."""
        return _transform(self, _key(points))

    def grouped(self, points: Array) -> "Grouped":
        return _grouped(self, _key(points))

    def analysis(self, points: Array) -> list[Any]:
        """Sparse factors, in the order applied, that take the nodes to the signal at `points`."""
        points = upper_half(points)
        if self.name == "r":
            return _cosine_factors(int(self.nodes.points.max()), points)
        find, count = finder(self.nodes.points), len(self.nodes.points)
        # On the central plane a point has two nodes. Reading their mean makes `synthesis` write both.
        columns = np.stack([find(points), find(np.where(points[:, :1] == 0, -points, points))], axis=1)
        return [_rows(columns, np.full(columns.shape, 0.5), count)]

    def synthesis(self, points: Array) -> list[Any]:
        """The adjoint of `analysis` on the whole lattice. For distinct pairs of points it is a right inverse."""
        factors = [factor.T for factor in self.analysis(points)[::-1]]
        factors[0] = factors[0] @ scipy.sparse.diags_array(pair_size(points).astype(float))
        factors[-1] = scipy.sparse.diags_array(1 / self.nodes.multiplicity) @ factors[-1]
        return [factor.tocsr() for factor in factors]


class Transform(NamedTuple):
    """Do not change these."""

    analysis: Array
    synthesis: Array


class Grouped(NamedTuple):
    """The factors of analysis and then of synthesis, as one sparse matrix on a work array.

    That array has a place for each node and one more, then ρ, and then each factor's product. The rows come in
    groups of four with much the same columns, so that a value is fetched once for all four.
    """

    ends: Array
    rows: Array
    columns: Array
    entries: Floats
    analysis_groups: int
    signal_at: int
    rho_at: int
    """Where the last product begins."""


def _key(points: Array) -> bytes:
    return np.asarray(points, np.int64).tobytes()


def _points(key: bytes) -> Array:
    return np.frombuffer(key, np.int64).reshape(-1, 3)


@lru_cache(maxsize=2)
def _space(name: str, key: bytes) -> Space:
    lattice = _points(key)
    return Space(name, Nodes.half_of(lattice if name == "q" else cube(int(np.abs(lattice).max()))))


@lru_cache(maxsize=4)
def _transform(space: Space, key: bytes) -> Transform:
    return Transform(dense(space.analysis(_points(key))), dense(space.synthesis(_points(key))))


@lru_cache(maxsize=2)
def _grouped(space: Space, key: bytes) -> Grouped:
    analysis, synthesis = space.analysis(_points(key)), space.synthesis(_points(key))
    starts = (len(space.nodes.points) + 1 + np.cumsum([0, *(f.shape[1] for f in analysis + synthesis)])).tolist()
    rows, columns, entries = [], [], []
    for factor, (source, target) in zip(analysis + synthesis, itertools.pairwise(starts), strict=True):
        order = sorted(range(factor.shape[0]), key=factor.tolil().rows.__getitem__)
        # The last row fills up its group, and is then stored several times over.
        groups = np.pad(order, (0, -len(order) % 4), "edge").reshape(-1, 4)
        for block in factor.astype(np.float32).toarray()[groups]:
            columns.append(source + (used := np.flatnonzero(block.any(axis=0))))
            entries.append(block[:, used].T)
        rows.append(target + groups)
    ends = np.cumsum([0, *map(len, columns)], dtype=np.uint32)
    return Grouped(
        ends,
        np.concatenate(rows).astype(np.uint32),
        np.concatenate(columns).astype(np.uint32),
        as_floats(np.concatenate(entries)),
        sum(map(len, rows[: len(analysis)])),
        starts[len(analysis)],
        starts[-1],
    )


def dense(factors: Sequence[Any]) -> Array:
    return reduce(lambda product, factor: factor @ product, factors[1:], factors[0].toarray()).astype(np.float32)


def _rows(columns: Array, values: Array, width: int) -> Any:
    """The sparse matrix that has these entries in each of its rows."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = scipy.sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(columns), width))
    matrix.eliminate_zeros()
    return matrix


def _cosine_factors(radius: int, points: Array) -> list[Any]:
    """Σ_r ρ(r) cos(2π q·r / n) / √n³, an axis at a time: an eighth of the work of one matrix.

    The first two factors take cosine sums (at index radius + f) and sine sums (at radius − f) along the
    last two axes. The third joins them by the addition theorem, and sums along the first.
    """
    n, planes = 2 * radius + 1, np.arange(radius + 1)
    steps = np.arange(-radius, radius + 1)
    angles = 2 * np.pi / n * np.outer(np.abs(steps), steps)
    along = np.where(steps[:, None] < 0, np.sin(angles), np.cos(angles))
    eye, kron = scipy.sparse.eye_array, scipy.sparse.kron

    a, b, c = (coordinate[:, None] for coordinate in points.T)
    scale = np.where(planes == 0, 1, 2) / n**1.5
    cosine, sine = scale * np.cos(2 * np.pi / n * a * planes), scale * np.sin(2 * np.pi / n * a * planes)
    parts = {
        (1, 1): cosine,
        (-1, -1): -cosine * np.sign(b * c),
        (-1, 1): -sine * np.sign(b),
        (1, -1): -sine * np.sign(c),
    }
    columns = [(planes * n + radius + i * np.abs(b)) * n + radius + j * np.abs(c) for i, j in parts]
    return [
        kron(eye(len(planes) * n), along, "csr"),
        kron(eye(len(planes)), kron(along, eye(n), "csr"), "csr"),
        _rows(np.hstack(columns), np.hstack(list(parts.values())), len(planes) * n * n),
    ]
