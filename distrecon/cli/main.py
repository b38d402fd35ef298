"""The `distrecon` command."""

import atexit
import errno
import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from distrecon import api
from distrecon.errors import DistreconError, InputError
from distrecon.workflow.commands import load_plan, run_command

from .kernels import start_compiling, start_loading
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    values = vars(build_parser().parse_args(arguments))
    try:
        return _dispatch(values.pop("command"), values)
    except KeyboardInterrupt:
        print("\ndistrecon: interrupted. The same command resumes", file=sys.stderr)
        return 1
    except (DistreconError, OSError, MemoryError) as error:
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        hint = ". Make room, and the same command resumes" if is_full else ""
        print(f"distrecon: error: {str(error) or 'out of memory'}{hint}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def _dispatch(command: str, values: dict[str, Any]) -> int:
    match command:
        case "status":
            from .status import show_status

            return show_status(values["store"], values["watch"], values["json"])
        case "inspect":
            _prepare_process()
            contents = api.inspect(values["path"])
            print(json.dumps([asdict(scan) for scan in contents.scans], indent=2) if values["json"] else contents)
            for warning in contents.warnings:
                print(f"warning: {warning}", file=sys.stderr)
        case "export":
            print(*api.export(**values), sep="\n")
        case "dsi-scheme":
            print(*api.dsi_scheme(**values), sep="\n")
        case "track":
            print(api.track(**values))
        case "report":
            _prepare_process()
            print(api.report(**values))
        case "regions":
            _prepare_process()
            api.regions(**values)
            print(values["output"])
        case "simulate":
            print(api.simulate(**values))
        case "demo":
            start_compiling(values["kind"])
            print(api.demo(**values))
        case "verify":
            print(verdict := api.verify(**values))
            if verdict.faults:
                raise DistreconError(
                    f"{values['store']}: the store is damaged. Add --repair to the command that made it"
                )
        case "run":
            _prepare_process()
            outcome = api.run(**values)
            if values["dry_run"]:
                print(outcome)
        case "bids":
            _prepare_process()
            del values["level"]
            print(cohort := api.bids(**values))
            return 1 if cohort.failed else 0
        case _:
            if values["output"] is None and not values["dry_run"]:
                raise InputError("no output: name a store with -o, as in -o result.zarr")
            _prepare_process(command, values)
            result = run_command(command, values)
            if values["dry_run"]:
                print(result)
    return 0


def _prepare_process(command: str | None = None, values: dict[str, Any] | None = None) -> None:
    """Set up a process that runs this one command. A program that has loaded distrecon is left alone."""
    if "distrecon.workflow.execute" in sys.modules:
        return
    # Slurm and Kubernetes end a job with this signal. As after Ctrl-C, locks are then freed and workers stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Dask logs a traceback for each failure that also reaches `main` as an exception.
    logging.disable(logging.ERROR)
    # Keeping the garbage collector off the libraries' objects, now and at exit, shortens every command.
    gc.disable()
    # OpenBLAS's threads would spin for some hundredths of a second after each product, on cores that others need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    values = values or {}
    # A thread that reads needs the GIL for a moment after each piece, and by default would wait 5 ms for it.
    sys.setswitchinterval(2e-4)
    if str(values.get("workers")) != "1":
        import_module("distrecon.io.nifti.read_ahead").read_ahead([*map(Path, values.get("source") or ())])
    solves_here = not any(map(values.get, ("dry_run", "scheduler", "scheduler_file")))
    looks_ahead = solves_here and str(values.get("workers")) != "1"
    if command and looks_ahead:
        start_compiling(command)
    import_module("distrecon.workflow.execute")
    if command:
        load_plan(command)
    if command and looks_ahead:
        start_loading(command)
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
    atexit.register(gc.freeze)
