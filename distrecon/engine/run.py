"""Runs a job's unfinished blocks, stage by stage."""

import itertools
import math
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress

from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError

from distrecon.errors import DistreconError
from distrecon.settings import RunOptions

from .capacity import Capacity
from .cluster import capacities, connect
from .job import Job, Notes, Stage
from .progress import Progress
from .store import Store
from .task import Task, release, run_block

# Enough blocks to keep workers busy and let an adaptive cluster grow, and few enough for any scheduler.
_MIN_IN_FLIGHT = 256


def run(job: Job, store: Store, options: RunOptions, progress: Progress) -> None:
    """Leave `store` complete. Whatever stops this, the same call goes on from the blocks that were done."""
    if store.next_step(job, options.overwrite) == "nothing":
        progress.say(f"{store} is already complete")
        store.tidy()
        return
    with connect(options) as client:
        workers = capacities(client)
        for capacity in workers:
            capacity.check(max((stage.memory_bytes for stage in job.stages if not stage.on_client), default=0))
        if not workers:
            progress.say("the cluster has no workers yet; waiting for one")
        with store.lock():
            step = store.next_step(job, options.overwrite)
            if step == "nothing":
                return
            if step == "resume":
                status = store.status()
                progress.say(f"resuming: {status.blocks_done} of {status.blocks_total} blocks are done")
            else:
                store.create(job)
            store.finish(_run_stages(job, store, client, Capacity.of_machine(options.workers), progress))


def _run_stages(job: Job, store: Store, client: Client, local: Capacity, progress: Progress) -> dict[str, list[Notes]]:
    done = store.done()
    notes: dict[str, list[Notes]] = {}
    for stage in job.stages:
        finished = done.get(stage.name, {})
        pending = [index for index in range(len(stage.blocks)) if index not in finished]
        if pending:
            threads = client.nthreads()
            task = Task(
                uuid.uuid4().hex,
                store,
                job.fingerprint,
                job.arrays,
                stage.name,
                stage.compute,
                stage.writes,
                stage.memory_bytes,
                1 if stage.on_client else math.ceil(len(pending) / max(1, len(threads))),
                {name: blocks[0] for name, blocks in notes.items() if len(blocks) == 1},
            )
            if stage.on_client:
                results = _run_here(task, stage, pending, local)
            else:
                results = _run_there(task, stage, pending, client, max(_MIN_IN_FLIGHT, 4 * sum(threads.values())))
            with closing(results), progress.stage(stage.name, len(finished), len(stage.blocks)) as advance:
                for index, block_notes in results:
                    finished[index] = block_notes
                    advance()
        notes[stage.name] = [finished[index] for index in range(len(stage.blocks))]
    return notes


def _run_here(
    task: Task, stage: Stage, pending: Sequence[int], capacity: Capacity
) -> Generator[tuple[int, Notes], None, None]:
    try:
        for index in pending:
            yield index, run_block(task, index, stage.blocks[index], capacity)
    finally:
        release(task.run_id)


def _run_there(
    task: Task, stage: Stage, pending: Sequence[int], client: Client, in_flight: int
) -> Generator[tuple[int, Notes], None, None]:
    waiting = iter(pending)
    running: dict[Future, int] = {}
    completed = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for index in itertools.islice(waiting, count):
            key = f"{stage.name}-{task.run_id}-{index}"
            future = client.submit(run_block, task, index, stage.blocks[index], key=key)
            running[future] = index
            completed.add(future)

    try:
        submit(in_flight)
        for future in completed:
            yield running.pop(future), future.result()
            submit(1)
    except KilledWorker:
        raise DistreconError(
            f"workers keep dying in stage {stage.name!r}, perhaps for lack of memory. The same command resumes"
        ) from None
    except (CancelledError, CommClosedError):
        raise DistreconError("the scheduler was lost, or cancelled the work. The same command resumes") from None
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))
                client.run(release, task.run_id, on_error="ignore")
