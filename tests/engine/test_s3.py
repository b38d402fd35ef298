import itertools
import subprocess
from collections import Counter
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import distrecon
from distrecon import DistreconError, InputError
from distrecon.engine.job import Stage
from distrecon.engine.progress import Progress
from distrecon.engine.run.driver import run as run_stages
from distrecon.engine.store.store import Store
from distrecon.settings import RunOptions
from distrecon.storage.s3 import delete
from distrecon.storage.s3 import objects as listed

from ..helpers import start
from .toy import DATA, EXPECTED, run_job, smoothing_job


@pytest.mark.slow
def test_stores_on_s3(small, bucket, s3, tmp_path, cli):
    raw, chi = f"{bucket.url}/raw.zarr", f"{bucket.url}/chi.zarr"
    distrecon.convert(small.folder, raw, quiet=True)
    distrecon.qsm(raw, chi, method="l2", save=["local_field"], quiet=True)
    assert cli("qsm", raw, "-o", chi).code == 2
    run = cli("qsm", raw, "-o", chi, "--overwrite", "--nifti", tmp_path)
    assert run.code == 0
    np.testing.assert_array_equal(xr.open_zarr(chi).chi, small.result.chi)
    assert distrecon.status(chi).complete
    assert not distrecon.verify(chi).faults

    objects = bucket.files.cat(chi, recursive=True, on_error="omit")
    assert not [key for key in objects if "_work" in key or "local_field" in key or "lock" in key]
    assert len(objects) == 2 + 2 * len(small.result.variables)
    assert not any(b"dummy" in content for content in [*objects.values(), run.err.encode()])
    assert not any("HTTP_X_AMZ_COPY_SOURCE" in request for *_, request in s3.requests)

    bucket.files.pipe(f"{bucket.url}/theirs/data.txt", b"precious")
    assert cli("qsm", small.folder, "-o", f"{bucket.url}/theirs", "--overwrite").code == 2
    assert bucket.files.find(f"{bucket.url}/theirs") == [f"{bucket.name}/theirs/data.txt"]


@pytest.mark.slow
def test_every_command_takes_urls(bucket, tmp_path, cli):
    root = f"{bucket.url}/a b é"
    commands = [
        ("simulate", "dsi", "-o", f"{root}/full", "--shape", 12, 12, 3, "--acceleration", 1),
        ("dsi-scheme", "-o", f"{root}/table"),
        ("dsi-train", f"{root}/full", "-o", f"{root}/model.zarr", "--mask", f"{root}/full/truth/mask.nii.gz"),
        ("dsi", f"{root}/full", "-o", f"{root}/dsi.zarr", "--model", f"{root}/model.zarr", "--save", "signal"),
        ("track", f"{root}/dsi.zarr", "-o", f"{root}/tracts.tck"),
        ("export", f"{root}/dsi.zarr", f"{root}/maps"),
    ]
    for command in commands * 2:
        run = cli(*command)
        assert run.code == 0, run.err
    bucket.files.get(root, str(tmp_path / "copy"), recursive=True)
    fa = nib.load(tmp_path / "copy/maps/fa.nii.gz").get_fdata()
    assert np.array_equal(fa, distrecon.dsi(tmp_path / "copy/full", model=tmp_path / "copy/model.zarr", quiet=True).fa)
    assert len(nib.streamlines.load(tmp_path / "copy/tracts.tck").streamlines) > 10
    assert np.loadtxt(tmp_path / "copy/table.bval").max() == np.loadtxt(tmp_path / "copy/maps/signal.bval").max() - 1000

    for name, command in zip(("table.bvec", "tracts.tck", "maps/fa.nii.gz"), (commands[1], *commands[4:]), strict=True):
        bucket.files.pipe(f"{root}/{name}", b"precious")
        assert cli(*command).code == 2
        assert bucket.files.cat(f"{root}/{name}") == b"precious"
    run = cli("dsi", f"{root}/missing.nii.gz", "-o", f"{root}/other.zarr")
    assert (run.code, run.err) == (2, f"distrecon: error: {root}/missing.nii.gz: No such file or directory\n")


@pytest.mark.slow
def test_the_demo_runs_at_a_url(bucket):
    demo = distrecon.demo("dsi", bucket.url, quiet=True)
    assert demo.errors_percent["ODF error against the truth"] < 11
    assert bucket.files.exists(f"{bucket.url}/maps/fa.nii.gz")


def test_failing_requests_are_repeated(bucket, s3):
    statuses = itertools.cycle([None] * 9 + [500] + [None] * 9 + [503])
    s3.fault = lambda request: next(statuses)
    result = run_job(smoothing_job({"z": 8}), f"{bucket.url}/a.zarr")
    assert len(s3.requests) > 30
    np.testing.assert_allclose(result.smooth, EXPECTED, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("status", [500, 403])
def test_an_outage_is_a_clear_error_and_the_store_resumes(small, bucket, s3, monkeypatch, status):
    s3.fault = lambda request: status if "/chi/c/" in request["PATH_INFO"] else None
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    run = start("distrecon", "qsm", small.folder, "-o", store := f"{bucket.url}/a.zarr", stderr=subprocess.PIPE)
    log = run.communicate(timeout=200)[1]
    assert run.returncode == 1
    assert ("InternalError" if status == 500 else "AccessDenied") in log
    assert "Traceback" not in log
    assert "dummy" not in log
    s3.fault = None
    assert distrecon.status(store).blocks_done > 0
    np.testing.assert_array_equal(distrecon.qsm(small.folder, store, quiet=True).chi, small.result.chi)


def test_a_second_run_is_kept_out(bucket):
    with Store(f"{bucket.url}/a.zarr").lock(), pytest.raises(InputError, match="another run"):
        run_job(smoothing_job({"z": 4}), f"{bucket.url}/a.zarr")


def test_credentials_in_a_url_are_refused_and_not_repeated(small, s3, cli):
    for url in ("s3://key:hunter2@scans/a", "s3://scans/a?signature=hunter2"):
        for arguments in ((small.folder, "-o", url), (url, "--dry-run"), (small.folder, "--mask", url, "--dry-run")):
            run = cli("qsm", *arguments)
            assert run.code == 2
            assert "hunter2" not in run.err


def test_a_chunk_costs_one_request_and_the_rest_of_a_job_few(bucket, s3):
    """Each of the 23 blocks stores scratch, which the next stage reads with a halo."""
    job = smoothing_job({"z": 1})
    arrays = {**job.arrays, "copy": replace(job.arrays["smooth"], scratch=True)}
    first = Stage("copy", lambda io: io.write("copy", io.read("data")), ("copy",), job.stages[1].blocks)
    last = replace(job.stages[1], compute=lambda io: io.write("smooth", ndimage.uniform_filter(io.read("copy"), 5)))
    job, url = replace(job, arrays=arrays, stages=[first, last]), f"{bucket.url}/a"
    run_stages(job, Store(url), RunOptions(workers=2), Progress(quiet=True))
    chunks = Counter(method for method, path, _ in s3.requests if "/c/" in path)
    assert chunks == {"PUT": 1 + 2 * 23, "GET": 23 + 5 * 23 - 6}
    assert len(s3.requests) - chunks.total() < 70
    np.testing.assert_allclose(xr.open_zarr(url).smooth / DATA.max(), EXPECTED, atol=1e-6)


def test_listings_go_on_past_a_page_and_a_refused_delete_is_an_error():
    class Files:
        def call_s3(self, action, ContinuationToken="0", **_):
            if action == "delete_objects":
                return {"Errors": [{"Key": "a/1", "Code": "AccessDenied"}]}
            more = {"IsTruncated": True, "NextContinuationToken": "1"} if ContinuationToken == "0" else {}
            return {"Contents": [{"Key": f"a/{ContinuationToken}", "Size": 1}], **more}

    assert [key for key, _ in listed(Files(), "bucket/a", deep=True)] == ["0", "1"]
    with pytest.raises(DistreconError, match="bucket/a/1: cannot be deleted: AccessDenied"):
        delete(Files(), ["bucket/a/1"])


@pytest.mark.slow
def test_lost_scratch_is_computed_again(bucket, tmp_path):
    (trap := tmp_path / "trap").touch()
    job, url = smoothing_job({"z": 4}, trap=trap), f"{bucket.url}/a.zarr"
    with pytest.raises(RuntimeError, match="trapped"):
        run_job(job, url, workers=1)
    trap.unlink()
    bucket.files.rm(f"{url}/_work/data/c/0/0/0")
    np.testing.assert_allclose(run_job(job, url).smooth, EXPECTED, atol=1e-6)
