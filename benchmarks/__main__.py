"""Prints the tables of docs/benchmarks.md."""

import argparse
import tempfile
from pathlib import Path

from . import qsm_pipeline, qsm_solvers
from .measure import machine

BENCHMARKS = {
    function.__name__: function
    for function in (
        qsm_solvers.kernels,
        qsm_solvers.papers,
        qsm_pipeline.accuracy,
        qsm_pipeline.speed,
        qsm_pipeline.series,
        qsm_pipeline.large,
        qsm_pipeline.real,
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {min(unknown)!r}")

print(f"{machine()}\n\n| What | Measured | Target |\n|---|---|---|")
for name in names:
    print(f"| **{BENCHMARKS[name].__doc__}** (`{name}`) | | |", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        BENCHMARKS[name](Path(scratch))
