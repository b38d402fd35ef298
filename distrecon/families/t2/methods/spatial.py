"""The spatial priors: their links, their weights, and how far they reach.

They act on distributions that are divided by the voxel's brightness, so coil shading and proton density are no
edges. A voxel's data then weigh by its squared brightness, as they did before the division.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Vector

from . import bregman
from .basis import Model
from .neighbours import Graph, closeness
from .nnls import Fits
from .voxelwise import brightness, has_signal, noise_level

# A factor and the power of the noise, for four equal neighbours. Tuned on several phantoms, SNRs and a real slice.
_AUTOMATIC = {"l2": (500.0, 2), "l1": (0.15, 1), "hybrid": (40.0, 1)}
_PAPER_FACTOR = 1000
# Decays differ by an edge once they are this many noise levels apart, and by this much more than partial volume does.
_EDGE_NOISE, _EDGE_CONTRAST = 6.0, 0.04
_EDGE_FEATURES = 4
# Weaker links would only make denormal numbers, which are slow.
_FAR = 20
# One sweep for each Bregman update is stable while relaxation < 4 / overshoot − 2.
_L1_PACE = bregman.Pace(overshoot=1.1, threshold=0.1, relaxation=1.4)
_L2_PACE = bregman.Pace(overshoot=1.75)


class Levels(NamedTuple):
    """Medians over a sample of the scan's voxelwise fits. All blocks use the same."""

    noise: float
    """An echo's standard deviation."""
    brightness: float
    mu: float

    @classmethod
    def of(cls, signals: Floats, fits: Fits, model: Model) -> "Levels":
        """Where a mask is mostly air, its noise is still the median, but its brightness is not."""
        noise = noise_level(fits.misfit, model)
        tissue = has_signal(signals, fits, model, float(np.median(noise)))
        if not tissue.any():
            return cls(float(np.median(noise)), float(np.median(noise)), 0.0)
        levels = (noise, brightness(fits.distribution, model), fits.mu)
        return cls(*(float(np.median(values[tissue])) for values in levels))

    @property
    def relative_noise(self) -> float:
        return self.noise / self.brightness if self.brightness else 1.0


def choose_weight(rule: str, kind: str, levels: Levels, voxel_size_mm: Vector, axes: tuple[int, ...]) -> float:
    """μ_S by the rule "paper" or "auto". With more neighbours, "auto" gives each less."""
    if rule == "paper":
        return _PAPER_FACTOR * levels.mu
    factor, power = _AUTOMATIC[kind]
    pairs = float(np.sum(closeness(voxel_size_mm, axes) ** _norm(kind)))
    return factor * levels.relative_noise**power * 2 / max(pairs, 1)


def _norm(kind: str) -> int:
    return 1 if kind == "l1" else 2


@dataclass(frozen=True)
class Prior:
    kind: str
    weight: float
    levels: Levels
    tolerance: float
    limit: int

    def solve(
        self, signals: Floats, fits: Fits, rows: Array, model: Model, graph: Graph
    ) -> tuple[int, bool, list[float]]:
        """Replace the voxelwise distributions of `rows`, the graph's voxels.

        Gives the sweeps, whether they sufficed, and the change that each made.
        """
        signals, start = signals[rows], fits.distribution[rows]
        scale = brightness(start, model)[:, None]
        signals /= scale
        start /= scale
        weights = (scale[:, 0] / self.levels.brightness) ** 2
        voxels = bregman.Voxels(signals, fits.angle[rows], fits.mu[rows], weights, start)
        links = np.empty(graph.neighbours[graph.reds :].shape, np.float32)
        links[...] = self.weight * graph.closeness ** _norm(self.kind)
        if self.kind == "hybrid":
            links *= likeness(start, model, graph, self.levels.relative_noise)
        pace = _L1_PACE if self.kind == "l1" else _L2_PACE
        solution = bregman.solve(model, graph, voxels, links, pace, self.tolerance, self.limit)
        fits.distribution[rows] = np.multiply(solution.distribution, scale, out=start)
        return solution.iterations, solution.converged, solution.changes


def likeness(distribution: Floats, model: Model, graph: Graph, noise: float) -> Floats:
    """The hybrid's share of each link: 1 within a tissue, and next to nothing across an edge.

    Fitted decays show an edge far better than distributions do. They are compared at 180°, so B1 makes none.
    """
    left, values, _ = np.linalg.svd(model.exponentials, full_matrices=False)
    features: Array = distribution @ (left * values)[:, :_EDGE_FEATURES].astype(np.float32)
    ratio = graph.distances(features) / np.float32(math.hypot(_EDGE_NOISE * noise, _EDGE_CONTRAST))
    return np.nan_to_num(np.exp(-np.minimum(ratio**2, _FAR)))
