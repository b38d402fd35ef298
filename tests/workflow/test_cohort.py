import csv
import json
import re
import shutil
import signal
import subprocess
from fnmatch import fnmatch
from pathlib import Path

import jsonschema
import nibabel as nib
import numpy as np
import pytest
from bidsschematools import rules, schema

import distrecon
from distrecon import InputError
from distrecon.io.bids.dataset import find_scans
from distrecon.workflow.cohort.derivatives import COLUMNS, write_record, write_summary

from ..families.dsi.scans import ball, crossings, save_scan
from ..helpers import snapshot, sources, start, wait_until
from ..servers import killing


def dataset(root):
    root.mkdir()
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    return root


def add(root, folder, entities, scan):
    """Copy a phantom's files under other entities."""
    (root / folder).mkdir(parents=True, exist_ok=True)
    for path in scan.glob("sub-*"):
        shutil.copy(path, root / folder / f"{entities}_{path.name.split('_', 1)[1]}")


def add_dwi(root, subject, seed=0):
    return save_scan(root / subject / "dwi", *crossings((4, 3, 2), ball(9), 500, seed=seed), name=f"{subject}_dwi")


def table(output):
    with (output / "summary.tsv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture(scope="module")
def study(tmp_path_factory, small, phantoms):
    """Every default method, sessions and runs, a damaged scan and an unsuited one; and the first run's outcome."""
    root = dataset(tmp_path_factory.mktemp("study") / "raw")
    for session, run in ((1, 1), (1, 2), (2, 1)):
        add(root, f"sub-01/ses-{session}/anat", f"sub-01_ses-{session}_run-{run}", small.folder)
    broken = next(root.glob("sub-01/ses-1/anat/*run-2_echo-2_part-phase*.gz"))
    broken.write_bytes(broken.read_bytes()[:5000])
    add(root, "sub-02/anat", "sub-02", phantoms("t2"))
    (root / "sub-02/mrs").mkdir()
    shutil.copy(
        min(phantoms("lipid").glob("*.nii.gz"), key=lambda p: p.stat().st_size), root / "sub-02/mrs/sub-02_mrsi.nii.gz"
    )
    (root / "mrsi.json").write_text('{"EchoTime": 0.03}')
    add_dwi(root, "sub-02")
    clinical = np.r_[0, np.full(3, 1000)], np.eye(4)[:, 1:]
    save_scan(root / "sub-03/dwi", np.ones((2, 2, 2, 4)), *clinical, name="sub-03_dwi")
    before = snapshot(root)
    cohort = distrecon.bids(root, root.parent / "out", set={"dsi.save": "signal"}, quiet=True)
    assert snapshot(root) == before
    return root, root.parent / "out", cohort


def test_one_bad_scan_does_not_stop_the_rest(study):
    _, output, cohort = study
    outcomes = [(row["scan"].split("/")[-1], row["method"], row["status"]) for row in table(output)]
    assert outcomes == [
        ("sub-01_ses-1_run-1_MEGRE", "qsm", "done"),
        ("sub-01_ses-1_run-2_MEGRE", "qsm", "failed"),
        ("sub-01_ses-2_run-1_MEGRE", "qsm", "done"),
        ("sub-02_dwi", "dsi", "done"),
        ("sub-02_mrsi", "lipid", "done"),
        ("sub-02_MESE", "t2", "done"),
        ("sub-03_dwi", "dsi", "skipped"),
    ]
    (failed,) = cohort.failed
    assert re.search("echo-2_part-phase.*truncated", failed["cause"])
    assert "too few directions" in table(output)[-1]["cause"]
    assert len(list(output.glob("stores/*/*.zarr"))) == 5


def test_the_derivatives_are_the_single_commands_maps_under_bids_names(study, small, phantoms):
    root, output, _ = study
    chi = output / "sub-01/ses-2/anat/sub-01_ses-2_run-1_Chimap.nii.gz"
    assert np.array_equal(nib.load(chi).get_fdata(), small.result.chi)
    mwf = nib.load(output / "sub-02/anat/sub-02_MWFmap.nii.gz").get_fdata()
    np.testing.assert_allclose(mwf, distrecon.t2(phantoms("t2"), quiet=True).mwf, atol=1e-5)
    sidecar = json.loads(chi.with_suffix("").with_suffix(".json").read_text())
    assert sidecar["Units"] == "ppm"
    assert [(root / uri.removeprefix("bids:raw:")).exists() for uri in sidecar["Sources"]] == [True] * 6

    bids = schema.load_schema()
    groups = (bids.rules.files.raw, bids.rules.files.deriv)
    allowed = [rule["regex"] for group in groups for rule in rules.regexify_filename_rules(group, bids, level=2)]
    ignored = (output / ".bidsignore").read_text().split()
    names = [path.relative_to(output).as_posix() for path in output.glob("sub-*/**/*.*")]
    standard = [name for name in names if not any(fnmatch(name, pattern) for pattern in ignored)]
    assert len(standard) > 13
    assert [name for name in standard if not any(re.fullmatch(rule, name) for rule in allowed)] == []


def test_a_rerun_does_only_what_is_missing(study, small, cli):
    root, output, _ = study
    command = ("bids", root, output, "participant", "--set", "dsi.save=signal")
    stores = snapshot(output / "stores")
    run = cli(*command)
    assert run.code == 1
    assert "bids: 1 to do" in run.err
    assert "run-2_MEGRE: qsm failed" in run.out

    add(root, "sub-01/ses-1/anat", "sub-01_ses-1_run-2", small.folder)
    (lost := output / "sub-02/anat/sub-02_MWFmap.nii.gz").unlink()
    sidecar = output / "sub-02/anat/sub-02_MWFmap.json"
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"Mine": 1}))
    assert cli(*command, "--dry-run").out.endswith("4 done, 2 to do, 1 skipped\n")
    assert cli(*command).code == 0
    assert lost.exists()
    assert json.loads(sidecar.read_text())["Mine"] == 1
    assert stores.items() < snapshot(output / "stores").items()

    next(root.glob("sub-01/ses-2/anat/*echo-3_part-phase*.json")).unlink()
    next(root.glob("sub-01/ses-2/anat/*echo-3_part-mag*.json")).write_text('{"EchoTime": 0.014}')
    run = cli(*command, "--participant_label", "01", "--session-label", "ses-2")
    assert run.code == 1
    assert "--overwrite" in run.out
    assert len(table(output)) == 7


@pytest.mark.slow
def test_scans_overlap_on_separate_workers(small, tmp_path, cluster):
    root = dataset(tmp_path / "raw")
    for number in range(4):
        add(root, f"sub-{number}/anat", f"sub-{number}", small.folder)
    cohort = distrecon.bids(root, tmp_path / "out", scheduler=cluster.address, quiet=True)
    for path in (paths := list(tmp_path.glob("out/sub-*/anat/*Chimap.nii.gz"))):
        assert np.array_equal(nib.load(path).get_fdata(), small.result.chi)
    assert len(paths) == 4

    def written(row, key):
        return (tmp_path / "out" / row["store"] / key).stat().st_mtime

    assert written(cohort.rows[1], "x/zarr.json") < written(cohort.rows[0], "zarr.json")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_cohort_resumes(small, tmp_path, stop):
    root, output = dataset(tmp_path / "raw"), tmp_path / "out"
    for number in range(6):
        add(root, f"sub-{number}/anat", f"sub-{number}", small.folder)
    with killing(
        start("distrecon", "bids", root, output, "participant", "--workers", 1, stderr=subprocess.PIPE)
    ) as run:
        wait_until(lambda: any(output.glob("logs/*.json")))
        run.send_signal(stop)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    statuses = [row["status"] for row in distrecon.bids(root, output, dry_run=True).rows]
    assert set(statuses) == {"done", "to do"}
    assert not distrecon.bids(root, output, quiet=True).failed
    for number in range(6):
        chi = nib.load(output / f"sub-{number}/anat/sub-{number}_Chimap.nii.gz").get_fdata()
        assert np.array_equal(chi, small.result.chi)


@pytest.mark.slow
def test_from_s3_to_s3_through_the_shipped_pipeline(tmp_path, bucket, s3):
    root = dataset(tmp_path / "raw")
    scans = [add_dwi(root, f"sub-{number}", number) for number in (1, 2)]
    for suffix in ("bval", "bvec"):
        (root / f"sub-1/dwi/sub-1_dwi.{suffix}").rename(root / f"dwi.{suffix}")
    bucket.files.put(f"{root}/", f"{bucket.url}/", recursive=True)
    pipeline = Path(__file__).parents[2] / "pipelines/cohort-slurm.yaml"
    for _ in range(2):
        s3.requests.clear()
        cohort = distrecon.run(pipeline, set={"dataset": bucket.url}, workers=2, quiet=True)["bids"]
        assert [row["status"] for row in cohort.rows] == ["done", "done"]
    assert not [path for _, path, _ in s3.requests if path.endswith(".nii.gz")]
    for number, scan in enumerate(scans, 1):
        name = f"sub-{number}/dwi/sub-{number}_model-dsi_param-fa_dwimap.nii.gz"
        bucket.files.get(f"{bucket.url}/derivatives/distrecon/{name}", str(tmp_path / "fa.nii.gz"))
        assert np.allclose(nib.load(tmp_path / "fa.nii.gz").get_fdata(), distrecon.dsi(scan, quiet=True).fa, atol=1e-6)


def test_names_say_which_method_fits(tmp_path):
    root = dataset(tmp_path / "raw")
    names = {
        "func/sub-1_task-a_echo-1_part-mag_bold func/sub-1_task-a_echo-1_part-phase_bold": "qsm",
        "func/sub-1_task-a_echo-2_part-mag_bold func/sub-1_task-a_echo-2_part-phase_bold": "qsm",
        "func/sub-1_task-b_part-mag_bold func/sub-1_task-b_part-phase_bold": None,
        "func/sub-1_task-a_echo-1_part-mag_sbref func/sub-1_task-a_echo-1_part-phase_sbref": None,
        "anat/sub-1_part-real_T2starw anat/sub-1_part-imag_T2starw": "qsm",
        "anat/sub-1_acq-b_echo-1_MEGRE anat/sub-1_inv-1_part-mag_MP2RAGE anat/sub-1_inv-1_part-phase_MP2RAGE": None,
        "anat/sub-1_echo-1_part-mag_MESE": "t2",
        "anat/sub-1_echo-1_part-phase_MESE anat/._sub-1_MESE fmap/sub-1_dwi dwi/sub-1_sbref": None,
    }
    expected = {name: method for line, method in names.items() for name in line.split()}
    for name in expected:
        (root / "sub-1" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / f"sub-1/{name}.nii.gz").touch()
    found = {file: m for scan in find_scans(root) for m in ("qsm", "t2", "dsi", "lipid") for file in sources(m, scan)}
    assert found == {f"{name.split('/')[1]}.nii.gz": method for name, method in expected.items() if method}


def test_refusals_leave_everything_as_it_was(tmp_path):
    root, output = dataset(tmp_path / "raw"), tmp_path / "out"
    add_dwi(root, "sub-1")
    theirs = dataset(tmp_path / "theirs")
    before = snapshot(tmp_path)
    for arguments, settings, cause in [
        ((root, theirs), {"overwrite": True}, "did not make"),
        ((root, root), {}, "did not make"),
        ((root / "sub-1", output), {}, "not a BIDS dataset"),
        ((root, output), {"participant_label": "2"}, "there is no sub-2"),
        ((root, output), {"methods": "qsm"}, "no scan fits qsm"),
        ((root, output), {"set": "dsi.metod=pca"}, "did you mean 'method'"),
        ((root, output), {"set": "dsi.method=best"}, "dsi: --method 'best'"),
        ((root, output), {"set": "dsi.source=a.nii"}, "every scan"),
    ]:
        with pytest.raises(InputError, match=cause):
            distrecon.bids(*arguments, **settings)
    assert snapshot(tmp_path) == before


def test_text_in_the_summary_stays_text(tmp_path):
    texts = ["=1+1", "\t@SUM(A1)", '"=2', "-1\n+2\tx", "a,=1;+2"]
    write_record(tmp_path, "a", dict(zip(COLUMNS, texts, strict=False)) | {"seconds": 1.5})
    write_summary(tmp_path)
    (row,) = table(tmp_path)
    assert list(row.values())[:7] == ["'=1+1", "'@SUM(A1)", "'=2", "'-1 +2 x", "a,'=1;'+2", "n/a", "1.5"]


def test_sidecars_hold_what_the_schema_requires(study):
    output, bids = study[1], schema.load_schema()
    sidecars = {path.name: json.loads(path.read_text()) for path in output.glob("sub-*/**/*.json")}
    for name, content in sidecars.items():
        for key in content.keys() & bids.objects.metadata.keys() - {"Sources", "GeneratedBy"}:
            jsonschema.validate(content[key], bids.objects.metadata[key].to_dict())
        assert ("Type" if name.endswith("_mask.json") else "SkullStripped") in content
    chi, fid = sidecars["sub-01_ses-2_run-1_Chimap.json"], sidecars["sub-02_desc-lipid_mrsi.json"]
    assert (chi["MagneticFieldStrength"], chi["EchoTime"]) == (3, [0.003, 0.008, 0.013])
    assert chi["ReferenceRegion"] == "the whole mask"
    used = chi["Settings"]
    assert (used["method"], used["motion"], used["flip_phase"]) == ("masked-tv", "none", False) and used["lambda"] > 0
    assert used["b0_direction"][2] == pytest.approx(0.966, abs=0.001)
    assert sidecars["sub-02_MWFmap.json"]["Units"] == bids.objects.suffixes.MWFmap.unit
    assert set(bids.rules.sidecars.mrs.MRSRequiredFields.fields) <= fid.keys()


def test_a_replaced_result_takes_its_other_sidecars_along_but_not_one_with_a_users_key(tmp_path):
    root, folder = dataset(tmp_path / "raw"), tmp_path / "out/sub-1/dwi"
    add_dwi(root, "sub-1")
    distrecon.bids(root, tmp_path / "out", set="dsi.save=[signal, odf]", quiet=True)
    kept = folder / "sub-1_desc-dsi_dwi.json"
    kept.write_text(json.dumps(json.loads(kept.read_text()) | {"Mine": 1}))
    distrecon.bids(root, tmp_path / "out", overwrite=True, quiet=True)
    assert [path for path in folder.glob("*.json") if not path.with_suffix(".nii.gz").exists()] == [kept]
