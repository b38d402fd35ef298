"""The phantom as NIfTI-MRS files, and how a result compares with its truth."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from distrecon.io.images import open_image
from distrecon.io.mrs import MrsHeader, open_mrs, write_mrs
from distrecon.io.nifti import write_nifti
from distrecon.numerics.arrays import Array

from .maps import readout
from .params import LipidPhantom
from .phantom import simulate_phantom
from .spectrum import NAA_PPM, Axis

_MARK = "simulation"
_NAA_WITHIN_PPM = 0.12


def simulate(folder: Path, settings: LipidPhantom) -> None:
    """`csi` and `csi_high_res`; and in `truth/`, on the grid of each, the brain and the signal without lipid."""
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


class NaaScore(NamedTuple):
    kept: float
    """One, less the part of the error that has the true NAA's shape and phase."""
    error: float
    """The norm of the error around NAA, noise and remaining lipid included, over that of the true NAA."""


def score_naa(axis: Axis, fids: Array, lipid_free: Array, metabolites: Array) -> NaaScore:
    """From FIDs in rows. Macromolecules under the peak are in `lipid_free`, so they do not count as NAA."""
    read = readout(axis)
    near = np.abs(read.ppm - NAA_PPM) <= _NAA_WITHIN_PPM
    error, naa = (read.spectra(values)[:, near].astype(complex) for values in (fids - lipid_free, metabolites))
    norm = np.linalg.norm(naa)
    return NaaScore(float(1 + np.vdot(naa, error).real / norm**2), float(np.linalg.norm(error) / norm))


def score(result: xr.Dataset, folder: Path) -> dict[str, float]:
    """In the true brain, against what `simulate` wrote into `folder`."""
    low = open_mrs(folder / "csi.nii.gz", "csi")
    axis = Axis(low.points, low.header.dwell_s, low.header.frequency_mhz)
    suffix = "" if result["mask"].shape == low.grid.shape else "_high_res"
    brain = next(open_image(folder / f"truth/brain{suffix}.nii.gz", "brain").volumes()) > 0
    lipid_free, metabolites = (
        next(open_mrs(folder / f"truth/{name}{suffix}.nii.gz", name).stretches(axis.points)).values[brain]
        for name in ("lipid_free", "metabolites")
    )
    naa = score_naa(axis, result["fid"].values[brain], lipid_free, metabolites)
    left = float(result["lipid_after"].values[brain].sum() / result["lipid_before"].values[brain].sum())
    return {
        f"lipid left in the brain ({-20 * np.log10(left):.1f} dB less)": 100 * left,
        "NAA kept": 100 * naa.kept,
        "NRMSE around NAA, noise included": 100 * naa.error,
    }
