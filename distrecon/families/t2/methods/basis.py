"""The decay curves that a voxel's signal is a sum of, tabulated over refocusing angles."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from distrecon.numerics.arrays import Array

from ..settings import MIN_ANGLE_DEG
from .epg import echo_trains
from .slice_profile import Profile, angle_shares

# Rounding to this step changes no echo by more than 0.3 % of the total signal.
_ANGLE_STEP_DEG = 0.5
_MOST_B1 = 1.4


@dataclass(frozen=True)
class Model:
    """All that the basis depends on."""

    echo_times_ms: tuple[float, ...]
    spacing_ms: float
    """Between refocusing pulses. Unless the angle is 180°, each echo time is a multiple of it."""
    t2_range_ms: tuple[float, float]
    n_t2: int
    t1_ms: float = 1000.0
    angle_deg: float | None = None
    """None where it differs from voxel to voxel. With a profile, it is the angle at the slice's centre."""
    profile: Profile | None = None
    """None where one angle holds throughout a voxel, as in a 3-D scan."""

    @property
    def t2_ms(self) -> Array:
        return np.geomspace(*self.t2_range_ms, self.n_t2)

    @property
    def angles_deg(self) -> Array:
        if self.angle_deg is not None:
            return np.array([self.angle_deg], float)
        most = 180 if self.profile is None else _MOST_B1 * self.profile.nominal_deg
        return np.arange(MIN_ANGLE_DEG, most + _ANGLE_STEP_DEG / 2, _ANGLE_STEP_DEG)

    def nearest_angle(self, degrees: Array) -> Array:
        """Indices into `angles_deg`. Without a profile, 180° + d gives the same echoes as 180° − d."""
        steps = ((degrees if self.profile else 180 - np.abs(180 - degrees)) - MIN_ANGLE_DEG) / _ANGLE_STEP_DEG
        return np.clip(np.rint(steps), 0, len(self.angles_deg) - 1).astype(np.int64)

    @property
    def exponentials(self) -> Array:
        """By T2 and echo."""
        return np.exp(-np.array(self.echo_times_ms) / self.t2_ms[:, None])


class Basis(NamedTuple):
    curves: Array
    """Aᵀ for each angle: by angle, T2 and echo."""
    mirrors: Array
    """For each angle, the one beyond the best refocusing that gives nearly the same echoes; or itself, if none does."""


def given_angles(model: Model, count: int, angles_deg: Array | None) -> Array:
    """For each voxel an index into the model's angles, or −1 where it is to be fitted."""
    angles = np.full(count, -1 if model.angle_deg is None else 0)
    if angles_deg is not None:
        known = ~np.isnan(angles_deg)
        angles[known] = model.nearest_angle(angles_deg[known])
    return angles


@lru_cache(maxsize=2)
def basis(model: Model) -> Basis:
    return Basis(curves_of(model), _mirrors(model))


def curves_of(model: Model) -> Array:
    """By angle, T2 and echo. With a profile, each is the mean over the slice, weighted by the excitation."""
    if model.profile is not None:
        by_degree = _by_degree(replace(model, angle_deg=None, profile=None))
        return np.tensordot(_shares(model), by_degree, 1)
    return model.exponentials[None] if model.angle_deg == 180 else _trains(model, model.angles_deg)


@lru_cache(maxsize=1)
def _shares(model: Model) -> Array:
    return angle_shares(cast(Profile, model.profile), model.angles_deg)


@lru_cache(maxsize=2)
def _by_degree(model: Model) -> Array:
    return _trains(model, np.arange(181.0))


def _trains(model: Model, angles_deg: Array) -> Array:
    numbers = np.rint(np.array(model.echo_times_ms) / model.spacing_ms).astype(int)
    return echo_trains(angles_deg, model.t2_ms, numbers[-1], model.spacing_ms, model.t1_ms).take(numbers - 1, axis=2)


def _mirrors(model: Model) -> Array:
    own = np.arange(len(model.angles_deg))
    if model.profile is None:
        return own
    # The first echo of a spin that does not relax.
    refocused = _shares(model) @ np.sin(np.radians(np.arange(181)) / 2) ** 2
    best = int(refocused.argmax())
    gaps = np.abs(refocused[:, None] - refocused)
    return np.where(own < best, best + gaps[:, best:].argmin(axis=1), gaps[:, : best + 1].argmin(axis=1))


@lru_cache(maxsize=2)
def spectra(model: Model) -> tuple[Array, Array]:
    """For each angle, the eigenvalues of AᵀA from the largest down, and its eigenvectors as rows."""
    curves = basis(model).curves
    values, vectors = np.linalg.eigh(curves @ curves.transpose(0, 2, 1))
    return np.maximum(values[:, ::-1], 0), vectors.transpose(0, 2, 1)[:, ::-1]
