"""What an export over an earlier result removes, and what it leaves."""

import shutil
import warnings

import nibabel as nib
import numpy as np
import pytest
import zarr

import distrecon
from distrecon.engine.job import ArraySpec, Job
from distrecon.engine.store.store import Store
from distrecon.families.layout import Layout
from distrecon.io.grid import Grid
from distrecon.storage import as_path

LAYOUT = Layout(Grid((3, 4, 5), np.eye(4)), 1, None)
VALUES = np.arange(60, dtype=np.float32).reshape(3, 4, 5)


@pytest.fixture
def export(tmp_path):
    """Exports a result with these maps to one folder, and gives the names that the folder then holds."""

    def run(*maps, kind="toy", inputs=(), folder=tmp_path / "maps"):
        arrays, constants = {name: LAYOUT.volume(name) for name in maps}, dict.fromkeys(maps, VALUES)
        if "signal" in maps:
            arrays |= {"b_value": ArraySpec(("q",)), "b_vector": ArraySpec(("q", "axis"))}
            constants |= {"b_value": np.ones(1), "b_vector": np.eye(1, 3)}
        entries = [{"role": "mask", "name": str(path), "checksum": "0"} for path in inputs]
        sizes = {**LAYOUT.sizes, "q": 1, "axis": 3}
        store = Store(tmp_path / "result.zarr")
        job = Job(kind, sizes, arrays, [], entries, {"maps": maps}, constants, LAYOUT.attrs)
        store.create(job, store.manifest() or {})
        store.finish(job, {})
        distrecon.export(store.url, folder, overwrite=True)
        return {path.name.removesuffix(".nii.gz") for path in folder.iterdir()}

    return run


def test_the_maps_that_the_new_result_lacks_go(export):
    assert export("a", "b", "signal") == {"a", "b", "signal", "signal.bval", "signal.bvec"}
    assert export("a", "c") == {"a", "c"}


def test_at_a_url_too(export, bucket):
    folder = as_path(f"{bucket.url}/maps")
    export("a", "b", "signal", folder=folder)
    assert export("a", folder=folder) == {"a"}


def test_what_the_user_made_of_them_stays(export, tmp_path):
    export("a", "copied", "renamed", "edited", "linked", "used", "signal")
    folder = tmp_path / "maps"
    shutil.copy(folder / "copied.nii.gz", folder / "copy.nii.gz")
    (folder / "renamed.nii.gz").rename(folder / "keep.nii.gz")
    nib.save(nib.Nifti1Image(VALUES + 1, np.eye(4)), folder / "edited.nii.gz")
    (folder / "linked.nii.gz").symlink_to((folder / "linked.nii.gz").rename(tmp_path / "linked.nii.gz"))
    (folder / "signal.bval").write_text("1000\n")
    left = export("a", inputs=[folder / "used.nii.gz"])
    assert left == {"a", "copy", "keep", "edited", "linked", "used", "signal.bval"}


def test_results_that_only_share_the_folder_stay(export):
    export("mask", "a", kind="other")
    export("b")
    assert export("mask", "c") == {"mask", "a", "b", "c"}


def test_an_array_that_another_program_compressed_anew_is_exported(export, tmp_path):
    export("a")
    old = zarr.open_array(tmp_path / "result.zarr/a")
    names = old.metadata.dimension_names
    zarr.create_array(
        tmp_path / "result.zarr/a", data=VALUES, dimension_names=names, attributes=dict(old.attrs), overwrite=True
    )
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(tmp_path / "result.zarr")
    (path,) = distrecon.export(tmp_path / "result.zarr", tmp_path / "again")
    np.testing.assert_array_equal(nib.load(path).dataobj, VALUES)
