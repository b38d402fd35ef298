import json

import numpy as np
import pytest
import zarr
from distrecon.engine.store.chunks import Chunks
from distrecon.engine.store.zarr_layout import array_metadata, spec_in
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from distrecon.engine.job import ArraySpec, Job
from distrecon.engine.store import chunk_files
from distrecon.engine.store.folder import Folder
from distrecon.engine.store.store import Store, key_of


def chunks_of(store, spec, sizes, files=None):
    return Chunks.of_spec(files or store.chunk_files(), key_of("a", spec.scratch), spec, sizes, False)


def indices(shape):
    def along(length):
        ends = st.integers(0, length)
        return st.integers(0, length - 1) | st.builds(slice, ends, ends) | st.just(slice(None))

    return st.tuples(*map(along, shape))


@settings(max_examples=60)
@given(st.data(), st.sampled_from(["float32", "complex64", "bool", "int64"]), st.booleans(), st.booleans())
def test_blocks_and_zarr_read_each_others_chunks(tmp_path_factory, data, dtype, scratch, fortran):
    shape = data.draw(st.lists(st.integers(1, 6), max_size=3))
    sizes = dict(zip("xyz", shape, strict=False))
    steps = {dim: data.draw(st.integers(1, 4)) for dim in sizes}
    spec = ArraySpec(tuple(sizes), dtype, steps, scratch=scratch, fortran=fortran and bool(shape))
    store = Store(tmp_path_factory.mktemp("chunks"))
    store.create(Job("toy", sizes, {"a": spec}, []))
    ours, theirs = chunks_of(store, spec, sizes), zarr.open_array(store.url, path="_work/a" if scratch else "a")
    expected, random = np.array(theirs[...]), np.random.default_rng(0)

    for writer in (ours, theirs, ours):
        index = data.draw(indices(shape))
        values = random.integers(0, 3, np.shape(expected[index])[::-1]).T.astype(dtype)
        if values.size:
            expected[index] = writer[index] = values
        index = data.draw(indices(shape))
        np.testing.assert_array_equal(ours[index], expected[index], strict=True)
        np.testing.assert_array_equal(theirs[...], expected)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: bytes(4), lambda b: b[:-1], lambda b: b"x" + b[1:]])
def test_damage_is_noticed(tmp_path, damage):
    spec = ArraySpec(("x",))
    Store(tmp_path).create(Job("toy", {"x": 9}, {"a": spec}, [], constants={"a": np.arange(9)}))
    (tmp_path / "a/c/0").write_bytes(damage((tmp_path / "a/c/0").read_bytes()))
    with pytest.raises(ValueError, match="checksum"):
        chunks_of(Store(tmp_path), spec, {"x": 9})[(0,)]


def test_zarr_reads_noise_that_was_left_unpacked(tmp_path):
    spec, noise = ArraySpec(("x",), "complex64"), np.random.default_rng(0).standard_normal(2**15, np.float32)
    Store(tmp_path).create(Job("toy", {"x": 2**14}, {"a": spec}, []))
    chunks_of(Store(tmp_path), spec, {"x": 2**14})[(slice(None),)] = noise.view(np.complex64)
    assert noise.tobytes() in (tmp_path / "a/c/0").read_bytes()
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a")[:], noise.view(np.complex64))


@settings(max_examples=40)
@given(st.data(), st.booleans(), st.sampled_from([0, 60, 2**20]))
def test_runs_read_what_earlier_runs_have_packed_or_uploaded(tmp_path_factory, data, scratch, pack_bytes):
    sizes, folder = {"x": 5, "y": 6}, Folder(str(tmp_path_factory.mktemp("packs")))
    spec, packed, expected = ArraySpec(tuple(sizes), "int64", {"x": 2, "y": 1}, scratch=scratch), {}, np.zeros((5, 6))
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_PACK_BYTES", "_SMALL_PACK_BYTES", "_GAP_BYTES"):
            patch.setattr(chunk_files, name, pack_bytes // (1 + (name != "_PACK_BYTES")))
        for run in range(3):
            files = chunk_files.ObjectFiles(folder, dict(packed), lambda: None)
            array = chunks_of(None, spec, sizes, files)
            for value in range(3 * run + 1, 3 * run + 4):
                array.expect([data.draw(indices((5, 6)))])
                expected[index] = array[index] = np.full(np.shape(expected[index := data.draw(indices((5, 6)))]), value)
                np.testing.assert_array_equal(array[index := data.draw(indices((5, 6)))], expected[index])
            files.keep()
            packed |= files.finish()
    assert bool(packed) == (scratch and expected.any())


@given(
    st.sampled_from(["bool", "uint8", "int16", "uint64", "float32", "float64", "complex64", "complex128"]),
    st.sampled_from([None, 0, 1]),
    st.integers(0, 3),
    st.booleans(),
    st.booleans(),
)
def test_an_arrays_metadata_is_what_zarr_writes(dtype, fill, axes, scratch, fortran):
    sizes = dict(zip("xyz"[:axes], (5, 6, 7), strict=False))
    spec = ArraySpec(tuple(sizes), dtype, {"x": 2}, {"units": "1"}, scratch, fortran and axes > 0, fill)
    zarr.create_array(
        files := {},
        shape=tuple(sizes.values()),
        dtype=dtype,
        chunks=spec.chunks(sizes),
        filters=[TransposeCodec(order=range(axes)[::-1])] if spec.fortran else None,
        compressors=[*[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")] * (not scratch), Crc32cCodec()],
        fill_value=spec.fill_value,
        dimension_names=spec.dims,
        attributes={"units": "1"},
    )
    theirs = json.loads(files["zarr.json"].to_bytes())
    assert array_metadata(spec, sizes) == theirs
    assert (spec_in(theirs) is None) == (scratch or not axes)
    assert spec_in(theirs | {"codecs": theirs["codecs"][:-1]}) is None
