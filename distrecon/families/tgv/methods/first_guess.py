"""A first guess of ρ. The primal-dual method is slow to fill q-space from nothing: this halves the iterations."""

import numpy as np

from distrecon.numerics.arrays import Array, Floats, as_floats

from .samples import Samples
from .spaces import Space, pair_size

# A third round fits the noise.
_ROUNDS = 2


def first_guess(space: Space, lattice: Array, samples: Samples, noise: float) -> Floats:
    """By pixel and node: the linear estimate of least error, if each displacement has a variance of its own.

    The variances begin as a power of the distance, and are then the mean squares over the slice.
    """
    propagators = Space.of("r", lattice)
    analysis, synthesis = propagators.matrices(samples.points)
    moments = (samples.values.T @ samples.values).astype(float) / len(samples.values)
    errors = np.diag(noise**2 * pair_size(samples.points) / samples.counts)

    variances = (1.0 + (propagators.nodes.points**2).sum(axis=1)) ** -3
    variances *= np.trace(moments) / np.einsum("pn,n,np->", analysis, variances, synthesis)
    for _ in range(_ROUNDS):
        spread = variances[:, None] * synthesis
        estimate = np.linalg.solve((analysis @ spread + errors).T, spread.T).T
        variances = np.sum(estimate @ moments * estimate, axis=1)
    if space.name == "q":
        estimate = propagators.matrices(space.nodes.points).analysis @ estimate
    return samples.values @ as_floats(estimate.T)
