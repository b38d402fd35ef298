"""The phantom as NIfTI-MRS files, and how a result compares with its truth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from distrecon.io.images import open_image
from distrecon.io.mrs import MrsHeader, open_mrs, write_mrs
from distrecon.io.nifti.writer import write_nifti
from distrecon.numerics.arrays import Array

from ..methods.peak_maps import readout
from ..methods.spectrum import NAA_PPM, Axis
from ..settings import LipidPhantom
from .model import simulate_phantom

_MARK = "simulation"
_NAA_WITHIN_PPM = 0.12


def simulate(folder: Path, settings: LipidPhantom) -> None:
    """Write `csi` and `csi_high_res`, and in `truth/` the brain mask and the lipid-free signal of each."""
    axis, low, high = simulate_phantom(settings)
    header = MrsHeader({"SpectrometerFrequency": [axis.frequency_mhz], "ResonantNucleus": ["1H"]}, axis.dwell_s)
    (folder / "truth").mkdir(parents=True, exist_ok=True)
    for suffix, scan in (("", low), ("_high_res", high)):
        if scan is None:
            continue
        fids = {"csi": scan.fid, "truth/lipid_free": scan.lipid_free, "truth/metabolites": scan.metabolites}
        for name, fid in fids.items():
            write_mrs(
                folder / f"{name}{suffix}.nii.gz", np.moveaxis(fid, 3, 0), scan.grid, (axis.points,), header, _MARK
            )
        write_nifti(folder / f"truth/brain{suffix}.nii.gz", [scan.brain], scan.grid, np.uint8, mark=_MARK)


class Score(NamedTuple):
    reduction_db: float
    """Of the summed magnitudes at the lipid's shifts."""
    lipid_free_db: float
    """What a scan without lipid and noise would reach. Macromolecules and the singlets' tails lie there too."""
    naa_kept: float
    """One, less the part of the error that has the true NAA's shape and phase. Lost macromolecules count against it."""
    naa_error: float
    """The norm of the error around NAA, noise and remaining lipid included, over that of the true NAA."""


def compare(result: xr.Dataset, folder: Path) -> Score:
    """Compare `fid` and `lipid_before` with the truth that `simulate` wrote, within the true brain."""
    low = open_mrs(folder / "csi.nii.gz", "csi")
    read = readout(Axis(low.points, low.header.dwell_s, low.header.frequency_mhz))
    suffix = "" if result["lipid_before"].shape == low.grid.shape else "_high_res"
    brain = next(open_image(folder / f"truth/brain{suffix}.nii.gz", "brain").volumes()) > 0

    def truth(name: str) -> Array:
        image = open_image(folder / f"truth/{name}{suffix}.nii.gz", name)
        return read.spectra(np.stack([volume[brain] for volume in image.volumes()], axis=1)).astype(complex)

    found, lipid_free = read.spectra(result["fid"].values[brain]), truth("lipid_free")
    before = result["lipid_before"].values[brain].sum(dtype=float)
    near = np.abs(read.ppm - NAA_PPM) <= _NAA_WITHIN_PPM
    error, naa = (found - lipid_free)[:, near], truth("metabolites")[:, near]
    return Score(
        float(20 * np.log10(before / read.lipid(found).sum())),
        float(20 * np.log10(before / read.lipid(lipid_free).sum())),
        float(1 + np.vdot(naa, error).real / np.linalg.norm(naa) ** 2),
        float(np.linalg.norm(error) / np.linalg.norm(naa)),
    )


def score(result: xr.Dataset, folder: Path) -> dict[str, float]:
    found = compare(result, folder)
    return {
        f"signal left at the lipid's shifts ({found.reduction_db:.1f} dB less)": 100 / 10 ** (found.reduction_db / 20),
        "NAA kept": 100 * found.naa_kept,
        "NRMSE around NAA, noise included": 100 * found.naa_error,
    }
