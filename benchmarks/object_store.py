"""What a series costs on a real S3 server that is 50 ms away."""

import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import s3fs

from tests.object_store import object_store

from .measure import timed
from .scans import real_scan


def _repeat(series: Path, folder: Path, times: int) -> None:
    folder.mkdir(parents=True)
    for path in series.glob("sub-*"):
        if path.suffix == ".json":
            shutil.copy(path, folder)
            continue
        image: Any = nib.load(path)
        longer = nib.Nifti1Image(np.tile(image.dataobj.get_unscaled(), times), image.affine, image.header)
        longer.header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
        nib.save(longer, folder / path.name)


def series_on_s3(scratch: Path) -> str:
    if not (series := real_scan("me-epi")) or not shutil.which("weed"):
        return "not measured: this needs the real scans, and `weed`"
    _repeat(series, scratch / "in", 8)
    (scratch / "server").mkdir()
    with object_store(scratch / "server") as store:
        near = store.environment()
        keys = {"key": near["AWS_ACCESS_KEY_ID"], "secret": near["AWS_SECRET_ACCESS_KEY"]}
        s3fs.S3FileSystem(endpoint_url=near["AWS_ENDPOINT_URL"], **keys).put(
            str(scratch / "in"), "test/in", recursive=True
        )

        def run(root: str | Path) -> float:
            line = [sys.executable, "-m", "distrecon", "qsm", f"{root}/in", "-o", f"{root}/a.zarr", "--quiet"]
            options: Any = {"env": store.environment(slow=True), "check": True}
            return timed(lambda: subprocess.run([*line, "--nifti", f"{root}/maps"], **options))[0]

        disk, far = run(scratch), run("s3://test")
        return f"{far:.0f} s and {len(store.requests())} requests of 50 ms, against {disk:.0f} s on disk"
