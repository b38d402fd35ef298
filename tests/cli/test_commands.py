import json
import shutil
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon.engine.progress import Progress
from distrecon.engine.store.store import Store

from ..helpers import save, slow, snapshot, start, wait_until


@pytest.mark.parametrize("command", [[], ["qsm"], ["convert"], ["simulate", "qsm"], ["status"], ["export"], ["demo"]])
def test_help_imports_no_numerical_library(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "distrecon", *command, "--help"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert "usage: distrecon" in run.stdout
    assert "distrecon" in imported
    assert not imported & {"numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray", "nibabel", "pandas"}


@pytest.mark.parametrize("stop", [slow(signal.SIGINT), signal.SIGKILL])
def test_a_stopped_run_resumes_with_only_its_unfinished_blocks(series, tmp_path, cli, stop):
    store = tmp_path / "chi.zarr"
    command = ["qsm", series.folder, "-o", store, "--workers", 1]
    # A shell that runs tests in the background ignores Ctrl-C, and its children would too.
    process = start(
        "distrecon", *command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_until(lambda: any(store.glob("_work/done/invert.*")))
    record = Store(store).done(Store(store).manifest()["fingerprint"])
    wait_until(lambda: len(record.read().get("invert", {})) >= 2)
    process.send_signal(stop)
    log = process.communicate(timeout=60)[1]
    assert process.returncode == (1 if stop == signal.SIGINT else -signal.SIGKILL)
    assert "Traceback" not in log

    status = json.loads(cli("status", store, "--json").out)
    assert status["complete"] is False
    assert 0 < status["blocks_done"] < status["blocks_total"]
    partial = xr.open_zarr(store, consolidated=False)
    assert partial.attrs["complete"] is False
    assert partial.chi_mean.isnull().all()
    assert cli("export", store, tmp_path / "maps").code == 2
    assert cli(*command, "--method", "l2").code == 2

    frames = set(map(str, record.read()["invert"]))
    done = {path: state for path, state in snapshot(store / "chi").items() if path.name in frames}
    assert len(done) >= 2
    run = cli("qsm", series.folder, "-o", store)
    assert run.code == 0
    assert f"resuming: {status['blocks_done']} of" in run.err
    assert done.items() <= snapshot(store / "chi").items()
    xr.testing.assert_equal(xr.open_zarr(store), series.result)


def test_a_finished_store_is_left_alone_unless_told(small, tmp_path, cli):
    scan, store = shutil.copytree(small.folder, tmp_path / "scan"), tmp_path / "chi.zarr"
    assert cli("qsm", small.folder, "-o", store).code == 0
    before = snapshot(store)
    assert "already complete" in cli("qsm", scan, "-o", store, "--method", "masked-tv").err
    run = cli("qsm", scan, "-o", store, "--lambda", 1e-3)
    assert (run.code, "lambda was auto" in run.err, "--overwrite" in run.err) == (2, True, True)
    save(scan / "sub-1_echo-3_part-mag_MEGRE.nii.gz", small.magnitude[2] * 0.99, small.affine)
    run = cli("qsm", scan, "-o", store)
    assert (run.code, "echo-3_part-mag" in run.err) == (2, True)
    assert snapshot(store) == before
    assert cli("qsm", scan, "-o", store, "--overwrite").code == 0
    assert not np.array_equal(xr.open_zarr(store).chi, small.result.chi)


def test_what_distrecon_did_not_make_is_never_replaced(small, tmp_path, cli):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("mine")
    (tmp_path / "file").write_text("mine")
    xr.Dataset({"chi": ("x", [1])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    save(tmp_path / "maps/mask.nii.gz", np.ones((2, 2, 2)))
    before = snapshot(tmp_path)
    for name in ("folder", "file", "file/below", "theirs.zarr"):
        assert cli("qsm", small.folder, "-o", tmp_path / name, "--overwrite").code == 2
        assert cli("status", tmp_path / name).code == 2
    for name in ("maps", "file"):
        assert (
            cli("qsm", small.folder, "-o", tmp_path / "new.zarr", "--nifti", tmp_path / name, "--overwrite").code == 2
        )
    assert cli("simulate", "qsm", "-o", tmp_path / "folder").code == 2
    assert snapshot(tmp_path) == before


def test_export(series, small, tmp_path, cli):
    assert cli("export", series.store, tmp_path).code == 0
    expected = {f"{name}.nii.gz" for name in set(series.result) - {"drift", "motion"}}
    assert {path.name for path in tmp_path.iterdir()} == expected | {"confounds.tsv", "confounds.json"}
    for path in tmp_path.glob("*.nii.gz"):
        image = nib.load(path)
        np.testing.assert_array_equal(image.dataobj, series.result[path.name.split(".")[0]])
        np.testing.assert_allclose(image.affine, nib.load(series.folder / "truth/chi.nii.gz").affine, atol=1e-5)
    assert nib.load(tmp_path / "chi.nii.gz").header.get_zooms()[3] == pytest.approx(2.04)
    assert cli("export", series.store, tmp_path).code == 0

    other = ["qsm", small.folder, "-o", tmp_path / "other.zarr", "--nifti", tmp_path]
    assert "another result" in cli(*other).err
    assert cli(*other, "--overwrite").code == 0
    assert "is an input" in cli(*other, "--overwrite", "--mask", tmp_path / "mask.nii.gz").err
    # A map that the user has edited and saved again is theirs.
    edited = nib.load(tmp_path / "mask.nii.gz")
    nib.Nifti1Image(np.asarray(edited.dataobj) * 2, edited.affine, edited.header).to_filename(tmp_path / "mask.nii.gz")
    assert "did not make it" in cli(*other, "--overwrite").err


def test_dry_run_prints_the_plan_and_writes_nothing(series, tmp_path, cli):
    run = cli("qsm", series.folder, "-o", tmp_path / "chi.zarr", "--nifti", tmp_path / "maps", "--dry-run")
    assert run.code == 0
    for text in ("4, 9, 14", "-4096, 4096", "12 blocks", "MiB", "store: create", "echo-3_part-phase"):
        assert text in run.out
    assert not list(tmp_path.iterdir())
    assert distrecon.qsm(series.folder, series.store, dry_run=True).store == "nothing"


@pytest.mark.slow
def test_a_converted_store_stands_for_its_files_on_separate_workers(series, cluster, tmp_path, cli):
    store = tmp_path / "raw.zarr"
    assert cli("convert", *series.folder.glob("*.gz"), "-o", store).code == 0
    raw = xr.open_zarr(store)
    assert raw.phase.dims == ("x", "y", "z", "time", "echo")
    assert raw.echo_time_ms.values.tolist() == [4, 9, 14]
    stored = nib.load(next(series.folder.glob("*echo-2_part-phase*.gz"))).get_fdata()
    np.testing.assert_allclose(raw.phase.sel(echo=2), stored * np.pi / 4096, atol=1e-6)
    assert cli("qsm", store, "-o", tmp_path / "chi.zarr", "--scheduler", cluster.address).code == 0
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "chi.zarr"), series.result)
    assert distrecon.qsm(raw.isel(time=slice(2)), quiet=True).sizes["time"] == 2
    assert "replace the input" in cli("qsm", store, "-o", store, "--overwrite").err
    assert "no phase" in cli("qsm", series.store, "--dry-run").err


def test_convert_takes_a_plain_image_and_leaves_its_last_axis_open(small, tmp_path):
    data = [np.moveaxis(part, 0, -1) for part in (small.magnitude, small.phase)]
    plain = distrecon.convert(save(tmp_path / "dwi.nii", data[0] - 0.1, small.affine), quiet=True)
    np.testing.assert_array_equal(plain.magnitude.squeeze(), data[0] - 0.1)
    files = [
        save(tmp_path / f"{name}.nii", part, small.affine) for name, part in zip(("Mag", "Phase"), data, strict=True)
    ]
    distrecon.convert(files, tmp_path / "raw.zarr", quiet=True)
    result = distrecon.qsm(tmp_path / "raw.zarr", echo_times=small.times, field_strength=3, quiet=True)
    np.testing.assert_array_equal(result.chi, small.result.chi)


@pytest.mark.slow
def test_demo_prints_its_error_time_and_maps(tmp_path, cli):
    run = cli("demo", "-o", tmp_path)
    printed = dict(line.split(": ") for line in run.out.splitlines())
    assert run.code == 0
    # The head has fibres. Taking their field for noise gives over 80 %.
    assert 0 < float(printed["NRMSE against the truth"].split()[0]) < 73
    assert printed["time"].endswith(" s")
    assert nib.load(f"{printed['maps']}/chi.nii.gz").ndim == 4


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_the_time_remaining(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with Progress().stage("invert", 0, 1000) as advance:
        for _ in range(1000):
            advance()
    out, err = capsys.readouterr()
    assert (out, "remaining" in err, "1000/1000" in err) == ("", True, True)
    assert terminal or (len(err.splitlines()) < 5 and "\x1b" not in err)


def test_a_run_on_one_machine_does_without_the_libraries_that_are_slow_to_import(small, tmp_path):
    script = "import sys; from distrecon.cli.main import main; main(); print(*sys.modules)"
    arguments = ["qsm", small.folder, "-o", tmp_path / "a.zarr", "--nifti", tmp_path / "maps", "--quiet"]
    modules = subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).split()
    assert {"dask", "distributed", "zarr", "xarray", "pandas", "matplotlib"} & set(modules) == {"zarr"}
    np.testing.assert_allclose(nib.load(tmp_path / "maps/chi.nii.gz").get_fdata(), small.result.chi, atol=1e-5)
