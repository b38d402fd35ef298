"""Prints the tables of docs/benchmarks.md."""

import argparse
import tempfile
from importlib import import_module
from pathlib import Path

from .measure import machine

MODULES = (
    *("qsm_solvers", "qsm_pipeline", "dsi_accuracy", "dsi_speed", "t2_accuracy", "t2_speed"),
    *("lipid_accuracy", "lipid_speed", "tgv_accuracy", "tgv_speed", "engine"),
)
BENCHMARKS = {
    function.__name__: function for name in MODULES for function in import_module(f".{name}", __package__).BENCHMARKS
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
