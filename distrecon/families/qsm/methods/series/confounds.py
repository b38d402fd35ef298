"""Nuisance regressors for a first-level analysis, under the names and in the units that fMRIPrep uses."""

from collections.abc import Iterable, Sequence

import numpy as np

from distrecon.numerics.arrays import Array

MOTION_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
# fMRIPrep's defaults. The displacement is 0.5 mm in a human head.
_HIGH_PASS_S, _MOST_DISPLACEMENT_RADII, _MOST_STD_DVARS = 128, 0.01, 1.5
_INTERQUARTILE_SIGMAS = 1.349
_KEPT_VOXELS = 10_000

Columns = dict[str, Array]


def framewise_displacement(motion: Array, head_radius_mm: float) -> Array:
    """Add up the changes of the six parameters, in mm, for each frame after the first. Degrees count as arcs."""
    steps = np.abs(np.diff(motion, axis=0))
    return steps[:, :3].sum(axis=1) + head_radius_mm * np.radians(steps[:, 3:]).sum(axis=1)


def confounds(
    frames: Iterable[Array],
    motion: Array | None,
    head_radius_mm: float,
    repetition_time_s: float | None,
    bad_frames: Sequence[int],
) -> Columns:
    """Build the columns from each frame's magnitudes in the brain, and its motion in mm and degrees."""
    columns = _signal_columns(frames)
    count, is_outlier = len(columns["dvars"]), columns["std_dvars"] > _MOST_STD_DVARS
    if motion is not None:
        displacement = np.r_[np.nan, framewise_displacement(motion, head_radius_mm)]
        columns["framewise_displacement"] = displacement
        is_outlier |= displacement > _MOST_DISPLACEMENT_RADII * head_radius_mm
        for name, values in zip(MOTION_NAMES, [*motion.T[:3], *np.radians(motion.T[3:])], strict=True):
            columns |= _expanded(name, values)
    for order in range(1, min(int(2 * count * (repetition_time_s or 0) / _HIGH_PASS_S) + 1, count)):
        columns[f"cosine{order - 1:02}"] = np.sqrt(2 / count) * np.cos(np.pi * order * (np.arange(count) + 0.5) / count)
    is_outlier[list(bad_frames)] = True
    for number, frame in enumerate(np.flatnonzero(is_outlier)):
        columns[f"motion_outlier{number:02}"] = (np.arange(count) == frame).astype(float)
    return columns


def _expanded(name: str, values: Array) -> Columns:
    steps = np.diff(values, prepend=np.nan)
    return {
        name: values,
        f"{name}_derivative1": steps,
        f"{name}_power2": values**2,
        f"{name}_derivative1_power2": steps**2,
    }


def _signal_columns(frames: Iterable[Array]) -> Columns:
    """Compute the global signal, and DVARS: the RMS change from the frame before, where the median signal is 1000.

    Its standardised form is over the change that each voxel's variance and autocorrelation lead one to expect.
    Those come from a sample of the voxels, so that a long series need not be held.
    """
    means, changes, samples, before = [], [], [], None
    for frame in frames:
        means.append(frame.mean(dtype=float))
        changes.append(np.nan if before is None else np.sqrt(np.mean((frame - before) ** 2, dtype=float)))
        samples.append(frame[:: len(frame) // _KEPT_VOXELS + 1].copy())
        before = frame
    sample = np.array(samples, float)
    low, high = np.percentile(sample, [25, 75], axis=0, method="lower")
    centred = sample - sample.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.nan_to_num((centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0))
        expected = np.mean(np.sqrt(2 * (1 - correlation)) * (high - low) / _INTERQUARTILE_SIGMAS)
        return {
            **_expanded("global_signal", np.array(means)),
            "dvars": np.array(changes) * 1000 / np.median(sample),
            # Two frames have no spread to go by.
            "std_dvars": np.array(changes) / (expected or np.nan),
        }
