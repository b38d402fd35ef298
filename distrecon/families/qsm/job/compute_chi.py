"""The stages of a QSM job that lead from a field to susceptibility."""

import math
from collections.abc import Container, Iterator
from dataclasses import replace

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.errors import DistreconError
from distrecon.io.staged import StagedScan
from distrecon.numerics import fft
from distrecon.numerics.arrays import Floats, Mask, Vector, as_floats, corner, pad_to
from distrecon.numerics.morphology import THIN
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.vectors import Stop

from ..methods.dipole import Dipole
from ..methods.inversion.change import ChangeInverse
from ..methods.inversion.misfit import Misfit
from ..methods.inversion.solvers import METHODS, Problem, Weights, padded_shape
from ..methods.masks import extents_mm
from ..methods.separation import separate
from ..methods.slab import SOURCE_ALONG, recovered_share, slab_coverage
from .compute_field import remove_background, remove_drift, steady_field
from .compute_input import given_field
from .compute_motion import b0_direction
from .notes import Baseline, Calibration, Curve, Inversion, SliceAxis
from .setup import Setup, frame_of, valid_after

# The store's manifest holds each history, and a long series would swell it.
_FRAMES_WITH_HISTORY = 16
# Above this a slab loses too little to be worth a warning.
_WHOLE_COVERAGE = 0.9
SUMMARY_READ_BYTES = 2**24


def _known(setup: Setup, io: BlockIO) -> Mask:
    """Find where the field that is inverted is known."""
    if not setup.echo_times_ms:
        return io.read_shared("brain")
    reliable = io.read_shared("reliable")
    return reliable if setup.inverts_total_field else valid_after(setup.settings, reliable, setup.voxel_size_mm)


def _field(setup: Setup, io: BlockIO, frame: int) -> Floats:
    if isinstance(setup.source, StagedScan):
        return given_field(setup.source, frame, setup.window)
    return steady_field(setup, io, frame) if setup.inverts_total_field else io.read("local", time=frame)


def _problem(setup: Setup, io: BlockIO, field: Floats, direction: Vector, known: Mask) -> Problem:
    edges, pad = io.read_shared("edges"), setup.settings.pad or 0
    precision = io.read_shared("precision") if setup.echo_times_ms and setup.method == "masked-tv" else None
    return Problem.build(field, setup.voxel_size_mm, direction, known, edges, pad, precision)


def _frames(setup: Setup, io: BlockIO, name: str, time_axis: int, used: Container[int]) -> Iterator[Floats]:
    """Read some frames of an array, several with each request."""
    at_once = max(1, SUMMARY_READ_BYTES // (4 * math.prod(setup.window.grid_shape)))
    for start in range(0, setup.n_frames, at_once):
        volumes = np.moveaxis(io.read(name, time=slice(start, start + at_once)), time_axis, 0)
        yield from (volume for frame, volume in enumerate(volumes, start) if frame in used)


def _untrusted(setup: Setup, io: BlockIO) -> tuple[int, ...]:
    return io.notes(SliceAxis).untrusted if setup.echo_times_ms else ()


def _series_mean(setup: Setup, io: BlockIO) -> Floats:
    """Average the field over the frames that lie where the first does, so that motion spoils no other frame."""
    skipped = {*_untrusted(setup, io), *(io.notes(SliceAxis).moved if setup.echo_times_ms else ())}
    used = [frame for frame in range(setup.n_frames) if frame not in skipped] or [0]
    if setup.echo_times_ms:
        fields = _frames(setup, io, "total" if setup.inverts_total_field else "local", 0, set(used))
    else:
        fields = (_field(setup, io, frame) for frame in used)
    mean = as_floats(sum(fields, np.zeros(setup.window.shape)) / len(used))
    if setup.inverts_total_field:
        remove_drift(setup, io, mean, used)
    return mean


@blas_threads(1)
def calibrate(setup: Setup, io: BlockIO) -> Calibration:
    """Fix the mask and the weights. For masked-tv of a series, also invert the mean field."""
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
    field = _series_mean(setup, io) if setup.inverts_changes else _field(setup, io, 0)
    problem = _problem(setup, io, field, setup.b0_direction, known)
    chosen = METHODS[setup.method].choose(problem, given)
    notes = Calibration(
        weight=chosen.weight or 0,
        mu=chosen.mu,
        misfit=chosen.misfit,
        sphere_voxels=chosen.sphere_voxels,
        lcurve={name: Curve(**curve.to_json()) for name, curve in chosen.curves.items()},
        settings={"lambda": None if setup.method == "tkd" else chosen.weight, "mu": chosen.mu, **setup.resolved},
    )
    if setup.inverts_changes:
        chi, solved = _solve(setup, problem, chosen)
        io.write("mean_field", field)
        io.write("baseline", chi)
        gain = ChangeInverse(problem.dipole, problem.mask, chosen.sphere_voxels).gain()
        notes.baseline = Baseline(gain=gain, solved=solved)
    if slab_coverage(known, setup.voxel_size_mm) < _WHOLE_COVERAGE and min(known.shape) >= THIN:
        notes.recovery = round(_recovery(setup, io, problem, chosen, valid), 2)
        width_mm = 2 * SOURCE_ALONG * extents_mm(valid, setup.voxel_size_mm).max()
        notes.warnings = [
            f"the scan is a thin slab, in which broad contrasts come out too low. A test source {width_mm:.2g} mm "
            f"wide was recovered at {100 * notes.recovery:.0f} % of its value. Whatever the slab cuts loses more"
        ]
    return notes


def _recovery(setup: Setup, io: BlockIO, problem: Problem, chosen: Weights, valid: Mask) -> float:
    def response(added: Floats) -> Floats:
        if setup.settings.background:
            added = remove_background(setup, io, added, setup.b0_direction).field
        changed = replace(problem, field=problem.field + pad_to(added, problem.field.shape))
        return _solve(setup, changed, chosen)[0] - _solve(setup, problem, chosen)[0]

    return recovered_share(response, valid, setup.voxel_size_mm, setup.b0_direction)


def _solve(setup: Setup, problem: Problem, chosen: Weights) -> tuple[Floats, Inversion]:
    settings = setup.settings
    stop = Stop(settings.tolerance, settings.max_iterations, [])
    result = METHODS[setup.method].solve(problem, chosen, stop)
    warning = (
        f"{setup.method} hit its limit of {settings.max_iterations} iterations before the change fell below "
        f"{100 * settings.tolerance:g} %. Raise --max-iterations"
    )
    notes = Inversion(
        iterations=result.iterations,
        converged=result.converged,
        warnings=[warning] * (not result.converged),
        changes=stop.changes or [],
    )
    return result.x[corner(setup.window.shape)], notes


def _add_change(setup: Setup, io: BlockIO, field: Floats, direction: Vector, chosen: Calibration) -> Floats:
    """Add the linear inverse of a frame's change from the mean field to the χ of that mean."""
    assert chosen.baseline is not None
    baseline, known = io.read_shared("baseline"), io.read_shared("known")
    shape = padded_shape(field.shape, setup.settings.pad or 0)
    dipole = Dipole(shape, setup.voxel_size_mm, setup.b0_direction)
    inverse = io.once("change inverse", lambda: ChangeInverse(dipole, pad_to(known, shape), chosen.sphere_voxels))
    change = pad_to(field - io.read_shared("mean_field"), shape)
    if tuple(direction) != setup.b0_direction:
        # The same χ has another field once the head has rotated.
        rotated = Dipole(shape, setup.voxel_size_mm, direction)
        change -= fft.convolve(pad_to(baseline * known, shape), lambda rows: rotated.kernel(rows) - dipole.kernel(rows))
    return as_floats(baseline + np.float32(chosen.baseline.gain) * inverse(change)[corner(field.shape)])


@blas_threads(1)
def invert(setup: Setup, io: BlockIO) -> Inversion:
    settings, chosen, frame = setup.settings, io.notes(Calibration), frame_of(io)
    field, direction = _field(setup, io, frame), b0_direction(setup, io, frame)
    if chosen.baseline and frame not in _untrusted(setup, io):
        chi, notes = _add_change(setup, io, field, direction, chosen), chosen.baseline.solved
    else:
        weights = Weights(
            chosen.weight, chosen.mu, {}, Misfit(*chosen.misfit) if chosen.misfit else None, chosen.sphere_voxels
        )
        chi, notes = _solve(setup, _problem(setup, io, field, direction, io.read_shared("known")), weights)
    chi = chi - np.float32(chi[io.read_shared("zero")].mean(dtype=float))
    io.write("chi", setup.window.put(np.where(io.read_shared("valid"), chi, 0)), time=frame)
    if settings.separate:
        _separate(setup, io, chi)
    if "local_field" in settings.save and not setup.echo_times_ms:
        io.write("local_field", setup.window.put(field), time=frame)
    if "total_field" in settings.save:
        io.write("total_field", setup.window.put(steady_field(setup, io, frame)), time=frame)
    has_history = notes.changes and frame < _FRAMES_WITH_HISTORY
    return Inversion(**notes.model_dump(exclude_unset=True, exclude=None if has_history else {"changes"}))


def _separate(setup: Setup, io: BlockIO, chi: Floats) -> None:
    r2star = setup.window.take(io.read("r2star", time=frame_of(io)))
    r2 = io.read_shared("r2") if setup.has_r2 else 0
    assert setup.settings.relaxometric_constant is not None
    sources = separate(chi, r2star, r2, setup.settings.relaxometric_constant)
    for name, values in zip(("chi_para", "chi_dia"), sources, strict=True):
        io.write(name, setup.window.put(np.where(io.read_shared("valid"), values, 0)), time=frame_of(io))


def summarise(setup: Setup, io: BlockIO) -> None:
    """Take the mean and variance over time by Welford's method, so that memory does not grow with the series."""
    mean, squares = np.zeros(setup.window.shape), np.zeros(setup.window.shape)
    left_out = io.notes(SliceAxis).left_out if setup.echo_times_ms else ()
    count = 0
    for chi in map(setup.window.take, _frames(setup, io, "chi", 3, set(range(setup.n_frames)) - set(left_out))):
        count, step = count + 1, chi - mean
        mean += step / count
        squares += step * (chi - mean)
    io.write("chi_mean", setup.window.put(mean.astype(np.float32)))
    io.write("chi_std", setup.window.put(np.sqrt(squares / max(count - 1, 1)).astype(np.float32)))
