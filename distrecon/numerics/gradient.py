"""The periodic forward-difference gradient G, in the fused forms that solvers need.

Edges are a uint8 volume in which bit `a` is set where the difference along axis `a`, from this
voxel to the next, crosses an edge. W is the diagonal matrix that drops those differences.
"""

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Shape, Vector
from .fft import half_shape
from .runtime.jit import kernel
from .runtime.threads import for_slabs

Edges = NDArray[np.uint8]
# The threshold, the threshold across an edge, the factor on a difference across an edge, and the relaxation.
_Rule = tuple[np.float32, ...]


def gradient(volume: Floats, voxel_size: Vector) -> Floats:
    """G volume, with the three components on a new first axis."""
    return np.stack([(np.roll(volume, -1, a) - volume) / np.float32(voxel_size[a]) for a in range(3)])


def gradient_energy(shape: Shape, voxel_size: Vector, rows: slice = slice(None)) -> Floats:
    """E² = |Ex|² + |Ey|² + |Ez|², the transfer function of GᵀG, on `[:, rows]` of the half spectrum."""
    x, y, z = (
        ((2 * np.sin(np.pi * np.arange(kept) / n) / size) ** 2).astype(np.float32)
        for n, kept, size in zip(shape, half_shape(shape), voxel_size, strict=True)
    )
    return x[:, None, None] + (y[rows, None] + z)


def _inverse_sizes(voxel_size: Vector) -> Floats:
    return (1 / np.asarray(voxel_size)).astype(np.float32)


def add_edge_laplacian(
    volume: Floats, edges: Edges, voxel_size: Vector, factor: float, base: Floats, out: Floats
) -> None:
    """out ← base + factor · Gᵀ(I − W)G volume, which is the part of GᵀG that crosses edges."""
    scale = np.float32(factor) * _inverse_sizes(voxel_size) ** 2
    for_slabs(lambda slab: _edge_laplacian(volume, edges, scale, base, slab.start, slab.stop, out), volume.shape)


@kernel
def _edge_laplacian(x: Floats, edges: Edges, scale: Floats, base: Floats, start: int, stop: int, out: Floats) -> None:
    n0, n1, n2 = x.shape
    s0, s1, s2 = scale[0], scale[1], scale[2]
    flux = np.empty(n2 + 1, np.float32)
    for i in range(start, stop):
        before, after = (i + n0 - 1) % n0, (i + 1) % n0
        for j in range(n1):
            left, right = (j + n1 - 1) % n1, (j + 1) % n1
            for k in range(n2 - 1):
                flux[k + 1] = (x[i, j, k + 1] - x[i, j, k]) * np.float32(edges[i, j, k] & 4 != 0)
            flux[n2] = (x[i, j, 0] - x[i, j, n2 - 1]) * np.float32(edges[i, j, n2 - 1] & 4 != 0)
            flux[0] = flux[n2]
            for k in range(n2):
                here = x[i, j, k]
                across0 = (here - x[before, j, k]) * np.float32(edges[before, j, k] & 1 != 0)
                across0 += (here - x[after, j, k]) * np.float32(edges[i, j, k] & 1 != 0)
                across1 = (here - x[i, left, k]) * np.float32(edges[i, left, k] & 2 != 0)
                across1 += (here - x[i, right, k]) * np.float32(edges[i, j, k] & 2 != 0)
                out[i, j, k] = base[i, j, k] + s0 * across0 + s1 * across1 + s2 * (flux[k] - flux[k + 1])


class GradientSplit:
    """The split y = Gx of an L1 penalty on the gradient, with its Bregman variable η.

    One sweep over a volume does y ← shrink(Gx + η), η ← η + Gx − y, and gives Gᵀ(y − η), the
    penalty's share of the next right-hand side. Only y + η is stored, since both follow from it.
    A `relaxation` above 1 takes a longer step, which converges sooner.

    Differences across `edges` are shrunk by `edge_weight` times the threshold. With None they leave
    the split altogether, which makes it y = WGx. `factors` may be set to a volume, which scales
    the threshold of each voxel's three differences.
    """

    def __init__(
        self,
        shape: Shape,
        voxel_size: Vector,
        threshold: float,
        edges: Edges | None = None,
        edge_weight: float | None = None,
    ):
        self._scale = _inverse_sizes(voxel_size)
        self._rule = tuple(map(np.float32, (threshold, threshold * (edge_weight or 0), edge_weight is not None)))
        self._edges = np.zeros((1, 1, shape[2]), np.uint8) if edges is None else edges
        self.factors: Floats = np.ones((1, 1, shape[2]), np.float32)
        # A slab reads axis 0's state in the plane before its own, so that one is written to a spare.
        self._state0, self._spare, self._state1, self._state2 = (np.zeros(shape, np.float32) for _ in range(4))

    def sweep(self, x: Floats, slab: slice, relaxation: float = 1.0) -> Floats:
        """Update one slab and return its part of Gᵀ(y − η). Call `advance` after the last slab."""
        out = np.empty((slab.stop - slab.start, *x.shape[1:]), np.float32)
        work = tuple(np.empty(shape, np.float32) for shape in (x.shape[1:], x.shape[2], x.shape[2] + 1))
        state = (self._state0, self._spare, self._state1, self._state2)
        rule = (*self._rule, np.float32(relaxation))
        _sweep(x, *state, self._edges, self.factors, self._scale, rule, slab.start, work, out)
        return out

    def advance(self) -> None:
        self._state0, self._spare = self._spare, self._state0


@kernel
def _shrink(
    step: np.float32, state: np.float32, is_edge: bool, factor: np.float32, rule: _Rule
) -> tuple[np.float32, np.float32]:
    """From y + η, its new value, and the new y − η."""
    threshold = factor * (rule[1] if is_edge else rule[0])
    total = state + rule[3] * ((step * rule[2] if is_edge else step) - state + min(max(state, -threshold), threshold))
    clipped = min(max(total, -threshold), threshold)
    return total, total - clipped - clipped


@kernel
def _sweep(
    x: Floats,
    state0: Floats,
    new_state0: Floats,
    state1: Floats,
    state2: Floats,
    edges: Edges,
    factors: Floats,
    scale: Floats,
    rule: _Rule,
    start: int,
    work: tuple[Floats, ...],
    out: Floats,
) -> None:
    n0, n1, n2 = x.shape
    e0, e1 = edges.shape[:2]
    f0, f1 = factors.shape[:2]
    s0, s1, s2 = scale[0], scale[1], scale[2]
    plane, row, line = work

    before = (start + n0 - 1) % n0
    for j in range(n1):
        factor = factors[before % f0, j % f1]
        for k in range(n2):
            step = (x[start, j, k] - x[before, j, k]) * s0
            plane[j, k] = _shrink(step, state0[before, j, k], edges[before % e0, j % e1, k] & 1 != 0, factor[k], rule)[
                1
            ]

    for index in range(out.shape[0]):
        i = start + index
        after, ei, factor = (i + 1) % n0, i % e0, factors[i % f0, f1 - 1]
        for k in range(n2):
            step = (x[i, 0, k] - x[i, n1 - 1, k]) * s1
            row[k] = _shrink(step, state1[i, n1 - 1, k], edges[ei, e1 - 1, k] & 2 != 0, factor[k], rule)[1]
        for j in range(n1):
            right, ej, factor = (j + 1) % n1, j % e1, factors[i % f0, j % f1]
            for k in range(n2 - 1):
                step = (x[i, j, k + 1] - x[i, j, k]) * s2
                state2[i, j, k], line[k + 1] = _shrink(
                    step, state2[i, j, k], edges[ei, ej, k] & 4 != 0, factor[k], rule
                )
            last = n2 - 1
            step = (x[i, j, 0] - x[i, j, last]) * s2
            state2[i, j, last], line[n2] = _shrink(
                step, state2[i, j, last], edges[ei, ej, last] & 4 != 0, factor[last], rule
            )
            line[0] = line[n2]
            for k in range(n2):
                step = (x[after, j, k] - x[i, j, k]) * s0
                new_state0[i, j, k], value = _shrink(step, state0[i, j, k], edges[ei, ej, k] & 1 != 0, factor[k], rule)
                out[index, j, k] = (plane[j, k] - value) * s0 + (line[k] - line[k + 1]) * s2
                plane[j, k] = value
            for k in range(n2):
                step = (x[i, right, k] - x[i, j, k]) * s1
                state1[i, j, k], value = _shrink(step, state1[i, j, k], edges[ei, ej, k] & 2 != 0, factor[k], rule)
                out[index, j, k] += (row[k] - value) * s1
                row[k] = value
