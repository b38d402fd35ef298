"""A scheduler, three workers and a client that share nothing but a network and a real S3 server, under faults."""

import hashlib
import json
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

import distrecon

from ..helpers import wait_until
from ..hosts import network
from ..object_store import object_store
from ..servers import killing

pytestmark = pytest.mark.slow
WORKERS = ("worker1", "worker2", "worker3")
DASK = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    # So that a link that is cut is given up in seconds, and not in half a minute.
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "PYTHONPATH": str(Path(__file__).parents[2]),
}
# The tests cannot reach the hosts' network, so a process on it does their errands.
ERRANDS = """
import hashlib, json, sys, s3fs
from distributed import Client
files, client = s3fs.S3FileSystem(use_listings_cache=False, max_concurrency=1), Client(sys.argv[1], timeout=120)
def digests(folder):
    found = files.cat(files.find(folder))
    return {name[len(folder) + 1 :]: hashlib.sha256(content).hexdigest() for name, content in found.items()}
for line in sys.stdin:
    print(json.dumps(eval(line)), flush=True)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory, series):
    study = distrecon.simulate("qsm", tmp_path_factory.mktemp("study"), subjects=3, frames=1, voxel_size=5)
    with ExitStack() as stack:
        net = stack.enter_context(network(tmp_path_factory.mktemp("hosts"), "store", "scheduler", "client", *WORKERS))
        store = object_store(tmp_path_factory.mktemp("weed"), net.addresses["store"], net.on("store", alone=False))
        store, address = stack.enter_context(store), f"tcp://{net.addresses['scheduler']}:8786"
        far, near = store.environment(slow=True) | DASK, store.environment() | DASK

        def dask(host, *arguments):
            flags = ("--host", net.addresses[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
            return stack.enter_context(killing(net.python(host, "-m", "dask", *arguments, *flags, env=far, stderr=-3)))

        def worker(host):
            return dask(host, "worker", address, "--nthreads", 1, "--no-nanny", "--name", host)

        dask("scheduler", "scheduler")
        workers = {host: worker(host) for host in WORKERS}
        errands = stack.enter_context(net.python("client", "-c", ERRANDS, address, env=near, stdin=-1, stdout=-1))

        def ask(expression):
            print(expression, file=errands.stdin, flush=True)
            return json.loads(errands.stdout.readline())

        def command(*arguments):
            flags = ("--scheduler", address)
            return killing(net.python("client", "-m", "distrecon", *arguments, *flags, env=far, stderr=subprocess.PIPE))

        for name, folder in (("series", series.folder), ("study", study)):
            ask(f"bool(files.put({str(folder)!r}, 'test/{name}', recursive=True))")
        ask("client.wait_for_workers(3, timeout=120)")
        yield SimpleNamespace(net=net, store=store, ask=ask, command=command, study=study, workers=workers)


def finish(process):
    log = process.communicate(timeout=240)[1]
    assert "Traceback" not in log, log
    return process.returncode, log


def until(process, text):
    assert any(text in line for line in process.stderr), f"the run ended without {text!r}"


def on_disk(folder, pattern):
    files = [path for path in folder.rglob("*") if path.is_file() and path.match(pattern)]
    assert files
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def assert_same_chunks(site, name, series):
    """As those of the undisturbed run on one machine's disk."""
    found = site.ask(f"digests('test/{name}')")
    expected = on_disk(series.store, "*")
    for record in ("zarr.json", "_distrecon/zarr.json"):
        assert found.pop(record) and expected.pop(record)
    assert found == expected


def test_a_series_with_a_distant_store(site, series):
    with site.command("qsm", "s3://test/series", "-o", "s3://test/plain.zarr") as run:
        assert finish(run)[0] == 0
    assert_same_chunks(site, "plain.zarr", series)
    assert len(site.store.requests()) < 400


def test_a_cohort_whose_client_is_killed(site, tmp_path):
    arguments = ("bids", "s3://test/study", "s3://test/out", "participant")
    with site.command(*arguments):
        wait_until(lambda: time.sleep(0.1) or site.ask("any('/done/' in name for name in files.find('test/out'))"))
    with site.command(*arguments) as run:
        code, log = finish(run)
    assert code == 0 and "0 to do" not in log, log
    distrecon.bids(site.study, tmp_path, quiet=True)
    found = site.ask("digests('test/out')")
    assert on_disk(tmp_path, "*.nii.gz").items() <= found.items()
    assert not [name for name in found if "_work" in name or name.endswith((".lock", ".roster"))]


def test_a_store_that_is_restarted(site, series):
    arguments = ("qsm", "s3://test/series", "-o", "s3://test/restart.zarr")
    with site.command(*arguments) as run:
        until(run, "first field")
        site.store.kill()
        site.store.start()
        code, log = finish(run)
    if code:
        assert code == 1 and "resumes" in log, log
        with site.command(*arguments) as run:
            assert finish(run)[0] == 0
    assert_same_chunks(site, "restart.zarr", series)


def test_a_worker_whose_link_is_cut(site, series):
    with site.command("qsm", "s3://test/series", "-o", "s3://test/cut.zarr") as run:
        until(run, "first field")
        site.net.plug("worker2", False)
        assert finish(run)[0] == 0
    assert site.ask("len(client.nthreads())") == 2
    assert_same_chunks(site, "cut.zarr", series)
