import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from distrecon.numerics.runtime import simd
from distrecon.numerics.runtime.simd import LANES, aligned_zeros, load, store
from tests.helpers import random_volume


@numba.njit
def _every_operation(values, out):
    a, b = load(values, 0), load(values, 1)
    simd.prefetch(values, 10**9)
    store(out, 0, (a + b) * a - b / a)
    store(out, 1, 2 * a + 0.5 - 1 / b)
    store(out, 2, simd.sqrt(simd.maximum(a, 0)))
    store(out, 3, simd.next_lanes(a, b))
    store(out, 4, simd.previous_lanes(b, a))
    running = simd.spread(3)
    running += a
    running *= b
    running -= 1
    store(out, 5, running)
    return simd.total(a)


def test_each_operation_agrees_with_numpy():
    values, out = random_volume((2, LANES)), aligned_zeros(6)
    a, b = values
    assert _every_operation(values, out) == pytest.approx(a.sum(), abs=1e-5)
    shifted = values.ravel()[1 : LANES + 1], values.ravel()[LANES - 1 : -1]
    expected = [(a + b) * a - b / a, 2 * a + 0.5 - 1 / b, np.sqrt(np.maximum(a, 0)), *shifted, (3 + a) * b - 1]
    np.testing.assert_allclose(out, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("values", [np.zeros((2, LANES)), np.zeros((2, 2 * LANES), np.float32)[:, ::2]])
def test_another_precision_or_gaps_do_not_compile(values):
    with pytest.raises(TypingError):
        _every_operation(values, aligned_zeros(6))


@numba.njit
def _copy(source, target):
    store(target, 0, load(source, 0))


def test_int16_is_rounded_to_the_nearest_and_stops_at_its_ends():
    values = np.float32([0, 0.49, 0.51, -0.51, 2.5, -7.5, 99.9, 32767, 32768, 4e6, -32768, -32769, -4e6, 1, -1, 3])
    stored, back = aligned_zeros(1, dtype=np.int16), aligned_zeros(1)
    _copy(values[None], stored)
    _copy(stored, back)
    np.testing.assert_array_equal(back[0], np.clip(np.rint(values), -32768, 32767))


@numba.njit
def _on_rows(rows, width):
    a, b = simd.load_row(rows, 0, width), simd.load_row(rows, 1, width)
    store(rows, 2, simd.maximum(a * b - 1, 0.0))
    return simd.total(a), simd.highest(a)


@pytest.mark.parametrize("length", [8, 37, 200])
def test_rows_of_doubles_agree_with_numpy(length):
    for seed in range(20):
        values = np.random.default_rng(seed).normal(1, 1, (3, length))
        rows, (a, b, _) = simd.as_rows(values), values
        whole, (top, place) = _on_rows(rows, simd.width_of(rows))
        assert (whole, top, place) == (pytest.approx(a.sum()), pytest.approx(a.max(), rel=1e-12), a.argmax())
        np.testing.assert_allclose(rows[2, :length], np.maximum(a * b - 1, 0), atol=1e-14)


@pytest.mark.parametrize("shape", [(1,), (3, 5), (1000, 7)])
def test_vectors_begin_on_cache_lines(shape):
    array = aligned_zeros(*shape)
    assert array.shape == (*shape, LANES) and array.flags.c_contiguous and not array.any()
    assert array.ctypes.data % 64 == 0
