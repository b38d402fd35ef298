"""What the blocks of a DSI job do."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from distrecon.engine.job import BlockIO
from distrecon.engine.notes import Notes
from distrecon.io.scan.magnitudes import Magnitudes
from distrecon.numerics.arrays import Array, Floats, Mask

from ..methods.floor import NoiseFloor
from ..methods.maps.error import propagator_error_percent, signal_error_percent
from ..methods.prior import Prior
from ..methods.qspace.placement import fold
from ..methods.solvers import METHODS, Problem, build
from ..reading.scan import relative
from ..settings import DsiSettings
from .arrays import Outputs

ERRORS = {"error_pdf": "propagator error against the full scan", "error_signal": "q-space error against the full scan"}
Estimator = Callable[[Floats, Floats], Floats]
"""From the volumes and the noise level of voxels, both over s0, to their signal."""


@dataclass(frozen=True)
class Reconstruct:
    scan: Magnitudes
    settings: DsiSettings
    outputs: Outputs
    gains: Array
    kept: Mask
    """The volumes that the reconstruction may use."""
    prior_noise: float
    removes_floor: bool

    def _estimator(self, io: BlockIO, volumes: Mask) -> Estimator:
        placement = self.outputs.placement
        samples, means = fold(placement, volumes, self.gains)
        learns = METHODS[str(self.settings.method)].learns
        prior = Prior(io.read("mean"), io.read("covariance"), self.prior_noise) if learns == "prior" else None
        atoms = io.read("dictionary") if learns == "dictionary" else None
        solve = build(Problem(placement.lattice, samples, self.settings, prior, atoms))
        floor, averages = NoiseFloor(placement, samples) if self.removes_floor else None, csc_array(means)

        def estimate(scan: Floats, noise: Floats) -> Floats:
            measured = scan @ averages
            return solve(measured - floor.bias(measured, noise) if floor else measured)

        return estimate

    def _errors(self, io: BlockIO) -> Callable[[Floats, Floats, Floats], Array]:
        """Compare with the full scan. That has a noise floor, so the result is given the same one."""
        placement, used = self.outputs.placement, self.outputs.placement.used
        samples, means = fold(placement, used, self.gains)
        floor = NoiseFloor(placement, samples) if self.removes_floor else None
        columns, size = placement.columns[used], len(placement.lattice.points)
        from_all = None if placement.on_lattice else self._estimator(io, used)

        def errors(result: Floats, scan: Floats, noise: Floats) -> Array:
            measured, lifted = scan @ means, result.copy()
            if floor:
                lifted[:, samples.columns] += floor.bias(measured, noise)
            reference = from_all(scan, noise)[:, :size] if from_all else measured
            of_pdf = propagator_error_percent(lifted[:, :size], reference, placement.lattice)
            return np.array([of_pdf, signal_error_percent(lifted[:, columns], (scan / self.gains)[:, used])])

        return errors

    def __call__(self, io: BlockIO) -> None:
        estimate = io.once("solver", lambda: self._estimator(io, self.kept))
        compare = io.once("errors", lambda: self._errors(io)) if self.settings.acceleration else None
        inside = io.read("mask")
        s0 = io.read("s0").T[inside.T]
        volumes = relative(self.scan.voxels(io.block.on_grid(np.nonzero(inside.T)[::-1])), s0)
        errors = np.zeros((len(ERRORS), len(volumes)), np.float32)
        noise: Array = np.zeros(len(volumes), np.float32)
        if self.removes_floor:
            with np.errstate(over="ignore"):
                noise = io.read("noise").T[inside.T] / s0

        def signal(rows: slice) -> Floats:
            result = estimate(volumes[rows], noise[rows])
            if compare:
                errors[:, rows] = compare(result, volumes[rows], noise[rows])
            return result

        self.outputs.write(io, inside, signal)
        if compare:
            for name, values in zip(ERRORS, errors, strict=True):
                volume = np.zeros(inside.shape, np.float32)
                volume.T[inside.T] = values
                io.write(name, volume)


class Errors(Notes):
    stage = "summary"
    mean_error_pdf_percent: float
    mean_error_signal_percent: float


def summarise_errors(io: BlockIO) -> Errors:
    inside = io.read("mask")
    pdf, signal = (round(float(io.read(name)[inside].mean(dtype=float)), 2) for name in ERRORS)
    return Errors(mean_error_pdf_percent=pdf, mean_error_signal_percent=signal)
