"""Arrays written by blocks, against zarr-python's own blocking API."""

import asyncio

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from distrecon.engine.job import ArraySpec, Job
from distrecon.engine.store.arrays import ChunkReader, ChunkWriter, StoredArray, array_metadata
from distrecon.engine.store.reading import open_array
from distrecon.engine.store.store import Store
from distrecon.errors import DamageError


def boxes(shape):
    def along(length):
        return st.integers(0, length - 1).flatmap(
            lambda low: st.builds(slice, st.just(low), st.integers(low + 1, length))
        )

    return st.tuples(*map(along, shape))


@settings(max_examples=30)
@given(st.data(), st.sampled_from(["float32", "complex64", "bool", "int64"]), st.booleans(), st.booleans())
def test_blocks_and_zarr_read_each_others_chunks(tmp_path_factory, data, dtype, scratch, fortran):
    shape = data.draw(st.lists(st.integers(1, 6), max_size=3))
    sizes = dict(zip("xyz", shape, strict=False))
    steps = {dim: data.draw(st.integers(1, 4)) for dim in sizes}
    spec = ArraySpec(tuple(sizes), dtype, steps, scratch=scratch, fortran=fortran and bool(shape))
    store = Store(tmp_path_factory.mktemp("chunks"))
    store.create(Job("toy", sizes, {"a": spec}, []), {})
    ours = StoredArray.open(ChunkWriter(store.url), spec.key("a"), array_metadata(spec, sizes))
    theirs = zarr.open_array(store.url, path=spec.key("a"))
    expected, random = np.array(theirs[...]), np.random.default_rng(0)

    for write in (ours.write, lambda values, box: theirs.__setitem__(box, values), ours.write):
        box = data.draw(boxes(shape))
        expected[box] = values = random.integers(0, 3, np.shape(expected[box])[::-1]).T.astype(dtype)
        write(values, box)
        box = data.draw(boxes(shape))
        np.testing.assert_array_equal(ours[box], expected[box], strict=True)
        np.testing.assert_array_equal(theirs[...], expected)


@pytest.fixture
def store(tmp_path):
    Store(tmp_path).create(Job("toy", {"x": 9}, {"a": ArraySpec(("x",))}, [], constants={"a": np.arange(9)}), {})
    return Store(tmp_path)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: bytes(4), lambda b: b[:-1], lambda b: b"x" + b[1:]])
def test_damage_is_noticed(store, tmp_path, damage):
    (tmp_path / "a/c/0").write_bytes(damage((tmp_path / "a/c/0").read_bytes()))
    with pytest.raises(DamageError, match="checksum"):
        open_array(store, "a")[0]


def test_a_chunk_lost_from_a_whole_array_is_not_read_as_the_fill_value(store, tmp_path):
    (tmp_path / "a/c/0").unlink()
    with pytest.raises(DamageError, match="missing"):
        StoredArray.open(ChunkReader(store.url, whole=["a"]), "a", store.folder.read_json("a/zarr.json"))[0]


def test_an_array_is_read_within_a_running_loop_as_in_jupyter(store):
    async def cell():
        return open_array(store, "a")[2:4]

    assert asyncio.run(cell()).tolist() == [2, 3]
