"""The automatic mask on real scans. The places are model-labelled, in voxels that run right, forwards and up."""

import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from distrecon.anatomy.brain_mask import brain_mask

from ..helpers import random_volume


def load(path):
    image = nib.as_closest_canonical(nib.load(path))
    return np.asarray(image.dataobj, np.float32), np.array(image.header.get_zooms()[:3])


def convert(folder, output):
    """The first series of a folder of DICOM files."""
    program = pytest.importorskip("dcm2niix").bin
    subprocess.run([program, "-o", output, "-f", "scan", "-z", "n", folder], check=True, capture_output=True)
    return load(min(output.glob("*.nii")))


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def assert_brain(mask, sizes, millilitres, inside, outside):
    assert millilitres[0] < mask.sum() * sizes.prod() / 1e3 < millilitres[1]
    assert ndimage.label(mask)[1] == 1
    assert [name for name, place in inside.items() if not mask[place].all()] == []
    assert [name for name, place in outside.items() if mask[place].any()] == []


@pytest.fixture(scope="module")
def echoes(real_data):
    images = [load(path) for path in sorted(real_data.glob("me-epi/*part-mag*.gz"))]
    return np.stack([image[..., 0] for image, _ in images]), images[0][1]


@pytest.fixture(scope="module")
def thick(real_data, tmp_path_factory):
    return convert(real_data / "dicom/ge-field-map", tmp_path_factory.mktemp("thick"))


@pytest.mark.parametrize("used", [[0], [1], [0, 1, 2]], ids=str)
def test_echo_planar_head(echoes, used):
    images, sizes = echoes
    inside = {
        "medulla": np.s_[29:32, 17:20, 1],
        "cerebellum": np.s_[23:38, 14:19, 6],
        "temporal poles": np.s_[[19, 43], 39, 7],
        "frontal poles": np.s_[[27, 35], 58, 14],
        "pallidum": np.s_[22:42, 34:42, 14:16],
    }
    outside = {"eyes": np.s_[:, 50:, :5], "neck": np.s_[:, :10, :7], "scalp": np.s_[:7]}
    assert_brain(brain_mask(images[used].mean(axis=0), sizes), sizes, (1300, 1550), inside, outside)


def test_thick_slices_at_a_short_echo(thick):
    image, sizes = thick
    inside = {
        "cerebellum": np.s_[45:84, 27:38, 0:2],
        "pons": np.s_[61:68, 48:55, 1],
        "temporal poles": np.s_[[47, 82], 70, 1],
        "frontal poles": np.s_[[58, 71], 100, 5],
        "vertex": np.s_[60:70, 50:60, 13],
    }
    outside = {
        "eyes": np.s_[:, 88:, :3],
        "scalp above": np.s_[..., 14:],
        "scalp at the sides": np.s_[np.r_[:27, 103:128]],
        "scalp around the vertex": np.s_[np.r_[:48, 82:128], :, 13],
    }
    assert_brain(brain_mask(image, sizes), sizes, (1500, 1700), inside, outside)


@pytest.mark.parametrize("shading", [1, 3])
def test_orbits_as_bright_as_the_brain_and_the_skull_base_stay_out(real_data, tmp_path, shading):
    first, sizes = convert(real_data / "dicom/philips-gre-head", tmp_path)
    image = (first + load(tmp_path / "scan_e2.nii")[0]) * np.geomspace(1, shading, first.shape[1])[:, None]
    inside = {
        "pons": np.s_[37:42, 37:41, 15:18],
        "temporal poles": np.s_[[27, 51], 51, 18],
        "frontal lobes over the orbits": np.s_[[33, 47], 58, 27],
        "cerebellum": np.s_[[30, 48], 28, 9],
    }
    outside = {
        "left orbit": np.s_[31:35, 56:66, 18:23],
        "right orbit": np.s_[46:51, 56:66, 18:23],
        "clivus": np.s_[36:43, 43:48, 10:14],
    }
    assert_brain(brain_mask(image, sizes), sizes, (1480, 1590), inside, outside)


@pytest.mark.parametrize(
    ("name", "eyes", "pons"),
    [
        ("siemens-enhanced-dwi", np.s_[:, 62:, :9], np.s_[34:38, 33:37, 5]),
        ("philips-dwi", np.s_[:, 63:, :9], np.s_[39:42, 36:39, 6]),
    ],
)
def test_diffusion_heads_at_b_zero(real_data, tmp_path, name, eyes, pons):
    series, sizes = convert(real_data / "dicom" / name, tmp_path)
    assert_brain(brain_mask(series[..., 0], sizes), sizes, (1200, 1550), {"pons": pons}, {"eyes": eyes})


def test_a_sphere_is_kept_whole(real_data, tmp_path):
    image, sizes = convert(real_data / "dicom/siemens-gre-sphere", tmp_path)
    assert dice(brain_mask(image, sizes), image > 0.2 * image.max()) > 0.98


def test_harder_versions_of_a_head_give_the_same_brain(echoes, thick):
    for image, sizes in ((echoes[0].mean(axis=0), echoes[1]), thick):
        mask = brain_mask(image, sizes)
        shaded = image * np.geomspace(1, 5, image.shape[1])[:, None]
        assert dice(brain_mask(shaded, sizes), mask) > 0.98
        noise = np.median(image[mask]) / 10 * (random_volume(image.shape, 1) + 1j * random_volume(image.shape, 2))
        assert dice(brain_mask(np.abs(image + noise), sizes), mask) > 0.97
        middle = image.shape[2] // 2
        for part in (np.s_[..., middle - 2 : middle + 3], np.s_[..., middle : middle + 1]):
            assert dice(brain_mask(image[part], sizes), mask[part]) > 0.98
