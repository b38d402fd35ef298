"""Graphs show the result's own numbers, read little, and leave matplotlib as it was."""

import copy
import io
import subprocess
import sys

import matplotlib
import nibabel as nib
import numpy as np
import pytest
from PIL import Image

import distrecon
from distrecon import InputError, plots
from distrecon.storage.zarr_store import ZarrFolder

from .pixels import texts


def curves(axes):
    return [line.get_xydata() for line in axes.lines]


def without(result, key):
    """As the first release stored it."""
    older = result.copy()
    older.attrs = copy.deepcopy(result.attrs)
    for blocks in older.attrs["notes"].values():
        for notes in blocks:
            notes.pop(key, None)
    return older


@pytest.mark.slow
def test_pyplot_and_its_settings_are_left_alone(series):
    program = f"""
import sys, distrecon
assert "matplotlib" not in sys.modules
from distrecon import plots
import matplotlib
before = list(dict.items(matplotlib.rcParams))
for draw in (plots.planes, plots.lcurve):
    assert draw({str(series.store)!r})._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules and list(dict.items(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_title_and_a_unit_are_never_mathematics():
    figure = plots.volume(np.ones((3, 3, 3)), np.eye(4), title=r"$\nosuchcommand{$ 5_a", units="$x^$")
    assert Image.open(io.BytesIO(figure.png())).width > 400
    assert r"$\nosuchcommand{$ 5_a" in texts(figure)


def test_a_style_that_asks_for_tex_or_a_layout_does_no_harm(series):
    with matplotlib.rc_context({"text.usetex": True, "figure.autolayout": True, "image.origin": "lower"}):
        styled = [draw(series.result).png() for draw in (plots.planes, plots.lcurve)]
    assert styled[0] == plots.planes(series.result).png()


def test_the_lcurve_marks_the_weight_that_was_used(series, small):
    curve = series.result.notes["calibrate"][0]["lcurve"]["lambda"]
    line, mark = curves(plots.lcurve(series.result).axes[0])
    assert line.T.tolist() == [curve["misfit"], curve["penalty"]]
    assert mark.tolist() == [line[curve["weights"].index(series.result.settings["lambda"])].tolist()]
    with pytest.raises(InputError, match="no L-curve"):
        plots.lcurve(distrecon.qsm(small.folder, method="l2", lambda_=0.01, quiet=True))


def test_convergence_ends_below_the_tolerance_at_the_last_iteration(series):
    history, counts = plots.convergence(series.result).axes
    iterations = [notes["iterations"] for notes in series.result.notes["invert"]]
    assert curves(counts)[0][:, 1].tolist() == iterations
    for curve, count in zip(curves(history), iterations, strict=False):
        assert curve[-1, 0] == count
        assert curve[-1, 1] <= series.result.settings["tolerance"] <= curve[:-1, 1].min()

    older = plots.convergence(without(series.result, "changes"))
    assert curves(older.axes[0])[0][:, 1].tolist() == iterations
    assert "This store does not hold the change in each iteration." in texts(older)


def test_the_time_course_of_a_voxel(series, small):
    voxel, result = (20, 25, 22), series.result
    course, _, drift = (curves(axes)[0] for axes in plots.time_course(series.store, at=voxel).axes)
    chi = result.chi.values[voxel]
    assert course[:, 0].tolist() == result.time.values.tolist()
    assert course[:, 1] == pytest.approx(1e3 * (chi - chi.mean()), abs=1e-3)
    assert drift[:, 1] == pytest.approx(result.drift.values)
    with pytest.raises(InputError, match="one frame"):
        plots.time_course(small.result)


def test_a_frame_that_differs_stands_out(series):
    result = series.result.copy(deep=True)
    result.chi.values[..., 7] = np.roll(result.chi.values[..., 7], 1, axis=0)
    distances = curves(plots.time_course(result).axes[1])[0][:, 1]
    assert distances[7] > 3 * np.delete(distances, 7).max()


def test_only_the_chunks_that_are_shown_are_read(series, phantoms, tmp_path, monkeypatch):
    distrecon.dsi(phantoms("dsi"), tmp_path / "dsi.zarr", save=["signal", "pdf"], quiet=True)
    keys, read = [], ZarrFolder.read
    monkeypatch.setattr(ZarrFolder, "read", lambda self, key, *a: keys.append(key) or read(self, key, *a))
    plots.planes(series.store, "chi", time=5)
    assert [key for key in keys if key.startswith("chi/c")] == ["chi/c/0/0/0/5"]
    distrecon.report(tmp_path / "dsi.zarr")
    assert {key.split("/c/")[0] for key in keys} & {"odf_sh", "signal", "pdf"} == {"odf_sh"}


def test_t2_spectra_are_the_stored_ones(phantoms):
    result = distrecon.t2(phantoms("t2"), quiet=True)
    mean, single = (curves(axes)[0] for axes in plots.t2_spectra(result, at=(8, 12, 1)).axes)
    assert single.T.tolist() == [result.t2.values.tolist(), result.t2_distribution.values[8, 12, 1].tolist()]
    assert mean[:, 1] == pytest.approx(result.t2_distribution.values[:, :, 1][result.mask.values[:, :, 1]].mean(axis=0))


def test_lipid_spectra_are_those_of_the_scan_and_of_the_result(tmp_path):
    folder = distrecon.simulate("lipid", tmp_path, matrix=16, points=256, single_density=True)
    result = distrecon.lipid(folder, quiet=True)
    figure, worst = plots.lipid_spectra(result), result.lipid_before.where(result.mask).argmax(...)
    voxel = tuple(int(worst[dim]) for dim in "xyz")
    assert figure.axes[2].get_title("left") == f"Most lipid, at {voxel}"
    assert figure.axes[2].xaxis_inverted()

    header = result.fid.nifti_mrs
    ppm = 4.65 - np.fft.fftfreq(256, header["dwell_s"]) / header["extension"]["SpectrometerFrequency"][0]
    given = np.abs(np.fft.fft(np.asarray(nib.load(folder / "csi.nii.gz").dataobj)[voxel], norm="forward"))
    before, after = curves(figure.axes[2])
    peak = np.argmax(given * (ppm < 4))
    # Some of a broad line goes with the water.
    assert before[before[:, 1].argmax()] == pytest.approx([ppm[peak], given[peak]], rel=0.12)
    assert before[before[:, 1].argmax(), 0] == pytest.approx(ppm[peak])
    assert after[:, 1].max() < before[:, 1].max() / 10
    mean_after = curves(figure.axes[3])[0]
    assert mean_after[mean_after[:, 1].argmax(), 0] == pytest.approx(2.01, abs=0.06)

    older = plots.lipid_spectra(without(result, "spectra"))
    assert np.allclose(curves(older.axes[2])[0], after, rtol=0.02)
    assert any("does not hold the spectra from before" in text for text in texts(older))
