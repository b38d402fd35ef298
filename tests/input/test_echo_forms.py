"""The forms that only a gradient-echo scan has, on a whole head and with the default method."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon

from ..helpers import relative_error, save, save_bids, slow


def assert_same(small, source=None, within=1e-3, **settings):
    result = distrecon.qsm(source, quiet=True, **settings)
    assert relative_error(result.chi, small.result.chi.values) <= within
    return result


def test_b0_comes_from_the_qform_after_registration(small, tmp_path):
    shutil.copytree(small.folder, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*.gz"):
        image = nib.Nifti1Image(nib.load(path).get_fdata(dtype=np.float32), None)
        image.set_qform(small.affine, 1)
        image.set_sform(np.diag([4, 4, 4.5, 1]), 2)
        image.to_filename(path)
    assert_same(small, tmp_path)


def test_nan_and_inf_voxels(small, tmp_path):
    magnitude, phase = small.magnitude.copy(), small.phase.copy()
    magnitude[:, :3, :3], phase[:, -3:, :3] = np.nan, np.inf
    magnitude[1, 15, 20, 28], phase[0, 28, 33, 28] = np.inf, np.nan
    folder = save_bids(tmp_path, magnitude, phase, small.affine, small.times)
    assert "NaN" in assert_same(small, folder, within=0.05).warnings[0]


def test_one_phase_scale_serves_an_echo_that_never_wraps(small, tmp_path):
    # With the first echo's phase taken out of all, as some coil combinations do, that echo spans nothing.
    phase = np.angle(np.exp(1j * (small.phase - small.phase[0])))
    scans = (save_bids(tmp_path / str(n), small.magnitude, n * phase, small.affine, small.times) for n in (123, 1))
    scaled, radians = (distrecon.qsm(scan, quiet=True).chi.values for scan in scans)
    assert relative_error(scaled, radians) <= 0.01


@pytest.mark.parametrize(
    "names",
    [
        slow(("gre_e{}.nii", "gre_e{}_ph.nii")),
        ("gre_5_e{}.nii.gz", "gre_6_e{}_ph.nii.gz"),
        ("gre_e{}_real.nii", "gre_e{}_imaginary.nii"),
        slow(("sub-1/anat/sub-1_echo-{}_part-real_MEGRE.nii", "sub-1/anat/sub-1_echo-{}_part-imag_MEGRE.nii")),
    ],
)
def test_names_pair_and_echo_10_follows_echo_9(small, tmp_path, names):
    signal = small.magnitude * np.exp(1j * small.phase)
    parts = (signal.real, signal.imag) if "real" in names[0] else (small.magnitude, small.phase)
    files = [
        [save(tmp_path / n.format(9 + e), p[e], small.affine) for e in range(3)]
        for n, p in zip(names, parts, strict=True)
    ]
    save(tmp_path / "t1.nii", small.magnitude[0, :5])
    facts = {"echo_times": ["3", "8ms", "0.013s"], "field_strength": 3}
    assert_same(small, tmp_path, **facts)
    flags = ("real", "imag") if "real" in names[0] else ("mag", "phase")
    assert_same(small, **{flag: sorted(paths) for flag, paths in zip(flags, files, strict=True)}, **facts)


def test_times_out_of_order_match_the_files_as_listed(small):
    mag, phase = ([sorted(small.folder.glob(f"*{part}*.gz"))[i] for i in (2, 0, 1)] for part in ("mag", "phase"))
    assert_same(small, mag=mag, phase=phase, echo_times=[13, 3, 8], within=0)
    assert_same(small, mag=mag, phase=phase[::-1], within=0)


def test_sidecars_are_inherited_in_any_encoding(small, tmp_path):
    folder = shutil.copytree(small.folder, tmp_path / "sub-1/anat", ignore=shutil.ignore_patterns("*.json"))
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "MEGRE.json").write_text('{"MagneticFieldStrength": 3,\r\n"EchoTime": 1}', "utf-16")
    (tmp_path / "acq-other_MEGRE.json").write_text('{"MagneticFieldStrength": 7}')
    for echo, encoding in enumerate(("utf-8-sig", "utf-16-be", "cp1252")):
        text = f'{{"InstitutionName": "Zürich", "EchoTime": {small.times[echo]}e-3}}'
        (folder / f"sub-1_echo-{echo + 1}_MEGRE.json").write_text(text, encoding)
    assert_same(small, folder, within=0)


def test_the_imaging_frequency_refines_a_rounded_field_strength(small, tmp_path):
    shutil.copytree(small.folder, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*.json"):
        path.write_text(json.dumps({**json.loads(path.read_text()), "ImagingFrequency": 123.26}))
    assert distrecon.qsm(tmp_path, dry_run=True).inferred["field_strength_t"] == pytest.approx(2.895, abs=1e-3)
    assert distrecon.qsm(tmp_path, field_strength=3, dry_run=True).inferred["field_strength_t"] == 3


def test_one_slice_takes_a_2d_mask(small, tmp_path):
    folder = save_bids(tmp_path / "in", small.magnitude[..., 22], small.phase[..., 22], small.affine, small.times)
    mask = save(tmp_path / "mask.nii", small.head.brain[..., 22].astype("f4"), small.affine)
    result = distrecon.qsm(folder, mask=mask, force=True, quiet=True)
    np.testing.assert_array_equal(result.brain_mask[..., 0], small.head.brain[..., 22])


def test_a_dataset_in_memory(small):
    dims = ("echo", "x", "y", "z")
    scan = xr.Dataset(
        {"magnitude": (dims, small.magnitude), "phase": (dims, small.phase)},
        {"echo_time_ms": ("echo", list(small.times))},
        {"affine": small.affine, "field_strength_t": 3},
    )
    before = scan.copy(deep=True)
    assert_same(small, scan.transpose("z", "echo", "x", "y"), mask=small.result.brain_mask)
    assert scan.equals(before)


@pytest.mark.slow
def test_a_series_in_one_5d_file(series, tmp_path):
    files = {}
    for part in ("mag", "phase"):
        images = [nib.load(path) for path in sorted(series.folder.glob(f"*part-{part}*.gz"))]
        files[part] = save(tmp_path / f"{part}.nii.gz", np.stack([i.dataobj for i in images], -1), images[0].affine)
    assert_same(series, **files, echo_times=[4, 9, 14], field_strength=3)
