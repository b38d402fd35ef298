"""A whole session's export, written by pydicom, against the arrays that went into it."""

import gzip
import json
import shlex
import shutil
import subprocess
import sys
import tempfile
import zipfile
from types import SimpleNamespace

import dcm2niix
import nibabel as nib
import numpy as np
import pytest

import distrecon
from distrecon.io.scan.echoes import open_scan
from distrecon.settings import ScanInputs

from ..helpers import relative_error, save, save_bids, wait_until
from .exports import NAME, SECRETS, TO_LPS, as_stored, canonical, echo_tags, leaks, write_gre, write_series

TIMES = (3, 8, 13)
AFFINE = np.diag([4.0, 4, 4, 1])


def ball(seed=0, shape=(14, 12, 10)):
    """Three echoes of a ball in noise, small enough to be written many times."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    noise = np.random.default_rng(seed).normal(0, 0.01, (2, 3, *shape))
    signal = [(x**2 + y**2 + z**2 < 0.9) * np.exp(-t / 40 + 0.3j * t * (x + y * z)) for t in TIMES]
    return np.array(signal) + noise[0] + 1j * noise[1]


def assert_holds(scan, signal):
    magnitude, phase = as_stored(signal)
    found = [
        np.stack([canonical(v, scan.affine) for v in scan[n].transpose("echo", ...)]) for n in ("magnitude", "phase")
    ]
    np.testing.assert_array_equal(found[0], magnitude)
    np.testing.assert_allclose(found[1], phase * np.pi / 2048 - np.pi, atol=1e-5)
    assert list(scan.echo_time_ms) == list(TIMES)


@pytest.fixture(scope="module")
def session(tmp_path_factory, phantoms):
    """A localiser, gradient echoes, a field map, spin echoes, DSI, a derived image and stray files."""
    folder = tmp_path_factory.mktemp("session") / "an export; $(it's) é"
    deep = folder / NAME / "a/b/c/d/e/f/g/h/i/j"
    write_gre(deep, 5, ball(), AFFINE, echo_tags(TIMES))
    flat = np.full((1, 14, 12, 1), 100)
    planes = [{"ImageOrientationPatient": axes} for axes in ([1, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, -1])]
    write_series(folder, 1, [*flat, *flat], AFFINE, planes, time="100100", EchoTime=5)
    magnitude, phase = as_stored(ball(1))
    write_series(folder, 2, magnitude[:2], AFFINE, echo_tags((5, 7.5)), time="100500")
    write_series(folder, 3, phase[:1], AFFINE, echo_tags((5, 7.5))[1:], part="P", time="100500")
    write_series(folder, 7, magnitude[:1], AFFINE, echo_tags([3]), ImageType=["DERIVED", "PRIMARY", "M", "MNIP"])

    clean = tmp_path_factory.mktemp("clean")
    dwi = next(phantoms("dsi").glob("*.bval")).with_suffix(".nii.gz")
    share, times = np.random.default_rng(0).uniform(0.1, 0.3, (6, 5, 3, 1)), 10.0 * np.arange(1, 13)
    decays = share * np.exp(-times / 15) + (1 - share) * np.exp(-times / 70)
    images = {"t2": nib.Nifti1Image(decays, AFFINE), "dsi": nib.load(dwi)}
    whole = {name: np.rint(np.abs(i.get_fdata()) * 30000 / i.get_fdata().max()) for name, i in images.items()}
    files = {name: save(clean / f"{name}.nii", whole[name], image.affine) for name, image in images.items()}
    tags = echo_tags(times)
    write_series(
        folder, 8, np.moveaxis(whole["t2"], 3, 0), images["t2"].affine, tags, ScanningSequence="SE", time="102000"
    )
    tables = [shutil.copy(str(dwi).replace("nii.gz", end), clean / f"dsi.{end}") for end in ("bval", "bvec")]
    b_values, vectors = map(np.loadtxt, tables)
    axes = images["dsi"].affine[:3, :3] / nib.affines.voxel_sizes(images["dsi"].affine)
    vectors = TO_LPS[:3, :3] @ axes @ np.diag([-np.sign(np.linalg.det(axes)), 1, 1]) @ vectors
    tags = [
        {(0x19, 0x100C): ("IS", round(b)), (0x19, 0x100E): ("FD", vector.tolist()), "AcquisitionNumber": number}
        for number, (b, vector) in enumerate(zip(b_values, vectors.T, strict=True), 1)
    ]
    diffusion = {"ScanningSequence": "EP", "EchoTime": 90, "time": "103000", "InPlanePhaseEncodingDirection": "COL"}
    write_series(folder, 9, np.moveaxis(whole["dsi"], 3, 0), images["dsi"].affine, tags, **diffusion)
    (folder / f"{NAME}.txt").write_text(NAME * 40)
    (folder / "empty.dcm").touch()
    (folder / "loop").symlink_to(folder)
    save(folder / "stray.nii.gz", magnitude[0])
    return SimpleNamespace(folder=folder, **files)


@pytest.fixture
def gre(tmp_path):
    return write_gre(tmp_path / "gre", 5, ball(), AFFINE, echo_tags(TIMES))


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    """No test may leave a converted file behind."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert not list(folder.glob("distrecon-*"))


def test_the_map_is_that_of_the_same_values_as_nifti(small, tmp_path, cli):
    signal = small.magnitude * np.exp(1j * small.phase)
    folder = write_gre(tmp_path / "export", 11, signal, small.affine, echo_tags(small.times))
    expected = distrecon.qsm(
        save_bids(tmp_path / "clean", *as_stored(signal), small.affine, small.times), method="l2", quiet=True
    )
    out = tmp_path / "out"
    run = cli("qsm", folder, "-o", out / "chi.zarr", "--nifti", out / "maps", "--method", "l2")
    assert run.code == 0
    result = nib.load(out / "maps/chi.nii.gz")
    assert relative_error(canonical(result.dataobj, result.affine), canonical(expected.chi, small.affine)) < 0.01

    plan = distrecon.qsm(folder, out / "chi.zarr", method="l2", dry_run=True)
    assert plan.store == "nothing"
    assert plan.inputs[4]["name"] == f"{folder} (series 12, echo 2, phase)"
    distrecon.report(out / "chi.zarr", quiet=True)
    (out / "log").write_text(run.out + run.err + str(plan))
    (out / "inflated").write_bytes(gzip.decompress((out / "maps/chi.nii.gz").read_bytes()))
    assert not leaks(out)
    assert leaks(folder)
    assert "distrecon-" not in (out / "chi.zarr/zarr.json").read_text()


@pytest.mark.slow
def test_inspect_offers_commands_that_run(session, cli, tmp_path, monkeypatch):
    run = cli("inspect", session.folder, "--json")
    assert not any(secret.decode() in run.out + run.err for secret in SECRETS)
    rows = json.loads(run.out)
    assert all(bool(row["command"]) != bool(row["reason"]) for row in rows)
    commands = {tuple(row["series"]): row["command"] for row in rows}
    methods = {series: command and command.split()[1] for series, command in commands.items()}
    assert methods == {(): None, (1,): None, (2, 3): None, (5, 6): "qsm", (7,): None, (8,): "t2", (9,): "dsi"}

    monkeypatch.chdir(tmp_path)
    for series in ((8,), (9,)):
        echoed = subprocess.check_output(["sh", "-c", f"printf '%s\\0' {commands[series]}"], text=True).split("\0")
        assert echoed[:-1] == shlex.split(commands[series])
        assert cli(*echoed[1:-1]).code == 0
    for method, names in (("t2", ["mwf"]), ("dsi", ["gfa", "odf_sh"])):
        # Without --series, each command finds its own scan, and so its store.
        result = getattr(distrecon, method)(session.folder, f"{method}.zarr", quiet=True)
        more = {"echo_spacing": 10} if method == "t2" else {}
        expected = getattr(distrecon, method)(getattr(session, method), quiet=True, **more)
        for name in names:
            ours, theirs = (np.nan_to_num(canonical(each[name], each.affine)) for each in (result, expected))
            assert relative_error(ours, theirs) < 0.01
    assert distrecon.tgv(session.folder, dry_run=True).inputs[0]["name"].endswith("(series 9)")


def test_a_converted_diffusion_scan_keeps_its_table(session, tmp_path):
    distrecon.convert(session.folder, tmp_path / "raw.zarr", series=9, quiet=True)
    plans = [distrecon.dsi(source, dry_run=True) for source in (tmp_path / "raw.zarr", session.folder)]
    assert plans[0].inputs[1]["checksum"] == plans[1].inputs[1]["checksum"]


def test_several_scans_need_their_series(gre, cli):
    write_gre(gre, 7, ball(2), AFFINE, echo_tags(TIMES), time="102000")
    run = cli("qsm", gre, "--dry-run")
    assert run.code == 2
    assert all(words in run.err for words in ("--series", "series 5 6", "series 7 8"))
    assert_holds(distrecon.convert(gre, series=[7, 8], quiet=True), ball(2))
    for series in ((5, 8), (6,), (99,)):
        assert cli("qsm", gre, "--series", *series, "--dry-run").code == 2


def test_two_sessions_with_the_same_numbers_are_never_mixed(gre, cli):
    write_gre(gre, 5, ball(2), AFFINE, echo_tags(TIMES), study="b")
    assert cli("qsm", gre, "--series", 5, 6, "--dry-run").code == 2
    assert [row.command for row in distrecon.inspect(gre).scans] == [None]


@pytest.mark.parametrize("pattern", ["%s_%p", "%p", "%e%s_phase", "%s/x", "x_c1_%s_%e"])
def test_sidecars_pair_whatever_the_names(gre, tmp_path, pattern):
    write_gre(gre, 7, ball(2), AFFINE, echo_tags(TIMES), time="102000")
    (folder := tmp_path / "nifti").mkdir()
    dcm2niix.main(["-g", "i", "-f", pattern, "-o", str(folder), str(gre)], check=True, capture_output=True)
    assert [row.series for row in distrecon.inspect(folder).scans] == [[5, 6], [7, 8]]
    for number, file in enumerate(sorted(folder.rglob("*.json"))):
        if json.loads(file.read_text())["SeriesNumber"] < 7:
            file.with_suffix(".nii").unlink()
        elif pattern == "%p":
            for ending in (".nii", ".json"):
                file.with_suffix(ending).rename(folder / f"image{99 - number}{ending}")
    assert_holds(distrecon.convert(folder, echo_times=TIMES, quiet=True), ball(2))
    scan = open_scan(ScanInputs(source=folder))
    assert (scan.manufacturer, scan.image_type[2]) == ("Siemens", "P")


def test_field_map_names_pair_without_sidecars(tmp_path):
    for name, volumes in zip(("magnitude", "phase"), as_stored(ball()), strict=True):
        for number, volume in enumerate(volumes, 1):
            save(tmp_path / f"sub-1_{name}{number}.nii", volume, AFFINE)
    assert_holds(distrecon.convert(tmp_path, echo_times=TIMES, quiet=True), ball())


def test_coils_in_one_series_are_combined(tmp_path):
    gains = np.array([0.8, -0.6j])
    tags = [{**tag, (0x51, 0x100F): ("LO", f"H{coil}")} for coil in (1, 2) for tag in echo_tags(TIMES)]
    write_gre(tmp_path, 5, np.concatenate([gain * ball() for gain in gains]), AFFINE, tags)
    scan = distrecon.convert(tmp_path, quiet=True)
    assert scan.inferred["coils"] == 2
    expected = np.abs(ball()[0]) * 4000 / np.abs(0.8 * ball()).max()
    assert relative_error(canonical(scan.magnitude[..., 0], scan.affine), expected) < 0.01


@pytest.mark.parametrize("fault", ["a slice of every echo", "an echo", "truncated"])
def test_an_incomplete_export_is_refused(gre, cli, fault):
    for file in gre.iterdir():
        instance = int(file.name.split(".")[1][::-1])
        if fault == "a slice of every echo":
            if instance % 10 == 4:
                file.unlink()
        elif instance > 20 and b"\\P\\" in file.read_bytes():
            file.unlink() if fault == "an echo" else file.write_bytes(file.read_bytes()[:-100])
    run = cli("qsm", gre, "--dry-run")
    assert run.code == 2
    assert str(gre) in run.err and "series" in run.err
    assert NAME not in run.err and "distrecon-" not in run.err
    assert not any(row.command for row in distrecon.inspect(gre).scans)


def test_a_users_defaults_for_dcm2niix_change_nothing(gre, tmp_path, monkeypatch):
    (tmp_path / ".dcm2nii.ini").write_text("isGZ=1\nisMaximize16BitRange=1\nisBIDS=0\nfilename=%n\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert_holds(distrecon.convert(gre, quiet=True), ball())


def zipped(folder, path, prefix="", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for file in folder.iterdir():
            archive.writestr(prefix + file.name, file.read_bytes())
    return path


def test_zips_files_and_s3_are_the_same_input(gre, tmp_path, bucket, scratch):
    archive = zipped(gre, tmp_path / "gre.ZIP", "../../../escaped/")
    bucket.files.put(str(gre), f"{bucket.url}/a b", recursive=True)
    bucket.files.put(str(archive), f"{bucket.url}/gre.zip")
    bucket.files.pipe(f"{bucket.url}/a b/empty", b"")
    assert_holds(distrecon.convert(archive, tmp_path / "raw.zarr", quiet=True), ball())
    assert not list(scratch.parent.glob("escaped"))
    for source in (gre, sorted(gre.iterdir()), f"{bucket.url}/a b", f"{bucket.url}/gre.zip"):
        plan = distrecon.convert(source, tmp_path / "raw.zarr", dry_run=True)
        assert plan.store == "nothing"
        assert NAME not in str(plan)


@pytest.mark.parametrize("fault", ["bomb", "bzip2", "truncated", "damaged", "no DICOM"])
def test_bad_zips_are_refused(gre, tmp_path, cli, fault):
    path = zipped(gre, tmp_path / "a.zip", method=zipfile.ZIP_BZIP2 if fault == "bzip2" else zipfile.ZIP_STORED)
    content = path.read_bytes()
    if fault in ("bomb", "no DICOM"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(NAME, bytes(128) + b"DICM" + bytes(2**26) if fault == "bomb" else bytes(999))
    elif fault != "bzip2":
        path.write_bytes(content[:-99] if fault == "truncated" else content[:900] + b"oops" + content[904:])
    run = cli("qsm", path, "--dry-run")
    assert run.code == 2
    assert str(path) in run.err and NAME not in run.err


def test_workers_need_not_see_the_converted_files(gre, tmp_path, monkeypatch, cluster):
    """The patch is in this process alone, so a block that a worker reads goes uncounted."""
    from distrecon.io.nifti.file import NiftiImage

    reads, volumes = [], NiftiImage.volumes
    monkeypatch.setattr(NiftiImage, "volumes", lambda image, *more: reads.append(image) or volumes(image, *more))
    distrecon.convert(gre, tmp_path / "raw.zarr", scheduler=cluster.address, quiet=True)
    assert len(reads) == 6


def test_an_interrupted_run_resumes(gre, tmp_path, monkeypatch, cli):
    from distrecon.engine.store.done import Recorder

    def add(recorder, done, real=Recorder.add):
        real(recorder, done)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "add", add)
        assert cli("convert", gre, "-o", tmp_path / "raw.zarr").code == 1
    assert distrecon.convert(gre, tmp_path / "raw.zarr", dry_run=True).store == "resume"
    assert_holds(distrecon.convert(gre, tmp_path / "raw.zarr", quiet=True), ball())


def test_a_killed_process_leaves_nothing(scratch):
    script = (
        f"import os, tempfile; from distrecon.io.temporary import workspace; tempfile.tempdir = {str(scratch)!r}\n"
        "with workspace('a') as space: (space.folder / 'a').touch(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    wait_until(lambda: not list(scratch.iterdir()))


def test_a_pipeline_takes_dicom(gre, tmp_path):
    step = {"source": str(gre), "series": [5, 6], "output": str(tmp_path / "raw.zarr")}
    (tmp_path / "a.yaml").write_text(json.dumps({"format": 1, "steps": {"convert": step}}))
    (scan,) = distrecon.run(tmp_path / "a.yaml", quiet=True).values()
    assert_holds(scan, ball())


def test_real_exports_of_three_makers(real_data, tmp_path):
    folders = ("ge-field-map", "philips-dwi", "siemens-enhanced-dwi", "siemens-gre-sphere")
    for name in folders:
        shutil.copytree(real_data / "dicom" / name, tmp_path / name)
    rows = {tuple(row.series): row for row in distrecon.inspect(tmp_path).scans}
    assert [series for series, row in rows.items() if row.command] == [(6, 7), (17,), (601,)]
    plan = distrecon.qsm(tmp_path, dry_run=True)
    assert plan.inferred["echo_times_ms"] == [2.5, 5.5, 8.5, 11.5, 14.5, 17.5]
    # One b=0 image and 15 directions, without the isotropic volume.
    assert distrecon.convert(real_data / "dicom/philips-dwi", dry_run=True).inferred["frames"] == 16
