"""The phase of each shot, which motion under the diffusion gradients makes different every time."""

import numpy as np
import scipy.fft

from distrecon.numerics.arrays import Array

# Of the Gaussians that are tried, in pixels.
_WIDTHS = (0.8, 1.5, 3.0, 6.0)
_MARGIN = 12


def unit_phase(image: Array) -> Array:
    size = np.abs(image)
    phase = image * (1 / np.maximum(size, 1e-30))
    phase[size <= 1e-30] = 1
    return phase


class PhaseFilter:
    """Estimates e^iφ of an image from each pixel's neighbours, without the pixel itself.

    A pixel's own noise would turn the phase towards itself, and bring back the floor of a magnitude
    image. Leaving it out also lets the data choose the width: the best one leaves the largest real part.
    """

    def __init__(self, shape: tuple[int, ...]):
        self._padded = tuple(scipy.fft.next_fast_len(n + _MARGIN) for n in shape)
        offsets = [np.fft.fftfreq(n, 1 / n) for n in self._padded]
        squares = np.add.outer(offsets[0] ** 2, offsets[1] ** 2)
        kernels = [np.exp(-squares / (2 * width**2)) * (squares > 0) for width in _WIDTHS]
        self._responses = scipy.fft.fft2([k / k.sum() for k in kernels]).real.astype(np.float32)

    def __call__(self, image: Array) -> Array:
        spectrum = scipy.fft.fft2(image, self._padded)
        # A ramp of phase moves the peak of k-space, and the filters go with it.
        peak = np.unravel_index(np.argmax(np.abs(spectrum)), self._padded)
        smooth = scipy.fft.ifft(np.roll(self._responses, peak, (1, 2)) * spectrum, axis=1, overwrite_x=True)
        phases = unit_phase(scipy.fft.ifft(smooth[:, : image.shape[0]], overwrite_x=True)[..., : image.shape[1]])
        return phases[np.argmax((phases.reshape(len(phases), -1) @ image.ravel().conj()).real)]
