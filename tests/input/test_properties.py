"""Axis order, block sizes, workers and the signal's scale, drawn at random together, do not change a map."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from distrecon.engine import job
from distrecon.families.dsi.job import plan as dsi_job
from distrecon.families.mrsi.job import arrays
from distrecon.families.mrsi.reading import fids
from distrecon.families.t2.job import slabs
from distrecon.io.grid import Grid
from distrecon.io.window import Plane, Window

from ..families.dsi.scans import ball, crossings
from ..families.mrsi.rings import rings
from ..helpers import slow, slow_except
from .scans import Image, assert_same, maps, rotation, scan_for, spectroscopy

DRAWS = [0, slow(1), slow(2)]


def with_settings(scan, **settings):
    scan.settings = settings
    return scan


def series():
    scan = scan_for("qsm")
    for part, step in (("mag", 1), ("phase", 0.05)):
        first = scan.parts[part].data
        scan.parts[part].data = np.stack([first, first + np.float32(step) * np.cos(first)], axis=3)
    scan.parts["phase"].data = np.angle(np.exp(1j * scan.parts["phase"].data))
    return with_settings(scan, method="l1-weighted")


def block(case, shape, share=1.0, **settings):
    """Cubic voxels, so that nothing but the affine tells the axes apart."""
    scan, points = scan_for(case), ball(9)
    points = points[(np.random.default_rng(0).random(len(points)) < share) | ((points**2).sum(axis=1) < 2)]
    data, scan.b_values, vectors = crossings(shape, points, b_step=600)
    scan.signal.data, scan.vectors = data, vectors
    return with_settings(scan, **settings)


def whole_slice(**settings):
    """Large enough that the mask is found on a coarser grid."""
    scan = scan_for("t2")
    scan.signal.data = scan.signal.data.repeat(2, axis=0).repeat(4, axis=1)[1:, 1:, :, :12]
    scan.signal.data *= 1 + 0.01 * np.random.default_rng(0).normal(size=scan.signal.data.shape).astype("f4")
    scan.signal.affine, scan.times_ms = scan.signal.affine @ np.diag([1 / 2, 1 / 4, 1, 1]), scan.times_ms[:12]
    return with_settings(scan, **settings)


def slab(**settings):
    """Longer than two halos."""
    scan = scan_for("t2")
    scan.signal.data = np.concatenate([scan.signal.data[10 + z : 54 + z, 14:22] for z in range(5)], axis=2)
    return with_settings(scan, **settings)


def dual_density():
    scan, (low, high) = spectroscopy(16), rings((16, 32), lipid=600, points=192)
    scan.signal.data = low.fid.conj()
    scan.others = {"high_res": Image(high.fid.conj(), rotation("x", -9) @ high.affine)}
    scan.regions = {"mask": scan.regions["mask"]}
    return with_settings(scan.give_masks(), beta=1e4)


# A spatial prior stops at its tolerance, on a path that follows the order of its sweeps.
SUBJECTS = {
    "qsm": lambda: with_settings(scan_for("qsm")),
    "qsm series": series,
    "local field": lambda: with_settings(scan_for("local-field")),
    "dsi": lambda: block("dsi", (5, 6, 7), 0.6),
    "dsi real": lambda: with_settings(scan_for("dsi"), method="pca", acceleration=2),
    "dsi-train": lambda: block("dsi-train", (5, 6, 7), voxels=120),
    "tgv": lambda: block("tgv", (5, 6, 4), 0.6),
    "t2": whole_slice,
    "t2 l2": lambda: slab(spatial="l2", tolerance=1e-6),
    "t2 l1": lambda: slab(spatial="l1", tolerance=3e-6),
    "lipid": lambda: with_settings(spectroscopy(32)),
    "lipid pair": dual_density,
    "convert": lambda: scan_for("convert"),
}


def draw_axes(random):
    return np.column_stack([random.permutation(3), random.choice([-1, 1], 3)])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    @cache
    def run(subject):
        scan = SUBJECTS[subject]().save(tmp_path_factory.mktemp("plain"))
        result = scan.run(workers=1)
        return maps(result, scan), result.attrs["stages"]

    return run


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("subject", slow_except(["qsm", "dsi", "tgv", "t2 l2", "lipid pair", "convert"], SUBJECTS))
def test_the_map_in_scanner_space_is_the_same(plain, tmp_path, monkeypatch, subject, draw):
    (expected, stages), scan = plain(subject), SUBJECTS[subject]()
    random = np.random.default_rng([draw, *subject.encode()])
    scan.turn(draw_axes(random))
    if scan.case != "local-field":
        scan.scale(10 ** random.uniform(-9, 9))
    voxels = int(random.integers(4, 30))
    for module, name, value in (
        (job, "_CHUNK_BYTES", 2000 * voxels),
        (dsi_job, "_CLOSED_FORM_VOXELS", voxels),
        (slabs, "_BLOCK_VOXELS", voxels),
        (arrays, "_BLOCK_BYTES", 8000 * voxels),
        (fids, "_STRETCH_BYTES", 40_000 * voxels),
    ):
        monkeypatch.setattr(module, name, value)
    result = scan.save(tmp_path).run(workers=int(random.integers(2, 5)))
    assert_same(maps(result, scan), expected, 1e-3)
    if scan.case in ("dsi", "lipid"):
        assert result.attrs["stages"] != stages


@pytest.mark.slow
@pytest.mark.parametrize("draw", range(3))
def test_slabs_of_a_spatial_prior_join_without_a_seam(plain, tmp_path, draw):
    scan, random = SUBJECTS["t2 l2"](), np.random.default_rng(draw)
    scan.turn(draw_axes(random))
    result = scan.save(tmp_path).run(slab=int(random.integers(2, 9)))
    assert result.attrs["stages"] != plain("t2 l2")[1]
    assert_same(maps(result, scan), plain("t2 l2")[0], 1e-3)


@pytest.mark.parametrize("draw", DRAWS)
def test_voxelwise_t2_in_any_blocks(tmp_path, monkeypatch, draw):
    scan, turned = slab().save(tmp_path / "plain"), slab()
    expected = maps(scan.run(), scan)
    turned.turn(draw_axes(np.random.default_rng(draw)))
    monkeypatch.setattr(slabs, "_BLOCK_VOXELS", 300 * (1 + draw))
    assert_same(maps(turned.save(tmp_path / "turned").run(), turned), expected, 1e-3)


@pytest.mark.parametrize("draw", range(48))
def test_windows_and_planes_do_not_follow_the_axis_order(draw):
    random = np.random.default_rng(draw)
    shape, sizes = random.choice([1, 2, 5, 6], 3), random.choice([1.0, 1.1, 3], 3)
    first = Image(random.normal(size=shape), rotation("x", 20) @ rotation("z", -25) @ np.diag([*sizes, 1]))
    second, taken = replace(first), []
    second.turn(draw_axes(random))
    for image in (first, second):
        grid = Grid(image.data.shape, image.affine)
        whole, plane = Window.whole(grid), Plane.of(grid)
        middle = image.data.sum(axis=plane.across, keepdims=True)
        taken.append([whole.take(image.data), plane.take(middle), plane.lengths(grid.voxel_size_mm)])
        at = whole.places(np.arange(image.data.size))
        np.testing.assert_array_equal(image.data.ravel("F")[at], taken[-1][0].ravel())
    for one, other in zip(*taken, strict=True):
        np.testing.assert_allclose(one, other)
