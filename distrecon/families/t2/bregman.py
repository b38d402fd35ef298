"""Split Bregman for T2 distributions that are tied to their neighbours'.

With links (u, v) of weight e, and a weight w for each voxel's data, it minimises over x ≥ 0

    Σ w (‖Ax − y‖² + μ_T‖x‖²) + Σ e‖x_u − x_v‖²    or    Σ w (‖Ax − y‖² + μ_T‖x‖²) + Σ e‖x_u − x_v‖₁.

Non-negativity is one split, z = x, and the L1 norm another, d = x_u − x_v. What is left is quadratic, and gets
one red-black Gauss–Seidel sweep an iteration, as in Goldstein and Osher's method. A voxel's own system is
solved exactly, in the eigenvectors of AᵀA, of which few count. No sparse matrix is ever formed.

A split and its Bregman variable b are kept as one array, their sum: clipping or shrinking it gives them back.
"""

import math
from typing import NamedTuple

import numpy as np

from distrecon.numerics.lanes import LANES, aligned_zeros, load, maximum, spread, store, total
from distrecon.numerics.arrays import Array, Floats, as_floats
from distrecon.numerics.jit import kernel
from distrecon.numerics.threads import parallel_map

from .basis import Model, basis, spectra
from .graph import Graph

_BATCH = 2048
# An eigenvalue of AᵀA below this moves no solution by as much as float32 rounding does.
_LEAST_EIGENVALUE = 1e-10
_CHECK_EVERY = 10


class Voxels(NamedTuple):
    """In the order of the graph."""

    signals: Floats
    angle: Array
    mu: Floats
    weight: Floats
    start: Floats


class Penalties(NamedTuple):
    """They set the speed of convergence, and not the optimum."""

    positive: float
    """Of z = x."""
    threshold: float = 0.0
    """At which d is shrunk: half a link's weight over its penalty. Zero selects the L2 norm."""
    relaxation: float = 1.7
    overshoot: float = 1.0


class Solution(NamedTuple):
    distribution: Floats
    iterations: int
    converged: bool


class _Tables(NamedTuple):
    """By angle. The leading eigenvectors of AᵀA are laid out once for each of the two products."""

    values: Floats
    by_t2: Floats
    by_rank: Floats


class _State(NamedTuple):
    x: Floats
    positive: Floats
    """z + b."""
    differences: Floats
    """d + b, by black voxel and direction, for x of the black voxel less x of the red."""
    data: Floats
    """Aᵀy in the eigenvectors."""
    angle: Array
    mu: Floats
    weight: Floats
    neighbours: Array
    links: Floats


def bytes_per_voxel(n_t2: int, directions: int, l1: bool) -> int:
    return 4 * LANES * (math.ceil(n_t2 / LANES) * (2 + l1 * directions // 2) + 1) + 8 * directions


def solve(
    model: Model, graph: Graph, voxels: Voxels, links: Floats, penalties: Penalties, tolerance: float, limit: int
) -> Solution:
    """`links` is e by black voxel and direction. Stops when the RMS over voxels of ‖x − z‖ and of z's step is small."""
    count, n = voxels.start.shape
    pieces = math.ceil(n / LANES)
    tables, data = _prepare(model, voxels, pieces)
    l1 = penalties.threshold > 0
    state = _State(
        aligned_zeros(count, pieces),
        aligned_zeros(count, pieces),
        aligned_zeros(len(links) * l1, links.shape[1], pieces),
        data,
        np.ascontiguousarray(voxels.angle, np.int64),
        as_floats(voxels.mu),
        as_floats(voxels.weight),
        graph.neighbours,
        as_floats(links / (2 * penalties.threshold) if l1 else links),
    )
    for values in (state.x, state.positive):
        values.reshape(count, -1)[:, :n] = voxels.start
    settings = Penalties(*map(np.float32, penalties))
    colours = [
        [(start, min(start + _BATCH, end)) for start in range(first, end, _BATCH)]
        for first, end in ((0, graph.reds), (graph.reds, count))
    ]

    iterations, converged = 0, False
    while iterations < limit and not converged:
        change = sum(
            sum(parallel_map(lambda part: _sweep(*part, graph.reds, state, tables, settings), batches))
            for batches in colours
        )
        iterations += 1
        converged = change <= tolerance**2 * count
    found = state.positive.reshape(count, -1)[:, :n]
    return Solution(np.maximum(found, 0, out=found), iterations, converged)


def _prepare(model: Model, voxels: Voxels, pieces: int) -> tuple[_Tables, Floats]:
    values, vectors = (part[:, :LANES] for part in spectra(model))
    angles, kept, n = vectors.shape
    rank = 4 * math.ceil(np.count_nonzero(values.max(axis=0) > _LEAST_EIGENVALUE) / 4)
    padded = np.zeros((angles, LANES, pieces * LANES))
    padded[:, :kept, :n] = vectors
    tables = _Tables(
        aligned_zeros(angles), aligned_zeros(angles, 4 * math.ceil(n / 4)), aligned_zeros(angles, pieces, rank)
    )
    tables.values[:, :kept] = values
    tables.by_t2[:, :n] = padded[..., :n].transpose(0, 2, 1)
    tables.by_rank[...] = padded[:, :rank].reshape(angles, rank, pieces, LANES).transpose(0, 2, 1, 3)
    data = aligned_zeros(len(voxels.signals))
    _project(vectors @ basis(model).curves, voxels.angle, as_floats(voxels.signals), data)
    return tables, data


@kernel
def _project(matrices: Array, angle: Array, signals: Floats, data: Floats) -> None:
    for voxel in range(len(signals)):
        table = np.uintp(angle[voxel])
        for k in range(matrices.shape[1]):
            value = 0.0
            for echo in range(signals.shape[1]):
                value += matrices[table, k, echo] * signals[voxel, echo]
            data[voxel, k] = value


@kernel
def _sweep(start: int, stop: int, reds: int, state: _State, tables: _Tables, penalties: Penalties) -> float:
    """Update voxels of one colour; a black one then updates its links. Returns the sum of squared steps."""
    x, positive, differences, data, angles, mus, weights, neighbours, links = state
    values, by_t2, by_rank = tables
    rho, threshold, relaxation, overshoot = penalties
    pieces, directions, n, rank = x.shape[1], neighbours.shape[1], by_t2.shape[1], by_rank.shape[2]
    l1, black = threshold > 0, start >= reds
    sign = np.float32(1 if black else -1)
    target, gains = np.empty(pieces * LANES, np.float32), np.empty(LANES, np.float32)
    change = spread(0.0)
    for voxel in range(start, stop):
        own, angle, weight = voxel * pieces, angles[voxel], weights[voxel]

        # All terms but the data's add up to stiffness·‖x − target‖².
        stiffness = rho + weight * mus[voxel]
        for piece in range(pieces):
            held = load(positive, own + piece)
            store(target, piece, rho * maximum(held, 0.0 - held))
        for direction in range(directions):
            other = neighbours[voxel, direction]
            if other < 0:
                continue
            row, side = (voxel - reds, direction) if black else (other - reds, direction ^ 1)
            link = links[np.uintp(row), np.uintp(side)]
            stiffness += link
            for piece in range(pieces):
                pull = load(x, other * pieces + piece)
                if l1:
                    held = load(differences, (row * directions + side) * pieces + piece)
                    shrunk = maximum(held - threshold, 0.0) - maximum(0.0 - held - threshold, 0.0)
                    pull += sign * (shrunk + shrunk - held)
                store(target, piece, load(target, piece) + link * pull)
        inverse = np.float32(1) / stiffness

        a = b = c = d = spread(0.0)
        for j in range(0, n, 4):
            at, place = angle * n + j, np.uintp(j)
            a += target[place] * load(by_t2, at)
            b += target[place + np.uintp(1)] * load(by_t2, at + 1)
            c += target[place + np.uintp(2)] * load(by_t2, at + 2)
            d += target[place + np.uintp(3)] * load(by_t2, at + 3)
        curvature = weight * load(values, angle)
        store(gains, 0, (weight * load(data, voxel) - curvature * inverse * (a + b + c + d)) / (curvature + stiffness))

        for piece in range(pieces):
            a, b = inverse * load(target, piece), spread(0.0)
            for k in range(0, rank, 2):
                at, place = (angle * pieces + piece) * rank + k, np.uintp(k)
                a += gains[place] * load(by_rank, at)
                b += gains[place + np.uintp(1)] * load(by_rank, at + 1)
            old, held = load(x, own + piece), load(positive, own + piece)
            new = old + overshoot * (a + b - old)
            gap = new - maximum(held, 0.0)
            store(x, own + piece, new)
            store(positive, own + piece, held + relaxation * gap)
            change += gap * gap

        if l1 and black:
            for direction in range(directions):
                other = neighbours[voxel, direction]
                if other < 0:
                    continue
                for piece in range(pieces):
                    at = ((voxel - reds) * directions + direction) * pieces + piece
                    held = load(differences, at)
                    shrunk = maximum(held - threshold, 0.0) - maximum(0.0 - held - threshold, 0.0)
                    gap = load(x, own + piece) - load(x, other * pieces + piece) - shrunk
                    store(differences, at, held + relaxation * gap)
    return total(change)
