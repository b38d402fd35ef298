"""A digest of what a function would compute: its code, and every value and helper that the code can reach.

A pickle will not do. It holds file names and line numbers, and its bytes depend on the hash seed and on which
equal strings are one object. Where this errs, it calls two equal functions different, and never the reverse.
"""

import dis
import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .libraries import release_of
from .pickling import REDUCERS

_PLAIN = (type(None), type(...), type(NotImplemented), bool, int, float, complex, str)
_HEAP_TYPE = 1 << 9
_CALL_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE
# What Python and pydantic note in a module or a class: where it was written, and caches.
_BOOKKEEPING = (
    *("__builtins__", "__cached__", "__file__", "__loader__", "__name__", "__package__", "__path__", "__spec__"),
    *("__dict__", "__doc__", "__firstlineno__", "__module__", "__slotnames__", "__weakref__", "__warningregistry__"),
    *("__annotat", "__pydantic_", "__signature__", "_abc_impl"),
)


def fingerprint(value: Any) -> tuple[str, set[str]]:
    """Return a value's digest, and all the texts and paths in it. Raise if its state cannot be read."""
    digests = _Digests()
    return digests.of(value).hex()[:16], digests.texts


class _Digests:
    def __init__(self) -> None:
        # With each value, so that no other takes its address.
        self._seen: dict[int, tuple[bytes, Any]] = {}
        self._depth = 0
        self.texts: set[str] = set()

    def of(self, value: Any) -> bytes:
        if isinstance(value, str | PurePath):
            self.texts.add(str(value))
        if type(value) in _PLAIN:
            return hashlib.sha256(ascii(value).encode()).digest()
        if id(value) not in self._seen:
            # What a value that refers to itself finds meanwhile.
            self._seen[id(value)] = hashlib.sha256(b"circle %d" % self._depth).digest(), value
            self._depth += 1
            digest = hashlib.sha256(type(value).__name__.encode() + b":")
            if type(value) in (bytes, bytearray):
                digest.update(value)
            elif type(value) is np.ndarray and not value.dtype.hasobject:
                digest.update(repr((value.dtype.descr, value.shape)).encode())
                digest.update(value.ravel().view(np.uint8).data)
            elif type(value) in (set, frozenset):
                digest.update(b"".join(sorted(map(self.of, value))))
            else:
                digest.update(b"".join(map(self.of, _parts(value))))
            self._depth -= 1
            self._seen[id(value)] = digest.digest(), value
        return self._seen[id(value)][0]


def _parts(value: Any) -> Any:
    """Return the values that make up this one."""
    if type(value) in (tuple, list):
        return value
    if type(value) is dict:
        return value.items()
    if isinstance(value, CodeType):
        counts = value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount, value.co_flags & _CALL_FLAGS
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return value.co_code, value.co_consts, value.co_exceptiontable, counts, names
    if isinstance(value, ModuleType):
        release = release_of(value.__name__)
        return (_members(value), _binary(value.__name__)) if release is None else (value.__name__, release)
    if isinstance(value, FunctionType | type) and (name := _library_name(value, value.__qualname__)):
        return name
    if isinstance(value, FunctionType):
        used = dict(_globals_used(value.__code__, value.__globals__))
        return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value), used
    if isinstance(value, type):
        return value.__name__, type(value), value.__bases__, _members(value), _binary(value.__module__)
    if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
        # Its pickle holds a random identifier.
        return value.py_func, value.targetoptions, repr(value.locals)
    if value is np.random.mtrand._rand:
        # Seeded anew in every process, and held by each of SciPy's distributions.
        return ("the global generator",)
    reduced = REDUCERS[type(value)](value) if type(value) in REDUCERS else value.__reduce_ex__(4)
    if not isinstance(reduced, str):
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if name := _library_name(value, reduced):
        return name
    if binary := _binary(_module_of(value, reduced)):
        return reduced, binary
    raise pickle.PicklingError(f"{reduced} is known only by its name")


def _module_of(value: Any, name: str) -> str:
    """Find the module that defines a value. SciPy's ufuncs do not name theirs, so pickle searches for it."""
    return getattr(value, "__module__", None) or pickle.whichmodule(value, name)  # type: ignore[attr-defined]


def _library_name(value: Any, name: str) -> tuple[str, ...]:
    """Name a value by its library and release, if the library has this very value under this name."""
    module = _module_of(value, name)
    found: Any = sys.modules.get(module)
    for word in name.split("."):
        found = getattr(found, word, None)
    release = release_of(module)
    # Many of the interpreter's own types cannot be imported by their names.
    is_compiled_type = isinstance(value, type) and not value.__flags__ & _HEAP_TYPE
    return (module, name, release) if release is not None and (found is value or is_compiled_type) else ()


def _members(namespace: Any) -> dict[str, Any]:
    return {name: value for name, value in sorted(vars(namespace).items()) if not name.startswith(_BOOKKEEPING)}


def _binary(module: str) -> bytes:
    """Read the file of a module that the user has compiled."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return Path(file).read_bytes() if file.endswith((".so", ".pyd")) else b""


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """List the globals that the code names and the modules that it imports, also in the functions within it."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in namespace:
            yield step.argval, namespace[step.argval]
        elif step.opname == "IMPORT_NAME":
            level, names = steps[place - 2].argval, steps[place - 1].argval
            with suppress(ImportError):
                yield f"import {'.' * level}{step.argval}", __import__(step.argval, namespace, None, names, level)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)
