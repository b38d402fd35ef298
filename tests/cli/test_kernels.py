"""The second process that compiles kernels on a first run."""

import json
import os
import subprocess
import sys

import pytest

import distrecon
from distrecon.cli.kernels import LISTS, SMALL_SCANS
from distrecon.numerics.runtime import precompile
from tests.helpers import slow

KERNELS = json.loads(LISTS.read_text())
AHEAD = """if True:
    import json, sys
    import numpy as np
    from distrecon.families.dsi.methods.maps import peaks
    from distrecon.numerics.runtime.precompile import compile_ahead
    entries = json.loads(sys.argv[1])
    compile_ahead(entries).join()
    found = peaks.find_peaks(np.float32(peaks.directions()[None, :, 2] ** 4), 1, 0.5, 25)
    assert abs(found[0, 0, 2]) > 0.98
    print([len(kernel.stats.cache_misses) for kernel in (peaks._refine, peaks._summits)], compile_ahead(entries[:1]))
"""


@pytest.mark.parametrize(("broken", "compiled_here"), [(False, [0, 0]), slow(True, [0, 1])])
def test_what_the_helper_compiles_is_loaded_and_the_rest_is_compiled_here(tmp_path, broken, compiled_here):
    refine, summits, _ = KERNELS["dsi"]
    entries = [refine, *[["distrecon:gone"]] * broken, summits]
    command, environment = [sys.executable, "-c", AHEAD, json.dumps(entries)], {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == (f"{compiled_here} None", "")


def test_every_listed_kernel_and_type_exists():
    for entry in (entry for entries in KERNELS.values() for entry in entries):
        assert [*map(precompile.described, precompile._kernel(entry)[1])] == entry[1:]


@pytest.mark.slow
@pytest.mark.parametrize("command", [*SMALL_SCANS, "lipid"])
def test_a_command_runs_as_a_process_of_its_own(command, phantoms, tmp_path):
    """Only then does it load its kernels and read its scan ahead."""
    line = [sys.executable, "-m", "distrecon", command, phantoms(command), "-o", tmp_path / "a.zarr", "--quiet"]
    run = subprocess.run(line, capture_output=True, text=True)
    assert run.returncode == 0 and "Traceback" not in run.stderr
    assert distrecon.status(tmp_path / "a.zarr").complete


def test_a_later_run_loads_ahead_only_the_kernels_that_python_calls():
    wrapped, rate = (entry for entry in KERNELS["qsm"] if entry[0].endswith((":_wrapped", ":_rate_links")))
    for entry in (wrapped, rate):
        compiled, signature = precompile._kernel(entry)
        compiled.compile(signature)
    script = f"""if True:
        from distrecon.families.qsm.methods import unwrap
        from distrecon.numerics.runtime.precompile import load_ahead
        load_ahead({[wrapped, rate]}).join()
        print([len(each.stats.cache_hits) for each in (unwrap._wrapped, unwrap._rate_links)])
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[0, 1]"


NEEDED = """if True:
    import json, sys, distrecon
    from distrecon.numerics.runtime.precompile import described
    getattr(distrecon, sys.argv[1])(sys.argv[2], workers=1, quiet=True)
    modules = [module for name, module in sys.modules.items() if name.startswith("distrecon.")]
    kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "py_func")]
    used = [(each.py_func, signature) for each in kernels for signature in each.signatures]
    print(json.dumps([[f"{f.__module__}:{f.__name__}", *map(described, signature)] for f, signature in used]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("command", SMALL_SCANS)
def test_the_lists_are_those_that_make_reference_writes(tmp_path, command):
    scan = distrecon.simulate(command, tmp_path / "scan", **SMALL_SCANS[command])
    needed = json.loads(subprocess.check_output([sys.executable, "-c", NEEDED, command, scan]))
    assert needed and all(entry in KERNELS[command] for entry in needed)
    # A later run decides by this one that there is nothing to do.
    assert KERNELS[command][-1] in needed
