"""Damaged tables, sidecars, YAML, pipelines, `--set`, names and times."""

import io
import json
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import distrecon
from distrecon import InputError
from distrecon.io.bids.dataset import find_scans
from distrecon.io.bids.names import echo_order, parse_name
from distrecon.io.scan.choice import choose_scan
from distrecon.io.scan.echoes import open_scan
from distrecon.io.scan.gradients import read_table
from distrecon.io.text.numbers import read_numbers
from distrecon.io.text.yaml import parse_yaml
from distrecon.settings import ScanInputs
from distrecon.storage import as_path, check_writable, is_same
from distrecon.workflow.cohort.derivatives import Derivative

from ..helpers import save, sources
from .mutations import ODD_NUMBERS, ODD_TEXTS, ODD_VALUES, altered, fuzz, read_or_refused, spliced

MARKS = [*" \t\n\r,;.-+e#%\"'\0\ufeff\xa0\x85−é_", "nan", "inf", "1e999", "٣", "9" * 400]
UNITS = {"": 1, "ms": 1, " MS": 1, "s": 1e3, " sec": 1e3, "us": 1e-3, "\u00b5s": 1e-3, "\u03bcs": 1e-3}
YAML_MARKS = [*MARKS, *":[]{}&*!|>?~\\$", ": ", "- ", "---", "${out}", "${", "\\U99999999", "\\ud800", "%YAML 1.1\n"]


def encoded(random, text):
    return text.encode(random.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")


@fuzz(400)
def test_gradient_tables(tmp_path, random):
    texts = ["0 1000 2000 2000.5\n", "0 1 0 0.8\n0 0 -0.6 0.6\n0 0 0.8 0\n"]
    texts[which] = spliced(random, texts[which := random.randrange(2)], MARKS)
    paths = [tmp_path / "a.bval", tmp_path / "a.bvec"]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(encoded(random, text) if path == paths[which] and not text.isascii() else text.encode())
    with read_or_refused("a.bv", InputError):
        numbers, theirs = read_numbers(paths[which]), None
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            theirs = np.loadtxt(io.StringIO(texts[which], None), ndmin=2)
        if theirs is not None:
            np.testing.assert_array_equal(numbers, theirs)
        table = read_table(*paths)
        lengths = np.linalg.norm(table.vectors, axis=1)
        assert np.isfinite(table.b_values).all() and np.allclose(lengths[table.weighted], 1)


@fuzz(250)
def test_sidecars(tmp_path, random):
    if not (image := tmp_path / "a.nii").exists():
        save(image, np.ones((2, 2, 2, 2), "f4"))
    clean = {"EchoTime": [0.004, 0.008], "MagneticFieldStrength": 3, "ImagingFrequency": 123.2, "RepetitionTime": 2}
    text = json.dumps(altered(random, clean)) if random.random() < 0.6 else spliced(random, json.dumps(clean), MARKS)
    (tmp_path / "a.json").write_bytes(encoded(random, text))
    with read_or_refused("a.", InputError):
        scan = open_scan(ScanInputs(mag=image))
        facts = [*scan.echo_times_ms, scan.field_strength_t or 1, scan.repetition_time_s or 1]
        assert all(0 < fact < np.inf for fact in facts)
        if '"EchoTime": [0.004, 0.008]' in text and text.isascii():
            assert scan.echo_times_ms == (4, 8)


WORDS = st.text(st.characters(codec="utf-8", exclude_characters="\xa0\ufffd\x85\u2028\u2029"), max_size=8)
TREES = st.recursive(WORDS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3))


@settings(max_examples=100)
@given(TREES, st.booleans())
def test_what_pyyaml_writes_is_read_back(tree, in_brackets):
    assert parse_yaml(yaml.safe_dump(tree, default_flow_style=in_brackets, allow_unicode=True), "file") == tree


PIPELINE = {
    "format": 1,
    "variables": {"scan": "scan", "out": "out", "kept": ["local_field"]},
    "cluster": {"slurm": {"interface": "ib0", "cores": 2, "walltime": "1:30:00", "memory": "4 GB"}},
    "steps": {
        "qsm": {"source": ["${scan}"], "output": "${out}/a", "nifti": "${out}", "save": "${kept}", "lambda": "1e-3"},
        "t2": {"source": "scan", "output": "b", "t2-range": [10, "2s"], "echo-spacing": 8, "mask": "out/mask.nii.gz"},
        "dsi": {"source": "scan", "output": "c", "bval": "scan", "model": "b", "bmax": 4000},
        "track": {"store": "c", "output": "a.tck"},
        "cohort": {"command": "bids", "dataset": "scan", "output": "d", "set": {"qsm": {"method": "l2"}}},
    },
}


@pytest.fixture
def pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").mkdir()
    Path("run.yaml").write_text(yaml.safe_dump(PIPELINE, sort_keys=False))
    assert len(distrecon.run("run.yaml", dry_run=True).steps) == 5
    return Path("run.yaml")


@fuzz(200)
def test_pipeline_files(pipeline, random):
    if random.random() < 0.6:
        text = yaml.safe_dump(altered(random, PIPELINE), sort_keys=False)
    else:
        text = spliced(random, yaml.safe_dump(PIPELINE, sort_keys=False), YAML_MARKS)
    pipeline.write_bytes(encoded(random, text))
    with read_or_refused("run.yaml: ", InputError):
        assert str(distrecon.run(pipeline, dry_run=True))


@fuzz(150)
def test_set(pipeline, random):
    keys = ["scan", "out", "kept", "qsm.lambda", "qsm.source", "qsm.nifti", "t2.t2-range", "steps.dsi", "dsi.bval"]
    keys += ["cluster.workers", "cluster.slurm", "cluster.slurm.memory", "cohort.set", "cohort.set.t2.reg", "a." * 2000]
    keys += ["cohort.set.dsi.bval", "cohort.methods", "track.store", "t2.command", "qsm.a" + ".a" * 2000]
    key, value = random.choice(keys), random.choice(ODD_VALUES)
    typed = f"{key}={random.choice([value, '[a, b]', '[[1]]', '[{a: b}]', '[~]', '${kept}', '~none/x'])}"
    with read_or_refused("", InputError):
        change = random.choice([{key: value}, typed, spliced(random, typed, YAML_MARKS)])
        assert str(distrecon.run(pipeline, set=change, dry_run=True))


@fuzz(300)
def test_times_with_units(random):
    number, (unit, in_ms) = random.uniform(0.001, 900), random.choice([*UNITS.items()])
    text = random.choice(["{!r}", "{:.17e}", " {!r} "]).format(number) + unit
    assert ScanInputs.take({"echo_times": text}).echo_times[0] == pytest.approx(number * in_ms, abs=1e-9)
    with read_or_refused("--echo-times", InputError):
        odd = random.choice([spliced(random, text, MARKS), f"{random.choice(ODD_NUMBERS)}{unit}"])
        assert 0 < ScanInputs.take({"echo_times": odd}).echo_times[0] < np.inf


NAME_WORDS = ["sub-1", "sub-", "task-a", "echo-1", "echo-02", "echo-", "e2", "e99999", "e٣", "part-mag", "part-phase"]
NAME_WORDS += [
    "part-",
    "ph",
    "phase",
    "real",
    "imag",
    "MEGRE",
    "bold",
    "mrsi",
    "dwi",
    "",
    ".",
    "é [x]*",
    "\udcff",
    "9" * 30,
]


def some_names(random):
    words = (random.choices(NAME_WORDS, k=random.randrange(1, 5)) for _ in range(random.randrange(1, 6)))
    return sorted({"_".join(name) + random.choice([".nii", ".nii.gz", ".NII"]) for name in words})


@fuzz(300)
def test_file_names(random):
    paths = [Path("folder", name) for name in some_names(random)]
    assert sorted(echo_order(paths)) == list(range(len(paths)))
    with read_or_refused("folder", InputError):
        for part, files in choose_scan(paths, "folder").items():
            assert {parse_name(path).part or "mag" for path in files} == {part}


@fuzz(60)
def test_names_in_a_dataset(tmp_path_factory, random):
    root = tmp_path_factory.mktemp("dataset")
    (root / "dataset_description.json").touch()
    (folder := root / "sub-1" / random.choice(["anat", "func", "ses-1/mrs"])).mkdir(parents=True)
    for name in (names := [f"sub-1{random.choice('_.')}{name}" for name in some_names(random)]):
        (folder / name).touch()
    scans = find_scans(root)
    found = [name for scan in scans for files in scan.parts.values() for name in files]
    assert sorted(found) == sorted(name for name in set(names) if not name.endswith(".NII"))
    for scan in scans:
        assert set(sources("qsm", scan)) <= set(names)
        assert Derivative("out", scan, "qsm").path("chi").parent == Path("out", folder.relative_to(root))


@fuzz(200)
def test_paths(tmp_path, monkeypatch, random):
    monkeypatch.chdir(tmp_path)
    text = re.sub(
        ":/+", "", spliced(random, "folder/a b.nii", [*ODD_TEXTS, "~", "~none", "/", "..", "\udcff", "a/" * 3000])
    )
    with read_or_refused("", InputError):
        path = as_path(text)
        assert is_same(path, text) and isinstance(path.exists(), bool)
        check_writable(path)
