"""Real 3-D Fourier transforms in float32, with ducc0 when it is installed and SciPy otherwise.

A transform is split into planes (axes 1 and 2) and columns (axis 0), each done a slab at a time.
A solver can then do its own arithmetic on a slab between two transforms, while the slab is still in
cache: a convolution passes over memory three times instead of seven.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .arrays import Floats, Shape
from .runtime.threads import for_slabs

try:
    from ducc0 import fft as _ducc
except ImportError:
    _ducc = None

Spectrum: TypeAlias = NDArray[np.complex64]
Response: TypeAlias = Floats | Callable[[slice], Floats]
"""A real transfer function on the half spectrum, or a function that gives `response[:, rows]`."""

_UNSCALED, _DIVIDE_BY_N = 0, 2


def backend() -> str:
    return "scipy" if _ducc is None else "ducc0"


def fast_shape(shape: Shape, margin: int | Shape = 0) -> Shape:
    """At least `margin` longer on every axis, with small prime factors. A single slice stays one."""
    margins = (margin,) * len(shape) if isinstance(margin, int) else margin
    return tuple(
        1 if n == 1 else int(scipy.fft.next_fast_len(n + extra, real=True))
        for n, extra in zip(shape, margins, strict=True)
    )


def half_shape(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] // 2 + 1)


def empty_spectrum(shape: Shape) -> Spectrum:
    return np.empty(half_shape(shape), np.complex64)


def parseval_weights(shape: Shape) -> Floats:
    """Weights along the last axis that turn a sum over the half spectrum into a sum over voxels."""
    weights = np.full(shape[-1] // 2 + 1, 2 / np.prod(shape), np.float32)
    weights[0] /= 2
    if shape[-1] % 2 == 0:
        weights[-1] /= 2
    return weights


def planes_forward(slab: Floats, out: Spectrum) -> None:
    if _ducc is not None:
        _ducc.r2c(slab, axes=(1, 2), out=out)
    else:
        out[...] = scipy.fft.rfft2(slab, workers=1)


def planes_inverse(slab: Spectrum, length: int, out: Floats | None = None) -> Floats:
    """Undo `planes_forward` for a last axis of `length`. Destroys `slab`."""
    if _ducc is not None:
        return _ducc.c2r(
            slab, axes=(1, 2), lastsize=length, forward=False, inorm=_DIVIDE_BY_N, out=out, allow_overwriting_input=True
        )
    rows = scipy.fft.ifft(slab, axis=1, overwrite_x=True, workers=1)
    planes = scipy.fft.irfft(rows, length, workers=1)
    if out is None:
        return planes
    out[...] = planes
    return out


def columns_forward(rows: Spectrum) -> Spectrum:
    """Transform `spectrum[:, rows]` along axis 0, into a new contiguous array."""
    if _ducc is not None:
        return _ducc.c2c(rows, axes=(0,), inorm=_UNSCALED, out=np.empty(rows.shape, np.complex64))
    return scipy.fft.fft(rows, axis=0, workers=1)


def columns_inverse(rows: Spectrum, out: Spectrum) -> None:
    """Undo `columns_forward`. Destroys `rows`."""
    if _ducc is not None:
        _ducc.c2c(rows, axes=(0,), forward=False, inorm=_DIVIDE_BY_N, out=out)
    else:
        out[...] = scipy.fft.ifft(rows, axis=0, overwrite_x=True, workers=1)


def filter_columns(spectrum: Spectrum, response: Response, shape: Shape) -> None:
    """The middle of a convolution, in place, between `planes_forward` and `planes_inverse`."""

    def columns(rows: slice) -> None:
        block = columns_forward(spectrum[:, rows])
        block *= response(rows) if callable(response) else response[:, rows]
        columns_inverse(block, spectrum[:, rows])

    for_slabs(columns, shape, axis=1)


def forward(volume: Floats) -> Spectrum:
    """The half spectrum, as `scipy.fft.rfftn` gives it."""
    spectrum = empty_spectrum(volume.shape)

    def columns(rows: slice) -> None:
        spectrum[:, rows] = columns_forward(spectrum[:, rows])

    for_slabs(lambda slab: planes_forward(volume[slab], spectrum[slab]), volume.shape)
    for_slabs(columns, volume.shape, axis=1)
    return spectrum


def convolve(volume: Floats, response: Response, out: Floats | None = None, work: Spectrum | None = None) -> Floats:
    """F⁻¹ response F volume. `out` may be `volume`; `work` saves an allocation in a loop."""
    spectrum = empty_spectrum(volume.shape) if work is None else work
    result = np.empty(volume.shape, np.float32) if out is None else out
    for_slabs(lambda slab: planes_forward(volume[slab], spectrum[slab]), volume.shape)
    filter_columns(spectrum, response, volume.shape)
    for_slabs(lambda slab: planes_inverse(spectrum[slab], volume.shape[2], result[slab]), volume.shape)
    return result


def tabulate(response: Callable[[slice], Floats], shape: Shape) -> Floats:
    """Evaluate a response once, for a solver that applies it many times."""
    table = np.empty(half_shape(shape), np.float32)

    def fill(rows: slice) -> None:
        table[:, rows] = response(rows)

    for_slabs(fill, shape, axis=1)
    return table


def reciprocal(denominator: Floats) -> Floats:
    """1 / denominator, and 0 where that is 0: the pseudo-inverse of a diagonal operator."""
    with np.errstate(divide="ignore"):
        inverse = np.float32(1) / denominator
    inverse[denominator == 0] = 0
    return inverse


def symmetric_response(stencil: Floats, shape: Shape) -> Floats:
    """Compute the transfer function of a small centred stencil that is the same at x and at −x."""
    if not all(np.allclose(stencil, np.flip(stencil, axis), atol=1e-7) for axis in range(3)):
        # Cosines along each axis do not span it.
        wrapped = np.zeros(shape, np.float32)
        places = ((np.arange(n) - n // 2) % length for n, length in zip(stencil.shape, shape, strict=True))
        np.add.at(wrapped, np.ix_(*places), stencil)
        return np.ascontiguousarray(forward(wrapped).real)
    response = stencil
    for axis in (2, 1, 0):
        reach = stencil.shape[axis] // 2
        frequencies = np.arange(half_shape(shape)[axis]) / shape[axis]
        cosines = np.cos(2 * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1)))
        response = np.tensordot(cosines.astype(np.float32), response, (1, 2))
    return np.ascontiguousarray(response)
