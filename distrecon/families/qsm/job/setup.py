"""What planning has decided, which every block of a QSM job gets."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distrecon.constants import PROTON_MHZ_PER_T
from distrecon.engine.job import BlockIO
from distrecon.io.staged import StagedScan
from distrecon.io.window import Window
from distrecon.numerics.arrays import Array, Mask
from distrecon.numerics.morphology import erode, sphere

from ..methods.masks import without_corners
from ..settings import QsmSettings
from .compute_input import EchoInput

# How far around the brain a series is kept, as a share of the brain's length: 15 mm in a human.
_MOTION_MARGIN = 0.09


@dataclass(frozen=True)
class Setup:
    """Scratch arrays are on the window; results are on the scan's own grid.

    Stages that may have several threads keep BLAS to one: after each product its own would spin on the FFTs' cores.
    """

    settings: QsmSettings
    """With the method, the padding and the radius decided."""
    window: Window
    voxel_size_mm: tuple[float, ...]
    b0_direction: tuple[float, ...]
    n_frames: int
    source: EchoInput | StagedScan
    """The echoes, or a given local field."""
    echo_times_ms: tuple[float, ...] = ()
    """Empty when a local field is given."""
    field_strength_t: float = 0.0
    has_region: bool = False
    to_scanner: tuple[tuple[float, ...], ...] = ()
    """A matrix whose columns are the directions of the window's axes."""
    is_ge: bool = False
    has_r2: bool = False
    projection: tuple[int, int] = (0, 1)
    """The window's axis along which swi_mip is taken, and its number of slices."""
    reference: str = "the whole mask"
    """The region whose mean χ is zero, in words."""
    resolved: dict[str, Any] = field(default_factory=dict)
    """The values of the settings that the scan decides. They are recorded, but are no part of the request."""

    @property
    def makes_swi(self) -> bool:
        return bool({"swi", "swi_mip"} & set(self.settings.save))

    @property
    def corrects_motion(self) -> bool:
        return self.n_frames > 1 and bool(self.echo_times_ms) and self.settings.motion != "none"

    @property
    def hz_per_ppm(self) -> float:
        return PROTON_MHZ_PER_T * self.field_strength_t

    @property
    def brain_length_mm(self) -> float:
        return float(np.max(np.multiply(self.window.shape, self.voxel_size_mm)))

    @property
    def margin_mm(self) -> float:
        return _MOTION_MARGIN * self.brain_length_mm * (self.n_frames > 1)

    @property
    def surroundings(self) -> Window:
        """The window, with room for the brain to move in. The echoes are read on this."""
        window, steps = self.window, [int(self.margin_mm / size) for size in self.voxel_size_mm]
        box = (
            slice(max(part.start - step, 0), min(part.stop + step, window.grid_shape[axis]))
            for part, step, axis in zip(window.box, steps, window.order, strict=True)
        )
        return replace(window, box=tuple(box))

    @property
    def inner(self) -> tuple[slice, ...]:
        """The window's place in its surroundings."""
        boxes = zip(self.window.box, self.surroundings.box, strict=True)
        return tuple(slice(part.start - around.start, part.stop - around.start) for part, around in boxes)

    @property
    def centre_mm(self) -> Array:
        """The centre of the scan's grid, from the first voxel of the surroundings."""
        middle = (np.array(self.window.lengths(self.window.grid_shape)) - 1) / 2
        return (middle - [part.start for part in self.surroundings.box]) * self.voxel_size_mm

    @property
    def method(self) -> str:
        return str(self.settings.method)

    @property
    def inverts_changes(self) -> bool:
        """Whether the mean field is inverted in full, and each frame's change from it linearly."""
        return self.n_frames > 1 and self.method == "masked-tv"

    @property
    def inverts_total_field(self) -> bool:
        return bool(self.echo_times_ms) and self.settings.background is None


def frame_of(io: BlockIO) -> int:
    return int(io.block.core["time"].start)


def valid_after(settings: QsmSettings, mask: Mask, voxel_size_mm: tuple[float, ...]) -> Mask:
    """What is left of a mask once the background is dealt with: SHARP takes its radius, and the other
    removals a voxel. An inversion that fits the background takes only the corners.
    """
    if settings.background is None:
        return without_corners(mask, voxel_size_mm)
    radius = settings.radius if settings.background == "sharp" else 0
    return erode(mask, sphere(radius or 0, voxel_size_mm, mask.shape))
