"""One brain slice of 56 echoes, against plain SciPy."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize

import distrecon
from benchmarks.t2_plain import PlainFit, bloch_trains, ridge_nnls
from distrecon.families.t2.methods.basis import Model
from distrecon.families.t2.methods.nnls import nnls
from distrecon.families.t2.methods.slice_profile import Sinc
from distrecon.families.t2.methods.voxelwise import fit_voxelwise

SETTINGS = {"echo_spacing": 7, "t2_range": (7, 2000), "n_t2": 40, "myelin_window": (7, 25), "quiet": True}
CLASSIC = {"penalty": "equal", "noise": "gaussian", "keep_rim": True}
SPLENIUM, FRONTAL_CORTEX, VENTRICLE = np.s_[110:117, 50:58], np.s_[24:40, 52:60], np.s_[74:86, 50:53]


@pytest.fixture(scope="module")
def mese(real_data):
    file, mask = (real_data / f"mese/image-194x110x1x56{suffix}.nii.gz" for suffix in ("", "_mask"))
    inside = np.atleast_3d(nib.load(mask).get_fdata() > 0)
    scan = SimpleNamespace(file=file, mask=mask, inside=inside, signals=nib.load(file).get_fdata()[inside])
    scan.result = distrecon.t2(file, mask=mask, **SETTINGS, **CLASSIC)
    scan.default = distrecon.t2(file, mask=mask, **SETTINGS)
    return scan


@pytest.mark.slow
def test_nnls_agrees_with_scipy(mese):
    matrix = bloch_trains(165, mese.result["t2"].values, 56, 7)
    for signal in mese.signals[::29]:
        x, norm = scipy.optimize.nnls(matrix, signal, maxiter=2000)
        found = nnls(matrix, signal)
        assert np.linalg.norm(matrix @ found - signal) == pytest.approx(norm, rel=1e-8)
        assert np.abs(found - x).max() < 1e-4 * x.sum()
        assert np.abs(nnls(matrix, signal, 1e-4) - ridge_nnls(matrix, signal, 1e-4)[0]).max() < 1e-7 * x.sum()


@pytest.mark.slow
def test_the_maps_agree_with_plain_scipy(mese):
    t2 = mese.result["t2"].values
    x, angles = PlainFit(t2, 56, 7)(mese.signals[::13])
    mwf = x[:, t2 <= 25].sum(axis=1) / x.sum(axis=1)
    ours = {name: mese.result[name].values[mese.inside] for name in ("mwf", "flip_angle", "mask")}
    assert ours["mask"].all()
    assert ours["mwf"][::13].mean() == pytest.approx(mwf.mean(), abs=2e-4)
    assert np.quantile(np.abs(ours["mwf"][::13] - mwf), 0.95) < 1e-3
    assert np.median(ours["flip_angle"][::13]) == pytest.approx(np.median(angles), abs=0.5)
    assert ours["mwf"].mean() == pytest.approx(0.054, abs=0.002)
    assert np.median(ours["flip_angle"]) == pytest.approx(166, abs=1.5)


@pytest.mark.slow
def test_the_bright_rim_is_left_out_and_nothing_deeper(mese):
    depth = scipy.ndimage.distance_transform_edt(mese.inside[..., 0])
    before, after = (result["mwf"].values[..., 0] for result in (mese.result, mese.default))
    kept = mese.default["mask"].values[..., 0]
    assert np.count_nonzero(after[depth <= 3] > 0.15) < 0.05 * np.count_nonzero(before[depth <= 3] > 0.15)
    assert after[kept & (depth <= 3)].mean() < 0.03
    assert kept[depth > 4].all()
    assert kept.sum() > 0.96 * mese.inside.sum()
    assert after[SPLENIUM].mean() > 0.13 > 0.02 > after[FRONTAL_CORTEX].mean()


@pytest.mark.slow
def test_fitted_sinc_pulses_invent_no_slice_profile(mese):
    result = distrecon.t2(mese.file, mask=mese.mask, slice_profile="sinc", **SETTINGS)
    assert result["mwf"].mean() == pytest.approx(float(mese.default["mwf"].mean()), rel=0.1)


@pytest.mark.slow
def test_the_angle_is_found_beside_a_profiles_best_refocusing(mese):
    """There the echoes hardly change with the angle, so that a Gauss-Newton step lands far away."""
    model = Model(tuple(7.0 * np.arange(1, 57)), 7.0, (7.0, 2000.0), 40, profile=Sinc(4, 1.7, optimised=True))
    signals = mese.signals[::40]
    every = [
        fit_voxelwise(signals, model, "none", angles_deg=np.full(len(signals), a)).misfit for a in model.angles_deg
    ]
    assert np.quantile(fit_voxelwise(signals, model, "none").misfit / np.min(every, axis=0), 0.99) < 1.02


@pytest.mark.slow
def test_the_mask_is_found(mese):
    found = distrecon.t2(mese.file.parent, **SETTINGS)["mask"].values
    assert 2 * np.sum(found & mese.inside) / (found.sum() + mese.inside.sum()) > 0.96


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["l2", "l1", "hybrid"])
def test_priors_give_a_cleaner_map_of_the_same_anatomy(mese, prior):
    result = distrecon.t2(mese.file, mask=mese.mask, spatial=prior, keep_rim=True, **SETTINGS)
    assert not result.attrs["warnings"]
    maps = [item["mwf"].values[..., 0] for item in (mese.result, result)]
    for mwf in maps:
        assert mwf[SPLENIUM].mean() > 0.1
        assert max(mwf[FRONTAL_CORTEX].mean(), mwf[VENTRICLE].mean()) < 0.04
    deep = scipy.ndimage.binary_erosion(mese.inside[..., 0], iterations=4)
    tissue = deep & (mese.result["fwf"].values[..., 0] < 0.05)
    before, after = (np.abs(scipy.ndimage.laplace(mwf))[tissue].mean() for mwf in maps)
    assert after < 0.7 * before
    assert np.corrcoef(maps[0][deep], maps[1][deep])[0, 1] > 0.9
    assert maps[1][deep].mean() == pytest.approx(maps[0][deep].mean(), abs=0.004)
