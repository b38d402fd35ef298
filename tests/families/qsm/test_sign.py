"""What a whole job does about the phase's sign."""

import json

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon

from ...helpers import relative_error, save

TIMES_MS = (12, 28.97, 45.94)


@pytest.fixture(scope="module")
def head(real_data):
    """Two frames of a real scan as complex echoes, and its affine."""
    images = [
        [nib.load(file) for file in sorted((real_data / "me-epi").glob(f"*part-{p}*.gz"))] for p in ("mag", "phase")
    ]
    magnitude, phase = (np.stack([image.dataobj[..., :2] for image in part]) for part in images)
    return magnitude * np.exp(1j * np.pi / 4096 * phase), images[0][0].affine


def written(folder, echoes, affine, maker="Siemens"):
    for number, (echo, time_ms) in enumerate(zip(echoes, TIMES_MS, strict=True), 1):
        sidecar = {"EchoTime": time_ms / 1e3, "MagneticFieldStrength": 3, "Manufacturer": maker}
        for part, values in (("mag", np.abs(echo)), ("phase", np.angle(echo))):
            save(folder / f"sub-1_echo-{number}_part-{part}_bold.nii", values.astype(np.float32), affine, sidecar)
    return folder


def test_a_clear_sign_is_found_for_every_frame_and_a_given_one_is_final(head, tmp_path, cli):
    echoes, affine = head
    right = distrecon.qsm(written(tmp_path / "right", echoes, affine, "GE"), quiet=True)
    assert (right.warnings, right.settings["flip_phase"]) == ([], False)

    scan, store = written(tmp_path / "opposite", echoes.conj(), affine, "GE"), tmp_path / "chi.zarr"
    run = cli("qsm", scan, "-o", store, "-q")
    found = xr.open_zarr(store).load()
    assert (run.code, run.err.count("warning"), found.settings["flip_phase"]) == (0, 1, True)
    assert relative_error(found.chi, right.chi.values) < 0.01
    np.testing.assert_allclose(found.drift, right.drift, atol=1e-3)

    assert cli("qsm", scan, "-o", store, "--no-flip-phase").code == 2
    run = cli("qsm", scan, "-o", store, "--no-flip-phase", "--overwrite", "-q")
    assert (run.code, run.err.count("--no-flip-phase")) == (0, 1)
    assert relative_error(-xr.open_zarr(store).chi, right.chi.values) < 0.01


def test_a_ge_scan_without_evidence_gets_a_warning_unless_a_sign_is_given(small, tmp_path):
    signal = np.abs(small.magnitude[:1]) * np.exp(0.01j * np.random.default_rng(0).standard_normal(small.phase.shape))
    signal *= np.exp(1j * np.multiply.outer(TIMES_MS, np.linspace(-0.2, 0.2, signal.shape[-1])))[:, None, None]
    scan = written(tmp_path, signal, small.affine, "GE MEDICAL SYSTEMS")
    (warning,) = distrecon.qsm(scan, method="tkd", quiet=True).warnings
    assert "GE" in warning
    assert distrecon.qsm(scan, method="tkd", flip_phase=False, quiet=True).warnings == []
    for sidecar in scan.glob("*.json"):
        sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"Manufacturer": "Siemens"}))
    assert distrecon.qsm(scan, method="tkd", quiet=True).warnings == []


def test_a_field_strength_that_the_scanners_frequency_belies_gets_a_warning(real_data):
    right, wrong = (distrecon.qsm(real_data / "me-epi", field_strength=t, dry_run=True).warnings for t in (3, 1.5))
    assert right == []
    assert "2.9 T" in wrong[0]
