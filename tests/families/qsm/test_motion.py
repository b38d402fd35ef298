import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import distrecon
from distrecon.families.qsm.phantom.model import nrmse_percent
from distrecon.families.qsm.report.section import SECTION

from ...helpers import relative_error, save
from .moving_head import STILL, acquire, centred_affine, scan_pose, write_series

VOXEL_MM = 4
POSES = [STILL, STILL, (0, 2, 0, 0, 0, 0), (0, 0, 0, 2, 0, 0), (1.2, -1.2, 2, 2, -2, 2), (6, -6, 5, 10, -4, 5)]


class Scanner:
    def __init__(self, folders):
        scans = {pose: scan_pose(pose, VOXEL_MM) for pose in set(POSES)}
        _, self.chi, self.brain = scans[STILL]
        self._folders, self._echoes = folders, {pose: scan[0] for pose, scan in scans.items()}

    def series(self, poses):
        return acquire([self._echoes[pose] for pose in poses], VOXEL_MM)

    def run(self, series, brain=None, affine=None, **settings):
        """With a weak λ, which hides nothing."""
        brain = self.brain if brain is None else brain
        affine = centred_affine(brain.shape, VOXEL_MM) if affine is None else affine
        folder = self._folders.mktemp("motion")
        mask = save(folder / "mask.nii", brain.astype(np.uint8), affine)
        scan = write_series(folder / "scan", series, affine)
        return distrecon.qsm(scan, folder / "out.zarr", mask=mask, lambda_=1e-4, quiet=True, workers=1, **settings)

    def errors(self, result, part=slice(None)):
        maps = np.moveaxis(result.chi.values, -1, 0)
        return np.array([nrmse_percent(chi, self.chi[..., part], result.mask.values) for chi in maps])


@pytest.fixture(scope="module")
def scanner(tmp_path_factory):
    return Scanner(tmp_path_factory)


@pytest.fixture(scope="module")
def still(scanner):
    return scanner.run(scanner.series([STILL] * len(POSES)))


@pytest.fixture(scope="module")
def moving(scanner):
    return scanner.run(scanner.series(POSES))


def named(result):
    """The frames in each warning."""
    found = (re.search(r"frames? (\d[\d, –]*)", warning) for warning in result.warnings)
    return [match[1].strip() for match in found if match]


def test_moved_frames_are_as_good_as_still_ones_and_spoil_no_other(scanner, still, moving):
    assert moving.motion.dims == ("frame", "parameter")
    assert moving.motion.values == pytest.approx(np.array(POSES), abs=0.2)
    assert moving.motion.values[-1, moving.motion.parameters.index("rot_x")] == pytest.approx(10, abs=0.2)
    ratios = scanner.errors(moving) / scanner.errors(still)
    assert (ratios[:2] < 1.02).all() and (ratios < 1.12).all()
    assert named(moving) == ["5"]


def test_a_still_series_is_left_as_it_is(scanner, still):
    plain = scanner.run(scanner.series([STILL] * len(POSES)), motion="none")
    assert still.warnings == plain.warnings == [] and "motion" not in plain
    assert np.array_equal(still.chi.values, plain.chi.values)


def test_uncorrected_motion_is_named_and_stays_in_its_frames(scanner, still, moving):
    result = scanner.run(scanner.series(POSES), motion="none")
    ratios = scanner.errors(result) / scanner.errors(still)
    assert named(result) == ["2–5"]
    assert (ratios[:2] < 1.03).all() and ratios[4] > 1.2
    realigned, left = (each.magnitude.values[scanner.brain] for each in (moving, result))
    assert relative_error(realigned[:, 4], realigned[:, 0]) < 0.5 * relative_error(left[:, 4], left[:, 0])


def test_the_parameters_are_the_scanners_in_any_axis_order(scanner, moving):
    turn = np.array([[2, -1], [0, 1], [1, -1]])
    affine = centred_affine(scanner.brain.shape, VOXEL_MM) @ nib.orientations.inv_ornt_aff(turn, scanner.brain.shape)
    series = np.array([nib.apply_orientation(echo, turn) for echo in scanner.series(POSES)])
    result = scanner.run(series, nib.apply_orientation(scanner.brain, turn), affine)
    assert result.motion.values == pytest.approx(moving.motion.values, abs=1e-4)
    assert relative_error(result.chi.values, nib.apply_orientation(moving.chi.values, turn)) < 1e-3


def test_corrupted_frames_are_named_and_left_out_of_the_mean(scanner, still):
    series = scanner.series([STILL] * len(POSES))
    series[..., 2] = 0
    series[..., 15:17, 4] *= np.exp(1j * np.random.default_rng(0).uniform(0, 7, (*series.shape[:3], 2)))
    result, good = scanner.run(series), [0, 1, 3, 5]
    assert named(result) == ["2", "4"]
    assert np.isnan(result.motion.values).any(axis=1).tolist() == [frame == 2 for frame in range(6)]
    assert (scanner.errors(result)[good] < 1.03 * scanner.errors(still)[good]).all()
    assert result.chi_mean.values == pytest.approx(result.chi.values[..., good].mean(axis=-1), abs=1e-6)


def test_brain_that_leaves_a_slab_is_named_and_spoils_nothing(scanner):
    slab = slice(10, 22)
    result = scanner.run(scanner.series([STILL, STILL, POSES[4]])[..., slab, :], scanner.brain[..., slab])
    errors = scanner.errors(result, slab)
    assert named(result) == ["2"] and errors[2] < 1.1 * errors[1]
    assert np.median(result.r2star.values[..., -1, 2][result.brain_mask.values[..., -1]]) == pytest.approx(19, abs=3)


def test_the_report_has_the_framewise_displacement(moving):
    metrics = {metric.name: metric.value for metric in SECTION.measure(moving)}
    steps = np.abs(np.diff(POSES, axis=0)) @ np.repeat([1, 50 * np.pi / 180], 3)
    assert metrics["Mean framewise displacement"] == pytest.approx(steps.mean(), rel=0.03)
    assert metrics["Largest framewise displacement"] == pytest.approx(steps.max(), rel=0.03)
    figure = next(item for item in SECTION.figures(moving) if item.name == "Head motion").draw()
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(np.array(POSES)[:, 3], abs=0.2)


def test_the_exported_confounds_hold_the_motion(scanner, tmp_path):
    moving = scanner.run(scanner.series(POSES), nifti=tmp_path, method="l2")
    table = pd.read_csv(tmp_path / "confounds.tsv", sep="\t")
    assert table[["trans_x", "trans_y", "trans_z"]].values == pytest.approx(np.array(POSES)[:, :3], abs=0.2)
    assert table[["rot_x", "rot_y", "rot_z"]].values == pytest.approx(np.radians(POSES)[:, 3:], abs=0.004)
    frames = nib.load(tmp_path / "magnitude.nii.gz").get_fdata()[moving.brain_mask.values]
    assert table.global_signal.values == pytest.approx(frames.mean(axis=0), rel=1e-5)
