"""Each family's whole command on a whole brain, and where its time goes."""

import json
import os
import shutil
from collections import Counter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from distrecon.families import phantoms
from distrecon.families.family import load

from . import sampler, scans
from .baselines import BASELINES
from .measure import Table, command, python
from .sampler import PARTS
from .scans import Case

_PICTURE = Path(__file__).parents[1] / "docs/pictures/times.png"
_REPEATED_BELOW_S = 10


def _arguments(case: Case, scan: Path, out: Path) -> list[Any]:
    shutil.rmtree(out, ignore_errors=True)
    return [case.family, scan, *case.flags, "-o", out / "result.zarr", "--nifti", out / "maps"]


def _sampled(arguments: list[Any], report: Path) -> Counter[str]:
    """The seconds of each part. The interpreter's own start and end count as start-up."""
    code = f"import runpy; runpy.run_path({sampler.__file__!r}, run_name='__main__')"
    run, parts = python(code, report, *arguments, "--quiet"), Counter(json.loads(report.read_text()))
    parts[sampler.START] += run.seconds - parts.total()
    return parts


def _accuracy(family: str, scores: dict[str, float]) -> str:
    first, second, *_ = scores.values()
    if family == "lipid":
        return f"{first:.1f} % of the lipid left, {second:.0f} % of NAA kept"
    return {"qsm": "NRMSE {:.1f} %", "t2": "MWF {:.1f} points"}.get(family, "ODF {:.1f} %").format(first)


def _draw(times: dict[str, list[float]]) -> None:
    figure = Figure((8, 3.6), layout="constrained")
    axes, left = figure.subplots(), np.zeros(len(times))
    for part, seconds in zip(PARTS, np.transpose([*times.values()]), strict=True):
        axes.barh([*times], seconds, left=left, label=part)
        left += seconds
    axes.invert_yaxis()
    axes.set_xlabel("seconds")
    axes.legend(frameon=False)
    figure.savefig(_PICTURE, dpi=110)


def _against(case: Case, result: xr.Dataset, scan: Path, seconds: dict[str, float], scratch: Path) -> str:
    if case is scans.SERIES:
        return f"{seconds[case.name] / case.phantom['frames']:.2f} s a frame, with motion correction"
    if "--spatial" in case.flags:
        return f"{seconds[case.name] / seconds[case.family]:.1f} × the time with no prior"
    return BASELINES[case.family](result, scan, seconds[case.name], scratch)


def headline(scratch: Path) -> Table:
    yield "Command", "Input", "Time", "First run", "Memory", "Error", "Against"
    out, times, seconds = scratch / "out", {}, {}
    for number, case in enumerate(scans.CASES):
        scan = scans.simulated(case.family, **case.phantom)
        tiny = scans.simulated(case.family, **scans.TINY[case.family] | ({"frames": 3} if case is scans.SERIES else {}))
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(scratch / f"kernels-{number}")):
            first, later = (command(*_arguments(case, tiny, out)).seconds for _ in range(2))
            # Sampling slows a run, so this one only gives the shares, and brings the input into the page cache.
            parts = _sampled(_arguments(case, scan, out), scratch / "parts.json")
            runs, alone = [], []
            for _ in range(3 if parts.total() < _REPEATED_BELOW_S else 2):
                # In turns, so that a slow spell of the machine hits both alike.
                if case.name == "t2":
                    alone.append(command(*_arguments(case, scan, out), "--workers", 1).seconds)
                runs.append(command(*_arguments(case, scan, out)))
            seconds[case.name], result = min(run.seconds for run in runs), xr.open_zarr(out / "result.zarr")
            against = _against(case, result, scan, seconds, scratch)
        if alone:
            against += f"; one core takes {min(alone) / seconds[case.name]:.1f} × as long"
        label = f"{case.name}, {case.size.split(',')[0]}"
        times[label] = [seconds[case.name] * parts[part] / parts.total() for part in PARTS]
        yield (
            *(f"`{case.name}`", case.size, f"{seconds[case.name]:.1f} s", f"+{max(first - later, 0):.0f} s"),
            f"{max(run.peak_bytes for run in runs) / 1e9:.1f} GB",
            _accuracy(case.family, load(phantoms()[case.family].score)(result, scan)),
            against,
        )
    _draw(times)


BENCHMARKS = (headline,)
