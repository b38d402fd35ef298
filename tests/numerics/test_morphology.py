import numpy as np
import pytest
from scipy import ndimage

from distrecon.numerics.morphology import close, dilate, erode, fill_holes, largest_piece, sphere

from ..helpers import random_volume


@pytest.mark.parametrize("radius", [0, 2, 3.3])
@pytest.mark.parametrize("shape", [(21, 24, 18), (30, 31, 1), (40, 1, 1)])
def test_matches_scipy(radius, shape):
    mask = ndimage.gaussian_filter(random_volume(shape), 3) > -0.02
    footprint = sphere(radius, (1, 1, 1.6), shape)
    for beyond in (False, True):
        expected = ndimage.binary_erosion(mask, footprint, border_value=beyond)
        np.testing.assert_array_equal(erode(mask, footprint, beyond=beyond), expected)
    np.testing.assert_array_equal(dilate(mask, footprint), ndimage.binary_dilation(mask, footprint))
    closed = ndimage.binary_closing(np.pad(mask, 4), footprint)[4:-4, 4:-4, 4:-4]
    np.testing.assert_array_equal(close(mask, footprint), closed)


def test_fill_holes_matches_scipy_in_a_volume_and_in_one_slice():
    mask = random_volume((12, 13, 14)) > -0.7
    np.testing.assert_array_equal(fill_holes(mask), ndimage.binary_fill_holes(mask))
    np.testing.assert_array_equal(fill_holes(mask[..., :1])[..., 0], ndimage.binary_fill_holes(mask[..., 0]))


@pytest.mark.parametrize("level", [-0.2, 0.5, 0.9, 2])
def test_the_largest_piece_has_the_most_voxels(level):
    mask = np.asfortranarray(random_volume((12, 13, 14)) > level)
    labels = ndimage.label(mask)[0]
    np.testing.assert_array_equal(largest_piece(mask), labels == 1 + np.bincount(labels.ravel())[1:].argmax())
