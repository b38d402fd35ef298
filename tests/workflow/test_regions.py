"""Tables of regions against NumPy on the maps themselves, and cohorts with their own masks and labels."""

import csv
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distrecon
from distrecon import InputError, plots
from distrecon.workflow.cohort.companions import Wanted, find_companions

from ..helpers import save, snapshot
from .test_cohort import add, dataset

NAMES = 'index\tname\n1\t=cmd("x")\n2\tNA\n3\t<b>$x^$\n'


def thirds(shape):
    return np.broadcast_to((1 + 3 * np.arange(shape[0]) // shape[0]).astype(np.int16)[:, None, None], shape).copy()


def test_a_series_gives_time_courses_over_its_valid_voxels(series, tmp_path, cli):
    result, labels = series.result, thirds(series.result.mask.shape)
    labels[0, 0, 0] = 9
    # Twice as fine, in FreeSurfer's format and axis order, and reaching as far again beyond the top of the scan.
    fine = np.tile(labels.repeat(2, 0).repeat(2, 1).repeat(2, 2), (1, 1, 2))
    halved = np.array([[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])
    image = nib.Nifti1Image(fine, np.array(result.chi.affine) @ halved).as_reoriented([[0, -1], [2, 1], [1, -1]])
    nib.save(nib.MGHImage(np.asarray(image.dataobj), image.affine), tmp_path / "aseg.mgz")
    (tmp_path / "names.tsv").write_text(NAMES)
    arguments = ("regions", series.store, "--labels", tmp_path / "aseg.mgz", "-o", tmp_path / "t.tsv")
    assert cli(*arguments, "--names", tmp_path / "names.tsv").code == 0
    with (tmp_path / "t.tsv").open(newline="") as file:
        rows = {(r["map"], r["frame"], int(r["label"])): r for r in csv.DictReader(file, delimiter="\t")}
    assert len(rows) == 4 * (3 * 12 + 2)
    for key, volume in {("chi", "7"): result.chi[..., 7], ("chi_std", "n/a"): result.chi_std}.items():
        for label in (1, 2, 3):
            values = volume.values[result.mask.values & (labels == label)].astype(float)
            expected = [values.size, values.size / (labels == label).sum() / 2, values.mean(), np.median(values)]
            found = [float(rows[*key, label][name]) for name in ("voxels", "coverage", "mean", "median", "sd")]
            assert found == pytest.approx([*expected, values.std(ddof=1)], rel=1e-5)
    assert [rows["chi", "7", 9][key] for key in ("voxels", "coverage", "mean", "time_s")] == [
        "0",
        "0",
        "n/a",
        "14.28",
    ]
    assert [rows["chi", "0", label]["name"] for label in (1, 2, 9)] == ["'=cmd('x')", "NA", "9"]
    assert len(plots.regions(tmp_path / "t.tsv").axes[0].lines) == 3
    assert plots.regions(tmp_path / "t.tsv", "chi_std").png()

    before = snapshot(tmp_path)
    assert "--overwrite" in cli(*arguments, "--maps", "chi_std").err
    assert cli(*arguments[:-1], tmp_path / "names.tsv", "--overwrite").code == 2
    assert "chi_mean" in cli(*arguments, "--maps", "chy").err and snapshot(tmp_path) == before


def test_only_what_is_valid_counts():
    """NaN, a map's own narrower mask, and a frame that the run found corrupted."""
    space, attrs = ("x", "y", "z"), {"affine": np.eye(4).tolist(), "units": "ppm"}
    chi = np.arange(8.0).reshape(4, 1, 1, 2)
    chi[0] = np.nan
    result = xr.Dataset(
        {
            "chi": ((*space, "time"), chi, attrs),
            "para": (space, chi[..., 0], attrs | {"valid_in": "own"}),
            "own": (space, np.reshape([True, False, True, True], (4, 1, 1)), attrs),
            "mask": (space, np.reshape([True, True, True, False], (4, 1, 1)), attrs),
        },
        attrs={"kind": "qsm", "notes": {"drift": [{"window_axis": 0, "slice_axis": 2, "left_out": [1]}]}},
    )
    table = distrecon.regions(result, labels=np.ones((4, 1, 1), int), names={1: "all"})
    assert table["coverage"].tolist() == [0.5, 0, 0.25]
    assert table["mean"].tolist() == pytest.approx([3, np.nan, 4], nan_ok=True)


def matched(root, suffix, scans, *files, word=None):
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    wanted = [Wanted(f"{scan.split('_')[0]}/anat/{scan}_MEGRE", "qsm") for scan in scans]
    found = find_companions(str(root), (suffix,), wanted, word, "--which")
    return [(each.path and each.path.removeprefix(f"{root}/"), len(each.warnings)) for each in found]


def test_each_scan_finds_its_own_mask(tmp_path):
    own = ["sub-1/anat/sub-1_run-01_desc-brain_mask.nii.gz", "sub-10/anat/sub-10_desc-manual_mask.nii"]
    others = ["sub-1_run-1_desc-head_mask", "sub-1_run-2_label-lesion_mask", "sub-1_run-2_desc-t2_mask"]
    others += ["sub-1_run-2_space-MNI152NLin6Asym_desc-brain_mask", "._sub-1_run-2_mask", "sub-1_run-3_mask"]
    files = [*own, *(f"sub-1/anat/{name}.nii.gz" for name in others)]
    found = matched(tmp_path, "mask", ["sub-1_run-1", "sub-1_run-2", "sub-10_acq-a"], *files)
    assert found == [(own[0], 0), (None, 1), (own[1], 0)]


def test_each_scan_finds_its_own_labels(tmp_path):
    t1, other, surfer = "sub-1/anat/sub-1_acq-mprage_dseg.nii", "sub-2/sub-2_acq-b_dseg.nii", "sub-3_ses-a/mri/aseg.mgz"
    shared = "sub-4/anat/sub-4_desc-aseg_dseg.nii"
    scans = ["sub-1_acq-gre", "sub-2_acq-a", "sub-2_acq-b", "sub-3_ses-a", "sub-3_ses-b", "sub-4_ses-a", "sub-4_ses-b"]
    found = matched(tmp_path, "dseg", scans, t1, other, surfer, shared, "sub-3_ses-a/mri/aparc+aseg.mgz")
    assert found == [(t1, 0), (None, 1), (other, 0), (surfer, 0), (None, 1), (shared, 1), (shared, 1)]
    with pytest.raises(InputError, match="--which desc-aparc"):
        matched(tmp_path, "dseg", scans, "sub-4/anat/sub-4_desc-aparc_dseg.nii")
    assert matched(tmp_path, "dseg", scans[5:6], word="desc-aseg") == [(shared, 0)]
    assert matched(tmp_path, "dseg", scans[3:4], word="aparc+aseg") == [("sub-3_ses-a/mri/aparc+aseg.mgz", 0)]
    with pytest.raises(InputError, match="matches a scan"):
        matched(tmp_path, "dseg", ["sub-5"])


@pytest.fixture(scope="module")
def study(tmp_path_factory, small):
    """Two participants with masks, labels and R2 of their own, and a third with none."""
    root = tmp_path_factory.mktemp("regions")
    raw, own, labels = dataset(root / "raw"), root / "own", thirds(small.head.brain.shape) * small.head.brain
    for subject in ("sub-a", "sub-b", "sub-c"):
        add(raw, f"{subject}/anat", subject, small.folder)
    for subject, volume in (("sub-a", labels), ("sub-b", (4 - labels) % 4)):
        save(own / subject / f"anat/{subject}_desc-brain_mask.nii.gz", small.head.brain.view(np.uint8), small.affine)
        save(own / subject / f"anat/{subject}_dseg.nii.gz", volume, small.affine)
        save(own / subject / f"anat/{subject}_R2map.nii.gz", np.full(labels.shape, 12, np.float32), small.affine)
    (own / "dseg.tsv").write_text(NAMES)
    changes = {"reference": "NA", "method": "l2", "separate": True, "r2": str(own), "save": ["swi", "swi_mip"]}
    options = {"masks": own, "labels": own, "set": {"qsm": changes}, "methods": "qsm", "quiet": True}
    cohort = distrecon.bids(raw, root / "out", **options)
    return SimpleNamespace(raw=raw, own=own, out=root / "out", options=options, cohort=cohort, labels=labels)


def test_a_cohort_takes_its_own_masks_and_labels(study, small):
    assert [row["status"] for row in study.cohort.rows] == ["done", "done", "failed"]
    assert "no *_dseg file for sub-c" in study.cohort.failed[0]["cause"]
    table = pd.read_csv(study.out / "regions.tsv", sep="\t").set_index(["participant_id", "map", "label"])["mean"]

    def volume(ending):
        return nib.load(study.out / f"sub-a/anat/sub-a_{ending}.nii.gz").get_fdata()

    assert np.array_equal(volume("desc-qsmBrain_mask"), small.head.brain)
    valid = (volume("desc-qsm_mask") > 0) & (study.labels == 1)
    endings = {"chi": "Chimap", "chi_dia": "desc-diamagnetic_Chimap", "swi": "swi", "swi_mip": "minIP"}
    for name, ending in endings.items():
        assert table["sub-a", name, 1] == table["sub-b", name, 3] == pytest.approx(volume(ending)[valid].mean())
    assert table["sub-a", "chi", 2] == pytest.approx(0, abs=1e-7)


def test_a_rerun_does_only_what_changed(study, tmp_path, cli):
    out, own = shutil.copytree(study.out, tmp_path / "out"), shutil.copytree(study.own, tmp_path / "own")
    arguments = ("regions", out, "--labels", own, "-o", tmp_path / "t.tsv", "--overwrite")
    run = cli(*arguments)
    assert run.code == 0 and "reconstruction failed" in run.err
    assert (tmp_path / "t.tsv").read_bytes() == (out / "regions.tsv").read_bytes()
    before = snapshot(out)
    (own / "sub-b/anat/sub-b_dseg.nii.gz").write_bytes(b"damaged")
    run = cli(*arguments)
    assert run.code == 1 and "sub-b_dseg" in run.err and snapshot(out) == before
    assert set(pd.read_csv(tmp_path / "t.tsv", sep="\t")["participant_id"]) == {"sub-a"}

    rows = distrecon.bids(study.raw, study.out, dry_run=True, **study.options).rows
    assert [row["status"] for row in rows] == ["done", "done", "to do"]
    (study.own / "sub-b/anat/sub-b_desc-brain_mask.nii.gz").touch()
    rows = distrecon.bids(study.raw, study.out, dry_run=True, **study.options).rows
    assert [row["status"] for row in rows] == ["done", "to do", "to do"]


@pytest.mark.slow
def test_new_maps_drop_the_old_table_and_a_scan_without_a_mask_says_so(study, tmp_path):
    out = shutil.copytree(study.out, tmp_path / "out")
    page = distrecon.report(out, quiet=True).read_text()
    assert page.count(" in each region") == 6
    options = {"masks": study.own, "methods": "qsm", "set": {"qsm.method": "l2"}, "overwrite": True, "quiet": True}
    rows = distrecon.bids(study.raw, out, **options).rows
    assert [any("found automatically" in text for text in row["warnings"]) for row in rows] == [False, False, True]
    assert not list(out.glob("sub-*/anat/*regions*"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dsi", "t2", "lipid"])
def test_any_result_in_a_pipeline(kind, phantoms, tmp_path):
    result = getattr(distrecon, kind)(phantoms(kind), tmp_path / "a.zarr", quiet=True)
    save(tmp_path / "labels.nii", thirds(result.mask.shape), np.array(result.mask.affine))
    step = f"{{source: {tmp_path}/a.zarr, labels: {tmp_path}/labels.nii, output: {tmp_path}/t.csv}}"
    (tmp_path / "p.yaml").write_text(f"format: 1\nsteps:\n  regions: {step}\n")
    table = distrecon.run(tmp_path / "p.yaml", quiet=True)["regions"]
    assert pd.read_csv(tmp_path / "t.csv")["mean"].tolist() == pytest.approx(table["mean"].tolist(), nan_ok=True)
    for row in table[table["label"] == 2].itertuples():
        values = result["mono_t2" if row.map == "t2" else row.map].values[
            result.mask.values & (thirds(result.mask.shape) == 2)
        ]
        assert row.mean == pytest.approx(np.nanmean(values, dtype=float), rel=1e-5)
