import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from tests.hard_cases import root


def solve(fun, x0, **options):
    return bx.minimize(fun, x0, **{"tol": 1e-10, **options})


@pytest.mark.quick
@pytest.mark.usefixtures("any_method")
def test_by_a_closure_with_jit_inside_or_outside():
    def solution(a):
        return solve(lambda x: (x - a) ** 2 + a * x**2, 0.0, bounds=(0, 2)).x

    assert jax.jit(jax.grad(solution))(1.0) == pytest.approx(0.25)
    assert jax.grad(jax.jit(solution))(1.0) == pytest.approx(0.25)


@pytest.mark.usefixtures("any_method")
def test_by_an_argument_and_by_bounds():
    def outputs(p, lower, upper):
        fun = lambda v, p: ((v[0] - p) ** 2 + (v[1] - v[0]) ** 2 + (v[1] - p) ** 2, (p * v[1], 7))
        box = bx.Box([lower, -10], [upper, 10])
        result = solve(fun, np.zeros(2), args=(p,), bounds=box, has_aux=True)
        return jnp.array([*result.x, result.fun, result.aux[0], result.multipliers.upper[0]])

    jacobian = jax.jit(jax.jacrev(outputs, (0, 1, 2)))
    by_p, by_lower, by_upper = jacobian(3.0, 0.0, 1.0)
    np.testing.assert_allclose(by_p, [0, 0.5, 6, 3.5, 3], atol=1e-9)
    np.testing.assert_allclose(by_lower, 0)
    np.testing.assert_allclose(by_upper, [1, 0.5, -6, 1.5, -3], atol=1e-9)
    _, by_lower, by_upper = jacobian(3.0, 1.0, 1.0)  # a fixed variable follows one bound, not two
    assert by_lower[0] + by_upper[0] == 1
    by_p, _, by_upper = jacobian(3.0, 3.0, 3.0)  # so does one whose slope there is zero
    assert by_p[0] == 0


def exponential(p):
    fun = lambda v: jnp.exp(v[0]) - p * v[0] + (v[1] - p) ** 2
    result = solve(fun, np.zeros(2), bounds=bx.Box([-5, 0], [5, 1]))
    return jnp.array([result.x[0], result.fun])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.sampled(1)
@pytest.mark.usefixtures("any_method")
def test_second_order_in_every_nesting(outer, inner):
    np.testing.assert_allclose(jax.jit(outer(inner(exponential)))(2.0), [-0.25, 1.5], rtol=1e-7)


@pytest.mark.usefixtures("any_method")
def test_a_failed_problem_adds_zero_to_both_derivatives_by_a_shared_parameter():
    def total(weight):
        fit = lambda c: solve(lambda x: weight * c * x - jnp.log(x), 1.0, bounds=(0.01, 10))
        results = jax.vmap(fit)(jnp.array([2, jnp.nan, 4, 0.05]))
        return jnp.sum(results.x + results.fun)

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(total)))(1.0)
    assert slope == pytest.approx(-0.75 + 2 + 0.5)
    assert curvature == pytest.approx(1.5 - 2)


@pytest.mark.usefixtures("any_method")
def test_an_objective_with_only_a_custom_vjp():
    sinh = jax.custom_vjp(lambda x: jnp.sinh(x))
    sinh.defvjp(lambda x: (sinh(x), x), lambda x, cotangent: (cotangent * jnp.cosh(x),))
    solution = lambda p: bx.minimize(lambda x: (sinh(x) - p) ** 2, 0.0, bounds=(0, 3)).x
    assert jax.jit(jax.value_and_grad(solution))(1.0) == pytest.approx((np.arcsinh(1), 0.5**0.5))


def test_a_while_loop_needs_forward_mode():
    def solution(first, **options):
        def fun(k):
            step = lambda state: (state[0] + 1, state[1] * (1 - k / 4))
            return (jax.lax.while_loop(lambda s: s[0] < 4, step, (0, first))[1] - 81 / 256) ** 2

        return bx.minimize(fun, 0.2, bounds=(0, 2), **options).x

    with pytest.raises(ValueError, match='ad_mode="forward"'):
        solution(1.0)
    forward = jax.value_and_grad(lambda first: solution(first, ad_mode="forward"))
    assert jax.jit(forward)(1.0) == pytest.approx((1, 0.75))


@pytest.mark.usefixtures("any_method")
def test_an_infinite_slope_at_a_bound_does_not_spoil_the_derivative():
    def solution(p):
        return solve(lambda v: p * root(v) + (v[1] - p) ** 2, np.ones(2), bounds=(0, 4)).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(solution))(3.0), [0, 2 / 16], atol=1e-9)


@pytest.mark.usefixtures("any_method")
def test_a_singular_hessian_gives_a_derivative_if_there_is_one_and_nan_if_not():
    def solution(p):
        fun = lambda v: (v[0] + v[1] - p[0]) ** 2 + p[1] * v[0]  # v[2] is unused
        return solve(fun, np.zeros(3)).x

    jacobian = jax.jit(jax.jacfwd(solution))(jnp.array([1.0, 0.0]))
    assert jacobian[0, 0] + jacobian[1, 0] == pytest.approx(1) and jacobian[2, 0] == 0
    assert np.isnan(jacobian[:, 1]).all()


@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.sampled(1)
def test_larger_problems_match_a_dense_solve(n):
    rng = np.random.default_rng(0)
    data, weights, unit = rng.normal(size=n), rng.normal(size=n), 10 ** rng.uniform(-2, 2, n)
    fun = lambda x, y: jnp.sum(jnp.cosh(x / unit - y)) + 5 * jnp.sum(jnp.diff(x / unit) ** 2)

    def score(y):
        x = bx.minimize(fun, np.zeros(n), (y,), bounds=bx.Box(0)).x
        return weights @ (x / unit), x / unit

    differentiated = jax.jit(jax.grad(score, has_aux=True))
    gradient, z = map(np.asarray, differentiated(data))
    free, difference = z > 0, np.diff(np.eye(n), axis=0)
    hessian = np.diag(np.cosh(z - data)) + 10 * difference.T @ difference
    expected = np.zeros(n)
    expected[free] = np.linalg.solve(hessian[np.ix_(free, free)], weights[free])
    assert 0 < free.sum() < n
    np.testing.assert_allclose(gradient, expected * np.cosh(z - data), atol=1e-8)
    assert (f"{n}x{n}x" in differentiated.lower(data).as_text()) == (n == 30)


def scanned(solution, a):
    return jax.lax.scan(lambda total, a: (total + solution(a), None), 0.0, a)[0]


NESTINGS = {
    "map": lambda solution, a: jax.lax.map(solution, a).sum(),
    "scan of checkpoint": lambda solution, a: scanned(jax.checkpoint(solution), a),
    "scan of cond": lambda solution, a: scanned(lambda a: jax.lax.cond(a > 0, solution, abs, a), a),
    "map of vmap": lambda solution, a: jax.lax.map(jax.vmap(solution), a[None]).sum(),
    "vmap of map": lambda solution, a: jax.vmap(lambda a: scanned(solution, a))(a[:, None]).sum(),
}


@pytest.mark.parametrize("second", [jax.jacfwd, pytest.param(jax.grad, marks=pytest.mark.thorough)])
@pytest.mark.parametrize(
    "name", ["map", *(pytest.param(n, marks=pytest.mark.thorough) for n in list(NESTINGS)[1:])]
)
@pytest.mark.usefixtures("any_method")
def test_second_order_through_control_flow(name, second):
    def total(p):  # Σ ln(a p)
        solution = lambda a: solve(lambda x: jnp.exp(x) - a * p * x, 0.0).x
        return NESTINGS[name](solution, jnp.array([1.0, 2.0]))

    assert jax.jit(second(jax.grad(total)))(2.0) == pytest.approx(-0.5)


@pytest.mark.thorough
def test_a_solve_that_only_the_outer_derivative_sees_inside_a_scan():
    def total(weight, p):
        solution = lambda a: weight * solve(lambda x: jnp.exp(x) - a * p * x, 0.0).x
        return scanned(solution, jnp.array([1.0, 2.0]))

    assert jax.jit(jax.grad(jax.grad(total), 1))(1.0, 2.0) == pytest.approx(1)
