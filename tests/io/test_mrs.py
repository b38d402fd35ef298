"""NIfTI-MRS, against nibabel and the nifti-mrs package."""

import json
import re
import struct

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from nifti_mrs.nifti_mrs import NIFTI_MRS
from nifti_mrs.validator import validate_nifti_mrs

import distrecon
from distrecon.errors import InputError
from distrecon.io.images import scaled
from distrecon.io.mrs import open_mrs, write_mrs
from distrecon.io.ownership import mark_of

REQUIRED = {"SpectrometerFrequency": [123.2], "ResonantNucleus": ["1H"]}


def values(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def save(path, content=REQUIRED, data=None, *, kind=nib.Nifti2Image, order="<", dwell=(5e-4, "sec"), before=()):
    data = values(3, 2, 1, 8) if data is None else data
    image = kind(data, np.diag([5, 6, 7, 1]), kind.header_class(endianness=order), dtype=data.dtype)
    image.header["pixdim"][4], image.header["intent_name"] = dwell[0], b"mrs_v0_7"
    image.header.set_xyzt_units("mm", dwell[1])
    for code, text in (*before, (44, content if isinstance(content, bytes) else json.dumps(content).encode())):
        image.header.extensions.append(nib.nifti1.Nifti1Extension(code, text))
    image.to_filename(path)
    return path


def copy(source, path):
    scan = open_mrs(source, "csi")
    pieces = (scaled(scan.image, volume) for volume in scan.image.volumes())
    write_mrs(path, pieces, scan.grid, (scan.points, *scan.higher.values()), scan.header, "mark")
    written = NIFTI_MRS(path)
    validate_nifti_mrs(written)
    return written


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"kind": nib.Nifti1Image},
        {"order": ">"},
        {"dwell": (0.5, "msec")},
        {"dwell": (500, "usec")},
        {"dwell": (5e-4, None)},
    ],
)
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_copy_is_what_the_package_read(tmp_path, form, dtype):
    extension = {**REQUIRED, "dim_5": "DIM_DYN", "dim_6": "DIM_EDIT", "dim_6_header": {"EditCondition": ["ON", "OFF"]}}
    data = values(3, 2, 2, 8, 3, 2)
    source = save(tmp_path / "a.nii.gz", extension, data.astype(dtype), **form)
    assert open_mrs(source, "csi").higher == {"dyn": 3, "edit": 2}
    written = copy(source, tmp_path / "b.nii.gz")
    np.testing.assert_array_equal(written[:], data.conj())
    np.testing.assert_allclose(written.voxToWorldMat, np.diag([5, 6, 7, 1]))
    assert written.hdr_ext.to_dict() == extension
    assert written.dwelltime == pytest.approx(5e-4)
    assert written.nifti_mrs_version == "0.7"
    assert mark_of(tmp_path / "b.nii.gz", "image") == "mark"


def test_other_extensions_are_kept(tmp_path):
    written = copy(save(tmp_path / "a.nii", before=[(6, b"a comment")]), tmp_path / "b.nii.gz")
    assert written.header.extensions.get_codes() == [44, 6]
    assert written.header.extensions[1].content == b"a comment"


def test_a_store_keeps_nothing_about_the_person(tmp_path):
    personal = {"PatientName": "Ada", "PatientDoB": "19700101", "OriginalFile": ["Ada.rda"], "private_note": "Ada"}
    source = save(tmp_path / "a.nii", REQUIRED | personal | {"PatientPosition": "HFS"}, before=[(2, b"Ada")])
    kept = distrecon.convert(source, tmp_path / "a.zarr", quiet=True).fid.nifti_mrs
    assert kept["extension"] == REQUIRED | {"PatientPosition": "HFS"} and not kept["other_extensions"]


def test_a_loose_header_is_written_as_the_standard_wants(tmp_path):
    loose = {"SpectrometerFrequency": 123, "ResonantNucleus": "1H", "SpectralWidth": 2001}
    written = copy(save(tmp_path / "a.nii", loose, values(3, 2, 1, 8, 2)), tmp_path / "b.nii.gz")
    assert written.header.extensions[0].json() == {
        "SpectrometerFrequency": [123.0],
        "ResonantNucleus": ["1H"],
        "SpectralWidth": 2000.0,
        "dim_5": "DIM_COIL",
    }


def test_an_array_gives_its_tags_by_name_and_may_hold_numpy_values():
    attrs = {"affine": np.eye(4), "nifti_mrs": {"dwell_s": 5e-4, "extension": {**REQUIRED, "VOI": np.eye(4)}}}
    scan = open_mrs(xr.DataArray(values(2, 3, 2, 1, 8), dims=("dyn", "x", "y", "z", "time"), attrs=attrs), "csi")
    assert scan.header.extension["dim_5"] == "DIM_DYN"
    assert scan.higher == {"dyn": 2}
    assert scan.header.extension["VOI"] == np.eye(4).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings(tmp_path, encoding):
    extension = {**REQUIRED, "InstitutionName": "Hôpital d’Œuvre"}
    text = json.dumps(extension, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    scan = open_mrs(save(tmp_path / "a.nii", text.encode(encoding)), "csi")
    # The standard asks for UTF-8, so the accents of a code page are unknown characters.
    unknown = {"InstitutionName": "H\ufffdpital d\ufffd\ufffduvre"} if encoding == "cp1252" else {}
    assert scan.header.extension == extension | unknown


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"{", "not valid JSON"),
        (b"[" * 100_000, "nested more than"),
        ([1], "a JSON object"),
        ({**REQUIRED, "a": json.loads("[" * 70 + "]" * 70)}, "nested more than 64"),
        ({"ResonantNucleus": ["1H"]}, "SpectrometerFrequency .* is missing"),
        ({**REQUIRED, "SpectrometerFrequency": [123.2e6]}, "in MHz"),
        ({**REQUIRED, "SpectrometerFrequency": ["123,2"]}, "in MHz"),
        ({**REQUIRED, "SpectrometerFrequency": [float("nan")]}, "in MHz"),
        ({**REQUIRED, "ResonantNucleus": []}, "ResonantNucleus"),
        ({**REQUIRED, "RxOffset": "2"}, "RxOffset"),
        ({**REQUIRED, "ProcessingApplied": "none"}, "a list"),
        ({**REQUIRED, "SpectralWidth": 1000}, "must be 2000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_extensions_are_refused(tmp_path, content, words):
    with pytest.raises(InputError, match=f"a.nii: .*{words}"):
        open_mrs(save(tmp_path / "a.nii", content), "csi")


def test_a_dwell_time_in_the_wrong_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"pixdim\[4\]"):
        open_mrs(save(tmp_path / "a.nii", dwell=(0.5, "sec")), "csi")


@pytest.mark.parametrize("size", [-16, 4, 2**30])
def test_an_extension_of_an_impossible_size_is_refused(tmp_path, size):
    content = bytearray(save(tmp_path / "a.nii").read_bytes())
    struct.pack_into("<i", content, 544, size)
    (tmp_path / "a.nii").write_bytes(content)
    with pytest.raises(InputError, match="extension is damaged"):
        open_mrs(tmp_path / "a.nii", "csi")


def test_null_is_allowed_for_every_optional_key(tmp_path):
    nulls = dict.fromkeys(["dim_5", "SpectralWidth", "RxOffset", "SpecFreqChemShift", "kSpace", "ProcessingApplied"])
    scan = open_mrs(save(tmp_path / "a.nii", REQUIRED | nulls, values(3, 2, 1, 8, 2)), "csi")
    assert (scan.higher, scan.header.centre_ppm(4.65), scan.header.in_kspace) == ({"coil": 2}, 4.65, False)


@pytest.mark.parametrize("unit", ["hz", "ppm", "rads"])
def test_spectra_are_not_taken_for_fids(tmp_path, unit):
    with pytest.raises(InputError, match="not spectra"):
        open_mrs(save(tmp_path / "a.nii", dwell=(0.008, unit)), "csi")


def test_an_axis_that_is_in_doubt_is_not_used_silently(tmp_path):
    twice = json.dumps(REQUIRED)[:-1] + ', "SpectrometerFrequency": [297.2]}'
    with pytest.raises(InputError, match="SpectrometerFrequency is in the header extension twice"):
        open_mrs(save(tmp_path / "a.nii", twice.encode()), "csi")
    varied = REQUIRED | {"dim_5": "DIM_DYN", "dim_5_header": {"RxOffset": [0, -2]}}
    (warning,) = open_mrs(save(tmp_path / "a.nii", varied, values(3, 2, 1, 8, 2)), "csi").warnings
    assert "RxOffset changes along dimension 5" in warning


def test_what_is_written_is_json_with_times_in_the_standards_form(tmp_path):
    scan = open_mrs(save(tmp_path / "a.nii", REQUIRED | {"PatientWeight": float("nan")}), "csi")
    header = scan.header.with_step("Nuisance peak removal", "")
    write_mrs(tmp_path / "b.nii.gz", [values(3, 2, 1, 8)], scan.grid, (8,), header, "mark")
    written = nib.load(tmp_path / "b.nii.gz").header.extensions[0].json()
    assert written["PatientWeight"] is None
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}", written["ProcessingApplied"][0]["Time"])
