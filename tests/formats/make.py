"""Makes the archive of a store format from phantoms: `python make.py format-N.zip`, with a release that writes it.

An archive is made once and never again, since it stands for what users have stored.
"""

import json
import os
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

import distrecon

PIPELINE = """\
format: 1
steps:
  raw: {command: convert, source: scans/qsm, output: scan.zarr}
  qsm: {source: scan.zarr, output: qsm.zarr, method: l2}
  model: {command: dsi-train, source: scans/full, output: model.zarr, method: dictionary, bmax: 2000, atoms: 16}
  dsi: {source: scans/dsi, output: dsi.zarr, model: model.zarr, bmax: 2000, save: [signal]}
  tgv: {source: scans/dsi, output: tgv.zarr, bmax: 2000}
  t2: {source: scans/t2, output: t2.zarr, n-t2: 12}
  lipid: {source: scans/lipid, output: lipid.zarr}
"""
PHANTOMS = {
    "qsm": ("qsm", {"voxel_size": 8, "frames": 2, "echo_times": [3, 7]}),
    "full": ("dsi", {"shape": (8, 8, 2), "acceleration": 1}),
    "dsi": ("dsi", {"shape": (8, 8, 1), "acceleration": 1.5, "seed": 1}),
    "t2": ("t2", {"shape": (12, 12, 1), "n_echoes": 12}),
    "lipid": ("lipid", {"matrix": 16, "points": 128, "single_density": True}),
}
# To keep the archive small.
LEFT_OUT = ("truth", "scans/full", "scans/lipid")


def contents(dataset):
    """Each array's dimensions, and a sum that depends on every value and on its place."""

    def signature(values):
        values = np.nan_to_num(np.abs(values.astype(complex)).ravel(), nan=-1)
        return float(values @ np.cos(np.arange(values.size)) ** 2)

    return {name: [list(array.dims), signature(array.values)] for name, array in dataset.variables.items()}


def make(archive):
    for name, (kind, settings) in PHANTOMS.items():
        distrecon.simulate(kind, f"scans/{name}", **settings)
    Path("pipeline.yaml").write_text(PIPELINE)
    distrecon.run("pipeline.yaml")
    stores = sorted(Path().glob("*.zarr"))
    Path("contents.json").write_text(json.dumps({store.name: contents(xr.open_zarr(store)) for store in stores}))
    with zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED) as zipped:
        for path in sorted(Path().rglob("*")):
            if path.is_file() and not any(part in path.as_posix() for part in LEFT_OUT):
                zipped.writestr(str(path), path.read_bytes().replace(f"{Path.cwd()}/".encode(), b""))


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        make(target)
