import os
from pathlib import Path

import nibabel as nib
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import distrecon
from distrecon import InputError
from distrecon.io.text.yaml import parse_yaml

from ..helpers import snapshot

PIPELINES = Path(__file__).parents[2] / "pipelines"
TEXT = """\
# A comment, with é.
format: 1
variables:
  scan: {scan}
  out: {out}
steps:
  raw:
    command: convert
    source: ${{scan}}
    output: ${{out}}/raw.zarr
  qsm:
    source: ${{out}}/raw.zarr
    output: ${{out}}/chi.zarr
    method: l2
    lambda: 1e-3
    max-iterations: 010
    save: [local_field]
"""


@pytest.fixture
def pipeline(small, tmp_path):
    (tmp_path / "run.yaml").write_text(TEXT.format(scan=small.folder, out=tmp_path / "out"), "utf-8")
    return tmp_path / "run.yaml"


def test_steps_give_what_their_commands_give_and_are_not_done_twice(pipeline, small, tmp_path, cli):
    results = distrecon.run(pipeline, quiet=True)
    expected = distrecon.qsm(small.folder, method="l2", lambda_=0.001, save="local_field", quiet=True)
    xr.testing.assert_equal(results["qsm"], expected)
    assert results["qsm"].attrs["settings"]["max_iterations"] == 10

    before = snapshot(tmp_path / "out")
    assert cli("run", pipeline).err.count("is already complete") == 2
    assert "--overwrite" in cli("run", pipeline, "--set", "qsm.lambda=0.01").err
    assert snapshot(tmp_path / "out") == before
    assert cli("run", pipeline, "--set", "qsm.lambda=0.01", "--overwrite").code == 0
    assert xr.open_zarr(tmp_path / "out/chi.zarr").attrs["settings"]["lambda"] == 0.01


def test_changes_are_text_and_reach_every_part(pipeline):
    out = "a: b #c $(d) ${scan}x $$"
    flags = [f"out={out}", "steps.qsm.max_iterations=7", "qsm.save=[total_field]", "qsm.method=", "cluster.workers=1"]
    outline = distrecon.run(pipeline, set=flags, dry_run=True)
    qsm = outline.steps["qsm"]
    assert qsm["output"] == f"a: b #c $(d) {outline.steps['raw']['source']}x $/chi.zarr"
    assert (qsm["max_iterations"], qsm["save"], "method" in qsm) == ("7", ["total_field"], False)
    assert outline.cluster == {"workers": 1}
    assert distrecon.run(pipeline, set={"qsm": {"lambda_": 2}}, dry_run=True).steps["qsm"]["lambda_"] == 2
    on_slurm = {"set": {"cluster.slurm.interface": "ib0", "cluster.slurm.walltime": "1:30:00"}, "dry_run": True}
    assert distrecon.run(pipeline, **on_slurm).cluster["walltime"] == "1:30:00"
    assert distrecon.run(pipeline, **on_slurm, workers=3).cluster == {"workers": 3}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_windows_saves_them(pipeline, encoding):
    clean = distrecon.run(pipeline, dry_run=True)
    pipeline.write_bytes(pipeline.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert distrecon.run(pipeline, dry_run=True) == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format: 1", "", "format: 1"),
        ("format: 1", "format: 2", "knows format 1"),
        ("steps:", "step:", "did you mean 'steps'"),
        ("  qsm:", "  qms:", "did you mean 'qsm'"),
        ("method:", "metod:", "step qsm: unknown setting 'metod'; did you mean 'method'"),
        ("method: l2", "method: l3", "step qsm: --method 'l3'"),
        ("method: l2", "method: {a: b}", "method should be a value"),
        ("method: l2", "lambda: 2", "line 15: 'lambda' is given twice"),
        ("method: l2", "max_iterations: 2", "two spellings"),
        ("method: l2", "mask: none.nii", "mask: none.nii does not exist"),
        ("method: l2", "mask: ${HOME}", "unknown variable 'HOME'"),
        ("method: l2", "method: !!python/object/apply:os.getcwd []", "line 14: tags are not read"),
        ("method: l2", "method: [&a [x], *a]", "aliases are not read"),
        ("method: l2", "method: " + "[" * 1000, "nest"),
        ("    method", "\tmethod", "line 14: not valid YAML"),
        ("chi.zarr", "raw.zarr", "its output is that of step raw"),
        ("    output: ${out}/chi.zarr\n", "", "output is missing"),
        ("steps:", "cluster: {slurm: {cores: 2}}\nsteps:", "cluster: name the network interface"),
        ("steps:", "cluster: {slurn: {}}\nsteps:", "did you mean 'slurm'"),
        ("steps:", "  a: " + "x" * 99 + "\n  b: " + "${a}" * 99 + "\nsteps:", "over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_anywhere_is_found_before_any_work(pipeline, tmp_path, cli, old, new, cause):
    pipeline.write_text(pipeline.read_text("utf-8").replace(old, new), "utf-8")
    run = cli("run", pipeline)
    assert run.code == 2
    assert run.err.startswith(f"distrecon: error: {pipeline}: ")
    assert cause in run.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("scna=x", "did you mean 'scan'"),
        ("t2.reg=gcv", "unknown step 't2'"),
        ("scan", "KEY=VALUE"),
        ("out=", "--set out"),
    ],
)
def test_mistaken_changes(pipeline, change, cause):
    with pytest.raises(InputError, match=cause):
        distrecon.run(pipeline, set=change)


@given(st.text("ab:-?[]{},&*!|>'\"#%\\U0 \n\t\0é", max_size=30))
def test_any_text_is_read_or_refused_by_name(text):
    try:
        assert isinstance(parse_yaml(text, "file"), dict | list | str | None)
    except InputError as error:
        assert str(error).startswith("file: ")


def test_the_manuals_example_runs(small, tmp_path):
    example = (PIPELINES.parent / "docs/pipelines.md").read_text("utf-8").split("```yaml\n")[1].split("```")[0]
    (tmp_path / "run.yaml").write_text(example)
    results = distrecon.run(tmp_path / "run.yaml", set={"scan": small.folder, "out": tmp_path}, quiet=True)
    xr.testing.assert_equal(results["qsm"], small.result)
    assert "local_field" in results["closed-form"]


SHIPPED = {
    "dsi-whole-brain": ("dsi", "fa"),
    "qsm-gre": ("qsm", "local_field"),
    "qsm-sms-epi": ("series", "chi_mean"),
    "t2-multislice": ("t2", "mwf"),
    "mrsi": ("lipid", "fid"),
    "tgv": ("tgv", "fa"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({path.stem for path in PIPELINES.iterdir()} - {"cohort-slurm"}))
def test_the_shipped_pipelines_run(name, phantoms, series, tmp_path, cli):
    kind, array = SHIPPED[name]
    scan = series.folder if kind == "series" else phantoms(kind)
    run = cli("run", PIPELINES / f"{name}.yaml", "--set", f"scan={scan}", f"out={tmp_path}")
    assert run.code == 0, run.err
    (path,) = tmp_path.glob(f"*/{array}.nii.gz")
    assert abs(nib.load(path).dataobj[...]).max() > 0


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (["a: [" + "x, " * 999 + "x]", *(f"b{i}: ${{a}}" for i in range(100))], "limit of 100,000 values"),
        (["a: " + "x" * 4000, "b: " + "${a}" * 60_000], "limit of 8,388,608 characters"),
    ],
    ids=["values", "characters"],
)
def test_variables_cannot_fill_the_memory(pipeline, variables, cause):
    lines = "".join(f"  {line}\n" for line in variables)
    pipeline.write_text(pipeline.read_text("utf-8").replace("steps:", f"{lines}steps:"), "utf-8")
    with pytest.raises(InputError, match=cause):
        distrecon.run(pipeline, dry_run=True)


def test_each_of_many_steps_is_looked_up_once(tmp_path, monkeypatch):
    steps = "".join(f"  s{i}: {{command: convert, source: s{i - 1}, output: s{i}}}\n" for i in range(300))
    (tmp_path / "run.yaml").write_text(f"format: 1\nsteps:\n{steps}")
    (tmp_path / "s-1").touch()
    monkeypatch.chdir(tmp_path)
    calls, realpath = [], os.path.realpath
    monkeypatch.setattr(os.path, "realpath", lambda path, **more: calls.append(path) or realpath(path, **more))
    assert len(distrecon.run("run.yaml", dry_run=True).steps) == 300
    assert len(calls) < 3 * 300
