import nibabel as nib
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

import distrecon
from distrecon.anatomy.head_detailed import Texture
from distrecon.anatomy.head_phantom import Tissue, voxel_centres
from distrecon.anatomy.head_veins import Segment, blood_share
from distrecon.families.qsm.phantom.fibres import anisotropy_field
from distrecon.families.qsm.phantom.model import simulate_head
from distrecon.families.qsm.phantom.scores import hfen_percent, nrmse_percent, xsim
from distrecon.families.qsm.phantom.simulate import score
from distrecon.families.qsm.stages import forward_field, total_field, vsharp

from ...helpers import positions


@pytest.fixture(scope="module")
def maps():
    rng = np.random.default_rng(0)
    truth = 0.2 * ndimage.gaussian_filter(rng.normal(size=(24, 22, 20)), 1)
    mask = np.pad(rng.random((16, 14, 12)) < 0.9, 4)
    estimate = 0.7 * truth + 0.01 * rng.normal(size=truth.shape) + 0.05
    return estimate, truth, mask, *((volume - volume[mask].mean()) * mask for volume in (estimate, truth))


def gaussian(reach):
    squared = (np.mgrid[(slice(-reach, reach + 1),) * 3] ** 2).sum(axis=0)
    weights = np.exp(-squared / (2 * 1.5**2))
    return weights / weights.sum(), squared


def test_nrmse_and_hfen_follow_their_definitions(maps):
    *given, estimate, truth = maps
    assert nrmse_percent(*given) == pytest.approx(100 * np.linalg.norm(estimate - truth) / np.linalg.norm(truth))
    weights, squared = gaussian(7)
    kernel = weights * (squared - 3 * 1.5**2)
    a, b = (signal.fftconvolve(volume, kernel - kernel.mean(), "same") for volume in (estimate, truth))
    assert hfen_percent(*given) == pytest.approx(100 * np.linalg.norm(a - b) / np.linalg.norm(b), rel=1e-4)


def test_xsim_follows_its_definition(maps):
    *given, estimate, truth = maps
    windows = [sliding_window_view(np.pad(volume, 3), (7, 7, 7))[given[2]] for volume in (estimate, truth)]
    weights, values = gaussian(3)[0].ravel(), []
    for pair in np.stack(windows, axis=1).reshape(-1, 2, 343):
        (a, b), c = pair @ weights, np.cov(pair, aweights=weights, ddof=0)
        values.append((2 * a * b + 1e-4) / (a * a + b * b + 1e-4) * (2 * c[0, 1] + 1e-6) / (np.trace(c) + 1e-6))
    assert xsim(*given) == pytest.approx(np.mean(values))


@pytest.mark.parametrize("radius_mm", [0.2, 0.6, 3])
def test_a_vein_keeps_its_volume_however_thin(radius_mm):
    vein = Segment(np.array([-3.3, 2.1, -30]), np.array([4.2, -1.4, 30]), radius_mm)
    share = blood_share([vein], voxel_centres((20, 20, 40), (1, 1, 1)), 1)
    length = 40 * np.linalg.norm(vein.end - vein.start) / 60
    assert share.sum(dtype=float) == pytest.approx(np.pi * radius_mm**2 * length, rel=0.1)


def test_the_texture_is_the_same_on_every_grid():
    axes = voxel_centres((60, 60, 60), (2, 2, 2))
    fine, coarse = (Texture([axis[::step] for axis in axes], np.random.default_rng(1))[:] for step in (1, 3))
    np.testing.assert_allclose(fine[::3, ::3, ::3], coarse, atol=1e-4)
    assert fine.std() == pytest.approx(1, rel=0.1)


def test_the_signal_holds_the_field_of_the_truth_and_hides_its_texture():
    head = simulate_head((3, 3, 3), (4, 9), tilt_deg=20, detailed=True)
    magnitude, sizes = np.abs(head.signal), head.voxel_size_mm
    measured = total_field(magnitude, np.angle(head.signal), head.echo_times_ms, 3, head.brain).field
    expected = forward_field(head.chi, sizes, head.b0_direction, pad=10)
    deep = ndimage.binary_erosion(head.brain, iterations=6)
    # At the scale of a voxel they differ, as they should: the field of a mean is not the phase of a mean.
    a, b = (ndimage.gaussian_filter(vsharp(f, head.brain, sizes, 9).field, 1)[deep] for f in (measured, expected))
    assert np.corrcoef(a, b)[0, 1] > 0.9
    assert np.polyfit(b, a, 1)[0] == pytest.approx(1, abs=0.15)

    white = ndimage.binary_erosion(head.labels == Tissue.WHITE)
    assert head.chi[white].std() > 0.008
    assert abs(np.corrcoef(head.chi[white], (magnitude[1] / magnitude[0])[white])[0, 1]) < 0.3


def test_an_anisotropic_sphere_has_the_field_of_its_magnetic_moment():
    points, b0, fibre = positions((48, 48, 48)), np.array([0, 0.6, 0.8]), np.array([2, -1, 2]) / 3
    distance = np.linalg.norm(points, axis=-1)
    excess = ndimage.gaussian_filter((distance < 5).astype(np.float32), 1)
    directions = np.multiply.outer(fibre, np.ones(excess.shape)).astype(np.float32)
    moment, shell = excess.sum() * (fibre * (fibre @ b0) - b0 / 3), (distance > 9) & (distance < 14)
    r, unit = distance[shell], points[shell] / distance[shell, None]
    expected = (3 * (unit @ moment) * (unit @ b0) - moment @ b0) / (4 * np.pi * r**3)
    np.testing.assert_allclose(
        anisotropy_field(excess, directions, (1, 1, 1), b0)[shell], expected, atol=0.04 * expected.max()
    )


@pytest.mark.slow
def test_fibres_give_the_misfit_of_a_real_head_and_the_default_allows_for_it(tmp_path):
    scans = [distrecon.simulate("qsm", tmp_path / str(f), voxel_size=2.5, frames=1, fibres=f) for f in (False, True)]
    dipolar, fibrous = (distrecon.qsm(scan, quiet=True) for scan in scans)
    # Three real scans have an a of 0.6 to 0.9 ppb.
    assert dipolar.notes["calibrate"][0]["misfit"][1] == 0
    assert 0.0006 < fibrous.notes["calibrate"][0]["misfit"][1] < 0.001
    errors = (
        score(r, scans[1])["NRMSE against the truth"]
        for r in (fibrous, distrecon.qsm(scans[1], method="l1", quiet=True))
    )
    assert next(errors) < next(errors)


def test_voxels_take_one_size_or_three(tmp_path):
    scan = distrecon.simulate("qsm", tmp_path / "scan", voxel_size=(4, 5, 8), frames=1, echo_times=5)
    image = nib.load(scan / "sub-phantom_echo-1_part-mag_MEGRE.nii.gz")
    assert image.shape == (44, 42, 22)
    assert image.header.get_zooms() == pytest.approx((4, 5, 8))
    with pytest.raises(distrecon.InputError, match="--voxel-size"):
        distrecon.simulate("qsm", tmp_path / "other", voxel_size=(4, 5))
