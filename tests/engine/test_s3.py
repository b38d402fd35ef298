import numpy as np
import pytest
import xarray as xr

import distrecon


@pytest.fixture
def bucket(monkeypatch):
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy-key",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    files = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    files.mkdir("scans")
    yield files
    server.stop()


def test_stores_on_s3(small, bucket, tmp_path, cli):
    distrecon.convert(small.folder, "s3://scans/raw.zarr", quiet=True)
    distrecon.qsm("s3://scans/raw.zarr", "s3://scans/chi.zarr", method="l2", save=["local_field"], quiet=True)
    assert cli("qsm", "s3://scans/raw.zarr", "-o", "s3://scans/chi.zarr").code == 2
    assert cli("qsm", "s3://scans/raw.zarr", "-o", "s3://scans/chi.zarr", "--overwrite", "--nifti", tmp_path).code == 0
    np.testing.assert_array_equal(xr.open_zarr("s3://scans/chi.zarr").chi, small.result.chi)
    assert distrecon.status("s3://scans/chi.zarr").complete
    assert not [key for key in bucket.find("scans/chi.zarr") if "_work" in key or "local_field" in key]
    assert b"dummy" not in bucket.cat("scans/chi.zarr/zarr.json")

    bucket.pipe("scans/theirs/data.txt", b"precious")
    assert cli("qsm", small.folder, "-o", "s3://scans/theirs", "--overwrite").code == 2
    assert bucket.find("scans/theirs") == ["scans/theirs/data.txt"]


def test_credentials_in_a_url_are_refused_and_not_repeated(small, cli):
    run = cli("qsm", small.folder, "-o", "s3://key:hunter2@scans/chi.zarr")
    assert run.code == 2
    assert "hunter2" not in run.err
