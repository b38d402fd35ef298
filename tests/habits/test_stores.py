"""What users, xarray and purges do to a store."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import niizarr
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import distrecon
from distrecon import DistreconError, InputError
from distrecon.engine.run import sharing
from distrecon.engine.store import migrations

from ..engine.toy import EXPECTED, run_job, smoothing_job
from ..helpers import save, snapshot

AFFINE = np.array([[-2.0, 0, 0, 9], [0, 3, 0, -8], [0, 0, 4, 7], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).integers(1, 1000, (6, 5, 4, 3)).astype(np.int16)


def total(signal, gain=1):
    return {"total": gain * signal.sum(axis=1)}


@pytest.fixture
def scan(tmp_path):
    return save(tmp_path / "scan.nii.gz", DATA, AFFINE, slope=(0.5, 10))


@pytest.fixture
def solve(scan, tmp_path):
    return lambda **more: distrecon.map_voxels(total, scan, tmp_path / "a.zarr", quiet=True, block_voxels=30, **more)


def assert_totals(result):
    np.testing.assert_allclose(result.total, (DATA * 0.5 + 10).sum(axis=3))
    np.testing.assert_allclose(result.affine, AFFINE)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("consolidated", [None, False])
def test_a_store_is_still_ours_after_xarray_has_added_an_array(solve, tmp_path, consolidated):
    store = tmp_path / "a.zarr"
    (high := (solve().total > 700).rename("high").load()).to_zarr(store, mode="a", consolidated=consolidated)
    assert distrecon.status(store).complete and not distrecon.verify(store).faults
    assert distrecon.export(store, tmp_path / "maps")
    assert_totals(solve())
    assert_totals(xr.open_zarr(store))
    solve(arguments={"gain": 2}, overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(store).high, high)


def write_foreign(kind, scan, folder):
    if kind.startswith("nifti"):
        niizarr.nii2zarr(nib.load(scan), str(path := folder / "scan.nii.zarr"), chunk=3, zarr_version=int(kind[-1]))
        return path
    array = xr.DataArray(nib.load(scan).get_fdata(), dims=("x", "y", "z", "echo"), attrs={"affine": AFFINE.tolist()})
    array = array.transpose("echo", "z", "y", "x").chunk(z=3).to_dataset(name="signal")
    array.to_zarr(path := folder / "scan.zarr", zarr_format=int(kind[-1]), consolidated=False)
    return path


FOREIGN = ["xarray 2", "xarray 3", "nifti 2", "nifti 3"]


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_store_of_another_program_is_an_input(scan, tmp_path, kind):
    before = snapshot(path := write_foreign(kind, scan, tmp_path))
    assert_totals(distrecon.map_voxels(total, path, quiet=True))
    with pytest.raises(InputError):
        distrecon.map_voxels(total, scan, path, overwrite=True, quiet=True)
    assert snapshot(path) == before


@pytest.mark.slow
@pytest.mark.parametrize("kind", FOREIGN)
def test_workers_read_such_a_store_themselves(scan, tmp_path, cluster, monkeypatch, kind):
    monkeypatch.delattr(sharing, "_copy")
    with Client(cluster.address):
        path, function = write_foreign(kind, scan, tmp_path), lambda signal: {"total": signal.sum(axis=1)}
        assert_totals(distrecon.map_voxels(function, path, tmp_path / "a.zarr", block_voxels=30, quiet=True))


def test_a_scan_saved_by_xarray_gives_the_same_map(small, tmp_path, cli):
    distrecon.convert(small.folder, quiet=True).drop_encoding().to_zarr(tmp_path / "raw", zarr_format=2)
    assert cli("qsm", tmp_path / "raw", "-o", tmp_path / "chi.zarr").code == 0
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "chi.zarr").chi, small.result.chi)


@pytest.mark.parametrize("lost", ["smooth/c/0/0/2", "smooth/c", "smooth", "smooth/zarr.json", "zarr.json"])
def test_what_a_purge_took_is_computed_again(tmp_path, lost):
    store, job = tmp_path / "a.zarr", smoothing_job({"z": 4})
    run_job(job, store)
    shutil.rmtree(store / lost) if (store / lost).is_dir() else (store / lost).unlink()
    kept = {path: state for path, state in snapshot(store).items() if "/c/" in str(path)}
    run_job(job, store)
    np.testing.assert_allclose(xr.open_zarr(store).smooth, EXPECTED, atol=1e-6)
    assert kept.items() <= snapshot(store).items()


def test_a_purge_of_an_unfinished_store_is_noticed(tmp_path):
    (trap := tmp_path / "trap").touch()
    store, job = tmp_path / "a.zarr", smoothing_job({"z": 4}, trap=trap)
    with pytest.raises(RuntimeError, match="trapped"):
        run_job(job, store, workers=1)
    for path in (trap, store / "smooth/c/0/0/1", store / "_work/data/c/0/0/0"):
        path.unlink()
    np.testing.assert_allclose(run_job(job, store).smooth, EXPECTED, atol=1e-6)


def test_a_purge_of_a_series_and_of_a_cohort_is_noticed(series, small, tmp_path, cli):
    store = shutil.copytree(series.store, tmp_path / "chi.zarr")
    (store / "chi/c/0/0/0/5").unlink()
    assert cli("qsm", series.folder, "-o", store).code == 0
    xr.testing.assert_equal(xr.open_zarr(store), series.result)

    shutil.copytree(small.folder, tmp_path / "raw/sub-1/anat")
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    (row,) = distrecon.bids(tmp_path / "raw", tmp_path / "out", quiet=True).rows
    shutil.rmtree((store := tmp_path / "out" / row["store"]) / "chi/c")
    distrecon.bids(tmp_path / "raw", tmp_path / "out", quiet=True)
    np.testing.assert_allclose(xr.open_zarr(store).chi, small.result.chi, atol=1e-5)


def test_a_dataset_never_shows_the_result_that_replaced_its_own(solve):
    lazy, loaded = solve(), solve().load()
    solve(arguments={"gain": 2}, overwrite=True)
    assert_totals(loaded)
    with pytest.raises(DistreconError, match="replaced"):
        lazy.total.to_numpy()


def weighted(signal, weights):
    image = nib.load(weights) if isinstance(weights, str | Path) else weights
    return {"total": signal.sum(axis=1) * image.get_fdata().mean()}


@pytest.mark.parametrize("given", [str, Path, nib.load])
def test_a_changed_file_among_the_arguments_is_a_changed_input(scan, tmp_path, given):
    def solve(weight, **more):
        arguments = {"weights": given(save(tmp_path / "weights.nii", np.full((2, 2, 2), weight, "f4")))}
        return distrecon.map_voxels(weighted, scan, tmp_path / "a.zarr", arguments=arguments, quiet=True, **more)

    first = solve(1).load()
    xr.testing.assert_equal(solve(1), first)
    with pytest.raises(InputError, match="--overwrite"):
        solve(2)
    np.testing.assert_allclose(solve(2, overwrite=True).total, 2 * first.total)


def test_a_result_is_saved_as_netcdf(small, tmp_path):
    small.result.to_netcdf(tmp_path / "all.nc")
    small.result.chi.to_netcdf(tmp_path / "chi.nc")
    with xr.open_dataset(tmp_path / "all.nc") as saved, xr.open_dataarray(tmp_path / "chi.nc") as chi:
        xr.testing.assert_equal(saved, small.result)
        assert json.loads(saved.settings) == small.result.settings
        np.testing.assert_allclose(chi.affine.reshape(4, 4), small.affine, atol=1e-4)
        again = distrecon.map_voxels(total, chi.isel(z=slice(1, None)), quiet=True)
    np.testing.assert_allclose(np.array(again.affine)[:, 3], small.affine @ [0, 0, 1, 1], atol=1e-4)


def test_a_result_of_a_method_since_corrected_is_refused_and_still_opens(small, tmp_path, cli, monkeypatch):
    command = ("qsm", small.folder, "--method", "l2", "-o", store := tmp_path / "chi.zarr")
    assert cli(*command).code == 0
    monkeypatch.setitem(migrations._CORRECTIONS, "qsm", [migrations.Correction((99, 0), "it was off by two")])
    before, run = snapshot(store), cli(*command)
    assert run.code == 2 and "off by two" in run.err and "--overwrite" in run.err
    assert cli("export", store, tmp_path / "maps").code == 0
    assert snapshot(store) == before
    assert cli(*command, "--overwrite").code == 0
