"""The crossing-fibre phantom as multi-coil k-space in an ISMRMRD file, with its truth."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from distrecon.families.dsi.phantom.model import draw_brain, with_noise
from distrecon.families.dsi.phantom.simulate import protocol, score, write_truth
from distrecon.io.grid import Grid
from distrecon.io.ismrmrd.writer import EpiTrain, Shot, write_raw
from distrecon.io.nifti.writer import write_nifti
from distrecon.io.scan.gradients import fsl_axes, table_texts

from ..settings import TgvPhantom
from .model import Scanner, choose_lines, readout_gradient

__all__ = ["score", "simulate"]

_FIELD_OF_VIEW_MM = 240.0
_NOISE_READOUTS = 128
_MARK = "simulation"


def simulate(folder: Path, settings: TgvPhantom) -> None:
    """Write a scan, its table and a body-coil image, and the true maps and coil sensitivities in `truth/`."""
    shape, random = settings.shape, np.random.default_rng([settings.seed, 2])
    lattice, b_values, vectors = protocol(settings.acceleration, settings.bmax, settings.shells, settings.seed)
    voxel_mm = _FIELD_OF_VIEW_MM / max(shape)
    affine = np.diag([voxel_mm] * 3 + [1])
    affine[:3, 3] = -voxel_mm * (np.array(shape) - 1) / 2
    grid, brain = Grid(shape, affine), draw_brain(shape, settings.seed)
    scanner, s0 = Scanner(brain.mask, settings.coils, settings.snr, random), brain.on_grid(brain.s0)
    height = round(shape[1] * (1 + (settings.phase_oversampling or 0)))

    def shots() -> Iterator[Shot]:
        for volume, (b, vector) in enumerate(zip(b_values, vectors, strict=True)):
            image = s0 * brain.on_grid(brain.attenuation(b[None], vector[None])[:, 0])
            lines, strength = choose_lines(height, settings.line_step, volume), np.sqrt(b / lattice.b_max)
            for z in range(shape[2]):
                if settings.epi:
                    samples = scanner.acquire_epi(image[..., z], s0[..., z], z, strength, lines, height)
                else:
                    samples = scanner.acquire(image[..., z], z, strength, lines, height)
                yield Shot(z, volume, lines, samples)

    epi = EpiTrain(readout_gradient(shape[0]), np.column_stack([b_values, vectors])) if settings.epi else None
    write_raw(folder / "sub-phantom_dwi.h5", grid, len(b_values), scanner.noise(_NOISE_READOUTS), shots(), height, epi)
    for suffix, text in table_texts(b_values, vectors @ fsl_axes(grid)).items():
        file = folder / f"sub-phantom_dwi{suffix}"
        if epi:
            # One left by an earlier phantom would be read in place of the header's table.
            file.unlink(missing_ok=True)
        else:
            file.write_text(text)
    write_nifti(folder / "body_coil.nii.gz", [with_noise(s0, 2 / settings.snr, random)], grid, np.float32, mark=_MARK)

    write_truth(folder, brain, lattice, grid)
    write_nifti(folder / "truth" / "s0.nii.gz", [s0], grid, np.float32, mark=_MARK)
    maps = np.moveaxis(scanner.sensitivities, 3, 0)
    write_nifti(folder / "truth" / "sensitivities.nii.gz", maps, grid, np.complex64, extra=(len(maps),), mark=_MARK)
