"""Each fault ends in the result of a clean run, or in a clear error and a store that resumes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import dask
import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import distrecon
from distrecon import DistreconError, InputError
from distrecon.engine.cluster.capacity import Capacity, Ledger
from distrecon.engine.cluster.connect import Managed, connect
from distrecon.engine.progress import Progress
from distrecon.engine.run.on_dask import DaskExecutor
from distrecon.engine.store import heartbeat, lease
from distrecon.engine.store.store import Store
from distrecon.settings import RunOptions

from ..helpers import save, snapshot, start, wait_until
from ..servers import dask_cluster
from .toy import EXPECTED, run_job, smooth, smoothing_job


def assert_right(result):
    np.testing.assert_allclose(result.smooth, EXPECTED, atol=1e-6)


@pytest.mark.slow
def test_a_worker_killed_between_its_write_and_its_marker(tmp_path):
    trap = tmp_path / "trap"

    def compute(io):
        if io.block.core["z"].start == 12 and not trap.exists():
            trap.touch()
            io.write("smooth", 0 * io.read("data") + 99)
            signal.raise_signal(signal.SIGKILL)
        return smooth(None, io)

    with dask_cluster(tmp_path, 2) as own:
        assert_right(run_job(smoothing_job({"z": 4}, compute=compute), tmp_path / "a.zarr", scheduler=own.address))
        assert [worker.poll() for worker in own.workers].count(-signal.SIGKILL) == 1


@pytest.mark.slow
def test_the_scheduler_lost(tmp_path):
    with dask_cluster(tmp_path, 1) as own, dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        scheduler = own.scheduler.pid

        def compute(io):
            if io.block.core["z"].start == 12:
                os.kill(scheduler, signal.SIGKILL)
            return smooth(None, io)

        with pytest.raises(DistreconError, match="scheduler was lost"):
            run_job(smoothing_job({"z": 4}, compute=compute), tmp_path / "a.zarr", scheduler=own.address)
    assert distrecon.status(tmp_path / "a.zarr").blocks_done > 0
    assert_right(run_job(smoothing_job({"z": 4}), tmp_path / "a.zarr"))


def test_a_run_that_has_lost_all_its_workers_says_so_and_gives_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("distrecon.engine.run.on_dask._LOOK_SECONDS", 0.05)
    with connect(RunOptions(workers=1), Progress()) as (client, *_):
        monkeypatch.setattr("distrecon.engine.cluster.connect._current_client", lambda: client)
        real = DaskExecutor.batch

        def batch(executor, work):
            if work.name == "smooth":
                client.cluster.scale(0)
                wait_until(lambda: not client.nthreads())
            return real(executor, work)

        monkeypatch.setattr(DaskExecutor, "batch", batch)
        with pytest.raises(DistreconError, match=r"no workers for 0.3 s.*resumes"):
            run_job(smoothing_job({"z": 4}), tmp_path / "a.zarr", worker_timeout=0.3)
    assert "warning: the cluster has lost all its workers" in capsys.readouterr().err
    assert distrecon.status(tmp_path / "a.zarr").blocks_done == 1


@pytest.mark.slow
def test_workers_that_cannot_do_the_work_are_named_before_it_starts(tmp_path, monkeypatch):
    job, store = smoothing_job({"z": 4}), tmp_path / "a.zarr"
    with dask_cluster(tmp_path, 1) as own, Client(own.address, set_as_default=False) as client:
        # This path leads somewhere else for each process, as a node's own disk does.
        monkeypatch.chdir(tmp_path)
        with pytest.raises(DistreconError, match=r"worker tcp.*cannot see this store"):
            run_job(job, "/proc/self/cwd/a.zarr", scheduler=own.address)

        client.run(
            exec, "import distrecon.engine.run.worker as t, distrecon as d; t.__version__ = d.__version__ = '0.0.1'"
        )
        with pytest.raises(DistreconError, match=r"worker tcp.* has distrecon 0\.0\.1"):
            run_job(job, store, scheduler=own.address)
        # As for a worker that joins later.
        with pytest.raises(DistreconError, match=r"has distrecon 0\.0\.1"):
            DaskExecutor(Managed(client)).call("late", int, 0)

        hide = "import sys; sys.modules.update({n: None for n in [*sys.modules, 'distrecon'] if 'distrecon' in n})"
        client.run(exec, hide)
        with pytest.raises(DistreconError, match=r"worker tcp.* cannot import distrecon"):
            run_job(job, store, scheduler=own.address)
        client.run_on_scheduler(exec, hide)
        with pytest.raises(DistreconError, match="scheduler cannot import distrecon"):
            run_job(job, store, scheduler=own.address)
    assert not store.exists()


_ON_A_SMALL_DISK = """
mount -t tmpfs -o size=$1 disk disk || exit 77
"$0" -m distrecon qsm "$2" -o disk/chi.zarr 2> log; echo $? > code
cp -r disk/chi.zarr .
"""


@pytest.mark.slow
def test_a_full_disk(series, tmp_path):
    (tmp_path / "disk").mkdir()
    size = sum(path.stat().st_size for path in series.store.rglob("*"))
    # The mount is in a namespace of its own, and ends with it.
    command = ["unshare", "-rm", "sh", "-c", _ON_A_SMALL_DISK, sys.executable, str(size), series.folder]
    if not shutil.which("unshare") or subprocess.run(command, cwd=tmp_path).returncode in (1, 77):
        pytest.skip("a small file system cannot be mounted here")
    assert (tmp_path / "code").read_text() == "1\n"
    log = (tmp_path / "log").read_text()
    assert "No space left on device" in log
    assert "resumes" in log
    assert "Traceback" not in log
    assert distrecon.qsm(series.folder, tmp_path / "chi.zarr", dry_run=True).store == "resume"
    xr.testing.assert_equal(distrecon.qsm(series.folder, tmp_path / "chi.zarr", quiet=True), series.result)


@pytest.mark.slow
def test_two_runs_aimed_at_one_store(series, tmp_path):
    command = ("distrecon", "qsm", series.folder, "-o", tmp_path / "chi.zarr", "--workers", 1)
    runs = [start(*command, stderr=subprocess.PIPE) for _ in range(2)]
    logs = {run.communicate(timeout=300)[1]: run.returncode for run in runs}
    assert sorted(logs.values()) == [0, 2]
    assert "another run is writing" in max(logs, key=logs.get)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "chi.zarr"), series.result)


def test_a_lock_from_another_machine_holds_while_its_run_lives(tmp_path, monkeypatch):
    monkeypatch.setattr(heartbeat, "BEAT_SECONDS", 0.2)
    store, job = Store(tmp_path / "a.zarr"), smoothing_job({"z": 4})
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(heartbeat, "_machine", lambda: "elsewhere")
        theirs = lease.Lease(store.url)
    with theirs.held(Progress(quiet=True)):
        with pytest.raises(InputError, match="another run"):
            run_job(job, store.url)
        left = store.folder.read(lease.NAME)
    store.folder.write(lease.NAME, left)
    assert_right(run_job(job, store.url))
    assert lease.NAME not in store.folder.list()


def test_a_run_that_has_lost_its_lock_stops(tmp_path, monkeypatch):
    monkeypatch.setattr(heartbeat, "BEAT_SECONDS", 0.05)
    store = Store(tmp_path / "a.zarr")

    def compute(io):
        for _ in range(10):
            store.folder.write(lease.NAME, b'{"token": "theirs"}')
            time.sleep(0.07)

    with pytest.raises(DistreconError, match="taken over"):
        run_job(smoothing_job({"z": 4}, compute=compute), store.url)
    assert lease.token_of(store.url) == "theirs"


def test_an_input_changed_between_runs(small, tmp_path, cli):
    scan, store = shutil.copytree(small.folder, tmp_path / "scan"), tmp_path / "chi.zarr"
    distrecon.qsm(scan, store, method="l2", quiet=True)
    before, path = snapshot(store), next(scan.glob("*echo-2_part-mag*.gz"))
    save(path, 1.01 * nib.load(path).get_fdata(), small.affine)
    run = cli("qsm", scan, "-o", store, "--method", "l2")
    assert run.code == 2
    assert f"{path.name} is new or has changed" in run.err
    assert snapshot(store) == before
    replaced = distrecon.qsm(scan, store, method="l2", overwrite=True, quiet=True)
    xr.testing.assert_equal(replaced, distrecon.qsm(scan, method="l2", quiet=True))


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_damage_is_found_and_only_its_blocks_are_computed_again(tmp_path):
    store, job = tmp_path / "a.zarr", smoothing_job({"z": 4})
    run_job(job, store)
    assert str(distrecon.verify(store)) == "6 chunks, all intact"
    chunks = store / "smooth/c/0/0"
    flip(chunks / "1")
    (chunks / "2").write_bytes(b"")
    (chunks / "4").unlink()
    assert distrecon.verify(store).faults == [
        "smooth/c/0/0/1: fails its checksum",
        "smooth/c/0/0/2: fails its checksum",
        "smooth: 1 chunks are missing",
    ]
    intact = {path: state for path, state in snapshot(chunks).items() if path.name in "035"}
    result = run_job(job, store, repair=True)
    assert_right(result)
    assert len(result.notes["smooth"]) == 6
    assert intact.items() <= snapshot(chunks).items()
    assert not distrecon.verify(store).faults


def test_a_damaged_result_is_refused_and_repaired(series, tmp_path, cli):
    store = shutil.copytree(series.store, tmp_path / "chi.zarr")
    flip(store / "chi/c/0/0/0/5")
    flip(store / "x/c/0")
    shutil.rmtree(store / "mask")
    for command in (("verify", store), ("export", store, tmp_path / "maps")):
        run = cli(*command)
        assert run.code == 1
        assert "--repair" in run.err
    assert cli("qsm", series.folder, "-o", store, "--repair").code == 0
    assert cli("verify", store).code == 0
    xr.testing.assert_equal(xr.open_zarr(store), series.result)
    assert json.loads((store / "zarr.json").read_text())["attributes"]["settings"] == series.result.attrs["settings"]


def test_damage_to_an_unfinished_store(tmp_path):
    store, job = Store(tmp_path / "a.zarr"), smoothing_job({"z": 4})
    store.create(job, {})
    flip(tmp_path / "a.zarr/_work/data/c/0/0/0")
    with pytest.raises(DistreconError, match=r"'data' fails its checksum.*--repair"):
        run_job(job, store.url)
    assert_right(run_job(job, store.url, repair=True))


def test_blocks_of_several_jobs_keep_to_one_budget():
    ledger, running, seen = Ledger(Capacity(4, 1000)), [], []

    def block(threads, memory):
        with ledger.hold(threads, memory):
            running.append((threads, memory))
            seen.append(np.sum(running[:], axis=0))
            time.sleep(0.02)
            running.remove((threads, memory))

    blocks = [threading.Thread(target=block, args=need) for need in [(1, 100), (1, 400), (4, 10), (1, 10), (1, 10)] * 4]
    for thread in blocks:
        thread.start()
    for thread in blocks:
        thread.join()
    assert len(seen) == 20
    assert (np.max(seen, axis=0) <= [4, 700]).all()
    assert np.max(seen, axis=0)[1] > 400
