import threading
import time

import numba
import numpy as np
import pytest

from distrecon.numerics.cg import conjugate_gradient
from distrecon.numerics.lcurve import LCurve
from distrecon.numerics.runtime.jit import kernel
from distrecon.numerics.runtime.threads import ahead, parallel_map, side_by_side, thread_budget, threads
from distrecon.numerics.vectors import Stop
from tests.helpers import wait_until

from ..helpers import random_volume, relative_error


def test_cg_solves_a_dense_system_and_says_when_it_has_not():
    factor = random_volume((60, 24))
    matrix, right = factor.T @ factor, random_volume((2, 3, 4), 1)

    def solve(stop):
        return conjugate_gradient(lambda x: (matrix @ x.ravel()).reshape(x.shape), right.copy(), None, stop)

    result = solve(Stop(1e-7, 100))
    assert result.converged
    assert relative_error(result.x.ravel(), np.linalg.solve(matrix, right.ravel())) < 1e-4
    assert not solve(Stop(1e-7, 3)).converged


def test_corner_of_a_tikhonov_problem_is_near_the_best_weight():
    singular = np.geomspace(1, 1e-6, 200)
    truth = singular**0.7
    data = singular * truth + 1e-4 * np.random.default_rng(0).standard_normal(200)
    weights = np.geomspace(1e-12, 1, 49)
    solutions = singular * data / (singular**2 + weights[:, None])
    curve = LCurve(weights, np.linalg.norm(singular * solutions - data, axis=1), np.linalg.norm(solutions, axis=1))
    errors = np.linalg.norm(solutions - truth, axis=1)
    assert errors[curve.corner(0.2)] < 15 * errors.min() < errors[[0, -1]].min()


def test_a_hyperbola_has_a_knee_at_its_vertex_and_no_corner():
    weights = np.geomspace(0.1, 10, 9)
    curve = LCurve(weights, weights, 1 / weights)
    assert curve.corner(0.2) is None
    assert curve.knee() == 4


@pytest.mark.parametrize("budget", [1, 2])
def test_nested_loops_stay_within_the_thread_budget(budget):
    at_work = set()

    def count(_):
        at_work.add(threading.get_ident())
        time.sleep(1e-3)
        seen = len(at_work)
        at_work.remove(threading.get_ident())
        return seen

    with thread_budget(budget):
        assert np.max(parallel_map(lambda _: parallel_map(count, range(20)), range(5))) == budget


def test_an_error_in_a_parallel_loop_reaches_the_caller():
    with thread_budget(2), pytest.raises(ZeroDivisionError):
        parallel_map(lambda i: 1 / (i - 7), range(20))


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert kernel(double)(21) == 42


@pytest.mark.parametrize("budget", [1, 2])
def test_ahead_keeps_the_order_and_passes_errors_on(budget):
    with thread_budget(budget):
        assert list(ahead(iter(range(10)), 3)) == list(range(10))
        with pytest.raises(ZeroDivisionError):
            list(ahead(1 / n for n in (2, 1, 0)))


def test_a_stopping_rule_can_keep_its_history():
    stop = Stop(0.1, changes=[])
    assert [stop.reached(change, 400) for change in (100, 1)] == [False, True]
    assert stop.changes == [0.5, 0.05]


def test_the_last_step_gets_the_threads_of_those_that_have_ended():
    both = threading.Barrier(2, timeout=30)

    def step(is_long):
        at_first = threads()
        both.wait()
        wait_until(lambda: not is_long or threads() == 5)
        return at_first

    with thread_budget(5):
        assert side_by_side(lambda: step(True), lambda: step(False)) == [2, 2]


def test_looking_ahead_goes_on_when_every_thread_of_the_pool_does_it():
    with thread_budget(1000):
        assert parallel_map(lambda _: sum(ahead(iter(range(200)))), range(100)) == [19900] * 100
