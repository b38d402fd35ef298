import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distrecon.numerics import fft
from distrecon.numerics.gradient import GradientSplit, add_edge_laplacian, gradient, gradient_energy

from ..helpers import assert_adjoint, dense_gradient, edge_flags, random_volume

SIZES = (0.7, 1.0, 2.5)
shapes = st.tuples(*[st.integers(1, 6)] * 3)


def random_edges(shape):
    return np.random.default_rng(5).integers(0, 8, shape, np.uint8)


def edge_laplacian(x, edges):
    out = np.empty_like(x)
    add_edge_laplacian(x, edges, SIZES, 1, np.zeros_like(x), out)
    return out


@given(shapes)
def test_operators_equal_their_dense_matrices(shape):
    x, edges, matrix = random_volume(shape), random_edges(shape), dense_gradient(shape, SIZES)
    slopes = matrix @ x.ravel()
    np.testing.assert_allclose(gradient(x, SIZES).ravel(), slopes, atol=1e-5)
    np.testing.assert_allclose(fft.convolve(x, gradient_energy(shape, SIZES)).ravel(), matrix.T @ slopes, atol=1e-4)
    np.testing.assert_allclose(edge_laplacian(x, edges).ravel(), matrix.T @ (slopes * edge_flags(edges)), atol=1e-4)


def test_adjoints():
    shape = (4, 5, 6)
    matrix = dense_gradient(shape, SIZES)
    assert_adjoint(lambda x: gradient(x, SIZES), lambda y: matrix.T @ y.ravel(), shape)
    assert_adjoint(*[lambda x: edge_laplacian(x, random_edges(shape))] * 2, shape)


@pytest.mark.parametrize("edge_weight", [None, 0.25])
@given(shape=shapes, step=st.integers(1, 4))
def test_fused_sweep_is_the_textbook_update(edge_weight, shape, step):
    edges, matrix = random_edges(shape), dense_gradient(shape, SIZES)
    threshold = np.where(edge_flags(edges), 0.8 * (edge_weight or 0), 0.8)
    if edge_weight is None:
        matrix[edge_flags(edges)] = 0
    split, eta = GradientSplit(shape, SIZES, 0.8, edges, edge_weight), 0
    for seed in range(3):
        x = random_volume(shape, seed)
        total = matrix @ x.ravel() + eta
        y = np.sign(total) * np.maximum(np.abs(total) - threshold, 0)
        eta = total - y
        slabs = [split.sweep(x, slice(i, min(i + step, shape[0]))) for i in range(0, shape[0], step)]
        split.advance()
        np.testing.assert_allclose(np.concatenate(slabs).ravel(), matrix.T @ (y - eta), atol=1e-4)
