"""T2 distributions that are tied to their neighbours', by red-black sweeps and split Bregman.

With links (u, v) of weight e, and a weight w for each voxel's data, it minimises over x ≥ 0

    Σ w (‖Ax − y‖² + μ_T‖x‖²) + Σ e‖x_u − x_v‖²    or    Σ w (‖Ax − y‖² + μ_T‖x‖²) + Σ e‖x_u − x_v‖₁.

The first is solved voxel by voxel with the neighbours held still, and with their pull over-relaxed. The
second becomes the first by the split d = x_u − x_v, and gets one sweep for each shrinkage, as in Goldstein
and Osher's method. d and its Bregman variable b are kept as one array, their sum: shrinking it gives them back.

A voxel's own problem is solved with its bounds, because a second split for x ≥ 0 takes thousands of iterations
to move the myelin peak. In the eigenvectors V of AᵀA it is small: few eigenvalues are large enough to need
more than a gradient step, and for those the solution is x = max(0, t + Vp), with a number in p for each.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, as_floats
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.simd import LANES, aligned_zeros, load, maximum, spread, store, total
from distrecon.numerics.runtime.threads import parallel_map
from distrecon.numerics.vectors import Stop

from .basis import Model, basis, spectra
from .neighbours import Graph

_BATCH = 2048
# The eigenvectors that are solved for. The products of their pairs must fit in two vectors.
_STIFF = 6
# An eigenvalue of AᵀA below this moves no solution by as much as float32 rounding does.
_LEAST_EIGENVALUE = 1e-10
# A step is damped by at least this share of the largest eigenvalue, which keeps its system within float32.
_LEAST_STIFFNESS = 2e-6
_ROUNDING = 2e-6
_MOST_PIVOTS = 200
# The sweeps over which a decay is measured, and the power of the best decay from which it counts as slower.
_WATCHED, _CLEARLY_SLOWER = 4, 0.6
_MOST_OVERSHOOT = 1.97
_index: Any = np.uintp


class Voxels(NamedTuple):
    """In the order of the graph."""

    signals: Floats
    angle: Array
    mu: Floats
    weight: Floats
    start: Floats


class Pace(NamedTuple):
    """It sets the speed of convergence, and not the optimum."""

    overshoot: float
    """Of the neighbours' pull, below 2. With the L2 norm it is raised as the sweeps go."""
    threshold: float = 0.0
    """At which d is shrunk: half a link's weight over its penalty. Zero selects the L2 norm."""
    relaxation: float = 1.0
    """Of the Bregman update."""


class Solution(NamedTuple):
    distribution: Floats
    iterations: int
    converged: bool
    changes: list[float]
    """The RMS of each sweep's steps."""


class _Tables(NamedTuple):
    """By angle. The leading eigenvectors of AᵀA are laid out once for each product that they are in."""

    values: Floats
    by_t2: Floats
    by_rank: Floats
    pairs: Floats
    """By T2, the lower triangle of vvᵀ over the stiff eigenvectors."""


class _State(NamedTuple):
    x: Floats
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
    return 4 * LANES * (math.ceil(n_t2 / LANES) * (1 + l1 * directions // 2) + 1) + 8 * directions


def solve(
    model: Model, graph: Graph, voxels: Voxels, links: Floats, pace: Pace, tolerance: float, limit: int
) -> Solution:
    """`links` is e by black voxel and direction. Stops when the RMS over voxels of a sweep's steps is small."""
    count, n = voxels.start.shape
    pieces = math.ceil(n / LANES)
    tables, data = _prepare(model, voxels, pieces)
    l1 = pace.threshold > 0
    state = _State(
        aligned_zeros(count, pieces),
        aligned_zeros(len(links) * l1, links.shape[1], pieces),
        data,
        np.ascontiguousarray(voxels.angle, np.int64),
        as_floats(voxels.mu),
        as_floats(voxels.weight),
        graph.neighbours,
        as_floats(links / (2 * pace.threshold) if l1 else links),
    )
    found = state.x.reshape(count, pieces * LANES)[:, :n]
    found[...] = voxels.start
    settings = as_floats(pace)
    colours = [
        [(start, min(start + _BATCH, end)) for start in range(first, end, _BATCH)]
        for first, end in ((0, graph.reds), (graph.reds, count))
    ]

    def sweep(part: tuple[int, int]) -> float:
        return _sweep(*part, graph.reds, state, tables, settings)

    changes: list[float] = []
    steps: list[float] = []
    stop, iterations, converged = Stop(tolerance, limit, changes), 0, False
    while iterations < limit and not converged:
        change = sum(sum(parallel_map(sweep, batches)) for batches in colours)
        iterations += 1
        converged, steps = stop.reached(change, count), [*steps[-_WATCHED:], change]
        if not l1 and not converged and iterations % (2 * _WATCHED) == 0:
            settings[0] = _better_overshoot(float(settings[0]), (steps[-1] / steps[0]) ** (0.5 / _WATCHED))
    return Solution(found, iterations, converged, changes)


def _better_overshoot(overshoot: float, ratio: float) -> float:
    """Hageman and Young's rule, given the ratio of each step to the one before.

    From the best overshoot ω upwards, every mode shrinks by ω − 1 in a sweep. A clearly slower decay tells what
    plain relaxation would do to the slowest mode, and from that follows the best ω.
    """
    if not (overshoot - 1) ** _CLEARLY_SLOWER < ratio < 1:
        return overshoot
    plain = (ratio + overshoot - 1) ** 2 / (overshoot**2 * ratio)
    return min(2 / (1 + math.sqrt(max(1 - plain, 0))), _MOST_OVERSHOOT)


def _prepare(model: Model, voxels: Voxels, pieces: int) -> tuple[_Tables, Floats]:
    values, vectors = (part[:, :LANES] for part in spectra(model))
    angles, kept, n = vectors.shape
    rank = max(_STIFF, int(np.count_nonzero(values.max(axis=0) > _LEAST_EIGENVALUE)))
    padded = np.zeros((angles, LANES, pieces * LANES))
    padded[:, :kept, :n] = vectors
    tables = _Tables(
        aligned_zeros(angles),
        aligned_zeros(angles, n),
        aligned_zeros(angles, pieces, rank),
        aligned_zeros(angles, n, 2),
    )
    tables.values[:, :kept] = values
    np.maximum(tables.values, _LEAST_EIGENVALUE / 100, out=tables.values)
    tables.by_t2[...] = padded[..., :n].transpose(0, 2, 1)
    tables.by_rank[...] = padded[:, :rank].reshape(angles, rank, pieces, LANES).transpose(0, 2, 1, 3)
    rows, columns = np.tril_indices(_STIFF)
    tables.pairs.reshape(angles, n, -1)[..., : len(rows)] = tables.by_t2[..., rows] * tables.by_t2[..., columns]
    data = aligned_zeros(len(voxels.signals))
    _project(vectors @ basis(model).curves, voxels.angle, as_floats(voxels.signals), data)
    return tables, data


@kernel
def _project(matrices: Array, angle: Array, signals: Floats, data: Floats) -> None:
    for voxel in range(len(signals)):
        table = _index(angle[voxel])
        for k in range(matrices.shape[1]):
            value = 0.0
            for echo in range(signals.shape[1]):
                value += matrices[table, k, echo] * signals[voxel, echo]
            data[voxel, k] = value


@kernel
def _solve_small(small: Floats) -> None:
    """LDLᵀ in place. Two vectors hold a lower triangle by rows, one adds to its diagonal, and one is solved for."""
    for k in range(_STIFF):
        inverse = np.float32(1) / (small[k * (k + 3) // 2] + small[2 * LANES + k])
        small[2 * LANES + k] = inverse
        for i in range(_STIFF):
            if i > k:
                ratio = small[i * (i + 1) // 2 + k] * inverse
                small[3 * LANES + i] -= ratio * small[3 * LANES + k]
                for j in range(_STIFF):
                    if k < j <= i:
                        small[i * (i + 1) // 2 + j] -= ratio * small[j * (j + 1) // 2 + k]
    for k in range(_STIFF - 1, -1, -1):
        value = small[3 * LANES + k]
        for i in range(_STIFF - 1, -1, -1):
            if i > k:
                value -= small[i * (i + 1) // 2 + k] * small[3 * LANES + i]
        small[3 * LANES + k] = value * small[2 * LANES + k]


@kernel
def _sweep(start: int, stop: int, reds: int, state: _State, tables: _Tables, pace: Floats) -> float:
    """Update voxels of one colour; a black one then updates its links. Returns the sum of squared steps."""
    x, differences, data, angles, mus, weights, neighbours, links = state
    values, by_t2, by_rank, pairs = tables
    overshoot, threshold, relaxation = pace[0], pace[1], pace[2]
    pieces, directions, n, rank = x.shape[1], neighbours.shape[1], by_t2.shape[1], by_rank.shape[2]
    l1, black = threshold > 0, start >= reds
    sign = np.float32(1 if black else -1)
    target, trial = np.zeros(pieces * LANES, np.float32), np.zeros(pieces * LANES, np.float32)
    sides, free = np.zeros(pieces * LANES, np.float32), np.zeros(n + 1, _index)
    small = np.zeros(4 * LANES, np.float32)
    change = spread(0.0)
    for voxel in range(start, stop):
        own, angle, weight = voxel * pieces, angles[voxel], weights[voxel]

        pulled = np.float32(0)
        for piece in range(pieces):
            store(trial, piece, load(x, own + piece))
            store(target, piece, spread(0.0))
        for direction in range(directions):
            other = neighbours[voxel, direction]
            if other < 0:
                continue
            row, side = (voxel - reds, direction) if black else (other - reds, direction ^ 1)
            link = links[_index(row), _index(side)]
            pulled += link
            for piece in range(pieces):
                pull = load(x, other * pieces + piece)
                if l1:
                    held = load(differences, (row * directions + side) * pieces + piece)
                    shrunk = maximum(held - threshold, 0.0) - maximum(0.0 - held - threshold, 0.0)
                    pull += sign * (shrunk + shrunk - held)
                store(target, piece, load(target, piece) + link * pull)

        count = _index(0)
        for j in range(_index(n)):
            positive = trial[j] > 0
            free[count], sides[j] = j, np.float32(-1 if positive else 1)
            count += _index(positive)
        projection = spread(0.0)
        for i in range(count):
            projection += trial[free[i]] * load(by_t2, angle * n + np.intp(free[i]))

        # All terms but those of the stiff eigenvectors are replaced by stiffness·‖x − target‖².
        ridge, table = weight * mus[voxel], _index(angle)
        stiffness = pulled / overshoot + weight * values[table, _STIFF] + ridge
        stiffness = max(stiffness, np.float32(_LEAST_STIFFNESS) * weight * values[table, 0])
        inverse = np.float32(1) / stiffness
        store(small, 3, weight * (load(data, voxel) - load(values, angle) * projection))
        for piece in range(pieces):
            descent = load(target, piece) - (pulled + ridge) * load(trial, piece)
            for k in range(_STIFF, rank):
                descent += small[_index(3 * LANES + k)] * load(by_rank, (angle * pieces + piece) * rank + k)
            store(target, piece, load(trial, piece) + inverse * descent)
        compliance = 1.0 / load(values, angle)
        slack, wanted = stiffness / weight * compliance, load(data, voxel) * compliance

        # Block principal pivoting, from the last sweep's free set, which is seldom wrong.
        fewest, chances, rounding = n + 1, 0, np.float32(_ROUNDING)
        for _ in range(_MOST_PIVOTS):
            first = second = projection = spread(0.0)
            for i in range(count):
                at = angle * n + np.intp(free[i])
                first += load(pairs, 2 * at)
                second += load(pairs, 2 * at + 1)
                projection += target[free[i]] * load(by_t2, at)
            store(small, 0, first)
            store(small, 1, second)
            store(small, 2, slack)
            store(small, 3, wanted - projection)
            _solve_small(small)
            excess = spread(0.0)
            for piece in range(pieces):
                new = load(target, piece)
                for k in range(_STIFF):
                    new += small[3 * LANES + k] * load(by_rank, (angle * pieces + piece) * rank + k)
                store(trial, piece, new)
                excess += maximum(new * load(sides, piece) - rounding, 0.0)
            if total(excess) == 0:
                break
            wrong, last = 0, _index(0)
            for j in range(_index(n)):
                if trial[j] * sides[j] > rounding:
                    wrong, last = wrong + 1, j
            fewest, chances = (wrong, 3) if wrong < fewest else (fewest, chances - 1)
            # Exchanging all that are wrong can go round in circles. Exchanging the last alone cannot,
            # but for rounding, so less is asked each time. The next sweep makes up for it.
            rounding *= np.float32(1.1)
            sides[last] = -sides[last]
            count = _index(0)
            for j in range(_index(n)):
                if chances > 0:
                    sides[j] = np.float32(-1 if trial[j] > 0 else 1)
                free[count] = j
                count += _index(sides[j] < 0)

        for piece in range(pieces):
            new = maximum(load(trial, piece), 0.0)
            step = new - load(x, own + piece)
            store(x, own + piece, new)
            change += step * step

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
                    change += gap * gap
    return total(change)
