"""Damaged NIfTI, gzip, NIfTI-MRS and ISMRMRD: each is refused by name, or read as an independent reader has it."""

import gzip
import json
import logging
from contextlib import suppress

import h5py
import nibabel as nib
import numpy as np
import pytest

from distrecon import InputError
from distrecon.io.ismrmrd.scan import open_raw
from distrecon.io.mrs import open_mrs, write_mrs
from distrecon.io.nifti.file import open_nifti, read_extensions
from distrecon.io.nifti.writer import write_nifti

from ..io import test_epi as epi
from ..io import test_ismrmrd as raw
from ..io.test_mrs import REQUIRED, save, values
from ..io.test_nifti_standard import AFFINE, DATA
from .mutations import ODD_NUMBERS, altered, fuzz, read_or_refused, spliced

BYTES = [b"\0", b"\xff", b"\x80", b"\x1f\x8b", bytes(8), b"\r\n"]
FIELDS = [
    *("dim", "dim", "dim", "pixdim", "pixdim", "datatype", "bitpix", "vox_offset", "scl_slope", "scl_inter"),
    *("xyzt_units", "qform_code", "sform_code", "quatern_b", "quatern_c", "qoffset_x", "srow_x", "srow_z"),
]


def put(random, record, name, more=()):
    """An odd number into a field of a structured array, cast as C would."""
    field = record[name].reshape(-1)
    with np.errstate(all="ignore"):
        number = random.choice([*(n for n in ODD_NUMBERS if n != 10**400), *more])
        field[random.randrange(len(field))] = np.array(float(number)).astype(field.dtype)


@fuzz(400)
def test_nifti_headers(tmp_path, random, caplog):
    caplog.set_level(logging.CRITICAL, "nibabel")
    kind = random.choice([nib.Nifti1Image, nib.Nifti2Image])
    image = kind(np.stack([DATA, DATA + 1], -1), AFFINE, kind.header_class(endianness=random.choice("<>")), dtype="i2")
    image.header.set_qform(AFFINE, 1)
    image.header["sform_code"] = random.choice([0, 1, 4])
    image.header.extensions.append(nib.nifti1.Nifti1Extension(6, b"a comment"))
    content = bytearray(image.to_bytes())
    header = np.frombuffer(content, image.header.structarr.dtype, 1)
    for name in random.choices(FIELDS, k=random.choice([1, 2, 4])):
        put(random, header, name, (3, 4, 5, 8, 16, 32, 64, 128, 256, 512, 1536, 2048, 32767))
    if random.random() < 0.2:
        content = content[: kind.header_class.sizeof_hdr] + spliced(
            random, content[kind.header_class.sizeof_hdr :], BYTES
        )
    (path := tmp_path / "a.nii").write_bytes(content)

    with read_or_refused("a.nii", InputError) as outcome:
        ours = open_nifti(path)
        stored = np.stack(list(ours.volumes()), -1)
        assert np.isfinite([*ours.grid.b0_direction, ours.slope, ours.intercept, ours.step_s or 0]).all()
        with read_or_refused("a.nii", InputError):
            read_extensions(ours)
    if outcome.refused:
        return
    theirs = None
    with suppress(Exception), np.errstate(all="ignore"):
        loaded = kind.from_bytes(bytes(content))
        theirs = loaded.dataobj.get_unscaled() if loaded.dataobj.offset >= ours.offset else None
    if theirs is not None:
        np.testing.assert_array_equal(stored.ravel("F"), theirs.ravel("F"))
        assert (ours.slope, ours.intercept) == (loaded.dataobj.slope, loaded.dataobj.inter)
        if loaded.header["sform_code"] and ours.grid.unit == "mm":
            np.testing.assert_array_equal(ours.grid.affine, loaded.affine)
    # Whatever was read can be written.
    with read_or_refused("this is never refused"):
        write_nifti(tmp_path / "b.nii.gz", [stored[..., 0]], ours.grid, stored.dtype.newbyteorder("="), mark="m")
        assert open_nifti(tmp_path / "b.nii.gz").grid.shape == ours.grid.shape


@fuzz(300)
def test_gzip_framing(tmp_path, random):
    plain = nib.Nifti1Image(DATA, AFFINE).to_bytes() + bytes(random.choice([0, 9]))
    cut = random.choice([len(plain), random.randrange(len(plain))])
    content = b"".join(gzip.compress(part, random.choice([0, 6]), mtime=0) for part in (plain[:cut], plain[cut:]))
    if random.random() < 0.5:
        content = spliced(random, content, BYTES)
    else:
        at = random.choice([random.randrange(10), random.randrange(len(content))])
        content = content[:at] + bytes([content[at] ^ 1 << random.randrange(8)]) + content[at + 1 :]
    (tmp_path / "a.nii.gz").write_bytes(content)
    with read_or_refused("a.nii.gz", InputError):
        image = open_nifti(tmp_path / "a.nii.gz")
        np.testing.assert_array_equal(next(image.volumes()), DATA)
        np.testing.assert_array_equal(image.grid.affine, AFFINE)


EXTENSION = REQUIRED | {
    "SpectralWidth": 2000,
    "RxOffset": 0.5,
    "SpecFreqChemShift": 4.7,
    "kSpace": [False] * 3,
    "dim_5": "DIM_DYN",
    "dim_5_header": {"EchoTime": {"start": 0.03, "increment": 0.01}},
    "ProcessingApplied": [{"Method": "Phasing"}],
}


@fuzz(250)
def test_the_json_of_nifti_mrs(tmp_path, random):
    if random.random() < 0.6:
        text = json.dumps(altered(random, EXTENSION)).encode()
    else:
        text = spliced(random, json.dumps(EXTENSION).encode(), [*BYTES, b"[", b"}", b'"', b"\\", b"9" * 5000, b"e9"])
    with read_or_refused("a.nii", InputError):
        scan = open_mrs(save(tmp_path / "a.nii", text, values(3, 2, 1, 8, 2)), "csi")
        header = scan.header.with_step("m", "d").with_settings({"kind": "lipid", "settings": {"beta": 1}})
        assert 0 < header.frequency_mhz < 1e4 and np.isfinite(header.centre_ppm(4.65)) and header.checksum
        assert isinstance(header.nucleus, str) and isinstance(header.in_kspace, bool)
        write_mrs(tmp_path / "b.nii.gz", [values(3, 2, 1, 8, 2)], scan.grid, (8, 2), header, "m")
        written = nib.load(tmp_path / "b.nii.gz").header.extensions[0].text
        assert json.loads(written, parse_constant=pytest.fail)["SpectrometerFrequency"][0] == header.frequency_mhz


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Two slices of two contrasts, after a noise scan."""
    geometry = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1), "sample_time_us": 2}
    lines = [raw.readout(raw.random_complex(3, 16), "NOISE_MEASUREMENT", sample_time_us=5)]
    for z, contrast in np.ndindex(2, 2):
        lines += raw.readouts(raw.IMAGES, slice=z, contrast=contrast, position=(0, 0, 4 * z), **geometry)
    with h5py.File(raw.save(tmp_path_factory.mktemp("raw") / "a.h5", lines)) as file:
        return file["dataset/data"][...]


def read_raw(path, records, xml):
    with h5py.File(path, "w") as file:
        file["dataset/data"], file["dataset/xml"] = records, np.array([xml])
    with read_or_refused("a.h5", InputError):
        scan = open_raw(path)
        assert scan.rows.size < 10**5 and np.isfinite(scan.grid.affine).all()
        with scan.file.open() as file:
            for rows in scan.rows.reshape(-1, scan.rows.shape[-1]):
                images = file.images(rows)
                assert images.shape == (3, *scan.grid.shape[:2]) and np.isfinite(images).all()
            assert not len(scan.noise) or np.isfinite(file.covariance(scan.noise, scan.sample_time_us)).all()


@fuzz(150)
def test_ismrmrd_xml(tmp_path, records, random):
    xml = raw.header().encode()
    if random.random() < 0.6:
        parts = xml.replace(b"<", b"\0<").replace(b">", b">\0").split(b"\0")
        for at in random.sample([i for i, part in enumerate(parts) if part.isdigit()], random.choice([1, 2])):
            parts[at] = str(random.choice([*ODD_NUMBERS, 17, 4096, "", "x", "1_6"])).encode()
        xml = b"".join(parts)
    else:
        xml = spliced(random, xml, [*BYTES, b"<", b"&", b"<a>", b' encoding="x"', b"9", b"-"])
    read_raw(tmp_path / "a.h5", records, xml)


@fuzz(200)
def test_ismrmrd_acquisition_headers(tmp_path, records, random):
    records, flags = records.copy(), [2.0**bit for bit in range(17, 23)]
    for _ in range(random.choice([1, 1, 3])):
        part = records["head"]["idx"] if random.random() < 0.35 else records["head"]
        name = random.choice(
            [name for name in part.dtype.names if name != "idx"] + ["flags"] * 3 * ("flags" in part.dtype.names)
        )
        one = part[(row := random.randrange(len(part))) : row + 1].copy()
        put(random, one, name, flags if name == "flags" else (3, 8, 15, 16, 65535))
        part[name][random.choice([slice(row, row + 1), slice(row, None), slice(None)])] = one[name]
    read_raw(tmp_path / "a.h5", records, raw.header().encode())


@fuzz(60)
def test_epi_gradient_times(tmp_path, random):
    times = epi.TIMES | {key: random.choice([*ODD_NUMBERS, 3, 500, "", "x"]) for key in random.sample([*epi.TIMES], 2)}
    with read_or_refused("a.h5", InputError):
        scan = epi.opened(tmp_path, epi.train(range(10, 14)), epi.epi_header(times))
        assert np.isfinite(raw.images_of(scan)).all()


@pytest.mark.parametrize("damage", ["header is a table", "no counters", "dangling link"])
def test_hdf5_that_is_laid_out_otherwise(tmp_path, records, damage):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if damage == "header is a table":
            file.create_dataset("dataset/xml", (10**6, 10**6), "f8", chunks=(8, 8))
        else:
            file["dataset/xml"] = h5py.SoftLink("/gone") if damage == "dangling link" else [raw.header().encode()]
        head = records.dtype["head"]
        bare = [(name, "u2" if name == "idx" else head[name]) for name in head.names]
        layout = [("head", bare), ("data", records.dtype["data"])] if damage == "no counters" else records.dtype
        file.create_dataset("dataset/data", (3,), layout)
    with pytest.raises(InputError, match=r"a\.h5: "):
        open_raw(tmp_path / "a.h5")
