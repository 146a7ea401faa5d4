"""The preconditioner for grids, against dense matrices."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from boxopt_jax._linalg import multilevel

GRID = (33, 24)
N = np.prod(GRID)


def laplacian():
    axes = [scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) for n in GRID[::-1]]
    return scipy.sparse.kronsum(*axes).toarray()


@jax.jit
def preconditioner(matrix, diagonal):
    sizes = multilevel.measure(matrix.__matmul__, multilevel.blank(GRID, matrix.dtype))
    inverse = jax.vmap(multilevel.preconditioner(sizes, diagonal))(np.eye(N))
    return inverse, multilevel.pays(matrix.__matmul__, GRID, matrix.dtype)


@pytest.mark.parametrize("side", [7, 8, 101, 102])
def test_interpolation_is_exact_for_a_line_and_restriction_is_its_transpose(side):
    count = -(-side // 2)
    up = jax.jit(multilevel.interpolate, static_argnums=1)(np.eye(count), (side, count))
    down = jax.jit(multilevel.restrict, static_argnums=1)(np.eye(side), (count, side))
    np.testing.assert_array_equal(down, up.T)
    np.testing.assert_array_equal(up.sum(axis=1), 1)
    np.testing.assert_allclose((up @ (2 * np.arange(count) + 0.5))[1:-1], np.arange(1, side - 1))


@pytest.mark.parametrize("held", [0, 200])
@pytest.mark.parametrize(("order", "most"), [(1, 15), (2, 600)])
@pytest.mark.sampled(1)
def test_the_condition_number_is_small_also_where_variables_are_held(order, most, held):
    matrix = np.linalg.matrix_power(laplacian(), order)
    diagonal = np.where(np.arange(N) < held, 1e8, 1e-12)
    inverse, pays = preconditioner(matrix, diagonal)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-12)
    spectrum = scipy.linalg.eigvalsh(matrix + np.diag(diagonal), inverse, type=2)
    assert pays and 0 < spectrum[-1] / spectrum[0] < most < np.linalg.cond(matrix) / 15


def test_a_matrix_with_no_smooth_modes_keeps_its_diagonal():
    entries = np.full(N, 3.0)
    inverse, pays = preconditioner(np.diag(entries), np.full(N, 1e-12))
    assert not pays
    np.testing.assert_allclose(inverse, np.diag(1 / entries), atol=0.02)
