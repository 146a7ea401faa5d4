"""AUGLAG against known optima, closed forms, and independent solves of its subproblem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import boxopt_jax as bx
from boxopt_jax._core.problem import FlatBox
from boxopt_jax._linalg.operators import Operator
from boxopt_jax._linalg.system import Dense, Iterative
from boxopt_jax._methods.auglag.model import Model, minimise
from boxopt_jax._numerics.steps.quadratic_model import Rows
from tests.methods.constrained import (
    AWKWARD,
    CLASHING,
    INFEASIBLE,
    UNBOUNDED,
    UNDEFINED,
    Padded,
    circle,
    on,
    square,
)
from tests.methods.hock_schittkowski import PROBLEMS, WITH_EQUALITIES, Problem

pytestmark = pytest.mark.precision("float64")
DEGENERATE = {
    "redundant": on(lambda a, b: [a + b - 2, 2 * a + 2 * b - 4, a + b - 2], square, (5, -9), 2),
    "start at the centre": on(circle, lambda a, b: a + b, (0, 0), -(2**0.5)),
    "start at the maximum": on(circle, lambda a, b: a, (1, 0), -1),
    "Maratos": on(circle, lambda a, b: 2 * (square(a, b) - 1) - a, (0.8, 0.6), -1),
    "no objective": on(lambda a, b: [*circle(a, b), a - b], lambda a, b: 0 * a, (3, 1), 0),
    "unbounded off the constraint": on(
        lambda a, b: [a - b], lambda a, b: -a * b + 2 * b**2, (5, 1), 0
    ),
    # Problem 33 of Hock and Schittkowski. Its iterates meet a saddle on a bound, where f = −4.
    "saddle on a bound": Problem(
        lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
        lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
        (0, 0, 3),
        2**0.5 - 6,
        0,
        (np.inf, np.inf, 5),
    ),
    # Line-search interior-point methods stall on this one (Wächter and Biegler, 2000).
    "Wächter": on(
        lambda a, b, c: [a**2 - b - 1, a - c - 0.5],
        lambda a, b, c: a,
        (-2, 3, 1),
        1,
        (-np.inf, 0, 0),
    ),
}
SOLVABLE = {k: PROBLEMS[k] for k in (10, 15, 19, 23, 36, 43, 64, 71)}
SOLVABLE |= WITH_EQUALITIES | AWKWARD | DEGENERATE
# The violation has minima near a = ±1, and from beside the ridge f leads to the higher one.
ASTRAY = {
    name: on(lambda a, b, k=k: [(a**2 - 1) ** 2 + 0.1 * a + k], lambda a, b: b**2 - a, (0.0249, 0))
    for name, k in (("feasible", 0.05), ("uneven", 0.2))
}
ALL = SOLVABLE | INFEASIBLE | CLASHING | UNBOUNDED | UNDEFINED | ASTRAY
solve = Padded(ALL, "auto").solve


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_known_optimum_is_reached(dtype, name):
    problem, result = ALL[name], solve(name, dtype)
    accuracy = 2e-8 if dtype == np.float64 else 1e-4
    assert result.success
    assert result.fun == pytest.approx(problem.optimum, rel=accuracy, abs=accuracy)
    x = np.asarray(result.x, float)[: len(problem.start)]
    assert problem.violation(x) <= accuracy * max(1, *abs(x))
    assert np.all((np.array(problem.lower, dtype) <= x) & (x <= problem.upper))


@pytest.mark.parametrize("scales", [(1e-9, 1e4), (1e9, 1e-4), (1, 1)])
def test_the_multipliers_are_right_at_every_scale(dtype, scales):
    """By hand: (1, 0, 2) for problem 43, and (1, 1) for the equalities of problem 39."""
    accuracy = 1e-7 if dtype == np.float64 else 1e-4
    unequal = solve(43, dtype, scales).multipliers.constraints * scales[1] / scales[0]
    np.testing.assert_allclose(unequal, [1, 0, 2, 0, 0], atol=accuracy)
    equal = solve(39, dtype, scales).multipliers.equalities * scales[1] / scales[0]
    np.testing.assert_allclose(equal[:2], [1, 1], atol=accuracy)


@pytest.mark.parametrize("name", [*INFEASIBLE, *CLASHING])
def test_infeasible_means_a_stationary_point_of_the_violation(dtype, name):
    problem, result = ALL[name], solve(name, dtype)
    assert result.status == bx.Status.INFEASIBLE

    def violation(x):
        unequal = np.minimum(problem.constraints(*x), 0)
        return np.sum(unequal**2) + np.sum(np.square(problem.equalities(*x)))

    x, box = np.asarray(result.x[:2], float), scipy.optimize.Bounds(problem.lower, problem.upper)
    least = scipy.optimize.minimize(violation, x + 0.1, bounds=box, tol=1e-14).fun
    assert least > 0.4 and violation(x) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_unbounded_problem_says_so(dtype, name):
    result = solve(name, dtype)
    assert result.status == bx.Status.UNBOUNDED
    assert float(np.abs(result.x).max()) < 1e60  # no overflow


def test_a_run_that_cannot_go_on_is_not_called_infeasible(dtype):
    result = solve("undefined", dtype)
    assert result.status == bx.Status.STALLED and result.x[0] == pytest.approx(2, abs=1e-2)


def test_one_local_minimum_of_the_violation_does_not_prove_infeasibility(dtype):
    result = solve("feasible", dtype)
    roots = np.roots([1, 0, -2, 0.1, 1.05])
    assert result.success and np.min(np.abs(roots - float(result.x[0]))) < 1e-4
    assert solve("uneven", dtype).status == bx.Status.STALLED


def test_a_capped_run_returns_its_best_point(dtype):
    """From a feasible start the iterates leave the circle, where f is lower than anywhere on it."""
    problem, rounding = ALL["Maratos"], np.finfo(dtype).eps ** 0.5
    results = [solve("Maratos", dtype, max_evals=cap) for cap in range(1, 60)]
    for cap, result in enumerate(results, 1):
        x = np.asarray(result.x[:2], float)
        assert result.nfev + result.nhev <= cap and problem.violation(x) <= rounding
        assert result.fun == pytest.approx(problem.fun(*x), rel=1e-5)
        assert result.fun <= results[0].fun
    assert any(result.nit > 1 and result.status == bx.Status.MAX_EVALS for result in results)


@pytest.mark.parametrize("dense", [True, False])
def test_the_step_is_the_least_point_of_the_model(dense):
    """The reference is L-BFGS-B on the model's definition."""
    n, equal = 6, np.arange(5) >= 3

    @jax.jit
    def step(gradient, hessian, jacobian, estimates, lower, upper):
        system = Dense(hessian, jnp.ones(n)) if dense else Iterative(hessian.dot, jnp.ones(n))
        rows = Operator.of(jacobian)._replace(matrix=jacobian if dense else None)
        rows = Rows(rows, estimates, jnp.full(5, 7.0), equal)
        model = Model(system, gradient, FlatBox(lower, upper), rows)
        return minimise(model, jnp.zeros(5), jnp.zeros(()), 1e-9, jnp.int32(10**4))[1].best

    rng = np.random.default_rng(0)
    for _ in range(30):
        root, jacobian = rng.normal(size=(n, n)), rng.normal(size=(5, n))
        gradient, estimates = rng.normal(size=n), 3 * rng.normal(size=5)
        hessian, lower, upper = root @ root.T, -rng.uniform(size=n), rng.uniform(size=n)

        def model(d, g=gradient, w=hessian, j=jacobian, pi=estimates):
            y = np.where(equal, pi - 7 * j @ d, np.maximum(pi - 7 * j @ d, 0))
            return g @ d + d @ w @ d / 2 + y @ y / 14, g + w @ d - y @ j

        box, zero = scipy.optimize.Bounds(lower, upper), np.zeros(n)
        least = scipy.optimize.minimize(model, zero, jac=True, bounds=box, tol=1e-15)
        found = jax.device_get(step(gradient, hessian, jacobian, estimates, lower, upper))
        assert found.value == pytest.approx(model(found.step)[0] - model(zero)[0], abs=1e-12)
        np.testing.assert_allclose(found.step, least.x, atol=1e-5)


@pytest.mark.parametrize("option", [{"penalty": 0}, {"growth": 1}, {"dense_limit": -1}])
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` must be"):
        bx.AUGLAG(**option)
