"""What is read back from stores and cohort folders, damaged: it is refused, made again, or gives the same maps."""

import json
import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
import zarr

import distrecon
from distrecon import InputError
from distrecon.engine.store import heartbeat, lease
from distrecon.engine.store.reading import open_dataset
from distrecon.engine.store.store import Store
from distrecon.errors import DamageError
from distrecon.families.dsi.methods.qspace.lattice import Lattice
from distrecon.families.dsi.reading.trained_model import load_model
from distrecon.live.watch.location import Watch
from distrecon.workflow.cohort.derivatives import read_records, write_summary

from ..engine.toy import EXPECTED, run_job, smoothing_job
from ..families.dsi.scans import ball, crossings, save_scan
from ..io import test_mrs as mrs
from .mutations import altered, fuzz, read_or_refused, spliced

PIECES = [b"\0", b"\xff", b"[" * 5000, b"9" * 5000, b'"', b"}", b"\xef\xbb\xbf"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A cohort of one tiny scan, whose store is `result`; a model; and stores of a scan and of FIDs."""
    root = tmp_path_factory.mktemp("made")
    scan = save_scan(root / "raw/sub-1/dwi", *crossings((6, 6, 3), ball(9), 500), name="sub-1_dwi")
    (root / "raw/dataset_description.json").write_text("{}")
    (row,) = distrecon.bids(root / "raw", root / "out", quiet=True).rows
    distrecon.dsi_train(scan, root / "model", method="pca", quiet=True)
    distrecon.convert(scan, root / "scan", quiet=True)
    distrecon.convert(mrs.save(root / "csi.nii"), root / "fid", quiet=True)
    stores = {"result": root / "out" / row["store"], **{name: root / name for name in ("model", "scan", "fid")}}
    return SimpleNamespace(
        root=root, file=scan, tables={s: scan.with_name(f"sub-1_dwi.{s}") for s in ("bval", "bvec")}, **stores
    )


@contextmanager
def replaced(path, content):
    """None stands for no file."""
    original = path.read_bytes()
    path.unlink() if content is None else path.write_bytes(content)
    try:
        yield
    finally:
        path.write_bytes(original)


def damaged(random, path, within=None):
    original = path.read_bytes()
    if random.random() < 0.2 or not original.startswith(b"{") or original == b"{}":
        return replaced(path, random.choice([None, *[spliced(random, original, PIECES)] * 4]))
    content = json.loads(original)
    content = content | {within: altered(random, content[within])} if within else altered(random, content)
    return replaced(path, json.dumps(content).encode())


def any_damage(random, store):
    """To the manifest, to the rest of the root, to an array's metadata, or to a chunk."""
    choice = random.random()
    if choice < 0.6:
        return damaged(
            random, store / random.choice(["", "_distrecon"]) / "zarr.json", "attributes" if choice < 0.4 else None
        )
    files = (
        store.glob("*/zarr.json") if choice < 0.85 else (p for p in store.rglob("*") if p.is_file() and not p.suffix)
    )
    return damaged(random, random.choice(sorted(files)))


@fuzz(40)
def test_a_result(made, tmp_path, random):
    store = random.choice([made.result, made.result, made.fid])
    clean = xr.open_zarr(store, chunks=None)
    maps = {name: clean[name].values for name in ("fa", "mask", "fid") if name in clean}
    with any_damage(random, store):
        for read in (distrecon.status, distrecon.verify, lambda store: open_dataset(Store(store), chunked=False)):
            with read_or_refused(store.name):
                read(store)
        with read_or_refused():
            distrecon.export(store, tmp_path / "maps")
            for name, values in maps.items():
                np.testing.assert_array_equal(nib.load(tmp_path / f"maps/{name}.nii.gz").dataobj, values)
        with read_or_refused():
            distrecon.dsi(made.file, store, dry_run=True)
    shutil.rmtree(tmp_path / "maps", ignore_errors=True)


@fuzz(40)
def test_a_model(made, random):
    def checksum():
        return load_model(str(made.model), Lattice(500, 9)).entry["checksum"]

    clean = checksum()
    with any_damage(random, made.model), read_or_refused("model"):
        assert checksum() == clean


@fuzz(12)
def test_a_scan_as_input(made, random):
    with any_damage(random, made.scan), read_or_refused("scan"):
        assert distrecon.dsi(made.scan, dry_run=True, **made.tables).outputs["fa"] == {"x": 6, "y": 6, "z": 3}


def test_a_damaged_chunk_of_an_input_is_named(made):
    with replaced(made.scan / "magnitude/c/0/0/0/1/0", b"other"), pytest.raises(InputError, match=r"scan .*damaged"):
        distrecon.dsi(made.scan, dry_run=True, **made.tables)


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    root = tmp_path_factory.mktemp("unfinished")
    (root / "trap").touch()
    with pytest.raises(RuntimeError, match="trapped"):
        run_job(smoothing_job({"z": 6}, trap=root / "trap"), root / "store", workers=1)
    (root / "store" / lease.NAME).write_text(json.dumps({"token": "a", **heartbeat.this_process(), "pid": 2**22 + 1}))
    return root / "store"


@fuzz(12)
def test_markers_and_locks(unfinished, tmp_path, monkeypatch, random):
    monkeypatch.setattr(heartbeat, "MISSED_BEATS", 0)
    shutil.rmtree(tmp_path / "store", ignore_errors=True)
    store = shutil.copytree(unfinished, tmp_path / "store")
    marker = random.choice(sorted(store.glob("_work/done/smooth.*")))
    for path, more in ((marker, {"notes": {"0": {"warnings": ["a"], "settings": {"a": 1}}}}), (store / lease.NAME, {})):
        text = json.dumps(altered(random, json.loads(path.read_text()) | more)).encode()
        path.write_bytes(random.choice([text, text, spliced(random, text, PIECES)]))
    marker.with_name(random.choice(["smooth.99", "smooth.٣", "smooth.-1", "other.0", ".nfs01"])).write_text("{}")
    status = distrecon.status(store)
    assert status.blocks_done <= status.blocks_total
    with read_or_refused("another run is writing"):
        np.testing.assert_allclose(run_job(smoothing_job({"z": 6}), store).smooth, EXPECTED, rtol=1e-5)


@fuzz(60)
def test_watching_an_unfinished_store(unfinished, cli, random):
    files = [
        unfinished / name for name in ("_distrecon/zarr.json", lease.NAME, "_work/ending.json", "smooth/zarr.json")
    ]
    with damaged(random, random.choice(files)):
        assert cli("status", unfinished).code in (0, 2)
        with read_or_refused("store"):
            assert str(Watch(str(unfinished)).look())


@fuzz(60)
def test_a_cohorts_records(made, random):
    output = made.root / "out"
    with damaged(random, random.choice([*[output / "logs/sub-1_dsi.json"] * 4, output / "dataset_description.json"])):
        with read_or_refused("did not make"):
            cohort = distrecon.bids(made.root / "raw", output, dry_run=True)
            assert str(cohort).startswith(str(cohort.rows[0]["scan"]))
        with read_or_refused("out"):
            assert json.dumps(Watch(str(output)).look(with_preview=False).as_json())
        rows = write_summary(output).read_text().splitlines()
        assert [row.count("\t") for row in rows] == [8] * (1 + len(read_records(output)))


def test_a_lost_chunk_is_not_exported_as_nan(made, tmp_path):
    with replaced(made.result / "fa/c/0/0/0", None), pytest.raises(DamageError, match="1 chunks of 'fa' are missing"):
        distrecon.export(made.result, tmp_path)


def test_a_store_that_a_user_has_annotated_or_copied_still_opens(made, tmp_path):
    store = shutil.copytree(made.result, tmp_path / "store")
    zarr.open_array(store / "fa").attrs.update({"units": "none", "note": "mine"})
    assert not distrecon.verify(store).faults
    scan = xr.open_zarr(made.scan).drop_encoding()
    scan.chunk(-1).to_zarr(tmp_path / "copy", consolidated=False)
    xr.testing.assert_equal(open_dataset(Store(tmp_path / "copy")), scan)


def test_repair_restores_an_array_whose_metadata_changed(made, tmp_path):
    store = shutil.copytree(made.result, tmp_path / "store")
    metadata = json.loads((store / "fa/zarr.json").read_text())
    (store / "fa/zarr.json").write_text(json.dumps(metadata | {"shape": [10**6] * 3}))
    assert distrecon.verify(store).faults == ["fa: the array is missing, or its metadata is damaged"]
    repaired = distrecon.dsi(made.file, store, repair=True, quiet=True)
    np.testing.assert_array_equal(repaired.fa, xr.open_zarr(made.result).fa)
