"""Uncombined coils and --axes. The coils are current loops, by the law of Biot and Savart."""

import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import distrecon
from distrecon.families.qsm.phantom.model import simulate_head
from distrecon.io.scan.echoes import open_scan
from distrecon.io.scan.reader import ScanReader
from distrecon.numerics.runtime.threads import thread_budget
from distrecon.settings import ScanInputs

from ..helpers import positions, relative_error, save, save_bids

TIMES = (3.5, 8, 15)


def loops(shape, voxel_size, count):
    """Bx − iBy of loops on a helmet, scaled so that their powers add up to one."""
    points, fields = positions(shape, voxel_size), []
    turn = np.linspace(0, 2 * np.pi, 13)[:, None]
    for coil in range(count):
        height, angle = 1.5 * (coil + 0.5) / count - 0.6, 2.4 * coil
        normal = np.array([np.cos(angle), np.sin(angle), height / np.sqrt(1 - height**2)]) * np.sqrt(1 - height**2)
        u = np.cross(normal, [0, 0, 1]) / np.sqrt(1 - height**2)
        wire = 0.6 * np.abs(points).max() * (2 * normal + 0.6 * (np.cos(turn) * u + np.sin(turn) * np.cross(normal, u)))
        field = 0
        for middle, step in zip((wire[1:] + wire[:-1]) / 2, np.diff(wire, axis=0), strict=True):
            field += np.cross(step, points - middle) / ((points - middle) ** 2).sum(-1, keepdims=True) ** 1.5
        fields.append((field[..., 0] - 1j * field[..., 1]) * np.exp(1j * coil**2))
    return np.array(fields) / np.linalg.norm(fields, axis=0)


def singularities(phase, mask):
    """The squares of four voxels around which the phase makes a turn."""
    count = 0
    for first, second in ((0, 1), (0, 2), (1, 2)):
        corners = [(0, 0), (-1, 0), (-1, -1), (0, -1)]
        ring = np.array([np.roll(np.where(mask, phase, np.nan), shift, (first, second)) for shift in corners])
        count += np.count_nonzero(np.abs(np.angle(np.exp(1j * (ring - np.roll(ring, 1, 0)))).sum(axis=0)) > 3)
    return count


def noisy(signal, sd, seed):
    noise = np.random.default_rng(seed).standard_normal((2, *signal.shape), np.float32)
    return (signal + sd * (noise[0] + 1j * noise[1])).astype(np.complex64)


def save_coils(folder, signal, affine, name="sub-1_coil-{:02}_echo-{}_part-{}_MEGRE.nii", times=TIMES):
    """By coil and echo."""
    for coil, echo in np.ndindex(signal.shape[:2]):
        sidecar = {"EchoTime": times[echo] / 1e3, "MagneticFieldStrength": 3}
        for part, values in (("mag", np.abs), ("phase", np.angle)):
            save(folder / name.format(coil + 1, echo + 1, part), values(signal[coil, echo]), affine, sidecar)
    return folder


def test_the_map_is_that_of_one_ideal_coil_to_within_the_noise(tmp_path):
    head = simulate_head((4, 4, 4.5), TIMES, tilt_deg=15)
    clean = np.stack([next(head.frames(echo, 1, 1e9, 0)) for echo in range(3)])
    coils, sd = loops(clean.shape[1:], (4, 4, 4.5), 8), np.abs(clean[0][head.brain]).mean() / 30
    assert sum(singularities(np.angle(coil), head.brain) for coil in coils) > 10
    folder = save_coils(tmp_path / "coils", noisy(coils[:, None] * clean, sd, 0), head.affine)

    def chi(signal):
        source = save_bids(tmp_path / "one", np.abs(signal), np.angle(signal), head.affine, TIMES)
        return distrecon.qsm(source, **settings).chi.values

    settings = {"mask": head.brain, "method": "l2", "lambda_": 0.01, "quiet": True}
    truth = chi(clean)
    assert relative_error(distrecon.qsm(folder, **settings).chi, truth) < 1.1 * relative_error(
        chi(noisy(clean, sd, 1)), truth
    )

    scan = distrecon.convert(folder, quiet=True)
    added = np.exp(1j * scan.phase[..., 0].values) * clean[0].conj()
    assert singularities(np.angle(added), head.brain) == 0
    assert relative_error(scan.magnitude.values[head.brain], np.abs(clean[:, head.brain].T)) < 0.05


@pytest.fixture(scope="module")
def block():
    """Four coils, three echoes and two frames of a ball, with π added to every other slice."""
    x, y, z = np.moveaxis(positions((16, 14, 12)), 3, 0) / 7
    frames = [[np.exp(-t / 40 + 1j * t * (0.3 * x + 0.1 * y * z + 0.01 * n)) for n in range(2)] for t in TIMES]
    clean = np.moveaxis(np.array(frames) * (x**2 + y**2 + z**2 < 1) * (-1) ** np.arange(12), 1, -1)
    # The middle of a helmet that is twice as large, so that no wire is within a few voxels.
    coils = loops((32, 28, 24), (1, 1, 1), 4)[:, 8:24, 7:21, 6:18]
    return clean, noisy(coils[:, None, ..., None] * clean, 0.01, 0)


def read(source=None, **settings):
    """Indexed by echo, x, y, z and frame."""
    scan = distrecon.convert(source, quiet=True, **settings)
    signal = scan.magnitude * np.exp(1j * scan.phase)
    return (signal if "time" in signal.dims else signal.expand_dims("time")).transpose("echo", ..., "time").values


def files(folder, signal, ending="nii"):
    return {
        "mag": save(folder / f"a.{ending}", np.abs(signal)),
        "phase": save(folder / f"b.{ending}", np.angle(signal)),
        "echo_times": TIMES,
        "field_strength": 3,
    }


def test_a_series_of_coils_in_any_layout(block, tmp_path):
    clean, signal = block
    expected = read(save_coils(tmp_path / "named", signal, np.eye(4), "gre_cH{}_e{}_{}.nii.gz"))
    inside = np.abs(clean[0, ..., 0]) > 0
    changes = [(each * each[:1, ..., :1].conj())[:, inside] for each in (expected, clean)]
    assert np.abs(changes[0] - changes[1]).std() < 0.015

    by_name = np.moveaxis(signal, (0, 1), (-1, -2))
    layouts = {
        ("frame", "echo", "coil"): by_name,
        ("coil", "echo", "frame"): by_name.swapaxes(3, 5),
        ("echo+frame", "coil"): by_name.reshape(*by_name.shape[:3], 6, 4),
        ("frame", "coil+echo"): by_name.reshape(*by_name.shape[:4], 12),
    }
    for axes, values in layouts.items():
        np.testing.assert_allclose(read(**files(tmp_path, values, "nii.gz"), axes=axes), expected, atol=1e-4)
    dims = ("coil", "echo", "x", "y", "z", "time")
    parts = {"real": (dims, 1e-25 * signal.real), "imag": (dims, 1e-25 * signal.imag)}
    dataset = xr.Dataset(parts, {"echo_time_ms": ("echo", list(TIMES))}, {"affine": np.eye(4)})
    np.testing.assert_allclose(1e25 * read(dataset), expected, atol=1e-4)


def test_a_dead_coil_and_nan_count_as_no_signal(block, tmp_path):
    signal = block[1][..., 0]
    more = np.concatenate([signal, 0 * signal[:1]])
    more[4, 1, 8, 7, 6] = np.nan
    scans = [read(save_coils(tmp_path / str(len(each)), each, np.eye(4))) for each in (signal, more)]
    np.testing.assert_allclose(*scans, atol=1e-4)


def test_one_slice_of_coils(block, tmp_path):
    clean, signal = (each[..., 6:7, 0] for each in block)
    combined = read(save_coils(tmp_path, signal, np.eye(4)))[..., 0]
    assert relative_error(np.abs(combined), np.abs(clean)) < 0.05


def test_stacked_frames_and_echoes(block, tmp_path):
    signal = noisy(block[0], 0.01, 0)
    for axis, order in (("echo+frame", "C"), ("frame+echo", "F")):
        given = files(tmp_path, np.moveaxis(signal, 0, -1).reshape(*signal.shape[1:4], 6, order=order))
        with pytest.raises(distrecon.InputError, match="--axes"):
            read(**given)
        np.testing.assert_allclose(read(**given, axes=axis), signal, atol=1e-5)


@pytest.mark.parametrize(
    ("coils", "order", "axes"),
    [(3, (-1, -2), None), (4, (-1, -2), None), (4, (-2, -1), None), (4, (-1, -2), "coil"), (4, (-1, -2), "coil echo")],
)
def test_axes_that_are_unsettled_or_wrong_are_refused(block, tmp_path, coils, order, axes):
    given = files(tmp_path, np.moveaxis(block[1][:coils, ..., 0], (0, 1), order))
    with pytest.raises(distrecon.InputError, match="--axes"):
        distrecon.qsm(**given, axes=axes and axes.split(), dry_run=True)


def test_coils_on_the_fourth_axis_of_each_echo(block, tmp_path):
    signal = np.moveaxis(block[1][..., 0], 0, -1)
    folder = save_bids(tmp_path, np.abs(signal), np.angle(signal), np.eye(4), TIMES)
    with pytest.raises(distrecon.InputError, match="--axes"):
        distrecon.qsm(folder, dry_run=True)
    assert distrecon.convert(folder, axes="coil", dry_run=True).inferred["coils"] == 4


def test_coils_that_cannot_be_combined_are_refused(block, tmp_path):
    with pytest.raises(distrecon.InputError, match="one echo"):
        distrecon.qsm(save_coils(tmp_path / "one", block[1][:, :1, ..., 0], np.eye(4)), dry_run=True)
    folder = save_coils(tmp_path / "all", block[1][..., 0], np.eye(4))
    with pytest.raises(distrecon.InputError, match="coils"):
        distrecon.t2(folder, echo_spacing=10, dry_run=True)
    for path in folder.glob("*coil-03_echo-3*"):
        path.unlink()
    with pytest.raises(distrecon.InputError, match="coil-03"):
        distrecon.qsm(folder, dry_run=True)


def test_stacked_spin_echo_trains_are_refused(tmp_path):
    trains = np.tile(np.exp(-np.arange(8) / 6), 3) * np.ones((4, 4, 4, 1))
    with pytest.raises(distrecon.InputError, match="8 volumes"):
        distrecon.t2(save(tmp_path / "a.nii", trains), echo_spacing=10, dry_run=True)


def test_memory_does_not_grow_with_the_coils(tmp_path):
    peaks = []
    for count in (4, 32):
        signal = noisy(np.ones((count, 2, 48, 48, 32)), 0.3, 0) * np.exp(1j * np.arange(32))
        scan = open_scan(ScanInputs(source=save_coils(tmp_path / str(count), signal.astype("c8"), np.eye(4))))
        with thread_budget(1):
            ScanReader(scan) if count == 4 else None
            tracemalloc.start()
            ScanReader(scan)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]


def test_the_coils_of_a_bids_dataset_are_one_scan(small, tmp_path):
    signal = loops(small.phase.shape[1:], (4, 4, 4.5), 2)[:, None] * small.magnitude * np.exp(1j * small.phase)
    save_coils(tmp_path / "in/sub-1/anat", signal, small.affine, times=small.times)
    (tmp_path / "in/dataset_description.json").write_text(json.dumps({"Name": "a", "BIDSVersion": "1.10.0"}))
    (row,) = distrecon.bids(tmp_path / "in", tmp_path / "out", quiet=True).rows
    assert (row["scan"], row["status"]) == ("sub-1/anat/sub-1_MEGRE", "done")
    result = xr.open_zarr(tmp_path / "out" / row["store"]).load()
    # The coils' shading may move one voxel of the mask, which beside a sinus changes the map around it.
    assert np.count_nonzero(result.brain_mask.values != small.result.brain_mask.values) <= 2
    single = distrecon.qsm(small.folder, mask=result.brain_mask, quiet=True)
    assert relative_error(result.chi, single.chi.values) < 0.05
