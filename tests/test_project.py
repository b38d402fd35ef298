"""The docs are current and their examples run, and imports keep their direction."""

import ast
import re
from pathlib import Path

import pytest

from distrecon.cli.reference import reference

ROOT = Path(__file__).parents[1]
LAYERS = ["cli", "api", "workflow", "families", "engine", "io", "numerics"]


def test_the_reference_is_current():
    assert (ROOT / "docs/reference.md").read_text("utf-8") == reference(), "run make reference"


def run_examples(page):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL):
        exec(example, names)
    return names


def test_the_examples_in_the_qsm_page_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("qsm.md")
    assert names["np"].corrcoef(names["chi"].ravel(), names["result"].chi.values.ravel())[0, 1] > 0.9


def test_the_example_in_the_dsi_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples("dsi.md")
    assert 5 < float(capsys.readouterr().out.split()[0]) < 15


@pytest.mark.parametrize("layer", LAYERS[2:])
def test_imports_point_down(layer):
    paths = list((ROOT / "distrecon" / layer).rglob("*.py"))
    assert paths
    above = tuple(f"distrecon.{name}" for name in LAYERS[: LAYERS.index(layer)])
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not (node.module or "").startswith(above), path
