"""The private names of other packages that distrecon uses. Most uses fall back in silence, so a change fails here."""

import threading

import numba
import numpy as np
import pytest
from distributed.comm import inproc
from numba.core.caching import FunctionCache

from distrecon.numerics.runtime.jit import _Cache, is_cached, kernel


def test_dask_keeps_the_address_of_in_process_links_where_we_set_it(monkeypatch):
    monkeypatch.setattr(inproc.global_manager, "_ip", "127.0.0.9")
    assert inproc.global_manager.new_address().startswith("127.0.0.9/")


def test_threading_runs_hooks_before_its_pools_close():
    assert callable(threading._register_atexit)


def test_numpy_has_its_global_generator():
    assert np.random.standard_normal.__self__ is np.random.mtrand._rand


def twice(value):
    return 2 * value


def test_a_cached_kernel_loads_the_quick_way(monkeypatch):
    assert kernel(twice)(2) == 4
    monkeypatch.setattr(FunctionCache, "load_overload", None)
    again = kernel(twice)
    assert again(3) == 6 and isinstance(again._cache, _Cache) and sum(again.stats.cache_hits.values()) == 1


def test_a_callee_is_compiled_once_for_all_plain_numbers():
    callee = kernel(twice)
    assert numba.njit(lambda: callee(1) + callee(2))() == 6
    assert callee.signatures == [(numba.int64,)]


def test_the_cache_says_what_it_holds():
    assert kernel(twice)(2) == 4
    assert [is_cached(kernel(twice), (kind,)) for kind in (numba.int64, numba.complex64)] == [True, False]


def pair():
    return np.zeros(2)


def test_only_a_kernel_that_makes_arrays_counts_references():
    assert kernel(pair)().tolist() == [0, 0]
    with pytest.raises(numba.NumbaError, match=r"NRT|Only accept returning"):
        kernel(twice)(np.ones(3))
