from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage

from distrecon.families.qsm.methods.dipole import Dipole
from distrecon.families.qsm.methods.inversion.masked_tv import EDGE_WEIGHT, MaskedTV, Penalties, harmonic_stencil
from distrecon.families.qsm.methods.inversion.misfit import broad_misfit, misfit_sd
from distrecon.families.qsm.methods.inversion.solvers import METHODS, Problem, Weights
from distrecon.families.qsm.methods.masks import without_corners
from distrecon.families.qsm.stages import invert, total_field
from distrecon.numerics.vectors import Stop

from ...helpers import dense_dipole, dense_gradient, edge_flags, positions, random_volume, relative_error, sphere_field

B0 = np.array([0.2, -0.4, 0.9])


def test_the_solution_is_that_of_a_general_convex_solver():
    shape, sizes, penalties = (7, 5, 5), (1, 1, 1.2), Penalties(weight=0.004, mu=0.02, outlier=0.1, shading=1e3)
    field, precision = random_volume(shape), 1 + np.abs(random_volume(shape, 1))
    mask = np.ones(shape, bool)
    mask[0, :2] = False
    edges = np.random.default_rng(2).integers(0, 8, shape, np.uint8)
    solver = MaskedTV(field, Dipole(shape, sizes, B0), mask, edges, precision)
    # On so small a grid, the usual B would pass next to nothing.
    solver.low_pass = lambda rows: np.float32(0.01) * np.exp(-Dipole(shape, sizes, B0).energy(rows))
    found, misfit = solver.solve_with_misfit(penalties, Stop(0, 1500))

    units = np.eye(mask.size).reshape(-1, *shape)
    stencil = harmonic_stencil(mask, sizes).astype(float)
    inner = scipy.ndimage.binary_erosion(mask, stencil > 0)
    harmonic = np.transpose([(unit - scipy.ndimage.convolve(unit.astype(float), stencil))[inner] for unit in units])
    band, low = (
        np.fft.irfftn(np.fft.rfftn(units, axes=(1, 2, 3)) * part(slice(None)), shape, (1, 2, 3)).reshape(mask.size, -1)
        for part in (solver.band_pass, solver.low_pass)
    )
    slopes = dense_gradient(shape, sizes)
    is_weak = edge_flags(edges) | (np.abs(slopes) @ ~mask.ravel() > 0)
    trust = (np.minimum(precision / np.median(precision[mask]), 1) ** 2 * mask).ravel()

    chi, background, outliers = (cp.Variable(mask.size) for _ in range(3))
    residual = band @ (dense_dipole(shape, sizes, B0) @ chi + background + outliers - field.ravel())
    cost = cp.sum_squares(residual) / 2 + penalties.outlier * trust @ cp.abs(outliers)
    cost += penalties.weight * np.where(is_weak, EDGE_WEIGHT, 1) @ cp.abs(slopes @ chi)
    cost += penalties.shading / 2 * cp.sum_squares(low @ chi)
    # The cost does not depend on the background's mean. Left free, it grows until H's rounding errors fit the field.
    constraints = [harmonic @ background == cp.Variable(), cp.sum(background) == 0]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    assert 0 < np.count_nonzero(np.abs(outliers.value[mask.ravel()]) > 1e-3) < mask.sum() / 2
    assert relative_error(found.ravel(), chi.value) < 0.01
    assert misfit == pytest.approx(np.linalg.norm(residual.value), rel=0.01)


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
    known = solver.known, solver.inner
    return misfit_sd(*known, solver.laplacian, dipole), broad_misfit(*known, dipole)


def test_the_misfit_is_the_noise_however_much_anatomy_there_is():
    points = positions((63, 63, 63))
    mask, noise = np.linalg.norm(points, axis=-1) < 30, 0.002 * random_volume((63, 63, 63), 1)
    texture = scipy.ndimage.gaussian_filter(random_volume(mask.shape), 1)
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(63)] * 3, indexing="ij"), -1)
    kernel = 1 / 3 - (k @ B0) ** 2 / np.maximum((k**2).sum(-1) * (B0 @ B0), 1e-30)
    anatomy = np.fft.ifftn(np.fft.fftn(0.03 * texture / texture.std()) * kernel).real
    assert anatomy.std() > 4 * 0.002
    misfit, broad = measures(anatomy + noise + 0.01 * points[..., 0], mask)
    assert misfit == pytest.approx(0.002, rel=0.15)
    assert broad < 0.15
    # A field in proportion to the tissue, as chemical exchange gives, is the same on the cone and off it.
    assert measures(0.01 * texture / texture.std() + noise, mask)[1] == pytest.approx(1, abs=0.35)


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
