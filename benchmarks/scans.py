"""Simulated scans that several benchmarks share, and the whole-brain case of each family."""

import os
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from isal import igzip

import distrecon
from distrecon.cli.kernels import SMALL_SCANS
from distrecon.io.ownership import mark_of

folder = Path()
"""Set by `__main__`."""


def simulated(family: str, **phantom: Any) -> Path:
    """Made on first use."""
    name = "_".join([family, *(f"{key}={value}" for key, value in sorted(phantom.items()))]).replace(" ", "")
    scan = distrecon.simulate(family, folder / name, **phantom)
    # distrecon leaves noise uncompressed, which reads faster than the files that other programs write.
    for path in [path for path in scan.glob("csi*.nii.gz") if mark_of(path, "image")]:
        with igzip.open(path) as source, igzip.open(path.with_suffix(".new"), "wb", 1) as target:
            shutil.copyfileobj(source, target, 2**24)
        path.with_suffix(".new").replace(path)
    # Or the disk would still be busy with it while commands are timed.
    os.sync()
    return scan


def real_scan(name: str) -> Path | None:
    """None, and a note, without the folder of real scans."""
    if "DISTRECON_TEST_DATA" in os.environ:
        return Path(os.environ["DISTRECON_TEST_DATA"], name)
    print("skipped: set DISTRECON_TEST_DATA")
    return None


class Case(NamedTuple):
    family: str
    size: str
    phantom: dict[str, Any]
    flags: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return " ".join([self.family, *self.flags])


_DSI = Case("dsi", "96×96×57, R = 3", {"shape": (96, 96, 57)})
_T2 = Case("t2", "240×240×48, 48 echoes", {"shape": (240, 240, 48), "n_echoes": 48, "echo_spacing": 8})
SERIES = Case("qsm", "20 frames at 2 mm", {"voxel_size": 2, "frames": 20})
CASES = (
    Case("qsm", "1 mm, 4 echoes", {"voxel_size": 1, "frames": 1}),
    SERIES,
    _DSI,
    _DSI._replace(flags=("--method", "dictionary")),
    _T2,
    _T2._replace(flags=("--spatial", "l2")),
    Case("lipid", "64×64×32×1024", {"matrix": 64, "slices": 32, "points": 1024, "single_density": True}),
    Case("tgv", "48×48×30, 8 coils, R = 3.4", {"shape": (48, 48, 30)}),
)
TINY = {**SMALL_SCANS, "lipid": {"matrix": 16, "points": 256}}
