"""Plans the job that copies a NIfTI-MRS file into a chunked store."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distrecon.engine.blocks import tile
from distrecon.engine.job import BlockIO, Job, Stage
from distrecon.families.layout import Layout
from distrecon.io.bids.names import images_at, is_folder, is_image, parse_name
from distrecon.io.images import open_image
from distrecon.io.mrs import is_mrs
from distrecon.storage import as_path, is_location

from ..reading.fids import Fids, stretch_length
from ..reading.scan import open_within_limits
from .arrays import fid_arrays


def find(sources: Sequence[Any]) -> Path | None:
    """Find the NIfTI-MRS file that these name, or that their one folder holds beside its masks."""
    if len(sources) != 1 or not is_location(sources[0]):
        return None
    path = as_path(sources[0])
    files = images_at(path) if is_folder(path) else [path] * (is_image(path.name) and path.exists())
    if len(files) > 1:
        if any(name.part or name.echo for name in map(parse_name, files)):
            return None
        files = [file for file in files if math.prod(open_image(file, "source").extra) > 1]
    return files[0] if len(files) == 1 and is_mrs(files[0]) else None


def plan(source: Path) -> Job:
    scan = open_within_limits(source, "source", voxel_bytes=0)
    length, fids = stretch_length(scan), Fids.stage(scan)
    layout = Layout(scan.grid, 1, None, {"time": scan.points, **scan.higher}, {"time": length})
    blocks = tile(layout.sizes, {**dict.fromkeys(scan.higher, 1), "time": length})
    return Job(
        kind="scan",
        sizes=layout.sizes,
        arrays=fid_arrays(layout, scan.header, scan.higher),
        stages=[Stage("input", partial(_copy, fids), ("fid",), blocks, 4 * 8 * length * math.prod(scan.grid.shape))],
        inputs=[fids.entry("csi")],
        constants={**layout.coordinates, "time": np.arange(scan.points) * scan.header.dwell_s},
        attrs=layout.attrs,
        inferred={"grid": scan.grid.describe(), "points": scan.points, **scan.higher},
        warnings=scan.warnings,
        scans=[fids.staged],
        scan_steps={"volume": length},
    )


def _copy(fids: Fids, io: BlockIO) -> None:
    at = {dim: io.block.core[dim].start for dim in fids.scan.higher}
    io.write("fid", fids.read(fids.scan.transient(at), points=io.block.core["time"]), **at)
