"""The same scan in every form that converters and people save it in gives the same map."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from nibabel.orientations import apply_orientation, inv_ornt_aff

import distrecon

from ..helpers import relative_error, save, save_bids


def assert_same(small, source=None, within=1e-3, **settings):
    result = distrecon.qsm(source, quiet=True, **settings)
    assert relative_error(result.chi, small.result.chi.values) <= within
    return result


def assert_stacked_same(small, folder, magnitude=None, phase=None, within=1e-3, magnitude_slope=None, **options):
    """One 4-D file for each part."""
    stacks = [np.moveaxis(small.magnitude if magnitude is None else magnitude, 0, -1)]
    stacks.append(np.moveaxis(small.phase if phase is None else phase, 0, -1))
    mag = save(folder / "m.nii", stacks[0], small.affine, slope=magnitude_slope)
    phase = save(folder / "p.nii", stacks[1], small.affine, **options)
    return assert_same(small, mag=mag, phase=phase, echo_times=small.times, field_strength=3, within=within)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("order", ["<", ">"])
def test_nifti_versions_and_byte_orders(small, tmp_path, kind, order):
    data = (small.magnitude.astype(float), small.phase)
    assert_same(small, save_bids(tmp_path / "é ü [1]*", *data, small.affine, small.times, kind=kind, order=order))


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1e3), ("meter", 1e-3), ("unknown", 1)])
def test_length_units_are_read_and_exported(small, tmp_path, unit, per_mm):
    affine = np.diag([per_mm] * 3 + [1]) @ small.affine
    folder = save_bids(tmp_path / "in", small.magnitude, small.phase, affine, small.times, unit=unit)
    result = assert_same(small, folder, nifti=tmp_path / "maps")
    np.testing.assert_allclose(result.affine, small.affine, atol=1e-4)
    np.testing.assert_allclose(nib.load(tmp_path / "maps/chi.nii.gz").affine, affine, rtol=1e-5)


@pytest.mark.parametrize("form", ["qform", "sform", "registered"])
def test_b0_comes_from_whichever_form_is_the_scanners(small, tmp_path, form):
    shutil.copytree(small.folder, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("*.gz"):
        image = nib.Nifti1Image(nib.load(path).get_fdata(dtype=np.float32), None)
        image.set_qform(small.affine, int(form != "sform"))
        image.set_sform(
            *{"qform": (None, 0), "sform": (small.affine, 1), "registered": (np.diag([4, 4, 4.5, 1]), 2)}[form]
        )
        image.to_filename(path)
    assert_same(small, tmp_path)


@pytest.mark.parametrize("axes", [[[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, 1]], [[1, -1], [0, -1], [2, -1]]])
def test_axis_orders(small, tmp_path, axes):
    axes = np.array(axes)
    affine = small.affine @ inv_ornt_aff(axes, small.head.chi.shape)
    data = [[apply_orientation(echo, axes) for echo in part] for part in (small.magnitude, small.phase)]
    result = distrecon.qsm(save_bids(tmp_path / "in", *data, affine, small.times), quiet=True)
    assert relative_error(result.chi, apply_orientation(small.result.chi.values, axes)) < 1e-3
    mask = save(tmp_path / "mask.nii", apply_orientation(small.result.brain_mask.values, axes).astype("u1"), affine)
    assert_same(small, small.folder, mask=mask)


def test_nan_and_inf_voxels(small, tmp_path):
    magnitude, phase = small.magnitude.copy(), small.phase.copy()
    magnitude[:, :3, :3], phase[:, -3:, :3] = np.nan, np.inf
    magnitude[1, 15, 20, 28], phase[0, 28, 33, 28] = np.inf, np.nan
    assert "NaN" in assert_stacked_same(small, tmp_path, magnitude, phase, within=0.05).warnings[0]


@pytest.mark.parametrize(
    ("store", "slope"),
    [
        (lambda turns: np.rint(turns * 8192).clip(-4096, 4095).astype("i2"), None),
        (lambda turns: np.rint(turns * 4096 + 2048).clip(0, 4095).astype("u2"), None),
        (lambda turns: np.rint(turns * 4096 + 2048).clip(0, 4095).astype("u2"), (2, -4096)),
        (lambda turns: np.rint(32767.5 - turns * 65535).astype("u2"), (-0.125, 4094)),
        (lambda turns: (turns % 1 * 2 * np.pi).astype("f4"), None),
        (lambda turns: (turns * 2 * np.pi).astype("f4"), (0.00117, 0)),
        (lambda turns: (turns * 360).astype("f8"), None),
        (lambda turns: np.exp(2j * np.pi * turns).astype("c8"), None),
    ],
    ids=["±4096", "0-4095", "siemens", "negative slope", "0-2π", "shrunk", "degrees", "complex"],
)
def test_phase_scales(small, tmp_path, store, slope):
    assert_stacked_same(small, tmp_path, phase=store(small.phase / (2 * np.pi)), slope=slope, within=0.03)


def test_one_phase_scale_serves_an_echo_that_never_wraps(small, tmp_path):
    # With the first echo's phase taken out of all, as some coil combinations do, that echo spans nothing.
    phase = np.angle(np.exp(1j * (small.phase - small.phase[0])))
    assert_same(small, save_bids(tmp_path, small.magnitude, 123 * phase, small.affine, small.times), within=0.01)


@pytest.mark.parametrize("scale", [1e-12, 1e15])
def test_magnitude_scales(small, tmp_path, scale):
    assert_stacked_same(small, tmp_path, small.magnitude * np.float32(scale))


def test_magnitude_that_overflowed_int16(small, tmp_path):
    stored = np.rint(small.magnitude / small.magnitude.max() * 65000).astype("u2").view("i2")
    assert "overflowed" in assert_stacked_same(small, tmp_path, stored, within=0.02).warnings[0]


@pytest.mark.parametrize(
    "names",
    [
        ("gre_e{}.nii", "gre_e{}_ph.nii"),
        ("gre_5_e{}.nii.gz", "gre_6_e{}_ph.nii.gz"),
        ("gre_e{}_real.nii", "gre_e{}_imaginary.nii"),
        ("sub-1/anat/sub-1_echo-{}_part-real_MEGRE.nii", "sub-1/anat/sub-1_echo-{}_part-imag_MEGRE.nii"),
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


@pytest.mark.parametrize(
    "store",
    [
        lambda mask: mask.astype("u1") * 255,
        lambda mask: mask * np.arange(1, mask.shape[2] + 1, dtype="i4"),
        lambda mask: np.where(mask, 1, np.nan)[..., None],
        lambda mask: np.where(mask, 0.98, 1e-3).astype("f4"),
    ],
    ids=["255", "labels", "nan", "fractions"],
)
def test_mask_types(small, tmp_path, store):
    mask = save(tmp_path / "mask.nii.gz", store(small.result.brain_mask.values), small.affine)
    assert_same(small, small.folder, mask=mask, within=0)


def test_one_slice_takes_a_2d_mask(small, tmp_path):
    folder = save_bids(tmp_path / "in", small.magnitude[..., 22], small.phase[..., 22], small.affine, small.times)
    mask = save(tmp_path / "mask.nii", small.head.brain[..., 22].astype("f4"), small.affine)
    result = distrecon.qsm(folder, mask=mask, quiet=True)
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


def test_a_series_in_one_5d_file(series, tmp_path):
    files = {}
    for part in ("mag", "phase"):
        images = [nib.load(path) for path in sorted(series.folder.glob(f"*part-{part}*.gz"))]
        files[part] = save(tmp_path / f"{part}.nii.gz", np.stack([i.dataobj for i in images], -1), images[0].affine)
    assert_same(series, **files, echo_times=[4, 9, 14], field_strength=3)
