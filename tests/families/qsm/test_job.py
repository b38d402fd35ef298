import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon.anatomy.head_phantom import Tissue
from distrecon.families.qsm.methods.inversion.solvers import METHODS
from distrecon.families.qsm.phantom.model import nrmse_percent, simulate_head
from distrecon.families.qsm.phantom.simulate import write_head
from distrecon.families.qsm.stages import forward_field, invert

from ...helpers import random_volume, relative_error, save, save_bids, slow


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    phantom, folder = simulate_head((2, 2, 2), tilt_deg=25, seed=5), tmp_path_factory.mktemp("head")
    write_head(folder, phantom, 1, 70, 0)
    return phantom, folder


def contrast(chi, head, valid):
    return chi[head.labels == Tissue.PALLIDUM].mean() - chi[valid & (head.labels == Tissue.WHITE)].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, 50),
        ({"unwrap": "laplacian"}, 50),
        ({"background": "vsharp"}, 60),
        *[({"method": method}, 80) for method in list(METHODS)[1:]],
        ({"method": "l1", "background": "sharp", "pad": 0}, 70),
        ({"method": "l1", "background": "pdf"}, 70),
    ],
    ids=str,
)
def test_every_chain_recovers_a_tilted_head_with_no_mask(head, settings, limit):
    phantom, folder = head
    result = distrecon.qsm(folder, quiet=True, **settings)
    chi, valid = result.chi.values, result.mask.values & phantom.brain
    assert result.warnings == []
    assert valid.sum() > (0.7 if settings.get("background") == "sharp" else 0.85) * phantom.brain.sum()
    assert nrmse_percent(chi, phantom.chi, valid) < limit
    assert contrast(chi, phantom, valid) == pytest.approx(0.21, rel=0.35 if "method" in settings else 0.15)
    assert np.median(result.r2star.values[phantom.labels == Tissue.WHITE]) == pytest.approx(21, rel=0.1)
    assert not chi[~result.mask.values].any()


@pytest.mark.parametrize("b0", [slow((0, 0, 1)), (0, 0.4, 0.9165)])
def test_qsm_forward_data_comes_back_with_its_sign_and_scale(tmp_path, b0):
    qsm_forward = pytest.importorskip("qsm_forward")
    chi = qsm_forward.generate_susceptibility_phantom([64] * 3, 0, 0.005, [3, 3, 3, 4], [0.05, -0.1, 0.15, 0.2])
    scan = qsm_forward.ReconParams(B0=3, B0_dir=np.array(b0), peak_snr=100, random_seed=1)
    qsm_forward.generate_bids(qsm_forward.TissueParams(chi=chi), scan, str(tmp_path / "bids"))
    result = distrecon.qsm(tmp_path / "bids", quiet=True)
    valid = result.mask.values
    assert valid.sum() > 0.8 * np.count_nonzero(chi)
    assert np.polyfit(chi[valid], result.chi.values[valid], 1)[0] == pytest.approx(1, abs=0.15)
    assert np.corrcoef(chi[valid], result.chi.values[valid])[0, 1] > 0.95


@pytest.mark.slow
def test_a_mouse_runs_with_the_defaults(tmp_path):
    mouse = simulate_head((0.16,) * 3, (2, 4.5, 7, 9.5), field_strength_t=9.4, scale=0.08)
    write_head(tmp_path, mouse, 1, 70, 0)
    for settings in ({}, {"method": "l1"}):
        result = distrecon.qsm(tmp_path, quiet=True, **settings)
        valid = result.mask.values & mouse.brain
        assert valid.sum() > 0.8 * mouse.brain.sum()
        assert contrast(result.chi.values, mouse, valid) == pytest.approx(0.21, rel=0.3)


def test_one_echo_with_and_without_pi_on_alternate_slices(small, tmp_path):
    stripes = np.pi * (np.arange(small.phase.shape[-1]) % 2)
    results = []
    for name, added in (("clean", 0), ("striped", stripes)):
        phase = np.angle(np.exp(1j * (small.phase[2:] + added)))
        folder = save_bids(tmp_path / name, small.magnitude[2:], phase, small.affine, small.times[2:])
        results.append(distrecon.qsm(folder, quiet=True))
    clean, striped = results
    assert "r2star" not in clean
    assert "one echo" in clean.warnings[0]
    assert contrast(clean.chi.values, small.head, clean.mask.values) > 0.12
    assert "alternate_slices" in striped.inferred
    assert "alternate_slices" not in clean.inferred
    assert relative_error(striped.chi, clean.chi.values) < 0.01


def test_flip_phase_undoes_a_negated_phase(small, tmp_path):
    folder = save_bids(tmp_path, small.magnitude, -small.phase, small.affine, small.times)
    assert relative_error(distrecon.qsm(folder, flip_phase=True, quiet=True).chi, small.result.chi.values) < 1e-3
    assert relative_error(distrecon.qsm(folder, quiet=True).chi, -small.result.chi.values) < 1e-2


def test_chi_is_referenced_to_the_mask_or_to_a_region(small, tmp_path):
    valid, region = small.result.mask.values, small.head.labels == Tissue.PUTAMEN
    assert small.result.chi.values[valid].mean() == pytest.approx(0, abs=1e-7)
    path = save(tmp_path / "putamen.nii", region.astype(np.uint8), small.affine)
    chi = distrecon.qsm(small.folder, reference=path, quiet=True).chi
    assert (small.result.chi.reference_region, chi.reference_region) == ("the whole mask", "the region in putamen.nii")
    expected = small.result.chi.values - small.result.chi.values[region].mean()
    np.testing.assert_allclose(chi.values[valid], expected[valid], atol=1e-6)


@pytest.mark.parametrize("method", ["masked-tv", "l1", "l1-weighted", "l2-weighted"])
def test_an_iteration_limit_is_printed_and_stored(small, tmp_path, cli, method):
    run = cli("qsm", small.folder, "-o", tmp_path / "chi.zarr", "--method", method, "--max-iterations", 2, "-q")
    stored = xr.open_zarr(tmp_path / "chi.zarr").attrs
    assert run.code == 0
    assert "limit of 2 iterations" in run.err
    assert "limit of 2 iterations" in stored["warnings"][0]
    (notes,) = stored["notes"]["invert"]
    assert (notes["iterations"], notes["converged"]) == (2, False)
    assert notes["changes"][-1] > stored["settings"]["tolerance"]


def test_the_store_keeps_the_lcurves_and_the_weights_reproduce_the_map(small):
    chosen = distrecon.qsm(small.folder, method="l1", quiet=True)
    curves = chosen.notes["calibrate"][0]["lcurve"]
    for name in ("lambda", "mu"):
        assert chosen.settings[name] in curves[name]["weights"]
        assert curves[name]["misfit"][0] < curves[name]["misfit"][-1]
        assert curves[name]["penalty"][0] > curves[name]["penalty"][-1]
    weights = {"lambda_": chosen.settings["lambda"], "mu": chosen.settings["mu"]}
    np.testing.assert_array_equal(distrecon.qsm(small.folder, method="l1", quiet=True, **weights).chi, chosen.chi)


def test_a_local_field_is_used_as_given_over_the_whole_grid(tmp_path):
    sizes = (1, 1.2, 2)
    field = forward_field(random_volume((13, 14, 11)), sizes, (0, 0, 1))
    mask = random_volume(field.shape, 1) > 0
    path = save(tmp_path / "field.nii", field, np.diag([-1, 1.2, 2, 1]))
    for pad in (0, 5):
        result = distrecon.qsm(local_field=path, mask=mask, method="l2", lambda_=0.01, pad=pad, quiet=True)
        expected = invert(field, sizes, method="l2", weight=0.01, pad=pad).chi
        assert relative_error(result.chi, (expected - expected[mask].mean()) * mask) < 1e-4


def test_a_saved_local_field_goes_back_in_with_its_mask_and_magnitude(small):
    settings = {"method": "l2-weighted", "lambda_": 0.2, "quiet": True}
    first = distrecon.qsm(small.folder, save="local_field", **settings)
    magnitude = sorted(small.folder.glob("*part-mag*.gz"))
    again = distrecon.qsm(local_field=first.local_field, mask=first.mask, mag=magnitude, **settings)
    assert np.corrcoef(first.chi.values.ravel(), again.chi.values.ravel())[0, 1] > 0.97


def test_a_series_has_its_statistics_and_its_drift(series):
    result = series.result
    assert result.chi.dims == ("x", "y", "z", "time")
    np.testing.assert_allclose(result.time, 2.04 * np.arange(12))
    np.testing.assert_allclose(result.chi_mean, result.chi.mean("time"), atol=1e-6)
    np.testing.assert_allclose(result.chi_std, result.chi.std("time", ddof=1), atol=1e-6)
    assert np.polyfit(np.arange(12), result.drift, 1)[0] == pytest.approx(0.3, abs=0.03)
    assert result.notes["drift"][0]["slice_axis"] == 2
    truth = nib.load(series.folder / "truth/chi.nii.gz").get_fdata()
    assert np.corrcoef(result.chi_mean.values[result.mask], truth[result.mask])[0, 1] > 0.7


@pytest.mark.slow
def test_each_step_of_drift_removal_steadies_the_field(series):
    stripes = []
    for drift in ("none", "global", "slices"):
        result = distrecon.qsm(series.folder, drift=drift, method="tkd", save=["total_field"], quiet=True)
        stripes.append(float(result.total_field.where(result.mask).mean(["x", "y"]).std("time").median()))
    assert stripes[0] > 2 * stripes[1] > 6 * stripes[2]


@pytest.mark.parametrize("slices", [slow(1), 2, slow(6)])
@pytest.mark.parametrize("method", ["masked-tv", "l1"])
def test_a_thin_slab_runs(small, tmp_path, slices, method):
    part = np.s_[..., 21 : 21 + slices]
    folder = save_bids(tmp_path, small.magnitude[part], small.phase[part], small.affine, small.times)
    if slices < 5:
        with pytest.raises(distrecon.InputError, match=r"fewer than 5 slices.*--force"):
            distrecon.qsm(folder, method=method, quiet=True)
    result = distrecon.qsm(folder, method=method, force=slices < 5, quiet=True)
    assert result.mask.values.sum() > 0.5 * small.head.brain[part].sum()
    assert 0.003 < result.chi.values[result.mask].std() < 0.2
    assert any("fewer than 5 slices" in warning for warning in result.warnings) == (slices < 5)
