import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from boxopt_jax._linalg import inverse_gram


def by_gram(columns, *rest):
    def gram(rows):
        images = columns if rows is None else rows @ columns
        return images @ images.T

    return inverse_gram.from_gram(gram, *rest)


@pytest.fixture(params=[inverse_gram.from_columns, by_gram])
def invert(request, dtype):
    compiled = jax.jit(request.param, static_argnums=3)

    def call(matrix, free, normals=None):
        found = compiled(jnp.asarray(matrix.T), free, normals, float(np.finfo(dtype).eps))
        scale = np.asarray(found.scale, float)
        return np.outer(scale, scale) * np.asarray(found.matrix), found

    return call


def test_a_condition_that_the_normal_equations_lose(invert, dtype):
    rng, condition = np.random.default_rng(0), 1e10 if dtype == "float64" else 5e3
    left, _, right = np.linalg.svd(rng.normal(size=(40, 6)), full_matrices=False)
    values, units = np.geomspace(1, 1 / condition, 6), np.geomspace(1e-5, 1e5, 6)
    covariance, found = invert((left * values) @ right * units, np.ones(6, bool))
    expected = (right.T / values**2) @ right / np.outer(units, units)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected), rtol=5e-3)
    assert not found.undetermined.any()


def test_lost_rank_fixed_variables_and_repeated_constraints(invert):
    matrix = np.random.default_rng(1).normal(size=(40, 8))
    matrix[:, 1], matrix[:, 3] = 3 * matrix[:, 0], 0
    free, normals = np.arange(8) != 7, np.zeros((4, 8))
    normals[0, [2, 3, 7]], normals[1, 4], normals[2, 4] = [1, -2, 5], 1, 2
    covariance, found = invert(matrix, free, normals)
    assert found.undetermined.tolist() == [True, True] + [False] * 6 and found.freedom == 5
    basis = scipy.linalg.null_space(np.vstack([normals, np.eye(8)[[1, 7]]]))
    expected = basis @ np.linalg.inv(basis.T @ matrix.T @ matrix @ basis) @ basis.T
    np.testing.assert_allclose(covariance[2:, 2:], expected[2:, 2:], atol=2e-4 * expected.max())


def test_a_band_is_inverted_only_where_that_is_accurate(dtype):
    n, rng, eps = 60, np.random.default_rng(2), float(np.finfo(dtype).eps)
    free, order = np.arange(n) != 7, np.arange(n).reshape(-1, 3).T.ravel()

    @jax.jit
    def invert(matrix):
        gram = lambda v: matrix.T @ (matrix @ v)
        return inverse_gram.from_band(gram, free, ((3, n // 3),), dtype, eps)

    band = 4 * np.eye(n) + np.tril(np.triu(rng.uniform(-1, 1, (n, n)), -1), 1)
    matrix = (band * rng.uniform(0.2, 5, n))[:, order]
    (inverse, scale, undetermined, freedom), holds = invert(matrix)
    assert holds and freedom == n - 1 and not undetermined.any()
    expected = np.zeros((n, n))
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[:, free].T @ matrix[:, free])
    np.testing.assert_allclose(np.outer(scale, scale) * inverse, expected, atol=100 * eps)

    far, collinear, idle = band.copy(), band.copy(), band.copy()
    far[10, 40], collinear[:, 31], idle[:, 30] = 1, band[:, 30] + eps**0.4 * band[:, 31], 0
    for refused in (far, collinear, idle, rng.normal(size=(n, n))):
        assert not invert(refused[:, order])[1]
