"""The kernels that each command needs with its defaults. `make reference` writes kernels.json, by running this."""

import json
import os
from pathlib import Path
from typing import Any

from distrecon import api

LISTS = Path(__file__).with_name("kernels.json")
SMALL_SCANS: dict[str, dict[str, Any]] = {
    "qsm": {"voxel_size": 4, "frames": 1},
    "dsi": {"shape": (16, 16, 4)},
    "t2": {"shape": (24, 24, 3)},
    "tgv": {"shape": (16, 16, 1), "coils": 2},
}


def _listed(command: str) -> list[Any]:
    """None where there is no core to spare."""
    from distrecon.numerics.runtime.threads import threads

    return json.loads(LISTS.read_text("utf-8")).get(command, []) if threads() > 1 else []


def start_compiling(command: str) -> None:
    """On a first run, in the background. A list that is out of date only wastes that process's time."""
    if entries := _listed(command):
        from distrecon.numerics.runtime.precompile import compile_ahead

        compile_ahead(entries)


def start_loading(command: str) -> None:
    """On a later run, in the background."""
    if entries := _listed(command):
        from distrecon.numerics.runtime.precompile import load_ahead

        load_ahead(entries)


def compiled_for(command: str, scan: Path) -> list[Any]:
    """With an empty cache. What is needed last comes first, but each kernel after those that it calls."""
    from numba.core import event

    from distrecon.numerics.runtime.jit import name_of
    from distrecon.numerics.runtime.precompile import described

    with event.install_recorder("numba:compile") as recorder:
        getattr(api, command)(scan, workers=1, quiet=True)
    begun = [each.data for _, each in recorder.buffer if each.is_start]
    ours = [(data["dispatcher"].py_func, data["args"]) for data in begun]
    ours = [(function, arguments) for function, arguments in ours if function.__module__.startswith("distrecon.")]
    entries: list[Any] = []

    def add(caller: Any, arguments: Any) -> None:
        for function, its_arguments in reversed(ours):
            if function.__module__ == caller.__module__ and function.__name__ in caller.__code__.co_names:
                add(function, its_arguments)
        if (entry := [name_of(caller), *map(described, arguments)]) not in entries:
            entries.append(entry)

    for function, arguments in reversed(ours):
        add(function, arguments)
    return entries


def _write_lists() -> None:
    import tempfile
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    lists = []
    for command, phantom in SMALL_SCANS.items():
        with tempfile.TemporaryDirectory() as folder:
            scan = api.simulate(command, Path(folder, "scan"), **phantom)
            os.environ["NUMBA_CACHE_DIR"] = folder
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                entries = pool.submit(compiled_for, command, scan).result()
            del os.environ["NUMBA_CACHE_DIR"]
        lists.append(f'"{command}": [\n' + ",\n".join(map(json.dumps, entries)) + "\n]")
    LISTS.write_text("{\n" + ",\n".join(lists) + "\n}\n", "utf-8")


if __name__ == "__main__":
    _write_lists()
