"""What the engine costs: beside a bare loop, over a cohort, in the scheduler, and on S3."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client

from distrecon.engine.blocks import tile
from distrecon.engine.job import BlockIO, Job, Stage
from distrecon.engine.notes import Notes
from distrecon.engine.progress import Progress
from distrecon.engine.run.block_io import RunIO, Task
from distrecon.engine.run.driver import run
from distrecon.engine.run.executor import Shared
from distrecon.engine.store.reading import open_array
from distrecon.engine.store.store import Store
from distrecon.families.qsm.job.plan import plan
from distrecon.families.qsm.settings import QsmInputs, QsmSettings
from distrecon.numerics.runtime.blas import blas_threads
from distrecon.numerics.runtime.threads import thread_budget, threads
from distrecon.settings import RunOptions
from tests.servers import dask_cluster, killing

from .measure import Table, command, timed
from .object_store import series_on_s3
from .scans import simulated


class _MemoryArray:
    """Stands in for a stored array."""

    def __init__(self, values: np.ndarray):
        self.values = values

    def __getitem__(self, index: Any) -> np.ndarray:
        # A block may change what it has read.
        return np.array(self.values[index])

    def write(self, values: np.ndarray, box: Any) -> None:
        self.values[tuple(box)] = values


def _in_memory(job: Job) -> dict[str, Any]:
    arrays = {
        name: np.zeros([job.sizes[dim] for dim in spec.dims], spec.dtype, "F" if spec.fortran else "C")
        for name, spec in job.arrays.items()
    }
    for name, values in job.constants.items():
        arrays[name][...] = values
    return {name: _MemoryArray(values) for name, values in arrays.items()}


def bare_loop(job: Job, arrays: dict[str, Any]) -> None:
    """Run the job's own functions on the same threads, with neither an executor nor a store."""
    notes, cores = {}, threads()
    for stage in job.stages:
        task = Task(Store(""), "", job.arrays, job.sizes, (), stage.name, stage.compute, stage.writes, dict(notes))
        at_once, shared = min(cores, len(stage.blocks)), Shared()

        def compute(block: Any, task: Task = task, shared: Shared = shared, each: int = cores // at_once) -> Any:
            with thread_budget(each):
                io = RunIO(task, shared)
                io.block, io._arrays = block, arrays
                return (task.compute(io) or Notes()).stored()

        with blas_threads(cores // at_once), ThreadPoolExecutor(at_once) as pool:
            notes[stage.name], *_ = pool.map(compute, stage.blocks)


def _overhead(scratch: Path, pairs: int = 11) -> str:
    """From the planned job to the last map. The two take turns at going first, since the machine's speed drifts."""
    job, ratios = plan(QsmInputs(source=simulated("qsm", voxel_size=2, frames=8)), QsmSettings()), []
    # Its arrays are used again, so that the bare loop does not pay for new memory.
    bare_loop(job, memory := _in_memory(job))
    for turn in range(pairs):
        store, used = Store(scratch / f"{turn}.zarr"), {}
        sides = {
            "bare": partial(bare_loop, job, memory),
            "engine": partial(run, job, store, RunOptions(), Progress(quiet=True)),
        }
        for name in sorted(sides, reverse=turn % 2 == 1):
            started = time.process_time()
            sides[name]()
            used[name] = time.process_time() - started
        ratios.append(100 * (used["engine"] / used["bare"] - 1))
    np.testing.assert_allclose(open_array(store, "chi")[...], memory["chi"].values, atol=1e-5)
    text = "{:+.0f} % of processor time; the middle half of {} pairs of runs lies from {:+.0f} to {:+.0f} %"
    return text.format(np.median(ratios), pairs, *np.percentile(ratios, [25, 75])).replace("-", "−")


def _cohort(scratch: Path, count: int) -> str:
    """One scan under many names."""
    scan, root = simulated("qsm", voxel_size=2, frames=1), scratch / "raw"
    for number in range(count):
        (folder := root / f"sub-{number}/anat").mkdir(parents=True)
        for path in scan.glob("sub-*"):
            shutil.copy(path, folder / f"sub-{number}_{path.name.split('_', 1)[1]}")
    (root / "dataset_description.json").write_text("{}")
    maps, reports = command("bids", root, scratch / "out", "participant"), command("report", scratch / "out")
    return f"{maps.seconds:.0f} s in {maps.peak_bytes / 1e9:.1f} GB, and {reports.seconds:.0f} s for their reports"


_WORKERS = """
import asyncio, logging, sys
from distributed import Worker
# Otherwise each of the hundreds of threads that wait for the interpreter wakes every 5 ms, and fills the cores.
sys.setswitchinterval(1)
async def main(address, count, threads):
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    workers = [await Worker(address, nthreads=threads, silence_logs=logging.ERROR, **options) for _ in range(count)]
    await workers[0].finished()
asyncio.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
"""
# Hundreds of workers on one machine would fill its cores with their own upkeep.
_CALM = {"WORKER__PROFILE__ENABLED": "False", "ADMIN__TICK__INTERVAL": "10s", "ADMIN__SYSTEM_MONITOR__INTERVAL": "60s"}


def _sleep(seconds: float, io: BlockIO) -> None:
    time.sleep(seconds)


def _fed(folder: Path, workers: int, each: int, blocks_a_thread: int = 100, block_s: float = 0.5) -> str:
    """Blocks that sleep, on real Dask workers that share two processes."""
    calm = os.environ | {f"DASK_DISTRIBUTED__{name}": value for name, value in _CALM.items()}
    count = workers * each * blocks_a_thread
    job = Job("sleep", {"n": count}, {}, [Stage("sleep", partial(_sleep, block_s), (), tile({"n": count}, {"n": 1}))])
    folder.mkdir()
    with dask_cluster(folder, 0) as cluster, ExitStack() as stack:
        for _ in range(2):
            arguments = [sys.executable, "-c", _WORKERS, cluster.address, str(workers // 2), str(each)]
            stack.enter_context(killing(subprocess.Popen(arguments, env=calm, stderr=subprocess.DEVNULL)))
        client = stack.enter_context(Client(cluster.address))
        client.wait_for_workers(workers, timeout=600)
        client.run(_import_engine)
        processes = psutil.Process(cluster.scheduler.pid), psutil.Process()
        before = [sum(process.cpu_times()[:2]) for process in processes]
        seconds, _ = timed(partial(run, job, Store(folder / "a.zarr"), RunOptions(), Progress(quiet=True)))
        costs = [1e3 * (sum(p.cpu_times()[:2]) - old) / count for p, old in zip(processes, before, strict=True)]
    busy = 100 * blocks_a_thread * block_s / seconds
    return "{:.0f} % busy; a block costs the scheduler {:.2f} ms and the client {:.2f} ms".format(busy, *costs)


def _import_engine() -> None:
    import_module("distrecon.engine.run.worker")


def engine(scratch: Path) -> Table:
    yield "What", "Measured"
    yield "the scheduler and the store, over a bare loop in memory, for a QSM series", _overhead(scratch)
    yield "`bids` on 20 heads at 2 mm", _cohort(scratch, 20)
    yield "1,000 threads in 200 workers", _fed(scratch / "cluster", 200, 5)
    yield "a real QSM series of 120 frames, from S3 to S3", series_on_s3(scratch / "s3")


BENCHMARKS = (engine,)
