import json
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import distrecon
from distrecon import InputError

from ...helpers import slow, snapshot
from .scans import ball, crossings, save_scan


def subject(folder, seed, radius_squared=16, b_step=400, shape=(8, 6, 5)):
    return save_scan(folder, *crossings(shape, ball(radius_squared), b_step, seed=seed))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    root = tmp_path_factory.mktemp("model")
    scans = [subject(root / "a", 10), subject(root / "b", 20)]
    distrecon.dsi_train(scans, root / "model.zarr", method="dictionary", atoms=256, quiet=True)
    return root / "model.zarr"


def error(scan, **settings):
    return float(distrecon.dsi(scan, acceleration=6, quiet=True, **settings)["error_pdf"].mean())


def test_a_model_is_a_versioned_store(model):
    stored = xr.open_zarr(model)
    assert (stored.attrs["kind"], stored.attrs["model_format"]) == ("dsi-model", 1)
    assert stored.attrs["inferred"]["training_voxels"] == 480
    assert {name: stored[name].shape for name in stored.data_vars} == {
        "mean": (129,),
        "covariance": (129, 129),
        "noise": (),
        "dictionary": (256, 129),
        "points": (129, 3),
    }
    assert stored["points"].values[:5].tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, -1]]
    assert float(stored["noise"]) == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("method", ["wiener", slow("pca"), slow("dictionary")])
def test_it_serves_another_subject_better_than_the_simulated_prior(model, tmp_path, method):
    scan = subject(tmp_path, 30, shape=(6, 5, 2))
    assert error(scan, model=model, method=method) < error(scan, method=method)


def test_it_serves_a_turned_and_slightly_smaller_lattice(model, tmp_path):
    data, b_values, vectors = crossings((4, 3, 2), ball(13), 410, seed=30)
    scan = save_scan(tmp_path, data, b_values, Rotation.random(random_state=0).apply(vectors))
    assert distrecon.dsi(scan, model=model, dry_run=True).inferred["method"] == "dictionary"
    assert error(scan, model=model) < 13


@pytest.mark.parametrize(
    ("radius_squared", "b_step", "cause"),
    [(16, 450, "b-values differ"), (25, 400, "reaches further"), (9, 400, "too little")],
)
def test_it_is_refused_on_another_protocol(model, tmp_path, radius_squared, b_step, cause):
    with pytest.raises(InputError, match=f"does not fit this scan.*{cause}"):
        distrecon.dsi(subject(tmp_path, 0, radius_squared, b_step, (2, 2, 1)), model=model)


def test_other_stores_are_refused_as_models(model, tmp_path):
    scan, copy = subject(tmp_path, 0, shape=(2, 2, 1)), shutil.copytree(model, tmp_path / "copy.zarr")
    distrecon.dsi(scan, tmp_path / "result.zarr", quiet=True)
    with pytest.raises(InputError, match="a store made by dsi-train"):
        distrecon.dsi(scan, model=tmp_path / "result.zarr")

    few = distrecon.dsi_train(scan, tmp_path / "pca.zarr", method="pca", quiet=True)
    assert "4 voxels are few" in few.attrs["warnings"][0]
    with pytest.raises(InputError, match="has no dictionary"):
        distrecon.dsi(scan, model=tmp_path / "pca.zarr", method="dictionary")

    before = snapshot(copy)
    with pytest.raises(InputError, match="would replace the input"):
        distrecon.dsi(scan, copy, model=copy, overwrite=True)
    assert snapshot(copy) == before

    shutil.rmtree(copy / "covariance/c")
    with pytest.raises(InputError, match="damaged"):
        distrecon.dsi(scan, model=copy)

    shutil.copytree(model / "covariance/c", copy / "covariance/c")
    manifest = json.loads((copy / "_distrecon/zarr.json").read_text())
    manifest["attributes"]["model_format"] = 2
    (copy / "_distrecon/zarr.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"model format 2.*Upgrade"):
        distrecon.dsi(scan, model=copy)


def test_training_needs_full_scans_of_one_protocol(tmp_path):
    data, b_values, vectors = crossings((2, 2, 1), ball(16), 400)
    kept = np.abs(ball(16)).sum(axis=1) != 3
    with pytest.raises(InputError, match="fully sampled"):
        distrecon.dsi_train(save_scan(tmp_path, data[..., kept], b_values[kept], vectors[kept]))
    with pytest.raises(InputError, match="the first scan's has"):
        distrecon.dsi_train([subject(tmp_path / "a", 0), subject(tmp_path / "b", 0, b_step=300)])
