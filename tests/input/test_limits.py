"""Input past a limit is refused within the caps of `capped`: a few seconds, and a gigabyte."""

import gzip
import json
import math
import os
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest

import distrecon
from distrecon.io import limits

from .scans import scan_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps a cap on memory")
ROOT = Path(__file__).parents[2]
FACTS = ["--echo-times", 5, "--field-strength", 3]
MRS = {"SpectrometerFrequency": [123.25], "ResonantNucleus": ["1H"]}


def zeros(path, shape, dtype="u1", extension=None, offset=None):
    """A sound file of any size that takes little room: a sparse one, or gzip members that are all the same."""
    header, content = nib.Nifti2Header(), b"" if extension is None else json.dumps(extension).encode()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape)
    header.set_sform(np.eye(4), 1)
    header["pixdim"][4] = 1 / 1250
    if content:
        content += bytes(-(len(content) + 8) % 16)
        content = struct.pack("=ii", len(content) + 8, 44) + content
    header["vox_offset"] = offset or 544 + len(content)
    start = header.binaryblock + bytes([bool(content), 0, 0, 0]) + content
    rest = int(header["vox_offset"]) - len(start) + math.prod(shape) * np.dtype(dtype).itemsize
    if path.suffix == ".gz":
        whole, left = divmod(rest, 2**24)
        member = gzip.compress(bytes(2**24), 6) if whole else b""
        path.write_bytes(gzip.compress(start + bytes(left), 1) + member * whole)
    else:
        path.write_bytes(start)
        os.truncate(path, len(start) + rest)
    return path


def text(path, content):
    path.write_text(content)
    return path


def saved(case, folder):
    return scan_for(case).save(folder)


def pair(folder, shape, dtype="u1"):
    return ["--mag", zeros(folder / "a.nii.gz", shape, dtype), "--phase", zeros(folder / "b.nii.gz", shape, dtype)]


def tables(folder):
    files = saved("dsi", folder).files
    return ["--bval", files["bval"][0], "--bvec", files["bvec"][0]]


def echo_files(folder, count):
    first = zeros(folder / "scan_e1.nii", (2, 2, 2))
    for echo in range(2, count + 1):
        os.link(first, folder / f"scan_e{echo}.nii")
    return folder


def crowded(folder):
    """Names are quicker to make than files."""
    for number in range(limits.SEARCHED.most + 1):
        first = folder / str(number - number % 20_000)
        os.link(first, folder / str(number)) if number % 20_000 else first.touch()
    return folder


def with_sidecar(folder, content):
    scan = saved("t2", folder)
    text(next(scan.folder.glob("*.json")), content)
    return scan.flags()


def kspace(old, new):
    def command(folder):
        distrecon.simulate("tgv", folder / "scan", shape=(16, 16, 1), coils=1, acceleration=8)
        with h5py.File(next(folder.glob("scan/*.h5")), "r+") as raw:
            raw["dataset/xml"][0] = raw["dataset/xml"][0].replace(old, new)
        return ["tgv", folder / "scan"]

    return command


def with_bval(content):
    return lambda f: [*saved("dsi", f).flags(), "--bval", text(f / "a.bval", content())]


def pipeline(variables):
    steps = {"qsm": {"source": "${a}", "output": "a.zarr"}}
    return lambda f: ["run", text(f / "a.yaml", json.dumps({"format": 1, "variables": variables, "steps": steps}))]


def many_extensions(folder):
    image = nib.Nifti1Image(np.zeros((2, 2, 1, 256), "c8"), np.eye(4))
    image.header.extensions.extend(nib.nifti1.Nifti1Extension(6, b"a") for _ in range(1025))
    image.to_filename(folder / "a.nii")
    return ["lipid", folder / "a.nii"]


def nested(levels):
    return {"User": nested(levels - 1)} if levels else {}


def over(limit):
    return f"{limit.what} are over the limit of {limit.most:,}"


def with_flags(case, *flags):
    return lambda f: [*saved(case, f).flags(), *flags]


def tracked(folder):
    saved("dsi", folder).run(output=folder / "dsi.zarr")
    return ["track", folder / "dsi.zarr", "--seeds", 10**9]


HUGE, TOO_LARGE = 10**30, r"\.nii\.gz: checking a scan of .* takes about .* of memory"
# By name: the command for a folder, and what its refusal says.
LIMITS = {
    "voxels": (lambda f: ["convert", zeros(f / "a.nii.gz", (1024, 1024, 513))], "limit of 536,870,912 voxels"),
    "values": (lambda f: ["convert", zeros(f / "a.nii", (512, 512, 512, 2049))], over(limits.VALUES)),
    "frames": (lambda f: ["qsm", *pair(f, (8, 8, 8, 2**16 + 1)), *FACTS], over(limits.FRAMES)),
    "frames of a field": (
        lambda f: ["qsm", "--local-field", zeros(f / "a.nii", (1, 1, 1, 10**9))],
        over(limits.FRAMES),
    ),
    "frames to convert": (lambda f: ["convert", zeros(f / "a.nii.gz", (1, 1, 1, 10**9))], over(limits.FRAMES)),
    "echoes": (lambda f: ["qsm", *pair(f, (2, 2, 2, 2, 2049))], over(limits.ECHOES)),
    "spin echoes": (
        lambda f: ["t2", zeros(f / "a.nii.gz", (1, 1, 1, 10**9)), "--echo-spacing", 7],
        over(limits.ECHOES),
    ),
    "files of echoes": (lambda f: ["convert", echo_files(f, 2049)], over(limits.ECHOES)),
    "files of spin echoes": (lambda f: ["t2", echo_files(f, 2049)], over(limits.ECHOES)),
    "files named": (lambda f: ["qsm", *(f"{n}.nii" for n in range(8193))], over(limits.FILES)),
    "entries": (lambda f: ["qsm", crowded(f)], over(limits.SEARCHED)),
    **{
        f"volumes for {command}": (
            lambda f, command=command: [command, zeros(f / "a.nii.gz", (2, 2, 2, 10**7)), *tables(f)],
            over(limits.DIFFUSION_VOLUMES),
        )
        for command in ("dsi", "dsi-train", "tgv")
    },
    "scans to train on": (lambda f: ["dsi-train", *[saved("dsi", f).file] * 1025], over(limits.TRAINING_SCANS)),
    **{
        f"{limit.what} for {command}": (
            lambda f, command=command, shape=shape: [command, zeros(f / "a.nii.gz", shape, "c8", MRS)],
            over(limit),
        )
        for command in ("lipid", "convert")
        for limit, shape in ((limits.FID_POINTS, (2, 2, 1, 10**7)), (limits.TRANSIENTS, (2, 2, 1, 256, 300, 300)))
    },
    "inflating in qsm": (lambda f: ["qsm", *pair(f, (800, 800, 800)), *FACTS], TOO_LARGE),
    "inflating field": (lambda f: ["qsm", "--local-field", zeros(f / "a.nii.gz", (800, 800, 800))], TOO_LARGE),
    "inflating in convert": (lambda f: ["convert", zeros(f / "a.nii.gz", (800, 800, 800), "f4")], TOO_LARGE),
    "inflating in t2": (lambda f: ["t2", zeros(f / "a.nii.gz", (600, 600, 600, 8)), "--echo-spacing", 7], TOO_LARGE),
    "inflating in dsi": (lambda f: ["dsi", zeros(f / "a.nii.gz", (550, 550, 550, 123)), *tables(f)], TOO_LARGE),
    "inflating in lipid": (lambda f: ["lipid", zeros(f / "a.nii.gz", (220, 220, 220, 128), "c8", MRS)], TOO_LARGE),
    "inflating mask": (
        lambda f: [*saved("t2", f).flags(), "--mask", zeros(f / "a.nii.gz", (800, 800, 800), "f8")],
        "a.nii.gz: not on the scan's grid",
    ),
    "header": (lambda f: ["lipid", zeros(f / "a.nii.gz", (2, 2, 1, 256), "c8", MRS, 2**32)], "a.nii.gz: .*16 MiB"),
    "nesting in a header": (
        lambda f: ["lipid", zeros(f / "a.nii", (2, 2, 1, 256), "c8", MRS | nested(70))],
        "nested more than 64",
    ),
    "sidecar": (lambda f: with_sidecar(f, " " * 2**24 + "{}"), "json: over the limit of 16 MiB"),
    "nesting in a sidecar": (lambda f: with_sidecar(f, "[" * 10**5), "json: .*nested"),
    "table": (lambda f: [*saved("dsi", f).flags(), "--bval", zeros(f / "a.bval", (2**32,))], "bval: over the limit"),
    "YAML": (lambda f: ["run", text(f / "a.yaml", "a: b\n" * 10**6)], "a.yaml: over the limit of 262,144"),
    "nesting in YAML": (lambda f: ["run", text(f / "a.yaml", "[" * 10**5)], "a.yaml: .*nest"),
    "--bmax": (with_flags("dsi", "--bmax", 10**6), "the limits are 1.7 and 12"),
    "--pad": (with_flags("qsm", "--pad", 1025), "--pad .*1024"),
    "--pad in memory": (with_flags("qsm", "--pad", 1024), "does not fit in a worker"),
    "--radius": (with_flags("qsm", "--radius", 1e9), "--radius .*1000"),
    "--n-t2": (with_flags("t2", "--n-t2", 10**6), "--n-t2 .*200"),
    "--sh-order": (with_flags("dsi", "--sh-order", 1000), "--sh-order .*16"),
    "--peaks": (with_flags("dsi", "--peaks", 10**6), "--peaks .*10"),
    "--atoms": (with_flags("dsi-train", "--atoms", 10**6), "--atoms .*16384"),
    "--voxels": (with_flags("dsi-train", "--voxels", 10**9), "--voxels .*1000000"),
    "--iterations": (with_flags("dsi", "--method", "focuss", "--iterations", HUGE), "--iterations .*2147483647"),
    "--max-iterations": (
        with_flags("t2", "--spatial", "l1", "--max-iterations", HUGE),
        "--max-iterations .*2147483647",
    ),
    "--seeds": (tracked, over(limits.SEEDS)),
    "phantom's frames": (lambda f: ["simulate", "qsm", "--frames", HUGE], "--frames .*65536"),
    "phantom's voxels": (lambda f: ["simulate", "dsi", "--shape", 999, 999, 999], "--shape: a phantom has at most"),
    "phantom's values": (lambda f: ["simulate", "t2", "--shape", 999, 999, 999], "--shape: a phantom has at most"),
    "ISMRMRD matrix": (kspace(b"<y>16</y>", b"<y>60000</y>"), r"\.h5: .*over the limit of 4096"),
    "ISMRMRD header": (kspace(b"<encoding>", b" " * 2**22 + b"<encoding>"), r"\.h5: .*over the limit of 4 MiB"),
    "extensions": (many_extensions, "a.nii: .*over the limit of 1024 extensions"),
    "lists in a sidecar": (lambda f: with_sidecar(f, '{"a": [' + "[]," * 10**6 + "[]]}"), "limit of 524,288 lists"),
    "numbers in a table": (with_bval(lambda: "0 " * 10**6), "a.bval: .*limit of 300,000 numbers"),
    "a value in YAML": (pipeline({"a": "b" * 5000}), "a.yaml: .*4,?096"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    root, commands = tmp_path_factory.mktemp("limits"), {}
    for number, (name, (command, _)) in enumerate(LIMITS.items()):
        (folder := root / str(number)).mkdir()
        words = command(folder)
        output = {"run": [], "track": ["-o", root / "out/a.tck"]}.get(words[0], ["-o", root / f"out/{number}"])
        commands[name] = [str(word) for word in (*words, *output)]
    (root / "out").mkdir()
    listed = text(root / "commands.json", json.dumps(commands))
    # Each thread takes address space, so on a large machine the libraries alone would pass the cap.
    threads = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    driver = [sys.executable, "-m", "tests.input.capped", listed]
    found = json.loads(subprocess.check_output(driver, cwd=ROOT, env=os.environ | threads))
    found["written"] = [path for path in (root / "out").rglob("*") if path.is_file()]
    shutil.rmtree(root)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_it_is_refused_within_the_caps(outcomes, name):
    code, message = outcomes[name]
    assert code == 2, message
    assert re.search(LIMITS[name][1], message), message


@pytest.mark.slow
def test_nothing_was_written(outcomes):
    assert not outcomes["written"]


def test_the_manual_gives_each_limit():
    page = (ROOT / "docs/input.md").read_text("utf-8")
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert re.search(rf"\| {limit.what}[^|]*\| {limit.most:,}\b", page), limit
