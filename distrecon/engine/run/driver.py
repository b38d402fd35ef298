"""Runs a job's unfinished blocks, stage by stage."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distrecon._version import __version__
from distrecon.engine.blocks import Block
from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.cluster.dashboard import dashboard_link
from distrecon.engine.job import Job, Stage
from distrecon.engine.notes import StoredNotes
from distrecon.engine.progress import Progress
from distrecon.engine.store.chunk_files import Place
from distrecon.engine.store.done import Done, Recorder
from distrecon.engine.store.heartbeat import ending
from distrecon.engine.store.integrity import reopen
from distrecon.engine.store.lease import Lease, token_of
from distrecon.engine.store.store import Store
from distrecon.numerics.runtime.threads import check_cancelled
from distrecon.settings import WorkOptions

from .block_io import Task
from .control import control
from .local import Record, run_in_turn, run_on_threads

if TYPE_CHECKING:
    from .dispatch import Dispatch

Runner = Callable[[Task, Sequence[Block], Sequence[int], Record], None]
"""Runs those of a stage's blocks that have these indices."""


def run(job: Job, store: Store, options: WorkOptions, progress: Progress) -> None:
    """Leave `store` complete. Whatever stops this, the same call goes on from the blocks that were done."""
    if store.next_step(job, options.overwrite) == "nothing" and not options.repair:
        progress.say(f"{store} is already complete")
        store.tidy()
        control().places.append(store.url)
        return
    Capacity.of_machine().check(max((stage.memory_bytes for stage in job.stages if stage.on_client), default=0))
    block_bytes = max((stage.memory_bytes for stage in job.stages if not stage.on_client), default=0)
    with _locked(store, options, progress, block_bytes) as (runner, lease):
        check_cancelled()
        has_blocks = _begin(job, store, options, progress)
        control().places.append(store.url)
        if has_blocks:
            with _noting_ending(store, lease):
                store.finish(_run_stages(job, job.stages, store, progress, runner, lease))


@contextmanager
def _locked(store: Store, options: WorkOptions, progress: Progress, block_bytes: int) -> Iterator[tuple[Runner, Lease]]:
    """The store's lock, once it is known what will run its blocks and that they fit there."""
    if store.local and not _has_cluster(options):
        (capacity := Capacity.of_machine(options.workers)).check(block_bytes)
        with store.lock(progress) as lease:
            yield partial(run_on_threads, capacity), lease
        return
    # Imported late: with the start of a cluster, `distributed` takes half a second.
    from distrecon.engine.cluster.checks import check_sight

    from .session import dispatching

    with (
        dispatching(options, progress, block_bytes) as dispatch,
        store.lock(progress, dashboard_link(dispatch.client)) as lease,
    ):
        check_sight(dispatch.client, store, lease.token)
        yield dispatch.run, lease


def _has_cluster(options: WorkOptions) -> bool:
    if options.scheduler or options.scheduler_file or options.dashboard:
        return True
    if "distributed" not in sys.modules:
        return False
    from distrecon.engine.cluster.connect import is_at_hand

    return is_at_hand(options)


def run_on_workers(
    plan: Callable[[], Job], plan_bytes: int, store: Store, options: WorkOptions, dispatch: Dispatch, priority: int
) -> None:
    """As `run`, but a worker plans the job too, so that this process holds no data."""
    with store.lock() as lease:
        job = dispatch.call("plan", partial(_prepare, plan, store, options, lease.token), plan_bytes, priority)
        if job is not None:
            with _noting_ending(store, lease):
                runner = partial(dispatch.run, priority=priority)
                store.finish(_run_stages(job, job.stages, store, Progress(quiet=True), runner, lease))


@contextmanager
def _noting_ending(store: Store, lease: Lease) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # The storage may be what failed, and the store may be another run's by now.
        with suppress(Exception):
            if token_of(store.url) == lease.token and not store.require_manifest()["complete"]:
                store.note_ending(ending(error))
        raise


def _prepare(plan: Callable[[], Job], store: Store, options: WorkOptions, token: str) -> Job | None:
    """Run the stages that need the planner's own data, and give the job without that data."""
    from distributed import get_worker

    store.check_visible(token)
    with store.remembering():
        job, capacity, progress = plan(), Capacity.of_worker(get_worker()), Progress(quiet=True)
        capacity.check(max(stage.memory_bytes for stage in job.stages))
        if not _begin(job, store, options, progress):
            return None
    here = max((number for number, stage in enumerate(job.stages, 1) if stage.on_client), default=0)
    _run_stages(job, job.stages[:here], store, progress)
    stages = [replace(stage, compute=_done_already) for stage in job.stages[:here]] + list(job.stages[here:])
    return replace(job, constants=dict.fromkeys(job.constants, np.empty(0)), stages=stages)


def _done_already(io: object) -> None:
    raise RuntimeError("a block that was done when its job was planned is no longer marked so")


def _begin(job: Job, store: Store, options: WorkOptions, progress: Progress) -> bool:
    """Make a locked store ready for its blocks, and tell whether there are any to run."""
    step = store.next_step(job, options.overwrite)
    if options.repair and step in ("nothing", "resume"):
        count = reopen(store, job)
        progress.say(f"{count} arrays are damaged" if count else "no chunk is damaged")
        step = "resume" if count else step
    if step == "nothing":
        store.tidy()
    elif step == "resume":
        # Blocks go by the job's own description of its arrays, and would not notice that Zarr's is damaged.
        store.arrays(store.require_manifest()["arrays"])
        store.note_ending(None)
        status = store.status()
        progress.say(f"resuming: {status.blocks_done} of {status.blocks_total} blocks are done")
    else:
        if (old := store.manifest()) and not old["complete"] and old["versions"]["distrecon"] != __version__:
            progress.say(f"starting again: distrecon {old['versions']['distrecon']} left this store unfinished")
        store.create(job)
    return step != "nothing"


def _run_stages(
    job: Job,
    stages: Sequence[Stage],
    store: Store,
    progress: Progress,
    runner: Runner = run_in_turn,
    lease: Lease | None = None,
) -> dict[str, list[StoredNotes]]:
    files = store.done(job.fingerprint)
    recorded, notes, packed = files.read(), dict[str, list[StoredNotes]](), dict[str, Place]()
    for stage in stages:
        finished = recorded.get(stage.name, Done())
        pending = [index for index in range(len(stage.blocks)) if index not in finished.notes]
        if pending:
            single = {name: blocks[0] for name, blocks in notes.items() if len(blocks) == 1}
            common = (store, job.fingerprint, job.arrays, job.sizes, tuple(job.constants))
            task = Task(*common, stage.name, stage.compute, stage.writes, stage.memory_bytes, single, dict(packed))
            shown = progress.stage(stage.name, len(stage.blocks) - len(pending), len(stage.blocks))
            with files.recording(stage.name) as recorder, shown as advance:
                record = partial(_record, lease, recorder, finished, advance)
                (run_in_turn if stage.on_client else runner)(task, stage.blocks, pending, record)
        notes[stage.name] = [finished.notes[index] for index in range(len(stage.blocks))]
        packed |= finished.packed
    return notes


def _record(
    lease: Lease | None, recorder: Recorder, finished: Done, advance: Callable[[int], None], done: Done
) -> None:
    if lease is not None:
        lease.check()
    recorder.add(done)
    finished.add(done)
    advance(len(done.notes))
    check_cancelled()
