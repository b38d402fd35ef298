"""The command: its outputs, the forms of input that it reads, and those that it refuses."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from benchmarks.t2_plain import bloch_trains
from distrecon.errors import InputError
from distrecon.families.t2.job import slabs
from tests.helpers import save, slow, slow_except

from .conftest import AFFINE, ECHOES, SPACING, as_scan, fit, save_echoes, two_pools

TIMES = SPACING * np.arange(1, ECHOES + 1)


def test_known_pools_are_found():
    curves = bloch_trains(140, np.array([15.0, 80, 900]), ECHOES, SPACING)
    result = fit(np.tile(500 * curves @ [0.15, 0.75, 0.1], (2, 2, 1, 1)), n_t2=100).isel(x=0, y=0, z=0)
    expected = {"mwf": 0.15, "iewf": 0.75, "fwf": 0.1, "gm_t2_myelin": 15, "gm_t2_ie": 80, "s0": 500, "flip_angle": 140}
    for name, value in {**expected, "gm_t2": 15**0.15 * 80**0.75 * 900**0.1}.items():
        assert float(result[name]) == pytest.approx(value, rel=0.01), name


@pytest.mark.parametrize("spatial", ["none", "l2"])
def test_the_stored_arrays_give_back_the_echoes(block, spatial):
    result = block.fitted(spatial)
    np.testing.assert_array_equal(result["fitted_decay"]["echo_time_ms"], TIMES)
    assert result["t2"].attrs["units"] == "ms"
    np.testing.assert_allclose(result["t2"], np.geomspace(10, 2000, 40))
    np.testing.assert_allclose(result["mwf"] + result["iewf"] + result["fwf"], 1, atol=1e-5)
    np.testing.assert_allclose(result["mwf"], result["t2_distribution"].sel(t2=slice(25)).sum("t2"), atol=1e-6)
    for at in [(0, 1, 2), (3, 4, 0), (8, 2, 1)]:
        voxel = result.isel(dict(zip("xyz", at, strict=True)))
        matrix = bloch_trains(float(voxel["flip_angle"]), result["t2"].values, ECHOES, SPACING)
        residual = matrix @ (voxel["t2_distribution"] * voxel["s0"]).values - block.signal[at]
        share = np.linalg.norm(residual) / np.linalg.norm(block.signal[at])
        assert share == pytest.approx(float(voxel["residual"]), rel=1e-3)
        np.testing.assert_allclose(voxel["fitted_decay"] - block.signal[at], residual, atol=1e-3)
        assert voxel["fnr"] == pytest.approx(float(voxel["s0"]) / np.sqrt(residual @ residual / 31), rel=1e-3)


def test_even_echoes_are_fitted_as_exponentials_whatever_the_odd_ones_hold():
    signal = np.tile(np.exp(-TIMES[:, None] / [30, 100]) @ [0.2, 0.8], (2, 2, 1, 1))
    signal[..., ::2] *= 0.5
    result = fit(signal, echoes="even", myelin_window=(0, 50), n_t2=100)
    assert (result["flip_angle"] == 180).all()
    assert result["mwf"].values == pytest.approx(0.2, abs=0.003)


def test_uneven_echo_times_can_be_fitted_as_exponentials(tmp_path):
    times = np.geomspace(4, 400, 20)
    file = save(tmp_path / "a.nii", np.tile(np.exp(-times[:, None] / [12, 80]) @ [0.2, 0.8], (2, 2, 1, 1)))
    with pytest.raises(InputError, match=r"not multiples of one spacing.*--flip-angle 180"):
        distrecon.t2(file, echo_times=times)
    assert distrecon.t2(file, echo_times=times, flip_angle=180)["mwf"].values == pytest.approx(0.2, abs=0.003)


@pytest.mark.slow
def test_a_train_may_lack_its_first_echo_and_have_rounded_times():
    signal = two_pools(np.full((2, 2, 1), 0.15))[..., 1:]
    result = fit(signal, echo_times=TIMES[1:] + 0.04 * np.cos(TIMES[1:]), t2_range=(10, 2000), n_t2=100)
    assert (result["flip_angle"] == 155).all()
    assert result["mwf"].values == pytest.approx(0.15, abs=0.005)


def test_angles_may_be_fixed_or_come_from_a_map(block, tmp_path):
    assert (fit(block.signal, flip_angle=151.3)["flip_angle"] == np.float32(151.3)).all()
    angles = np.random.default_rng(0).integers(140, 200, block.mwf.shape).astype(np.float32)
    angles[0, 0], angles[1, 1] = 0, np.nan
    flipped = AFFINE @ [[-1, 0, 0, 8], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    result = fit(block.signal, flip_angle_map=save(tmp_path / "b1.nii", angles[::-1], flipped))
    expected = np.where(angles > 0, 180 - np.abs(180 - angles), block.result["flip_angle"])
    np.testing.assert_array_equal(result["flip_angle"], expected)


@pytest.mark.parametrize("spatial", ["none", slow("l1"), slow("hybrid")])
def test_the_scale_of_the_image_does_not_matter(block, spatial):
    plain = block.fitted(spatial)
    for scale in (1e-25, 3e25):
        scaled = fit(block.signal * np.float32(scale), spatial=spatial)
        for name, slack in {
            "mwf": 2e-4,
            "t2_distribution": 1e-3,
            "flip_angle": 0,
            "residual": 1e-5,
            "mu": 1e-6,
        }.items():
            np.testing.assert_allclose(scaled[name], plain[name], atol=slack, err_msg=name)
        np.testing.assert_allclose(scaled["s0"] / scale, plain["s0"], rtol=1e-3)


@pytest.mark.parametrize("spatial", ["none", slow("l1"), slow("hybrid")])
@pytest.mark.parametrize("air", [slow(4), 60])
def test_zero_nan_and_noise_are_left_out_and_change_no_other_voxel(block, spatial, air):
    rng = np.random.default_rng(0)
    signal = np.concatenate([block.signal, np.hypot(*rng.normal(0, 3.3, (2, air, 8, 3, ECHOES)))], dtype=np.float32)
    signal[0, 0, 0], signal[4, 4, 1, 20], signal[5, 5, 2, 0], signal[6, 6, 0] = 0, np.nan, np.inf, -5
    valid = np.ones(signal.shape[:3], bool)
    valid[9:] = valid[0, 0, 0] = valid[4, 4, 1] = valid[5, 5, 2] = valid[6, 6, 0] = False
    result, clean = fit(signal, spatial=spatial), fit(np.nan_to_num(signal), mask=valid, spatial=spatial)
    np.testing.assert_array_equal(result["mask"], valid)
    for name in result.data_vars:
        assert np.isfinite(result[name]).all()
        assert not result[name].values[~valid].any()
    np.testing.assert_allclose(result["mwf"], clean["mwf"], atol=1e-3)
    assert re.search(r"2 voxels .* NaN.* hold only noise", " ".join(result.attrs["warnings"]))


@pytest.mark.parametrize("spatial", ["none", slow("l2")])
def test_a_scan_of_noise_gives_empty_maps_and_says_so(spatial):
    result = fit(np.hypot(*np.random.default_rng(0).normal(size=(2, 6, 6, 2, ECHOES))), spatial=spatial)
    assert not result["mask"].any()
    assert "no voxel stands above the noise" in result.attrs["warnings"][-1]


@pytest.mark.slow
def test_blocks_workers_and_clusters_do_not_change_the_result(block, cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(slabs, "_BLOCK_VOXELS", 1)
    for name, options in {"one": {"workers": 1}, "far": {"scheduler": cluster.address}}.items():
        result = distrecon.t2(block.file, tmp_path / name, echo_spacing=10, quiet=True, **options)
        assert result.attrs["stages"][1]["blocks"] == 3
        xr.testing.assert_allclose(result.compute(), block.result, rtol=1e-6)


def bids_folder(folder, block):
    save(folder / "anat/sub-1_T1w.nii.gz", block.mwf)
    save_echoes(folder / "anat", block.signal[..., :3], "sub-1_echo-{}_part-mag_MEGRE.nii")
    save_echoes(folder / "anat", block.signal, "sub-1_echo-{}_part-mag_MESE.nii")
    save_echoes(folder / "anat", -block.signal, "sub-1_echo-{}_part-phase_MESE.nii")
    return folder, {}


def beside_its_mask(folder, block):
    save(folder / "scan_mask.nii", block.mwf)
    return save(folder / "scan.nii", block.signal, AFFINE, {"EchoTime": list(TIMES / 1e3)}).parent, {}


def converted(source, folder):
    distrecon.convert(source, folder / "raw.zarr", quiet=True)
    return folder / "raw.zarr"


# Besides those of tests/input, which every command gets.
FORMS = {
    "a BIDS folder with other scans": bids_folder,
    "a 4-D file beside its mask": beside_its_mask,
    "a shell's order": lambda folder, b: (sorted(save_echoes(folder, b.signal)), {}),
    "no sidecars": lambda folder, b: (
        sorted(save_echoes(folder, b.signal, "te{}.nii", None)),
        {"echo_spacing": "0.01s"},
    ),
    "echo on the fifth axis": lambda folder, b: (
        save(folder / "a.nii", b.signal[:, :, :, None]),
        {"echo_times": TIMES},
    ),
    "a store without": lambda folder, b: (converted(b.file, folder), {"echo_spacing": 10}),
}


@pytest.mark.parametrize("form", slow_except(["a BIDS folder with other scans", "a 4-D file beside its mask"], FORMS))
def test_every_form_of_a_scan_gives_the_same_maps(block, tmp_path, form):
    source, settings = FORMS[form](tmp_path, block)
    result = distrecon.t2(source, quiet=True, **settings)
    np.testing.assert_allclose(result["mwf"], block.result["mwf"], atol=1e-5)


@pytest.mark.slow
def test_even_echoes_are_the_same_from_files_as_from_one_array(block, tmp_path):
    result = distrecon.t2(save_echoes(tmp_path, block.signal[..., :31]), echoes="even", quiet=True)
    np.testing.assert_allclose(result["mwf"], fit(block.signal[..., :31], echoes="even")["mwf"], atol=1e-5)


@pytest.mark.slow
def test_magnitudes_that_overflowed_int16_are_put_right(block):
    stored = np.rint(np.abs(block.signal) * np.linspace(20, 50, 3)[:, None]).astype(np.uint16)
    assert stored.max() > 2**15
    result = fit(stored.view(np.int16))
    np.testing.assert_array_equal(result["mwf"], fit(stored)["mwf"])
    assert "overflowed" in result.attrs["warnings"][0]


def test_doubtful_scans_get_a_warning(block):
    assert "does not decay" in fit(block.signal[..., ::-1], dry_run=True).warnings[0]
    assert "8 echoes can hardly" in fit(block.signal[..., :8], dry_run=True).warnings[0]
    assert "too low for myelin water" in fit(two_pools(block.mwf, snr=20)).attrs["warnings"][-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "has 32 echoes, but no echo time is given. Set --echo-spacing"),
        ("--echo-spacing 0.01", "--echo-spacing puts the echoes 0.01 ms apart.* seconds"),
        ("--echo-spacing 10000", "too long.* microseconds"),
        ("--echo-times 10 20 30", "32 echoes, but 3 echo times"),
        ("--echo-times 10 --echo-spacing 10", "not both"),
        ("--echo-spacing 10 --t2-range 0.01 2", "--t2-range 0.01 2 does not suit"),
        ("--echo-spacing 10 --t2-range 2000 10", "first value should be below"),
        ("--echo-spacing 10 --myelin-window 0.01 0.04", "holds no T2 of the grid"),
        ("--echo-spacing 10 --myelin-window 10 300", "must lie above --myelin-window"),
        ("--echo-spacing 10 --t1 1", "--t1"),
        ("--echo-spacing 10 --flip-angle 2.9", "--flip-angle '2.9'"),
        ("--echo-spacing 10 --spatial-weight 1", "goes with --spatial"),
        ("--echo-spacing 10 --spatial l2 --spatial-weight paper --reg none", "needs Tikhonov weights"),
        ("--echo-spacing 10 --spatial l2 --spatial-dims 2 --slab 4", "--slab goes with"),
        ("--echo-spacing 10 --reg gcv --chi2-factor 1.1", "goes with --reg chi2"),
        ("--echo-spacing 10 --reg gcv --penalty pools", "goes with --reg chi2"),
        ("--echo-spacing 10 --noise gaussian --coils 8", "goes with --noise rician"),
        ("--echo-spacing 10 --slice-profile none --refocus-width 1.2", "go with --slice-profile sinc"),
        ("--echo-spacing 10 --slice-profile gauss", "takes none, sinc or a file"),
        ("--echo-spacing 10 --flip-phase", "unrecognized"),
    ],
)
def test_bad_settings_are_refused_by_name(block, cli, tmp_path, flags, message):
    run = cli("t2", block.file, "-o", tmp_path / "out.zarr", *flags.split())
    assert run.code == 2
    assert re.search(message, run.err)
    assert not (tmp_path / "out.zarr").exists()


def two_runs(folder, signal):
    for run in (1, 2):
        save_echoes(folder, signal, f"sub-1_run-{run}_echo-{{}}_MESE.nii")
    return folder


SPACED = {"echo_spacing": 10}
REFUSALS = {
    "too few for --flip-angle auto": lambda f, s: (as_scan(s[..., :2]), {"flip_angle": "auto"}),
    "has 1 echo,": lambda f, s: (save(f / "a.nii", s[:, :, 0]), SPACED),
    "has 1 even echo": lambda f, s: (as_scan(s[..., :3]), {"echoes": "even"}),
    "ms, where BIDS asks for seconds": lambda f, s: (save_echoes(f, s, seconds=10), {}),
    "one echo time is given": lambda f, s: (save(f / "a.nii", s, sidecar={"EchoTime": 0.01}), {}),
    "repeat or fall": lambda f, s: (save(f / "a.nii", s), {"echo_times": TIMES[::-1]}),
    "no file for echo 1": lambda f, s: (save_echoes(f, s)[1:], SPACED),
    "2 scans are here": lambda f, s: (two_runs(f, s), {}),
    "more than one mag file": lambda f, s: (sorted(two_runs(f, s).glob("*.nii")), {}),
    "none of the files is a magnitude": lambda f, s: (save(f / "a_ph.nii", s), SPACED),
    "looks like a phase": lambda f, s: (as_scan(np.sin(s[..., :1]) + 0 * s), {}),
    "more axes than": lambda f, s: (save(f / "a.nii", np.stack([s, s], axis=3)), SPACED),
    "zero or NaN everywhere": lambda f, s: (as_scan(s * np.nan), {}),
    "no voxel of the mask": lambda f, s: (
        as_scan(s * (np.arange(3) > 0)[:, None]),
        {"mask": 0 * s[..., 0] + [1, 0, 0]},
    ),
    "no refocusing angle in degrees": lambda f, s: (as_scan(s), {"flip_angle_map": np.full(s.shape[:3], 0.9)}),
    "not on the scan's grid": lambda f, s: (as_scan(s), {"flip_angle_map": np.full((2, 2, 2), 150)}),
    "a map of angles is one volume": lambda f, s: (as_scan(s), {"flip_angle_map": as_scan(s)}),
    "either --flip-angle or": lambda f, s: (as_scan(s), {"flip_angle_map": s[..., 0], "flip_angle": 150}),
    "no 'magnitude'": lambda f, s: (as_scan(s).to_dataset(name="chi").assign(mask=as_scan(s)), {}),
    "no input": lambda f, s: (None, {}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_scans_are_refused_by_name(block, tmp_path, message):
    source, settings = REFUSALS[message](tmp_path, block.signal)
    with pytest.raises(InputError, match=message):
        distrecon.t2(source, tmp_path / "out.zarr", **settings)
    assert not (tmp_path / "out.zarr").exists()


def test_the_command_writes_maps_on_the_scans_grid(block, cli, tmp_path):
    arguments = ("t2", block.file, "--echo-spacing", 10, "-o", tmp_path / "t2.zarr", "--nifti", tmp_path / "maps")
    assert cli(*arguments).code == 0
    for name in block.result.data_vars:
        image = nib.load(tmp_path / "maps" / f"{name.removeprefix('mono_')}.nii.gz")
        np.testing.assert_array_equal(image.affine, AFFINE)
        np.testing.assert_array_equal(image.get_fdata(), block.result[name])
    assert "already complete" in cli(*arguments).err
    assert "other settings" in cli(*arguments, "--reg", "gcv").err
    assert json.loads(cli("status", tmp_path / "t2.zarr", "--json").out)["complete"]


@pytest.mark.slow
def test_the_demo_maps_the_simulated_head(tmp_path):
    error, angle, mapped = distrecon.demo("t2", tmp_path, quiet=True).errors_percent.values()
    assert error < 4.5
    assert angle < 1.5
    assert mapped > 97
