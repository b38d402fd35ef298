"""A result's report, as Chromium shows it; and what is refused."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon import DistreconError, InputError
from distrecon.display.pages.summary import read_summary

from ...helpers import slow, snapshot

MARKUP = '=1+2 <img src=x onerror=alert(1)> & "<b>$\\x$ {{7}}'
FIGURES = {
    "qsm": {"Susceptibility χ, mean over time", "R2*, first frame", "Time course", "L-curve", "Convergence"},
    "dsi": {"Direction-coloured FA", "ODF glyphs", "Generalised FA"},
    "tgv": {"Direction-coloured FA", "ODF glyphs", "Convergence"},
    "t2": {"Myelin water fraction", "T2 spectra", "Refocusing angle"},
    "lipid": {"Spectra before and after", "Lipid signal before suppression", "NAA peak", "Choice of the weight"},
    "scan": {"Magnitude, first echo", "Phase, last echo"},
    "mrs": {"First point of the FID"},
    "dsi-model": {"Mean and variances of the prior"},
}


def manifest_of(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


def numbers(path):
    return {metric.name: metric.value for metric in read_summary(path).metrics}


@pytest.mark.parametrize("kind", FIGURES)
def test_a_report_opens_with_no_request_and_holds_its_figures(kind, stores, page, tmp_path):
    path, manifest = distrecon.report(stores(kind), tmp_path / "page.html"), manifest_of(stores(kind))
    page.goto(path.as_uri())
    images = page.evaluate("Promise.all([...document.images].map(i => i.decode().then(() => [i.alt, i.naturalWidth])))")
    assert {name for name, width in images if width > 500} >= FIGURES[kind]
    assert [url for url in page.requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.errors == []
    assert page.evaluate("getComputedStyle(document.body).maxWidth") == "1048px"
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    text = page.inner_text("body")
    assert "not for diagnosis" in text
    assert f"numpy\xa0{np.__version__}" in text
    assert all(entry["name"] in text for entry in manifest["inputs"])
    assert set(page.locator("#inferred th").all_inner_texts()) == set(manifest["inferred"])
    given = {name for name, value in manifest["settings"].items() if value is not None and value != []}
    assert set(page.locator("#settings th").all_inner_texts()) == given


def test_markup_in_a_name_or_a_warning_shows_as_text_and_the_policy_would_stop_it(page, tmp_path):
    file = tmp_path / f"{MARKUP}.nii"
    nib.save(nib.Nifti1Image(np.random.default_rng(0).random((6, 6, 6), np.float32), np.diag([2, 2, 2, 1])), file)
    result = distrecon.qsm(local_field=file, output=tmp_path / f"{MARKUP}.zarr", method="l2", lambda_=0.1, quiet=True)
    path = distrecon.report(tmp_path / f"{MARKUP}.zarr")
    assert path == tmp_path / f"{MARKUP}.html"
    page.goto(path.as_uri())
    assert page.inner_text("h1") == f"{MARKUP}.zarr"
    assert page.title().startswith(MARKUP)
    assert str(file) in page.inner_text("#inputs")
    assert page.locator("b, script, img:not([src^='data:image/'])").count() == 0
    assert "L-curve: the result has no L-curve" in page.inner_text("body")

    result.attrs["warnings"] = [MARKUP]
    path = distrecon.report(result, tmp_path / "warned.html")
    page.goto(path.as_uri())
    assert page.locator("#warnings li").all_inner_texts() == [MARKUP]
    path.write_text(path.read_text("utf-8").replace("<h1>", "<script>document.title = 'ran'</script><h1>"), "utf-8")
    page.reload()
    assert page.title() != "ran"
    assert any("Content Security Policy" in error for error in page.errors)


def test_the_numbers_are_those_of_the_maps(stores, tmp_path):
    qsm, t2 = (xr.open_zarr(stores(kind)).load() for kind in ("qsm", "t2"))
    found = numbers(distrecon.report(qsm, tmp_path / "qsm.html"))
    assert found["Mask"] == pytest.approx(int(qsm.mask.sum()) * 4**3 / 1e3)
    assert found["SD of χ"] == pytest.approx(1e3 * float(qsm.chi_mean.where(qsm.mask).std()), rel=1e-4)
    assert found["Weight λ"] == qsm.settings["lambda"]
    found = numbers(distrecon.report(t2, tmp_path / "t2.html"))
    assert found["Mean MWF"] == pytest.approx(float(t2.mwf.where(t2.mask).mean()), rel=1e-4)


@pytest.mark.slow
def test_a_whole_brain_of_pure_noise_stays_under_10_mb(series, tmp_path):
    shape, random = (256, 256, 176), np.random.default_rng(0)
    noise, mask = random.standard_normal(shape, np.float32) / 10, random.random(shape, np.float32) < 0.999
    big = series.result.drop_dims(["x", "y", "z"])
    for name in (
        "chi",
        "chi_mean",
        "chi_std",
        "r2star",
        "magnitude",
        "local_field",
        "total_field",
        "mask",
        "brain_mask",
    ):
        values, like = mask if name.endswith("mask") else noise, series.result.get(name, series.result.chi)
        values = np.broadcast_to(values[..., None], (*shape, 12)) if "time" in like.dims else values
        big[name] = (like.dims, values, like.attrs | {"affine": np.diag([0.9, 0.9, 1, 1]).tolist()})
    big = big.assign_coords({dim: np.arange(n) for dim, n in zip("xyz", shape, strict=True)})
    assert 2e6 < distrecon.report(big, tmp_path / "big.html").stat().st_size < 10e6


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("kind", [slow("qsm"), "dsi", slow("t2")])
def test_a_result_with_nothing_in_its_mask_still_has_a_report(stores, tmp_path, kind):
    result = xr.open_zarr(stores(kind)).load()
    for array in result.data_vars.values():
        array.values[...] = 0
    assert numbers(distrecon.report(result, tmp_path / "page.html"))["Mask"] == 0


def test_a_store_at_a_url_is_reported_beside_it_without_credentials(stores, bucket, tmp_path):
    bucket.files.put(str(stores("mrs")), f"{bucket.name}/mrs.zarr", recursive=True)
    assert str(distrecon.report(f"{bucket.url}/mrs.zarr")) == f"{bucket.url}/mrs.html"
    assert b"First point of the FID" in bucket.files.cat(f"{bucket.name}/mrs.html")
    with pytest.raises(InputError, match="must not hold credentials") as refusal:
        distrecon.report(f"s3://me:hunter2@{bucket.name}/mrs.zarr", tmp_path / "page.html")
    assert "hunter2" not in str(refusal.value)

    result = xr.open_zarr(stores("mrs"))
    result.attrs["inputs"][0]["name"] = "https://me:hunter2@example.invalid/csi.nii.gz?token=hunter2"
    text = distrecon.report(result, tmp_path / "page.html").read_text("utf-8")
    assert "https://example.invalid/csi.nii.gz<" in text
    assert "hunter2" not in text


def test_only_its_own_page_is_replaced(stores, cli, tmp_path):
    own, other = tmp_path / "new/own.html", tmp_path / "other.html"
    other.write_text("<!DOCTYPE html>\n<p>notes")
    for kind in ("dsi-model", "mrs"):
        run = cli("report", stores(kind), "-o", own)
        assert (run.code, run.out.strip()) == (0, str(own))
    assert "First point of the FID" in own.read_text("utf-8")
    before = snapshot(tmp_path)
    for target, cause in (
        (other, "distrecon did not make it"),
        (own.parent, "is a folder"),
        (other / "a", "folder"),
    ):
        run = cli("report", stores("mrs"), "-o", target)
        assert run.code == 2
        assert cause in run.err
    assert snapshot(tmp_path) == before


def test_what_is_unfinished_or_no_result_is_refused(stores, tmp_path):
    store = shutil.copytree(stores("dsi"), tmp_path / "dsi.zarr")
    whole = xr.open_zarr(store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= {"complete": False, "state": "running"}
    for group in (store, store / "_distrecon"):
        (group / "zarr.json").write_text(json.dumps(root))
    refused = {
        "is unfinished": store,
        "no such store": tmp_path / "none.zarr",
        "not a finished result": xr.open_zarr(store),
        "lacks 'fa'": whole.drop_vars("fa"),
        "this is a DataArray": whole.fa,
    }
    for cause, source in refused.items():
        with pytest.raises(InputError, match=cause):
            distrecon.report(source, tmp_path / "page.html")
    with pytest.raises(InputError, match="needs an output"):
        distrecon.report(whole)
    assert [path.name for path in tmp_path.iterdir()] == ["dsi.zarr"]


@pytest.mark.parametrize("cause", ["fails its checksum", "chunks of 'fa' are missing"])
def test_damage_is_named_and_not_drawn(stores, tmp_path, cause):
    store = shutil.copytree(stores("dsi"), tmp_path / "dsi.zarr")
    chunk = next(path for path in (store / "fa/c").rglob("*") if path.is_file())
    chunk.write_bytes(chunk.read_bytes()[::-1]) if "checksum" in cause else chunk.unlink()
    with pytest.raises(DistreconError, match=f"dsi.zarr: the store is damaged: .*{cause}.*--repair"):
        distrecon.report(store)
    assert not (tmp_path / "dsi.html").exists()
