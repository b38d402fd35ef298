"""The private names of other packages that distrecon uses. Most uses fall back in silence, so a change fails here."""

import threading

import numpy as np
from distributed.comm import inproc


def test_dask_keeps_the_address_of_in_process_links_where_we_set_it(monkeypatch):
    monkeypatch.setattr(inproc.global_manager, "_ip", "127.0.0.9")
    assert inproc.global_manager.new_address().startswith("127.0.0.9/")


def test_threading_runs_hooks_before_its_pools_close():
    assert callable(threading._register_atexit)


def test_numpy_has_its_global_generator():
    assert np.random.standard_normal.__self__ is np.random.mtrand._rand
