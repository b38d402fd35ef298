"""Stores against the Zarr 3 specification, and their small files and clusters against what fsspec and Dask do."""

import itertools
import json
import os
from dataclasses import replace

import dask
import google_crc32c
import numpy as np
import pytest
import zarr
from numcodecs import Blosc

from distrecon import DistreconError, InputError
from distrecon.engine.store.folder import Folder
from distrecon.engine.store.store import Store
from distrecon.storage import as_path, write_whole

from .toy import EXPECTED, run_job, smoothing_job

REQUIRED = {
    "zarr_format",
    "node_type",
    "shape",
    "data_type",
    "chunk_grid",
    "chunk_key_encoding",
    "fill_value",
    "codecs",
}


def strict_json(path):
    return json.loads(path.read_bytes().decode("utf-8"), parse_constant=pytest.fail)


def by_the_specification(folder):
    """An array, read with none of Zarr's code."""
    metadata = strict_json(folder / "zarr.json")
    assert REQUIRED <= metadata.keys() <= REQUIRED | {"attributes", "dimension_names", "storage_transformers"}
    assert metadata["chunk_key_encoding"] == {"name": "default", "configuration": {"separator": "/"}}
    shape, chunks = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
    codecs = {codec["name"]: codec.get("configuration", {}) for codec in metadata["codecs"]}
    assert [name for name in codecs if name != "transpose"] == ["bytes", "blosc", "crc32c"]
    assert len(metadata["dimension_names"]) == len(shape) and codecs["bytes"].get("endian", "little") == "little"
    order = codecs.get("transpose", {"order": range(len(shape))})["order"]
    counts = [-(-length // step) for length, step in zip(shape, chunks, strict=True)]
    whole = np.full(np.multiply(counts, chunks), float(metadata["fill_value"]), metadata["data_type"])
    for index in itertools.product(*map(range, counts)):
        if (path := folder.joinpath("c", *map(str, index))).exists():
            stored = path.read_bytes()
            assert google_crc32c.value(stored[:-4]).to_bytes(4, "little") == stored[-4:]
            assert stored[3] == codecs["blosc"]["typesize"]
            chunk = np.frombuffer(Blosc().decode(stored[:-4]), whole.dtype).reshape([chunks[axis] for axis in order])
            place = tuple(slice(i * step, (i + 1) * step) for i, step in zip(index, chunks, strict=True))
            whole[place] = chunk.transpose(np.argsort(order))
    return whole[tuple(map(slice, shape))]


def test_a_result_can_be_read_from_the_specification_alone(series):
    root = strict_json(series.store / "zarr.json")
    assert root.pop("consolidated_metadata")["must_understand"] is False
    assert root.keys() == {"zarr_format", "node_type", "attributes"}
    for name in root["attributes"]["arrays"]:
        np.testing.assert_array_equal(by_the_specification(series.store / name), series.result[name])


def test_metadata_is_json_even_if_a_number_is_not_finite(tmp_path):
    job = replace(smoothing_job({"z": 12}), inferred={"snr": np.inf})
    job.arrays["smooth"] = replace(job.arrays["smooth"], attrs={"range": (0, np.nan)})
    run_job(job, tmp_path / "store")
    assert strict_json(tmp_path / "store/zarr.json")["attributes"]["inferred"] == {"snr": None}
    assert strict_json(tmp_path / "store/smooth/zarr.json")["attributes"] == {"range": [0, None]}


@pytest.mark.parametrize("name", ["zarr.json.partial", ".zarr.json.0123abcd.partial"])
def test_a_first_manifest_that_was_cut_short_leaves_the_place_free(tmp_path, name):
    (tmp_path / name).touch()
    assert Store(tmp_path).check_place() is None
    (tmp_path / "notes.partial").touch()
    with pytest.raises(InputError, match="not a store that distrecon made"):
        Store(tmp_path).check_place()


def test_places_that_cannot_hold_a_store(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to("gone")
    for place, cause in [("file", "is a file"), ("file/a", "is a file"), ("link/a", "is a broken link")]:
        with pytest.raises(InputError, match=cause):
            Store(tmp_path / place).check_place()


def test_a_tilde_is_the_home_folder_for_maps_as_for_stores(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert as_path("~/maps") == tmp_path / "maps"
    assert Store("~nobody-has-this-name/a").url.endswith("/~nobody-has-this-name/a")


def test_a_file_with_the_longest_name_can_be_written(tmp_path):
    write_whole(tmp_path / ("a" * os.pathconf(tmp_path, "PC_NAME_MAX")), b"1")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"1"]


def test_a_folder_made_in_an_object_stores_console_is_empty(bucket):
    bucket.files.call_s3("put_object", Bucket=bucket.name, Key="store/", Body=b"")
    np.testing.assert_allclose(run_job(smoothing_job({"z": 12}), f"{bucket.url}/store").smooth, EXPECTED, rtol=1e-5)


def test_a_failed_request_is_not_a_missing_file(bucket, s3):
    folder = Folder(bucket.url)
    for name in ("a", "b[1]", "b1"):
        folder.write(f"logs/{name}", json.dumps(name).encode())
    assert folder.read_folder("logs") == {name: name for name in ("a", "b[1]", "b1")}
    folder.write("empty", b"")
    assert (folder.read("empty"), folder.read("absent")) == (b"", None)
    s3.fault = lambda request: 403 if request["PATH_INFO"].endswith("logs/a") else None
    with pytest.raises(PermissionError):
        folder.read_folder("logs")


def test_consolidation_is_zarrs_own_with_a_users_group(tmp_path):
    run_job(smoothing_job({"z": 12}), tmp_path)
    store = Store(tmp_path)
    zarr.create_group(tmp_path / "mine").create_array("inner/notes", data=np.arange(3))
    (tmp_path / "readme.txt").touch()
    store.write_manifest(store.manifest())
    ours = zarr.open_consolidated(tmp_path).metadata.to_dict()
    with pytest.warns(UserWarning):
        theirs = zarr.consolidate_metadata(tmp_path).metadata.to_dict()
    del theirs["consolidated_metadata"]["metadata"]["_distrecon"]
    assert ours == theirs and len(ours["consolidated_metadata"]["metadata"]) == 4


@pytest.mark.parametrize("text", ["", "{}", "[]", '{"address": 5}', '{"address": "tcp://127.'])
def test_a_bad_scheduler_file_does_not_lead_to_the_configured_cluster(tmp_path, text):
    (tmp_path / "scheduler.json").write_text(text)
    with dask.config.set(scheduler_address="inproc://none/0/0"), pytest.raises(InputError, match="scheduler file"):
        run_job(smoothing_job({"z": 12}), tmp_path / "store", scheduler_file=tmp_path / "scheduler.json")


def test_a_small_file_that_is_huge_is_not_read(tmp_path):
    with (tmp_path / "zarr.json").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(DistreconError, match="over the limit of 256 MiB"):
        Store(tmp_path).manifest()
