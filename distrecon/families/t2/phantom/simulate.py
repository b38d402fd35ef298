"""A phantom as a scanner's converter would write it, and the error of a result against it."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.anatomy.head_phantom import FIELD_OF_VIEW_MM
from distrecon.io.grid import Grid
from distrecon.io.images import open_image
from distrecon.io.nifti.writer import write_nifti
from distrecon.numerics.arrays import Array

from ..settings import T2Phantom
from .model import head_phantom, lesion_phantom

_SHAPES = {"head": (88, 104, 8), "lesions": (128, 96, 1)}
_FULL_SIGNAL = 20_000
_MARK = "simulation"


def simulate(folder: Path, settings: T2Phantom) -> None:
    """Write BIDS MESE echoes as 16-bit magnitudes with sidecars, and the true maps in `truth/`."""
    shape = settings.shape or _SHAPES[settings.subject]
    if settings.subject == "head":
        side = max(FIELD_OF_VIEW_MM[0] / shape[0], FIELD_OF_VIEW_MM[1] / shape[1])
        sizes = (side, side, min(3.0, FIELD_OF_VIEW_MM[2] / shape[2]))
        phantom = head_phantom(shape, sizes, settings.seed)
    else:
        sizes, phantom = (1.0, 1.0, 1.0), lesion_phantom(shape)
    affine = np.diag([*sizes, 1])
    affine[:3, 3] = -np.array(sizes) * (np.array(shape) - 1) / 2
    grid, signal = (
        Grid(shape, affine),
        phantom.scan(settings.n_echoes, settings.echo_spacing, settings.snr, settings.seed),
    )
    for echo in range(1, settings.n_echoes + 1):
        name = f"sub-phantom_echo-{echo}_part-mag_MESE"
        volume = np.minimum(np.rint(_FULL_SIGNAL * signal[..., echo - 1]), 2**15 - 1)
        write_nifti(folder / f"{name}.nii.gz", [volume], grid, np.int16, mark=_MARK)
        sidecar = {"EchoTime": round(echo * settings.echo_spacing / 1e3, 9), "MagneticFieldStrength": 3}
        (folder / f"{name}.json").write_text(json.dumps(sidecar, indent=2) + "\n")

    (folder / "truth").mkdir(exist_ok=True)
    truth = {"mwf": phantom.mwf, "flip_angle": phantom.angle_deg, "lesions": phantom.lesions}
    for name, volume in {**truth, "mask": phantom.mask.astype(np.uint8)}.items():
        write_nifti(folder / "truth" / f"{name}.nii.gz", [volume], grid, volume.dtype, mark=_MARK)


def score(result: Any, folder: Path) -> dict[str, float]:
    """Compare a result with the truth that `simulate` wrote into `folder`."""

    def truth(name: str) -> Array:
        return next(open_image(folder / "truth" / f"{name}.nii.gz", name).volumes())

    brain = truth("mask") > 0
    inside = brain & result["mask"].values
    mwf, angle = (
        (result["mwf"].values - truth("mwf"))[inside],
        (result["flip_angle"].values / truth("flip_angle"))[inside],
    )
    return {
        "RMS error of the myelin water fraction, as a share of all water": float(100 * np.sqrt(np.mean(mwf**2))),
        "median error of the refocusing angle": float(100 * np.median(np.abs(angle - 1))),
        "share of the brain mapped": float(100 * np.count_nonzero(inside) / np.count_nonzero(brain)),
    }
