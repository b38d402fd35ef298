"""The stages of a QSM job that lead from the echoes to a field."""

import numpy as np

from distrecon.engine.job import BlockIO
from distrecon.engine.notes import Notes
from distrecon.errors import DistreconError, FailedCheckError
from distrecon.numerics.arrays import Floats, Mask, Vector, as_floats, leading, pad_to
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import parallel_map, side_by_side

from ..methods import background
from ..methods.checks.findings import check_frame
from ..methods.checks.phase_sign import SignEvidence
from ..methods.echo_fit import fit_r2star
from ..methods.masks import lost_volume_ml, reliable_mask
from ..methods.series.drift import estimate_drift, is_scrambled, plane_sums
from ..methods.swi import weighted_magnitude
from ..methods.total_field import TotalField, total_field
from .compute_input import EchoInput
from .compute_motion import TRACK_LENGTH, Frame, Review, b0_direction, first_frame, later_frame, settle_change
from .notes import FirstField, SliceAxis
from .setup import Setup, frame_of

# Large voxels and long echoes lose much of the brain to steep phase. A robust inversion then takes steps up to this
# many radians, which costs some accuracy beside the sinuses.
_LEAST_KEPT, _LARGEST_ROBUST_STEP = 0.95, 2.2


def _unpacked(echoes: Floats, brain: Mask) -> Floats:
    volumes = np.zeros((len(echoes), *brain.shape), np.float32)

    def unpack(echo: int) -> None:
        volumes[echo][brain] = echoes[echo]

    parallel_map(unpack, range(len(echoes)))
    return volumes


def _echoes(io: BlockIO, frame: Frame) -> tuple[Floats, Floats]:
    brain = io.read_shared("brain")
    return _unpacked(frame.magnitude, brain), _unpacked(frame.phase, brain)


def _echo_weights(setup: Setup, io: BlockIO, r2star: Floats | None) -> Floats:
    """Weight each echo by TE·exp(−TE·R2*), which best shows a change of R2*, and restore the scanner's scale.

    All frames take the first one's R2*, so that the weights add no change of their own.
    """
    assert isinstance(setup.source, EchoInput)
    if r2star is not None and frame_of(io):
        r2star = setup.window.take(io.read_shared("r2star", time=0))
    times_s = as_floats(setup.echo_times_ms)[:, None, None, None] / np.float32(1e3)
    weights = times_s * np.exp((times_s[0] - times_s) * (0 if r2star is None else np.maximum(r2star, 0)))
    return weights / (weights.sum(axis=0) * np.float32(setup.source.magnitude_gain))


def _fit(setup: Setup, io: BlockIO, echoes: tuple[Floats, Floats], later: Frame | None = None) -> TotalField:
    brain, (magnitude, phase) = io.read_shared("brain"), echoes

    def field() -> TotalField:
        return total_field(
            magnitude,
            phase,
            setup.echo_times_ms,
            setup.field_strength_t,
            brain if later is None or later.seen is None else later.seen,
            unwrap=setup.settings.unwrap,
            anchor=None if later is None else io.read_shared("anchor"),
        )

    def write_map(name: str, values: Floats) -> None:
        values = setup.window.put(values)
        if later and later.seen is not None and later.track.unseen:
            np.copyto(values, io.read_shared(name, time=0), where=setup.window.put(~later.seen))
        io.write(name, values, time=frame_of(io))

    def from_magnitude() -> None:
        rates = None
        if len(setup.echo_times_ms) > 1:
            rates = fit_r2star(magnitude, setup.echo_times_ms, brain)
            write_map("r2star", rates)
        if setup.n_frames > 1:
            weights = io.once("echo weights", lambda: _echo_weights(setup, io, rates))
            write_map("magnitude", np.einsum("e...,e...->...", weights, magnitude))
        if setup.makes_swi:
            io.write("weighted", weighted_magnitude(magnitude, setup.echo_times_ms), time=frame_of(io))

    # Unwrapping keeps only one thread busy.
    fit: TotalField = side_by_side(field, from_magnitude)[0]
    return fit


@blas_threads(1)
def first_field(setup: Setup, io: BlockIO) -> FirstField:
    """The first frame fixes the phase's sign, where the field is reliable, and its 2π branch, for the series."""
    echoes, brain = _echoes(io, first_frame(setup, io)), io.read_shared("brain")
    fit = _fit(setup, io, echoes)
    reliable = reliable_mask(brain, fit.precision, fit.unwrapped, voxel_size_mm=setup.voxel_size_mm)
    if setup.inverts_total_field and np.count_nonzero(reliable) < _LEAST_KEPT * np.count_nonzero(brain):
        reliable = reliable_mask(brain, fit.precision, fit.unwrapped, _LARGEST_ROBUST_STEP, setup.voxel_size_mm)
    if not reliable.any():
        raise DistreconError("the field is reliable nowhere in the mask. Check the mask and --phase-range")
    found = check_frame(*echoes, setup.echo_times_ms, brain, fit, reliable, setup.voxel_size_mm, setup.b0_direction)
    # A direction that the user gave is final.
    is_settled = found.blames_b0 and setup.settings.b0_direction is not None
    if found.is_clear and not (setup.settings.force or is_settled):
        raise FailedCheckError(found.warnings[0])
    negated, warning = _settle_sign(setup, found.sign)
    io.write("reliable", reliable)
    io.write("total", -fit.field if negated else fit.field, time=0)
    io.write("precision", fit.precision * reliable)
    if setup.n_frames > 1:
        io.write("anchor", -fit.unwrapped if negated else fit.unwrapped)
        io.write("changes", np.zeros(TRACK_LENGTH + sum(brain.shape)), time=0)
    notes = FirstField(warnings=[*found.warnings, *filter(None, [warning])])
    if not found.warnings and (lost_ml := _lost_ml(setup, brain, reliable, fit)):
        notes.warnings.append(
            f"a region of at least {lost_ml:.2g} mL has no usable phase, as in a dense haematoma or near metal or air. "
            "It is left out of `mask`, and χ is 0 there"
        )
    notes.settings = {"flip_phase": negated or bool(setup.settings.flip_phase)}
    if negated:
        notes.negated = True
    return notes


def _lost_ml(setup: Setup, brain: Mask, reliable: Mask, fit: TotalField) -> float:
    """Measure the bulky regions that no method could map. Those with a separate background removal drop more."""
    if not lost_volume_ml(brain, reliable, setup.voxel_size_mm):
        return 0.0
    widest = reliable_mask(brain, fit.precision, fit.unwrapped, _LARGEST_ROBUST_STEP, setup.voxel_size_mm)
    return lost_volume_ml(brain, widest, setup.voxel_size_mm)


def _settle_sign(setup: Setup, evidence: SignEvidence) -> tuple[bool, str | None]:
    """Whether to negate the phase, and what to tell the user."""
    given, verdict = setup.settings.flip_phase, evidence.verdict
    seen = "veins and iron came out diamagnetic"
    if given is not None:
        doubt = f"{seen}, so the phase's sign looks wrong. It is left as --{'no-' * (not given)}flip-phase says"
        return False, doubt if verdict == "flipped" else None
    if verdict == "flipped":
        return True, f"{seen}, so the phase has the opposite sign, and was flipped. --no-flip-phase keeps it as it is"
    if verdict == "right" or not (setup.is_ge or evidence.suspect):
        return False, None
    cause = "GE scanners often store the opposite one" if setup.is_ge else "it may be the opposite one"
    return False, (
        f"the data does not settle the phase's sign, and {cause}. Veins and the globus pallidus must be bright: "
        "look at the map, and set --flip-phase or --no-flip-phase"
    )


@blas_threads(1)
def later_field(setup: Setup, io: BlockIO) -> None:
    frame, first = later_frame(setup, io), io.read_shared("total", time=0)
    anchor, weights = io.read_shared("anchor"), io.read_shared("precision") ** 2
    fit = _fit(setup, io, _echoes(io, frame), frame)
    track = frame.track._replace(scrambled=is_scrambled(fit.unwrapped - anchor, weights))
    field, drift = fit.field, fit.field - first
    if frame.pose is not None:
        change, drift = settle_change(setup, io, frame, drift)
        field = first + change
    io.write("total", field, time=frame_of(io))
    io.write("changes", np.concatenate([track.packed(), plane_sums(drift * weights)]), time=frame_of(io))


def drift(setup: Setup, io: BlockIO) -> SliceAxis:
    tracks, changes = np.split(io.read("changes"), [TRACK_LENGTH], axis=1)
    review, by_slice = Review(setup, tracks), setup.settings.drift == "slices"
    trusted = ~(review.failed | review.scrambled | review.astray | review.out_of_view)
    drift = estimate_drift(changes, io.read("precision") ** 2, by_slice, trusted)
    odd = drift.odd | review.scrambled
    if setup.corrects_motion:
        io.write("motion", review.parameters)
    io.write("drift", drift.mean * setup.hz_per_ppm)
    io.write("offsets", pad_to(drift.offsets, (setup.n_frames, sum(setup.window.shape))))
    return SliceAxis(
        window_axis=drift.axis,
        slice_axis=setup.window.order[drift.axis],
        left_out=tuple(np.flatnonzero(review.failed | odd).tolist()),
        moved=tuple(np.flatnonzero(review.moved).tolist()),
        untrusted=tuple(np.flatnonzero(odd | ~trusted | review.far).tolist()),
        warnings=review.warnings(odd),
    )


def remove_drift(setup: Setup, io: BlockIO, field: Floats, frames: list[int]) -> None:
    """Subtract the mean drift of some frames from a field, in place."""
    if setup.n_frames > 1 and setup.settings.drift != "none":
        slices, brain = leading(io.notes(SliceAxis).window_axis, field, io.read_shared("brain"))
        slices -= io.read_shared("offsets")[frames, : len(slices), None, None].mean(axis=0) * brain


def steady_field(setup: Setup, io: BlockIO, frame: int) -> Floats:
    """Read the total field of a frame, less its drift."""
    field = io.read("total", time=frame)
    remove_drift(setup, io, field, [frame])
    return field


def remove_background(setup: Setup, io: BlockIO, field: Floats, direction: Vector) -> background.LocalField:
    mask = io.read_shared("reliable")
    if setup.settings.background == "pdf":
        return background.pdf(field, mask, setup.voxel_size_mm, direction, io.read_shared("precision"))
    remove = background.sharp if setup.settings.background == "sharp" else background.vsharp
    return remove(field, mask, setup.voxel_size_mm, setup.settings.radius)


@blas_threads(1)
def local_field(setup: Setup, io: BlockIO) -> Notes | None:
    local = remove_background(setup, io, steady_field(setup, io, frame_of(io)), b0_direction(setup, io, frame_of(io)))
    io.write("local", local.field, time=frame_of(io))
    if "local_field" in setup.settings.save:
        io.write("local_field", setup.window.put(local.field), time=frame_of(io))
    return None if local.converged else Notes(warnings=["PDF background removal hit its iteration limit"])
