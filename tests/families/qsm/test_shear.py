"""A grid whose axes are not at right angles, against the analytic fields of spheres."""

import itertools
import pickle

import nibabel as nib
import numpy as np
import pytest

import distrecon
from distrecon.families.qsm.methods.shear import ShearedVoxel
from distrecon.families.qsm.methods.spherical_mean import ball, high_pass
from distrecon.families.qsm.stages import forward_field
from distrecon.numerics import fft

from ...helpers import assert_adjoint, relative_error, save_bids, slow, sphere_field

SHAPE = (48, 56, 44)
# The second and third axes are 10° from a right angle, the first and third too, and B0 lies along none.
AXES = np.array([[2, 0.1, 0.4], [0, 1.9, -0.2], [0, 0.6, 2.3]])
B0 = (0, 0, 1)


def voxel_of(axes):
    sizes = np.linalg.norm(axes, axis=0)
    return ShearedVoxel.of(sizes, (axes / sizes).T @ (axes / sizes))


def points_of(axes, shape):
    return (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) @ axes.T


def test_the_kernel_gives_the_field_of_a_sphere():
    points, voxel = points_of(AXES, SHAPE), pickle.loads(pickle.dumps(voxel_of(AXES)))
    radius, cosines = np.linalg.norm(points, axis=-1), AXES[2] / voxel
    # Outside a round source, the field depends only on its total.
    chi = np.exp(-((radius / 5) ** 2))
    expected = sphere_field(points, (0, 0, 0), np.cbrt(chi.sum() * np.linalg.det(AXES) * 3 / 4 / np.pi), B0)[0]
    shell = (radius > 15) & (radius < 25)
    used, ignored = (forward_field(chi, sizes, cosines, pad=24)[shell] for sizes in (voxel, tuple(voxel)))
    assert relative_error(used, expected[shell]) < 0.02 < 0.1 < relative_error(ignored, expected[shell])


def test_the_kernel_is_symmetric():
    def apply(volume):
        return forward_field(volume, voxel_of(AXES), (0.2, 0.4, 0.9))

    assert_adjoint(apply, apply, (8, 9, 6))


@pytest.mark.parametrize("axes", [AXES, np.array([[1, 0, 0], [0, 1, 0.5], [0, 0, 1.5]])])
@pytest.mark.parametrize("radius", [0, 3.2, 7])
def test_the_spherical_mean_keeps_harmonic_fields(axes, radius):
    shape = (24, 24, 24)
    x, y, z = np.moveaxis(points_of(axes, shape), -1, 0)
    response = high_pass(ball(radius, voxel_of(axes), shape), shape)
    left = [fft.convolve(np.float32(f), response)[12, 12, 12] for f in (x * x, x * y, y * z, x * z, x * x - z * z)]
    assert np.abs(left[1:]).max() < 1e-3 * abs(left[0])


@pytest.mark.parametrize("settings", [{}, slow({"method": "l2"}), slow({"method": "l2", "background": "pdf"})], ids=str)
def test_a_sphere_in_a_sheared_scan_casts_no_streaks(tmp_path, settings):
    points, times = points_of(AXES, SHAPE), np.array([4, 10, 16])
    radius = np.linalg.norm(points, axis=-1)
    # Means over the voxels, as a scanner has them.
    corners = [points + AXES @ step for step in itertools.product((-0.25, 0.25), repeat=3)]
    field = np.mean([0.2 * sphere_field(corner, (0, 0, 0), 9, B0)[0] for corner in corners], axis=0)
    field += 9 * sphere_field(points, (0, 40, -50), 14, B0)[0]
    noise = np.random.default_rng(0).normal(0, 0.005, (3, *SHAPE, 2)) @ [1, 1j]
    signal = (radius < 40) * np.exp(0.8026j * np.multiply.outer(times, field)) + noise

    def streaks(axes, folder):
        scan = save_bids(folder, np.abs(signal), np.angle(signal), nib.affines.from_matvec(axes), times)
        result = distrecon.qsm(scan, quiet=True, force=True, **settings)
        chi, around = result.chi.values, result.mask.values & (radius > 13)
        return chi[around].std() / (chi[radius < 6].mean() - chi[around].mean()), result.warnings

    left, _, right = np.linalg.svd(AXES / voxel_of(AXES))
    (used, warnings), (ignored, _) = (
        streaks(AXES, tmp_path / "a"),
        streaks(left @ right * voxel_of(AXES), tmp_path / "b"),
    )
    assert warnings == [] and 0 < used < 0.6 * ignored
