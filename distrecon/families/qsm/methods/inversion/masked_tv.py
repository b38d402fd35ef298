"""Robust total-variation inversion of a field that is known in a mask only, background and all."""

import math
from typing import NamedTuple

import numpy as np

from distrecon.errors import DistreconError
from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Mask, Vector, bounding_box, sample_voxels
from distrecon.numerics.cg import Iterate
from distrecon.numerics.fft import Spectrum
from distrecon.numerics.gradient import Edges, GradientSplit
from distrecon.numerics.morphology import THIN, erode
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import for_slabs, side_by_side
from distrecon.numerics.vectors import Stop, totals

from ..dipole import Dipole
from ..spherical_mean import ball, high_pass
from .model import FieldModel

EDGE_WEIGHT = 0.1
NARROW_SPHERE, WIDE_SPHERE = 1.5, 2.0
"""Radii in voxels. The narrow one sees sources closer to the surface, and the wide one less of the errors there."""
RELAXATION = 1.8
# In multiples of the anatomy's amplitude: about 0.3 ppm.
_CEILING = 70.0
_REWEIGHT_AFTER = (2, 4, 6, 9, 12)


def harmonic_stencil(mask: Mask, voxel_size_mm: Vector, radius_voxels: float = NARROW_SPHERE) -> Floats:
    """Build the spherical mean S. The mask's own extent decides whether it is a disc, and not the padded grid's."""
    extent = mask[bounding_box(mask)].shape if mask.any() else mask.shape
    # Across thick slices it must be as round as within them.
    thickest = max((size for size, n in zip(voxel_size_mm, extent, strict=True) if n >= THIN), default=0)
    return ball(max(radius_voxels * math.prod(voxel_size_mm) ** (1 / 3), 1.15 * thickest), voxel_size_mm, extent)


def mean_edge_weight(edges: Edges, mask: Mask) -> float:
    """Average W over the differences in a mask."""
    flags = edges.ravel()[sample_voxels(mask)]
    return 1 - (1 - EDGE_WEIGHT) * int(np.unpackbits(flags).sum()) / (3 * max(flags.size, 1))


class Penalties(NamedTuple):
    """λ and τ, the splitting penalty μ of the gradient, and the model that gives the rest."""

    weight: float
    mu: float
    outlier: float
    model: FieldModel


class MaskedTV:
    """Find the most probable χ = u + t of a `FieldModel`.

    u minimises ½‖H(Du + h + s − f)‖² + τ‖Ps‖₁ + λ‖RWGu‖₁ + ½‖A(u − v)‖², where (δ − S)h = c in M. H whitens the
    misfit and the texture's field. t is then the Wiener estimate from the residual, −κT·D·H²(Du + h + s − f).

    h is the background. S is a small spherical mean, M the mask eroded by it, and c any constant. So inside the mask h
    is a harmonic field plus a paraboloid, and outside it is anything, so that f counts for nothing there. Real scans
    need the paraboloid: their field is never quite harmonic.

    s takes up the voxels whose field is simply wrong, as in and beside veins, which would otherwise cast streaks. It
    makes the data term a Huber function with the threshold τP. P is the squared precision over its median, up to 1.

    W lowers the penalty across the magnitude's edges and outside the mask, where strong sources lie close by. R lowers
    it across the edges of u itself, so that a strong λ does not shrink the nuclei. R starts at 1, and is updated a few
    times. A is a low-pass, which keeps a whole lobe from shifting as one block once R has freed its outline. v is the
    strong part of u, updated with R, so that A spares the nuclei and large bleeds.

    With L = δ − S and z = L(f − h) + c, the data term is ½‖HL⁻¹(LDu + Ls − z)‖², where z is known in M and free
    elsewhere. Over-relaxed ADMM splits off z, s and Gu. The joint step in all three is then diagonal in k-space, and an
    iteration takes three FFT pairs.
    """

    def __init__(
        self,
        field: Floats,
        dipole: Dipole,
        mask: Mask,
        edges: Edges,
        precision: Floats | None = None,
        radius_voxels: float = NARROW_SPHERE,
    ):
        self._dipole, self._mask, self._edges, self._precision = dipole, mask, edges, precision
        stencil = harmonic_stencil(mask, dipole.voxel_size_mm, radius_voxels)
        self.laplacian = high_pass(stencil, dipole.shape)
        self.inner, filtered = side_by_side(lambda: erode(mask, stencil), lambda: fft.convolve(field, self.laplacian))
        self.known: Floats = filtered
        """Lf in M, and zero elsewhere."""
        self.known *= self.inner

    def weak_links(self) -> Edges:
        """Mark where W is `EDGE_WEIGHT`: the edges, and every difference that does not lie within the mask."""
        links = self._edges.copy()
        for axis in range(3):
            links |= (~(self._mask & np.roll(self._mask, -1, axis))).view(np.uint8) << axis
        return links

    def trust(self) -> Floats:
        """Compute P."""
        precision = self._precision
        typical = 0 if precision is None else np.median(precision.ravel()[sample_voxels(self._mask)])
        if precision is None or not typical > 0:
            return self._mask.astype(np.float32)
        return np.minimum(precision / np.float32(typical), 1) ** 2 * self._mask

    def relief(self, sources: Floats, model: FieldModel) -> Floats:
        """Compute R = 1 − φg²/(g² + ε²). g is the slope of the blurred u, ε the model's edge slope, and φ its share."""
        dipole = self._dipole
        blurred = fft.convolve(sources, lambda rows: dipole.blur(model.edge_blur_mm, rows))
        factors = np.empty_like(blurred)

        def fill(slab: slice) -> None:
            here, following = blurred[slab], blurred.take(range(slab.start + 1, slab.stop + 1), axis=0, mode="wrap")
            neighbours = zip((following, np.roll(here, -1, 1), np.roll(here, -1, 2)), dipole.voxel_size_mm, strict=True)
            squared = sum(((other - here) / np.float32(size * model.edge_slope)) ** 2 for other, size in neighbours)
            factors[slab] = 1 - np.float32(model.relieved_share) * squared / (squared + 1)

        for_slabs(fill, dipole.shape)
        return factors

    def strong_part(self, sources: Floats, model: FieldModel) -> Floats:
        """Compute v, which is u where |u| is far above the model's level of strong sources, and 0 far below."""
        strong = np.empty_like(sources)

        def fill(slab: slice) -> None:
            ratio = np.square(np.square(sources[slab] / np.float32(model.strong_level)))
            strong[slab] = sources[slab] * ratio / (ratio + 1)

        for_slabs(fill, sources.shape)
        return strong

    def _gains(self, penalties: Penalties) -> Floats:
        """Tabulate K = LD, Q = (μE² + A²)⁻¹ and Y = (K²Q + 1/ρz + L²/ρs + L²/H²)⁻¹, where ρ is a splitting penalty."""
        dipole, model = self._dipole, penalties.model
        gains = np.empty((3, *fft.half_shape(dipole.shape)), np.float32)

        def solve(rows: slice) -> None:
            laplacian, weight = self.laplacian[:, rows], model.data_weight(rows)
            k = laplacian * dipole.kernel(rows)
            q = fft.reciprocal(np.float32(penalties.mu) * dipole.energy(rows) + model.shading(rows))
            splits = k**2 * q + np.float32(1 / model.data_penalty) + laplacian**2 / np.float32(model.outlier_penalty)
            # At k = 0 the last is 0, which leaves the mean of z free: that is the constant c.
            gains[:, :, rows] = k, q, weight * fft.reciprocal(weight * splits + laplacian**2)

        for_slabs(solve, dipole.shape, axis=1)
        return gains

    def solve(self, penalties: Penalties, stop: Stop) -> Iterate:
        """Find χ."""
        if not self.inner.any():
            raise DistreconError("masked-tv needs a mask with a reliable field at least three voxels across")
        sources, multiplier = self._iterate(penalties, stop)
        model, chi = penalties.model, sources.x
        if model.misfit.tissue:
            chi -= fft.convolve(
                multiplier, lambda rows: model.texture(rows) * self._dipole.kernel(rows) * self.laplacian[:, rows]
            )
        return sources

    def sources_and_misfit(self, penalties: Penalties, stop: Stop) -> tuple[Floats, float]:
        """Find u and ‖H(Du + h + s − f)‖."""
        sources, multiplier = self._iterate(penalties, stop)
        weight = penalties.model.data_weight
        residual = fft.convolve(
            multiplier, lambda rows: self.laplacian[:, rows] * fft.reciprocal(np.sqrt(weight(rows)))
        )
        return sources.x, float(np.linalg.norm(residual))

    def _iterate(self, penalties: Penalties, stop: Stop) -> tuple[Iterate, Floats]:
        """Find u and y = H²L⁻¹(Du + h + s − f). Each split keeps one array, the sum of its variable and multiplier."""
        shape, gains, model = self._dipole.shape, self._gains(penalties), penalties.model
        data_penalty, outlier_penalty = model.data_penalty, model.outlier_penalty
        steps = np.array([penalties.mu, 1 / data_penalty, 1 / outlier_penalty], np.float32)
        trust, links = side_by_side(self.trust, self.weak_links)
        shrinkage = penalties.weight / penalties.mu
        split = GradientSplit(shape, self._dipole.voxel_size_mm, shrinkage, links, EDGE_WEIGHT)
        shading = fft.tabulate(lambda rows: model.shading(rows) / np.float32(penalties.mu), shape)
        sources, data, outliers = np.zeros(shape, np.float32), self.known.copy(), np.zeros(shape, np.float32)
        spectra = np.zeros((3, *fft.half_shape(shape)), np.complex64)
        threshold, relaxation = np.float32(penalties.outlier / outlier_penalty), np.float32(1)

        # Or a large bleed would fill the norm, and end the iterations before the rest has settled.
        ceiling = np.float32(_CEILING * model.misfit.anatomy or np.inf)

        anchor: Spectrum | None = None

        def joint_step(rows: slice) -> None:
            u, z, s = (fft.columns_forward(spectrum[:, rows]) for spectrum in spectra)
            if anchor is not None:
                u += anchor[:, rows]
            _joint_step(u, z, s, gains, self.laplacian, rows.start, steps)
            for mixed, spectrum in zip((u, z, s), spectra, strict=True):
                fft.columns_inverse(mixed, spectrum[:, rows])

        def update(slab: slice) -> tuple[float, float]:
            new = fft.planes_inverse(spectra[0, slab], shape[2])
            return _replace_in(sources[slab].ravel(), new.ravel(), self._mask[slab].ravel(), ceiling)

        def project(slab: slice) -> None:
            z = fft.planes_inverse(spectra[1, slab], shape[2])
            constrain(z.ravel(), data[slab].ravel(), self.known[slab].ravel(), self.inner[slab].ravel(), relaxation)
            fft.planes_forward(z, spectra[1, slab])
            s = fft.planes_inverse(spectra[2, slab], shape[2], z)
            _shrink(s.ravel(), outliers[slab].ravel(), trust[slab].ravel(), threshold, relaxation)
            fft.planes_forward(s, spectra[2, slab])
            fft.planes_forward(split.sweep(sources, slab, float(relaxation)), spectra[0, slab])

        def recover_multiplier(slab: slice) -> None:
            target = np.where(self.inner[slab], 2 * self.known[slab] - data[slab], data[slab])
            data[slab] = (fft.planes_inverse(spectra[1, slab], shape[2]) - target) * np.float32(data_penalty)

        for_slabs(lambda slab: fft.planes_forward(self.known[slab], spectra[1, slab]), shape)
        for iteration in range(1, stop.max_iterations + 1):
            for_slabs(joint_step, shape, axis=1)
            change, norm = totals(for_slabs(update, shape))
            # Relaxation lengthens every step, and the tolerance is for those of plain ADMM.
            converged = stop.reached(change / float(relaxation) ** 2, norm)
            if converged or iteration == stop.max_iterations:
                break
            if model.misfit.tissue and iteration in _REWEIGHT_AFTER:
                split.factors = self.relief(sources, model)
                anchor = fft.forward(self.strong_part(sources, model))
                anchor *= shading
            for_slabs(project, shape)
            split.advance()
            relaxation = np.float32(RELAXATION)
        for_slabs(recover_multiplier, shape)
        return Iterate(sources, iteration, converged), data


@kernel
def _joint_step(
    u: Spectrum, z: Spectrum, s: Spectrum, gains: Floats, laplacian: Floats, start: int, steps: Floats
) -> None:
    """Replace the splits' targets by the values that minimise the augmented Lagrangian. `steps` is μ, 1/ρz and 1/ρs.

    With u₀ = μQu and y = Y(Ku₀ + Ls − z), they are u₀ − KQy, z + y/ρz and s − Ly/ρs.
    """
    mu, data_step, outlier_step = steps[0], steps[1], steps[2]
    for i in range(u.shape[0]):
        for j in range(u.shape[1]):
            response, inverse, gain = gains[0, i, start + j], gains[1, i, start + j], gains[2, i, start + j]
            passed = laplacian[i, start + j]
            for k in range(u.shape[2]):
                target = (mu * inverse[k]) * u[i, j, k]
                multiplier = gain[k] * (response[k] * target + passed[k] * s[i, j, k] - z[i, j, k])
                u[i, j, k] = target - (response[k] * inverse[k]) * multiplier
                z[i, j, k] += data_step * multiplier
                s[i, j, k] -= (passed[k] * outlier_step) * multiplier


@kernel
def constrain(z: Floats, state: Floats, known: Floats, inner: Mask, relaxation: np.float32) -> None:
    """Update the split of z, and leave its target for the joint step in `z`."""
    for i in range(z.size):
        state[i] += relaxation * (z[i] - (known[i] if inner[i] else state[i]))
        z[i] = known[i] + known[i] - state[i] if inner[i] else state[i]


@kernel
def _shrink(s: Floats, state: Floats, trust: Floats, threshold: np.float32, relaxation: np.float32) -> None:
    """Update the split of s, and leave its target for the joint step in `s`."""
    for i in range(s.size):
        bound = threshold * trust[i]
        state[i] += relaxation * (s[i] - state[i] + min(max(state[i], -bound), bound))
        s[i] = state[i] - np.float32(2) * min(max(state[i], -bound), bound)


@kernel
def _replace_in(old: Floats, new: Floats, mask: Mask, ceiling: np.float32) -> tuple[float, float]:
    """Copy `new` to `old`, and give ‖new − old‖² and ‖min(|new|, ceiling)‖² within the mask."""
    change = norm = 0.0
    for i in range(old.size):
        inside = np.float32(mask[i])
        change += inside * (new[i] - old[i]) ** 2
        norm += inside * min(abs(new[i]), ceiling) ** 2
        old[i] = new[i]
    return change, norm
