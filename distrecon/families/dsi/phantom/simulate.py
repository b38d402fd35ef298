"""The crossing-fibre phantom as a scanner's converter would write it, and the error of a result against it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.io.grid import Grid
from distrecon.io.images import open_image
from distrecon.io.nifti.writer import write_nifti
from distrecon.io.scan.gradients import GradientTable, fsl_axes, table_texts
from distrecon.numerics.arrays import Array, Shape

from ..methods.maps.error import angular_errors_deg, signal_error_percent
from ..methods.maps.propagator import Maps
from ..methods.maps.sphere import spiral
from ..methods.qspace.lattice import Lattice
from ..methods.qspace.placement import place
from ..scheme import scheme
from ..settings import DsiPhantom, MapSettings, SchemeSettings
from .model import Brain, draw_brain, with_noise

_VOXEL_MM = 2.3
_WHITE_MATTER = 2000.0
_DRIFT = -0.04
_MARK = "simulation"
_FOUND_DEG = 15


def simulate(folder: Path, settings: DsiPhantom) -> None:
    """Write a scan with BIDS names, 16-bit integers and signal drift, and its noise-free maps in `truth/`."""
    shape = settings.shape
    lattice, b_values, vectors = protocol(settings.acceleration, settings.bmax, settings.shells, settings.seed)
    affine = np.diag([_VOXEL_MM] * 3 + [1])
    affine[:3, 3] = -_VOXEL_MM * (np.array(shape) - 1) / 2
    grid, brain, random = Grid(shape, affine), draw_brain(shape, settings.seed), np.random.default_rng(settings.seed)
    truth = brain.attenuation(b_values, vectors)

    def volumes() -> Iterator[Array]:
        for column, gain in enumerate(np.linspace(1, 1 + _DRIFT, len(b_values))):
            clean = brain.on_grid(brain.s0 * truth[:, column] * np.float32(gain))
            yield np.minimum(np.rint(_WHITE_MATTER * with_noise(clean, 1 / settings.snr, random)), 2**15 - 1)

    write_nifti(folder / "sub-phantom_dwi.nii.gz", volumes(), grid, np.int16, extra=(len(b_values),), mark=_MARK)
    for suffix, text in table_texts(b_values, vectors @ fsl_axes(grid)).items():
        (folder / f"sub-phantom_dwi{suffix}").write_text(text)
    write_truth(folder, brain, lattice, grid)


def protocol(acceleration: float, b_max: float, shells: Sequence[float], seed: int) -> tuple[Lattice, Array, Array]:
    """Return the result's lattice, and each volume's b-value and vector. Each shell has its own spiral."""
    lattice, points = scheme(SchemeSettings(acceleration=acceleration, bmax=b_max, seed=seed))
    b_values, vectors = lattice.table(points)
    if not shells:
        return lattice, b_values, vectors
    random = np.random.default_rng([seed, 3])
    weighted = random.permutation(np.flatnonzero(b_values))
    for b, volumes in zip(shells, np.array_split(weighted, len(shells)), strict=True):
        b_values[volumes], vectors[volumes] = b, spiral(len(volumes)) @ np.linalg.qr(random.normal(size=(3, 3)))[0]
    return place(GradientTable("--shells", b_values, vectors), np.eye(3)).lattice, b_values, vectors


def write_truth(folder: Path, brain: Brain, lattice: Lattice, grid: Grid) -> None:
    """Write the noise-free maps that `score` reads."""
    maps, truth = Maps(lattice, MapSettings()), brain.attenuation(*lattice.table(lattice.points))
    parts = [maps(part) for part in np.array_split(truth, 1 + len(truth) // 4096)]
    known = {name: np.concatenate([part[name] for part in parts]) for name in ("gfa", "fa", "md", "rtop", "odf_sh")}
    known |= {"fibres": brain.fibres.reshape(len(truth), -1), "mask": np.ones(len(truth), np.uint8)}
    (folder / "truth").mkdir(exist_ok=True)
    for name, values in known.items():
        columns = (brain.on_grid(column) for column in values.reshape(len(truth), -1).T)
        write_nifti(
            folder / "truth" / f"{name}.nii.gz", columns, grid, values.dtype, extra=values.shape[1:], mark=_MARK
        )


def score(result: Any, folder: Path) -> dict[str, float]:
    """Compare a result with the truth that `simulate` wrote into `folder`."""

    def truth(name: str, *shape: int) -> Array:
        return _read(folder / "truth" / f"{name}.nii.gz", shape)

    brain = truth("mask") > 0
    inside = brain & result["mask"].values
    odf_errors = signal_error_percent(result["odf_sh"].values[inside], truth("odf_sh", -1)[inside])
    angles = angular_errors_deg(result["peaks"].values[inside], truth("fibres", -1, 3)[inside])
    return {
        "ODF error against the truth": float(odf_errors.mean()),
        f"fibres found within {_FOUND_DEG}°": float(100 * np.mean(angles < _FOUND_DEG)),
        "share of the brain mapped": float(100 * np.count_nonzero(inside) / np.count_nonzero(brain)),
    }


def _read(path: Path, extra: Shape) -> Array:
    image = open_image(path, path.name)
    return np.stack(list(image.volumes()), axis=-1).reshape(*image.grid.shape, *extra)
