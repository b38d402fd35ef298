"""What an earlier release stored opens whole, and every command that takes it still does."""

import json
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon.engine.store.migrations import FORMAT_VERSION

from ..helpers import relative_error, snapshot
from .make import contents

RESULTS = {"qsm": "chi", "dsi": "gfa", "tgv": "gfa", "t2": "mwf", "lipid": "lipid_after", "scan": "phase"}
CORRECTED = {1: {"qsm.zarr", "dsi.zarr", "t2.zarr"}, 2: set()}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), autouse=True)
def released(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return request.param


@pytest.mark.parametrize("name", [*RESULTS, "model"])
def test_a_store_opens_whole(name):
    store = f"{name}.zarr"
    assert distrecon.status(store).complete
    assert not distrecon.verify(store).faults
    assert "complete" in str(distrecon.monitor(store))
    found, stored = contents(xr.open_zarr(store)), json.loads(Path("contents.json").read_text())[store]
    assert found == {array: [dims, pytest.approx(signature)] for array, (dims, signature) in stored.items()}
    assert "<h1" in distrecon.report(store, "report.html").read_text("utf-8")


@pytest.mark.parametrize(("name", "array"), RESULTS.items())
def test_a_store_is_exported(name, array):
    distrecon.export(f"{name}.zarr", "maps")
    image, stored = nib.load(f"maps/{array}.nii.gz"), xr.open_zarr(f"{name}.zarr")
    np.testing.assert_array_equal(image.get_fdata(), stored[array])
    np.testing.assert_allclose(image.affine, stored.affine, atol=1e-4)


@pytest.mark.parametrize(
    ("command", "source", "store", "settings"),
    [
        (distrecon.convert, "scans/qsm", "scan.zarr", {}),
        (distrecon.qsm, "scan.zarr", "qsm.zarr", {"method": "l2"}),
        (distrecon.dsi, "scans/dsi", "dsi.zarr", {"model": "model.zarr", "bmax": 2000, "save": "signal"}),
        (distrecon.tgv, "scans/dsi", "tgv.zarr", {"bmax": 2000}),
        (distrecon.t2, "scans/t2", "t2.zarr", {"n_t2": 12}),
    ],
)
def test_the_same_command_finds_its_store_complete_unless_corrected(released, command, source, store, settings):
    before = snapshot(Path(store))
    distrecon.export(store, "maps")
    if store in CORRECTED[released]:
        with pytest.raises(distrecon.InputError, match=r"since been corrected.*--overwrite"):
            command(source, store, nifti="maps", **settings)
    else:
        command(source, store, nifti="maps", **settings)
    assert before.items() <= snapshot(Path(store)).items()


def test_a_store_that_was_run_again_survives_an_array_added_by_xarray():
    scan = distrecon.convert("scans/qsm", "scan.zarr")
    (scan.magnitude > 1).rename("bright").load().to_zarr("scan.zarr", mode="a", consolidated=False)
    assert distrecon.status("scan.zarr").complete


def test_a_model_gives_the_signal_that_it_gave():
    again, stored = distrecon.dsi("scans/dsi", model="model.zarr", bmax=2000, save="signal"), xr.open_zarr("dsi.zarr")
    both = (again.mask & stored.mask).values
    assert both.any()
    assert relative_error(again.signal.values[both], stored.signal.values[both]) < 0.01


def test_peaks_are_tracked_and_the_pipeline_file_is_read():
    assert distrecon.track("dsi.zarr", "tracts.tck", min_fa=0.05, min_length=1).streamlines
    for left_out in ("scans/full", "scans/lipid"):
        Path(left_out).mkdir()
    assert len(distrecon.run("pipeline.yaml", dry_run=True).steps) == 7


def test_a_phantom_that_was_simulated_is_left_as_it_is():
    settings = json.loads(Path("scans/qsm/simulation.json").read_text())
    before = snapshot(Path("scans/qsm"))
    distrecon.simulate("qsm", "scans/qsm", **{k: v for k, v in settings.items() if k not in ("kind", "complete")})
    assert snapshot(Path("scans/qsm")) == before
