"""Plans the job that copies a NIfTI-MRS file into a chunked store."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from distrecon.engine.job import Job, Stage
from distrecon.engine.task import BlockIO
from distrecon.io.images import Checksum
from distrecon.io.mrs import MrsImage, is_mrs, open_mrs
from distrecon.locations import as_path

from ..layout import Layout
from .outline import fid_arrays
from .survey import read_again, stretch_length


def accepts(sources: Sequence[Any]) -> bool:
    """Whether these are one NIfTI-MRS file."""
    if len(sources) != 1 or not str(sources[0]).lower().endswith((".nii", ".nii.gz")):
        return False
    return as_path(sources[0]).is_file() and is_mrs(as_path(sources[0]))


def plan(source: Any) -> Job:
    scan = open_mrs(source, "source")
    length, checksum = stretch_length(scan), Checksum(scan.image)
    for stretch in scan.stretches(length):
        checksum.add(stretch.values)
    layout = Layout(scan.grid, 1, None, {"time": scan.points, **scan.higher}, {"time": length})
    return Job(
        kind="scan",
        sizes=layout.sizes,
        arrays=fid_arrays(layout, scan.header, scan.higher),
        stages=[
            Stage(
                "input",
                partial(_copy, scan, length, str(checksum)),
                ("fid",),
                memory_bytes=4 * 8 * length * math.prod(scan.grid.shape),
            )
        ],
        inputs=[{"role": "csi", "name": scan.name, "checksum": f"{checksum}{scan.header.checksum}"}],
        constants={**layout.coordinates, "time": np.arange(scan.points) * scan.header.dwell_s},
        attrs=layout.attrs,
        inferred={"grid": scan.grid.describe(), "points": scan.points, **scan.higher},
        warnings=scan.warnings,
    )


def _copy(scan: MrsImage, length: int, checksum: str, io: BlockIO) -> None:
    for transient, start, values in read_again(scan, length, checksum):
        at: dict[str, Any] = {"time": slice(start, start + length), **scan.index(transient)}
        io.write("fid", values, **at)
