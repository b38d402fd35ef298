"""The stages of a QSM job that lead from a field to susceptibility."""

import math

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.errors import DistreconError
from distrecon.io.staged import StagedScan
from distrecon.numerics.arrays import Floats, Mask, corner
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.vectors import Stop

from ..methods.inversion.solvers import METHODS, Problem, Weights
from ..methods.separation import separate
from .compute_field import steady_field
from .compute_input import given_field
from .compute_motion import b0_direction
from .notes import Calibration, Curve, Inversion, SliceAxis
from .setup import Setup, frame_of, valid_after

# The store's manifest holds each history, and a long series would swell it.
_FRAMES_WITH_HISTORY = 16
SUMMARY_READ_BYTES = 2**24


def _known(setup: Setup, io: BlockIO) -> Mask:
    """Where the field that is inverted is known."""
    if not setup.echo_times_ms:
        return io.read_shared("brain")
    reliable = io.read_shared("reliable")
    return reliable if setup.inverts_total_field else valid_after(setup.settings, reliable, setup.voxel_size_mm)


def _field(setup: Setup, io: BlockIO, frame: int) -> Floats:
    if isinstance(setup.source, StagedScan):
        return given_field(setup.source, frame, setup.window)
    return steady_field(setup, io, frame) if setup.inverts_total_field else io.read("local", time=frame)


def _problem(setup: Setup, io: BlockIO, frame: int, known: Mask) -> Problem:
    field = _field(setup, io, frame)
    edges, pad = io.read_shared("edges"), setup.settings.pad or 0
    precision = io.read_shared("precision") if setup.echo_times_ms and setup.method == "masked-tv" else None
    return Problem.build(field, setup.voxel_size_mm, b0_direction(setup, io, frame), known, edges, pad, precision)


@blas_threads(1)
def calibrate(setup: Setup, io: BlockIO) -> Calibration:
    """Fix the mask and the weights, from the first frame."""
    settings, known = setup.settings, _known(setup, io)
    valid = valid_after(settings, known, setup.voxel_size_mm) if setup.inverts_total_field else known
    zero = valid & io.read("region") if setup.has_region else valid
    if not zero.any():
        what = "the --reference region" if valid.any() else "the mask, once its rim is removed"
        raise DistreconError(f"the field is reliable nowhere in {what}")
    io.write("known", known)
    io.write("valid", valid)
    io.write("zero", zero)
    io.write("mask", setup.window.put(valid))

    weight = settings.tkd_threshold if setup.method == "tkd" else settings.lambda_
    given = Weights(None if weight == "auto" else weight, None if settings.mu == "auto" else settings.mu)
    chosen = METHODS[setup.method].choose(_problem(setup, io, 0, known), given)
    return Calibration(
        weight=chosen.weight or 0,
        mu=chosen.mu,
        outlier=chosen.outlier,
        shading=chosen.shading,
        sphere_voxels=chosen.sphere_voxels,
        lcurve={name: Curve(**curve.to_json()) for name, curve in chosen.curves.items()},
        settings={"lambda": None if setup.method == "tkd" else chosen.weight, "mu": chosen.mu},
    )


@blas_threads(1)
def invert(setup: Setup, io: BlockIO) -> Inversion:
    settings, chosen = setup.settings, io.notes(Calibration)
    stop = Stop(settings.tolerance, settings.max_iterations, [])
    problem = _problem(setup, io, frame_of(io), io.read_shared("known"))
    result = METHODS[setup.method].solve(
        problem, Weights(chosen.weight, chosen.mu, {}, chosen.outlier, chosen.shading, chosen.sphere_voxels), stop
    )
    chi = result.x[corner(setup.window.shape)]
    chi = chi - np.float32(chi[io.read_shared("zero")].mean(dtype=float))
    io.write("chi", setup.window.put(np.where(io.read_shared("valid"), chi, 0)), time=frame_of(io))
    if settings.separate:
        _separate(setup, io, chi)
    if "local_field" in settings.save and not setup.echo_times_ms:
        io.write("local_field", setup.window.put(_field(setup, io, frame_of(io))), time=frame_of(io))
    if "total_field" in settings.save:
        io.write("total_field", setup.window.put(steady_field(setup, io, frame_of(io))), time=frame_of(io))
    warning = (
        f"{setup.method} hit its limit of {settings.max_iterations} iterations before the change fell below "
        f"{100 * settings.tolerance:g} %. Raise --max-iterations"
    )
    notes = Inversion(
        iterations=result.iterations, converged=result.converged, warnings=[warning] * (not result.converged)
    )
    if stop.changes and frame_of(io) < _FRAMES_WITH_HISTORY:
        notes.changes = stop.changes
    return notes


def _separate(setup: Setup, io: BlockIO, chi: Floats) -> None:
    r2star = setup.window.take(io.read("r2star", time=frame_of(io)))
    r2 = io.read_shared("r2") if setup.has_r2 else 0
    assert setup.settings.relaxometric_constant is not None
    sources = separate(chi, r2star, r2, setup.settings.relaxometric_constant)
    for name, values in zip(("chi_para", "chi_dia"), sources, strict=True):
        io.write(name, setup.window.put(np.where(io.read_shared("valid"), values, 0)), time=frame_of(io))


def summarise(setup: Setup, io: BlockIO) -> None:
    """Welford's running mean and variance, so that memory does not grow with the series."""
    mean, squares = np.zeros(setup.window.shape), np.zeros(setup.window.shape)
    left_out = io.notes(SliceAxis).left_out if setup.echo_times_ms else ()
    at_once, count = max(1, SUMMARY_READ_BYTES // (4 * math.prod(setup.window.grid_shape))), 0
    for start in range(0, setup.n_frames, at_once):
        maps = np.moveaxis(io.read("chi", time=slice(start, start + at_once)), 3, 0)
        for chi in (setup.window.take(chi) for frame, chi in enumerate(maps, start) if frame not in left_out):
            count, step = count + 1, chi - mean
            mean += step / count
            squares += step * (chi - mean)
    io.write("chi_mean", setup.window.put(mean.astype(np.float32)))
    io.write("chi_std", setup.window.put(np.sqrt(squares / max(count - 1, 1)).astype(np.float32)))
