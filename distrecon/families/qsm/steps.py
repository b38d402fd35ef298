"""What each block of a QSM job does: read from the store, call the maths, write to the store."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distrecon.constants import PROTON_MHZ_PER_T
from distrecon.engine.job import Notes
from distrecon.engine.task import BlockIO
from distrecon.errors import DistreconError
from distrecon.io.images import Image, read_unchanged, scaled
from distrecon.io.reader import ScanReader, Volume, repair
from distrecon.io.window import Window
from distrecon.numerics.arrays import Floats, Mask, corner, leading, pad_to
from distrecon.numerics.blas import blas_threads
from distrecon.numerics.morphology import erode, sphere
from distrecon.numerics.threads import parallel_map
from distrecon.numerics.vectors import Stop

from . import background
from .drift import estimate_drift, plane_sums
from .echoes import fit_r2star
from .field import TotalField, total_field
from .inversion import METHODS, Problem, Weights
from .masking import reliable_mask
from .params import QsmSettings

# The store's manifest holds each history, and a long series would swell it.
_FRAMES_WITH_HISTORY = 16


@dataclass(frozen=True)
class CopyScan:
    """Streams the brain's voxels into chunks, with the phase's sign and slices put right."""

    reader: ScanReader
    window: Window
    magnitude_gain: float
    flip_phase: bool
    alternating: tuple[int | None, ...]
    """For each echo, the window's axis along which π is added to every other slice."""

    def from_file(self, io: BlockIO) -> None:
        self._write(io, self.reader.read(io.block.core["echo"].start // self.reader.scan.echoes_per_file))

    def from_memory(self, io: BlockIO) -> None:
        """A scan of one frame was read whole when it was checked."""
        parallel_map(lambda echo: self._write(io, [self.reader.first_frame(echo)]), range(len(self.alternating)))

    def _write(self, io: BlockIO, volumes: Iterable[Volume]) -> None:
        brain = io.read_shared("brain")
        for volume in volumes:
            assert volume.phase is not None
            magnitude, phase = self.window.take(volume.magnitude)[brain], self.window.take(volume.phase)
            magnitude *= np.float32(self.magnitude_gain)
            np.maximum(magnitude, 0, out=magnitude)
            if self.flip_phase:
                np.negative(phase, out=phase)
            if (axis := self.alternating[volume.echo]) is not None:
                np.moveaxis(phase, axis, 0)[1::2] += np.float32(np.pi)
            io.write("magnitude", magnitude, time=volume.frame, echo=volume.echo)
            io.write("phase", phase[brain], time=volume.frame, echo=volume.echo)


@dataclass(frozen=True)
class CopyField:
    """Streams a given local field into chunks."""

    image: Image
    checksum: str
    steps: "Steps"

    def __call__(self, io: BlockIO) -> None:
        for frame, stored in enumerate(read_unchanged(self.image, self.checksum)):
            field = self.steps.window.take(scaled(self.image, stored))
            repair(field)
            self.steps.keep_local_field(io, field, frame)


def _unpacked(echoes: Floats, brain: Mask) -> Floats:
    volumes = np.zeros((len(echoes), *brain.shape), np.float32)

    def unpack(echo: int) -> None:
        volumes[echo][brain] = echoes[echo]

    parallel_map(unpack, range(len(echoes)))
    return volumes


def _frame(io: BlockIO) -> int:
    return int(io.block.core["time"].start)


@dataclass(frozen=True)
class Steps:
    """Scratch arrays are on the window; results are on the scan's own grid.

    Steps that may have several threads keep BLAS to one. After each tiny product its own would spin on the FFTs' cores.
    """

    settings: QsmSettings
    """With the method, the padding and the radius decided."""
    window: Window
    voxel_size_mm: tuple[float, ...]
    b0_direction: tuple[float, ...]
    n_frames: int
    echo_times_ms: tuple[float, ...] = ()
    """Empty when a local field is given."""
    field_strength_t: float = 0.0
    has_region: bool = False

    @property
    def method(self) -> str:
        return str(self.settings.method)

    @property
    def inverts_total_field(self) -> bool:
        return bool(self.echo_times_ms) and self.settings.background is None

    def keep_local_field(self, io: BlockIO, field: Floats, frame: int) -> None:
        io.write("local", field, time=frame)
        if "local_field" in self.settings.save:
            io.write("local_field", self.window.put(field), time=frame)

    def _fit(self, io: BlockIO, anchor: Floats | None) -> TotalField:
        frame, brain = _frame(io), io.read_shared("brain")
        magnitude, phase = (_unpacked(io.read(name, time=frame), brain) for name in ("magnitude", "phase"))
        if len(self.echo_times_ms) > 1:
            io.write("r2star", self.window.put(fit_r2star(magnitude, self.echo_times_ms, brain)), time=frame)
        return total_field(
            magnitude,
            phase,
            self.echo_times_ms,
            self.field_strength_t,
            brain,
            unwrap=self.settings.unwrap,
            anchor=anchor,
        )

    @blas_threads(1)
    def first_field(self, io: BlockIO) -> None:
        """The first frame fixes where the field is reliable, and its 2π branch, for the series."""
        fit = self._fit(io, None)
        reliable = reliable_mask(io.read_shared("brain"), fit.precision, fit.unwrapped)
        if not reliable.any():
            raise DistreconError("the field is reliable nowhere in the mask. Check the mask and --phase-range")
        io.write("reliable", reliable)
        io.write("total", fit.field, time=0)
        if self.n_frames > 1 or self.settings.background == "pdf":
            io.write("precision", fit.precision * reliable)
        if self.n_frames > 1:
            io.write("anchor", fit.unwrapped)

    def later_field(self, io: BlockIO) -> None:
        field = self._fit(io, io.read_shared("anchor")).field
        io.write("total", field, time=_frame(io))
        change = (field - io.read_shared("total", time=0)) * io.read_shared("precision") ** 2
        io.write("changes", plane_sums(change), time=_frame(io))

    def drift(self, io: BlockIO) -> Notes:
        drift = estimate_drift(io.read("changes"), io.read("precision") ** 2, self.settings.drift == "slices")
        io.write("drift", drift.mean * PROTON_MHZ_PER_T * self.field_strength_t)
        io.write("offsets", pad_to(drift.offsets, (self.n_frames, sum(self.window.shape))))
        return {"window_axis": drift.axis, "slice_axis": self.window.order[drift.axis]}

    def _total(self, io: BlockIO, frame: int) -> Floats:
        field = io.read("total", time=frame)
        if self.n_frames > 1 and self.settings.drift != "none":
            slices, brain = leading(io.notes["drift"]["window_axis"], field, io.read_shared("brain"))
            slices -= io.read_shared("offsets")[frame, : len(slices), None, None] * brain
        return field

    def _remove_background(self, io: BlockIO, field: Floats) -> background.LocalField:
        mask = io.read_shared("reliable")
        if self.settings.background == "pdf":
            return background.pdf(field, mask, self.voxel_size_mm, self.b0_direction, io.read_shared("precision"))
        remove = background.sharp if self.settings.background == "sharp" else background.vsharp
        return remove(field, mask, self.voxel_size_mm, self.settings.radius)

    @blas_threads(1)
    def local_field(self, io: BlockIO) -> Notes:
        local = self._remove_background(io, self._total(io, _frame(io)))
        self.keep_local_field(io, local.field, _frame(io))
        return {} if local.converged else {"warnings": ["PDF background removal hit its iteration limit"]}

    def _known(self, io: BlockIO) -> Mask:
        """Where the field that is inverted is known."""
        if not self.echo_times_ms:
            return io.read_shared("brain")
        reliable = io.read_shared("reliable")
        return reliable if self.inverts_total_field else valid_after(self.settings, reliable, self.voxel_size_mm)

    def _problem(self, io: BlockIO, frame: int, known: Mask) -> Problem:
        field = self._total(io, frame) if self.inverts_total_field else io.read("local", time=frame)
        edges, pad = io.read_shared("edges"), self.settings.pad or 0
        return Problem.build(field, self.voxel_size_mm, self.b0_direction, known, edges, pad)

    @blas_threads(1)
    def calibrate(self, io: BlockIO) -> Notes:
        """Fix the mask and the weights, from the first frame."""
        settings, known = self.settings, self._known(io)
        valid = valid_after(settings, known, self.voxel_size_mm) if self.inverts_total_field else known
        zero = valid & io.read("region") if self.has_region else valid
        if not zero.any():
            what = "the --reference region" if valid.any() else "the mask, once its rim is removed"
            raise DistreconError(f"the field is reliable nowhere in {what}")
        io.write("known", known)
        io.write("valid", valid)
        io.write("zero", zero)
        io.write("mask", self.window.put(valid))

        weight = settings.tkd_threshold if self.method == "tkd" else settings.lambda_
        given = Weights(None if weight == "auto" else weight, None if settings.mu == "auto" else settings.mu)
        chosen = METHODS[self.method].choose(self._problem(io, 0, known), given)
        return {
            "weight": chosen.weight,
            "mu": chosen.mu,
            "lcurve": {name: curve.to_json() for name, curve in chosen.curves.items()},
            "settings": {"lambda": None if self.method == "tkd" else chosen.weight, "mu": chosen.mu},
        }

    @blas_threads(1)
    def invert(self, io: BlockIO) -> Notes:
        settings, chosen = self.settings, io.notes["calibrate"]
        stop = Stop(settings.tolerance, settings.max_iterations, [])
        problem = self._problem(io, _frame(io), io.read_shared("known"))
        result = METHODS[self.method].solve(problem, chosen["weight"], chosen["mu"] or 0, stop)
        chi = result.x[corner(self.window.shape)]
        chi = chi - np.float32(chi[io.read_shared("zero")].mean(dtype=float))
        io.write("chi", self.window.put(np.where(io.read_shared("valid"), chi, 0)), time=_frame(io))
        if "total_field" in settings.save:
            io.write("total_field", self.window.put(self._total(io, _frame(io))), time=_frame(io))
        notes: dict[str, Any] = {"iterations": result.iterations, "converged": result.converged}
        if stop.changes and _frame(io) < _FRAMES_WITH_HISTORY:
            notes["changes"] = stop.changes
        if result.converged:
            return notes
        warning = (
            f"{self.method} hit its limit of {settings.max_iterations} iterations before the change fell below "
            f"{100 * settings.tolerance:g} %. Raise --max-iterations"
        )
        return {**notes, "warnings": [warning]}

    def summarise(self, io: BlockIO) -> None:
        """Welford's running mean and variance, so that memory does not grow with the series."""
        mean, squares = np.zeros(self.window.shape), np.zeros(self.window.shape)
        for frame in range(self.n_frames):
            chi = self.window.take(io.read("chi", time=frame))
            step = chi - mean
            mean += step / (frame + 1)
            squares += step * (chi - mean)
        io.write("chi_mean", self.window.put(mean.astype(np.float32)))
        io.write("chi_std", self.window.put(np.sqrt(squares / (self.n_frames - 1)).astype(np.float32)))


def valid_after(settings: QsmSettings, mask: Mask, voxel_size_mm: tuple[float, ...]) -> Mask:
    """What is left of a mask once the background is dealt with: SHARP takes its radius, the rest a voxel."""
    radius = settings.radius if settings.background == "sharp" else 0
    return erode(mask, sphere(radius or 0, voxel_size_mm, mask.shape))
