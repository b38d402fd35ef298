"""`distrecon tgv` from files to stores."""

import shutil
import threading
import time
import tracemalloc
from types import SimpleNamespace

import h5py
import nibabel as nib
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.spatial.transform import Rotation

import distrecon
from distrecon.engine.cluster import capacity
from distrecon.errors import InputError
from distrecon.families.dsi.methods.maps.error import angular_errors_deg, propagator_error_percent, signal_error_percent
from distrecon.families.dsi.methods.qspace.lattice import Lattice
from distrecon.families.dsi.phantom.model import draw_brain
from distrecon.families.tgv.job import compute as steps
from distrecon.io.grid import Grid
from distrecon.io.ismrmrd.writer import Shot, write_raw
from tests.helpers import relative_error, save
from tests.io import test_epi as epi
from tests.io.test_ismrmrd import generate


def run(source, **settings):
    where = {} if "scheduler" in settings else {"workers": 1}
    return distrecon.tgv(source, save="signal", quiet=True, **where | settings)


def phantom(folder, kind="tgv", shape=(24, 24, 1), **settings):
    scan = SimpleNamespace(folder=distrecon.simulate(kind, folder, shape=shape, **settings), brain=draw_brain(shape, 0))
    scan.mask, scan.file = scan.folder / "truth/mask.nii.gz", next(scan.folder.glob("*_dwi.[hn]*"))
    scan.tables = {suffix: scan.folder / f"sub-phantom_dwi.{suffix}" for suffix in ("bval", "bvec")}
    lattice = Lattice(settings.get("bmax", 8000) / 25, 25)
    truth = scan.brain.attenuation(*lattice.table(lattice.points))

    def error(source=scan.folder, **settings):
        scan.last = run(source, mask=scan.mask, **scan.tables, **settings)
        signal = scan.last.signal.values[scan.brain.mask][:, : len(lattice.points)]
        return propagator_error_percent(signal, truth, lattice).mean()

    scan.error = error
    return scan


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    """The paper's first protocol, with four coils."""
    scan = phantom(tmp_path_factory.mktemp("sparse"), coils=4, bmax=2000)
    scan.default, scan.result = scan.error(), scan.last
    return scan


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    scan = phantom(tmp_path_factory.mktemp("images"), "dsi", (20, 18, 3), snr=20)
    scan.default, scan.result = scan.error(), scan.last
    return scan


def rewritten(scan, folder, edit):
    """A copy of the file with other acquisitions."""
    path = shutil.copy(scan.file, folder / "edited.h5")
    with h5py.File(path, "r+") as file:
        records = edit(file["dataset/data"][:])
        file["dataset/data"].resize(records.shape)
        file["dataset/data"][:] = records
    return path


@pytest.mark.slow
def test_undersampled_by_3_4_it_beats_the_full_scan_and_zero_filling(sparse, tmp_path):
    full = phantom(tmp_path, coils=4, bmax=2000, acceleration=1)
    assert sparse.default < 0.75 * full.error(method="standard")
    assert sparse.default < 0.1 * sparse.error(method="standard")
    assert sparse.default < sparse.error(space="q") < 0.5 * sparse.error(method="standard")


@pytest.mark.parametrize("kind", ["dsi", pytest.param("tgv", marks=pytest.mark.slow)])
def test_shells_are_denoised_from_images_and_from_undersampled_k_space(tmp_path, kind):
    lines = {"coils": 4, "line_step": 2} if kind == "tgv" else {}
    scan = phantom(tmp_path, kind, (20, 20, 1), shells=(1000, 2500), acceleration=8, bmax=7000, snr=16, **lines)
    truth, errors = {}, {}
    for name in ("odf_sh", "md"):
        truth[name] = nib.load(scan.folder / f"truth/{name}.nii.gz").get_fdata()[scan.brain.mask]
    for method in ("standard", "tgv"):
        result = run(scan.folder, mask=scan.mask, method=method)
        errors[method] = relative_error(result.odf_sh.values[scan.brain.mask], truth["odf_sh"])
        assert np.median(result.md.values[scan.brain.mask] / truth["md"]) == pytest.approx(1, abs=0.1)
    assert errors["tgv"] < min(0.9 * errors["standard"], 0.22)


@pytest.mark.slow
def test_at_high_b_it_halves_the_error_and_five_dimensions_beat_fewer(tmp_path):
    scan = phantom(tmp_path, coils=1, acceleration=1)
    default = scan.error()
    assert angular_errors_deg(scan.last.peaks.values[scan.brain.mask], scan.brain.fibres).mean() < 8
    assert default < 0.5 * scan.error(method="standard")
    assert default < min(scan.error(prior="image"), scan.error(prior="diffusion"))


@pytest.mark.slow
def test_the_automatic_alpha_is_near_the_best_and_can_be_given(sparse):
    alpha = sparse.result.settings["alpha"]
    assert sparse.default < min(sparse.error(alpha=alpha / 3), sparse.error(alpha=alpha * 3))
    assert sparse.error(alpha=alpha) == pytest.approx(sparse.default)


@pytest.mark.slow
def test_a_body_coil_image_or_given_sensitivities_even_the_intensity(sparse, tmp_path):
    def unevenness(result):
        return np.log(result.s0.values[sparse.brain.mask] / sparse.brain.s0).std()

    body = nib.load(sparse.folder / "body_coil.nii.gz")
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(body.get_fdata()[..., 0]))).T[:, None]
    write_raw(tmp_path / "body.h5", Grid(body.shape, body.affine), 1, kspace[:1], [Shot(0, 0, np.arange(24), kspace)])
    assert unevenness(sparse.result) > 0.15
    for given in (
        {"body_coil": sparse.folder / "body_coil.nii.gz"},
        {"body_coil": tmp_path / "body.h5"},
        {"sensitivities": sparse.folder / "truth/sensitivities.nii.gz"},
    ):
        assert sparse.error(**given) < 1.1 * sparse.default
        assert unevenness(sparse.last) < 0.06


@pytest.mark.slow
def test_every_other_line_of_k_space_costs_little(tmp_path):
    scan = phantom(tmp_path, coils=6, bmax=2000, line_step=2)
    assert scan.error() < 6.5
    assert "50.3 % of their lines" in scan.last.inferred["kspace"]

    # The rest of the brain folds into this mask.
    half = scan.brain.mask & (np.arange(24) < 12)[:, None]
    part = run(scan.folder, mask=save(tmp_path / "half.nii", np.uint8(half), nib.load(scan.mask).affine))
    assert np.array_equal(part["mask"], half)
    assert relative_error(part.signal.values[half], scan.last.signal.values[half]) < 0.02


@pytest.mark.slow
def test_partial_fourier_with_no_noise_scan(sparse, tmp_path):
    def edit(records):
        return records[records["head"]["idx"]["kspace_encode_step_1"] >= 4]

    assert sparse.error(rewritten(sparse, tmp_path, edit)) < 1.6 * sparse.default
    assert "edge of k-space" in sparse.last.inferred["noise_from"]
    assert sparse.last.settings["alpha"] == pytest.approx(sparse.result.settings["alpha"], rel=0.25)


def test_raw_epi_with_its_table_in_the_header_is_as_good_as_cartesian_k_space(sparse, tmp_path):
    scan = phantom(tmp_path, coils=4, bmax=2000, epi=True, phase_oversampling=0.25)
    scan.tables = {}
    assert scan.error() < 1.1 * sparse.default
    assert not scan.last.warnings and not list(tmp_path.glob("*.bval"))
    np.testing.assert_allclose(scan.last.affine, sparse.result.affine, atol=1e-4)


@pytest.mark.slow
def test_the_headers_table_is_in_the_patients_axes_whatever_the_slices(tmp_path):
    scan = phantom(tmp_path, coils=2, bmax=4000, snr=100, acceleration=1, epi=True)
    turn = Rotation.from_rotvec([0.5, -0.3, 0.8]).as_matrix()
    with h5py.File(scan.file, "r+") as file:
        records, xml = file["dataset/data"][:], xsd.CreateFromDocument(file["dataset/xml"][0])
        for axis in ("read_dir", "phase_dir", "slice_dir"):
            records["head"][axis] = records["head"][axis] @ turn.T
        for way in (row.gradientDirection for row in xml.sequenceParameters.diffusion):
            way.rl, way.ap, way.fh = (turn @ [way.rl, way.ap, way.fh]).tolist()
        file["dataset/data"][:], file["dataset/xml"][0] = records, xsd.ToXML(xml).encode()
    peaks = run(scan.file, method="standard", mask=scan.brain.mask).peaks.values[scan.brain.mask]
    back = (peaks * [-1, -1, 1]) @ turn * [-1, -1, 1]
    assert np.median(angular_errors_deg(back, scan.brain.fibres)) < 4


@pytest.mark.slow
def test_what_lies_in_the_phase_oversampling_is_unfolded_and_cropped(tmp_path):
    scan = phantom(tmp_path, shape=(24, 32, 1), coils=6, bmax=2000, line_step=2, epi=True)
    scan.tables = {}
    scan.error()
    whole, inside = scan.last, scan.brain.mask[:, 8:24]
    with h5py.File(scan.file, "r+") as file:
        xml = xsd.CreateFromDocument(file["dataset/xml"][0])
        xml.encoding[0].reconSpace.fieldOfView_mm.y /= 2
        file["dataset/xml"][0] = xsd.ToXML(xml).encode()
    part = run(scan.file, mask=scan.mask, body_coil=scan.folder / "body_coil.nii.gz")
    assert np.array_equal(part["mask"], inside) and not np.array_equal(inside.sum(), scan.brain.mask.sum())
    np.testing.assert_allclose(np.dot(part.affine, [0, 0, 0, 1]), np.dot(whole.affine, [0, 8, 0, 1]), atol=1e-4)
    assert relative_error(part.signal.values[inside], whole.signal.values[:, 8:24][inside]) < 0.04


def test_the_scale_of_k_space_and_a_drift_do_not_matter(sparse, tmp_path):
    def edit(records):
        for record in records:
            record["data"][:] *= 1e-7 * (1 - 0.1 * record["head"]["idx"]["contrast"] / 158)
        return records

    sparse.error(rewritten(sparse, tmp_path, edit))
    assert relative_error(sparse.last.signal, sparse.result.signal.values) < 0.005
    assert relative_error(1e7 * sparse.last.s0, sparse.result.s0.values) < 0.005


@pytest.mark.slow
def test_coils_that_cannot_be_calibrated_need_sensitivities(sparse, tmp_path):
    path = rewritten(sparse, tmp_path, lambda records: records[records["head"]["idx"]["kspace_encode_step_1"] % 2 == 0])
    with pytest.raises(InputError, match="Give --sensitivities"):
        sparse.error(path)
    assert sparse.error(path, sensitivities=sparse.folder / "truth/sensitivities.nii.gz") < 2.5 * sparse.default


@pytest.mark.slow
def test_a_file_of_the_ismrmrd_tools_as_a_scan_with_no_diffusion(sparse, tmp_path):
    path = generate(tmp_path / "a.h5", "-c", "2", "-r", "159", "-C", matrix=24)
    result = run(path, **sparse.tables, counter="repetition", method="standard")
    sampled = result.signal.values[result["mask"].values].mean(axis=0)
    assert np.count_nonzero(sampled) == 301
    np.testing.assert_allclose(sampled[sampled > 0], 1, atol=0.08)  # Four times the noise.
    assert any("no orientation" in warning for warning in result.warnings)


def test_magnitude_images_are_denoised_and_have_the_outputs_of_dsi(images):
    theirs = distrecon.dsi(images.folder, mask=images.mask, method="zero-fill", noise=0, save="signal", quiet=True)
    assert images.default < 0.5 * images.error(method="standard")
    assert set(images.last.variables) == set(theirs.variables) == set(images.result.variables)
    for name in ("s0", "signal", "odf_sh", "gfa", "fa", "rtop", "msd"):
        found, expected = (result[name].values[images.brain.mask] for result in (images.last, theirs))
        assert relative_error(found, expected) < 1e-3
        assert images.result[name].attrs == theirs[name].attrs


@pytest.mark.slow
def test_slices_lie_across_the_thick_axis_and_a_bad_voxel_is_left_out(images, tmp_path):
    data = nib.load(images.file).get_fdata(dtype=np.float32)
    data[10, 9, 1, 7] = np.nan
    vectors, order = np.loadtxt(images.tables["bvec"]), [2, 0, 1]
    affine = np.diag([-2.0, 2, 5, 1])
    np.savetxt(tmp_path / "turned.bvec", vectors[order])
    straight = run(save(tmp_path / "straight.nii", data, affine), **images.tables)
    turned = run(
        save(tmp_path / "turned.nii", data.transpose(*order, 3), affine[:, [*order, 3]]), bval=images.tables["bval"]
    )
    assert not straight["mask"][10, 9, 1] and np.isfinite(straight.signal).all()
    assert turned.inferred["slices"].endswith("along x")
    assert relative_error(turned.signal.values.transpose(1, 2, 0, 3), straight.signal.values) < 1e-3


def test_the_limit_on_iterations_warns(images):
    images.error(max_iterations=2)
    assert "slice 1 had not converged at --max-iterations 2" in images.last.warnings


def block_bytes(source, **settings):
    return run(source, dry_run=True, **settings).stages[-1]["memory_bytes"]


def test_a_slice_that_cannot_fit_is_refused_before_any_work(sparse, tmp_path, monkeypatch, cli):
    limit = block_bytes(sparse.folder)
    monkeypatch.setattr(capacity, "memory_limit", lambda: limit)
    assert "does not fit" in cli("tgv", sparse.folder, "-o", tmp_path / "a.zarr", "--dry-run").out
    done = cli("tgv", sparse.folder, "-o", tmp_path / "a.zarr")
    assert done.code == 2 and "does not fit in a worker" in done.err
    assert not (tmp_path / "a.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("room, at_once", [(2, 1), (3.5, 2)])
def test_only_as_many_slices_run_at_once_as_fit(images, monkeypatch, room, at_once):
    limit = room * block_bytes(images.folder)
    monkeypatch.setattr(capacity, "memory_limit", lambda: limit)
    running, counts, solve = set(), [], steps.reconstruct_slice

    def counted(*arguments):
        running.add(threading.get_ident())
        time.sleep(0.5)
        counts.append(len(running))
        solution = solve(*arguments)
        running.remove(threading.get_ident())
        return solution

    monkeypatch.setattr(steps, "reconstruct_slice", counted)
    run(images.folder, workers=3, max_iterations=1)
    assert max(counts) == at_once


@pytest.mark.slow
@pytest.mark.parametrize("line_step", [1, 2])
def test_the_declared_memory_covers_what_a_slice_allocates(tmp_path, monkeypatch, line_step):
    scan, peaks = phantom(tmp_path, shape=(32, 32, 1), coils=2, line_step=line_step), []
    compute = steps.Reconstruct.__call__
    # Compiling would be counted too.
    run(scan.folder, max_iterations=1)

    def traced(self, io):
        tracemalloc.start()
        notes = compute(self, io)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        return notes

    monkeypatch.setattr(steps.Reconstruct, "__call__", traced)
    run(scan.folder, max_iterations=1)
    assert peaks[0] < block_bytes(scan.folder) < 1.6 * peaks[0]


def test_refusals(sparse, images, tmp_path):
    affine, ones = nib.load(sparse.mask).affine, np.ones((24, 24, 1, 4), np.float32)
    one_voxel = save(
        tmp_path / "one.nii", np.uint8(np.arange(1080).reshape(20, 18, 3) == 568), nib.load(images.mask).affine
    )
    for source, settings, message in [
        ([sparse.file, sparse.file], {}, "takes one scan"),
        (shutil.copy(sparse.file, tmp_path), {}, "Give --bval"),
        (sparse.file, images.tables, "the gradient table has 181"),
        (sparse.file, {"method": "standard", "alpha": 0.01}, "--alpha is not used"),
        (sparse.file, {"sensitivities": save(tmp_path / "a.nii", ones, affine)}, "sensitivities are complex"),
        (sparse.file, {"sensitivities": sparse.mask}, "the scan has 4 coils"),
        (sparse.file, {"body_coil": images.mask}, "not on the scan's grid"),
        (sparse.file, {"body_coil": sparse.file}, "one image"),
        (sparse.file, {"body_coil": save(tmp_path / "b.nii", 0 * ones[..., 0], affine)}, "is zero in most"),
        (images.file, {"counter": "set"}, "--counter goes with k-space"),
        (images.file, {"mask": one_voxel}, "Set --alpha"),
    ]:
        with pytest.raises(InputError, match=message):
            run(source, output=tmp_path / "out.zarr", **settings)
    assert not (tmp_path / "out.zarr").exists()
    assert run(images.file, mask=one_voxel, alpha=0.005).fa.values.max() > 0
    with pytest.raises(InputError, match="voxels times coils"):
        distrecon.simulate("tgv", tmp_path / "huge", shape=(256, 256, 100), coils=32)


@pytest.mark.slow
def test_the_real_epi_slice_is_masked_whole_and_keeps_less_ghost_than_a_plain_correction(real_data, tmp_path):
    points, lines = Lattice(500, 4).points, []
    for volume, point in enumerate(points):
        shot, xml = epi.converted(real_data / "epi-raw/epi.dat")
        plain = epi.plain_image(shot)
        for line in shot[3:]:
            line.data[:] *= np.exp(-0.3 * point @ point)
        lines += epi.change(shot, repetition=volume)
    path = epi.save(tmp_path / "a.h5", lines, xml)
    table = dict(zip(("bval", "bvec"), Lattice(500, 4).table(points), strict=True))
    inside = run(path, **table)["mask"].values[..., 0]
    assert inside.sum() == pytest.approx(np.pi * 38**2, rel=0.08)
    s0 = run(path, **table, method="standard", mask=np.ones((80, 80, 1), bool)).s0.values[..., 0]
    assert epi.ghost_share(s0, inside) < 0.8 * epi.ghost_share(plain, inside)


@pytest.mark.slow
def test_the_demo(tmp_path):
    odf_error, fibres_found, mapped = distrecon.demo("tgv", tmp_path, quiet=True).errors_percent.values()
    assert odf_error < 10 and fibres_found > 85 and mapped > 97


@pytest.mark.slow
def test_real_voxels_left_out_are_predicted_about_as_well_as_by_dsi(real_data, tmp_path):
    stem = real_data / "dsi/DSI11_invivo_b7k_"
    scan, b_values, vectors = nib.load(f"{stem}roi.nii.gz"), *(np.loadtxt(f"{stem}{n}.txt") for n in ("bvals", "bvecs"))
    kept = (np.random.default_rng(0).random(515) < 0.3) | (b_values < 300)
    np.savetxt(tmp_path / "a.bval", b_values[kept])
    np.savetxt(tmp_path / "a.bvec", vectors[kept])
    path = save(tmp_path / "a.nii", scan.get_fdata()[..., kept], scan.affine)
    full = distrecon.dsi(
        f"{stem}roi.nii.gz", bval=f"{stem}bvals.txt", bvec=f"{stem}bvecs.txt", save="signal", quiet=True
    )
    missing = run(path, method="standard").signal.values.any(axis=(0, 1, 2)) == 0

    def error(result):
        return signal_error_percent(
            *((r.signal * r.s0).values.reshape(45, -1)[:, missing] for r in (result, full))
        ).mean()

    assert missing.sum() > 200
    assert error(run(path)) < 1.2 * error(distrecon.dsi(path, save="signal", quiet=True)) < 25
