"""The spherical mean S, which leaves harmonic fields unchanged."""

import numpy as np

from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Shape, Vector
from distrecon.numerics.morphology import sphere

from .shear import AXIS_PAIRS, inverse_metric


def ball(radius_mm: float, voxel_size_mm: Vector, shape: Shape) -> Floats:
    """The stencil of S for a grid of `shape`.

    A ball of whole voxels is wider along some axes than others, and would pass part of a field such
    as x² − z². The weights are therefore tilted until the second moments are those of a sphere in the scanner.
    On a sheared grid that includes the mixed moments, for which the ball needs its diagonal neighbours.
    """
    sizes = np.asarray(voxel_size_mm, float)
    inside = sphere(radius_mm, voxel_size_mm, shape)
    reach = np.array(inside.shape) // 2
    metric = inverse_metric(voxel_size_mm)
    sheared = [(a, b) for a, b in AXIS_PAIRS if metric[a, b] and reach[a] and reach[b]]
    if sheared:
        steps = np.abs(np.indices(inside.shape).T - reach).T
        inside |= (steps.max(axis=0) <= 1) & (steps.sum(axis=0) <= 2)
    places = (np.argwhere(inside) - reach) * sizes
    squares = (places**2 / np.diag(metric))[:, reach > 0]
    weights = np.ones(len(squares))
    if squares.shape[1] > 1:
        mixed = (places[:, a] * places[:, b] - metric[a, b] * squares[:, 0] for a, b in sheared)
        contrasts = np.column_stack([squares[:, 1:] - squares[:, :1], *mixed]) / squares.max()
        for _ in range(50):
            # Newton's method on the convex function Σ exp(contrasts · tilt).
            change = contrasts @ np.linalg.solve(contrasts.T * weights @ contrasts, weights @ contrasts)
            weights *= np.exp(-change / max(1, np.abs(change).max()))
            if np.abs(change).max() < 1e-9:
                break
    stencil = np.zeros(inside.shape, np.float32)
    stencil[inside] = weights / weights.sum()
    return stencil


def high_pass(stencil: Floats, shape: Shape) -> Floats:
    """The transfer function of δ − S."""
    response = 1 - fft.symmetric_response(stencil, shape)
    response[0, 0, 0] = 0
    return response
