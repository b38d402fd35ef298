"""Gets kernels ready ahead of their use. A second process compiles them, since Numba does one at a time in each."""

import ast
import gc
import json
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from numba import types

from .jit import is_cached

Entry = Sequence[Any]
"""A kernel's name as module:function, and the type of each argument as `described` gives it."""


def described(kind: Any) -> Any:
    """Describe a Numba type as JSON."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}"
    if isinstance(kind, types.BaseNamedTuple):
        return {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": [*map(described, kind)]}
    return [*map(described, kind)] if isinstance(kind, types.BaseTuple) else str(kind)


def _type(description: Any) -> Any:
    if isinstance(description, list):
        return types.BaseTuple.from_types([*map(_type, description)])
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return types.BaseTuple.from_types([*map(_type, fields)], _named(name))
    if description.startswith("Literal["):
        # A constant that one kernel passes to another.
        return types.literal(ast.literal_eval(description.partition("]")[2]))
    dtype, *array = description.split()
    scalar = getattr(types, "boolean" if dtype == "bool" else dtype)
    return types.Array(scalar, int(array[0]), array[1]) if array else scalar


def _named(name: str) -> Any:
    module, attribute = name.split(":")
    return getattr(import_module(module), attribute)


def _kernel(entry: Entry) -> tuple[Any, tuple[Any, ...]]:
    return _named(entry[0]), tuple(map(_type, entry[1:]))


def compile_ahead(entries: Sequence[Entry]) -> threading.Thread | None:
    """Start a helper that compiles these kernels in turn, unless the last one is cached.

    They begin with what this process needs last, so the two meet in the middle. The helper ends with this process.
    """
    if not entries or is_cached(*_kernel(entries[-1])) is not False:
        return None
    # -P keeps the current folder off its path.
    command = [sys.executable, "-P", "-m", __name__]
    try:
        helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    except OSError:
        return None

    def feed() -> None:
        assert helper.stdin and helper.stdout
        # If the helper fails, this process compiles the rest as it would have.
        with suppress(OSError), helper:
            for entry in entries:
                helper.stdin.write(json.dumps(entry).encode() + b"\n")
                helper.stdin.flush()
                helper.stdout.readline()

    (feeder := threading.Thread(target=feed, daemon=True)).start()
    return feeder


def load_ahead(entries: Sequence[Entry]) -> threading.Thread | None:
    """Load cached kernels in a thread, on the core that planning leaves free. Each takes 10 to 50 ms."""
    kernels = [*map(_kernel, reversed(entries))]
    if not kernels or not is_cached(*kernels[0]):
        return None
    functions = [compiled.py_func for compiled, _ in kernels]
    called = {(function.__module__, name) for function in functions for name in function.__code__.co_names}

    def load() -> None:
        for (compiled, signature), function in zip(kernels, functions, strict=True):
            if (function.__module__, function.__name__) not in called and is_cached(compiled, signature):
                compiled.compile(signature)

    (loader := threading.Thread(target=load)).start()
    return loader


if __name__ == "__main__":
    gc.disable()
    for line in sys.stdin:
        kernel, signature = _kernel(json.loads(line))
        kernel.compile(signature)
        print(flush=True)
