"""The automatic mask on drawn heads, whose brain is known."""

import numpy as np
import pytest
from scipy import ndimage

from distrecon.anatomy.brain_mask import brain_mask, check_is_head
from distrecon.anatomy.head_phantom import Tissue, draw_tissues, voxel_centres
from distrecon.io.grid import Grid

from ..helpers import random_volume

SHAPE, SIZES = (59, 70, 60), (3.0, 3.0, 3.0)
X, Y, Z = np.ix_(*voxel_centres(SHAPE, SIZES))


def noisy(image, sigma):
    return np.hypot(image + sigma * random_volume(image.shape, 1), sigma * random_volume(image.shape, 2))


def paint(labels, bone=0.1, scalp=1.1, fluid=1.1, grey=1.0, white=0.85):
    values = np.full(len(Tissue), 0.6 * grey)
    tissues = [Tissue.AIR, Tissue.BONE, Tissue.SCALP, Tissue.CSF, Tissue.GREY, Tissue.WHITE]
    values[tissues] = 0, bone, scalp, fluid, grey, white
    return values[labels]


def assert_finds(mask, brain, share=0.98):
    assert mask[brain].mean() > share
    assert np.count_nonzero(mask & ~brain) < (1 - share) * brain.sum()
    assert np.count_nonzero(mask & ~ndimage.binary_dilation(brain, iterations=2)) < 1e-3 * brain.sum()


@pytest.fixture(scope="module")
def labels():
    return draw_tissues(SHAPE, SIZES, 0)


@pytest.mark.parametrize(
    ("contrast", "shading", "sigma"),
    [
        pytest.param({}, 6 ** (Y / 170), 0.03, id="shading of 6 to 1"),
        pytest.param({}, 1 + 2 * (X**2 + Y**2 + Z**2) / 85**2, 0.03, id="dark centre"),
        pytest.param({"bone": 0.6, "scalp": 1.3}, 1, 0.03, id="bright skull"),
        pytest.param({"fluid": 3, "grey": 1.3}, 1, 0.05, id="bright fluid"),
        pytest.param({"fluid": 0.5, "grey": 0.75, "white": 1}, 1, 0.03, id="dark fluid"),
        pytest.param({}, 1, 0.15, id="noise"),
        pytest.param({"bone": 0}, 1, 0, id="zeroed background"),
    ],
)
def test_contrast_and_shading(labels, contrast, shading, sigma):
    assert_finds(brain_mask(noisy(paint(labels, **contrast) * shading, sigma), SIZES), labels >= Tissue.CSF, 0.96)


@pytest.mark.parametrize("part", [np.s_[..., 30:38], np.s_[..., 44:], np.s_[..., 36:37], np.s_[22:23]], ids=str)
def test_slabs_and_single_slices(labels, part):
    assert_finds(brain_mask(noisy(paint(labels[part], bone=0.4), 0.03), SIZES), labels[part] >= Tissue.CSF)


def test_slices_thicker_than_the_skull(labels):
    image, share = (v.reshape(*SHAPE[:2], -1, 3).mean(axis=3) for v in (paint(labels), labels >= Tissue.CSF))
    mask = brain_mask(noisy(image, 0.02), (3, 3, 9))
    assert mask[share == 1].mean() > 0.99
    assert np.count_nonzero(mask & (share == 0)) < 0.01 * share.sum()


def test_shoulders_that_are_larger_than_the_brain(labels):
    labels = np.pad(labels, ((35, 35), (0, 0), (50, 0)))
    x, y, z = np.ix_(*voxel_centres(labels.shape, SIZES))
    body = ((x**2 + y**2 < 55**2) & (z < 0)) | ((x / 190) ** 2 + (y / 100) ** 2 + ((z + 165) / 100) ** 2 < 1)
    labels[body & (labels == Tissue.AIR)] = Tissue.SCALP
    image = noisy(paint(labels), 0.03)
    assert_finds(mask := brain_mask(image, SIZES), labels >= Tissue.CSF)
    check_is_head("scan", Grid(image.shape, np.diag([*SIZES, 1])), image, mask)


def test_bright_tissue_behind_a_faint_wall_stays_out(labels):
    """As the fat of an orbit, behind a roof that is thinner than a voxel."""
    brain = labels >= Tissue.CSF
    cone = (X - 30) ** 2 + (Y - 45) ** 2 < (6 - (Z + 10) / 4) ** 2
    orbit, wall = cone & (Z < 0) & ~brain, ndimage.binary_dilation(brain) & ~brain
    mask = brain_mask(noisy(np.where(orbit, np.where(wall, 0.75, 1.0), paint(labels)), 0.02), SIZES)
    assert np.count_nonzero(orbit & wall) > 20 and not mask[orbit & ~wall].any()
    assert_finds(mask, brain)


def test_a_mouse_under_a_surface_coil():
    shape, sizes = (72, 96, 60), (0.25, 0.25, 0.25)
    axes = np.ix_(*voxel_centres(shape, sizes))

    def ellipsoid(centre, radii):
        return sum(((axis - c) / r) ** 2 for axis, c, r in zip(axes, centre, radii, strict=True)) < 1

    brain = ellipsoid((0, 0, 2.5), (5, 4.8, 3)) | ellipsoid((0, -5, 2.3), (3.8, 2.3, 2.6))
    brain |= ellipsoid((0, 5.5, 3), (2, 2.2, 1.5))
    depth = ndimage.distance_transform_edt(~brain, sizes)
    image = np.select([brain, depth < 0.45, (depth < 1) | ellipsoid((0, -2, -0.5), (8, 15, 6))], [1, 0.1, 0.75])
    assert_finds(brain_mask(noisy(image * np.exp((axes[2] - 2.5) / 5), 0.04), sizes), brain, 0.97)


@pytest.mark.parametrize(
    "dark",
    [(X - 30) ** 2 + Y**2 + (Z - 25) ** 2 < 15**2, abs(X) < 1, abs(Z - 19.5) < 1],
    ids=["bleed", "fissure right through", "lost slice"],
)
def test_what_is_dark_within_the_brain_stays_in(labels, dark):
    brain = labels >= Tissue.CSF
    assert_finds(brain_mask(noisy(paint(labels) * np.where(dark & brain, 0.1, 1), 0.03), SIZES), brain)


def test_a_stripped_brain_keeps_its_outline(labels):
    brain = labels >= Tissue.CSF
    mask = brain_mask(paint(labels, fluid=0.2) * brain, SIZES)
    assert mask[brain].mean() > 0.998
    assert not mask[~brain].any()


def test_an_object_that_is_no_head_is_kept_whole():
    box = np.pad(np.ones((30, 20, 24), bool), 7)
    np.testing.assert_array_equal(brain_mask(noisy(box, 0.05), (1, 1, 1)), box)


def test_a_shaded_block_without_air_is_all_brain():
    assert brain_mask((10 + random_volume((30, 30, 20))) * np.geomspace(1, 3, 20), (1, 1, 1)).all()


def test_axis_order_units_and_nan_change_nothing(labels):
    image = noisy(paint(labels) * 2 ** (Y / 170), 0.05)
    mask = brain_mask(image, (3, 3.2, 4))
    image[0, 0, 0] = np.nan
    turned = brain_mask(1e-7 * image.transpose(2, 0, 1)[::-1], (0.4, 0.3, 0.32))
    assert np.count_nonzero(turned[::-1].transpose(1, 2, 0) != mask) < 1e-4 * mask.sum()


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 1), (2, 3, 2), (5, 1, 40), (12, 11, 10)])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (0.1, 1, 30)])
def test_any_image_with_signal_gives_a_mask_with_signal(shape, sizes):
    volume = random_volume(shape)
    assert not brain_mask(0 * volume, sizes).any()
    for image in (np.abs(volume), volume == volume.max(), volume - volume.max() + 1):
        assert (brain_mask(image, sizes) & (image > 0)).any()
