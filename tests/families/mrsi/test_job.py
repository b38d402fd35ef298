"""The whole command, on distrecon's phantom and on one that is made and judged with the nifti-mrs package."""

import re

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from nifti_mrs.nifti_mrs import NIFTI_MRS
from nifti_mrs.validator import validate_nifti_mrs

import distrecon
from distrecon.families.mrsi.job import arrays
from distrecon.families.mrsi.phantom.simulate import compare
from distrecon.families.mrsi.reading import fids

from ...helpers import save, slow, snapshot
from .rings import band, fid_of, gap, judge, rings, write


def lipid(*arguments, **settings):
    return distrecon.lipid(*arguments, quiet=True, **settings)


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    return distrecon.simulate("lipid", tmp_path_factory.mktemp("head"), points=256, seed=7)


@pytest.mark.parametrize(
    "phantom",
    [
        slow({"field_strength": 1.5, "lipid_strength": 400, "scale": 1e-6, "seed": 1}),
        slow({"field_strength": 7, "lipid_strength": 5000, "scale": 1e4, "seed": 2}),
        slow({"water_strength": 3000, "snr": 1000, "seed": 3}),
        # Here macromolecules pass for lipid, and take 14 % of NAA with them unless they are protected.
        slow({"field_strength": 1.5, "lipid_strength": 5000, "points": 512, "seed": 108}),
        {"matrix": 16, "seed": 503},
        slow({"matrix": 24, "slices": 12, "points": 128, "seed": 4}),
    ],
)
def test_the_defaults_remove_lipid_and_keep_naa(tmp_path, phantom):
    folder = distrecon.simulate("lipid", tmp_path, single_density=True, **{"points": 256, **phantom})
    result = lipid(folder)
    score = compare(result, folder)
    assert score.reduction_db > max(19.5, score.lipid_free_db - 5)
    assert 0.9 < score.naa_kept < 1.1
    assert result.notes["summary"][0]["naa_kept"] == pytest.approx(score.naa_kept, abs=0.08)
    assert not result.warnings or phantom.get("lipid_strength") == 5000


@pytest.mark.slow
def test_the_phantoms_lipid_has_no_small_rank(tmp_path):
    folder = distrecon.simulate("lipid", tmp_path, points=256, single_density=True, water_strength=0, snr=1e9)
    whole, rest = (NIFTI_MRS(folder / name)[:].reshape(-1, 256) for name in ("csi.nii.gz", "truth/lipid_free.nii.gz"))
    values = np.linalg.svd(whole - rest, compute_uv=False)
    assert np.count_nonzero(values > 1e-5 * values[0]) > 20
    assert (values[1:20] > 0.2 * values[:19]).all()


@pytest.mark.slow
def test_each_method_improves_on_the_last(head):
    dual, l1, l2 = (compare(lipid(head, method=method), head) for method in ("dual-density", "l1", "l2"))
    assert dual.reduction_db > 6.59
    assert dual.naa_kept == pytest.approx(1, abs=0.05)
    for score in (l1, l2):
        assert score.reduction_db > dual.reduction_db + 13
        assert score.naa_kept > 0.9
        assert score.naa_error < dual.naa_error / 2


@pytest.mark.parametrize(
    "phantom",
    [
        slow({"noise": 0}),
        slow({"lipid": 60, "noise": 0.003, "thick": 0.2}),
        {"water": 5000},
        slow({"mhz": 63.87, "bandwidth": 1000}),
    ],
)
def test_the_defaults_on_the_second_phantom(tmp_path, phantom):
    (scan,) = rings(**{"lipid": 600, "seed": 3, **phantom})
    result = lipid(write(tmp_path / "csi.nii", scan))
    fid, before = fid_of(result), scan.fid
    if "water" in phantom:
        # The water must pass as it is, tails and all, so the true water is taken from both sides.
        water = scan.fid - rings(lipid=600, seed=3)[0].fid
        fid, before = fid - water, before - water
    reduction_db, kept = judge(scan, fid, before)
    assert reduction_db > 19.5
    assert kept == pytest.approx(1, abs=0.07)
    assert result["mask"].values[scan.brain].mean() > 0.98
    assert result["lipid_mask"].values[scan.scalp].mean() > 0.4
    assert not result["lipid_mask"].values[scan.brain].any()


def test_water_changes_neither_the_masks_nor_the_basis(tmp_path, scan):
    t = np.arange(256) * scan.dwell_s
    water = 2e4 * (scan.brain * np.linspace(1, 2, 24)[:, None])[..., None] * np.exp((2j * np.pi * 6 - 20) * t)
    wet = lipid(write(tmp_path / "wet.nii", scan, (scan.fid + water).astype("c8")))
    for name in ("mask", "lipid_mask"):
        np.testing.assert_array_equal(wet[name], scan.result[name])
    found, expected = (result.notes["calibrate"][0]["singular_values"][:5] for result in (wet, scan.result))
    np.testing.assert_allclose(found, expected, rtol=0.02)
    assert gap(wet["naa"], scan.result["naa"].values) < 0.03


@pytest.mark.parametrize("method", ["l2", slow("l1")])
@pytest.mark.parametrize("rule", [slow("naa"), "lcurve", "discrepancy"])
def test_every_rule_finds_a_good_weight_at_any_scale(tmp_path, scan, method, rule):
    small, large = (
        lipid(write(tmp_path / f"{i}.nii", scan, scan.fid * np.float32(scale)), method=method, beta_rule=rule)
        for i, scale in enumerate((1e-6, 1e4))
    )
    assert small.settings["beta"] == large.settings["beta"]
    assert gap(1e10 * fid_of(small)[scan.brain], fid_of(large)[scan.brain]) < 0.01
    reduction_db, kept = judge(scan, fid_of(large) / 1e4)
    assert reduction_db > 19.5
    assert kept == pytest.approx(1, abs=0.1)


def test_with_nothing_protected_the_result_is_the_papers(tmp_path, scan):
    masks = {"mask": scan.brain & ~scan.scalp, "lipid_mask": scan.scalp}
    files = {name: save(tmp_path / f"{name}.nii", mask.astype("u1"), scan.affine) for name, mask in masks.items()}
    found = fid_of(lipid(scan.path, beta=100, protect="none", **files))
    basis, spectra = (np.fft.fft(scan.fid[masks[name]].astype(complex)).T for name in ("lipid_mask", "mask"))
    expected = np.linalg.solve(np.eye(256) + 100 * basis @ basis.conj().T / np.linalg.norm(basis, 2) ** 2, spectra)
    assert gap(np.fft.fft(found[masks["mask"]]).T, expected) < 2e-3
    np.testing.assert_array_equal(found[~masks["mask"]], scan.fid[~masks["mask"]])


def test_a_weight_that_takes_naa_is_warned_of(scan):
    result = lipid(scan.path, beta=1e9, protect="none")
    assert judge(scan, fid_of(result))[1] < 0.9
    assert "% of NAA" in result.warnings[0]


@pytest.mark.parametrize(
    ("phantom", "words"),
    [({"lipid": 2000, "noise": 3}, "not clear of the noise"), slow({"lipid": 1e9, "noise": 0}, "left-over lipid")],
)
def test_naa_that_cannot_be_seen_is_warned_of(tmp_path, phantom, words):
    result = lipid(write(tmp_path / "a.nii", rings(**phantom)[0]))
    assert words in result.warnings[0]
    assert result.notes["summary"][0]["reduction_db"] > 19.5


def test_the_maps_and_the_reported_reduction_match_the_spectra(scan):
    result = scan.result
    mask = result["mask"].values
    before, after = (np.abs(band(scan, fid, 0.8, 1.7)).sum(axis=-1) / 256 for fid in (scan.fid, fid_of(result)))
    assert gap(result["lipid_before"], before) < 0.15
    expected_db = 20 * np.log10(before[mask].sum() / after[mask].sum())
    assert result.notes["summary"][0]["reduction_db"] == pytest.approx(expected_db, abs=2)
    ratio = result["lipid_before"].values / result["lipid_after"].values
    np.testing.assert_allclose(result["lipid_reduction"], mask * 20 * np.log10(ratio), atol=1e-3)
    for name, ppm in (("naa", 2.01), ("creatine", 3.03), ("choline", 3.21)):
        true = np.abs(band(scan, scan.metabolites, ppm - 0.08, ppm + 0.08)).sum(axis=-1) / 256
        assert gap(result[name].values[scan.brain], true[scan.brain]) < 0.25


@pytest.mark.slow
def test_naa_is_at_2_01_ppm_for_the_package_before_and_after(head, tmp_path):
    lipid(head / "csi.nii.gz", nifti=tmp_path)
    brain = nib.load(head / "truth/brain.nii.gz").get_fdata() > 0
    for path in (head / "truth/metabolites.nii.gz", head / "csi.nii.gz", tmp_path / "fid.nii.gz"):
        image = NIFTI_MRS(path)
        validate_nifti_mrs(image)
        # Lipid decays first, so with this window NAA shows even before suppression.
        late = image[:][brain] * np.hanning(256) ** 2
        spectra, ppm = np.abs(np.fft.fftshift(np.fft.fft(late), -1)), image.axes.ppmAxisShift
        found = ppm[np.argmax(spectra * (ppm > 1.7) * (ppm < 4), axis=1)]
        assert np.median(found) == pytest.approx(2.01, abs=0.03)


def test_the_header_is_kept_and_gains_a_step(tmp_path, scan, cli):
    earlier = {"Program": "FSL-MRS", "Method": "RF coil combination"}
    fields = {"EchoTime": 0.05, "InstitutionName": "Hôpital", "SpectralWidth": 1250.0, "ProcessingApplied": [earlier]}
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, 0.1), [5, -7, 9])
    source = write(tmp_path / "é csi.nii.gz", scan, affine=turn @ scan.affine, **fields)
    run = cli("lipid", source, "-o", tmp_path / "a.zarr", "--nifti", tmp_path / "maps")
    assert run.code == 0
    assert "reduction_db" in run.err
    assert "naa_kept" in run.err

    given, written = NIFTI_MRS(source), NIFTI_MRS(tmp_path / "maps/fid.nii.gz")
    validate_nifti_mrs(written)
    extension = written.hdr_ext.to_dict()
    step = extension["ProcessingApplied"].pop()
    assert extension == given.hdr_ext.to_dict()
    store = xr.open_zarr(tmp_path / "a.zarr")
    assert step["Program"] == "distrecon"
    assert f"beta = {store.settings['beta']}" in step["Details"]
    assert written.dwelltime == given.dwelltime
    np.testing.assert_allclose(written.voxToWorldMat, given.voxToWorldMat, atol=1e-5)
    np.testing.assert_array_equal(written[:], fid_of(store))

    lipid(tmp_path / "a.zarr", nifti=tmp_path / "again")
    steps = NIFTI_MRS(tmp_path / "again/fid.nii.gz").hdr_ext["ProcessingApplied"]
    assert steps[:2] == [earlier, step]
    assert len(steps) == 3


def test_an_export_replaces_only_its_own_file(tmp_path, scan, cli):
    common = ("lipid", scan.path, "--nifti", tmp_path / "maps", "-o")
    assert cli(*common, tmp_path / "a.zarr").code == 0
    assert cli(*common, tmp_path / "a.zarr").code == 0
    assert "another result" in cli(*common, tmp_path / "b.zarr", "--beta", 5).err
    write(tmp_path / "maps/fid.nii.gz", scan)
    before = snapshot(tmp_path)
    assert "did not make it" in cli(*common, tmp_path / "a.zarr", "--overwrite").err
    assert snapshot(tmp_path) == before


def test_another_header_is_another_input(tmp_path, scan):
    lipid(scan.path, tmp_path / "a.zarr")
    with pytest.raises(distrecon.InputError, match="overwrite"):
        lipid(write(tmp_path / "b.nii", scan, EchoTime=0.1), tmp_path / "a.zarr")


def test_the_centre_of_the_spectrum_comes_from_the_header(tmp_path, scan):
    turn = np.exp(2j * np.pi * 2.0 * scan.mhz * scan.dwell_s * np.arange(256)).astype("c8")
    result = lipid(write(tmp_path / "a.nii", scan, scan.fid * turn, SpecFreqChemShift=4.15, RxOffset=-1.5))
    assert gap((fid_of(result) / turn)[scan.brain], fid_of(scan.result)[scan.brain]) < 0.1


@pytest.mark.parametrize("offset_ppm", [-0.2, slow(0.2)])
def test_naa_is_kept_where_the_frequency_is_off(tmp_path, scan, offset_ppm):
    turn = np.exp(2j * np.pi * offset_ppm * scan.mhz * scan.dwell_s * np.arange(256)).astype("c8")
    result = lipid(write(tmp_path / "a.nii", scan, scan.fid * turn))
    assert result.notes["calibrate"][0]["shim"]["offset_ppm"] == pytest.approx(offset_ppm, abs=0.04)
    reduction_db, kept = judge(scan, fid_of(result) / turn)
    assert reduction_db > 19.5
    assert kept == pytest.approx(1, abs=0.07)


@pytest.fixture(scope="module")
def coils(tmp_path_factory, scan):
    """Two slices, two coils and three repetitions, each with a gain of its own."""
    ramp = np.linspace(0.5, 1.5, 24)
    gains = np.stack([ramp, 1j * ramp[::-1]], -1)[:, None, None, None, :, None] * np.array([1, -0.8, 1.2j])
    gains = gains * np.array([1, 0.9])[:, None, None, None]
    fid = (scan.fid[..., None, None] * gains).astype("c8")
    path = write(tmp_path_factory.mktemp("coils") / "csi.nii", scan, fid, tags=("DIM_COIL", "DIM_DYN"))
    return path, gains, lipid(path, nifti=path.parent / "maps")


def test_coils_and_dynamics_are_each_filtered(scan, coils):
    path, gains, result = coils
    assert result["fid"].dims == ("x", "y", "z", "time", "coil", "dyn")
    written = NIFTI_MRS(path.parent / "maps/fid.nii.gz")
    validate_nifti_mrs(written)
    assert written.dim_tags == ["DIM_COIL", "DIM_DYN", None]
    plain = written[:] / gains
    for z, coil, dyn in np.ndindex(2, 2, 3):
        reduction_db, kept = judge(scan, plain[:, :, z : z + 1, :, coil, dyn])
        assert reduction_db > 19.5
        assert kept == pytest.approx(1, abs=0.07)


@pytest.mark.slow
def test_blocks_and_workers_do_not_change_the_result(tmp_path, coils, cluster, monkeypatch):
    path, _, expected = coils
    monkeypatch.setattr(arrays, "_BLOCK_BYTES", 8 * 256 * 24 * 13)
    monkeypatch.setattr(fids, "_STRETCH_BYTES", 8 * 24 * 24 * 2 * 100)
    assert lipid(path, dry_run=True).stages[1]["blocks"] == 24
    found = lipid(path, tmp_path / "a.zarr", scheduler=cluster.address)
    for name in ("fid", "naa", "lipid_after"):
        assert gap(found[name], expected[name].values) < 1e-4


@pytest.mark.slow
def test_a_converted_store_and_an_array_give_the_files_result(tmp_path, coils, monkeypatch):
    path, _, expected = coils
    monkeypatch.setattr(fids, "_STRETCH_BYTES", 8 * 24 * 24 * 2 * 100)
    distrecon.convert(path, tmp_path / "csi.zarr", nifti=tmp_path / "copy", quiet=True)
    copy, given = NIFTI_MRS(tmp_path / "copy/fid.nii.gz"), NIFTI_MRS(path)
    np.testing.assert_array_equal(copy[:], given[:])
    assert copy.hdr_ext.to_dict() == given.hdr_ext.to_dict()

    array = xr.open_zarr(tmp_path / "csi.zarr")["fid"].load().transpose("coil", "time", "z", "y", "x", "dyn")
    for source in (tmp_path / "csi.zarr", array):
        assert gap(lipid(source)["fid"], expected["fid"].values) < 1e-5


@pytest.fixture(scope="module")
def dual(pair):
    return lipid(pair[0].path, high_res=pair[1].path, method="dual-density")


def test_dual_density_finds_the_gain_and_a_shift_between_the_scans(tmp_path, pair, dual):
    low, high = pair
    moved = high.affine + np.outer([2.5, -2.5, 0, 0], [0, 0, 0, 1])
    other = write(tmp_path / "high.nii", high, high.fid * np.complex64(30j), affine=moved)
    result = lipid(low.path, high_res=other, method="dual-density")
    assert "were aligned" in result.warnings[0]
    assert gap(result["fid"], dual["fid"].values) < 0.02
    ringing = (result[name].values[high.brain].sum() for name in ("lipid_before", "lipid_after"))
    assert 20 * np.log10(np.divide(*ringing)) > 6.59


@pytest.mark.slow
def test_dual_density_of_flipped_images_is_the_flipped_result(tmp_path, pair, dual):
    paths = []
    for scan in pair:
        flip = nib.affines.from_matvec(np.diag([-1, 1, 1]), [len(scan.fid) - 1, 0, 0])
        paths.append(write(tmp_path / f"{len(scan.fid)}.nii", scan, scan.fid[::-1], affine=scan.affine @ flip))
    result = lipid(paths[0], high_res=paths[1], method="dual-density")
    assert gap(result["fid"].values[::-1], dual["fid"].values) < 1e-3


@pytest.mark.slow
def test_both_scans_may_be_stores(tmp_path, pair, dual):
    for name, scan in zip(("low", "high"), pair, strict=True):
        distrecon.convert(scan.path, tmp_path / name, quiet=True)
    result = lipid(tmp_path / "low", high_res=tmp_path / "high", method="dual-density")
    assert gap(result["fid"], dual["fid"].values) < 1e-6


@pytest.mark.slow
def test_dual_density_with_dynamics(tmp_path, pair, dual):
    low, high = (
        write(tmp_path / f"{len(s.fid)}.nii", s, np.stack([s.fid, -2 * s.fid], -1), tags=["DIM_DYN"]) for s in pair
    )
    expected = dual["fid"].values[..., None] * [1, -2]
    assert gap(lipid(low, high_res=high, method="dual-density")["fid"], expected) < 1e-5


def test_masks_may_be_on_either_grid(tmp_path, pair):
    low, high = pair
    brain = save(tmp_path / "brain.nii", low.brain[..., 0].astype("f4"), low.affine)
    result = lipid(low.path, high_res=high.path, mask=brain, lipid_mask=high.scalp)
    np.testing.assert_array_equal(result["mask"].values[::2, ::2], low.brain)
    np.testing.assert_array_equal(result["lipid_mask"], high.scalp)


def test_values_that_are_not_finite_count_as_zero(tmp_path, scan):
    fid = scan.fid.copy()
    fid[0, 0], fid[12, 12, 0, 200] = np.nan, np.inf
    result = lipid(write(tmp_path / "a.nii", scan, fid))
    assert "257 values are NaN or infinite" in result.warnings[0]
    assert all(np.isfinite(values).all() for values in result.values())
    assert judge(scan, fid_of(result))[0] > 19.5


def test_a_scalp_that_is_cut_off_or_open(tmp_path, scan):
    cut = lipid(write(tmp_path / "cut.nii", scan, scan.fid[:13]))
    assert not cut.warnings
    assert cut["mask"].values[scan.brain[:13]].all()
    one_side = np.concatenate([scan.fid[:12], scan.metabolites[12:]]).astype("c8")
    opened = lipid(write(tmp_path / "open.nii", scan, one_side))
    assert "does not enclose" in opened.warnings[0]
    assert opened["mask"].values[scan.brain].all()


@pytest.mark.slow
def test_the_demo_prints_both_figures(tmp_path, cli):
    out = cli("demo", "lipid", "-o", tmp_path).out
    assert float(re.search(r"([\d.]+) dB less", out)[1]) > 19.5
    assert float(re.search(r"NAA kept: ([\d.]+)", out)[1]) > 90


def test_blocks_of_a_gzipped_file_give_the_plain_files_result(tmp_path, coils, monkeypatch):
    path, _, expected = coils
    nib.save(nib.load(path), packed := tmp_path / "a.nii.gz")
    monkeypatch.setattr(arrays, "_BLOCK_BYTES", 8 * 256 * 24 * 13)
    assert gap(lipid(packed)["fid"], expected["fid"].values) < 1e-4
