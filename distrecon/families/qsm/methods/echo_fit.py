"""The fit of a field and of R2* to the echoes of each voxel."""

from functools import partial
from typing import NamedTuple

import numpy as np

from distrecon.numerics.arrays import Array, Floats, Mask, Vector, as_floats, as_mask, sample_voxels
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import for_slabs, parallel_map

from .phase_offset import Intercepts, steady_frequency
from .unwrap import wrap

# Powers of the three coordinates in a polynomial of second order: constant, linear, then quadratic.
_POWERS = np.array([(a, b, n - a - b) for n in range(3) for a in range(n, -1, -1) for b in range(n - a, -1, -1)])
_TINY = 1e-80


class EchoFit(NamedTuple):
    frequency_hz: Floats
    precision: Floats
    """The noise of one magnitude image divided by that of the line's slope. Zero with no signal."""


def closest_pair(echo_times_ms: Vector) -> int:
    """The earlier of the two neighbouring echoes whose phase difference is unwrapped in space.

    A short gap has few wraps and early echoes have the most signal, so this is the first gap
    that is not much longer than the shortest.
    """
    gaps = np.diff(echo_times_ms)
    return int(np.flatnonzero(gaps <= 1.5 * gaps.min())[0])


def fit_frequency(magnitude: Floats, phase: Floats, echo_times_ms: Vector, mask: Mask, difference: Floats) -> EchoFit:
    """Minimise Σₑ mₑ²(φₑ − φ₀ − 2πf·tₑ)² over f and φ₀ in each voxel. Echoes are on the first axis.

    φ₀ takes up whatever the echoes share: the coil's phase, the offsets of simultaneous slices and
    π on alternate slices. `difference` is the unwrapped phase difference of `closest_pair`; each
    further echo is unwrapped in time against the line through the echoes before it. `phase_offset` then
    lowers the noise.
    """
    magnitude, phase, mask = as_floats(magnitude), as_floats(phase), as_mask(mask)
    first = closest_pair(echo_times_ms)
    times = 1e-3 * (np.asarray(echo_times_ms, float) - echo_times_ms[first])
    order = np.argsort(np.abs(times - times[first + 1] / 2), kind="stable")
    others = order[(order != first) & (order != first + 1)]
    errors = np.zeros((len(times), len(_POWERS)))
    if len(others):
        find = partial(_readout_error, magnitude, phase, mask, difference, first, times=times)
        errors[others] = parallel_map(find, list(others))

    # A bipolar readout's error also sat in `difference`, and has tilted the line that the errors
    # were measured against. The part of them that grows with time gives that tilt back.
    tilt = np.zeros(len(_POWERS))
    if len(others):
        model = np.column_stack([times, np.ones(len(times)), (-1.0) ** np.arange(len(times))])
        tilt[1:] = np.linalg.lstsq(model, errors[:, 1:])[0][0]

    # Squared magnitudes are taken against this, so that no scale overflows float32.
    brightest = float(magnitude[first].ravel()[sample_voxels(mask)].max(initial=1e-30))
    fit = tuple(np.zeros(mask.shape, np.float32) for _ in range(5))
    polynomials = np.zeros((len(times) + 1, 3, 3, 3))
    polynomials[:, *_POWERS.T] = np.vstack([errors, tilt])
    data = (magnitude, phase, as_floats(difference), mask, times, first, others, polynomials)

    def fit_slab(slab: slice) -> None:
        along_row = np.empty((len(polynomials), 3))
        _fit_lines(*data, 1e-3 * echo_times_ms[first], brightest**2, slab.start, slab.stop, along_row, fit)

    for_slabs(fit_slab, mask.shape)
    steady_frequency(fit[0], Intercepts(*fit[2:]))
    return EchoFit(fit[0], fit[1])


def _readout_error(
    magnitude: Floats, phase: Floats, mask: Mask, difference: Floats, first: int, echo: int, times: Array
) -> Array:
    """The smooth phase by which an echo leaves the line through the closest pair, as a polynomial.

    Its cause is a bipolar readout, eddy currents, or, with uneven spacing, that `difference` is only
    known up to a multiple of 2π. It may wrap many times, so its slopes are found from neighbours first.
    """
    voxels = sample_voxels(mask)
    index = np.array(np.unravel_index(voxels, mask.shape))
    lengths = np.array(mask.shape)

    def error(at: Array) -> Array:
        expected = phase[first][*at] + difference[*at] * (times[echo] / times[first + 1])
        return magnitude[echo][*at] * mask[*at] * np.exp(1j * (phase[echo][*at] - expected))

    here = error(index)
    basis = np.prod((index.T / lengths - 0.5)[:, None] ** _POWERS, axis=2)
    coefficients = np.zeros(len(_POWERS))
    for axis in range(3):
        for lag in (1, 4):
            shifted = index.copy()
            shifted[axis] = np.minimum(index[axis] + lag, lengths[axis] - 1)
            inside = shifted[axis] == index[axis] + lag
            span = lag / lengths[axis]
            turn = np.sum((error(shifted) * here.conj())[inside]) * np.exp(-1j * coefficients[1 + axis] * span)
            coefficients[1 + axis] += np.angle(turn) / span
    coefficients[0] = np.angle(np.sum(here * np.exp(-1j * basis @ coefficients)))
    for _ in range(3):
        residual = wrap(np.angle(here) - basis @ coefficients)
        weight = np.abs(here) * np.cos(residual / 2) ** 2
        weighted = basis * weight[:, None] ** 2
        coefficients += np.linalg.lstsq(weighted.T @ basis, weighted.T @ residual, rcond=1e-9)[0]
    return coefficients


@kernel
def _fit_lines(
    magnitude: Floats,
    phase: Floats,
    difference: Floats,
    mask: Mask,
    times: Array,
    first: int,
    others: Array,
    polynomials: Array,
    first_time: float,
    brightness: float,
    start: int,
    stop: int,
    along_row: Array,
    fit: tuple[Floats, ...],
) -> None:
    """`fit` gets the frequency, its precision, and the three parts of `Intercepts`."""
    n0, n1, n2 = mask.shape
    gap = times[first + 1]
    frequency, precision, intercept, certainty, leverage = fit
    for i in range(start, stop):
        for j in range(n1):
            x, y = i / n0 - 0.5, j / n1 - 0.5
            for p in range(len(polynomials)):
                for c in range(3):
                    total = 0.0
                    for a in range(2, -1, -1):
                        in_y = polynomials[p, a, 0, c] + y * (polynomials[p, a, 1, c] + y * polynomials[p, a, 2, c])
                        total = total * x + in_y
                    along_row[p, c] = total
            for k in range(n2):
                if not mask[i, j, k]:
                    continue
                z = k / n2 - 0.5
                # Running weighted means and centred sums, which lose nothing to cancellation.
                early = np.float64(magnitude[first, i, j, k]) ** 2 + _TINY
                late = np.float64(magnitude[first + 1, i, j, k]) ** 2 + _TINY
                weight = early + late
                slope = difference[i, j, k] / gap
                mean_time = gap * late / weight
                mean_phase = slope * mean_time
                spread = early * (late / weight) * gap * gap
                for echo in others:
                    lever = times[echo] - mean_time
                    measured = phase[echo, i, j, k] - phase[first, i, j, k]
                    measured -= along_row[echo, 0] + z * (along_row[echo, 1] + z * along_row[echo, 2])
                    miss = measured - mean_phase - slope * lever
                    miss -= 2 * np.pi * np.rint(miss / (2 * np.pi))
                    added = np.float64(magnitude[echo, i, j, k]) ** 2
                    share = added / (weight + added)
                    spread += weight * share * lever * lever
                    mean_time += share * lever
                    mean_phase += share * (slope * lever + miss)
                    slope += weight * share * lever * miss / spread
                    weight += added
                tilt = along_row[-1, 0] + z * (along_row[-1, 1] + z * along_row[-1, 2])
                frequency[i, j, k] = (slope + tilt) / (2 * np.pi)
                if min(early, late) > _TINY:
                    mean_time += first_time
                    moment = spread + weight * mean_time * mean_time
                    precision[i, j, k] = 2 * np.pi * np.sqrt(spread)
                    intercept[i, j, k] = phase[first, i, j, k] + mean_phase - slope * mean_time
                    certainty[i, j, k] = weight * spread / moment / brightness
                    leverage[i, j, k] = weight * mean_time / moment / (2 * np.pi)


def fit_r2star(magnitude: Floats, echo_times_ms: Vector, mask: Mask) -> Floats:
    """R2* in 1/s, minimising Σₑ mₑ²(log mₑ − log m₀ + R2*·tₑ)². Echoes are on the first axis."""
    times = 1e-3 * np.asarray(echo_times_ms, np.float32)[:, None]
    mask = as_mask(mask)
    rate = np.zeros(mask.shape, np.float32)

    def fit(slab: slice) -> None:
        inside = mask[slab]
        signal = np.stack([echo[slab][inside] for echo in magnitude]).astype(np.float32, copy=False)
        signal = np.maximum(signal / np.maximum(signal.max(axis=0), 1e-30), 1e-6)
        weight = signal**2
        lever = times - (weight * times).sum(axis=0) / weight.sum(axis=0)
        weight *= lever
        rate[slab][inside] = -(weight * np.log(signal)).sum(axis=0) / (weight * lever).sum(axis=0)

    for_slabs(fit, mask.shape)
    return rate
