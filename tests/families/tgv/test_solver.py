import cvxpy as cp
import numpy as np
import pytest

from distrecon.families.dsi.methods.qspace.lattice import Lattice
from distrecon.families.dsi.methods.qspace.sampling import choose_points
from distrecon.families.dsi.phantom.model import draw_brain
from distrecon.families.tgv.methods.kspace.coils import unit_vectors
from distrecon.families.tgv.methods.kspace.encoding import Normal
from distrecon.families.tgv.methods.reconstruct import prior_of, reconstruct_slice
from distrecon.families.tgv.methods.samples import Samples
from distrecon.families.tgv.methods.solver import PrimalDual, Prior, solve
from distrecon.families.tgv.methods.spaces import Space
from distrecon.families.tgv.settings import TgvSettings
from distrecon.numerics.runtime.threads import thread_budget
from distrecon.numerics.vectors import Stop
from tests.helpers import random_volume, relative_error, slow

from . import reference

TINY = Lattice(1000, 3)
SCALES = (1.1, 0.9, 0.5, 0.5, 0.5)
REGION = np.arange(12).reshape(3, 4) != 3
PIXELS = np.count_nonzero(REGION)


def assert_optimal(name, samples, misfit, prior):
    """`misfit` is the data term, as an expression of the signal by pixel and point."""
    space = Space.of(name, TINY.all_points)
    nodes = space.nodes.points
    matrix, weights = reference.terms(REGION, TINY.all_points, nodes, prior.scales)
    primal = cp.Variable(PIXELS * len(nodes) * 6)
    rho = cp.reshape(primal[5::6], (PIXELS, len(nodes)), order="C")
    terms = cp.reshape(cp.multiply(weights, matrix @ primal), (PIXELS * len(nodes), 20), order="C")
    # The nodes are half of the lattice.
    tgv = 2 * prior.alpha * cp.sum(cp.norm(terms[:, :5], axis=1) + 2 * cp.norm(terms[:, 5:], axis=1))
    signal, central = rho @ reference.to_signal(name, nodes, samples.points).T, np.flatnonzero(nodes[:, 0] == 0)
    cost = misfit(signal) + tgv
    # The slight ridge settles the unknowns that nothing else touches.
    ridge = 1e-8 * cp.sum_squares(primal)
    cp.Problem(cp.Minimize(cost + ridge), [rho[:, central] == rho[:, central[::-1]]]).solve(cp.CLARABEL)
    best, expected = cost.value, signal.value
    assert tgv.value > 0.1 * best

    with thread_budget(1):
        solver = PrimalDual(space, REGION, samples, prior, np.zeros((PIXELS, len(nodes))))
        residuals = [solver.iterate() for _ in range(20000)]
    primal.value = solver.tiles.unpack(solver.problem.primal[:-1, :-1]).ravel()
    assert cost.value == pytest.approx(best, rel=2e-4)
    assert relative_error(signal.value, expected) < 1e-3
    assert residuals[-1] < 1e-6 * residuals[0]


@pytest.mark.parametrize(
    "name, scales", [("r", SCALES), slow("q", SCALES), slow("r", (1, 1, 0, 0, 0)), slow("r", (0, 0, 0.5, 0.5, 0.5))]
)
def test_the_optimum_is_that_of_a_conic_solver(name, scales):
    random, points = np.random.default_rng(0), TINY.points[[0, 1, 2, 3, 5, 6, 8, 11, 13]]
    values = np.exp(-0.5 * (points**2).sum(axis=1)) + 0.2 * random_volume((PIXELS, len(points)))
    samples = Samples(points, random.integers(1, 4, len(points)), random.uniform(0.5, 2, PIXELS), values)
    weights = np.outer(samples.weights, samples.counts)
    assert_optimal(name, samples, lambda s: cp.sum(cp.multiply(weights, (s - values) ** 2)) / 2, Prior(0.03, scales))


@pytest.mark.slow
def test_so_it_is_with_coils_phases_an_intensity_field_and_undersampled_k_space():
    random, points, of_shot = np.random.default_rng(1), TINY.points[:8], [0, 0, 1, 2, 3, 3, 4, 5, 6, 7]
    coils = unit_vectors(reference.random_complex((2, *REGION.shape), 2))[0]
    lines = (np.arange(4) + np.arange(len(of_shot))[:, None]) % 4 < 2
    phases = np.exp(2j * np.pi * random.random((PIXELS, len(of_shot)))).astype(np.complex64)
    gain = random.uniform(0.6, 1.4, PIXELS).astype(np.float32)
    matrices = [reference.encoding(coils, REGION, shot) for shot in lines]
    data = [0.5 * reference.random_complex((len(a),), seed) for seed, a in enumerate(matrices)]

    def misfit(signal):
        total = 0
        for a, phase, d, point in zip(matrices, phases.T, data, of_shot, strict=True):
            e = a * gain * phase
            total += cp.sum_squares(np.vstack([e.real, e.imag]) @ signal[:, point] - np.r_[d.real, d.imag]) / 2
        return total

    counts = np.bincount(of_shot)
    combined = np.column_stack([a.conj().T @ d for a, d in zip(matrices, data, strict=True)])
    target = Normal(coils, REGION, lines).moving_target(combined, phases, gain, np.eye(8)[of_shot] / counts)
    assert_optimal("r", Samples(points, counts, gain**2, np.zeros((PIXELS, 8)), target), misfit, Prior(0.05, SCALES))


@pytest.mark.parametrize(("alpha", "tolerance", "dtype"), [(0.01, 3e-3, "i2"), (0.3, 3e-3, "i2"), (0.1, 1e-4, "f4")])
def test_the_dual_is_rounded_only_where_that_changes_nothing(alpha, tolerance, dtype):
    space, values = Space.of("r", TINY.all_points), 0.5 + 0.2 * random_volume((PIXELS, len(TINY.points)))
    samples, enough = Samples(TINY.points, TINY.multiplicity, np.ones(PIXELS), values), tolerance**2 * np.sum(values**2)
    start = np.zeros((PIXELS, len(space.nodes.points)), np.float32)
    with thread_budget(1):
        chosen, exact = (PrimalDual(space, REGION, samples, Prior(alpha, SCALES), start, end) for end in (enough, 0))
        residuals = np.array([(chosen.iterate(), exact.iterate()) for _ in range(2000)])
    assert (chosen.problem.dual.dtype, exact.problem.dual.dtype) == (dtype, "f4")
    ours, theirs = np.argmax(residuals < enough, axis=0)
    assert 0 < theirs == pytest.approx(ours, abs=1)
    assert relative_error(chosen.rho, exact.rho) < tolerance / 5


def denoise(name, image, alpha):
    """An image that is the same all over the lattice, or all over the propagator's cube."""
    profile = np.ones(len(TINY.points)) if name == "q" else 27**0.5 * (np.arange(len(TINY.points)) == 0)
    space, region = Space.of(name, TINY.all_points), np.ones(image.shape, bool)
    samples = Samples(TINY.points, TINY.multiplicity, np.ones(image.size), np.outer(image, profile))
    start = np.zeros((image.size, len(space.nodes.points)), np.float32)
    with thread_budget(1):
        solution = solve(space, region, samples, Prior(alpha, SCALES), start, Stop(1e-5, 5000), TINY.points)
    assert solution.converged
    return solution.signal[:, 0].reshape(image.shape) / profile[0]


@pytest.mark.parametrize("name", "rq")
def test_an_affine_ramp_is_left_alone_where_a_ripple_is_not(name):
    x, y = np.indices((7, 20))
    ramp, ripple = 0.2 + 0.05 * x + 0.03 * y, 0.03 * (-1) ** (x + y)
    np.testing.assert_allclose(denoise(name, ramp, 0.1), ramp, atol=1e-3)
    np.testing.assert_allclose(denoise(name, ramp + ripple, 0.1), ramp, atol=3e-3)


@pytest.mark.parametrize("name", "rq")
def test_an_edge_between_two_ramps_is_kept_while_noise_goes(name):
    x, y = np.indices((12, 32))
    clean = 0.02 * x + np.where(y < 16, 0.01 * y, 1.3 - 0.01 * y)
    noisy = clean + 0.05 * random_volume(clean.shape)
    found = denoise(name, noisy, 0.05)
    assert np.diff(found)[:, 15].mean() > 0.93 * np.diff(clean)[0, 15]
    assert np.linalg.norm(found - clean) < 0.45 * np.linalg.norm(noisy - clean)


@pytest.fixture(scope="module")
def brain():
    lattice, brain = Lattice(400, 10), draw_brain((18, 18, 1), 4)
    points = choose_points(lattice, 3, 0)
    values = brain.s0[:, None] * brain.attenuation(*lattice.table(points))
    values += 0.04 * random_volume(values.shape)
    return lattice, brain.mask[..., 0], Samples(points, np.ones(len(points)), np.ones(len(values)), values)


@pytest.mark.parametrize("alpha", [slow(0.001), 0.008, slow(0.05)])
def test_the_default_tolerance_stops_near_the_optimum(brain, alpha):
    with thread_budget(1):
        found = reconstruct_slice(*brain, TgvSettings(alpha=alpha), (2, 2), 1 / 3)
        best = reconstruct_slice(*brain, TgvSettings(alpha=alpha, tolerance=0, max_iterations=1000), (2, 2), 1 / 3)
    assert found.converged and found.iterations < 150 and not best.converged
    assert relative_error(found.signal, best.signal) < 0.015


def test_threads_do_not_change_the_result(brain):
    def signal(threads):
        with thread_budget(threads):
            return reconstruct_slice(*brain, TgvSettings(alpha=0.008, max_iterations=8), (2, 2), 1 / 3).signal

    for threads in (2, 5, 40):
        np.testing.assert_array_equal(signal(threads), signal(1))


def test_a_longer_side_of_a_pixel_has_a_smaller_difference():
    np.testing.assert_allclose(prior_of(TgvSettings(alpha=0.01), (1, 4)).scales[:2], (2, 0.5))
