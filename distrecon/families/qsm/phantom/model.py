"""Simulated scans with a known susceptibility."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.anatomy.head_detailed import DetailedHead, Texture
from distrecon.anatomy.head_phantom import (
    FIELD_OF_VIEW_MM,
    Labels,
    Tissue,
    Waves,
    add_strong_sources,
    draw_tissues,
    voxel_centres,
)
from distrecon.constants import PROTON_MHZ_PER_T
from distrecon.numerics import fft
from distrecon.numerics.arrays import Array, Floats, Mask, Shape, Vector, corner
from distrecon.numerics.runtime.threads import for_slabs, threads

from ..methods.dipole import Dipole, forward_field
from .fibres import fibre_directions, fibre_field
from .scores import nrmse_percent as nrmse_percent

OVERSAMPLING = 2
NUCLEI = tuple(Tissue(label) for label in range(Tissue.CAUDATE, len(Tissue)))

# Susceptibility in ppm against water, signal at TE = 0, and R2* in 1/s at 3 T.
_PROPERTIES = {
    Tissue.AIR: (9.4, 0.0, 0.0),
    Tissue.BONE: (-2.0, 0.05, 300.0),
    Tissue.SCALP: (0.3, 0.85, 45.0),
    Tissue.CSF: (0.0, 0.9, 4.0),
    Tissue.GREY: (0.02, 0.85, 16.0),
    Tissue.WHITE: (-0.03, 0.72, 21.0),
    Tissue.VEIN: (0.35, 0.85, 55.0),
    Tissue.BLEED: (0.8, 0.7, 110.0),
    Tissue.CAUDATE: (0.07, 0.82, 23.0),
    Tissue.PUTAMEN: (0.08, 0.82, 27.0),
    Tissue.PALLIDUM: (0.18, 0.76, 42.0),
    Tissue.THALAMUS: (0.02, 0.78, 20.0),
    Tissue.RED_NUCLEUS: (0.12, 0.76, 33.0),
    Tissue.SUBSTANTIA_NIGRA: (0.15, 0.76, 37.0),
    Tissue.DENTATE: (0.11, 0.78, 31.0),
}
_CHI, _DENSITY, _R2STAR = np.array([_PROPERTIES[tissue] for tissue in Tissue], np.float32).T
# The spread of χ within a tissue of the detailed head, in ppm. Myelin, its orientation and iron all vary.
_TEXTURE = np.zeros(len(Tissue), np.float32)
_TEXTURE[[Tissue.GREY, Tissue.WHITE]] = 0.012
_TEXTURE[list(NUCLEI)] = 0.012 + 0.08 * _CHI[list(NUCLEI)]


def three_compartments(shape: Shape = (240, 240, 154), seed: int = 0) -> tuple[Floats, Mask]:
    """χ in ppm and the mask of a brain with the three values of Bilgic et al. (2013), at 1 mm."""
    labels = draw_tissues(shape, (1, 1, 1), seed)
    values = np.zeros(len(Tissue), np.float32)
    values[Tissue.CSF :] = -0.023
    values[Tissue.CSF], values[Tissue.WHITE] = -0.018, 0.027
    return values[labels], labels >= Tissue.CSF


def noisy_field(chi: Floats, noise_share: float = 0.059, seed: int = 0) -> Floats:
    """The field of χ at 1 mm over the whole grid, with noise of `noise_share` of its norm."""
    field = forward_field(chi, (1, 1, 1), (0, 0, 1))
    noise = np.random.default_rng(seed).standard_normal(chi.shape, np.float32)
    return field + noise * np.float32(noise_share * np.std(field, dtype=np.float64))


@dataclass(frozen=True)
class Head:
    """A gradient-echo scan of a head, before noise."""

    signal: NDArray[np.complex64]
    """Indexed by echo, x, y, z."""
    chi: Floats
    """In ppm, sampled as the signal is; zero outside the brain."""
    brain: Mask
    labels: Labels
    """The `Tissue` that fills a voxel, and 0 where it is mixed."""
    voxel_size_mm: tuple[float, ...]
    tilt_deg: float
    echo_times_ms: tuple[float, ...]
    field_strength_t: float
    bands: int
    """With more than one, slices are taken one after another in each band. Otherwise the scan is 3-D."""

    @property
    def b0_direction(self) -> Array:
        return _rotation(self.tilt_deg)[2]

    @property
    def affine(self) -> Array:
        affine = np.eye(4)
        affine[:3, :3] = _rotation(self.tilt_deg) * self.voxel_size_mm
        affine[:3, 3] = affine[:3, :3] @ ((1 - np.array(self.chi.shape)) / 2)
        return affine

    def frames(self, echo: int, count: int, snr: float, seed: int) -> Iterator[NDArray[np.complex64]]:
        """One echo's noisy frames, under a field that drifts and moves with breathing.

        `snr` is that of the brain's mean signal in the first echo.
        """
        sigma = np.float32(np.abs(self.signal[0][self.brain]).mean() / snr)
        slices = self.chi.shape[2]
        height = np.linspace(1, 0, slices)
        delay = np.arange(slices) * self.bands / slices % 1 * (self.bands > 1)
        for frame in range(count):
            shift_hz = self.field_strength_t / 3 * (0.3 * frame + np.sin(2.1 * (frame + delay)) * height)
            turn = np.exp(2e-3j * np.pi * shift_hz * self.echo_times_ms[echo]).astype(np.complex64)
            noise = np.random.default_rng([seed, echo, frame]).standard_normal((*self.chi.shape, 2), np.float32)
            yield self.signal[echo] * turn + sigma * noise.view(np.complex64)[..., 0]


@dataclass(frozen=True)
class Matter:
    """What a head is made of, on a grid `OVERSAMPLING` times finer than the scan's."""

    chi: Floats
    density: Array
    r2star: Array
    """In 1/s at 3 T."""
    brain: Mask
    labels: Labels


def simulate_head(
    voxel_size_mm: Vector = (1, 1, 1),
    echo_times_ms: Sequence[float] = (4, 12, 20, 28),
    *,
    field_strength_t: float = 3.0,
    tilt_deg: float = 0.0,
    bands: int = 1,
    scale: float = 1.0,
    seed: int = 0,
    detailed: bool = False,
    fibres: bool = False,
) -> Head:
    """Scan a head, shrunk by `scale` (0.08 is a mouse's size).

    The `detailed` head is as hard to map as a real one, and is the one to quote errors on. Otherwise χ is
    nearly constant in each tissue of the plain head, so that a fault stands out. With `fibres`, white matter also has
    a field that no χ explains, as in a real head.

    No solver's operator makes this data. The field is computed on a padded grid of twice the
    resolution, with air, bone and a second-order shim, and only the complex signal is brought to
    the scan's grid, which adds partial volumes and dephasing: by truncating k-space, as Fourier
    encoding does. The coil has an intensity profile and a phase, and each of `bands` simultaneous
    slice groups has a phase of its own.
    """
    sizes = np.asarray(voxel_size_mm, float) / scale
    fine_sizes = sizes / OVERSAMPLING
    fine_shape = tuple(OVERSAMPLING * round(f / s) for f, s in zip(FIELD_OF_VIEW_MM, sizes, strict=True))
    rng = np.random.default_rng([seed, 1])
    if detailed:
        matter = _detailed_matter(fine_shape, fine_sizes, seed)
    else:
        fine_labels = draw_tissues(fine_shape, fine_sizes, seed)
        add_strong_sources(fine_labels, fine_sizes)
        matter = _uniform_matter(fine_labels, fine_sizes, rng)
    field = _field(matter.chi, fine_sizes, _rotation(tilt_deg)[2])
    field = _shimmed(field, matter.brain, voxel_centres(field.shape, fine_sizes))

    brain = _average(matter.brain) == 1
    signal = np.empty((len(echo_times_ms), *brain.shape), np.complex64)
    for echo, time_ms in enumerate(echo_times_ms):
        signal[echo].real = _truncate(_signal(matter, field, field_strength_t * time_ms / 1e3, np.cos))
        signal[echo].imag = _truncate(_signal(matter, field, field_strength_t * time_ms / 1e3, np.sin))
    signal *= _coil(brain.shape, sizes, bands, rng, shading=0.4 if detailed else 0)
    if fibres:
        directions = fibre_directions(voxel_centres(brain.shape, sizes), np.random.default_rng([seed, 5]))
        shift = fibre_field(_average(matter.labels == Tissue.WHITE), directions, sizes, _rotation(tilt_deg)[2])
        for echo, time_ms in enumerate(echo_times_ms):
            signal[echo] *= np.exp(2e-3j * np.pi * PROTON_MHZ_PER_T * field_strength_t * time_ms * shift)
    first = matter.labels[::OVERSAMPLING, ::OVERSAMPLING, ::OVERSAMPLING]
    pure = (_average(matter.labels) == first) & (_average(matter.labels**2) == first**2)
    return Head(
        signal,
        (_average if detailed else _truncate)(matter.chi * matter.brain) * brain,
        brain,
        first * pure,
        tuple(float(size) for size in voxel_size_mm),
        tilt_deg,
        tuple(echo_times_ms),
        field_strength_t,
        bands,
    )


def _uniform_matter(labels: Labels, voxel_size_mm: Vector, rng: np.random.Generator) -> Matter:
    chi = _CHI[labels]
    chi += np.float32(0.006) * Waves(45, rng)(*voxel_centres(labels.shape, voxel_size_mm)) * (labels > Tissue.CSF)
    return Matter(chi, _DENSITY[labels], _R2STAR[labels], labels >= Tissue.CSF, labels)


def _detailed_matter(shape: Shape, voxel_size_mm: Vector, seed: int) -> Matter:
    head = DetailedHead(shape, voxel_size_mm, seed)
    texture = Texture(head.axes, np.random.default_rng([seed, 4]))
    chi, density, r2star = np.empty(shape, np.float32), np.empty(shape, np.float16), np.empty(shape, np.float16)
    brain, labels = np.empty(shape, bool), np.zeros(shape, np.uint8)
    table = np.array([_CHI, _DENSITY, _R2STAR, _TEXTURE]).T[..., None, None, None]

    def draw(slab: slice) -> None:
        mixture = np.tile(table[Tissue.AIR], labels[slab].shape)
        for tissue, box, share in head.layers(slab):
            mixture[:, *box] += share * (table[tissue] - mixture[:, *box])
            labels[slab][box][share > 0.5] = tissue
        chi[slab] = mixture[0] + mixture[3] * texture[slab]
        density[slab], r2star[slab] = mixture[1:3]
        brain[slab] = head.depth(slab) > 0
        # The fluid and the blood outside the brain must not pass for brain.
        labels[slab][~brain[slab] & (labels[slab] >= Tissue.CSF)] = Tissue.SCALP

    for_slabs(draw, shape)
    return Matter(chi, density, r2star, brain, labels)


def _signal(matter: Matter, field: Floats, tesla_seconds: float, part: np.ufunc) -> Floats:
    """The real or imaginary `part`. Phase and R2* both grow with the product of field strength and echo time."""
    signal = np.empty_like(field)

    def fill(slab: slice) -> None:
        decay = np.exp(matter.r2star[slab].astype(np.float32) * np.float32(-tesla_seconds / 3))
        angle = field[slab] * np.float32(2 * np.pi * PROTON_MHZ_PER_T * tesla_seconds)
        signal[slab] = matter.density[slab] * decay * part(angle)

    for_slabs(fill, field.shape)
    return signal


def _rotation(tilt_deg: float) -> Array:
    cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    return np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])


def _average(fine: Array) -> Array:
    for axis in range(3):
        parts = [fine[(slice(None),) * axis + (slice(i, None, OVERSAMPLING),)] for i in range(OVERSAMPLING)]
        fine = sum(parts[1:], parts[0].astype(np.float32))
    return fine / np.float32(OVERSAMPLING**3)


def _truncate(fine: Floats) -> Floats:
    """Keep the centre of k-space, with the coarse voxels centred on the fine ones that they cover."""
    for axis in range(3):
        length = fine.shape[axis] // OVERSAMPLING
        spectrum = np.moveaxis(scipy.fft.rfft(fine, axis=axis, workers=threads()), axis, -1)
        shift = np.exp(1j * np.pi * np.arange(length // 2 + 1) * (OVERSAMPLING - 1) / fine.shape[axis])
        kept = spectrum[..., : len(shift)] * (shift / OVERSAMPLING).astype(np.complex64)
        fine = np.moveaxis(scipy.fft.irfft(kept, length, workers=threads()), -1, axis)
    return np.ascontiguousarray(fine)


def _field(chi: Floats, voxel_size_mm: Vector, b0_direction: Vector) -> Floats:
    shape = fft.fast_shape(chi.shape, tuple(n // 3 for n in chi.shape))
    padded = np.full(shape, _CHI[Tissue.AIR], np.float32)
    padded[corner(chi.shape)] = chi
    # The neck goes on below the grid, which periodic boundaries put at the far end.
    padded[: chi.shape[0], : chi.shape[1], (shape[2] + chi.shape[2]) // 2 :] = chi[:, :, :1]
    fft.convolve(padded, Dipole(shape, voxel_size_mm, b0_direction).kernel, out=padded)
    return padded[corner(chi.shape)].copy()


def _shimmed(field: Floats, brain: Mask, axes: list[Floats]) -> Floats:
    def harmonics(x: Array, y: Array, z: Array) -> list[Array]:
        return [1 + 0 * x, x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]

    sparse = (slice(None, None, 4),) * 3
    points = (axis[::4][index] / 100 for axis, index in zip(axes, np.nonzero(brain[sparse]), strict=True))
    currents = np.linalg.lstsq(np.transpose(harmonics(*points)), field[sparse][brain[sparse]])[0]

    def shim(slab: slice) -> None:
        terms = harmonics(*np.ix_(axes[0][slab] / 100, axes[1] / 100, axes[2] / 100))
        field[slab] -= sum(current * term for current, term in zip(currents, terms, strict=True))

    for_slabs(shim, field.shape)
    return field


def _coil(shape: Shape, voxel_size_mm: Vector, bands: int, rng: np.random.Generator, shading: float) -> Array:
    axes = voxel_centres(shape, voxel_size_mm)
    band_phase = rng.uniform(-np.pi, np.pi, bands)[np.arange(shape[2]) * bands // shape[2]]
    gain = np.exp(0.12 * Waves(320, rng)(*axes))
    # An array of small coils sees the surface better than the centre.
    gain *= 1 + shading * (np.minimum(sum((axis / 80) ** 2 for axis in np.ix_(*axes)), 1.5) - 1)
    return gain * np.exp(1j * (1.5 * Waves(220, rng)(*axes) + band_phase.astype(np.float32)))
