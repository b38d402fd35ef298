"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .vectors import Stop, combine, dot

Operator = Callable[[Floats], Floats]


class Iterate(NamedTuple):
    x: Floats
    iterations: int
    converged: bool


def conjugate_gradient(
    apply: Callable[..., Floats],
    residual: Floats,
    precondition: Operator | None,
    stop: Stop,
    *,
    start: Floats | None = None,
    split: bool = False,
) -> Iterate:
    """Solve A x = b for a symmetric, positive semi-definite A, given `apply(p)` = A p.

    `residual` is b − A·`start`. Both are updated in place, so a caller whose b then changes can add
    that change to the residual and call again: a warm start that costs no product with A.

    With `split`, `precondition` is the exact inverse of a matrix P, and the call is `apply(p, Pp)`.
    P p follows from the recurrence for free, which helps when A − P is much cheaper than A.
    """
    x = np.zeros_like(residual) if start is None else start
    direction = np.zeros_like(residual)
    images = (np.zeros_like(residual),) if split else ()
    previous = np.inf
    for iteration in range(1, stop.max_iterations + 1):
        preconditioned = residual if precondition is None else precondition(residual)
        current = dot(residual, preconditioned)
        if current <= 0:
            return Iterate(x, iteration - 1, True)
        length_squared = combine(1, preconditioned, current / previous, direction)
        for image in images:
            combine(1, residual, current / previous, image)
        product = apply(direction, *images)
        curvature = dot(direction, product)
        if curvature <= 0:
            # Only rounding is left in the residual.
            return Iterate(x, iteration - 1, True)
        step = current / curvature
        norm_squared = combine(step, direction, 1, x)
        combine(-step, product, 1, residual)
        if stop.reached(step**2 * length_squared, norm_squared):
            return Iterate(x, iteration, True)
        previous = current
    return Iterate(x, stop.max_iterations, False)
