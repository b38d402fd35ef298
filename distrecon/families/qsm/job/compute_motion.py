"""The head's motion over a QSM series: finding it, undoing it, and saying which frames to doubt."""

import itertools
from typing import NamedTuple

import numpy as np

from distrecon.anatomy.registration import Pose, Registration, rotation_matrix
from distrecon.engine.job import BlockIO
from distrecon.numerics.arrays import Array, Floats, Mask, as_floats, sample_voxels

from ..methods.series.drift import MovedStripes
from ..methods.series.realign import Realigner, smooth_within
from .compute_input import EchoInput
from .notes import FirstField
from .setup import Setup, frame_of

# Distances are those of the voxel that moved furthest.
_STILL_VOXELS, _HARMLESS_VOXELS = 0.03, 0.25
# Of the brain's length, so 10 mm in a human. Distortion and the coil's shading then differ too much.
_FAR = 0.06
_LARGEST_MISFIT = 0.8
_LARGEST_UNSEEN = 0.02
_SMALL_TILT = np.radians(0.25)
_FILL_SIGMA_VOXELS = 1.5
_RUNS_NAMED = 12


class Track(NamedTuple):
    """What is kept of a frame's registration. Zeros describe the first frame."""

    parameters: Array
    """NaN if the frame could not be registered."""
    moved_mm: float = 0
    moved_voxels: float = 0
    """0 if the motion cannot be told from noise."""
    unseen: float = 0
    """The share of the brain that is out of view."""
    scrambled: bool = False

    def packed(self) -> Array:
        return np.concatenate([self.parameters, self[1:]])


TRACK_LENGTH = 10


class Frame(NamedTuple):
    magnitude: Floats
    phase: Floats
    """Both hold each echo's values in the brain."""
    track: Track
    pose: Pose | None = None
    """Only if the frame was realigned."""
    seen: Mask | None = None


def _wide(setup: Setup, volume: Array) -> Array:
    wide = np.zeros(setup.surroundings.shape, volume.dtype)
    wide[setup.inner] = volume
    return wide


def _stored(setup: Setup, io: BlockIO, frame: int) -> tuple[Floats, Floats]:
    assert isinstance(setup.source, EchoInput)
    return setup.source.frame(frame, setup.surroundings, setup.inner, io.read_shared("kept"))


def _in_brain(setup: Setup, io: BlockIO, echoes: Floats) -> Floats:
    if setup.n_frames == 1:
        return echoes
    brain = io.once("in brain", lambda: np.flatnonzero(_wide(setup, io.read_shared("brain"))[io.read_shared("kept")]))
    return echoes.take(brain, axis=1)


def first_frame(setup: Setup, io: BlockIO) -> Frame:
    magnitude, phase = (_in_brain(setup, io, echoes) for echoes in _stored(setup, io, 0))
    return Frame(magnitude, phase, Track(np.zeros(6)))


def _image(io: BlockIO, magnitude: Floats) -> Floats:
    kept = io.read_shared("kept")
    image = np.zeros(kept.shape, np.float32)
    image[kept] = magnitude.mean(axis=0)
    return image


def _realigner(setup: Setup, io: BlockIO) -> Realigner:
    field, reliable, brain = io.read("total", time=0), io.read("reliable"), io.read("brain")
    wide = (_wide(setup, volume) for volume in (field * np.float32(setup.hz_per_ppm), reliable, brain))
    return Realigner(next(wide), next(wide), next(wide), io.read_shared("kept"), setup.voxel_size_mm)


def later_frame(setup: Setup, io: BlockIO) -> Frame:
    """The block's frame: in the first frame's position, if it has moved and motion is corrected."""
    sizes = np.array(setup.voxel_size_mm)

    def prepare() -> tuple[Registration, Floats]:
        brain = _wide(setup, io.read_shared("brain"))
        points = as_floats(np.unravel_index(sample_voxels(brain, 2000), brain.shape))
        return Registration(_image(io, _stored(setup, io, 0)[0]), brain, sizes), points

    registration, points = io.once("registration", prepare)
    magnitude, phase = _stored(setup, io, frame_of(io))
    if io.notes(FirstField).negated:
        np.negative(phase, out=phase)
    pose, significant, misfit = registration.match(_image(io, magnitude))
    if misfit <= _LARGEST_MISFIT:
        steps = (pose.move(points, sizes) - points).T * significant
        moved_mm, moved_voxels = (float(np.linalg.norm(step, axis=1).max()) for step in (steps * sizes, steps))
        track = Track(pose.parameters(np.array(setup.to_scanner), setup.centre_mm), moved_mm, moved_voxels)
    else:
        track = Track(np.full(6, np.nan))
    if not setup.corrects_motion or track.moved_voxels < _STILL_VOXELS:
        return Frame(_in_brain(setup, io, magnitude), _in_brain(setup, io, phase), track)

    realigner, brain = io.once("realigner", lambda: _realigner(setup, io)), io.read_shared("brain")
    seen = np.zeros(brain.shape, bool)
    seen[brain] = realigner.seen(pose)
    track = track._replace(unseen=1 - np.count_nonzero(seen) / np.count_nonzero(brain))
    return Frame(*realigner.realign(magnitude, phase, setup.echo_times_ms, pose), track, pose, seen)


def settle_change(setup: Setup, io: BlockIO, frame: Frame, change: Floats) -> tuple[Floats, Floats]:
    """A realigned frame's change from the first: without oblique stripes or gaps; and the part that is drift."""
    assert frame.pose is not None and frame.seen is not None
    weights, brain = io.read_shared("precision") ** 2, io.read_shared("brain")
    known = frame.seen & (weights > 0)
    if not known.any():
        return np.zeros_like(change), np.zeros_like(change)
    drift = np.zeros_like(change)
    if setup.settings.drift == "slices":
        finder = io.once("stripes", lambda: MovedStripes(weights, setup.voxel_size_mm))
        corner = np.array([[part.start] for part in setup.inner], np.float32)
        places = frame.pose.move(finder.index + corner, setup.voxel_size_mm)
        drift, oblique = finder.fit(change, frame.seen, places, frame.track.moved_voxels)
        change = change - oblique
    if frame.track.unseen:
        # The inversion has one mask for the series, and a step at the edge of the view would streak the rest.
        change = np.where(brain & ~frame.seen, drift + smooth_within(change - drift, known, _FILL_SIGMA_VOXELS), change)
    return change, drift + np.float32(np.vdot(change - drift, weights) / weights.sum(dtype=float))


def b0_direction(setup: Setup, io: BlockIO, frame: int) -> tuple[float, ...]:
    """B0 as the head of this frame had it, along the window's axes."""
    if not setup.corrects_motion:
        return setup.b0_direction
    axes, angles = np.array(setup.to_scanner), np.nan_to_num(io.read_shared("motion")[frame, 3:])
    direction = axes.T @ rotation_matrix(angles).T @ axes @ setup.b0_direction
    return setup.b0_direction if np.linalg.norm(direction - setup.b0_direction) < _SMALL_TILT else tuple(direction)


class Review:
    """The tracks of all frames."""

    def __init__(self, setup: Setup, packed: Array):
        self.parameters = packed[:, :6]
        self._moved_mm, moved_voxels, self._unseen, scrambled = packed[:, 6:].T
        self.failed = np.isnan(self.parameters[:, 0])
        self.moved = moved_voxels > _HARMLESS_VOXELS
        self.astray = self.moved & (not setup.corrects_motion)
        """The frames that are not where the first one is."""
        self.far = (self._moved_mm > _FAR * setup.brain_length_mm) & setup.corrects_motion
        self.out_of_view = self._unseen > _LARGEST_UNSEEN
        self.scrambled = (scrambled > 0) & ~self.failed & ~self.astray

    def warnings(self, odd: Mask) -> list[str]:
        found = []
        left_out = "Do not use the maps there; chi_mean and chi_std leave them out"
        if self.failed.any():
            cause = "the image is empty, corrupted or too far from the first"
            found.append(f"{_named(self.failed)} could not be registered: {cause}. {left_out}")
        if odd.any():
            found.append(f"in {_named(odd)} the field is far from that of the other frames. {left_out}")
        if (self.failed | odd).mean() > 0.5:
            found.append("most frames do not match the first, so that may be the bad one. Run again without it")
        furthest = f"by up to {self._moved_mm.max():.3g} mm"
        if self.astray.any():
            found.append(
                f"the head moved {furthest} in {_named(self.astray)}, and --motion none leaves that uncorrected"
            )
        if (far := self.far).any():
            found.append(
                f"the head moved {furthest} in {_named(far)}. That is too far to trust: the position is corrected, "
                "but changes of distortion and of signal loss are not"
            )
        if (gone := self.out_of_view).any():
            found.append(
                f"motion took up to {100 * self._unseen.max():.0f} % of the brain out of view in {_named(gone)}. "
                "The maps there repeat the first frame"
            )
        return found


def _named(frames: Mask) -> str:
    """Such as "frames 2, 5–9 (counting from 0)"."""
    groups = itertools.groupby(enumerate(np.flatnonzero(frames)), lambda pair: pair[1] - pair[0])
    runs = [[frame for _, frame in group] for _, group in groups]
    text = ", ".join(f"{run[0]}" + f"–{run[-1]}" * (len(run) > 1) for run in runs[:_RUNS_NAMED])
    more = sum(map(len, runs[_RUNS_NAMED:]))
    return f"frame{'s' * int(frames.sum() > 1)} {text}{f' and {more} more' * (more > 0)} (counting from 0)"
