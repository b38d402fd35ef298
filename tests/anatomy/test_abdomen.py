"""A drawn abdomen, which the brain mask must not take for a head."""

import numpy as np
import pytest
from scipy import ndimage

import distrecon
from distrecon import InputError
from distrecon.anatomy.brain_mask import brain_on, check_is_head
from distrecon.anatomy.head_phantom import voxel_centres
from distrecon.io.grid import Grid

from ..helpers import random_volume, save, save_bids

SHAPE, SIZES = (100, 76, 40), (4.0, 4.0, 5.0)
AFFINE = np.diag([*SIZES, 1])


def draw_trunk(fat=1.3, liver=1.0, muscle=0.7, outlines=False):
    """With `outlines`, fat and water cancel where they meet, as at an opposed-phase echo."""
    axes = np.ix_(*voxel_centres(SHAPE, SIZES))

    def ellipsoid(centre, radii):
        inside = sum(((axis - c) / r) ** 2 for axis, c, r in zip(axes, centre, radii, strict=True)) < 1
        return np.broadcast_to(inside, SHAPE)

    image = np.zeros(SHAPE)
    for centre, radii, value in [
        ((0, 0, 0), (170, 115, 1e4), fat),
        ((0, 0, 0), (152, 98, 1e4), muscle),
        ((0, 5, 0), (138, 82, 1e4), fat),
        ((55, 10, 35), (85, 72, 75), liver),
        ((-100, -25, 45), (30, 42, 50), 1.1 * liver),
        ((-50, 35, 50), (40, 30, 45), 0.5),
        ((-50, 48, 50), (28, 14, 32), 0),
        *(((side * 70, -42, -50), (26, 28, 50), 0.9) for side in (1, -1)),
        *(((x, 45, z), (18, 16, 22), 0.6 * (x % 20 == 0)) for x in (-90, -40, 10, 60) for z in (-25, -75)),
        ((0, -72, 0), (60, 24, 1e4), muscle),
        ((0, -42, 0), (22, 20, 1e4), 0.3),
    ]:
        image[ellipsoid(centre, radii)] = value
    if outlines:
        is_fat = image == fat
        image[is_fat & ndimage.binary_dilation(~is_fat)] = 0.15
    return np.hypot(image + 0.03 * random_volume(SHAPE, 1), 0.03 * random_volume(SHAPE, 2))


@pytest.mark.parametrize("contrast", [{"fat": 0.2}, {"outlines": True}, {"fat": 0.9, "muscle": 0.8}], ids=str)
def test_an_abdomen_is_no_head_in_any_contrast_and_axis_order(contrast):
    image = draw_trunk(**contrast).transpose(2, 0, 1)
    grid = Grid(image.shape, AFFINE[:, [2, 0, 1, 3]])
    with pytest.raises(InputError, match=r"about 3\d\d mm wide"):
        check_is_head("scan", grid, image, brain_on(grid, image))


def test_the_commands_ask_for_a_mask_and_then_take_it(tmp_path):
    image, times = draw_trunk()[..., 10:26], np.arange(1, 9) * 10
    echoes = np.float32(np.multiply.outer(np.exp(-times / 60), image))
    phase = np.float32(random_volume(echoes[:2].shape) % 6.28 - 3.14)
    mask = save(tmp_path / "organ.nii", np.uint8(image > 0.9), AFFINE)
    for command, scan, settings in (
        (distrecon.qsm, save_bids(tmp_path / "gre", echoes[:2], phase, AFFINE, times[:2]), {}),
        (distrecon.t2, save(tmp_path / "se.nii", np.moveaxis(echoes, 0, 3), AFFINE), {"echo_spacing": 10}),
    ):
        with pytest.raises(InputError, match=r"not a head.*--mask"):
            command(scan, dry_run=True, **settings)
        assert command(scan, mask=mask, dry_run=True, **settings).store == "create"
