"""The cache of compiled kernels may cost a compilation, and never a run."""

import errno
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from distrecon.numerics.runtime import jit
from distrecon.numerics.runtime.jit import is_cached, kernel


def twice(value):
    return 2 * value


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def loads_from_cache():
    compiled = kernel(twice)
    assert compiled(3) == 6
    return bool(compiled.stats.cache_hits)


def test_a_kernel_is_compiled_once_for_each_signature():
    assert [loads_from_cache(), loads_from_cache()] == [False, True]
    assert [is_cached(kernel(twice), (kind,)) for kind in (numba.int64, numba.complex64)] == [True, False]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]])
def test_a_damaged_file_is_compiled_again_and_replaced(tmp_path, damage):
    loads_from_cache()
    (path,) = (path for path in tmp_path.rglob("*") if path.is_file())
    path.write_bytes(damage(path.read_bytes()))
    assert [loads_from_cache(), loads_from_cache()] == [False, True]


def test_a_full_quota_costs_only_the_compilation(monkeypatch):
    def refuse(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(jit, "write_whole", refuse)
    assert [loads_from_cache(), loads_from_cache()] == [False, False]


@pytest.mark.slow
def test_two_kinds_of_processor_never_share_a_file(tmp_path, monkeypatch):
    """Each starts from an empty cache, as when they run at once. Numba's own files would then have one name."""
    script, names = f"from {__name__} import loads_from_cache; loads_from_cache()", []
    for processor in ("generic", "host"):
        with monkeypatch.context() as patch:
            patch.setenv("NUMBA_CACHE_DIR", str(tmp_path / processor))
            if processor != "host":
                patch.setenv("NUMBA_CPU_NAME", processor)
            subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
        names.append({path.name for path in (tmp_path / processor).rglob("*twice*")})
    assert all(names) and not names[0] & names[1]
