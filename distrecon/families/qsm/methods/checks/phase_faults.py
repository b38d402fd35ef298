"""Faults that show in the phase of neighbouring voxels: noise, jumps, open fringes and wrong echo times."""

from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, Vector, sample_voxels

from ..unwrap import wrap

_LEAST_RUNS = 200


class Roughness(NamedTuple):
    noise: float
    """The share of the mask where the phase is noise."""
    jumps: float
    """The further share that looks like noise along the roughest axis alone."""
    cuts: float
    """The area across which unwrapping had to leave a step of 2π, in cross-sections of the mask."""


def _runs(mask: Mask, length: int, count: int) -> list[Array]:
    """For each axis that has enough of them, runs of voxels in the mask, as `length` rows of flat indices."""
    starts, runs = sample_voxels(mask, count), []
    for axis, index in enumerate(np.unravel_index(starts, mask.shape)):
        stride = int(np.prod(mask.shape[axis + 1 :]))
        run = starts[index <= mask.shape[axis] - length] + stride * np.arange(length)[:, None]
        runs.append(run[:, mask.ravel()[run].all(axis=0)])
    return [run for run in runs if run.shape[1] >= _LEAST_RUNS]


def roughness(unwrapped: Floats, mask: Mask) -> Roughness:
    """Of the phase that `total_field` unwrapped.

    The model: a field bends little from voxel to voxel, whereas the second difference of noise is
    uniform on the circle, and so exceeds π/2 half of the time. A fringe that ends inside the mask
    cannot be unwrapped, and leaves a sheet across which an otherwise smooth phase steps by 2π.
    """
    rough, cut = [], 0.0
    for run in _runs(mask, 4, 20_000):
        steps = np.diff(unwrapped.ravel()[run], axis=0)
        rough.append(2 * float(np.mean(np.abs(wrap(steps[1] - steps[0])) > np.pi / 2)))
        cut += float(np.mean((np.abs(steps[1]) > np.pi) & (np.abs(wrap(steps)) < 0.5).all(axis=0)))
    if not rough:
        return Roughness(0, 0, 0)
    return Roughness(min(*rough, 1), max(rough) - min(rough), cut * float(np.cbrt(np.count_nonzero(mask))))


def apparent_echo_times(phase: Floats, echo_times_ms: Vector, mask: Mask) -> tuple[Array, float]:
    """Estimate the echo times in ms, and the share of their range by which the stated ones are surely wrong.

    The model: the step in phase between two voxels grows in proportion to time. That fixes the times up
    to an offset and a scale, so it takes three echoes, and their range is taken as stated.
    Each step is multiplied with the next one along, which shares its field but not its noise.
    """
    times = np.asarray(echo_times_ms, float)
    pairs = []
    for run in _runs(mask, 4, 5000) if len(times) > 2 else []:
        values = phase.reshape(len(times), -1)[:, run]
        steps = wrap(values[:, 1::2] - values[:, ::2])
        # Beyond this a step may have wrapped.
        steps = steps[..., (np.abs(steps) < 2).all(axis=(0, 1))]
        if steps.shape[-1] >= _LEAST_RUNS:
            # A bipolar readout adds the same to every step of an echo, and the coil to every echo of a step.
            steps -= steps.mean(axis=-1, keepdims=True)
            pairs.append(steps - steps.mean(axis=0))
    if not pairs:
        return times, 0
    here, beside = np.moveaxis(np.concatenate(pairs, axis=-1), 1, 0).astype(float)
    products = here * (np.linalg.eigh(here @ beside.T + beside @ here.T)[1][:, -1] @ beside)
    growth, error = products.mean(axis=1), products.std(axis=1) / np.sqrt(products.shape[1])
    misfit = np.abs(growth - np.polyval(np.polyfit(times, growth, 1), times))
    if (excess := np.max(misfit - 5 * error)) <= 0 or not np.ptp(growth):
        return times, 0
    growth *= np.copysign(1, np.polyfit(times, growth, 1)[0])
    return times[0] + np.ptp(times) * (growth - growth.min()) / np.ptp(growth), float(excess / np.ptp(growth))
