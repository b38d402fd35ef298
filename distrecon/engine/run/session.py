"""Chooses the executor of a command."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from distrecon.engine.cluster.capacity import Capacity
from distrecon.engine.progress import Progress
from distrecon.settings import ClusterOptions

from .control import control
from .executor import Executor
from .on_threads import ThreadExecutor


@contextmanager
def executing(options: ClusterOptions, progress: Progress) -> Iterator[Executor]:
    """Give the cluster that the options name or that is at hand, and otherwise this machine's threads."""
    with ExitStack() as stack:
        if _has_cluster(options):
            # Imported late: with the start of a cluster, `distributed` takes half a second.
            from .on_dask import dask_executor

            executor = stack.enter_context(dask_executor(options, progress))
        else:
            executor = threads = ThreadExecutor(Capacity.of_machine(options.workers))
            stack.callback(threads.pool.shutdown, wait=False)
        with control().stopping_with(executor.stop):
            yield executor


def _has_cluster(options: ClusterOptions) -> bool:
    if options.scheduler or options.scheduler_file or getattr(options, "dashboard", False):
        return True
    if "distributed" not in sys.modules:
        return False
    from distrecon.engine.cluster.connect import is_at_hand

    return is_at_hand(options)
