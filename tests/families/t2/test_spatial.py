"""The spatial priors against a convex solver, against one block, and against the truth."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.t2_plain import bloch_trains
from distrecon.families.t2.job import slabs
from distrecon.families.t2.methods.basis import Model
from distrecon.families.t2.phantom.model import head_phantom, lesion_phantom
from distrecon.families.t2.settings import T2Settings
from distrecon.io.grid import Grid

from ...helpers import slow, slow_except
from .conftest import AFFINE, ECHOES, SPACING, fit, two_pools

PRIORS = ["l2", "l1", "hybrid"]


def stated_problem(signal, voxelwise, result, weight, norm, sizes):
    """The cost of docs/t2.md from the stored arrays alone: its variable, its expression, and the result's x."""
    mask, t2 = result["mask"].values, result["t2"].values
    amounts = [(item["t2_distribution"] * item["s0"]).values[mask].astype(float) for item in (voxelwise, result)]
    bright = amounts[0] @ np.exp(-SPACING * np.arange(1, 4)[:, None] / t2).mean(axis=0)
    x, cost = cp.Variable(amounts[0].shape, nonneg=True), 0
    voxels = zip(signal[mask], result["flip_angle"].values[mask], result["mu"].values[mask], bright, strict=True)
    for row, (echoes, angle, mu, level) in enumerate(voxels):
        residual = bloch_trains(float(angle), t2, ECHOES, SPACING) @ x[row] - echoes / level
        cost += (level / np.median(bright)) ** 2 * (cp.sum_squares(residual) + float(mu) * cp.sum_squares(x[row]))
    index = np.argwhere(mask)
    for axis, size in enumerate(sizes):
        first, second = np.nonzero((index[:, None] - index == np.eye(3)[axis]).all(axis=-1))
        step = (x[first] - x[second]) * min(sizes) / size
        cost += weight * (cp.sum_squares(step) if norm == "l2" else cp.sum(cp.abs(step)))
    return x, cost, amounts[1] / bright[:, None]


@pytest.mark.parametrize(
    ("norm", "weight", "settings"),
    [
        ("l2", 0.03, {}),
        slow("l2", 2.0, {"mu_scale": 1, "n_t2": 17}),
        slow("l2", 1e-4, {"reg": "none", "n_t2": 4}),
        slow("l1", 1e-3, {}),
        slow("l1", 1e-2, {"mu_scale": 1, "n_t2": 17}),
    ],
)
def test_the_solvers_reach_the_optimum_of_cvxpy(norm, weight, settings):
    rng = np.random.default_rng(0)
    mwf, mask = 0.2 * (rng.random((4, 4, 2)) < 0.7), np.ones((4, 4, 2), bool)
    mask[1, 1], mask[0, 2, 0] = False, False
    signal = two_pools(mwf, snr=100) * rng.uniform(0.6, 1.4, (4, 4, 2, 1)).astype(np.float32)
    settings = {"mask": mask, "noise": "gaussian", "penalty": "equal", **settings}
    voxelwise = fit(signal, **{name: value for name, value in settings.items() if name != "mu_scale"})
    result = fit(signal, spatial=norm, spatial_weight=weight, tolerance=1e-6, max_iterations=10**4, **settings)
    np.testing.assert_allclose(result["mu"], voxelwise["mu"] * settings.get("mu_scale", 0.03), rtol=1e-6)

    x, cost, found = stated_problem(signal, voxelwise, result, weight, norm, np.diag(AFFINE)[:3])
    least = cp.Problem(cp.Minimize(1e3 * cost)).solve(cp.CLARABEL) / 1e3
    best, x.value = x.value, found
    assert cost.value == pytest.approx(least, rel=2e-5)
    np.testing.assert_allclose(found, best, atol=2e-3)


@pytest.fixture(scope="module")
def lesions():
    phantom = lesion_phantom((16, 96, 1))
    signal = phantom.scan(ECHOES, SPACING, 100, seed=5)
    results = {name: fit(signal, spatial=name, myelin_window=(0, 50)) for name in ["none", *PRIORS]}
    return phantom, {name: result["mwf"].values for name, result in results.items()}


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "most"), [("l2", 0.75), ("l1", 0.75), ("hybrid", 0.5)])
def test_automatic_weights_cut_the_error_and_keep_the_lesions(lesions, prior, most):
    phantom, maps = lesions
    assert np.mean((maps[prior] - phantom.mwf) ** 2) < most * np.mean((maps["none"] - phantom.mwf) ** 2)
    for width in range(3, 9):
        assert maps[prior][phantom.lesions == width].mean() < 0.5 * maps[prior][phantom.lesions == 0].mean()


@pytest.mark.slow
def test_the_hybrid_keeps_the_small_lesions_that_l2_fills_at_the_same_weight():
    phantom = lesion_phantom((16, 32, 1))
    signal, small = phantom.scan(ECHOES, SPACING, 100), np.isin(phantom.lesions, (1, 2))
    l2, hybrid = (
        fit(signal, spatial=name, spatial_weight=1, myelin_window=(0, 50))["mwf"].values for name in PRIORS[::2]
    )
    assert hybrid[small].mean() < 0.02 < 0.05 < l2[small].mean()
    assert hybrid[8:].std() < 0.01


@pytest.fixture(scope="module")
def column():
    phantom = head_phantom((10, 64, 5), (2.5, 2.5, 2.5), seed=2)
    return phantom.scan(ECHOES, SPACING, 200), {"affine": np.eye(4), "mask": phantom.mask, "n_t2": 32}


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "most"), [("l2", 2e-4), ("l1", 2e-3), ("hybrid", 5e-4)])
def test_slabs_leave_no_seam(column, prior, most, monkeypatch):
    signal, settings = column
    whole, halves = (fit(signal, spatial=prior, slab=slab, **settings) for slab in (None, 32))
    assert [result.attrs["stages"][1]["blocks"] for result in (whole, halves)] == [1, 2]
    gaps = np.abs(whole["mwf"] - halves["mwf"]).values
    assert gaps[:, 31:33].mean() < most
    assert gaps.max() < 5 * most

    monkeypatch.setattr(slabs, "_HALO", 0)
    bare = fit(signal, spatial=prior, slab=32, **settings)
    assert np.abs(whole["mwf"] - bare["mwf"]).values[:, 31:33].mean() > 2 * gaps[:, 31:33].mean()


def test_a_volume_too_large_for_one_block_is_cut_to_fit(column, monkeypatch):
    signal, settings = column
    whole = fit(signal, spatial="l1", dry_run=True, **settings).stages[1]
    monkeypatch.setattr(slabs, "_BLOCK_BYTES", whole["memory_bytes"] / 2.1)
    monkeypatch.setattr(slabs, "_HALO", 4)
    cut = fit(signal, spatial="l1", dry_run=True, **settings).stages[1]
    assert whole["blocks"] == 1
    assert cut["blocks"] in (3, 4)
    assert cut["memory_bytes"] <= whole["memory_bytes"] / 2.1


@pytest.mark.slow
def test_in_two_dimensions_a_slice_feels_no_other(block):
    # Reversing a slice changes no median, and so not the weight.
    changed = block.signal.copy()
    changed[:, :, 1] = changed[::-1, ::-1, 1]
    for dims, same in ((2, True), (3, False)):
        first, second = (fit(signal, spatial="hybrid", spatial_dims=dims)["mwf"] for signal in (block.signal, changed))
        assert np.array_equal(first[..., 0], second[..., 0]) == same


@pytest.mark.slow
@pytest.mark.parametrize("dims", [2, 3])
def test_the_axis_order_does_not_matter(block, dims):
    plain = fit(block.signal, spatial="hybrid", spatial_dims=dims)
    turned = fit(block.signal.transpose(2, 0, 1, 3), AFFINE[:, [2, 0, 1, 3]], spatial="hybrid", spatial_dims=dims)
    np.testing.assert_allclose(turned["mwf"].values.transpose(1, 2, 0), plain["mwf"], atol=2e-4)


def test_shading_is_no_edge():
    signal = two_pools(np.full((8, 8, 1), 0.15))
    shading = np.random.default_rng(0).uniform(0.5, 2, (8, 8, 1, 1)).astype(np.float32)
    result = fit(signal * shading, spatial="l2", spatial_weight=1)
    assert result["mwf"].values == pytest.approx(0.15, abs=0.003)
    np.testing.assert_allclose(result["s0"], shading[..., 0], rtol=0.01)


@pytest.fixture(scope="module")
def alone(block):
    """The voxelwise fit that a prior starts from."""
    return fit(block.signal, penalty="equal", noise="gaussian")


@pytest.mark.parametrize("prior", slow_except(["hybrid"], PRIORS))
def test_voxels_without_neighbours_keep_their_own_fit(block, alone, prior):
    for mask in (np.indices(block.mwf.shape).sum(axis=0) % 2 == 0, np.arange(216).reshape(9, 8, 3) == 100):
        result = fit(block.signal, mask=mask, spatial=prior, mu_scale=1, noise="gaussian")
        np.testing.assert_allclose(result["mwf"], alone["mwf"] * mask, atol=5e-4)


def test_the_papers_weight_is_a_thousand_median_tikhonov_weights(block, alone):
    result = fit(block.signal, spatial="l2", spatial_weight="paper", noise="gaussian")
    assert result.attrs["settings"]["spatial_weight"] == pytest.approx(1000 * float(alone["mu"].median()))
    np.testing.assert_allclose(result["mu"], alone["mu"])


@pytest.mark.slow
def test_a_solver_that_is_cut_short_says_so(block):
    assert "stopped at --max-iterations 3" in fit(block.signal, spatial="l1", max_iterations=3).attrs["warnings"][0]
    assert not block.fitted("l1").attrs["warnings"]


@pytest.mark.slow
def test_the_weight_does_not_depend_on_the_order_of_voxels_whose_first_echoes_tie():
    signal = two_pools(np.full((80, 60, 1), 0.15), snr=100)
    signal[..., :3] = signal[..., :3].round(2)
    weights = [
        fit(scan, spatial="l2", flip_angle=155, max_iterations=1).attrs["settings"]["spatial_weight"]
        for scan in (signal, signal[::-1])
    ]
    assert weights[0] == pytest.approx(weights[1], rel=1e-6)


@pytest.mark.parametrize(
    ("sizes", "across"),
    [((1, 1, 3), 2), ((3, 1, 1), 0), ((9, 9, 3), 2), ((9, 3, 9), 1), ((1, 3, 2), 1), ((2, 2, 2), 2)],
)
def test_slices_have_square_pixels_or_else_lie_across_the_thickest_side(sizes, across):
    grid, model = Grid((6, 6, 6), np.diag([*sizes, 1.0])), Model((10.0, 20.0), 10.0, (10.0, 2000.0), 8)
    cut = slabs.cut(grid, np.ones(grid.shape, bool), model, T2Settings(spatial="l2", spatial_dims=2).filled())
    assert cut.linked == tuple(axis for axis in range(3) if axis != across)
