import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from boxopt_jax._core.problem import FlatBox
from boxopt_jax._linalg import conjugate_gradients as cg
from boxopt_jax._linalg import dense
from boxopt_jax._linalg.equilibration import equilibrate
from boxopt_jax._linalg.minres import minres
from boxopt_jax._linalg.system import Dense
from boxopt_jax._methods.auto.inverse_hessians import DenseInverse, LimitedInverse, Pair
from boxopt_jax._numerics.steps import box_quadratic


def symmetric(n, seed=0, least=0.1):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return rotation * np.linspace(least, 3, n) @ rotation.T, rng.normal(size=n)


@pytest.mark.parametrize("n", [4, 30])
def test_dense_solves_under_vmap(n):
    matrices, rhs = map(np.stack, zip(symmetric(n), symmetric(n, 1, least=-1), strict=True))
    expected = np.linalg.solve(matrices, rhs[..., None])[..., 0]
    solutions, definite = jax.jit(jax.vmap(dense.solve_definite))(matrices, rhs)
    assert definite.tolist() == [True, False]
    np.testing.assert_allclose(solutions[0], expected[0])
    general = jax.jit(jax.vmap(lambda a, b: dense.factor_general(a)(b)))
    np.testing.assert_allclose(general(matrices, rhs), expected)
    np.testing.assert_allclose(general(np.stack([np.eye(n)[::-1]] * 2), rhs), rhs[:, ::-1])


@pytest.mark.parametrize("inner", [(0, 0), (0, None), (None, 0)])
@pytest.mark.parametrize("outer", [(0, 0), (None, 0)])
@pytest.mark.parametrize("count", [0, 3])
def test_solving_in_turn_under_nested_vmap(inner, outer, count):
    def draw(k, *shape):
        batch = [size for size, axes in ((2, outer), (count, inner)) if axes[k] == 0]
        return np.random.default_rng(k).normal(size=(*batch, *shape))

    matrices, rhs = draw(0, 24, 24), draw(1, 24)

    def nested(function):
        return jax.vmap(jax.vmap(function, inner), outer)(matrices, rhs)

    solutions = nested(lambda a, b: dense.solve_in_turn(dense.factor_general, a, b))
    each_matrix, each_rhs = nested(lambda a, b: (a, b))
    expected = np.linalg.solve(each_matrix, each_rhs[..., None])[..., 0]
    np.testing.assert_allclose(solutions, expected, atol=1e-9, strict=True)


def test_minres_on_an_indefinite_matrix():
    matrix, rhs = symmetric(20, least=-1)
    solution = minres(lambda v: matrix @ v, rhs, 1e-12, 100)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-9)


def test_conjugate_gradients_end_in_n_steps():
    matrix, gradient = symmetric(5)
    inverse = 1 / np.diag(matrix)
    goes_on = lambda iterate: iterate.products < 5
    first = cg.start(gradient, inverse)
    last = cg.solve(lambda v: matrix @ v, first, goes_on, inverse_diagonal=inverse)
    np.testing.assert_allclose(last.step, -np.linalg.solve(matrix, gradient))
    assert (last.products, last.ended) == (5, False)


def test_conjugate_gradients_end_on_a_concave_direction_without_taking_it():
    matrix, gradient = symmetric(5, least=-1)
    last = cg.solve(lambda v: matrix @ v, cg.start(gradient), lambda iterate: iterate.products < 9)
    assert last.ended and last.direction @ matrix @ last.direction < 0
    np.testing.assert_allclose(last.residual, gradient + matrix @ last.step)
    assert last.step @ matrix @ last.step > 0


def test_equilibration_undoes_a_bad_scaling():
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, 50)
    matrix = units[:, None] * (3 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)) * units
    step = jax.jit(lambda scale: equilibrate(lambda v: matrix @ v, scale, jnp.ones(50, bool), True))
    scale = np.ones(50)
    for _ in range(8):
        scale = np.asarray(step(scale))
    assert np.linalg.cond(scale[:, None] * matrix * scale) < 1e3 < 1e12 < np.linalg.cond(matrix)


@pytest.mark.parametrize("n", [6, 30])
def test_a_quadratic_on_a_box_matches_bounded_least_squares(n):
    @jax.jit
    def minimise(matrix, gradient):
        room = FlatBox(jnp.full(n, -0.5).at[0].set(0), jnp.full(n, 0.3))
        system, shift = Dense(matrix, jnp.diag(matrix)), jnp.zeros(())
        return box_quadratic.minimise(system, gradient, room, shift, jnp.bool_(1)).best.step, room

    for seed in range(10):
        matrix, gradient = symmetric(n, seed)
        step, room = minimise(matrix, gradient)
        factor = np.linalg.cholesky(matrix)
        target, bounds = -np.linalg.solve(factor, gradient), tuple(map(np.asarray, room))
        expected = scipy.optimize.lsq_linear(factor.T, target, bounds, method="bvls").x
        np.testing.assert_allclose(step, expected, atol=1e-10)


@pytest.mark.parametrize("inverse", [DenseInverse(), LimitedInverse(memory=3)])
def test_inverse_hessians_match_the_textbook_update(inverse):
    hessian, vector = symmetric(6)
    steps = np.random.default_rng(1).normal(size=(5, 6))
    state, update = inverse.empty(6, float), jax.jit(inverse.update)
    for s in steps:
        state, _ = update(state, Pair(s, hessian @ s, s @ hessian @ s), True, vector)
    state, product = update(state, Pair(vector, -vector, -(vector @ vector)), False, vector)

    limited, y = isinstance(inverse, LimitedInverse), hessian @ steps[-1]
    expected = np.eye(6) * (steps[-1] @ y / (y @ y) if limited else 1)
    for number, s in enumerate(steps[-3:] if limited else steps):
        y = hessian @ s
        if not limited:
            expected *= max(s @ y / (y @ expected @ y), 1 if number else 0)
        shear = np.eye(6) - np.outer(s, y) / (s @ y)
        expected = shear @ expected @ shear.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(product, expected @ vector)
    np.testing.assert_allclose(inverse.apply(state, vector), expected @ vector)
