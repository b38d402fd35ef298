from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage

from distrecon.families.qsm.methods.dipole import Dipole
from distrecon.families.qsm.methods.inversion.change import ChangeInverse
from distrecon.families.qsm.methods.inversion.masked_tv import EDGE_WEIGHT, MaskedTV, Penalties, harmonic_stencil
from distrecon.families.qsm.methods.inversion.misfit import Misfit, measure_misfit
from distrecon.families.qsm.methods.inversion.model import FieldModel
from distrecon.families.qsm.methods.inversion.solvers import METHODS, Problem, Weights
from distrecon.families.qsm.methods.masks import without_corners
from distrecon.families.qsm.stages import forward_field, invert, total_field
from distrecon.numerics.vectors import Stop

from ...helpers import dense_dipole, dense_gradient, edge_flags, positions, random_volume, relative_error, sphere_field

B0 = np.array([0.2, -0.4, 0.9])


def dense_filter(response, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.fft.irfftn(np.fft.rfftn(units, axes=(1, 2, 3)) * response, shape, (1, 2, 3)).reshape(len(units), -1)


def dense_harmonic(mask, sizes):
    """δ − S, in the voxels whose sphere lies in the mask."""
    stencil = harmonic_stencil(mask, sizes).astype(float)
    inner, units = scipy.ndimage.binary_erosion(mask, stencil > 0), np.eye(mask.size).reshape(-1, *mask.shape)
    return np.transpose([(unit - scipy.ndimage.convolve(unit, stencil))[inner] for unit in units])


@pytest.mark.parametrize("tissue", [0, 0.06])
def test_the_solution_is_that_of_a_general_convex_solver(tissue):
    shape, sizes, every = (7, 5, 5), (1, 1, 1.2), slice(None)
    field, precision = random_volume(shape), 1 + np.abs(random_volume(shape, 1))
    mask = np.ones(shape, bool)
    mask[0, :2] = False
    edges, dipole = np.random.default_rng(2).integers(0, 8, shape, np.uint8), Dipole(shape, sizes, B0)
    solver, model = MaskedTV(field, dipole, mask, edges, precision), FieldModel(Misfit(0.5, tissue), dipole)
    # R and v are held fixed, which makes the cost convex. On so small a grid, the usual A would pass next to nothing.
    relief = np.random.default_rng(3).uniform(0.3, 1, shape).astype(np.float32) if tissue else np.ones(shape)
    strong = random_volume(shape, 4) * (tissue > 0)
    solver.relief, solver.strong_part = lambda *_: relief, lambda *_: strong
    model.shading = lambda rows: np.float32(0.1) * np.exp(-2 * dipole.energy(rows))
    model.data_penalty, model.outlier_penalty = 0.7, 0.4
    penalties = Penalties(weight=0.004, mu=0.02, outlier=0.07, model=model)
    found, misfit = solver.solve(penalties, Stop(0, 1500)).x, solver.sources_and_misfit(penalties, Stop(0, 1500))[1]

    slopes = dense_gradient(shape, sizes)
    is_weak = edge_flags(edges) | (np.abs(slopes) @ ~mask.ravel() > 0)
    trust = (np.minimum(precision / np.median(precision[mask]), 1) ** 2 * mask).ravel()
    # The texture is an unknown of its own here: a filter on white noise of unit variance.
    colour, kernel = model.texture(every).astype(float), dipole.kernel().astype(float)
    weight = model.data_weight(every)
    whitening = dense_filter(np.sqrt(weight / (1 - weight * colour * kernel**2)), shape)

    sources, white, background, outliers = (cp.Variable(mask.size) for _ in range(4))
    chi = sources + dense_filter(np.sqrt(colour), shape) @ white
    residual = whitening @ (dense_dipole(shape, sizes, B0) @ chi + background + outliers - field.ravel())
    gaussian = cp.sum_squares(residual) + cp.sum_squares(white)
    cost = gaussian / 2 + penalties.outlier * trust @ cp.abs(outliers)
    cost += (
        penalties.weight * (np.where(is_weak, EDGE_WEIGHT, 1) * np.tile(relief.ravel(), 3)) @ cp.abs(slopes @ sources)
    )
    cost += cp.sum_squares(dense_filter(np.sqrt(model.shading(every)), shape) @ (sources - strong.ravel())) / 2
    # The cost does not depend on the background's mean. Left free, it grows until H's rounding errors fit the field.
    constraints = [dense_harmonic(mask, sizes) @ background == cp.Variable(), cp.sum(background) == 0]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert 0 < np.count_nonzero(np.abs(outliers.value[mask.ravel()]) > 1e-3) < mask.sum() / 2
    assert (relative_error(sources.value, chi.value) > 0.03) == (tissue > 0)
    assert relative_error(found.ravel(), chi.value) < 0.01
    assert misfit == pytest.approx(np.sqrt(gaussian.value), rel=0.01)


def test_a_change_is_inverted_linearly_and_its_background_ignored():
    points = positions((32, 32, 32), (3, 3, 3))
    mask = np.linalg.norm(points, axis=-1) < 42
    inverse = ChangeInverse(Dipole(mask.shape, (3, 3, 3), B0), mask, 1.5)
    field, distance = sphere_field(points, (5, -4, 2), 9, B0)
    field, noise = field.astype(np.float32), random_volume(mask.shape)
    chi = inverse(field)
    assert relative_error(inverse(noise - 20 * field), inverse(noise) - 20 * chi) < 1e-4
    background = 30 * sphere_field(points, (0, 40, -60), 15, B0)[0] + 0.1 * points[..., 0]
    assert relative_error(inverse((field + background).astype(np.float32))[mask], chi[mask]) < 0.05
    assert inverse.gain() * (chi[distance < 9].mean() - chi[mask].mean()) == pytest.approx(1, abs=0.2)


@pytest.fixture(scope="module")
def ball():
    """The analytic field of a small sphere within a large one."""
    points = positions((40, 40, 40))
    field, distance = sphere_field(points, (2, -1, 0), 5, B0)
    return 0.1 * field + 0.001 * random_volume(field.shape), distance, np.linalg.norm(points, axis=-1) < 19


def test_wrong_voxels_cast_no_streaks(ball):
    field, distance, mask = ball
    wrong = (np.random.default_rng(0).random(mask.shape) < 0.003) & mask
    spoiled = field + 0.1 * wrong * np.sign(random_volume(mask.shape, 3))
    chi = invert(spoiled, (1, 1, 1), B0, method="masked-tv", mask=mask, pad=4).chi
    around = chi[(distance > 7) & mask & ~scipy.ndimage.binary_dilation(wrong)]
    assert chi[distance < 4].mean() - around.mean() == pytest.approx(0.1, rel=0.1)
    assert around.std() < 0.004


def test_a_ringing_rim_leaves_the_map_within_it_flat(ball):
    field, distance, mask = ball
    rim = mask & ~scipy.ndimage.binary_erosion(mask)
    problems = (
        Problem.build(f, (1, 1, 1), B0, mask, pad=4) for f in (field, field + 0.03 * rim * random_volume(rim.shape, 2))
    )
    clean, ringing = ((problem, METHODS["masked-tv"].choose(problem, Weights())) for problem in problems)
    assert clean[1].sphere_voxels < ringing[1].sphere_voxels
    narrow = replace(ringing[1], sphere_voxels=clean[1].sphere_voxels)
    maps = (METHODS["masked-tv"].solve(ringing[0], w, Stop()).x[:40, :40, :40] for w in (ringing[1], narrow))
    chosen, other = (chi[without_corners(mask, (1, 1, 1)) & (distance > 7)].std() for chi in maps)
    assert chosen < other


def measures(field, mask):
    dipole = Dipole(mask.shape, (1, 1, 1), B0)
    solver = MaskedTV(field.astype(np.float32), dipole, mask, np.zeros(mask.shape, np.uint8))
    return measure_misfit(solver.known, solver.inner, solver.laplacian, dipole)


def test_the_misfit_is_told_from_anatomy_and_from_a_bleed():
    points = positions((63, 63, 63))
    mask, noise = np.linalg.norm(points, axis=-1) < 30, 0.002 * random_volume((63, 63, 63), 1)
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(63)] * 3, indexing="ij"), -1)
    squared = np.where((k**2).sum(-1), (k**2).sum(-1), np.inf)
    kernel = 1 / 3 - (k @ B0) ** 2 / squared / (B0 @ B0)

    def falling(seed, response=1):
        """Make a volume with the spectral density `response`²/|k|³."""
        return np.fft.ifftn(np.fft.fftn(random_volume(mask.shape, seed)) * squared**-0.75 * response).real

    dipolar = 0.004 * falling(0, kernel) + noise + 0.01 * points[..., 0]
    assert dipolar[mask].std() > 4 * 0.002
    assert measures(dipolar, mask) == (pytest.approx(0.002, rel=0.15), 0, pytest.approx(0.004, rel=0.15))
    bleed = forward_field(np.linalg.norm(points - (8, 0, 5), axis=-1) < 8, (1, 1, 1), B0)
    for chi in (0, 1.5):
        assert measures(dipolar + 0.001 * falling(2) + chi * bleed, mask).tissue == pytest.approx(0.001, rel=0.2)


def test_corners_are_cut_by_less_than_half_a_millimetre():
    box = np.pad(np.ones((6, 6, 6), bool), 2)
    assert without_corners(box, (1, 1, 1)).sum() == 4**3 + 6 * 4**2
    ball = np.linalg.norm(positions((41, 41, 41)), axis=-1) < 19
    assert (
        0.88
        < without_corners(ball, (1, 1, 1)).sum() / ball.sum()
        < 0.96
        < without_corners(ball, (3, 3, 3)).sum() / ball.sum()
    )


@pytest.mark.parametrize(
    ("offset", "gain"),
    [
        (lambda p: 0.2 * p[..., 1] + 0.002 * p[..., 0] ** 2, 0.55),
        *((lambda p, axis=axis: 0.1 * p.sum(-1) + 9 * np.sin(50 * p[..., axis]), 0.55) for axis in range(3)),
        (lambda p: np.arctan2(p[..., 1] + 0.3 * p[..., 0], p[..., 2]), 0.65),
        (lambda p: np.random.default_rng(0).uniform(-3, 3, p.shape[:3]), 1.03),
    ],
    ids=["coil", "slices 0", "slices 1", "slices 2", "singularity", "random"],
)
def test_a_smooth_offset_lowers_the_noise_of_the_field_and_no_other_raises_it(offset, gain):
    points, times_ms, noise = positions((24, 24, 24)), np.array([4.0, 8, 12]), 0.05
    mask, truth = np.linalg.norm(points, axis=-1) < 11.5, 0.02 * random_volume((24, 24, 24), 5)
    radians_per_ppm = 2 * np.pi * 42.577478 * 3 * 1e-3 * times_ms
    phase = offset(points) + radians_per_ppm[:, None, None, None] * truth + noise * random_volume((3, 24, 24, 24))
    field = total_field(np.ones_like(phase), np.angle(np.exp(1j * phase)), times_ms, 3, mask).field
    of_a_line = noise / np.linalg.norm(radians_per_ppm - radians_per_ppm.mean())
    assert (field - truth)[mask].std() < gain * of_a_line


@pytest.mark.parametrize("times_ms", [(9.4, 19.7), (20, 24), (4, 8, 12)])
def test_phase_that_is_taken_against_the_first_echo_keeps_its_anatomy(times_ms):
    truth, mask = 0.02 * random_volume((16, 16, 16)), np.ones((16, 16, 16), bool)
    phase = 2 * np.pi * 42.577478 * 3e-3 * np.multiply.outer(np.subtract(times_ms, times_ms[0]), truth)
    assert relative_error(total_field(np.ones_like(phase), phase, times_ms, 3, mask).field, truth) < 0.01
