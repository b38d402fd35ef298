"""Compiles hot loops with Numba, and keeps their machine code on disk."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from distrecon.storage import write_whole

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    # No kernel is passed as a value, and the wrapper for that would be compiled with each.
    "no_cfunc_wrapper": True,
}
_DIGEST_BYTES = 32


class KernelCache(FunctionCache):
    """A cache that cannot end a run: whatever goes wrong with a file, the kernel is compiled again.

    Numba numbers its files and lists them in an index. Two processes can take the same number, and one then runs the
    other's code, made for another processor. Here a file is named for all that its code depends on, and has a checksum.
    """

    def path(self, signature: Any, codegen: Any) -> Path:
        source = self._impl.locator.get_source_stamp()
        key = repr(
            [self._index_key(signature, codegen), source, numba.__version__, sys.version, numba.config.BOUNDSCHECK]
        )
        return Path(self.cache_path, f"{self._impl.filename_base}.{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            content = self.path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                # Numba would first load its whole compiler here, which adds a fifth to the command for a small scan.
                rtsys.initialize(context)
                return self._impl.rebuild(context, pickle.loads(content[_DIGEST_BYTES:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            if self._impl.check_cachable(compiled):
                content = dumps(self._impl.reduce(compiled))
                write_whole(self.path(signature, compiled.codegen), hashlib.sha256(content).digest() + content)


def name_of(function: Any) -> str:
    return f"{function.__module__}:{function.__name__}"


def is_cached(compiled: Any, signature: tuple[Any, ...]) -> bool | None:
    """Tell whether a kernel's code is on disk. Return None if there is no place for it."""
    cache = getattr(compiled, "_cache", None)
    return cache.path(signature, compiled.targetctx.codegen()).exists() if isinstance(cache, KernelCache) else None


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where possible.

    The cache notices changes to the function's own file only, so a kernel calls no kernel from another file.
    """
    compiled: Any = numba.njit(**_OPTIONS)(function)
    # With NUMBA_DISABLE_JIT=1 it stays Python. RuntimeError means that no folder for a cache can be written.
    with suppress(RuntimeError, OSError):
        if compiled is not function:
            compiled._cache = KernelCache(function)
    return cast(Function, compiled)
