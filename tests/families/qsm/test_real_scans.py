import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import distrecon
from distrecon.families.qsm.methods.inversion.solvers import METHODS

from .real_heads import Activation, Cosmos

CHAINS = [
    *[{"method": method} for method in METHODS],
    {"unwrap": "laplacian"},
    {"method": "l2", "background": "sharp"},
    {"method": "l1", "background": "pdf"},
]
# In the SMS-EPI scan: the voxels of highest R2* in the right and left globus pallidus.
PALLIDUM = ([28, 37], [38, 38], [15, 14])


@pytest.mark.slow
@pytest.mark.parametrize("factors", [(1, 1, 1), (1, 1, 2), (2, 2, 2)], ids=str)
def test_a_local_field_with_a_mask_comes_close_to_cosmos(real_data, tmp_path, factors):
    head = Cosmos(real_data, tmp_path, factors)
    nrmse, hfen, slope = head.scores(chi := head.from_field())
    assert nrmse < 58 and hfen < 58 and 0.88 < slope < 1.1
    if factors != (1, 1, 2):
        assert 0.17 < head.iron_reading(chi) < 0.23


@pytest.mark.slow
def test_echoes_and_lesions_of_the_cosmos_head(real_data, tmp_path):
    head = Cosmos(real_data, tmp_path, (2, 2, 2))
    nrmse, _, slope = head.scores(head.from_echoes())
    assert nrmse < 58 and slope > 0.88
    for chi, radius_mm in ((0.8, 5), (0.8, 14), (-0.4, 5)):
        assert head.lesion_reading(chi, radius_mm) == pytest.approx(1, abs=0.16)


@pytest.mark.slow
def test_a_change_in_the_series_comes_back_whatever_its_sign_and_size(real_data, tmp_path):
    series = Activation(real_data, tmp_path)
    small, large = series.sphere(6, seed=0), series.sphere(12, seed=1)
    shares = [series.recovered(*case) for case in ((small, -0.01), (large, -0.01), (large, 0.002))]
    assert all(0.8 < share < 1.2 for share in shares)
    assert shares[2] == pytest.approx(shares[1], abs=0.02)


@pytest.mark.slow
def test_the_series_with_no_flags(real_data, tmp_path, cli):
    run = cli("qsm", real_data / "me-epi", "-o", tmp_path / "chi.zarr", "--nifti", tmp_path / "maps")
    assert run.code == 0
    result = xr.open_zarr(tmp_path / "chi.zarr").load()
    assert result.inferred["phase_range"] == [-4096, 4096]
    assert np.degrees(np.arccos(result.inferred["b0_direction"][2])) == pytest.approx(24.1, abs=0.1)

    source = nib.load(next((real_data / "me-epi").glob("*echo-1_part-mag*.gz")))
    exported = nib.load(tmp_path / "maps/chi.nii.gz")
    assert exported.shape == (64, 64, 40, 15)
    np.testing.assert_allclose(exported.affine, source.affine, atol=1e-4)
    np.testing.assert_allclose(exported.header.get_zooms(), source.header.get_zooms(), atol=1e-4)

    # Brain and no scalp: one piece of a brain's volume, ringed by dark skull, with scalp left beyond.
    brain, image = result.brain_mask.values, np.asarray(source.dataobj[..., 0], float)
    assert 1300 < brain.sum() * 0.0315 < 1600
    assert ndimage.label(brain)[1] == 1
    ring = ndimage.binary_dilation(brain, iterations=2) & ~ndimage.binary_dilation(brain)
    assert np.median(image[ring]) < 0.3 * np.median(image[brain])
    mask, mean = result.mask.values, result.chi_mean.values
    assert mask.sum() > 0.88 * brain.sum()
    assert result.warnings == []
    # Between the optic radiations, above the straight sinus, R2* is that of any cortex, and so must χ be.
    behind = (slice(28, 35), slice(10, 19), slice(20, 24))
    assert np.median(result.r2star.values[behind]) == pytest.approx(np.median(result.r2star.values[mask]), rel=0.1)
    assert 0 < np.median(mean[behind]) < 0.02
    # The cortex is there: fine detail in the outer 12 mm, which the two halves of the series agree on.
    outer = ndimage.binary_erosion(mask) & ~ndimage.binary_erosion(mask, iterations=4)
    halves = (result.chi.values[..., part].mean(-1) for part in (slice(7), slice(8, None)))
    first, second = ((half - ndimage.gaussian_filter(half, 1.5))[outer] for half in halves)
    assert np.median(np.abs(first + second)) / 2 > max(0.006, 10 * np.median(np.abs(first - second)) / 2)
    # No broad shading: over 2 cm, grey and white matter average out.
    assert np.abs(ndimage.gaussian_filter(result.chi_mean.values, 6)).max() < 0.012


@pytest.mark.slow
def test_the_series_has_no_wraps_or_bands(real_data):
    result = distrecon.qsm(real_data / "me-epi", save=["total_field"], quiet=True)
    field = result.total_field.where(result.mask) * 123.26
    turn_hz = 1 / 16.97e-3
    for dim in "xyz":
        assert (abs(field.diff(dim)) > turn_hz / 2).sum() < 1e-4 * field.count()
    change = field - field.mean("time")
    assert (abs(change) > turn_hz / 2).sum() < 1e-4 * field.count()
    # Slices 19 and 20 are in different bands, and are taken 1.7 s apart.
    assert abs(change.mean(["x", "y"]).diff("z"))[10:32].max() < 0.15
    steps = abs(result.chi.where(result.mask).diff("z")).mean(["x", "y", "time"])
    assert steps[19] < 1.3 * (steps[18] + steps[20]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("settings", CHAINS, ids=str)
def test_every_chain_is_sound_on_the_series(real_data, settings):
    result = distrecon.qsm(real_data / "me-epi", quiet=True, **settings)
    chi = result.chi.values[result.mask]
    assert result.warnings == []
    assert np.corrcoef(chi.T).min() > 0.8
    assert 0.015 < chi.std() < 0.045
    pallidum = result.chi_mean.values[PALLIDUM]
    assert ((pallidum > 0.06) & (pallidum < 0.3)).all()


@pytest.mark.slow
@pytest.mark.parametrize("settings", CHAINS, ids=str)
def test_every_chain_is_sound_on_the_block_of_gre(real_data, settings):
    # The scan's field strength is not recorded. It only scales the map.
    files = {"mag": real_data / "gre-crop/Mag.nii", "phase": real_data / "gre-crop/Phase.nii"}
    result = distrecon.qsm(**files, echo_times=[4, 8, 12], field_strength=7, quiet=True, **settings)
    assert result.warnings == []
    assert result.brain_mask.all()
    assert result.chi.shape == (51, 51, 41)
    chi, rate = result.chi.values[result.mask], result.r2star.values[result.mask]
    assert 0.015 < chi.std() < 0.045
    # Veins are the brightest voxels, and their signal decays fastest.
    assert rate[chi > np.percentile(chi, 99.5)].mean() > 1.3 * np.median(rate)
