"""The one way that hot loops are compiled."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    # No kernel is passed as a value, and the wrapper for that would be compiled with each.
    "no_cfunc_wrapper": True,
}


class _Cache(FunctionCache):
    """Numba's own first loads the whole compiler and SciPy's BLAS, which finished machine code has no use for."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # These are not Numba's public interface. On any failure its own way is taken, which knows what to report.
        with suppress(Exception):
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)


_claims: dict[str, Any] = {}


def name_of(function: Any) -> str:
    return f"{function.__module__}:{function.__name__}"


def claim(name: str) -> Any:
    """Held while the kernel of this name is being compiled, here or for this process."""
    return _claims.setdefault(name, threading.RLock())


def is_cached(compiled: Any, signature: tuple[Any, ...]) -> bool | None:
    """None where there is no cache."""
    with suppress(Exception):
        cache = compiled._cache
        return cache._index_key(signature, compiled.targetctx.codegen()) in cache._cache_file._load_index()
    return None


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk where possible.

    Numba checks its cache against the function's own file only, so a kernel calls no kernel
    from another file. It can make arrays only if it calls `np.empty` or `np.zeros`.
    """
    # Without its counts of references to arrays, Numba compiles a quarter sooner, and calls cost less.
    allocates = not {"empty", "zeros"}.isdisjoint(function.__code__.co_names)
    compiled: Any = numba.njit(**_OPTIONS, _nrt=allocates)(function)
    # With NUMBA_DISABLE_JIT=1, it stays Python.
    if compiled is function:
        return function
    template, compile_now = compiled.get_call_template, compiled.compile

    def compile_once(signature: Any) -> Any:
        with global_compiler_lock, claim(name_of(function)):
            return compile_now(signature)

    compiled.compile = compile_once
    # For each plain number that a kernel passes, Numba would compile the callee again.
    compiled.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
    # Raised if neither the install nor the user's cache folder can be written.
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)
