"""The manual's examples run as a reader would type them, and its links and flags exist."""

import argparse
import glob
import re
import shlex
import shutil
from pathlib import Path

import nbformat
import nibabel as nib
import numpy as np
import pytest

import distrecon
from distrecon.cli.parser import build_parser

from .helpers import save

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
# The demos are slow, and have tests of their own. The rest would wait for a reader, or for a scheduler elsewhere.
ONLY_PARSED = re.compile(r"^distrecon demo|--watch|--scheduler |--dashboard")
# What the Python examples of a page must have computed, from their variables.
EXPECTED = {
    "tutorial.md": lambda means, **_: means.shape[0] == 5 and (abs(means["Pallidum"] - 0.18) < 0.04).all(),
    "qsm.md": lambda chi, result, **_: np.corrcoef(chi.ravel(), result.chi.values.ravel())[0, 1] > 0.9,
    "dsi.md": lambda result, **_: 5 < result.error_pdf.where(result.mask).mean() < 15,
    "t2.md": lambda wider, result, **_: wider.mean() > result.mwf.mean() > 0,
    "lipid.md": lambda ppm, spectrum, **_: abs(ppm[spectrum.argmax()] - 2.01) < 0.1,
    "tgv.md": lambda smoother, result, **_: smoother.gfa.mean() < result.gfa.mean(),
}


def each(paths):
    return pytest.mark.parametrize("page", paths, ids=lambda path: path.name)


def text_of(page):
    if page.suffix == ".ipynb":
        return "\n".join(cell.source for cell in nbformat.read(page, 4).cells if cell.cell_type == "markdown")
    return page.read_text("utf-8")


def prose_of(page):
    return FENCE.sub("", text_of(page))


def commands(script):
    return [line.strip() for line in script.replace("\\\n", "").splitlines() if line.strip().startswith("distrecon ")]


def arguments(line):
    words = shlex.split(line, comments=True)[1:]
    words = words[: words.index("&")] if "&" in words else words
    return [name for word in words for name in sorted(glob.glob(word)) or [word]]  # noqa: PTH207


@pytest.fixture(scope="module")
def scans(tmp_path_factory, phantoms):
    """Small phantoms, under the names that the examples use."""
    root = tmp_path_factory.mktemp("manual")
    qsm, dsi, t2, lipid, tgv = (phantoms(kind) for kind in ("qsm", "dsi", "t2", "lipid", "tgv"))

    def copy(folder, pattern, target, old, new):
        target.mkdir(parents=True, exist_ok=True)
        for file in folder.glob(pattern):
            shutil.copy(file, target / file.name.replace(old, new))

    def join(folder, pattern, name):
        files = sorted(folder.glob(pattern), key=lambda file: int(re.search(r"echo-(\d+)", file.name)[1]))
        save(root / name, np.stack([nib.load(file).dataobj for file in files], -1), nib.load(files[0]).affine)

    for subject in ("sub-01", "study/sub-01", "study/sub-02"):
        for datatype, folder in (("anat", qsm), ("anat", t2), ("dwi", dsi)):
            copy(folder, "sub-*", root / subject / datatype, "sub-phantom", Path(subject).name)
    (root / "study/dataset_description.json").write_text('{"Name": "phantoms", "BIDSVersion": "1.10.0"}')
    for subject in ("sub-01", "sub-02"):
        copy(qsm / "truth", "brain*", root / "study/derivatives/masks" / subject, "brain", f"{subject}_mask")
        copy(qsm / "truth", "labels*", root / "study/derivatives/labels" / subject, "labels", f"{subject}_dseg")
    copy(qsm / "truth", "labels*", root, "labels", "sub-01_dseg")
    copy(dsi, "sub-*", root, "phantom", "01")
    for seed in (1, 2):
        full = distrecon.simulate("dsi", tmp_path_factory.mktemp("full"), shape=(16, 16, 4), acceleration=1, seed=seed)
        copy(full, "sub-*", root, "sub-phantom_dwi", f"full-0{seed}")
    copy(tgv, "*.bv??", root, "sub-phantom_", "")
    copy(ROOT / "pipelines", "*.yaml", root / "pipelines", "", "")
    join(qsm, "*echo-[123]_part-mag*.gz", "Mag.nii")
    join(qsm, "*echo-[123]_part-phase*.gz", "Phase.nii")
    join(t2, "*.gz", "mese.nii.gz")
    for name, file in {
        "brain.nii.gz": t2 / "truth/mask.nii.gz",
        "csi.nii.gz": lipid / "csi.nii.gz",
        "csi_fine.nii.gz": lipid / "csi_high_res.nii.gz",
        "kspace.h5": tgv / "sub-phantom_dwi.h5",
        "body.nii.gz": tgv / "body_coil.nii.gz",
    }.items():
        shutil.copy(file, root / name)
    for name, array in {
        "field.nii": distrecon.qsm(qsm, method="l2", save="local_field", quiet=True).local_field,
        "scalp.nii.gz": distrecon.lipid(root / "csi.nii.gz", quiet=True).lipid_mask,
    }.items():
        save(root / name, array.values.astype(np.float32), np.array(array.affine))
    return root


def with_servers(example, request):
    """The example, aimed at the tests' own scheduler and object store where it names one."""
    if "cluster.json" in example:
        shutil.copy(request.getfixturevalue("cluster").file, "cluster.json")
    if "s3://" in example:
        bucket = request.getfixturevalue("bucket")
        for file in Path("sub-01/anat").glob("*MEGRE*"):
            bucket.files.put_file(str(file), f"{bucket.name}/{file}")
        return re.sub(r"s3://[\w.-]+", bucket.url, example)
    return example


def check_pipeline(text):
    """A whole file is run. A part of one is completed and checked, since it may ask for a Slurm cluster."""
    is_whole = text.startswith("format:")
    rest = "format: 1\nsteps: {qsm: {source: sub-01/anat, output: part.zarr}}\n"
    Path("example.yaml").write_text(text if is_whole else text + rest)
    distrecon.run("example.yaml", dry_run=not is_whole or "slurm" in text, quiet=True)


@pytest.mark.slow
@each([page for page in PAGES if FENCE.search(text_of(page))])
def test_the_examples_of_a_page_run_in_their_order(page, scans, tmp_path, monkeypatch, cli, request):
    monkeypatch.chdir(shutil.copytree(scans, tmp_path / "work"))
    names = {}
    for language, example in FENCE.findall(text_of(page)):
        assert language in ("python", "sh", "yaml", "json", "text"), "an example without a language goes untested"
        if language == "python":
            exec(with_servers(example, request), names)
        elif language == "yaml":
            check_pipeline(example)
        elif language == "sh":
            for line in commands(example):
                build_parser().parse_args(arguments(line))
                if not ONLY_PARSED.search(line):
                    run = cli(*arguments(with_servers(line, request)))
                    assert run.code == 0, f"{line}\n{run.err}"
    if page.name in EXPECTED:
        assert EXPECTED[page.name](**names)


@each(sorted(ROOT.glob("pipelines/*.yaml")))
def test_the_command_at_the_top_of_a_pipeline_names_that_file(page):
    (line,) = commands(text_of(page).replace("#", ""))
    assert ROOT / build_parser().parse_args(arguments(line)).pipeline == page


def flags_of(parser):
    flags = set(parser._option_string_actions)
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            flags = flags.union(*map(flags_of, action.choices.values()))
    return flags


@each(PAGES)
def test_the_flags_in_the_prose_exist(page):
    spans = [span for span in re.findall(r"`([^`]+)`", prose_of(page)) if span.startswith(("--", "distrecon "))]
    assert set(re.findall(r"--[a-z][\w-]*", " ".join(spans))) <= flags_of(build_parser())


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each([*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))])
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]+`", "", prose_of(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
