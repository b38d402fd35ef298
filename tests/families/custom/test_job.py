"""A plain function, run over voxels or frames, against the same function on the whole array."""

import importlib
import sys
import threading
import traceback

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from scipy.ndimage import gaussian_filter

import distrecon
from distrecon import DistreconError, InputError
from distrecon.engine.store.store import Store
from distrecon.live.watch.preview import Previewer

from ...helpers import save

AFFINE = np.diag([2.0, 3, 4, 1])
STORED = np.random.default_rng(0).integers(1, 1000, (6, 5, 4, 3)).astype(np.int16)
DATA = STORED * 0.5 + 10
MASK = np.random.default_rng(1).random(DATA.shape[:3]) < 0.4


@pytest.fixture(scope="module", autouse=True)
def one_cluster():
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0"):
        yield


@pytest.fixture
def scan(tmp_path):
    save(tmp_path / "scan.nii.gz", STORED, AFFINE, slope=(0.5, 10))
    save(tmp_path / "mask.nii.gz", MASK.astype(np.uint8), AFFINE)
    return tmp_path / "scan.nii.gz"


def masked(values):
    return values * MASK.reshape(MASK.shape + (1,) * (values.ndim - 3))


def same(signal):
    return {"signal": signal}


def many(signal, weights):
    signal *= weights
    weights += 1
    return {
        "mean": signal.mean(axis=1),
        "outer": (signal[:, :, None] * signal[:, None, :2]).astype(np.float32),
        "best": signal.argmax(axis=1),
        "bright": signal[:, 0] > 200,
        "spectrum": np.fft.fft(signal),
        "small": signal[:, 0].astype(np.float16),
        "deep": np.ones((len(signal), 1, 2, 1, 1, 3), ">u2") * np.arange(3, dtype=np.uint8),
    }


def test_outputs_of_every_kind_reach_the_store_the_files_and_the_report(scan, tmp_path):
    weights, store = np.array([1.0, 2, 3]), tmp_path / "out.zarr"
    given = {"mask": tmp_path / "mask.nii.gz", "arguments": {"weights": weights}, "units": {"mean": "ms"}}
    given["block_voxels"] = 16
    plan = distrecon.map_voxels(many, scan, store, dry_run=True, **given)
    assert plan.stages[0]["blocks"] > 2
    assert not store.exists()
    result = distrecon.map_voxels(many, scan, store, nifti=tmp_path / "maps", **given).load()

    assert weights.tolist() == [1, 2, 3]
    for name, flat in many(DATA.reshape(-1, 3).copy(), weights.copy()).items():
        expected = masked(flat.reshape(*MASK.shape, *flat.shape[1:]))
        np.testing.assert_allclose(result[name], expected, rtol=1e-12, err_msg=name)
        assert result[name].dtype == (np.float32 if name == "small" else expected.dtype)
        image = nib.load(tmp_path / f"maps/{name}.nii.gz")
        np.testing.assert_array_equal(np.asarray(image.dataobj).ravel("F"), result[name].values.ravel("F"))
        np.testing.assert_array_equal(image.affine, AFFINE)
    assert result["mean"].units == "ms"
    np.testing.assert_array_equal(result.mask, MASK)
    assert distrecon.report(store).read_text("utf-8").count("<img") >= 7
    assert Previewer(Store(store)).look(Store(store).manifest()).title == "mean"

    next(path for path in (store / "mean/c").rglob("*") if path.is_file()).write_bytes(b"damaged")
    assert distrecon.verify(store).faults
    xr.testing.assert_equal(distrecon.map_voxels(many, scan, store, repair=True, **given), result)


def test_every_form_of_source_gives_its_values(scan, tmp_path):
    (folder := tmp_path / "echoes").mkdir()
    long = np.concatenate([DATA] * 4, axis=3) + np.arange(12)
    for echo in range(12):
        save(folder / f"sub-1_echo-{echo + 1}_MESE.nii", long[..., echo], AFFINE, {"EchoTime": 0.01 * (echo + 1)})
    odd = (DATA + 1j * DATA[::-1]).astype(np.complex64)
    odd[1, 2, 3, 0] = np.nan
    save(tmp_path / "odd.nii", odd, AFFINE, order=">")
    save(tmp_path / "five.nii", long.reshape(6, 5, 4, 3, 4, order="F"), AFFINE)
    save(tmp_path / "turned.nii", DATA[..., 0].transpose(2, 0, 1), AFFINE[:, [2, 0, 1, 3]])
    distrecon.convert(folder, tmp_path / "scan.zarr")
    array = xr.DataArray(DATA, dims=("x", "y", "z", "b"), attrs={"affine": AFFINE}).transpose("b", "z", "x", "y")
    for source, expected in [
        (folder, long),
        (sorted(folder.glob("*.nii")), long),
        (tmp_path / "scan.zarr", long),
        (tmp_path / "five.nii", long),
        (tmp_path / "odd.nii", odd),
        ([scan, tmp_path / "turned.nii"], DATA[..., [0, 1, 2, 0]]),
        (array.to_dataset(name="dwi"), DATA),
        (array.isel(b=1), DATA[..., 1:2]),
    ]:
        result = distrecon.map_voxels(same, source, block_voxels=70)
        np.testing.assert_array_equal(result.signal, expected)
        assert bool(result.attrs["warnings"]) == (expected is odd)


def test_a_block_holds_the_same_voxels_in_any_axis_order(scan, tmp_path):
    def centred(signal):
        return {"centred": signal[:, 0] - signal.mean()}

    nib.save(nib.load(scan).as_reoriented([[1, -1], [2, 1], [0, 1]]), tmp_path / "turned.nii")
    save(tmp_path / "turned.nii", DATA[::-1].transpose(2, 0, 1, 3), nib.load(tmp_path / "turned.nii").affine)
    first, second = (distrecon.map_voxels(centred, file).centred.values for file in (scan, tmp_path / "turned.nii"))
    np.testing.assert_array_equal(first[::-1].transpose(2, 0, 1), second)


def smooth(volume, sigma):
    return {"smooth": gaussian_filter(volume, sigma), "slope": np.stack(np.gradient(volume), axis=-1)}


def test_frames(scan, tmp_path):
    given = {"arguments": {"sigma": 1}, "mask": tmp_path / "mask.nii.gz", "nifti": tmp_path / "maps"}
    result = distrecon.map_frames(smooth, scan, tmp_path / "out.zarr", **given)
    assert result.slope.dims[:4] == result.smooth.dims == ("x", "y", "z", "time")
    np.testing.assert_allclose(result.smooth, masked(gaussian_filter(DATA, (1, 1, 1, 0))))
    slope = masked(np.stack(np.gradient(DATA, axis=(0, 1, 2)), axis=-1))
    np.testing.assert_allclose(nib.load(tmp_path / "maps/slope.nii.gz").dataobj, slope)
    assert distrecon.report(tmp_path / "out.zarr").exists()

    single = distrecon.map_frames(smooth, result.smooth.isel(time=1), arguments={"sigma": 0})
    np.testing.assert_array_equal(single.smooth, result.smooth[..., 1])


class FitError(Exception):
    pass


def test_a_failed_run_keeps_its_traceback_and_resumes_only_as_the_same_job(scan, tmp_path):
    store, log, fault = tmp_path / "out.zarr", tmp_path / "log", tmp_path / "fault"

    def flaky(volume, token):
        if fault.exists() and volume[0, 0, 0] == DATA[0, 0, 0, 2]:
            # So that the other frames are done by then.
            while distrecon.status(store).blocks_done < 2:
                threading.Event().wait(0.02)
            raise FitError
        with log.open("a") as file:
            file.write("x")
        return {"double": 2 * volume}

    fault.touch()
    with pytest.raises(FitError) as caught:
        distrecon.map_frames(flaky, scan, store, arguments={"token": "hunter2"})
    assert "flaky" in [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert not [path for path in store.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]
    fault.unlink()
    for function, token in ((flaky, "other"), (lambda volume, token: {"double": 3 * volume}, "hunter2")):
        with pytest.raises(InputError, match="overwrite"):
            distrecon.map_frames(function, scan, store, arguments={"token": token})
    log.unlink()
    result = distrecon.map_frames(flaky, scan, store, arguments={"token": "hunter2"})
    assert log.read_text() == "xx", "the trial, and the one frame that was left"
    np.testing.assert_array_equal(result.double, 2 * DATA)


@pytest.mark.parametrize(
    ("function", "settings", "cause"),
    [
        (lambda s: s.mean(axis=1), {}, "ndarray"),
        (lambda s: {}, {}, "empty"),
        (lambda s: {"a": s.mean(axis=0)}, {}, r"\(3,\)"),
        (lambda s: {"a": s.mean()}, {}, r"\(\)"),
        (lambda s: {"a": s[:, :0]}, {}, "empty"),
        (lambda s: {"a": s.astype(str)}, {}, "dtype"),
        (lambda s: {"a": [[1], [1, 2]]}, {}, "array"),
        (lambda s: {"s0": s, "S0": s}, {}, "case"),
        *((lambda s, n=n: {n: s}, {}, "name") for n in ("x", "mask", "_work", "../a", "a/b", "zarr.json", "", 1)),
        (lambda s, lock: {}, {"arguments": {"lock": threading.Lock()}}, "lock"),
        (same, {"arguments": {"sigma": 1}}, "sigma"),
        (same, {"sigma": 1}, "arguments"),
        (same, {"units": {"signl": "ms"}}, "units"),
        (same, {"block_voxels": 0}, "block_voxels"),
        (same, {"mask": np.zeros(MASK.shape)}, "empty"),
        ("scan.nii", {}, "function"),
    ],
)
def test_refusals_come_before_the_store(function, settings, cause, scan, tmp_path):
    with pytest.raises(InputError, match=cause):
        distrecon.map_voxels(function, scan, tmp_path / "out.zarr", **settings)
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    "function",
    [
        lambda s: {"a": np.ones((len(s), len(s)))},
        lambda s: {"a": np.full(len(s), 0.5 if len(s) > 20 else 0)},
        lambda s: {f"a{len(s)}": s},
    ],
    ids=["shape", "dtype", "name"],
)
def test_outputs_may_not_change_between_blocks(function, scan):
    with pytest.raises(DistreconError, match="first returned"):
        distrecon.map_voxels(function, scan, block_voxels=120)


def test_masked_values_become_nan(scan):
    result = distrecon.map_voxels(lambda s: {"a": np.ma.masked_less(s[:, 0], 200)}, scan, block_voxels=120)
    np.testing.assert_array_equal(result.a, np.where(DATA[..., 0] < 200, np.nan, DATA[..., 0]))


@pytest.mark.slow
def test_workers_need_not_have_the_users_modules(cluster, scan, tmp_path, monkeypatch):
    (tmp_path / "lab_helpers.py").write_text("def total(signal):\n    return signal.sum(axis=1)\n")
    (tmp_path / "lab_model.py").write_text(
        "import os, lab_helpers, numpy as np\n"
        "class Model:\n"
        "    def __call__(self, signal):\n"
        "        return {'total': lab_helpers.total(signal), 'process': np.full(len(signal), os.getpid())}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("lab_model").Model()
    result = distrecon.map_voxels(model, scan, tmp_path / "out.zarr", scheduler=cluster.address)
    del sys.modules["lab_model"], sys.modules["lab_helpers"]
    np.testing.assert_allclose(result.total, DATA.sum(axis=3))
    assert set(np.unique(result.process)) <= {worker.pid for worker in cluster.workers}


def test_on_s3(scan, bucket):
    bucket.files.put_file(str(scan), f"{bucket.name}/scan.nii.gz")
    places = f"{bucket.url}/scan.nii.gz", f"{bucket.url}/out.zarr"
    np.testing.assert_array_equal(distrecon.map_voxels(same, *places, block_voxels=70).signal, DATA)


def test_start_takes_the_function_as_it_is_at_the_call(scan, tmp_path):
    gains = np.full(2**16, 2.0)
    handle = distrecon.start(
        distrecon.map_voxels, lambda s: {"a": gains[-1] * s}, scan, output=tmp_path / "out.zarr", dashboard=False
    )
    gains[:] = 0
    np.testing.assert_array_equal(handle.result().a, 2 * DATA)
    assert "complete" in str(distrecon.monitor(handle))
