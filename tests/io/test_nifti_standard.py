"""Rules of nifti1.h, nifti2.h and gzip that ordinary files seldom touch."""

import gzip
import struct
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from distrecon import InputError
from distrecon.io.grid import Grid
from distrecon.io.mrs import is_mrs
from distrecon.io.nifti.file import MAX_EXTENSIONS, open_nifti, read_extensions
from distrecon.io.nifti.writer import write_nifti

DATA = np.arange(60, dtype=np.int16).reshape(3, 4, 5)
AFFINE = np.array([[0, -3, 0, 9], [2, 0, 0, -7], [0, 0, 4, 5], [0, 0, 0, 1.0]])


def content(data=DATA, kind=nib.Nifti1Image, extended=b"", **fields):
    """A file's bytes, with header fields that nibabel would put right."""
    header = kind(data, AFFINE).header
    header.set_slope_inter(1, 0)
    header["vox_offset"] = header.single_vox_offset + len(extended)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + bytes([bool(extended), 0, 0, 0]) + extended + data.tobytes("F")


@pytest.fixture
def opened(tmp_path):
    def open_bytes(data):
        (tmp_path / "a.nii").write_bytes(data)
        return open_nifti(tmp_path / "a.nii")

    return open_bytes


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(content(vox_offset=0), id="no offset"),
        pytest.param(content(bitpix=0), id="no bitpix"),
        pytest.param(content(bitpix=32), id="stale bitpix"),
        pytest.param(content(scl_slope=0, scl_inter=7), id="no scaling"),
        pytest.param(content(sform_code=9), id="a space with no name"),
        pytest.param(content(sform_code=0, qform_code=9), id="the same for the qform"),
        pytest.param(content(pixdim=[0] * 8), id="the sform needs no pixdim"),
        pytest.param(content() + b"more", id="bytes after the image"),
        pytest.param(content(kind=nib.Nifti2Image, eol_check=0), id="no line ends"),
        pytest.param(gzip.compress(content()[:100]) + gzip.compress(content()[100:]), id="two gzip members"),
        pytest.param(gzip.compress(content()) + bytes(512), id="padded to a tape's block"),
    ],
)
def test_what_the_standards_allow_is_read(opened, data):
    image = opened(data)
    assert (image.slope, image.intercept) == (1, 0)
    np.testing.assert_array_equal(next(image.volumes()), DATA)
    np.testing.assert_allclose(image.grid.affine, AFFINE, atol=1e-5)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_a_half_turn_whose_quaternion_was_rounded_up(opened, kind):
    turn = {"quatern_b": 0.70711, "quatern_c": 0.70711, "quatern_d": 0}
    grid = opened(content(kind=kind, sform_code=0, qform_code=1, **turn)).grid
    np.testing.assert_allclose(grid.affine[:3, :3], [[0, 3, 0], [2, 0, 0], [0, 0, -4]], atol=1e-5)


def test_pixdim_means_nothing_beyond_the_last_dimension(opened):
    image = opened(content(DATA[..., 0], sform_code=0, qform_code=1, pixdim=[1, 2, 3, np.nan, 0, 0, 0, 0]))
    np.testing.assert_allclose(image.grid.voxel_size_mm, [2, 3, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (content(DATA.astype("f4"), datatype=4), "datatype is int16, and its bitpix 32"),
        (content(kind=nib.Nifti2Image).replace(b"\r\n", b"\n"), "copied as text"),
        (content(qform_code=1, pixdim=[0] * 8), "the qform"),
        (content(qform_code=1, qoffset_x=np.nan), "the qform"),
        (content(kind=nib.Nifti2Image, qform_code=1, qoffset_x=1e300), "the qform"),
        (gzip.compress(gzip.compress(content())), "compressed twice"),
        (content(datatype=128), "holds RGB values"),
        (gzip.compress(content(vox_offset=2**25) + np.random.default_rng(0).bytes(40_000)), "limit of 16 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_be_misread_is_refused(opened, data, cause):
    with pytest.raises(InputError, match=f"a.nii: .*{cause}"):
        opened(data)


def test_the_checksum_counts_when_the_image_ends_before_the_file(opened):
    stored = bytearray(gzip.compress(content() + bytes(2**21), compresslevel=0))
    stored[400] ^= 1
    with pytest.raises(InputError, match="damaged"):
        next(opened(stored).volumes())


def test_a_large_claim_is_counted_before_room_is_made(opened):
    stored = gzip.compress(content(dim=[3, 600, 600, 600, 1, 1, 1, 1]) + np.random.default_rng(0).bytes(500_000))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="header claims 432,000,352 bytes"):
            opened(stored)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
    empty = np.zeros((410, 410, 410), np.uint8)
    assert opened(gzip.compress(content(empty), compresslevel=1)).grid.shape == empty.shape


def test_a_malformed_extension_is_passed_over_unless_it_is_needed(opened):
    overlong = struct.pack("=ii", 64, 4) + bytes(8)
    assert not is_mrs(opened(content(extended=overlong)).path)
    with pytest.raises(InputError, match="extension is damaged"):
        is_mrs(opened(content(DATA.astype("c8"), extended=overlong)).path)
    with pytest.raises(InputError, match="limit of 1024 extensions"):
        read_extensions(opened(content(extended=(struct.pack("=ii", 16, 6) + bytes(8)) * (MAX_EXTENSIONS + 1))))


@pytest.mark.parametrize("nifti2", [False, True])
@pytest.mark.parametrize("unit", ["mm", "micron", "meter"])
def test_a_written_header_needs_none_of_nibabels_repairs(tmp_path, nifti2, unit):
    registered = np.diag([1, 1, -1, 1]) @ AFFINE
    grid, path = Grid(DATA.shape, registered, unit, 4, AFFINE), tmp_path / "a.nii.gz"
    more = {"extra": (2,), "step_s": 1.5, "extensions": [(6, b"a comment")], "nifti2": nifti2}
    write_nifti(path, [DATA, DATA], grid, np.float32, mark="m", **more)
    kind, raw = nib.Nifti2Header if nifti2 else nib.Nifti1Header, gzip.decompress(path.read_bytes())
    assert kind.diagnose_binaryblock(raw[: kind.sizeof_hdr]) == ""
    header, to_mm = nib.load(path).header, {"mm": 1, "micron": 1e-3, "meter": 1e3}[unit]
    assert (header["sform_code"], header["qform_code"], header.get_xyzt_units()) == (4, 1, (unit, "sec"))
    np.testing.assert_allclose(to_mm * header.get_sform()[:3], registered[:3], atol=1e-5)
    np.testing.assert_allclose(to_mm * header.get_qform()[:3], AFFINE[:3], atol=1e-5)
    assert len(raw) == kind.single_vox_offset + 32 + 2 * 4 * DATA.size
