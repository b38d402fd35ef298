"""Echo amplitudes of a CPMG train with imperfect refocusing, by extended phase graph."""

import math

import numpy as np

from distrecon.numerics.arrays import Array, Vector
from distrecon.numerics.runtime.jit import kernel


def echo_trains(angles_deg: Vector, t2_ms: Vector, n_echoes: int, spacing_ms: float, t1_ms: float) -> Array:
    """Amplitudes by angle, T2 and echo, for unit magnetisation after the excitation. 180° gives exp(−TE/T2)."""
    decay = np.exp(-spacing_ms / np.asarray(t2_ms, float))
    trains = np.empty((len(angles_deg), len(decay), n_echoes))
    for angle, train in zip(angles_deg, trains, strict=True):
        states = np.zeros((3, n_echoes + 1, len(decay)))
        states[0, 0] = half = np.sqrt(decay)
        _train(
            math.radians(angle), decay, half, math.exp(-spacing_ms / t1_ms), tuple(states), np.zeros_like(decay), train
        )
    return trains


@kernel
def _train(
    angle: float,
    decay: Array,
    half: Array,
    stored_decay: float,
    states: tuple[Array, ...],
    carried: Array,
    train: Array,
) -> None:
    """Just before a pulse only odd dephasing orders are filled, and under the CPMG condition all are real.

    Row k holds order 2k + 1. Magnetisation that T1 restores never forms an echo, and is left out.
    """
    n_t2, n_echoes = train.shape
    kept, swapped, sine, cosine = np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2, np.sin(angle), np.cos(angle)
    dephasing, rephasing, stored = states
    for echo in range(n_echoes):
        # Higher orders are still empty, or cannot return before the train ends.
        orders = min(echo + 1, n_echoes - echo)
        for k in range(orders):
            for i in range(n_t2):
                up, down, along = dephasing[k, i], rephasing[k, i], stored[k, i]
                returning = swapped * up + kept * down - sine * along
                if k == 0:
                    train[i, echo] = returning * half[i]
                    dephasing[0, i] = returning * decay[i]
                else:
                    rephasing[k - 1, i] = returning * decay[i]
                    dephasing[k, i] = carried[i]
                carried[i] = (kept * up + swapped * down + sine * along) * decay[i]
                stored[k, i] = (0.5 * sine * (down - up) + cosine * along) * stored_decay
        for i in range(n_t2):
            dephasing[orders, i], rephasing[orders - 1, i] = carried[i], 0.0
