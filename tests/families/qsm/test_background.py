import numpy as np
import pytest
from scipy import ndimage

from distrecon.families.qsm.methods.spherical_mean import ball
from distrecon.families.qsm.stages import brain_mask, magnitude_edges, pdf, reliable_mask, sharp, vsharp

from ...helpers import assert_adjoint, positions, random_volume, relative_error, sphere_field

SIZES, B0 = (1, 1, 1.4), (0, 0.4, 0.9)
POINTS = positions((60, 60, 44), SIZES)
MASK = np.linalg.norm(POINTS, axis=-1) < 28
LOCAL = 0.2 * sphere_field(POINTS, (4, 0, 2), 4, B0)[0]
BACKGROUND = 9 * sphere_field(POINTS, (0, 30, -36), 10, B0)[0] + 0.002 * POINTS[..., 0]
REMOVERS = {
    "sharp": lambda field: sharp(field, MASK, SIZES, 6),
    "vsharp": lambda field: vsharp(field, MASK, SIZES, 10),
    "pdf": lambda field: pdf(field, MASK, SIZES, B0),
}


@pytest.mark.parametrize(("name", "kept", "error"), [("sharp", 0.45, 0.2), ("vsharp", 0.85, 0.15), ("pdf", 0.85, 0.25)])
def test_the_analytic_local_field_is_left(name, kept, error):
    assert BACKGROUND[MASK].std() > 10 * LOCAL[MASK].std()
    local = REMOVERS[name](np.where(MASK, LOCAL + BACKGROUND, np.nan))
    assert local.converged
    assert local.mask.sum() > kept * MASK.sum()
    assert not local.field[~local.mask].any()
    assert relative_error(local.field[local.mask], LOCAL[local.mask]) < error


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 3, 3.5), (0.47, 0.47, 1), (0.5, 0.7, 4)])
@pytest.mark.parametrize("radius", [0, 2, 7])
def test_the_spherical_mean_keeps_harmonics_on_any_voxels(sizes, radius):
    stencil = ball(radius, sizes, (99, 99, 99))
    x, y, z = np.moveaxis(positions(stencil.shape, sizes) + 1, -1, 0)
    assert stencil.min() >= 0
    for harmonic in (x, x * y, x * x - z * z, y * y - x * x, z * (2 * z * z - 3 * x * x - 3 * y * y)):
        assert np.sum(stencil * harmonic) == pytest.approx(harmonic.flat[harmonic.size // 2], abs=1e-4)


def test_sharp_has_the_adjoint_of_its_dense_form():
    shape = (9, 8, 9)
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    mask = np.ones(shape, bool)
    matrix = np.array([sharp(unit, mask, SIZES, 2).field.ravel() for unit in units])
    assert_adjoint(lambda x: sharp(x, mask, SIZES, 2).field, lambda y: matrix @ y.ravel(), shape)


def test_brain_mask_leaves_out_scalp_under_a_strong_bias_and_at_any_size(small):
    head = small.head
    image = small.magnitude.mean(axis=0) * np.linspace(0.5, 1.5, head.brain.shape[1])[:, None]
    mask = brain_mask(image, head.voxel_size_mm)
    assert mask[head.brain].mean() > 0.97
    assert not (mask & ~ndimage.binary_dilation(head.brain, iterations=2)).any()
    np.testing.assert_array_equal(brain_mask(image / 1024, np.divide(head.voxel_size_mm, 16)), mask)


def test_an_image_without_air_is_all_brain():
    assert brain_mask(10 + random_volume((20, 20, 20)), SIZES).all()


def test_signal_loss_is_cut_from_the_rim_and_kept_inside():
    rim, bleed = (np.linalg.norm(POINTS - centre, axis=-1) < 6 for centre in ((0, 26, 0), (0, -5, 0)))
    precision, noise = np.where(rim | bleed, 0.1, 1), np.random.default_rng(0).uniform(-np.pi, np.pi, MASK.shape)
    reliable = reliable_mask(MASK, precision, noise * (rim | bleed))
    assert reliable[MASK & ~ndimage.binary_dilation(rim)].all()
    assert reliable[rim].mean() < 0.05
    # With a smooth phase it is a haematoma.
    assert reliable_mask(MASK, precision, np.zeros(MASK.shape))[MASK].all()


def test_edges_take_the_share_asked_for_and_find_a_step():
    image = random_volume(MASK.shape) + 50 * (POINTS[..., 1] > 0)
    edges = magnitude_edges(image, MASK, SIZES, 0.1)
    assert np.unpackbits(edges[MASK]).sum() / (3 * MASK.sum()) == pytest.approx(0.1, abs=0.01)
    assert (edges[:, 29][MASK[:, 29] & MASK[:, 30]] & 2).all()
    assert not magnitude_edges(image, MASK, SIZES, 0).any()
