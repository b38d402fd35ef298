"""Jobs with no MRI in them, importable by workers."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from distrecon.engine.blocks import tile
from distrecon.engine.job import ArraySpec, Job, Stage
from distrecon.engine.notes import Notes
from distrecon.engine.progress import Progress
from distrecon.engine.run.driver import run
from distrecon.engine.store.reading import open_dataset
from distrecon.engine.store.store import Store
from distrecon.numerics.runtime.threads import threads
from distrecon.settings import RunOptions

SIZES = {"x": 9, "y": 10, "z": 23}
DATA = np.random.default_rng(0).random(tuple(SIZES.values()), np.float32)


class Gain(Notes):
    stage = "gain"
    gain: float
    threads: int


class Smoothed(Notes):
    threads: int
    process: int


def find_gain(io):
    return Gain(gain=io.read("data").max(), threads=threads())


def smooth(trap, io):
    if trap and Path(trap).exists() and io.block.core["z"].start == 12:
        raise RuntimeError("trapped")
    io.write("smooth", ndimage.uniform_filter(io.read("data"), 5) / io.notes(Gain).gain)
    return Smoothed(threads=threads(), process=os.getpid())


def smoothing_job(steps, mask=None, trap=None, memory_bytes=0, compute=None):
    where = None if mask is None else xr.DataArray(mask, dims=tuple(SIZES))
    blocks = tile(SIZES, steps, halo=dict.fromkeys(steps, 2), where=where)
    arrays = {"data": ArraySpec(tuple(SIZES), scratch=True), "smooth": ArraySpec(tuple(SIZES), steps=steps, fill=0)}
    stages = [
        Stage("gain", find_gain),
        Stage("smooth", compute or partial(smooth, trap), ("smooth",), blocks, memory_bytes),
    ]
    return Job("toy", SIZES, arrays, stages, settings={"steps": steps}, constants={"data": DATA})


def run_job(job, location, **options):
    run(job, Store(location), RunOptions(**options), Progress(quiet=True))
    return open_dataset(Store(location), chunked=False).load()


EXPECTED = ndimage.uniform_filter(DATA, 5) / DATA.max()
