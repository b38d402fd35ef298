"""Holds back the blocks that run in this process, so that a test decides how far a run has come."""

import itertools
import time

from distrecon.engine.run import block_io, mapping
from distrecon.numerics.runtime.threads import check_cancelled


class Gate:
    """Its file says how many blocks of one stage may begin, so another process can open it too."""

    def __init__(self, path):
        self.path = path

    def allow(self, blocks):
        self.path.with_suffix(".new").write_text(str(blocks))
        self.path.with_suffix(".new").replace(self.path)

    def open(self):
        self.allow(10**6)

    def hold(self, stage, patch=setattr):
        """`computed` then lists the blocks of that stage that have run."""
        run_block, tickets, self.computed = block_io.Task.__call__, itertools.count(1), []

        def gated(task, shared, run):
            if task.stage != stage:
                return run_block(task, shared, run)
            ticket = next(tickets)
            while ticket > (int(self.path.read_text()) if self.path.exists() else 0):
                check_cancelled()
                time.sleep(0.02)
            # A block of a cancelled run may wake up to an open gate. It does not run, so it must not count.
            check_cancelled()
            self.computed.append(run[0][0][0])
            return run_block(task, shared, run)

        patch(mapping, "_LARGEST_SIZE", 1)
        patch(block_io.Task, "__call__", gated)
        return self
