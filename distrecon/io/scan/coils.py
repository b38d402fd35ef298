"""Combines receive coils by the phase offsets that their echoes show.

This is MCPC-3D-S: Eckstein et al., Computationally efficient combination of multi-channel phase data from
multi-echo acquisitions (ASPIRE). Coils are read one at a time.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from distrecon.errors import InputError
from distrecon.io.grid import Grid
from distrecon.io.staged import VolumeFile, staging_folder
from distrecon.io.volumes import WHOLE, Image
from distrecon.numerics.arrays import Array, Floats, Shape
from distrecon.numerics.runtime.threads import check_cancelled, parallel_map, threads

from .echoes import Scan

# The smoothing falls by 1/e over this many of a voxel's shortest sides.
_REACH = 1.5
_INTEGRATION_STEPS = 4
# In radians. Smoothing loses little to a smaller step between slices.
_LEAST_JUMP = 1.0
_TINY = np.finfo(np.float32).tiny

Frames = Callable[[int, int], Iterator[Array]]
"""The complex frames of a coil and an echo."""


def coil_after_coil(scan: Scan) -> Scan:
    """Describe the scan as if its coils were further echoes, in an image each."""
    name, count = scan.leading[0].name, len(scan.coils)
    if len(scan.parts) == 1 or scan.n_echoes == 1 or not scan.echo_times_ms:
        lack = "no phase" if len(scan.parts) == 1 else "one echo" if scan.n_echoes == 1 else "no --echo-times"
        raise InputError(
            f"{name}: the scan has {count} uncombined coils and {lack}. The coils' own phases are found from two "
            "or more echoes of known times. Without them, use the scanner's combined images"
        )
    parts = {part: [image for coil in scan.coils for image in coil[part]] for part in scan.parts}
    return replace(scan, parts=parts, n_echoes=count * scan.n_echoes, coils=(), axes_given=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Combined(Image):
    """The complex frames of one echo, which are summed up coil by coil."""

    file: VolumeFile

    def volumes(self, numbers: Sequence[int] | None = None) -> Iterator[Array]:
        for number in range(self.count) if numbers is None else numbers:
            yield next(self.file.pieces(WHOLE, range(number, number + 1)))[..., 0]


def combined(scan: Scan, read: Callable[[int, int], Any], largest: float) -> Scan:
    """Combine a scan's coils. `read` gives an echo and frame of `coil_after_coil`, whose peak is about `largest`."""
    # Products of signals must stay within single precision, whatever their scale.
    scale = np.float32(largest or 1)

    def frames(coil: int, echo: int) -> Iterator[Array]:
        for frame in range(scan.n_frames):
            volume = read(coil * scan.n_echoes + echo, frame)
            signal, magnitude = np.empty(scan.grid.shape, np.complex64, order="F"), volume.magnitude / scale
            with np.errstate(invalid="ignore"):
                signal.real, signal.imag = magnitude * np.cos(volume.phase), magnitude * np.sin(volume.phase)
                if not np.isfinite(signal.sum()):
                    signal[~np.isfinite(signal)] = 0
            yield signal

    dtype, images = np.dtype(np.complex64), []
    folder = staging_folder(dtype.itemsize * math.prod(scan.grid.shape) * scan.n_frames * scan.n_echoes)
    for image in scan.leading:
        header: dict[str, Any] = image.header() | {"dtype": dtype, "slope": float(scale), "intercept": 0.0}
        images.append(_Combined(**header, file=VolumeFile(scan.grid.shape, dtype, folder)))
    _combine(frames, len(scan.coils), scan.echo_times_ms, images)
    return replace(scan, parts={"mag": list(images), "phase": list(images)}, coils=())


def _combine(frames: Frames, n_coils: int, echo_times_ms: Sequence[float], out: Sequence[_Combined]) -> None:
    """Write Σ conj(s)·S / √Σ|s|², summed over the coils, into an image for each echo.

    A coil's signal is S = m·s·exp(iωt). The sum of S₂·conj(S₁) over the coils is free of their phases, and gives ω.
    S₁·exp(−iωt₁), smoothed, then gives s up to a factor that all coils share. The first frame's s serves every echo
    and frame, so an error in it costs a little signal, and leaves the phase's change with time as it is.
    """
    grid, first = out[0].grid, echo_times_ms[0]
    # Going back to t = 0 from two echoes that are late and close would multiply their noise.
    partner = next((echo for echo, time in enumerate(echo_times_ms) if time >= 1.5 * first), len(out) - 1)
    second = echo_times_ms[partner]
    product = np.zeros(grid.shape, np.complex64, order="F")
    steps: list[Any] = [0, 0, 0]
    for coil in range(n_coils):
        early, late = parallel_map(next, [frames(coil, 0), frames(coil, partner)])
        product += late * early.conj()
        steps = [total + step for total, step in zip(steps, _plane_steps(early), strict=True)]
    rewind = np.exp(np.complex64(-1j * first / (second - first)) * _field_phase(product))
    # Smoothing would cancel a phase that all coils share and that jumps between slices, so it is taken out first.
    shared = np.ones(grid.shape, np.complex64, order="F")
    for axis, field_steps in enumerate(_plane_steps(np.sqrt(np.abs(product)) * rewind)):
        jumps = np.angle(steps[axis] * field_steps)
        np.moveaxis(shared, axis, 2)[...] *= np.exp(-1j * np.cumsum([0, *jumps * (np.abs(jumps) > _LEAST_JUMP)]))
    rewind *= shared
    power = np.zeros(grid.shape, np.float32, order="F")

    links = [np.zeros_like(link) for link in _links(product)]

    def add(coil: int) -> None:
        earliest = frames(coil, 0)
        start = next(earliest)
        sensitivity = _smooth(start * rewind, grid)
        for total, link in zip(links, _links(sensitivity), strict=True):
            total += link
        weight = sensitivity.conj() * shared
        np.add(power, weight.real**2 + weight.imag**2, out=power)

        def add_echo(echo: int) -> None:
            for frame, signal in enumerate(frames(coil, echo) if echo else itertools.chain([start], earliest)):
                check_cancelled()
                out[echo].file.write(frame, weight * signal + (next(out[echo].volumes([frame])) if coil else 0))

        parallel_map(add_echo, range(len(out)))

    for coil in range(n_coils):
        add(coil)
    scale = np.divide(1, np.sqrt(power), out=np.zeros_like(power), where=power > 0)
    # The phase that the estimates share bends at the head's edge and at vessels. Without it, the phase at t = 0 is as
    # smooth as the coils' own, which a fit of the field may rely on.
    scale = scale * np.exp(np.complex64(1j) * _integrate(links, grid.shape))
    for image in out:
        for frame, total in enumerate(image.volumes()):
            image.file.write(frame, total * scale)


def _links(signal: Array) -> Iterator[Array]:
    """Multiply each voxel by the conjugate of its neighbour, along each axis in turn, with that axis first."""
    for axis in range(3):
        planes = np.moveaxis(signal, axis, 0)
        yield planes[1:] * planes[:-1].conj()


def _plane_steps(signal: Array) -> list[Array]:
    """Compute the inner product of each plane with the one before it, along each axis."""
    return [link.sum(axis=(1, 2)).astype(complex) for link in _links(signal)]


def _smooth(signal: Array, grid: Grid) -> Array:
    """Average each voxel's neighbours. The voxel itself is left out, or its noise would brighten the first echo."""
    sizes = grid.voxel_size_mm
    shortest = sizes[np.array(grid.shape) > 1].min(initial=sizes.max())
    smooth, own_share = signal, 1.0
    for axis, size in enumerate(sizes):
        reach = _REACH * shortest / size
        half = min(int(4 * reach), grid.shape[axis] - 1)
        kernel = np.exp(-np.abs(np.arange(-half, half + 1)) / reach)
        smooth = scipy.ndimage.convolve1d(smooth, kernel / kernel.sum(), axis, np.empty_like(signal), mode="constant")
        own_share /= float(kernel.sum())
    return smooth - own_share * signal


def _field_phase(signal: Array) -> Floats:
    """Find a phase without wraps that differs from the signal's by a smooth function.

    Counting whole turns would be exact, but one wrong turn would put a jump into every coil's weight.
    """
    phase = _integrate(_links(signal / np.sqrt(np.abs(signal) + _TINY)), signal.shape)
    return phase + np.float32(np.angle((signal * np.exp(-1j * phase)).sum(dtype=complex)))


def _integrate(links: Iterable[Array], shape: Shape) -> Floats:
    """Minimise Σ w·(∇u − phase differences)² by Poisson solves, with w near 0 in air and 1 in tissue."""
    steps = []
    for link in links:
        strength = np.abs(link)
        steps.append((np.angle(link), np.minimum(strength / (strength.sum() / max(link.size, 1) + _TINY), 1)))
    x, y, z = np.ix_(*((4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2).astype(np.float32) for n in shape))
    poisson = x + y + z
    poisson[0, 0, 0] = np.inf
    phase = np.zeros(shape, np.float32, order="F")
    for _ in range(_INTEGRATION_STEPS):
        pull = np.zeros_like(phase)
        for axis, (angles, weights) in enumerate(steps):
            misfit = weights * (angles - np.diff(np.moveaxis(phase, axis, 0), axis=0))
            np.moveaxis(pull, axis, 0)[1:] += misfit
            np.moveaxis(pull, axis, 0)[:-1] -= misfit
        phase += scipy.fft.idctn(scipy.fft.dctn(pull, workers=threads()) / poisson, workers=threads())
    return phase
