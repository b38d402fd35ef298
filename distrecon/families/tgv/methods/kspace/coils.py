"""What the receiver adds to the image: correlated noise, the coils' sensitivities, and an uneven intensity."""

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from distrecon.numerics.arrays import Array, Floats, Mask, as_floats

LEAST_CALIBRATION_LINES = 12
_CALIBRATION, _WINDOW = 24, 6
_LEAST_SINGULAR_SHARE = 0.01
_POWER_ITERATIONS = 8
# As a share of the field of view.
_GAIN_WIDTH = 0.02
_GAIN_RANGE = 20


def whitening(covariance: Array) -> tuple[Array, float]:
    """A matrix that makes the coils' noise independent and equal, and the level that each real part then has.

    That is the mean level of the coils, so that images keep their scale. Dead or copied channels are dropped.
    """
    powers, vectors = np.linalg.eigh(covariance)
    mean = powers.mean()
    if not mean > 0:
        return np.eye(len(powers), dtype=np.complex64), 0.0
    live = powers > 1e-6 * mean
    matrix = (vectors[:, live] * np.sqrt(mean / powers[live])) @ vectors[:, live].conj().T
    return matrix.astype(np.complex64), float(np.sqrt(mean / 2))


def central_lines(lines: Mask) -> int:
    """How many lines around the centre of k-space are there with no gap, as many below as from it upwards."""
    middle = lines.shape[-1] // 2
    both = lines[middle : 2 * middle] & lines[:middle][::-1]
    return 2 * int(np.cumprod(both).sum())


def estimate_sensitivities(coil_images: Array, lines: Mask, noise: float) -> Array:
    """Unit vectors by coil, x and y, from the centre of k-space: ESPIRiT, with one map.

    The small windows of k-space span a subspace. In image space its projector is a matrix for each
    pixel, whose leading eigenvector is the coils' sensitivity there.
    """
    count, *shape = coil_images.shape
    if count == 1:
        return np.ones_like(coil_images)
    sizes = (min(_CALIBRATION, shape[0]), min(_CALIBRATION, central_lines(lines)))
    along_x, along_y = (_waves(np.arange(size) - size // 2, n) for size, n in zip(sizes, shape, strict=True))
    centre = along_x.conj().T @ coil_images @ along_y.conj() / np.float32(np.sqrt(np.prod(shape)))

    width = min(_WINDOW, min(sizes) // 3 + 1)
    windows = sliding_window_view(centre, (width, width), axis=(1, 2)).transpose(1, 2, 0, 3, 4)
    windows = windows.reshape(-1, count * width**2)
    # The right singular vectors, from the strongest down. Those that are kept are far above the rounding of a square.
    is_tall = len(windows) >= windows.shape[1]
    narrow = windows if is_tall else windows.T
    powers, vectors = np.linalg.eigh(np.matmul(narrow.T, narrow.conj(), dtype=complex))
    singular = np.sqrt(np.maximum(powers[::-1], 0))
    floor = max(_LEAST_SINGULAR_SHARE * singular[0], 2**0.5 * noise * np.sqrt(windows.shape).sum())
    basis = vectors.T[::-1][: max(1, np.count_nonzero(singular > floor))]
    # With many coils, the left singular vectors are the smaller problem.
    basis = basis if is_tall else unit_vectors(basis.conj() @ windows, axis=1)[0]
    basis = basis.astype(np.complex64).reshape(-1, count, width, width)

    # The projector varies so slowly that a grid of 2·width − 1 points holds all of it.
    coarse = scipy.fft.ifft2(basis, (2 * width - 1,) * 2).transpose(2, 3, 1, 0)
    series = scipy.fft.fftshift(scipy.fft.fft2(coarse @ coarse.conj().swapaxes(2, 3), axes=(0, 1)), (0, 1))
    to_x, to_y = (_waves(np.arange(1 - width, width), n) for n in shape)

    # Starting from blurred images gives the maps the object's smooth phase.
    taper = np.outer(*(np.hanning(size + 2)[1:-1] for size in sizes)).astype(np.float32)
    maps = np.ascontiguousarray((along_x @ (centre * taper) @ along_y.T).transpose(1, 2, 0))
    for column, partial in zip(maps, np.tensordot(to_x, series, 1), strict=True):
        projectors = np.tensordot(to_y, partial, 1)
        for _ in range(_POWER_ITERATIONS):
            column[...] = unit_vectors((projectors @ column[..., None])[..., 0], axis=1)[0]
    return np.ascontiguousarray(maps.transpose(2, 0, 1))


def _waves(frequencies: Array, length: int) -> Array:
    return np.exp(2j * np.pi * np.outer(np.arange(length) - length // 2, frequencies) / length).astype(np.complex64)


def unit_vectors(coils: Array, axis: int = 0) -> tuple[Array, Floats]:
    """The vectors over their lengths, or zero; and the lengths."""
    lengths = np.sqrt(np.square(np.abs(coils), dtype=float).sum(axis=axis, keepdims=True))
    return (coils / np.where(lengths > 0, lengths, 1)).astype(np.complex64), as_floats(lengths.squeeze(axis))


def intensity_field(image: Floats, body: Floats, across: int) -> Floats:
    """The smooth b that brings b·`body` nearest to `image`, in each slice across an axis."""
    sigma = [max(1, _GAIN_WIDTH * n) * (axis != across) for axis, n in enumerate(image.shape)]
    body = body.astype(float)
    above, below = (scipy.ndimage.gaussian_filter(product, sigma) for product in (image * body, body**2))
    # Where the body coil saw nothing, the field falls back on its mean.
    pull = 1e-4 * below.max()
    return as_floats((above + pull * above.sum() / below.sum()) / (below + pull))


def relative_gain(gain: Floats, mask: Mask) -> Floats:
    """With a median of one in the mask, and kept away from zero."""
    return as_floats(np.clip(gain / np.median(gain[mask & (gain > 0)]), 1 / _GAIN_RANGE, _GAIN_RANGE))
