"""Robust total-variation inversion of a field that is known in a mask only, background and all."""

import math
from typing import NamedTuple

import numpy as np

from distrecon.errors import DistreconError
from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Mask, Vector, as_floats, bounding_box, sample_voxels
from distrecon.numerics.cg import Iterate
from distrecon.numerics.fft import Spectrum
from distrecon.numerics.gradient import Edges, GradientSplit, gradient_energy
from distrecon.numerics.morphology import THIN, erode
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import for_slabs, side_by_side
from distrecon.numerics.vectors import Stop, totals

from ..dipole import Dipole
from ..spherical_mean import ball, high_pass

EDGE_WEIGHT = 0.1
NARROW_SPHERE, WIDE_SPHERE = 1.5, 2.0
"""Radii in voxels. The narrow one sees sources closer to the surface, and the wide one less of the errors there."""
# The length below which the field is trusted in full, in `MaskedTV.unit_mm`.
_TRUSTED_LENGTH = 4.0
# What counts as broad shading, in units of that length.
_BROAD = 2.5
_NYQUIST_DAMPING = 0.07
# These set the speed of ADMM, and not its result.
_DATA_PENALTY, _OUTLIER_PENALTY, _RELAXATION = 0.7, 0.4, 1.8


def harmonic_stencil(mask: Mask, voxel_size_mm: Vector, radius_voxels: float = NARROW_SPHERE) -> Floats:
    """The spherical mean S. The mask's own extent decides whether it is a disc, and not the padded grid's."""
    extent = mask[bounding_box(mask)].shape if mask.any() else mask.shape
    # Across thick slices it must be as round as within them.
    thickest = max((size for size, n in zip(voxel_size_mm, extent, strict=True) if n >= THIN), default=0)
    return ball(max(radius_voxels * math.prod(voxel_size_mm) ** (1 / 3), 1.15 * thickest), voxel_size_mm, extent)


class Penalties(NamedTuple):
    """The weights of the cost, and the splitting penalty of its gradient."""

    weight: float
    mu: float
    outlier: float
    shading: float


class MaskedTV:
    """Minimise ½‖H(Dχ + h + s − f)‖² + τ‖Ps‖₁ + λ‖WGχ‖₁ + ½α‖Bχ‖², where (δ − S)h = c in M.

    h is the background. S is a small spherical mean, M the mask eroded by it, and c any constant. So inside the mask h
    is a harmonic field plus a paraboloid, and outside it is anything, so that f counts for nothing there. Real scans
    need the paraboloid: their field is never quite harmonic.

    s takes up the voxels whose field is simply wrong, as in and beside veins, which would otherwise cast streaks. It
    makes the data term a Huber function with the threshold τP. P is the squared precision over its median, up to 1.

    W lowers the penalty across the magnitude's edges and outside the mask, where strong sources lie close by. H is a
    band-pass: it discounts the highest frequencies, where partial volumes break the dipole model, and the lowest, where
    a coil's phase may remain. B is a low-pass, so α holds back broad shading, which costs total variation little.

    With L = δ − S and z = L(f − h) + c, the data term is ½‖HL⁻¹(LDχ + Ls − z)‖², where z is known in M and free
    elsewhere. Over-relaxed ADMM splits off z, s and Gχ. The joint step in all three is then diagonal in k-space, and an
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
        self.unit_mm = min(dipole.voxel_mm, 1.0)
        """The unit of the lengths and the weights. Anatomy is no coarser for being scanned in voxels above 1 mm."""
        self._length_mm = _TRUSTED_LENGTH * self.unit_mm
        stencil = harmonic_stencil(mask, dipole.voxel_size_mm, radius_voxels)
        self.laplacian = high_pass(stencil, dipole.shape)
        self.inner, filtered = side_by_side(lambda: erode(mask, stencil), lambda: fft.convolve(field, self.laplacian))
        self.known: Floats = filtered
        """Lf in M, and zero elsewhere."""
        self.known *= self.inner

    def band_pass(self, rows: slice = slice(None)) -> Floats:
        """H on `[:, rows]` of the half spectrum."""
        rise = -np.expm1(self._dipole.energy(rows) * np.float32(-(self._length_mm**2) / 2))
        damping = np.float32(_NYQUIST_DAMPING) * gradient_energy(self._dipole.shape, (1, 1, 1), rows) ** 2
        return as_floats(rise / (1 + damping))

    def low_pass(self, rows: slice = slice(None)) -> Floats:
        """B on `[:, rows]` of the half spectrum."""
        return np.exp(np.maximum(self._dipole.energy(rows) * np.float32(-((_BROAD * self._length_mm) ** 2) / 2), -15))

    def weak_links(self) -> Edges:
        """Where W is `EDGE_WEIGHT`: the edges, and every difference that does not lie within the mask."""
        links = self._edges.copy()
        for axis in range(3):
            links |= (~(self._mask & np.roll(self._mask, -1, axis))).view(np.uint8) << axis
        return links

    def trust(self) -> Floats:
        """P."""
        precision = self._precision
        typical = 0 if precision is None else np.median(precision.ravel()[sample_voxels(self._mask)])
        if precision is None or not typical > 0:
            return self._mask.astype(np.float32)
        return np.minimum(precision / np.float32(typical), 1) ** 2 * self._mask

    def _gains(self, penalties: Penalties) -> Floats:
        """What `_mix` needs of each frequency: K = LD, the room of χ, and the inverse of the data term's slack."""
        dipole = self._dipole
        gains = np.empty((3, *fft.half_shape(dipole.shape)), np.float32)

        def solve(rows: slice) -> None:
            laplacian, passed = self.laplacian[:, rows], self.band_pass(rows) ** 2
            stiffness = np.float32(penalties.mu) * dipole.energy(rows)
            if penalties.shading:
                stiffness += np.float32(penalties.shading) * self.low_pass(rows) ** 2
            response, room = laplacian * dipole.kernel(rows), fft.reciprocal(stiffness)
            slack = response**2 * room + np.float32(1 / _DATA_PENALTY) + laplacian**2 * np.float32(1 / _OUTLIER_PENALTY)
            # At k = 0 the last is 0, which leaves the mean of z free: that is the constant c.
            gains[:, :, rows] = response, room, passed * fft.reciprocal(passed * slack + laplacian**2)

        for_slabs(solve, dipole.shape, axis=1)
        return gains

    def solve(self, penalties: Penalties, stop: Stop) -> Iterate:
        if not self.inner.any():
            raise DistreconError("masked-tv needs a mask with a reliable field at least three voxels across")
        return self._iterate(penalties, stop)[0]

    def solve_with_misfit(self, penalties: Penalties, stop: Stop) -> tuple[Floats, float]:
        """χ and ‖H(Dχ + h + s − f)‖."""
        result, state = self._iterate(penalties, stop)
        # At the optimum, the constraint's multiplier balances the gradient of the data term.
        dual = (state - self.known) * self.inner
        residual = fft.convolve(dual, lambda rows: self.laplacian[:, rows] * fft.reciprocal(self.band_pass(rows)))
        return result.x, _DATA_PENALTY * float(np.linalg.norm(residual))

    def _iterate(self, penalties: Penalties, stop: Stop) -> tuple[Iterate, Floats]:
        """Each split keeps one array, the sum of its variable and its multiplier. That of z is returned too."""
        shape, gains = self._dipole.shape, self._gains(penalties)
        trust, links = side_by_side(self.trust, self.weak_links)
        shrinkage = penalties.weight / penalties.mu
        split = GradientSplit(shape, self._dipole.voxel_size_mm, shrinkage, links, EDGE_WEIGHT)
        chi, data, outliers = np.zeros(shape, np.float32), self.known.copy(), np.zeros(shape, np.float32)
        spectra = np.zeros((3, *fft.half_shape(shape)), np.complex64)
        threshold, relaxation = np.float32(penalties.outlier / _OUTLIER_PENALTY), np.float32(1)

        def mix(rows: slice) -> None:
            x, z, s = (fft.columns_forward(spectrum[:, rows]) for spectrum in spectra)
            _mix(x, z, s, gains, self.laplacian, rows.start, np.float32(penalties.mu))
            for mixed, spectrum in zip((x, z, s), spectra, strict=True):
                fft.columns_inverse(mixed, spectrum[:, rows])

        def update(slab: slice) -> tuple[float, float]:
            new = fft.planes_inverse(spectra[0, slab], shape[2])
            return _replace_in(chi[slab].ravel(), new.ravel(), self._mask[slab].ravel())

        def project(slab: slice) -> None:
            z = fft.planes_inverse(spectra[1, slab], shape[2])
            _constrain(z.ravel(), data[slab].ravel(), self.known[slab].ravel(), self.inner[slab].ravel(), relaxation)
            fft.planes_forward(z, spectra[1, slab])
            s = fft.planes_inverse(spectra[2, slab], shape[2], z)
            _shrink(s.ravel(), outliers[slab].ravel(), trust[slab].ravel(), threshold, relaxation)
            fft.planes_forward(s, spectra[2, slab])
            fft.planes_forward(split.sweep(chi, slab, float(relaxation)), spectra[0, slab])

        for_slabs(lambda slab: fft.planes_forward(self.known[slab], spectra[1, slab]), shape)
        for iteration in range(1, stop.max_iterations + 1):
            for_slabs(mix, shape, axis=1)
            change, norm = totals(for_slabs(update, shape))
            # Relaxation lengthens every step, and the tolerance is for those of plain ADMM.
            if stop.reached(change / float(relaxation) ** 2, norm):
                return Iterate(chi, iteration, True), data
            for_slabs(project, shape)
            split.advance()
            relaxation = np.float32(_RELAXATION)
        return Iterate(chi, stop.max_iterations, False), data


@kernel
def _mix(x: Spectrum, z: Spectrum, s: Spectrum, gains: Floats, laplacian: Floats, start: int, mu: np.float32) -> None:
    """From where the splits pull χ, z and s, to their values, in place: each yields to the misfit by its room."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            response, room, firmness = gains[0, i, start + j], gains[1, i, start + j], gains[2, i, start + j]
            passed = laplacian[i, start + j]
            for k in range(x.shape[2]):
                pulled = (mu * room[k]) * x[i, j, k]
                force = firmness[k] * (response[k] * pulled + passed[k] * s[i, j, k] - z[i, j, k])
                x[i, j, k] = pulled - (response[k] * room[k]) * force
                z[i, j, k] += np.float32(1 / _DATA_PENALTY) * force
                s[i, j, k] -= (passed[k] * np.float32(1 / _OUTLIER_PENALTY)) * force


@kernel
def _constrain(z: Floats, state: Floats, known: Floats, inner: Mask, relaxation: np.float32) -> None:
    """Update the split of z, and leave its pull in `z`."""
    for i in range(z.size):
        state[i] += relaxation * (z[i] - (known[i] if inner[i] else state[i]))
        z[i] = known[i] + known[i] - state[i] if inner[i] else state[i]


@kernel
def _shrink(s: Floats, state: Floats, trust: Floats, threshold: np.float32, relaxation: np.float32) -> None:
    """Update the split of s, and leave its pull in `s`."""
    for i in range(s.size):
        bound = threshold * trust[i]
        state[i] += relaxation * (s[i] - state[i] + min(max(state[i], -bound), bound))
        s[i] = state[i] - np.float32(2) * min(max(state[i], -bound), bound)


@kernel
def _replace_in(old: Floats, new: Floats, mask: Mask) -> tuple[float, float]:
    """old ← new. Gives ‖new − old‖² and ‖new‖² within the mask."""
    change = norm = 0.0
    for i in range(old.size):
        inside = np.float32(mask[i])
        change += inside * (new[i] - old[i]) ** 2
        norm += inside * new[i] ** 2
        old[i] = new[i]
    return change, norm
