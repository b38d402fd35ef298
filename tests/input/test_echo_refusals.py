"""The refusals that only a gradient-echo scan can meet, and those of the reader itself."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import distrecon
from distrecon.io.images import open_image
from distrecon.io.staged import stage

from ..helpers import save, snapshot

MAG, PHASE = (f"sub-1_echo-2_part-{part}_MEGRE.nii.gz" for part in ("mag", "phase"))
SIDECAR = PHASE.replace(".nii.gz", ".json")


@pytest.fixture(scope="module")
def store(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("kept") / "chi.zarr"
    distrecon.qsm(small.folder, path, quiet=True)
    return path


@pytest.fixture
def scan(small, tmp_path):
    return shutil.copytree(small.folder, tmp_path / "scan")


@pytest.fixture
def refused(cli, store):
    def check(arguments, *words):
        before = snapshot(store)
        run = cli("qsm", *arguments, "-o", store, "--overwrite")
        assert run.code == 2
        for word in words:
            assert word in run.err
        assert snapshot(store) == before

    return check


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(offset=st.sampled_from([*range(36, 124, 2), *range(252, 348, 2)]), noise=st.binary(min_size=1, max_size=4))
def test_a_damaged_header_is_read_or_refused(tmp_path, offset, noise):
    path = save(tmp_path / "a.nii", np.ones((3, 4, 5, 2), "f4"))
    raw = bytearray(path.read_bytes())
    raw[offset : offset + len(noise)] = noise
    path.write_bytes(raw)
    try:
        image = open_image(path, "a")
        assert stage([image]).volume(0).shape == image.grid.shape
    except distrecon.InputError as error:
        assert "a.nii" in str(error)


def test_a_missing_partner(scan, refused):
    (scan / PHASE).unlink()
    refused([scan], MAG, "no phase file for echo 2")
    refused(["--mag", scan / MAG], MAG, "--phase")
    refused(["--phase", scan / MAG], MAG, "--mag")
    refused(["--mag", scan / MAG, "--phase", scan / MAG], MAG, "twice")


def test_no_scan_or_two(scan, tmp_path, refused):
    refused([tmp_path / "nowhere"], "nowhere", "no such")
    (tmp_path / "empty").mkdir()
    refused([tmp_path / "empty"], "empty", "no .nii")
    shutil.copy(scan / PHASE, scan / PHASE.replace("sub-1", "sub-2"))
    refused([scan], "2 scans", "--mag")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"EchoTime": 8}', [SIDECAR, "seconds", "--echo-times"]),
        ('{"EchoTime": "soon"}', [SIDECAR, "positive number"]),
        ('{"EchoTime": NaN}', [SIDECAR, "positive number"]),
        ('{"EchoTime": 0.009}', ["3, 9, 13", "3, 8, 13", "--echo-times"]),
        ('{"EchoTime": 0.008, "MagneticFieldStrength": 30000}', [SIDECAR, "tesla"]),
        ('{"EchoTime": 0.008, "MagneticFieldStrength": 7}', [SIDECAR, "disagree"]),
        ('{"EchoTime": ', [SIDECAR, "not valid JSON"]),
        ("[1]", [SIDECAR, "object"]),
        ("", [SIDECAR, "empty"]),
        pytest.param("[" * 100_000, [SIDECAR, "nested"], id="deep"),
    ],
)
def test_bad_sidecars(scan, refused, text, words):
    (scan / SIDECAR).write_text(text)
    refused([scan], *words)


def test_missing_and_wrong_acquisition_facts(scan, refused):
    for path in scan.glob("*.json"):
        path.write_text(json.dumps({}))
    refused([scan], "echo-1_part-mag", "echo times are missing", "--echo-times")
    refused([scan, "--echo-times", 3, 8, 13], "echo-1_part-mag", "field strength", "--field-strength")
    known = [scan, "--field-strength", 3, "--echo-times"]
    refused([*known, 0.003, 0.008, 0.013], "--echo-times", "seconds")
    refused([*known, 3000, 8000, 13000], "--echo-times", "microseconds")
    refused([*known, 3, 8], "3 echoes", "2 echo times")
    refused([*known, 3, 8, 8], "repeat")


@pytest.mark.parametrize("shift", [0, np.pi], ids=["signed", "unsigned"])
@pytest.mark.parametrize("stripped", [False, True])
def test_magnitude_and_phase_swapped(small, tmp_path, refused, shift, stripped):
    phase = np.angle(np.exp(1j * (small.phase[2] + 0.2 * np.arange(small.phase.shape[-1]))))
    keep = small.head.brain if stripped else 1
    a = save(tmp_path / "a.nii", np.rint((phase + shift) * 651 * keep).astype("i2"), small.affine)
    b = save(tmp_path / "b.nii", np.rint(small.magnitude[2] * 3000 * keep).astype("i2"), small.affine)
    refused(["--mag", a, "--phase", b, "--echo-times", 13, "--field-strength", 3], "a.nii", "b.nii", "swapped")


def test_files_whose_names_say_that_they_are_swapped(scan, refused):
    refused(["--mag", scan / PHASE, "--phase", scan / MAG], PHASE, "its name", "swapped")


def test_a_phase_whose_unit_is_unclear(small, tmp_path, refused, cli):
    ramp = np.linspace(-20.5, 31.5, small.phase[0].size).reshape(small.phase[0].shape)
    files = ["--mag", save(tmp_path / "a.nii", small.magnitude[0]), "--phase", save(tmp_path / "b.nii", ramp)]
    files += ["--echo-times", 13, "--field-strength", 3]
    refused(files, "b.nii", "--phase-range")
    assert cli("qsm", *files, "--phase-range", -3.14159, 3.14159, "--dry-run").code == 0


def test_masks_that_leave_nothing_to_map(small, tmp_path, refused):
    brain, path = small.head.brain.astype("u1"), tmp_path / "m.nii"
    speckled = brain * (np.indices(brain.shape).sum(axis=0) % 2).astype("u1")
    refused([small.folder, "--mask", save(path, speckled, small.affine)], "m.nii", "too thin")
    corner = np.zeros_like(brain)
    corner[0, 0, 0] = 1
    refused([small.folder, "--reference", save(path, corner, small.affine)], "m.nii", "outside the mask")


@pytest.mark.parametrize(
    "flags",
    [
        ["--lambda", -1],
        ["--lambda", "nan"],
        ["--lambda", 1, "--method", "tkd"],
        ["--pad", -1],
        ["--workers", 0],
        ["--workers", 1, "--scheduler", "tcp://127.0.0.1:1"],
        ["--method", "magic"],
        ["--save", "everything"],
        ["--echo-times", "4 minutes"],
        ["--b0-direction", 0, 0, 0],
        ["--local-field", "field.nii"],
    ],
    ids=str,
)
def test_bad_flags(small, refused, flags):
    refused([small.folder, *flags], flags[0])


def test_an_unknown_setting_gets_the_nearest_one(small):
    with pytest.raises(distrecon.InputError, match="did you mean 'method'"):
        distrecon.qsm(small.folder, metod="l2")
