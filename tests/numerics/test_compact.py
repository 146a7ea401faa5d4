"""The compact form against BFGS updates of a full matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boxopt_jax._linalg.dense import inverse_root
from boxopt_jax._numerics.limited_memory.compact import Compact
from boxopt_jax._numerics.limited_memory.pairs import Pairs

SIZE, MEMORY = 7, 3


@jax.jit
def through_compact_form(steps, changes, count, stiffness, a, b):
    def push(k, pairs):
        return pairs.push(steps[k], changes[k], jnp.asarray(True))

    pairs = jax.lax.fori_loop(0, count, push, Pairs.empty(MEMORY, SIZE, a.dtype))
    matrix = Compact.of(pairs, jnp.asarray(2.0, a.dtype))
    solve, sound = matrix.inverse(stiffness)
    return matrix.scale, matrix.direct().apply(a), matrix.direct().form(a, b), solve(a), sound


def full_bfgs(steps, changes):
    scale = changes[-1] @ changes[-1] / (steps[-1] @ changes[-1]) if len(steps) else 2.0
    matrix = scale * np.eye(SIZE)
    for s, y in zip(steps, changes, strict=True):
        image = matrix @ s
        matrix += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    return scale, matrix / scale


@pytest.mark.parametrize("count", [0, 1, 3, 5])
@pytest.mark.parametrize("size_of_f", [1e-12, 1.0, 1e12])
def test_products_and_solves_are_those_of_the_full_matrix(dtype, count, size_of_f):
    rng = np.random.default_rng(count)
    steps, (a, b) = rng.normal(size=(5, SIZE)), rng.normal(size=(2, SIZE))
    changes = size_of_f * steps * rng.uniform(0.5, 4, steps.shape)
    stiffness = np.array([0, 0, 0.3, 50, np.inf, 0, np.inf])
    kept = slice(max(0, count - MEMORY), count)
    scale, matrix = full_bfgs(steps[kept], changes[kept])
    free, solution = np.isfinite(stiffness), np.zeros(SIZE)
    solution[free] = np.linalg.solve((matrix + np.diag(stiffness))[np.ix_(free, free)], a[free])

    found = through_compact_form(steps, changes, count, stiffness, a, b)

    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(found[0], scale, rtol=tolerance)
    np.testing.assert_allclose(found[1], matrix @ a, atol=tolerance)
    forms = [a @ matrix @ a, a @ matrix @ b, b @ matrix @ b]
    np.testing.assert_allclose(found[2], forms, atol=tolerance)
    np.testing.assert_allclose(found[3], solution, atol=tolerance)
    assert found[4]


@pytest.mark.parametrize("order", [4, 25])
def test_inverse_root_inverts_the_cholesky_factor_and_shows_an_indefinite_matrix(order):
    factor = np.random.default_rng(0).normal(size=(order, 2 * order))
    definite = factor @ factor.T
    indefinite = definite - 1.01 * np.linalg.eigvalsh(definite)[0] * np.eye(order)
    good, bad = jax.jit(jax.vmap(inverse_root))(np.stack([definite, indefinite]))
    np.testing.assert_allclose(good, np.linalg.inv(np.linalg.cholesky(definite)), atol=1e-12)
    assert not np.isfinite(bad).all()
