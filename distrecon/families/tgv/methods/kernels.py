"""The primal and the dual step of `solver`, each fused into one visit to a tile.

Arrays are (tile, node, component, lane). Each ends in a tile and a node of zeros, at which the links to
missing neighbours point. The components of `primal` are v and then ρ, and those of `dual` are the terms of
`domain.TERM_AXES`. Each dual value is stored times its term's weight, so the adjoint needs no weights, and in units
of `dual_unit`.
"""

# The closures are called within the pass of the loop that makes them, and Numba inlines them.
# ruff: noqa: B023

from typing import Any, NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.simd import (
    load,
    maximum,
    next_lanes,
    prefetch,
    previous_lanes,
    spread,
    sqrt,
    store,
    total,
)

from .domain import AXES, TERM_AXES
from .spaces import Grouped

RHO = AXES
PRIMALS, TERMS = AXES + 1, len(TERM_AXES)
PRIMAL_STEP, DUAL_STEP = 0, 1

# How many nodes ahead of their use values are asked for from memory. Two vectors of int16 share a cache line.
_LOOKAHEAD = 4


class Problem(NamedTuple):
    primal: Floats
    leap: Floats
    """The extrapolated primal, 2x̃ − x."""
    dual: Array
    dual_unit: np.float32
    target: Floats
    """(tile, point, lane): the signal that the data term pulls towards."""
    signal: Floats
    """Likewise: that of the present ρ."""
    pixel_weights: Floats
    point_weights: Floats
    """The data term's weight is the product of these two."""
    tile_links: Array
    tile_weights: Floats
    node_links: Array
    node_gains: Floats
    """(node, term): σ times the square of the term's weight, in the dual's units."""
    node_metric: Floats
    """(node, term): one over the square of the weight, or zero."""
    factors: Grouped
    scales: tuple[np.float32, ...]
    """Of the difference along each axis."""
    alphas: tuple[np.float32, np.float32]
    """Of the first-order and the second-order term, in the dual's units."""
    taus: tuple[np.float32, np.float32]
    """Of ρ and v."""
    relaxation: np.float32


@kernel
def sweep(problem: Problem, schedule: Array, work: Floats, moves: Array) -> None:
    """Take the steps in `schedule`, rows of (step, tile). `moves` gets the squares of each tile's four changes."""
    for step, tile in schedule:
        if step == PRIMAL_STEP:
            moves[tile, 1] = _step_v(problem, tile, work)
            moves[tile, 0] = _step_rho(problem, tile, work)
        else:
            moves[tile, 2], moves[tile, 3] = _step_dual(problem, tile, work)


@kernel
def _places(problem: Problem, tile: int, node: int, size: int) -> Any:
    """Where a node begins in an array of `size` components; its five next neighbours; its previous; its mirror."""
    tiles, links, nodes = problem.tile_links, problem.node_links, problem.primal.shape[1]
    first = tile * nodes

    def across(link: int) -> int:
        return (tiles[tile, link] * nodes + node) * size

    def within(link: int) -> int:
        return (first + links[node, link]) * size

    ahead = (across(0), across(1), within(0), within(1), within(2))
    behind = (across(2), across(3), within(3), within(4), within(5))
    return (first + node) * size, ahead, behind, within(6)


@kernel
def _step_v(problem: Problem, tile: int, work: Floats) -> float:
    """Update v, and leave ∇ᵀp in `work`."""
    primal, leap, dual, h = problem.primal, problem.leap, problem.dual, problem.scales
    tau, relaxation, nodes = problem.taus[1] * problem.dual_unit, problem.relaxation, problem.primal.shape[1]
    root_half = np.float32(0.5**0.5)
    moved = spread(0)
    for node in range(nodes - 1):
        here, ahead, behind, mirror = _places(problem, tile, node, TERMS)
        at = (tile * nodes + node) * PRIMALS
        for term in range(0, TERMS, 2):
            prefetch(dual, here + _LOOKAHEAD * TERMS + term)
        for part in range(PRIMALS):
            prefetch(primal, at + _LOOKAHEAD * PRIMALS + part)
            prefetch(leap, at + _LOOKAHEAD * PRIMALS + part)
        for term in (0, 10, 11, 12, 13):
            prefetch(dual, behind[0] + _LOOKAHEAD * TERMS + term)
        for term in (1, 10, 14, 15, 16):
            prefetch(dual, behind[1] + _LOOKAHEAD * TERMS + term)
        for axis in range(2):
            prefetch(dual, ahead[axis] + _LOOKAHEAD * TERMS + AXES + axis)

        def fall(axis: int, term: int) -> Any:
            """The adjoint of a forward difference."""
            own, other = load(dual, here + term), load(dual, behind[axis] + term)
            return h[axis] * ((previous_lanes(own, other) if axis == 1 else other) - own)

        def update(axis: int, faces: Any) -> Any:
            own, other = load(dual, here + AXES + axis), load(dual, ahead[axis] + AXES + axis)
            diagonal = own - (next_lanes(own, other) if axis == 1 else other)
            if axis == 2:
                diagonal += load(dual, mirror + AXES + axis)
            change = tau * (load(dual, here + axis) - h[axis] * diagonal - root_half * faces)
            old = load(primal, at + axis)
            store(leap, at + axis, old + 2 * change)
            store(primal, at + axis, old + relaxation * change)
            return change * change

        store(work, node, fall(0, 0) + fall(1, 1) + fall(2, 2) + fall(3, 3) + fall(4, 4))
        moved += (
            update(0, fall(1, 10) + fall(2, 11) + fall(3, 12) + fall(4, 13))
            + update(1, fall(0, 10) + fall(2, 14) + fall(3, 15) + fall(4, 16))
            + update(2, fall(0, 11) + fall(1, 14) + fall(3, 17) + fall(4, 18))
            + update(3, fall(0, 12) + fall(1, 15) + fall(2, 17) + fall(4, 19))
            + update(4, fall(0, 13) + fall(1, 16) + fall(2, 18) + fall(3, 19))
        )
    store(work, nodes - 1, spread(0))
    return total(moved)


@kernel
def _multiply(factors: Grouped, work: Floats, start: int, stop: int) -> None:
    ends, columns, entries, targets = factors.ends, factors.columns, factors.entries, factors.rows
    for group in range(start, stop):
        a = b = c = d = spread(0)
        for entry in range(ends[group], ends[group + 1]):
            value = load(work, columns[entry])
            a += entries[entry, 0] * value
            b += entries[entry, 1] * value
            c += entries[entry, 2] * value
            d += entries[entry, 3] * value
        store(work, targets[group, 0], a)
        store(work, targets[group, 1], b)
        store(work, targets[group, 2], c)
        store(work, targets[group, 3], d)


@kernel
def _step_rho(problem: Problem, tile: int, work: Floats) -> float:
    """Step along −∇ᵀp, then take the data term's proximal map, which is diagonal in x and q."""
    primal, leap, links, tau = problem.primal, problem.leap, problem.node_links, problem.taus[0]
    nodes, points, factors = len(links), len(problem.point_weights), problem.factors
    at, stepped = tile * (nodes + 1) * PRIMALS + RHO, nodes + 1
    for node in range(nodes):
        gradient = problem.dual_unit * (load(work, node) + load(work, links[node, 6]))
        store(work, stepped + node, load(primal, at + node * PRIMALS) - tau * gradient)

    _multiply(factors, work, 0, factors.analysis_groups)
    signal, weight = factors.signal_at, tau * load(problem.pixel_weights, tile)
    for point in range(points):
        pull = weight * problem.point_weights[point]
        here, before = tile * points + point, load(work, signal + point)
        shift = (load(problem.target, here) - before) * pull / (1 + pull)
        store(work, signal + point, shift)
        old = load(problem.signal, here)
        store(problem.signal, here, old + problem.relaxation * (before + shift - old))
    _multiply(factors, work, factors.analysis_groups, len(factors.rows))

    moved = spread(0)
    for node in range(nodes):
        old = load(primal, at + node * PRIMALS)
        change = load(work, stepped + node) + load(work, factors.rho_at + node) - old
        store(leap, at + node * PRIMALS, old + 2 * change)
        store(primal, at + node * PRIMALS, old + problem.relaxation * change)
        moved += change * change
    return total(moved)


@kernel
def _step_dual(problem: Problem, tile: int, work: Floats) -> tuple[float, float]:
    """Step along ∇ρ − v and the symmetrised gradient of v, and project on the balls of radius α."""
    leap, dual, h, relaxation = problem.leap, problem.dual, problem.scales, problem.relaxation
    gains, metric, masks, nodes = problem.node_gains, problem.node_metric, problem.tile_weights, problem.dual.shape[1]
    root_half = np.float32(0.5**0.5)
    first = second = spread(0)
    for node in range(nodes - 1):
        here, ahead, behind, mirror = _places(problem, tile, node, PRIMALS)
        at = (tile * nodes + node) * TERMS
        for term in range(0, TERMS, 2):
            prefetch(dual, at + _LOOKAHEAD * TERMS + term)
        for part in range(_LOOKAHEAD * PRIMALS, (_LOOKAHEAD + 1) * PRIMALS):
            prefetch(leap, here + part)
            prefetch(leap, ahead[0] + part)
            prefetch(leap, ahead[1] + part)
        for axis in range(2):
            prefetch(leap, behind[axis] + _LOOKAHEAD * PRIMALS + axis)

        def rise(axis: int, part: int) -> Any:
            own, other = load(leap, here + part), load(leap, ahead[axis] + part)
            return (next_lanes(own, other) if axis == 1 else other) - own

        def ascend(term: int, first_axis: int, value: Any) -> Any:
            # Outside the region all is zero, so only a difference in the image can reach across its edge.
            if first_axis < 2:
                value *= load(masks, tile * TERMS + term)
            stepped = load(dual, at + term) + gains[node, term] * value
            store(work, term, stepped)
            return metric[node, term] * stepped * stepped

        def edge(axis: int) -> Any:
            return ascend(axis, axis, h[axis] * rise(axis, RHO) - load(leap, here + axis))

        def diagonal(axis: int) -> Any:
            own, other = load(leap, here + axis), load(leap, behind[axis] + axis)
            value = own - (previous_lanes(own, other) if axis == 1 else other)
            if axis == 2:
                # Below the central plane, v is minus that of the mirror image.
                value += load(leap, mirror + axis)
            return ascend(AXES + axis, axis, h[axis] * value)

        def face(term: int, i: int, j: int) -> Any:
            return ascend(term, i, (root_half * h[i]) * rise(i, j) + (root_half * h[j]) * rise(j, i))

        def project(start: int, stop: int, alpha: np.float32, square: Any) -> Any:
            shrink, moved = alpha / maximum(sqrt(square), alpha), spread(0)
            for term in range(start, stop):
                old = load(dual, at + term)
                change = shrink * load(work, term) - old
                store(dual, at + term, old + relaxation * change)
                moved += change * change
            return moved

        edges = edge(0) + edge(1) + edge(2) + edge(3) + edge(4)
        diagonals = diagonal(0) + diagonal(1) + diagonal(2) + diagonal(3) + diagonal(4)
        faces = face(10, 0, 1) + face(11, 0, 2) + face(12, 0, 3) + face(13, 0, 4) + face(14, 1, 2)
        faces += face(15, 1, 3) + face(16, 1, 4) + face(17, 2, 3) + face(18, 2, 4) + face(19, 3, 4)
        first += project(0, AXES, problem.alphas[0], edges)
        second += project(AXES, TERMS, problem.alphas[1], diagonals + faces)
    return total(first), total(second)
