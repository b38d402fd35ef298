"""The phase graph against the Bloch equations, and the solver and its searches against SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.t2_plain import bloch_trains, ridge_nnls
from distrecon.families.t2.methods.basis import Model, basis
from distrecon.families.t2.methods.epg import echo_trains
from distrecon.families.t2.methods.nnls import nnls
from distrecon.families.t2.methods.voxelwise import fit_voxelwise
from distrecon.families.t2.methods.water_fractions import Windows, summarise
from distrecon.families.t2.phantom.model import symmetric_kl

from .conftest import ECHOES, SPACING, two_pools

MODEL = Model(tuple(SPACING * np.arange(1, ECHOES + 1)), SPACING, (10.0, 2000.0), 40)
SIGNALS = two_pools(np.linspace(0, 0.25, 12), snr=200)
MUS = np.geomspace(1e-7, 10, 161)


def matrix_at(angle):
    return bloch_trains(angle, MODEL.t2_ms, ECHOES, SPACING)


@pytest.mark.parametrize("angle", [50, 90, 137.3, 180])
@pytest.mark.parametrize("n_echoes", [1, 2, 7, 48])
def test_the_phase_graph_gives_the_echoes_of_the_bloch_equations(angle, n_echoes):
    t2 = np.array([4.0, 20, 80, 2000])
    expected = bloch_trains(angle, t2, n_echoes, 8, 700)
    np.testing.assert_allclose(echo_trains([angle], t2, n_echoes, 8, 700)[0].T, expected, atol=1e-12)


def test_the_basis_of_even_echoes_is_every_other_row():
    even = Model(MODEL.echo_times_ms[1::2], SPACING, (10.0, 2000.0), 40, angle_deg=150)
    np.testing.assert_allclose(basis(even).curves[0].T, matrix_at(150)[1::2], atol=1e-12)


DEGENERACIES = {
    "none": lambda a, rng: a,
    "repeated columns": lambda a, rng: a[:, rng.integers(0, a.shape[1], a.shape[1])],
    "zero columns": lambda a, rng: a * (rng.random(a.shape[1]) < 0.6),
    "opposite columns": lambda a, rng: np.hstack([a, -a]),
    "rank two": lambda a, rng: rng.normal(size=(len(a), 2)) @ rng.normal(size=(2, a.shape[1])),
    "ties": lambda a, rng: np.rint(a),
    "scaled columns": lambda a, rng: a * 10.0 ** rng.integers(-5, 5, a.shape[1]),
    "zero": lambda a, rng: 0 * a,
}


@pytest.mark.parametrize("degeneracy", DEGENERACIES)
@settings(max_examples=30)
@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from(["any", "reachable", "zero"]), st.integers(0, 2**31))
def test_nnls_reaches_the_misfit_of_scipy(degeneracy, rows, columns, kind, seed):
    rng = np.random.default_rng(seed)
    matrix = DEGENERACIES[degeneracy](rng.normal(size=(rows, columns)), rng)
    reachable = matrix @ rng.integers(0, 2, matrix.shape[1])
    target = {"any": rng.normal(size=rows), "reachable": reachable, "zero": np.zeros(rows)}[kind]
    x = nnls(matrix, target)
    assert (x >= 0).all()
    # SciPy's own solution may blow up on a singular matrix, and then only rounding gives it a lower misfit.
    theirs = scipy.optimize.nnls(matrix, target, maxiter=10_000)[0]
    slack = 1e-6 * np.linalg.norm(target) + 1e-14 * np.linalg.norm(np.abs(matrix) @ theirs)
    assert np.linalg.norm(matrix @ x - target) <= np.linalg.norm(matrix @ theirs - target) + slack


@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([0, 1e-4, 1]), st.integers(0, 2**31))
def test_a_unique_solution_is_that_of_scipy(rows, columns, mu, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows + (0 if mu else columns), columns))
    target = rng.normal(size=len(matrix))
    np.testing.assert_allclose(nnls(matrix, target, mu), ridge_nnls(matrix, target, mu)[0], atol=1e-7)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0, -1, 3e38, 1e-44])
@pytest.mark.parametrize("reg", ["none", "chi2", "lcurve", "gcv"])
def test_the_fit_ends_on_any_values_and_spares_the_next_voxel(value, reg):
    signals = SIGNALS[:3].copy()
    signals[0], signals[1, 4] = value, value
    fits, alone = fit_voxelwise(signals, MODEL, reg), fit_voxelwise(SIGNALS[2:3], MODEL, reg)
    np.testing.assert_array_equal(fits.distribution[2], alone.distribution[0])
    assert ((fits.angle >= 0) & (fits.angle < len(MODEL.angles_deg))).all()


@pytest.mark.parametrize("angle", [70, 120, 155, 176, 180])
def test_the_angle_is_the_best_of_all(angle):
    signals = two_pools(np.array([0.05, 0.2]), angle, snr=200, seed=angle)
    fits = fit_voxelwise(signals, MODEL, "none")
    for signal, misfit in zip(signals, fits.misfit, strict=True):
        least = min(scipy.optimize.nnls(curves.T, signal, maxiter=2000)[1] for curves in basis(MODEL).curves)
        assert misfit == pytest.approx(least**2, rel=1e-3)
    assert np.abs(MODEL.angles_deg[fits.angle] - angle).max() < (4 if angle < 170 else 10)


@pytest.mark.slow
def test_more_t2s_and_echoes_than_one_vector_holds():
    model = Model(tuple(5.0 * np.arange(1, 71)), 5.0, (8.0, 2000.0), 60)
    matrix = bloch_trains(150, model.t2_ms, 70, 5)
    signals = np.float32(matrix[:, [8, 25]] @ [0.15, 0.85] + np.random.default_rng(0).normal(0, 0.003, (4, 70)))
    fits = fit_voxelwise(signals, model)
    assert np.abs(model.angles_deg[fits.angle] - 150).max() < 4
    for signal, found, angle, mu in zip(signals, fits.distribution, fits.angle, fits.mu, strict=True):
        np.testing.assert_allclose(found, ridge_nnls(basis(model).curves[angle].T, signal, mu)[0], atol=1e-5)


def fitted(reg, **options):
    fits = fit_voxelwise(SIGNALS, MODEL, reg, angles_deg=np.full(len(SIGNALS), 155.0), **options)
    return matrix_at(155), fits


@pytest.mark.parametrize("reg", ["none", "chi2", "lcurve", "gcv"])
def test_the_distribution_is_that_of_scipy_for_the_weight_chosen(reg):
    matrix, fits = fitted(reg)
    for signal, found, mu, misfit in zip(SIGNALS, fits.distribution, fits.mu, fits.misfit, strict=True):
        x, expected = ridge_nnls(matrix, signal, mu)
        np.testing.assert_allclose(found, x, atol=1e-5)
        assert misfit == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("factor", [1.005, 1.02, 2])
def test_chi2_raises_the_misfit_by_its_factor(factor):
    matrix, fits = fitted("chi2", chi2_factor=factor)
    least = [ridge_nnls(matrix, signal, 0)[1] for signal in SIGNALS]
    np.testing.assert_allclose(fits.misfit / least - 1, factor - 1, rtol=0.011)


def test_pool_penalties_give_the_solution_of_scipy_at_the_chi2_factor():
    t2, pools = MODEL.t2_ms, Windows.on(MODEL.t2_ms, (0, 25), 200)
    matrix, fits = fitted("chi2", pools=pools)
    for signal, found, mu in zip(SIGNALS, fits.distribution, fits.mu, strict=True):
        free, least = ridge_nnls(matrix, signal, 0)
        offsets = np.log(t2) - np.average(np.log(t2), weights=free * pools.tissue)
        beside = np.select([pools.myelin, offsets < 0], [0.11, 0.015], 0.5)
        expected = np.sqrt(np.exp(-0.5 * (offsets / 0.14) ** 2) + beside**2)
        x, misfit = ridge_nnls(matrix * expected, signal, mu)
        np.testing.assert_allclose(found, x * expected, atol=0.01)
        assert misfit / least == pytest.approx(1.02, abs=1e-3)


def test_gcv_finds_the_least_score():
    matrix, fits = fitted("gcv")

    def score(signal, mu):
        influence = matrix @ np.linalg.solve(matrix.T @ matrix + mu * np.eye(40), matrix.T)
        return ridge_nnls(matrix, signal, mu)[1] / (ECHOES - np.trace(influence)) ** 2

    for signal, mu in zip(SIGNALS, fits.mu, strict=True):
        assert score(signal, mu) <= 1.005 * min(score(signal, other) for other in MUS[::2])


def test_the_lcurve_weight_is_near_the_corner_of_a_finely_drawn_curve():
    matrix, fits = fitted("lcurve")
    ratios = []
    for signal, mu in zip(SIGNALS, fits.mu, strict=True):
        solutions = [ridge_nnls(matrix, signal, other) for other in MUS]
        points = np.log([misfit for _, misfit in solutions]) + 1j * np.log([x @ x for x, _ in solutions])
        first, second = points[7:-7] - points[:-14], points[14:] - points[7:-7]
        curvature = np.sin(np.angle(second * first.conj())) / np.abs(first + second) * (np.abs(first + second) > 0.1)
        ratios.append(mu / MUS[7 + np.argmax(curvature)])
    assert np.quantile(np.abs(np.log(ratios)), 0.8) < np.log(2)


def test_windows_include_their_ends_and_part_the_grid():
    t2 = np.geomspace(10, 1000, 5)
    windows = Windows.on(t2, (10, 10**1.5), 100)
    maps = summarise(np.array([[0.1, 0.1, 0.5, 0.3, 0], [0, 0, 1, 0, 0]], np.float32), t2, windows)
    expected = {"mwf": [0.2, 0], "iewf": [0.5, 1], "fwf": [0.3, 0], "gm_t2": [100, 100], "gm_t2_ie": [100, 100]}
    for name, values in {**expected, "gm_t2_myelin": [10**1.25, 0]}.items():
        np.testing.assert_allclose(maps[name], values, rtol=1e-5)


def test_symmetric_kl_is_the_sum_of_both_divergences():
    p, q = np.array([0.2, 0.5, 0.3]), np.array([0.4, 0.4, 0.2])
    expected = np.sum(scipy.special.rel_entr(p, q) + scipy.special.rel_entr(q, p))
    assert symmetric_kl(7 * p, q) == pytest.approx(expected, rel=0.01)
