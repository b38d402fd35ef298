"""A cohort's index."""

import csv
import json
import shutil

import numpy as np
import pytest
import scipy.stats

import distrecon
from distrecon import InputError
from distrecon.display.pages.index import Entry, write_index
from distrecon.display.pages.summary import read_summary
from distrecon.display.section import Metric
from distrecon.numerics.statistics import robust_z
from distrecon.workflow.cohort.derivatives import read_records, write_record, write_summary

from ...helpers import save_bids

MARKUP = "sub-<img src=x onerror=alert(1)>#?&\"'"


@pytest.fixture(scope="module")
def cohort(tmp_path_factory, small):
    """Five heads, the third with its phase negated and the last with markup in its name; and one that fails."""
    root = tmp_path_factory.mktemp("cohort")
    (root / "raw").mkdir()
    (root / "raw/dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    for number, subject in enumerate(["sub-01", "sub-02", "sub-03", "sub-04", MARKUP, "sub-06"], 1):
        phase = np.angle(next(small.head.frames(0, 1, 100, number)))
        phases = np.stack([phase, *small.phase[1:]]) * (-1 if number == 3 else 1)
        folder = root / "raw" / subject / "anat"
        folder.mkdir(parents=True)
        for path in list(save_bids(folder, small.magnitude, phases, small.affine, small.times).iterdir()):
            path.rename(folder / f"{subject}_{path.name.split('_', 1)[1]}")
    next((root / "raw/sub-06").rglob("*.nii*")).write_bytes(b"")
    distrecon.bids(root / "raw", root / "out", set={"qsm.method": "l2", "qsm.lambda": 0.05}, quiet=True)
    assert distrecon.report(root / "out", quiet=True) == root / "out/index.html"
    return root / "out"


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


def test_the_outlier_and_the_failure_stand_out_and_links_lead_there_and_back(cohort, page):
    page.goto((cohort / "index.html").as_uri())
    assert page.locator("tr.flagged th a").all_inner_texts() == ["sub-03"]
    assert "Skewness of χ is −" in page.inner_text("#outliers")
    assert page.locator(".gallery .far").all_inner_texts()[0].endswith("sub-03")
    assert "long negative tail" in page.locator("#warnings tr", has_text="sub-03").inner_text()
    assert page.locator("#failures th").all_inner_texts() == ["sub-06"]
    assert read_records(cohort)["sub-06_qsm"]["cause"] in page.inner_text("#failures")
    assert page.evaluate("Promise.all([...document.images].map(i => i.decode())).then(all => all.length)") == 6
    assert [url for url in page.requests if not url.startswith("data:")] == [page.url]

    assert page.locator("script, img:not([src^='data:image/'])").count() == 0
    page.locator(".scores").get_by_role("link", name=MARKUP).click()
    assert page.inner_text("h1").startswith(MARKUP)
    page.get_by_role("link", name="Cohort").click()
    assert page.url == (cohort / "index.html").as_uri()
    assert page.errors == []


@pytest.mark.slow
def test_the_report_of_an_inverted_map_warns(cohort):
    pages = [(cohort / f"reports/sub-0{number}_qsm.html").read_text("utf-8") for number in (1, 3)]
    assert ["long negative tail" in text for text in pages] == [False, True]


def test_current_pages_are_kept_and_a_damaged_store_stops_no_other(cohort, page, capsys, tmp_path):
    before = times(cohort / "reports")
    (cohort / "reports/sub-01_qsm.html").unlink()
    store = cohort / "stores/sub-02/sub-02_qsm.zarr"
    shutil.move(store / "chi/c", tmp_path / "c")
    try:
        page.goto(distrecon.report(cohort, quiet=True).as_uri())
    finally:
        shutil.move(tmp_path / "c", store / "chi/c")
    assert [name for name, time in times(cohort / "reports").items() if time != before[name]] == ["sub-01_qsm.html"]
    assert "chunks of 'chi' are missing" in page.inner_text("#failures")
    assert "sub-02 has no report" in capsys.readouterr().err
    assert page.locator(".scores tbody tr").count() == 4
    assert "fewer than 5" in page.inner_text("body")

    root = json.loads((store / "_distrecon/zarr.json").read_text())
    root["attributes"]["warnings"].append("a later warning")
    for group in (store, store / "_distrecon"):
        (group / "zarr.json").write_text(json.dumps(root))
    assert "a later warning" in distrecon.report(cohort, quiet=True).read_text("utf-8")
    assert "a later warning" in (cohort / "reports/sub-02_qsm.html").read_text("utf-8")


def test_a_formula_stays_text_and_the_files_of_others_are_kept(cohort, page, tmp_path):
    out, formula = tmp_path / "out", "=HYPERLINK(A1)"
    shutil.copytree(cohort, out, ignore=shutil.ignore_patterns("logs", "reports", "*.html", "*.gz"))
    with pytest.raises(InputError, match="no scan of this cohort"):
        distrecon.report(out)
    records = read_records(cohort)
    write_record(out, "sub-01_qsm", records["sub-01_qsm"])
    write_record(out, "formula", records["sub-06_qsm"] | dict.fromkeys(("participant_id", "scan", "cause"), formula))
    with write_summary(out).open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file, delimiter="\t"))[1].count(f"'{formula}") == 3

    for name in ("index.html", "qc-reports/sub-01_qsm.html"):
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    with pytest.raises(InputError, match="distrecon did not make it"):
        distrecon.report(out)
    page.goto(distrecon.report(out, out / "qc.html", quiet=True).as_uri())
    assert page.locator("#failures tr").first.locator("th, td").all_inner_texts() == [formula, "qsm failed", formula]
    assert "distrecon did not make it" in page.inner_text("#failures")
    assert [(out / name).read_text() for name in ("index.html", "qc-reports/sub-01_qsm.html")] == ["mine"] * 2


@pytest.mark.slow
def test_a_cohort_at_a_url(cohort, bucket):
    for name in ("dataset_description.json", "logs/sub-01_qsm.json", "logs/sub-06_qsm.json", "stores/sub-01"):
        bucket.files.put(str(cohort / name), f"{bucket.name}/out/{name}", recursive=True)
    assert str(distrecon.report(f"{bucket.url}/out", quiet=True)) == f"{bucket.url}/out/index.html"
    assert b'href="reports/sub-01_qsm.html"' in bucket.files.cat(f"{bucket.name}/out/index.html")
    assert b'href="../index.html"' in bucket.files.cat(f"{bucket.name}/out/reports/sub-01_qsm.html")


def test_robust_scores_are_scipy_s_and_no_trifle_is_an_outlier():
    values = np.random.default_rng(0).normal(size=41)
    expected = (values - np.median(values)) / scipy.stats.median_abs_deviation(values, scale="normal")
    assert robust_z(values, 0) == pytest.approx(expected, rel=1e-4)
    assert robust_z(np.array([5, 5, 5, 5, 5.01, 9]), 0.1) == pytest.approx([0, 0, 0, 0, 0.1, 40])


def test_a_hundred_subjects_of_two_protocols(cohort, page, tmp_path):
    summary, entries = read_summary(cohort / "reports/sub-01_qsm.html"), []
    for number, value in enumerate(np.random.default_rng(0).uniform(20, 24, 110)):
        fast = number >= 100
        metrics = [Metric("SD of χ", value + 30 * fast + 9 * (number in (17, 104)), "ppb", 1)]
        own = summary._replace(metrics=metrics)
        entries.append(
            Entry(
                f"sub-{number}_ses-1", "qsm", "QSM", "acq-fast " * fast + "MEGRE", "done", link=f"{number}", summary=own
            )
        )
    write_index(entries, tmp_path / "index.html", "study")
    page.goto((tmp_path / "index.html").as_uri())
    assert page.locator("tr.flagged th a").all_inner_texts() == ["sub-17", "sub-104"]
    assert page.locator(".gallery a").count() == 110
    assert page.locator("svg a:has(circle.far)").first.get_attribute("href") == "17"
    assert (tmp_path / "index.html").stat().st_size < 2e6
