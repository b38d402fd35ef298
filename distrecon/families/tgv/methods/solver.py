"""Second-order TGV over two image and three diffusion dimensions, by a primal-dual method."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, as_floats
from distrecon.numerics.runtime.simd import LANES, aligned_zeros
from distrecon.numerics.runtime.threads import parallel_map, threads
from distrecon.numerics.vectors import Stop

from .domain import AXES, TERM_AXES, Tiles, tile_places
from .kernels import DUAL_STEP, PRIMAL_STEP, PRIMALS, RHO, TERMS, Problem, sweep
from .samples import Samples
from .spaces import Space, pair_size

SECOND_ORDER_RATIO = 2.0
"""α₀ / α₁, as in the paper."""

_RELAXATION = 1.9
# In units of α. The larger ball has a radius of 2, and a relaxed step across it ends at 5.6.
_DUAL_RANGE = 6
# Of the squared residual at which the solver stops, over that which rounding leaves.
_ROUNDING_MARGIN = 50
# How the product of the steps, which the operator's norm fixes, is shared out. The dual is of size α and ρ
# of size one, so τ goes as 1/α. These change the speed alone. A propagator's v is small, and a signal's is not.
_TAU_ALPHA, _LEAST_TAU = 0.03, 0.5
_TAU_OF_V = {"r": 0.03, "q": 0.5}


class Prior(NamedTuple):
    alpha: float
    scales: tuple[float, ...]
    """Of the difference along each of the five axes. Zero leaves an axis out."""


class Solution(NamedTuple):
    signal: Floats
    """By pixel and point."""
    iterations: int
    converged: bool
    changes: Sequence[float] = ()
    """Each iteration's residual, if the stopping rule kept them."""


def step_sizes(prior: Prior, space: str) -> tuple[Array, Array]:
    """τ of ρ and v, and σ of the two duals, such that ‖σ^½ K τ^½‖ ≤ 1."""
    norm = 2 * math.hypot(*prior.scales)
    taus = max(_TAU_ALPHA / (prior.alpha * norm), _LEAST_TAU) * np.array([1, _TAU_OF_V[space]])
    sigmas = 1 / np.array([taus[0] * norm**2 + taus[1], taus[1] * norm**2])
    bound = np.linalg.norm(np.sqrt(sigmas)[:, None] * [[norm, 1], [0, norm]] * np.sqrt(taus), 2)
    return taus, sigmas / bound**2


def _dual_form(space: Space, prior: Prior, enough: float) -> tuple[np.dtype[Any], float]:
    """The type and the unit of the dual, given the squared residual for each pixel at which the solver stops.

    It is most of the memory that an iteration waits for, so it is int16 if that rounding leaves a far smaller residual.
    """
    (taus, sigmas), unit = step_sizes(prior, space.name), _DUAL_RANGE * prior.alpha / 2**15
    rounding = len(space.nodes.points) * unit**2 / 12 * float(taus[0] / sigmas @ (AXES, TERMS - AXES))
    return (np.dtype(np.int16), unit) if _ROUNDING_MARGIN * rounding < enough else (np.dtype(np.float32), 1.0)


def state_bytes(space: Space, region: Mask, points: int, prior: Prior, tolerance: float) -> int:
    """The memory of `solve` for data of so many points, whose signal at b=0 is about one."""
    tiles, dual = len(tile_places(region)[1]) + 1, _dual_form(space, prior, tolerance**2)[0].itemsize
    return LANES * tiles * ((8 * PRIMALS + dual * TERMS) * (len(space.nodes.points) + 1) + 8 * points)


def _schedules(tiles: Tiles, slabs: int) -> tuple[list[Array], list[Array]]:
    """Two rounds of steps, each with a list for every slab of rows. The result does not depend on the slabs.

    A tile's dual step follows the primal step of the tile below it at once, while both are in cache, so an iteration
    passes over memory once. Only the primal steps at the slabs' ends have to be taken beforehand.
    """
    rows, columns = tiles.rows, tiles.columns
    slab_of = np.searchsorted(rows, rows) * slabs // len(rows)
    ends, sweeps = [], []
    for own in (np.flatnonzero(slab_of == slab) for slab in np.unique(slab_of)):
        is_end = np.isin(rows[own], rows[own[[0, -1]]])
        ends.append(np.array([(PRIMAL_STEP, tile) for tile in own[is_end]]))
        steps = [(rows[tile], columns[tile], PRIMAL_STEP, tile) for tile in own[~is_end]]
        steps += [(rows[tile] + 1, columns[tile], DUAL_STEP, tile) for tile in own]
        sweeps.append(np.array([step[2:] for step in sorted(steps)]))
    return ends, sweeps


class PrimalDual:
    """Minimises ½‖Eρ − d‖² + α‖∇ρ − v‖₁ + 2α‖(∇v + ∇vᵀ)/2‖₁ over a real, symmetric ρ and over v.

    The method is that of Chambolle and Pock, over-relaxed. Where EᵀE is diagonal in x and q, the data
    term's proximal map is exact. Otherwise the diagonal W of `Samples` lies above EᵀE, and adding W − EᵀE to
    the metric gives the same map with a target that moves. The optimum and the steps stay the same.
    """

    def __init__(self, space: Space, region: Mask, samples: Samples, prior: Prior, start: Floats, enough: float = 0):
        """`start` is ρ, by pixel and node. `enough` is the result of `iterate` at which the caller will stop."""
        self.tiles = tiles = Tiles.covering(region)
        nodes, count, self._moving_target = space.nodes, len(tiles.rows), samples.moving_target
        taus, sigmas = step_sizes(prior, space.name)
        weights = nodes.weights * [all(prior.scales[axis] for axis in axes) for axes in TERM_AXES]
        matrix = space.matrices(samples.points).analysis
        shape, (dtype, unit) = (count + 1, len(nodes.points) + 1), _dual_form(space, prior, enough / len(start))
        self.problem = Problem(
            aligned_zeros(*shape, PRIMALS),
            aligned_zeros(*shape, PRIMALS),
            aligned_zeros(*shape, TERMS, dtype=dtype),
            np.float32(unit),
            tiles.pack(samples.values, aligned_zeros(count, len(samples.points))),
            tiles.pack(start @ matrix.T, aligned_zeros(count, len(samples.points))),
            tiles.pack(samples.weights, aligned_zeros(count)),
            as_floats(samples.counts / pair_size(samples.points)),
            tiles.links,
            tiles.weights,
            nodes.links,
            as_floats(weights**2 * [sigmas[len(axes) - 1] / unit for axes in TERM_AXES]),
            as_floats(np.divide(1, weights**2, out=np.zeros_like(weights), where=weights > 0)),
            space.grouped(samples.points),
            tuple(np.float32(scale) for scale in prior.scales),
            (np.float32(prior.alpha / unit), np.float32(SECOND_ORDER_RATIO * prior.alpha / unit)),
            (np.float32(taus[0]), np.float32(taus[1])),
            np.float32(_RELAXATION),
        )
        tiles.pack(start, self.problem.primal[:-1, :-1, RHO])
        self._slabs = 0
        self._moves = np.zeros((count, 4))
        self._metric = taus[0] / np.concatenate([taus, sigmas / unit**2])

    @property
    def rho(self) -> Floats:
        """By pixel and node."""
        return self.tiles.unpack(self.problem.primal[:-1, :-1, RHO])

    def iterate(self) -> float:
        """The squared length of the step of ρ, v and both duals, each over its step size, in the units of ρ.

        This is the residual of the conditions for a saddle point: it is zero there and nowhere else.
        """
        problem = self.problem
        if self._moving_target is not None:
            self.tiles.pack(self._moving_target(self.tiles.unpack(problem.signal)), problem.target)
        # The last slices of a scan are given more threads as they go.
        if self._slabs != (slabs := threads()):
            self._slabs, self._rounds = slabs, _schedules(self.tiles, slabs)
            places = problem.factors.rho_at + len(problem.node_links) + TERMS
            self._work = [aligned_zeros(places) for _ in self._rounds[0]]
        for schedules in self._rounds:
            parts = list(zip(schedules, self._work, strict=True))
            parallel_map(lambda part: sweep(problem, part[0], part[1], self._moves), parts)
        return float(self._moves.sum(axis=0) @ self._metric)


def solve(space: Space, region: Mask, samples: Samples, prior: Prior, start: Floats, stop: Stop, at: Array) -> Solution:
    """The signal at the points `at`, once the residual is below the tolerance times the norm of the samples."""
    norm_squared = float(np.square(samples.values).sum(dtype=float))
    solver = PrimalDual(space, region, samples, prior, start, stop.tolerance**2 * norm_squared)
    iterations, converged = 0, False
    while iterations < stop.max_iterations and not converged:
        iterations, converged = iterations + 1, stop.reached(solver.iterate(), norm_squared)
    return Solution(solver.rho @ space.matrices(at).analysis.T, iterations, converged, stop.changes or ())
