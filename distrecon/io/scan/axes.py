"""What the axes after the third hold: echoes, frames or coils."""

import math
from collections.abc import Sequence

import numpy as np

from distrecon.errors import InputError
from distrecon.io.limits import COILS, ECHOES, FRAMES
from distrecon.io.volumes import Image, Selection
from distrecon.numerics.arrays import Array

# The cosine between coarse magnitudes. Frames of a moving head stay above 0.97, and the coils of an array below 0.8.
_LEAST_LIKENESS = 0.9
_LEAST_COHERENCE = 0.5
_LEAST_DECAY = 0.03
_BLOCKS = 4
_SETTLE = "Say what the axes hold with --axes, as in"


def infer_axes(images: Sequence[Image], n_times: int) -> tuple[str, ...]:
    """Infer the axes from the shapes of one coil's files and the number of echo times, which is 0 if none is known."""
    first = images[0]
    lengths, name = [n for n in first.extra if n > 1], first.name
    if "coil" in first.extra_dims:
        named = zip(first.extra_dims, first.extra, strict=True)
        return tuple("coil" if dim == "coil" else "frame" for dim, n in named if n > 1)
    shape = " × ".join(map(str, lengths))
    if len(lengths) > (2 if len(images) == 1 else 1):
        example = "frame coil" if len(images) > 1 else "frame echo coil"
        raise InputError(f"{name}: has more axes than x, y, z, time and echo ({shape}). {_SETTLE} --axes {example}")
    if len(images) > 1 or not lengths:
        return ("frame",) * len(lengths)
    if len(lengths) == 2:
        if lengths[0] == n_times:
            raise InputError(
                f"{name}: its axes after the third are {shape}, and {n_times} echo times do not settle their order. "
                f"{_SETTLE} --axes echo coil, --axes echo frame or --axes frame echo"
            )
        return "frame", "echo"
    if 1 < n_times < lengths[0] and lengths[0] % n_times == 0:
        raise InputError(
            f"{name}: has {lengths[0]} volumes for {n_times} echo times, in an order that the file does not give. "
            "Set --axes echo+frame if the echo changes fastest, or else --axes frame+echo; coil may stand for frame"
        )
    return ("echo",) if n_times > 1 else ("frame",)


def volume_table(image: Image, axes: Sequence[str], n_times: int) -> Array:
    """Tabulate the numbers of an image's volumes, indexed by coil, echo and frame."""
    lengths = list(image.extra) if len(axes) == len(image.extra) else [n for n in image.extra if n > 1]
    if len(axes) != len(lengths):
        shape = (*image.grid.shape, *image.extra)
        raise InputError(f"{image.name}: its shape {shape} does not go with --axes {' '.join(axes)}")
    sizes: dict[str, int] = {}
    for axis, length in zip(axes, lengths, strict=True):
        if "+" in axis and (not n_times or length % n_times):
            raise InputError(
                f"{image.name}: --axes {axis} needs a number of echo times that divides its {length} volumes, "
                f"and {n_times} are given. Set --echo-times"
            )
        for name in axis.split("+"):
            if name in sizes:
                raise InputError(f"{image.name}: has more axes than x, y, z, time, echo and coil")
            sizes[name] = length if name == axis else n_times if name == "echo" else length // n_times
    order = ("coil", "echo", "frame")
    sizes |= {name: 1 for name in order if name not in sizes}
    for limit, name in zip((COILS, ECHOES, FRAMES), order, strict=True):
        limit.check(image.name, sizes[name])
    table = np.arange(math.prod(lengths)).reshape(list(sizes.values()), order="F")
    return table.transpose([list(sizes).index(name) for name in order])


def by_coil(image: Image, table: Array, whole: bool) -> list[list[Image]]:
    """Split an image by coil and echo. The image may stay `whole` if it is in the order of a `Scan`."""
    if len(table) == 1 and (table.shape[1] == 1 or whole) and (table.ravel() == np.arange(table.size)).all():
        return [[image]]
    return [[Selection.of(image, frames.tolist()) for frames in echoes] for echoes in table]


def coarse(magnitude: Array) -> Array:
    """Sum over a few large blocks, which neither noise nor a moving head changes much."""
    magnitude = np.nan_to_num(magnitude, nan=0, posinf=0, neginf=0)
    for axis, length in enumerate(magnitude.shape):
        starts = np.unique(np.arange(_BLOCKS) * length // _BLOCKS)
        magnitude = np.add.reduceat(magnitude, starts, axis, dtype=float)
    return magnitude.ravel()


def likeness(volumes: Sequence[Array]) -> float:
    """Return the median cosine between the first volume and the others, over those that hold any signal."""
    with np.errstate(all="ignore"):
        units = [volume.ravel() / norm for volume in volumes if 0 < (norm := np.linalg.norm(volume)) < np.inf]
    return float(np.median([abs(np.vdot(units[0], other)) for other in units[1:]] or 1))


def check_frames(name: str, frames: Sequence[tuple[Array, Array]], n_echoes: int) -> list[str]:
    """Refuse, or warn of, an axis that was taken as time and does not look it. Frames are magnitude and phase."""
    sums = [coarse(magnitude) for magnitude, _ in frames]
    if likeness(sums) < _LEAST_LIKENESS:
        raise InputError(
            f"{name}: its volumes are bright in different places, as coils are, and the frames of a series are not. "
            f"{_SETTLE} --axes coil, --axes coil echo or --axes frame"
        )
    totals = np.sum(sums, axis=1)
    if n_echoes == 1 and (totals[1:] < (1 - _LEAST_DECAY) * totals[:-1]).all():
        return ["the volumes were taken as frames, but they fade as echoes do. See --echo-times and --axes"]
    with np.errstate(all="ignore"):
        signals = [np.nan_to_num(m[::2, ::2, ::2] * np.exp(1j * p[::2, ::2, ::2].astype(float))) for m, p in frames]
    if likeness(signals) < _LEAST_COHERENCE:
        return ["the volumes were taken as frames, but their phases differ as those of coils do. See --axes"]
    return []
