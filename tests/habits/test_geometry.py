"""An array that xarray has cropped, strided, flipped or coarsened keeps its place in the scanner."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

import distrecon
from distrecon import InputError

from ..families.dsi.scans import ball, crossings, save_scan
from ..helpers import save

PALLIDUM = 10
SHAPE = (8, 6, 10)
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [-2, 3, 4], [50, 60, 70])
HABITS = {
    "crop": lambda data: data.isel(z=slice(4, None), x=slice(1, -2)),
    "sel": lambda data: data.sel(y=slice(5, 20)),
    "stride": lambda data: data.isel(x=slice(1, None, 2)),
    "flip": lambda data: data.isel(y=slice(None, None, -1)),
    "coarsen": lambda data: data.coarsen(x=2, z=5).mean(),
    "one slice": lambda data: data.isel(z=[7]),
    "transpose": lambda data: data.isel(z=slice(2, None)).transpose("z", ..., "x"),
}


def positions(affine, shape):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def same(signal):
    return {"position": signal}


def assert_in_place(values, affine):
    np.testing.assert_allclose(values, positions(np.array(affine), values.shape[:3]), atol=1e-3)


@pytest.fixture(scope="module")
def located(tmp_path_factory):
    """A result whose voxels hold their own positions in the scanner."""
    path = save(tmp_path_factory.mktemp("located") / "a.nii", positions(AFFINE, SHAPE).astype("f4"), AFFINE)
    return distrecon.map_voxels(same, path, quiet=True).load()


@pytest.mark.parametrize("habit", HABITS.values(), ids=HABITS)
def test_a_solvers_result_and_an_export_lie_where_the_voxels_did(located, tmp_path, habit):
    changed = habit(located)
    result = distrecon.map_voxels(same, changed.position, nifti=tmp_path / "solved", quiet=True)
    assert_in_place(result.position.values, result.affine)
    assert all(np.allclose(result[dim], changed[dim]) for dim in "xyz")
    changed.drop_encoding().to_zarr(tmp_path / "copy.zarr", consolidated=False)
    distrecon.export(tmp_path / "copy.zarr", tmp_path / "copied")
    for folder in ("solved", "copied"):
        image = nib.load(tmp_path / folder / "position.nii.gz")
        assert_in_place(image.get_fdata(), image.affine)


def test_habits_add_up_over_several_runs(located):
    for habit in ("crop", "flip", "transpose", "stride"):
        located = distrecon.map_voxels(same, HABITS[habit](located).position, quiet=True).load()
        assert_in_place(located.position.values, located.affine)


def test_unevenly_chosen_slices_are_refused(located):
    with pytest.raises(InputError, match="z is not evenly spaced"):
        distrecon.map_voxels(same, located.position.isel(z=[0, 1, 5]), quiet=True)


def test_a_cropped_scan_gives_the_regions_of_the_whole(tmp_path):
    folder = distrecon.simulate("qsm", tmp_path / "scan", voxel_size=3, frames=1, echo_times=[4, 9, 14])
    scan, labels = distrecon.convert(folder, quiet=True), folder / "truth/labels.nii.gz"
    changed = scan.isel(z=slice(4, None), x=slice(None, None, -1))
    whole, cropped = (distrecon.qsm(each, method="l2", quiet=True) for each in (scan, changed))
    tables = [distrecon.regions(each, labels=labels) for each in (whole, cropped, whole.isel(z=slice(4, None)))]
    expected, *found = (table.set_index(["map", "label"])["mean"]["chi", PALLIDUM] for table in tables)
    assert expected > 0.08
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_fibres_keep_their_direction_in_a_flipped_scan(tmp_path):
    file = save_scan(tmp_path, *crossings((6, 6, 3), ball(9), 500))
    tables = {name: file.with_name(file.name.split(".")[0] + f".{name}") for name in ("bval", "bvec")}
    scan = distrecon.convert(file, quiet=True)
    plain, flipped = (distrecon.dsi(each, quiet=True, **tables) for each in (scan, HABITS["flip"](scan)))
    ours, theirs = (each.peaks.sortby("y").values[..., 0, :] for each in (flipped, plain))
    assert np.abs(theirs[..., 0] * theirs[..., 1]).max() > 0.01
    np.testing.assert_allclose(np.abs(np.sum(ours * theirs, -1)), np.sum(theirs**2, -1), atol=1e-3)
