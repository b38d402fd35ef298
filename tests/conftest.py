import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

import distrecon
from distrecon.cli.main import main
from distrecon.families.qsm.phantom import simulate_head

from .helpers import save_bids, start, wait_until

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DISTRECON_TEST_DATA")
    if not folder:
        pytest.skip("set DISTRECON_TEST_DATA to the folder of real scans")
    return Path(folder)


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """A coarse head with three echoes, saved cleanly in radians, and its default result."""
    head = simulate_head((4, 4, 4.5), (3, 8, 13), tilt_deg=15)
    signal = np.stack([next(head.frames(echo, 1, 100, 0)) for echo in range(3)])
    scan = SimpleNamespace(head=head, magnitude=np.abs(signal), phase=np.angle(signal), affine=head.affine)
    scan.times = head.echo_times_ms
    scan.folder = save_bids(tmp_path_factory.mktemp("small"), scan.magnitude, scan.phase, scan.affine, scan.times)
    scan.result = distrecon.qsm(scan.folder, quiet=True)
    return scan


@pytest.fixture(scope="session")
def series(tmp_path_factory):
    """A simulated series of 12 frames, and its default result."""
    root = tmp_path_factory.mktemp("series")
    folder = distrecon.simulate("qsm", root / "scan", voxel_size=4, frames=12, echo_times=[4, 9, 14])
    result = distrecon.qsm(folder, root / "chi.zarr", quiet=True).load()
    return SimpleNamespace(folder=folder, store=root / "chi.zarr", result=result)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@contextmanager
def dask_cluster(folder, workers, *worker_flags):
    """Real `dask scheduler` and `dask worker` processes on loopback."""
    file = folder / "scheduler.json"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file)
    quiet = {"stderr": subprocess.DEVNULL, "cwd": Path(__file__).parents[1]}
    processes = [start("dask", "scheduler", "--port", 0, *loopback, **quiet)]
    try:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        for _ in range(workers):
            flags = ("--nthreads", 1, "--no-nanny", "--local-directory", folder, *worker_flags)
            processes.append(start("dask", "worker", *loopback, *flags, **quiet))
        address = json.loads(file.read_text())["address"]

        from distributed import Client

        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield SimpleNamespace(address=address, file=file, scheduler=processes[0], workers=processes[1:])
    finally:
        for process in reversed(processes):
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as running:
        yield running
