"""Recognising a sum of squares or a likelihood, and the Jacobian of its residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats

from boxopt_jax._methods.auto import curvature
from tests.flat_problems import flat_problem

pytestmark = pytest.mark.quick
T, X = np.linspace(0, 2, 7), np.array([1.5, 0.7])
W, Y = 1 + T, np.cos(T)


def r(x):
    return x[0] * jnp.exp(-x[1] * T) - Y


SPELLINGS = {  # each with the weights of ½ Σ w r²
    "power": (lambda x: jnp.sum(r(x) ** 2), 2),
    "float power": (lambda x: jnp.sum(r(x) ** 2.0), 2),
    "mean": (lambda x: jnp.mean(jnp.square(r(x))), 2 / 7),
    "dot": (lambda x: (lambda e: e @ e)(r(x)), 2),
    "product": (lambda x: (lambda e: 0.5 * (W * e * e).sum())(r(x)), W),
    "optax": (lambda x: optax.l2_loss(r(x) + Y, Y).sum(), 1),
    "weights": (lambda x: W @ r(x) ** 2 + 3, 2 * W),
    "sigma": (lambda x: jnp.sum(r(x) ** 2 / W), 2 / W),
    "norm": (lambda x: jnp.linalg.norm(r(x)) ** 2, 2),
    "two terms": (lambda x: jnp.sum(r(x)[:3] ** 2) + 5 * jnp.sum(r(x)[3:] ** 2), 2 + 8 * (T >= 1)),
    "mask": (jax.jit(lambda x: jnp.sum(jnp.where(T > 1, r(x) ** 2, 0))), 2 * (T > 1)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_gauss_newton_matrix(name):
    fun, weights = SPELLINGS[name]
    problem, point, _ = flat_problem(fun, X)
    assert problem.objective.residual_count == len(T)
    found, matrix, _ = jax.jit(curvature.gauss_newton)(problem, point)
    jacobian = np.column_stack([np.exp(-X[1] * T), -X[0] * T * np.exp(-X[1] * T)])
    np.testing.assert_allclose(matrix, jacobian.T * weights @ jacobian, rtol=1e-13)
    np.testing.assert_allclose(found.gradient, point.gradient, rtol=1e-13)
    np.testing.assert_allclose(found.value, point.value, rtol=1e-14)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(r(x) ** 4),
        lambda x: jnp.sum(r(x) ** 2) + x[0],
        lambda x: jnp.sum(r(x) ** 2) / x[0],
        lambda x: jnp.log(jnp.sum(r(x) ** 2)),
        lambda x: r(x) @ r(2 * x),
        lambda x: jnp.sum(jnp.abs(r(x) + 1j * x[0]) ** 2),
    ],
)
def test_anything_else_is_not_taken_for_one(fun):
    assert flat_problem(fun, X)[0].objective.residual_count == 0


EVENTS = np.linspace(0.1, 5, 320)


def logs(x):
    return jnp.stack([jnp.log(x[0]) - x[0] * EVENTS, -((EVENTS - x[1]) ** 2)])


def density(x):
    return x[0] * jnp.exp(-x[0] * EVENTS) + jnp.exp(-((EVENTS - x[1]) ** 2))


LIKELIHOODS = {  # each with the weights of the events, and the curvature of its other terms
    "plain": (lambda x: -jnp.sum(jnp.log(density(x))), 1, 0),
    "twice": (lambda x: -jnp.log(density(x)).sum() * 2, 2, 0),
    "mean": (lambda x: jnp.mean(-jnp.log(density(x))), 1 / 320, 0),
    "weights": (lambda x: 3 - EVENTS @ jnp.log(density(x)), EVENTS, 0),
    "extended": (lambda x: x[0] + jnp.exp(x[1]) - jnp.sum(jnp.log(density(x))), 1, 0),
    "prior": (lambda x: jnp.sum((x - 1) ** 2) - jnp.sum(jnp.log(density(x))), 1, 2),
    "logaddexp": (lambda x: -jnp.sum(jnp.logaddexp(*logs(x))), 1, 0),
    "logsumexp": (lambda x: -jnp.sum(jax.nn.logsumexp(logs(x), axis=0)), 1, 0),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_gives_the_outer_product_of_its_scores(name):
    fun, weights, others = LIKELIHOODS[name]
    problem, point, _ = flat_problem(fun, X)
    assert problem.objective.is_likelihood
    found, matrix, _ = jax.jit(curvature.gauss_newton)(problem, point)
    falling, peak = np.exp(-X[0] * EVENTS), np.exp(-((EVENTS - X[1]) ** 2))
    scores = np.array([(1 - X[0] * EVENTS) * falling, 2 * (EVENTS - X[1]) * peak])
    scores /= X[0] * falling + peak
    np.testing.assert_allclose(matrix, scores * weights @ scores.T + others * np.eye(2), rtol=1e-12)
    np.testing.assert_allclose(found.gradient, point.gradient, rtol=1e-12)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(jnp.log(density(x))),
        lambda x: -jnp.sum(jnp.log(density(x)[:50])),
        lambda x: jnp.sum(jnp.sin(density(x)) - jnp.log(density(x))),
        lambda x: 320 * jnp.log(x[0]) - jnp.sum(jnp.log(density(x))),
    ],
)
def test_the_scores_are_not_taken_where_they_miss_the_hessian(fun):
    assert flat_problem(fun, X)[0].objective.residual_count == 0


@pytest.mark.parametrize(
    "cost",
    [
        lambda counts, mean: jnp.sum(mean - counts * jnp.log(mean)),
        lambda counts, mean: mean.sum() - counts @ jnp.log(mean),
        lambda counts, mean: -stats.poisson.logpmf(counts, mean).sum(),
    ],
)
def test_counts_give_the_gauss_newton_matrix_of_their_means(cost):
    counts = np.array([5.0, 3, 4, 0, 2, 1, 0])
    problem, point, _ = flat_problem(lambda x: cost(counts, r(x) + 2), X)
    found, matrix, _ = jax.jit(curvature.gauss_newton)(problem, point)
    jacobian = np.column_stack([np.exp(-X[1] * T), -X[0] * T * np.exp(-X[1] * T)])
    np.testing.assert_allclose(matrix, jacobian.T * (counts / (r(X) + 2) ** 2) @ jacobian)
    np.testing.assert_allclose(found.gradient, point.gradient, rtol=1e-12)
