"""One slice, from its samples to the signal on the whole lattice."""

import numpy as np

from distrecon.families.dsi.methods.qspace.lattice import Lattice
from distrecon.numerics.arrays import Mask, Vector
from distrecon.numerics.vectors import Stop

from ..settings import TgvSettings
from .first_guess import first_guess
from .noise import noise_for
from .samples import Samples
from .solver import Prior, Solution, solve, state_bytes
from .spaces import Space

# A step of the lattice against one of the image. Phantoms do a little better with less, and real scans worse.
_DIFFUSION_SCALE = 0.5
# That the first guess assumes, against the b=0 signal. More would shrink it to nothing.
_MOST_NOISE = 0.3


def prior_of(settings: TgvSettings, pixel_size_mm: Vector) -> Prior:
    """α must have been chosen."""
    image = np.sqrt(np.prod(pixel_size_mm)) / np.asarray(pixel_size_mm) * (settings.prior != "diffusion")
    return Prior(float(settings.alpha), (*image, *[_DIFFUSION_SCALE * (settings.prior != "image")] * 3))


def reconstruct_slice(
    lattice: Lattice, region: Mask, samples: Samples, settings: TgvSettings, pixel_size_mm: Vector, coverage: float
) -> Solution:
    """By pixel of the region and by point of the lattice. `coverage` is that of `noise.alpha_for`."""
    if settings.method == "standard":
        signal = np.zeros((len(samples.values), len(lattice.points)), np.float32)
        signal[:, lattice.index(samples.points)] = samples.values
        return Solution(signal, 0, True)
    space, prior = Space.of(settings.space, lattice.all_points), prior_of(settings, pixel_size_mm)
    start = first_guess(space, lattice.all_points, samples, min(noise_for(prior.alpha, coverage), _MOST_NOISE))
    stop = Stop(settings.tolerance, settings.max_iterations, [])
    return solve(space, region, samples, prior, start, stop, lattice.points)


def slice_bytes(lattice: Lattice, regions: Mask, points: int, settings: TgvSettings, pixel_size_mm: Vector) -> int:
    """The most that `reconstruct_slice` needs for any of some regions, with samples at so many points."""
    pixels = int(regions.sum(axis=(1, 2)).max())
    signals = 4 * pixels * (2 * points + len(lattice.points))
    if settings.method == "standard":
        return signals
    space, nodes = Space.of(settings.space, lattice.all_points), len(Space.of("r", lattice.all_points).nodes.points)
    prior = prior_of(settings, pixel_size_mm)
    state = max(state_bytes(space, region, points, prior, settings.tolerance) for region in regions if region.any())
    return signals + state + 2 * 4 * pixels * len(space.nodes.points) + 8 * 8 * nodes * len(lattice.points)
