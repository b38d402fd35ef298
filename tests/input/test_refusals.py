"""Whatever the command, bad input exits with 2, names the file and the cause, and leaves a store as it was."""

import json
import re

import numpy as np
import pytest

import distrecon
from distrecon.engine.cluster import capacity

from ..helpers import save, slow_except, snapshot
from .faults import FAULTS
from .scans import CASES, scan_for

COHORT = ("qsm", "dsi", "t2", "lipid", "tgv")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("kept")
    distrecon.convert(save(root / "a.nii", np.ones((2, 2, 2), "f4")), root / "a.zarr", quiet=True)
    return root / "a.zarr"


def faulty(name, case, root, subject="sub-1"):
    fault, scan = FAULTS[name], scan_for(case)
    scan.folder_name = subject
    fault.change(scan.give_masks() if fault.masked else scan)
    return scan.save(root)


def assert_named(message, name, scan):
    assert FAULTS[name].blames(scan) in message
    # Without the paths, which hold the test's own name.
    assert re.search(FAULTS[name].cause, re.sub(r"/\S+/\S+", "", message)), message


@pytest.mark.parametrize(("name", "case"), [(name, case) for name, fault in FAULTS.items() for case in fault.cases])
def test_a_fault_is_refused(cli, store, tmp_path, name, case):
    scan, before = faulty(name, case, tmp_path), snapshot(store.parent)
    run = cli(*scan.flags(), "-o", store, "--overwrite")
    assert run.code == 2
    assert run.err.startswith("distrecon: error: ") and run.err.count("\n") == 1
    assert_named(run.err, name, scan)
    assert snapshot(store.parent) == before


@pytest.mark.parametrize("case", CASES)
def test_a_block_that_fits_no_worker_is_refused(cli, store, tmp_path, monkeypatch, case):
    scan, before = scan_for(case).save(tmp_path), snapshot(store.parent)
    needed = max(stage["memory_bytes"] for stage in scan.run(dry_run=True).stages)
    monkeypatch.setattr(capacity, "memory_limit", lambda: needed)
    run = cli(*scan.flags(), "-o", store, "--overwrite")
    assert (run.code, snapshot(store.parent)) == (2, before)
    assert "does not fit in a worker" in run.err


@pytest.mark.parametrize("case", CASES)
def test_through_run(cli, tmp_path, case):
    scan = faulty("cut in half", case, tmp_path)
    step = {name.rstrip("_"): value for name, value in scan.arguments.items()} | {"output": tmp_path / "a.zarr"}
    (tmp_path / "a.yaml").write_text(json.dumps({"format": 1, "steps": {scan.command: step}}, default=str))
    run = cli("run", tmp_path / "a.yaml")
    assert run.code == 2
    assert_named(run.err, "cut in half", scan)
    assert not (tmp_path / "a.zarr").exists()


@pytest.mark.parametrize("case", slow_except(["dsi"], COHORT))
def test_through_bids_each_scan_fails_by_name(tmp_path, case):
    # The others need a flag, or names that are not those of BIDS.
    names = [n for n, f in FAULTS.items() if case in f.cases and not f.masked and not re.search("times in|disagree", n)]
    scans = {f"sub-{n}": (name, faulty(name, case, tmp_path / "raw", f"sub-{n}")) for n, name in enumerate(names)}
    (tmp_path / "raw/dataset_description.json").write_text(json.dumps({"Name": "faults", "BIDSVersion": "1.10.0"}))
    for row in distrecon.bids(tmp_path / "raw", tmp_path / "out", methods=case, quiet=True).rows:
        name, scan = scans.pop(row["participant_id"])
        assert row["status"] == ("skipped" if name == "three directions" else "failed")
        assert_named(row["cause"], name, scan)
    assert not scans
    assert not list((tmp_path / "out").rglob("zarr.json"))
