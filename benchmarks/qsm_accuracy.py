"""The accuracy of `distrecon qsm` on the simulated head, scanned in several ways.

Each figure is with the automatic mask, and in brackets with the true one.

To score another version, or other flags, give its command line:

    python -m benchmarks.qsm_accuracy --scans FOLDER -- other-env/bin/distrecon qsm --method l1
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from distrecon.families.qsm.phantom.simulate import score

from . import scans
from .measure import Table, markdown

HEADS: dict[str, dict[str, Any]] = {
    "fibres": {"voxel_size": 1, "snr": 50, "fibres": True},
    "1mm": {"voxel_size": 1, "snr": 50},
    "2.5mm": {"voxel_size": 2.5, "echo_times": (14, 39, 63), "tilt": 24, "snr": 60},
    "2mm-noisy": {"voxel_size": 2, "snr": 15},
    "aniso": {"voxel_size": (0.5, 0.5, 2), "snr": 50},
    "7T": {"voxel_size": 1.2, "field_strength": 7, "echo_times": (4, 8, 12, 16), "seed": 1, "snr": 50},
    "1.5T": {"voxel_size": 1.5, "field_strength": 1.5, "tilt": 0, "seed": 2, "snr": 50},
}
_NAMES = {
    "fibres": "1 mm, 3 T, with fibres",
    "1mm": "1 mm, 3 T",
    "2.5mm": "2.5 mm, long echoes, tilted",
    "2mm-noisy": "2 mm, SNR 15",
    "aniso": "0.5×0.5×2 mm",
    "7T": "1.2 mm, 7 T",
    "1.5T": "1.5 mm, 1.5 T",
}
_THIS_VERSION = (sys.executable, "-m", "distrecon", "qsm")


def qsm_heads(scratch: Path, command: Sequence[str] = _THIS_VERSION, names: Iterable[str] = HEADS) -> Table:
    yield "Head", "NRMSE", "Brain mapped", "HFEN", "XSIM"
    for name in names:
        scan = scans.simulated("qsm", frames=1, **{"fibres": False, **HEADS[name]})
        scores = []
        for mask, flags in {"automatic": [], "given": ["--mask", scan / "truth/brain.nii.gz"]}.items():
            store = scratch / f"{name}-{mask}.zarr"
            # Not from this folder, whose own package `python -m distrecon` would find first.
            subprocess.run([*command, "-o", store, *flags, "--quiet", scan], check=True, cwd=scratch)
            scores.append(score(xr.open_zarr(store), scan).values())
        yield _NAMES[name], *(f"{automatic:.1f} ({given:.1f})" for automatic, given in zip(*scores, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", nargs="*", default=_THIS_VERSION, help="up to and including qsm, and any flags")
    parser.add_argument("--head", action="append", choices=HEADS, help="may be repeated (default: all)")
    parser.add_argument("--scans", type=Path, metavar="FOLDER", help="keep the simulated scans here between runs")
    arguments = parser.parse_args()
    program, *words = arguments.command
    with tempfile.TemporaryDirectory() as folder:
        scans.folder = (arguments.scans or Path(folder)).absolute()
        program = str(Path(program).absolute()) if Path(program).is_file() else program
        for number, row in enumerate(qsm_heads(Path(folder), [program, *words], arguments.head or HEADS)):
            print(markdown(row, is_heading=not number), end="", flush=True)
