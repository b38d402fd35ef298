"""Any part of a staged scan, against nibabel's reading of its files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distrecon import InputError
from distrecon.io import staged
from distrecon.io.images import open_image
from distrecon.io.ownership import check_replaceable, mark_of
from distrecon.io.staged import stage

from ..engine.test_chunks import boxes
from ..helpers import save

DATA = np.random.default_rng(0).integers(-999, 999, (5, 4, 3, 6)).astype(np.int16)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """Two echoes of three frames, in files of different types, byte orders and directions."""
    folder, flip = tmp_path_factory.mktemp("staged"), np.array([[-1, 0, 0, 4], *np.eye(4)[1:]])
    paths = [
        save(folder / "a.nii.gz", DATA[..., 0::2], order=">"),
        save(folder / "b.nii", DATA[::-1, ..., 1::2].astype("f4"), flip),
    ]
    found = stage([open_image(path, path.name) for path in paths], frames=3)
    for path in paths:
        path.unlink()
    return found


@given(boxes(DATA.shape), st.sampled_from([1, 500, 2**20]))
def test_boxes_and_voxels_are_those_of_the_files(scan, index, window_bytes):
    volumes, voxels = range(6)[index[3]], np.nonzero(DATA[..., index[3].start] > 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(staged, "_MAPPED_BYTES", window_bytes)
        np.testing.assert_array_equal(scan.read(volumes, index[:3]), DATA[index])
        np.testing.assert_array_equal(scan.voxels(voxels, volumes), DATA[..., index[3]][voxels])


def test_a_checksum_follows_the_values_and_not_the_compression(tmp_path):
    files = {"a.nii": DATA, "a.nii.gz": DATA, "b.nii": DATA + (DATA[1, 2, 1, 5] == DATA)}
    sums = [stage([open_image(save(tmp_path / name, data), name)]).checksums for name, data in files.items()]
    assert sums[0] == sums[1] != sums[2]


def test_an_image_is_ours_by_the_mark_of_any_release(tmp_path):
    plain = save(path := tmp_path / "a.nii.gz", DATA).read_bytes()
    with pytest.raises(InputError, match="did not make"):
        check_replaceable(path, "image")
    path.write_bytes(b"\x1f\x8b\x08\x10\0\0\0\0\0\xffdistrecon 1a2b\0" + plain[10:])
    assert check_replaceable(path, "image") == mark_of(path, "image") == "1a2b"
