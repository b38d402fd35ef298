"""A scan whose map is known to be wrong is refused, unless --force is given."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import distrecon
from distrecon import InputError
from distrecon.families.qsm.stages import forward_field

from ...helpers import save, save_bids, slow, snapshot


def filtered(signal, sigma_mm, affine):
    sigma = sigma_mm / nib.affines.voxel_sizes(affine)
    return np.angle(signal * ndimage.gaussian_filter(signal, (0, *sigma)).conj()).astype(np.float32)


@pytest.fixture(scope="module")
def swi_export(small, tmp_path_factory):
    phase = filtered(small.magnitude * np.exp(1j * small.phase), 6, small.affine)
    return save_bids(tmp_path_factory.mktemp("swi"), small.magnitude, phase, small.affine, small.times)


def test_a_refusal_leaves_nothing_and_force_goes_on(swi_export, tmp_path, cli):
    command = ("qsm", swi_export, "-o", tmp_path / "chi.zarr", "--nifti", tmp_path / "maps", "--method", "tkd", "-q")
    run = cli(*command)
    assert run.code == 2 and "looks high-pass filtered" in run.err and "--force" in run.err
    assert list(tmp_path.iterdir()) == []

    run = cli(*command, "--force")
    assert run.code == 0 and "warning: the phase looks high-pass filtered" in run.err
    assert (tmp_path / "maps/chi.nii.gz").exists()
    manifest = json.loads((tmp_path / "chi.zarr/zarr.json").read_text())["attributes"]
    assert manifest["settings"]["force"] and "high-pass" in manifest["warnings"][0]
    assert cli(*command).code == 2


def test_a_refusal_keeps_the_result_that_was_to_be_overwritten(swi_export, small, tmp_path):
    distrecon.qsm(small.folder, store := tmp_path / "chi.zarr", method="tkd", quiet=True)
    before = snapshot(store)
    with pytest.raises(InputError, match="high-pass"):
        distrecon.qsm(swi_export, store, overwrite=True, quiet=True)
    assert snapshot(store) == before


@pytest.mark.slow
def test_a_refusal_on_a_cluster_is_the_same(swi_export, cluster, tmp_path):
    with pytest.raises(InputError, match=r"high-pass.*phase\. To go on all the same, add --force$"):
        distrecon.qsm(swi_export, tmp_path / "chi.zarr", scheduler=cluster.address, quiet=True)
    assert list(tmp_path.iterdir()) == []


def test_a_direction_of_b0_that_the_user_gives_is_final(small, tmp_path):
    sagittal = save_bids(tmp_path, small.magnitude, small.phase, small.affine[[2, 1, 0, 3]], small.times)
    with pytest.raises(InputError, match="--b0-direction"):
        distrecon.qsm(sagittal, quiet=True)
    (warning,) = distrecon.qsm(small.folder, b0_direction=(1, 0, 0), method="tkd", quiet=True).warnings
    assert "B0" in warning


def test_a_local_field_in_hz_is_refused_but_not_for_a_few_wild_voxels(small, tmp_path):
    field = forward_field(small.head.chi, small.head.voxel_size_mm, small.head.b0_direction)
    in_hz = save(tmp_path / "hz.nii", 298 * field, small.affine)
    with pytest.raises(InputError, match="Hz"):
        distrecon.qsm(local_field=in_hz, method="tkd", quiet=True)
    assert "Hz" in distrecon.qsm(local_field=in_hz, method="tkd", force=True, quiet=True).warnings[0]
    field[0, 0, :3] = 50
    wild = save(tmp_path / "ppm.nii", field, small.affine)
    assert distrecon.qsm(local_field=wild, method="tkd", quiet=True).warnings == []


@pytest.mark.parametrize("sigma_mm", [slow(6), 12])
def test_a_real_head_with_filtered_phase_is_refused_for_that(real_data, tmp_path, sigma_mm):
    images = [[nib.load(f) for f in sorted(real_data.glob(f"me-epi/*part-{part}*.gz"))] for part in ("mag", "phase")]
    magnitude, phase = (np.float32([image.dataobj[..., 0] for image in part]) for part in images)
    affine = images[0][0].affine
    phase = filtered(magnitude * np.exp(1j * np.pi / 4096 * phase), sigma_mm, affine)
    with pytest.raises(InputError, match="looks high-pass filtered"):
        distrecon.qsm(save_bids(tmp_path, magnitude, phase, affine, (12, 28.97, 45.94)), quiet=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["philips-gre-head", "siemens-gre-sphere"])
def test_real_scans_pass_every_check(real_data, name):
    warnings = distrecon.qsm(real_data / "dicom" / name, quiet=True).warnings
    # The sphere was scanned in ten slices.
    assert ["thin slab" in warning for warning in warnings] == [True] * ("sphere" in name)
