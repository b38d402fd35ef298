"""Measures the tables of docs/benchmarks.md, and writes them into that page."""

import argparse
import os
import re
import tempfile
import time
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

from . import scans
from .measure import machine, markdown

PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"
MODULES = ("commands", "qsm", "dsi", "t2", "lipid", "tgv", "engine")
# The servers of the tests come with the tests' environment, and commands must run in a user's.
with patch.dict(os.environ):
    modules = [import_module(f".{name}", __package__) for name in MODULES]
BENCHMARKS = {function.__name__: function for module in modules for function in module.BENCHMARKS}


def replace(name: str, text: str) -> None:
    """The lines that follow the comment with this name."""
    before, after = re.split(rf"<!-- {name} -->\n(?:.+\n)+", PAGE.read_text("utf-8"))
    PAGE.write_text(f"{before}<!-- {name} -->\n{text}{after}", "utf-8")


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
parser.add_argument("--scans", type=Path, metavar="FOLDER", help="keep the large simulated scans here between runs")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {min(unknown)!r}")

replace("machine", f"{machine()}.\n")
with tempfile.TemporaryDirectory() as shared:
    scans.folder = (arguments.scans or Path(shared)).absolute()
    for name in arguments.names or BENCHMARKS:
        lines, started = [], time.monotonic()
        with tempfile.TemporaryDirectory() as scratch:
            for row in BENCHMARKS[name](Path(scratch)):
                lines.append(markdown(row, is_heading=not lines))
                print(lines[-1], end="", flush=True)
        if lines:
            replace(name, "".join(lines))
        print(f"{name} took {time.monotonic() - started:.0f} s\n", flush=True)
