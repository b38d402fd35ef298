import gc
import os
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

import distrecon
from distrecon.cli.main import main
from distrecon.families.qsm.phantom.model import simulate_head

from .browser import browser, page  # noqa: F401
from .helpers import save_bids
from .servers import dask_cluster, s3_server

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Begun first, so that no core is left to finish one of them alone.
_LONGEST = ("test_notebooks.py", "test_slurm.py", "test_docs.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"browser", "slurm"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.path.name not in _LONGEST)
    # Or each full collection of garbage would walk through all the libraries that the tests import.
    gc.freeze()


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
    folder = distrecon.simulate("qsm", root / "scan", voxel_size=4, frames=12, echo_times=[4, 9, 14], fibres=False)
    result = distrecon.qsm(folder, root / "chi.zarr", quiet=True).load()
    return SimpleNamespace(folder=folder, store=root / "chi.zarr", result=result)


@pytest.fixture(scope="session")
def phantoms(tmp_path_factory):
    """Gives the folder of a small simulated scan of any family."""
    root = tmp_path_factory.mktemp("phantoms")
    sizes = {
        "qsm": {"voxel_size": 4, "frames": 1},
        "dsi": {"shape": (16, 16, 4)},
        "t2": {"shape": (24, 24, 3)},
        "lipid": {"matrix": 16, "points": 256},
        "tgv": {"shape": (16, 16, 2), "coils": 2},
    }
    return lambda kind: distrecon.simulate(kind, root / kind, **sizes[kind])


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


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as running:
        yield running


@pytest.fixture(scope="session")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture
def bucket(s3):
    """A new bucket: its `url`, and `files` to look into it."""
    import s3fs

    files, name = s3fs.S3FileSystem(use_listings_cache=False), f"test-{uuid.uuid4().hex[:8]}"
    files.mkdir(name)
    s3.requests.clear()
    yield SimpleNamespace(url=f"s3://{name}", name=name, files=files)
    s3.fault = None
