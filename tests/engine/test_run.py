import json
import os
import threading
import time
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import psutil
import pytest
from distributed import Client
from distributed.system import MEMORY_LIMIT

from distrecon import DistreconError, InputError
from distrecon.engine.blocks import tile
from distrecon.engine.cluster.capacity import Capacity, cpu_limit, memory_limit
from distrecon.engine.cluster.connect import connect, on_demand
from distrecon.engine.job import ArraySpec, Job, Stage
from distrecon.engine.progress import Progress
from distrecon.engine.run.driver import run
from distrecon.engine.run.mapping import Runs
from distrecon.engine.store.migrations import FORMAT_VERSION
from distrecon.engine.store.reading import open_array, open_dataset
from distrecon.engine.store.store import Store, fingerprint_of
from distrecon.numerics.runtime.threads import parallel_map, threads
from distrecon.settings import RunOptions

from ..helpers import snapshot, wait_until
from ..servers import dask_cluster
from . import toy
from .toy import DATA, EXPECTED, SIZES, run_job, smooth, smoothing_job


@pytest.mark.parametrize("steps", [{"z": 1}, {"z": 4}, {"z": 50}, {"x": 4, "y": 3, "z": 7}], ids=str)
def test_slabs_and_voxel_blocks_with_halos_leave_no_seam(tmp_path, steps):
    result = run_job(smoothing_job(steps), tmp_path / "a.zarr")
    assert list(result) == ["smooth"]
    np.testing.assert_allclose(result.smooth, EXPECTED, atol=1e-6)


def test_blocks_outside_the_mask_are_not_run(tmp_path):
    mask = np.zeros(DATA.shape, bool)
    mask[0, 0, 9] = True
    result = run_job(smoothing_job({"z": 4}, mask), tmp_path / "a.zarr")
    assert len(result.notes["smooth"]) == 1
    np.testing.assert_allclose(result.smooth, EXPECTED * (np.arange(23) // 4 == 2), atol=1e-6)


def test_blocks_may_not_share_a_chunk():
    job = smoothing_job({"z": 4})
    for steps in ({"z": 3}, {}):
        with pytest.raises(ValueError, match="share a chunk"):
            replace(job, arrays={**job.arrays, "smooth": ArraySpec(tuple(SIZES), steps=steps)})


def test_a_block_may_not_write_outside_itself(tmp_path):
    for compute, cause in (
        (lambda io: io.write("smooth", 0, z=99), "outside"),
        (lambda io: io.write("data", 0), "declare"),
    ):
        with pytest.raises(ValueError, match=cause):
            run_job(smoothing_job({"z": 4}, compute=compute), tmp_path / f"{cause}.zarr")


@pytest.fixture
def embedded():
    """Within, jobs run on a `distributed` cluster of two threads in this process."""
    with connect(RunOptions(workers=2), Progress()) as cluster, on_demand(lambda: nullcontext(cluster)):
        yield


def test_one_thread_budget_whose_last_block_gets_the_threads_that_are_left(tmp_path):
    together, at_first = threading.Barrier(4, timeout=30), []

    def compute(io):
        if (start := io.block.core["z"].start) < 16:
            at_first.append(threads())
            together.wait()
        if start == 20:
            wait_until(lambda: threads() == 4)
        return smooth(None, io)

    notes = run_job(smoothing_job({"z": 4}, compute=compute), tmp_path / "a.zarr", workers=4).notes
    assert notes["gain"][0]["threads"] == notes["smooth"][-1]["threads"] == 4
    assert at_first == [1] * 4
    assert Capacity(8, 10_000).divide(3000, blocks=100) == (2, 4)


def test_one_thread_budget_on_a_cluster(tmp_path, embedded):
    notes = run_job(smoothing_job({"z": 4}), tmp_path / "a.zarr").notes
    assert notes["gain"][0]["threads"] == 2
    assert {block["threads"] for block in notes["smooth"]} == {1}


def test_limits_are_the_least_of_the_control_groups_above_this_process(tmp_path):
    assert memory_limit() <= MEMORY_LIMIT
    files = {
        "proc/self/cgroup": "0::/batch/job",
        "sys/fs/cgroup/memory.max": "max",
        "sys/fs/cgroup/batch/memory.high": "123456789",
        "sys/fs/cgroup/batch/job/memory.max": "223456789",
        "sys/fs/cgroup/batch/job/cpu.max": "50000 100000",
        "sys/fs/cgroup/other/memory.max": "1000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (memory_limit(tmp_path), cpu_limit(tmp_path)) == (123456789, 1)


def test_a_block_too_large_for_a_worker_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="does not fit in a worker"):
        run_job(smoothing_job({"z": 4}, memory_bytes=2 * MEMORY_LIMIT), tmp_path / "a.zarr")
    assert not (tmp_path / "a.zarr").exists()


def test_a_failed_run_resumes_and_a_torn_marker_does_not_count(tmp_path):
    trap, store = tmp_path / "trap", Store(tmp_path / "a.zarr")
    trap.touch()
    with pytest.raises(RuntimeError, match="trapped"):
        run_job(smoothing_job({"z": 4}, trap=trap), store.url, workers=1)
    assert not store.status().complete
    with pytest.raises(InputError, match="unfinished"):
        open_dataset(store)
    trap.unlink()
    done = store.done(fingerprint_of(smoothing_job({"z": 4})))
    assert set(done.read()["smooth"]) >= {0, 1, 2}
    (tmp_path / "a.zarr/_work/done/smooth.1.torn").write_text('{"notes": {"3"')
    store.done("that of a run which this one replaced").write("smooth", {3: {}})
    assert 3 not in done.read()["smooth"]
    np.testing.assert_allclose(run_job(smoothing_job({"z": 4}), store.url).smooth, EXPECTED, atol=1e-6)


def test_a_failure_stops_the_blocks_that_are_still_running(tmp_path):
    def compute(io):
        if io.block.core["z"].start:
            wait_until((tmp_path / "started").exists)
            raise RuntimeError("trapped")
        (tmp_path / "started").touch()
        try:
            wait_until(lambda: parallel_map(bool, [0])[0], seconds=60)
        except CancelledError:
            (tmp_path / "stopped").touch()

    with pytest.raises(RuntimeError, match="trapped"):
        run_job(smoothing_job({"z": 12}, compute=compute), tmp_path / "a.zarr", workers=2)
    wait_until((tmp_path / "stopped").exists, seconds=30)


def test_an_unfinished_store_of_another_version_is_begun_again(tmp_path, monkeypatch):
    job, store = smoothing_job({"z": 4}), Store(tmp_path / "a.zarr")
    with monkeypatch.context() as earlier:
        earlier.setattr("distrecon.engine.store.store._versions", lambda: {"distrecon": "0.0.1"})
        store.create(job, {})
    # Resuming would leave this block empty.
    store.folder.write("_work/done/smooth.2", b"{}")
    assert store.status().blocks_done == 1
    np.testing.assert_allclose(run_job(job, store.url).smooth, EXPECTED, rtol=1e-5)


def test_a_store_of_a_later_format_is_refused(tmp_path):
    job, root = smoothing_job({"z": 4}), tmp_path / "a.zarr/_distrecon/zarr.json"
    run_job(job, root.parents[1])
    content = json.loads(root.read_text())
    content["attributes"]["distrecon_format"] = FORMAT_VERSION + 1
    root.write_text(json.dumps(content))
    with pytest.raises(InputError, match="Upgrade"):
        run_job(job, root.parents[1], overwrite=True)


def test_a_second_run_is_kept_out(tmp_path):
    with Store(tmp_path / "a.zarr").lock(), pytest.raises(InputError, match="another run"):
        run_job(smoothing_job({"z": 4}), tmp_path / "a.zarr")


def test_a_block_of_a_replaced_run_writes_nothing(tmp_path):
    store = Store(tmp_path / "a.zarr")

    def replaced_meanwhile(io):
        store.create(smoothing_job({"z": 5}), store.manifest())
        io.write("smooth", DATA)

    with pytest.raises(DistreconError, match="replaced"):
        run_job(smoothing_job({"z": 50}, compute=replaced_meanwhile), store.url)
    assert not open_array(store, "smooth")[...].any()


def test_overwrite_touches_only_what_distrecon_made(tmp_path):
    store, neighbour = tmp_path / "a[1].zarr", tmp_path / "a1.zarr"
    run_job(smoothing_job({"z": 4}), neighbour)
    before = snapshot(neighbour)
    run_job(smoothing_job({"z": 4}), store)
    (store / "notes.txt").write_text("mine")
    result = run_job(smoothing_job({"z": 9}), store, overwrite=True)
    np.testing.assert_allclose(result.smooth, EXPECTED, atol=1e-6)
    assert {path.name for path in store.iterdir()} == {"zarr.json", "_distrecon", "smooth", "notes.txt"}
    assert snapshot(neighbour) == before


def test_the_embedded_cluster_listens_on_loopback_only():
    with connect(RunOptions(), Progress()):
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == psutil.CONN_LISTEN]
    assert set(listening) == {"127.0.0.1"}


def test_blocks_run_in_the_workers_of_a_named_or_current_cluster(tmp_path, cluster):
    results = [
        run_job(smoothing_job({"z": 1}), tmp_path / "a.zarr", scheduler=cluster.address),
        run_job(smoothing_job({"z": 1}), tmp_path / "b.zarr", scheduler_file=cluster.file),
    ]
    with Client(cluster.address) as client:
        results.append(run_job(smoothing_job({"z": 1}), tmp_path / "c.zarr"))
        assert client.status == "running"
    for result in results:
        np.testing.assert_allclose(result.smooth, EXPECTED, atol=1e-6)
        processes = {block["process"] for block in result.notes["smooth"]}
        assert processes <= {worker.pid for worker in cluster.workers} - {os.getpid()}


@pytest.mark.slow
def test_a_workers_memory_limit_holds(tmp_path):
    with dask_cluster(tmp_path, 1, "--memory-limit", "2GB") as own, pytest.raises(InputError, match="does not fit"):
        run_job(smoothing_job({"z": 4}, memory_bytes=3e9), tmp_path / "a.zarr", scheduler=own.address)


def test_many_blocks_make_few_tasks_and_few_records(tmp_path, monkeypatch, embedded):
    runs, take = [], Runs.take
    monkeypatch.setattr(Runs, "take", lambda *arguments: runs.append(take(*arguments)) or runs[-1])
    monkeypatch.setattr(Store, "finish", lambda *_: None)
    job = Job("empty", {"n": 20_000}, {}, [Stage("empty", lambda io: None, (), tile({"n": 20_000}, {"n": 1}))])
    run(job, store := Store(tmp_path / "a.zarr"), RunOptions(workers=2), Progress(quiet=True))
    assert store.status().blocks_done == 20_000
    assert len(store.folder.list("_work/done")) <= len(runs) < 200


def test_a_slow_block_gives_back_the_rest_of_its_run(tmp_path, monkeypatch, embedded):
    monkeypatch.setattr(Runs, "seconds", lambda *_: 0.1)
    takers = {}

    def compute(io):
        takers[start := io.block.core["z"].start] = io
        if start == 0:
            time.sleep(0.3)
        return smooth(None, io)

    # The function is sent as code, and the embedded worker finds this module's own record.
    monkeypatch.setattr(toy, "compute", compute, raising=False)
    job = smoothing_job({"z": 1}, compute=lambda io: toy.compute(io))
    np.testing.assert_allclose(run_job(job, tmp_path / "a.zarr", workers=2).smooth, EXPECTED, atol=1e-6)
    assert takers[0] is not takers[1] and takers[4] is takers[5]
