"""Runs a job's unfinished blocks, stage by stage."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distrecon._version import __version__
from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.job import Job
from distrecon.engine.notes import StoredNotes
from distrecon.engine.progress import Progress
from distrecon.engine.store.done import Done, Recorder
from distrecon.engine.store.heartbeat import ending
from distrecon.engine.store.integrity import has_lost_files, reopen
from distrecon.engine.store.lease import Lease, token_of
from distrecon.engine.store.store import Store, fingerprint_of
from distrecon.errors import FailedCheckError
from distrecon.numerics.runtime.threads import check_cancelled
from distrecon.settings import WorkOptions

from .block_io import Task
from .control import control
from .executor import Executor, Shared, Work
from .mapping import map_blocks
from .session import executing
from .sharing import check_inputs_unchanged, share_scans


def next_step(job: Job, store: Store, overwrite: bool) -> str:
    """Tell what a run would do to a store: "create", "replace", "resume" or "nothing"."""
    step, manifest = store.next_step(job, overwrite)
    return "resume" if step == "nothing" and has_lost_files(store, manifest) else step


def run(job: Job, store: Store, options: WorkOptions, progress: Progress) -> None:
    """Leave `store` complete. Whatever stops this, the same call goes on from the blocks that were done."""
    if next_step(job, store, options.overwrite) == "nothing" and not options.repair:
        progress.say(f"{store} is already complete")
        store.tidy(store.require_complete())
        control().places.append(store.url)
        return
    with executing(options, progress) as executor:
        _check_memory(job, executor.smallest)
        with store.lock(progress, executor.dashboard) as lease:
            executor.check_sight(store, lease.token)
            check_cancelled()
            has_blocks = _prepare(job, store, options, progress, executor.in_this_process)
            control().places.append(store.url)
            if has_blocks:
                _run_stages(job, store, executor, lease, progress)


def check_before_replacing(job: Job) -> None:
    """Run a first stage that may refuse the input in a temporary store, so that a refusal costs no earlier result."""
    if job.stages and (stage := job.stages[0]).may_refuse:
        with tempfile.TemporaryDirectory(prefix="distrecon-") as folder:
            (store := Store(folder)).create(job, {})
            task = Task(
                store, fingerprint_of(job), job.arrays, job.sizes, (), stage.name, stage.compute, stage.writes, {}
            )
            task(Shared(), ([(0, stage.blocks[0])], math.inf))


def plan_and_run(
    plan: Callable[[], Job], plan_bytes: int, store: Store, options: WorkOptions, executor: Executor, priority: int
) -> None:
    """Work like `run`, but plan the job on a worker too, so that a cohort's client reads no scan."""
    with store.lock() as lease:
        prepare = partial(_plan, plan, store, options, lease.token, executor.smallest, executor.in_this_process)
        if job := executor.call("plan", prepare, plan_bytes, priority):
            _run_stages(job, store, executor, lease, Progress(quiet=True), priority)


def _plan(
    plan: Callable[[], Job], store: Store, options: WorkOptions, token: str, worker: Capacity | None, is_here: bool
) -> Job | None:
    """Plan and prepare a job. Return it without the values of its constants, or None if it has no blocks to run."""
    store.check_visible(token)
    _check_memory(job := plan(), worker)
    if not _prepare(job, store, options, Progress(quiet=True), is_here):
        return None
    return replace(job, constants=dict.fromkeys(job.constants, np.empty(0)))


def _check_memory(job: Job, worker: Capacity | None) -> None:
    if worker:
        worker.check(max(stage.memory_bytes for stage in job.stages))


def _prepare(job: Job, store: Store, options: WorkOptions, progress: Progress, is_here: bool) -> bool:
    """Make a locked store ready for blocks that run in this process or elsewhere. Tell whether any are left."""
    step, manifest = store.next_step(job, options.overwrite)
    if step in ("create", "replace"):
        if manifest and not manifest["complete"] and (version := manifest["versions"]["distrecon"]) != __version__:
            progress.say(f"starting again: distrecon {version} left this store unfinished")
        store.create(job, manifest)
    else:
        is_doubtful = step == "resume" or options.repair or has_lost_files(store, manifest)
        count = reopen(store, job, manifest, options.repair) if is_doubtful else 0
        if count or options.repair:
            progress.say(f"{count} arrays have lost or damaged chunks" if count else "no chunk is damaged")
        if step == "nothing" and not count:
            store.tidy(manifest)
            return False
        store.note_ending(None)
        status = store.status()
        progress.say(f"resuming: {status.blocks_done} of {status.blocks_total} blocks are done")
    if not is_here:
        share_scans(job, store, afresh=options.repair)
    return True


def _run_stages(
    job: Job, store: Store, executor: Executor, lease: Lease, progress: Progress, priority: int = 0
) -> None:
    fingerprint, notes = fingerprint_of(job), dict[str, list[StoredNotes]]()
    files, written = store.done(fingerprint), job.written_chunks()
    whole = {name for name, keys in written.items() if len(keys) == _chunk_count(job, name)}
    with _noting_ending(store, lease):
        recorded = files.read()
        for stage in job.stages:
            finished = recorded.get(stage.name, {})
            if pending := {index: block for index, block in enumerate(stage.blocks) if index not in finished}:
                single = {name: blocks[0] for name, blocks in notes.items() if len(blocks) == 1}
                filled = [job.arrays[name].key(name) for name in whole - set(stage.writes)]
                task = Task(
                    store, fingerprint, job.arrays, job.sizes, filled, stage.name, stage.compute, stage.writes, single
                )
                work = Work(stage.name, task, stage.memory_bytes, len(pending), priority)
                shown = progress.stage(stage.name, len(stage.blocks) - len(pending), len(stage.blocks))
                with files.recording(stage.name) as recorder, shown as advance:
                    record = partial(_record, lease, recorder, finished, advance)
                    map_blocks(executor, work, pending, store.folder.backend.latency_s, record)
            notes[stage.name] = [finished[index] for index in range(len(stage.blocks))]
        if not executor.in_this_process:
            check_inputs_unchanged(job)
        store.finish(job, notes)


def _chunk_count(job: Job, name: str) -> int:
    spec = job.arrays[name]
    return math.prod(math.ceil(job.sizes[dim] / n) for dim, n in zip(spec.dims, spec.chunks(job.sizes), strict=True))


def _record(lease: Lease, recorder: Recorder, finished: Done, advance: Callable[[int], None], done: Done) -> None:
    lease.check()
    recorder.add(done)
    finished.update(done)
    advance(len(done))
    check_cancelled()


@contextmanager
def _noting_ending(store: Store, lease: Lease) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # The storage may be what failed, and the store may be another run's by now.
        with suppress(Exception):
            if token_of(store.url) == lease.token and not store.require_manifest()["complete"]:
                if isinstance(error, FailedCheckError):
                    store.discard()
                else:
                    store.note_ending(ending(error))
        raise
