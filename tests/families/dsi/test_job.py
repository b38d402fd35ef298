from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon import InputError
from distrecon.display.pages.summary import read_summary
from distrecon.families.dsi.job import plan as job
from distrecon.families.dsi.reading.scan import fit_drift

from ...helpers import relative_error, save, slow, snapshot
from .scans import LEFT_HANDED, ball, crossings, save_scan

MAPS = ("fa", "md", "colour_fa", "gfa", "rtop", "msd", "odf_sh")


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """Half of the volumes of a lattice of 257 points, and their default result."""
    points = ball(16)
    points = points[(np.random.default_rng(0).random(257) < 0.5) | ~points.any(axis=1)]
    data, b_values, vectors = crossings((6, 5, 4), points, 400)
    path = save_scan(tmp_path_factory.mktemp("dsi"), data, b_values, vectors)
    result = distrecon.dsi(path, quiet=True)
    return SimpleNamespace(path=path, data=data, table=(b_values, vectors), result=result)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return save_scan(tmp_path_factory.mktemp("full"), *crossings((4, 3, 2), ball(16), 400))


def assert_same_maps(result, expected, where=..., tolerance=1e-4):
    for name in MAPS:
        assert relative_error(result[name].values[where], expected[name].values[where]) < tolerance, name


@pytest.mark.slow
def test_the_demo_finds_the_brain_and_its_fibres_and_computes_them_again(tmp_path, cli):
    demo = distrecon.demo("dsi", tmp_path, quiet=True)
    odf_error, fibres_found, mapped = demo.errors_percent.values()
    assert odf_error < 11
    assert fibres_found > 94
    assert mapped > 99
    result, brain = xr.open_zarr(demo.store), nib.load(tmp_path / "scan/truth/mask.nii.gz").get_fdata() > 0
    assert np.count_nonzero(result["mask"].values & ~brain) < 0.01 * brain.sum()
    assert result.attrs["inferred"]["drift"].startswith(("-3.9", "-4.0", "-4.1"))
    assert 0.7 < {m.name: m.value for m in read_summary(demo.report).metrics}["Median diffusivity"] < 1.3

    before = snapshot(demo.store / "fa/c")
    assert cli("demo", "dsi", "-o", tmp_path).out.splitlines()[-1] == f"report: {tmp_path / 'report.html'}"
    assert not before.items() & snapshot(demo.store / "fa/c").items()


def test_a_full_scan_is_used_as_it_is(full, tmp_path, cli):
    run = cli(
        "dsi", full, "-o", tmp_path / "s.zarr", "--nifti", tmp_path, "--noise", 0, "--save", "signal", "pdf", "odf"
    )
    assert run.code == 0
    result, data = xr.open_zarr(tmp_path / "s.zarr"), nib.load(full).get_fdata()
    assert "prior" not in result.attrs["inferred"]
    assert set(result.data_vars) >= {"s0", "mask", "peaks", "signal", "pdf", "odf", *MAPS}
    assert all(result[name].attrs["units"] for name in MAPS)
    assert result["pdf"].dims == ("x", "y", "z", "rx", "ry", "rz")
    assert np.allclose(result["pdf"].sum(("rx", "ry", "rz")) * float(result["rx"][1] - result["rx"][0]) ** 3, 1)

    def places(stem):
        return (np.sqrt(np.loadtxt(f"{stem}.bval")) * np.loadtxt(f"{stem}.bvec")).T

    theirs, ours = places(full.parent / "dwi"), places(tmp_path / "signal")
    same, opposite = (np.linalg.norm(sign * ours[:, None] - theirs, axis=-1).argmin(axis=1) for sign in (1, -1))
    assert sorted(same) == list(range(257))
    expected = (data[..., same] + data[..., opposite]) / 2 / data[..., :1]
    assert np.allclose(nib.load(tmp_path / "signal.nii.gz").get_fdata(), expected, atol=1e-6)
    assert np.array_equal(nib.load(tmp_path / "peaks.nii.gz").get_fdata()[..., 3:6], result["peaks"][:, :, :, 1])


@pytest.mark.slow
def test_every_method_is_far_better_than_zero_filling(full):
    def error(*method, **settings):
        result = distrecon.dsi(full, acceleration=4, method=method[0], quiet=True, **settings)
        return float(result["error_pdf"].mean())

    most = error("zero-fill") / 2.5
    for method in ("wiener", "pca", "dictionary", "focuss", "wavelet-tv"):
        assert error(method) < most, method
    assert error("wavelet-tv", wavelet="haar") < most


def test_the_left_out_volumes_do_not_reach_the_reconstruction(full, tmp_path):
    settings = {"acceleration": 4, "seed": 2, "save": "signal", "quiet": True}
    filled = distrecon.dsi(full, method="zero-fill", **settings)
    data, b_values, vectors = crossings((4, 3, 2), ball(16), 400)
    ours = np.sqrt(filled["b_value"].values)[:, None] * filled["b_vector"].values
    columns = np.linalg.norm(20 * ball(16)[:, None] - ours, axis=-1).argmin(axis=1)
    left_out = filled["signal"].values[0, 0, 0, columns] == 0
    assert 100 < left_out.sum() < 200
    data[..., left_out] *= 0.8
    first, second = (distrecon.dsi(s, **settings) for s in (full, save_scan(tmp_path, data, b_values, vectors)))
    assert_same_maps(second, first)
    assert (second["error_signal"] > first["error_signal"]).all()


@pytest.mark.parametrize("method", ["wiener", slow("focuss")])
def test_bad_voxels_are_counted_and_spoil_no_other(scan, tmp_path, method):
    data = scan.data.copy()
    data[0, 0, 0, 7], data[1, 0, 0, 0], data[2, 0, 0, 9] = np.nan, np.nan, np.inf
    data[0, 1, 0, 0], data[1, 1, 0] = 0, 0
    data[5, 4] = np.hypot(*np.random.default_rng(0).normal(0, 20, (2, *data[5, 4].shape)))
    result = distrecon.dsi(save_scan(tmp_path, data, *scan.table), method=method, quiet=True)
    inferred, good = result.attrs["inferred"], (data == scan.data).all(axis=-1)
    assert [inferred[f"voxels_{name}"] for name in ("not_finite", "zero_b0", "background")] == [3, 2, 4]
    assert np.array_equal(result["mask"], good)
    assert not any(result[name].values[~good].any() for name in (*MAPS, "peaks"))
    assert_same_maps(result, distrecon.dsi(scan.path, method=method, quiet=True), good, 2e-3)


def test_a_given_mask_may_hold_anything(scan, tmp_path):
    data, mask = scan.data.copy(), np.ones(scan.data.shape[:3], np.uint8)
    data[0, 0, 0], data[1, 0, 0, 0], data[2, 0, 0, 1:], mask[5] = 0, 1e-38, -3e38, 0
    path, mask = save_scan(tmp_path, data, *scan.table), save(tmp_path / "mask.nii", mask, LEFT_HANDED)
    result = distrecon.dsi(path, mask=mask, quiet=True)
    assert int(result["mask"].sum()) == 99
    assert "1 voxels of the mask have no signal" in result.attrs["warnings"][0]
    assert all(np.isfinite(result[name]).all() for name in result.data_vars)
    assert_same_maps(result, scan.result, np.s_[3:5])


def test_interspersed_b0_images_correct_drift(tmp_path):
    points = np.insert(np.random.default_rng(0).permutation(ball(16)[1:]), range(0, 257, 32), 0, axis=0)
    data, *table = crossings((3, 3, 2), points, 400, noise=0)
    time = np.linspace(0, 1, len(points))
    steady = distrecon.dsi(save_scan(tmp_path / "steady", data, *table), quiet=True)
    drifting = save_scan(tmp_path, data * (1 - 0.15 * time + 0.05 * time**2), *table)
    corrected = distrecon.dsi(drifting, quiet=True)
    assert_same_maps(corrected, steady)
    assert np.allclose(corrected["s0"], 1000)
    assert relative_error(distrecon.dsi(drifting, drift="none", quiet=True)["odf_sh"], steady["odf_sh"].values) > 0.005
    assert (fit_drift(np.arange(3), np.array([1, 0.9, 0.8]), 100) == 1).all()


@pytest.mark.parametrize("scale", [1e-9, slow(1e9)])
def test_the_scale_and_the_order_of_volumes_do_not_matter(scan, tmp_path, scale):
    order = np.random.default_rng(0).permutation(scan.data.shape[3])
    path = save_scan(tmp_path, scan.data[..., order] * scale, *(part[order] for part in scan.table))
    assert_same_maps(distrecon.dsi(path, quiet=True), scan.result)


@pytest.mark.slow
def test_blocks_and_workers_do_not_matter(scan, tmp_path, monkeypatch, cluster):
    monkeypatch.setattr(job, "_CLOSED_FORM_VOXELS", 12)
    assert distrecon.dsi(scan.path, dry_run=True).stages[0]["blocks"] == 12
    assert_same_maps(distrecon.dsi(scan.path, tmp_path / "s.zarr", scheduler=cluster.address, quiet=True), scan.result)


def test_a_folder_a_converted_store_and_an_array_are_scans_too(scan, tmp_path):
    distrecon.convert(scan.path, tmp_path / "scan.zarr", quiet=True)
    array = xr.DataArray(scan.data, dims=("x", "y", "z", "volume"), attrs={"affine": LEFT_HANDED})
    assert_same_maps(distrecon.dsi(scan.path.parent, quiet=True), scan.result)
    for source in (tmp_path / "scan.zarr", array):
        assert_same_maps(distrecon.dsi(source, bval=scan.table[0], bvec=scan.table[1], quiet=True), scan.result)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--acceleration", 3], "needs a full scan"),
        (["--method", "pca", "--lambda", 1], "--lambda is not used by pca"),
        (["--method", "pca", "--components", 500], "the scan has only"),
        (["--noise", 5000], "more than the signal"),
        (["--odf-range", 0.3, 0.2], "--odf-range"),
        (["--diffusion-time", 0.025], "--diffusion-time"),
        (["--bval", "missing.bval"], "missing.bval"),
        (["--model", "missing.zarr"], "missing.zarr"),
    ],
)
def test_refusals_name_their_cause_and_write_nothing(scan, tmp_path, cli, flags, cause):
    run = cli("dsi", scan.path, "-o", tmp_path / "s.zarr", *flags)
    assert run.code == 2
    assert cause in run.err
    assert not any(tmp_path.iterdir())


def test_a_scan_that_is_not_diffusion_is_refused(scan, tmp_path):
    with pytest.raises(InputError, match="four axes"):
        distrecon.dsi(save_scan(tmp_path, scan.data[..., 0], *scan.table))
    with pytest.raises(InputError, match="the scan has 20 volumes"):
        distrecon.dsi(save_scan(tmp_path, scan.data[..., :20], *scan.table))
    with pytest.raises(InputError, match="no voxel's signal falls with b"):
        distrecon.dsi(save_scan(tmp_path, np.ones_like(scan.data), *scan.table))


def test_an_export_replaces_only_its_own_tables(scan, full, tmp_path):
    maps, settings = tmp_path / "maps", {"save": "signal", "overwrite": True, "quiet": True}
    distrecon.dsi(scan.path, nifti=maps, **settings)
    distrecon.dsi(full, nifti=maps, bmax=3600, **settings)
    assert len(np.loadtxt(maps / "signal.bval")) == 123
    (maps / "signal.bval").write_text("0 1000\n")
    before = snapshot(maps)
    with pytest.raises(InputError, match=r"signal\.bval: exists, and distrecon did not make it"):
        distrecon.dsi(scan.path, nifti=maps, **settings)
    assert snapshot(maps) == before


def test_a_dry_run_warns_of_a_block_that_does_not_fit(scan, monkeypatch):
    assert not distrecon.dsi(scan.path, dry_run=True).warnings
    monkeypatch.setattr("distrecon.engine.cluster.capacity.memory_limit", lambda: 10**6)
    assert "does not fit" in distrecon.dsi(scan.path, dry_run=True).warnings[0]
