"""The magnitude and the confounds that a series exports for a GLM."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import distrecon
from distrecon import InputError
from distrecon.families.qsm.methods.series.confounds import confounds

from ...helpers import relative_error


def table_in(folder):
    return pd.read_csv(folder / "confounds.tsv", sep="\t")


def test_the_magnitude_is_the_optimal_combination_of_the_echoes(series):
    echoes = np.stack([nib.load(file).get_fdata() for file in sorted(series.folder.glob("*part-mag*.gz"))])
    brain, times = series.result.brain_mask.values, np.array([[4e-3], [9e-3], [14e-3]])
    weights = times * np.exp(-times * np.maximum(series.result.r2star.values[brain, 0], 0))
    expected = np.einsum("ev,evt->vt", weights / weights.sum(axis=0), echoes[:, brain])
    assert relative_error(series.result.magnitude.values[brain], expected) < 1e-5


def test_the_columns_of_white_noise_with_a_spike_and_a_nod():
    frames = 500 + 5 * np.random.default_rng(0).standard_normal((100, 4000))
    frames[40] += 20
    motion = np.zeros((100, 6))
    motion[70:, 3] = 1
    table = pd.DataFrame(confounds(frames, motion, 50, 2, [5]))
    assert table.dvars[10] == pytest.approx(10 * np.sqrt(2), rel=0.03)
    assert table.std_dvars[10] == pytest.approx(1, rel=0.05)
    assert table.global_signal_derivative1[41] == pytest.approx(-20, abs=0.5)
    assert table.rot_x_power2[99] == pytest.approx((np.pi / 180) ** 2)
    assert table.framewise_displacement[69:72].tolist() == pytest.approx([0, 50 * np.pi / 180, 0])
    assert table.filter(like="motion_outlier").idxmax().tolist() == [5, 40, 41, 70]
    design = pytest.importorskip("nilearn.glm.first_level").make_first_level_design_matrix
    drifts = design(2.0 * np.arange(100), high_pass=1 / 128).filter(like="drift")
    np.testing.assert_allclose(table.filter(like="cosine"), drifts, atol=1e-9)


def test_the_table_is_replaced_only_while_it_is_as_it_was_written(series, tmp_path):
    distrecon.export(series.store, tmp_path)
    assert table_in(tmp_path).field_drift_hz.values == pytest.approx(series.result.drift.values)
    assert tmp_path / "confounds.tsv" in distrecon.export(series.store, tmp_path)
    table_in(tmp_path).assign(pulse=60).to_csv(tmp_path / "confounds.tsv", sep="\t", index=False)
    with pytest.raises(InputError, match=r"confounds\.tsv: exists, and distrecon did not make it"):
        distrecon.qsm(series.folder, nifti=tmp_path, overwrite=True, dry_run=True)
    with pytest.raises(InputError, match=r"confounds\.tsv"):
        distrecon.export(series.store, tmp_path, overwrite=True)
    assert "pulse" in table_in(tmp_path)


def test_a_result_that_replaces_a_series_takes_its_table_away(series, small, tmp_path):
    distrecon.export(series.store, tmp_path)
    distrecon.qsm(small.folder, method="tkd", nifti=tmp_path, overwrite=True, quiet=True)
    assert [*tmp_path.glob("confounds*"), *tmp_path.glob("magnitude*")] == []


@pytest.mark.slow
def test_nilearn_reads_a_cohorts_confounds_as_it_does_fmripreps(tmp_path):
    load_confounds = pytest.importorskip("nilearn.interfaces.fmriprep").load_confounds
    study = distrecon.simulate("qsm", tmp_path / "study", subjects=1, voxel_size=5, frames=8, echo_times=[4, 9])
    assert not distrecon.bids(study, tmp_path / "out", quiet=True).failed
    (bold,) = (tmp_path / "out").glob("sub-01/func/*_desc-preproc_bold.nii.gz")
    table, _ = load_confounds(str(bold), ("motion", "global_signal", "scrub"), motion="full", global_signal="full")
    assert table.shape == (8, 28) and np.isfinite(table.values).all()
