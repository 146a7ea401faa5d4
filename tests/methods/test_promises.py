"""The promises, for every registered method in both precisions.

Compilation is the cost of this file. So one objective holds every hard case, chosen by an
argument, and each method compiles it once for a single problem and once for a batch.
"""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from boxopt_jax._methods import METHODS
from tests.compilations import compilations
from tests.hard_cases import CASES

SIZE = 3  # every case is padded to this with fixed variables
FUNCTIONS = list(dict.fromkeys(case.fun for case in CASES.values()))
EXAMPLES = [next(case for case in CASES.values() if case.fun is fun) for fun in FUNCTIONS]
ARGUMENTS = 6
ENOUGH = 5000
evaluated = []


@pytest.fixture(params=list(METHODS))
def method(request):
    return request.param


def call(example, x, numbers):
    leaves, treedef = jax.tree.flatten(example.args)
    args = treedef.unflatten(numbers[: len(leaves)])
    return example.fun(x[: len(example.start)], *args)


@jax.jit  # which spares each call the tracing of every case
def plain(x, which, numbers):
    branches = [functools.partial(call, example) for example in EXAMPLES]
    return jax.lax.switch(which, branches, x, numbers)


def watched(x, which, numbers):
    jax.debug.callback(lambda x: evaluated.append(np.array(x)), x)
    return plain(x, which, numbers), {"x": x, "which": which}


reference = jax.jit(jax.value_and_grad(plain))


def arrays(case, dtype):
    pad = lambda values, size=SIZE: np.pad(np.array(values, float), (0, size - len(values)))
    args = (
        np.int32(FUNCTIONS.index(case.fun)),
        pad(jax.tree.leaves(case.args), ARGUMENTS).astype(dtype),
    )
    return pad(case.start).astype(dtype), args, pad(case.lower), pad(case.upper)


def attempt(method, case, dtype, start=None, max_iter=ENOUGH, max_evals=ENOUGH):
    x0, args, lower, upper = arrays(case, dtype)
    return bx.minimize(
        watched,
        x0 if start is None else start,
        args,
        bounds=bx.Box(lower, upper),
        method=method,
        has_aux=True,
        max_iter=max_iter,
        max_evals=max_evals,
    )


def solve(method, case, dtype, start=None, max_iter=ENOUGH, max_evals=ENOUGH):
    """Solves a case, and checks all that must hold at every kind of exit."""
    x0, args, lower, upper = arrays(case, dtype)
    evaluated.clear()
    result = attempt(method, case, dtype, start, max_iter, max_evals)
    jax.block_until_ready(result)
    jax.effects_barrier()
    points = np.array([*evaluated, result.x], float)
    assert np.all((lower <= points) & (points <= upper))
    assert result.x.dtype == result.fun.dtype == result.jac.dtype == dtype
    assert 1 <= len(evaluated) <= result.nfev + result.nhev <= max(1, max_evals)
    assert result.nit <= max_iter
    assert result.success == (result.status == bx.Status.CONVERGED)
    assert result.status != bx.Status.RUNNING

    value, gradient = reference(result.x, *args)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(result.fun, value, rtol=100 * eps, atol=100 * eps)
    np.testing.assert_array_equal(result.aux["x"], result.x)
    assert result.aux["which"] == args[0]
    if not result.success:  # at a solution the gradient is rounding noise
        np.testing.assert_allclose(result.jac, gradient, rtol=1e-3, atol=1e6 * eps)
    first = reference(np.clip(x0, lower, upper).astype(dtype), *args)[0]
    assert not result.fun > first + 1000 * eps * abs(first)
    return result


def error(case, result):
    x = np.asarray(result.x, float)[: len(case.answer)]
    return np.max(np.abs(x - case.answer) / case.unit)


def test_hard_cases_are_solved_by_auto_and_no_method_lies(method, dtype):
    solved = []
    for name, case in CASES.items():
        if dtype == np.float32 and not case.single:
            continue
        result = solve(method, case, dtype)
        if result.success:
            solved.append(name)
            allowed = 1e-6 if dtype == np.float64 else 1e-4 if method == "auto" else 1e-3
            assert error(case, result) <= allowed, name
        else:
            assert method != "auto", (name, result.message)
    assert {"bowl offset 0", "soft_bowl scale 1", "exponential", "quartic"} <= set(solved)


@pytest.mark.sampled(2)
def test_no_method_succeeds_on_the_floor_of_a_steep_valley(method, dtype):
    """The condition number is 25 times the steepness, and reaches about 1 / eps."""
    eps, starts = np.finfo(dtype).eps, np.random.default_rng(0).uniform(-2, 2, (4, 2))
    solved = set()
    for steepness in [1.0, 1e8, 1e10, 1e12] if dtype == np.float64 else [1.0, 1e4, 1e5, 1e6]:
        for start in starts:
            case = dataclasses.replace(CASES["open valley"], start=start, args=(steepness,))
            result = attempt(method, case, dtype, max_evals=1500)
            assert not result.success or error(case, result) < eps**0.3
            solved |= {steepness} if result.success else set()
    assert 1.0 in solved and (method != "auto" or len(solved) > 1)
    jax.effects_barrier()


def test_a_start_at_the_solution_succeeds_nearly_at_once(method, dtype):
    case = CASES["exponential"]
    again = solve(method, case, dtype, start=np.asarray(solve(method, case, dtype).x))
    assert again.success
    assert method != "auto" or again.nit <= 3


def test_caps_are_kept(method, dtype):
    case = CASES["narrow valley"]
    for cap in range(3):
        result = solve(method, case, dtype, max_iter=cap)
        assert (result.status, result.nit) == (bx.Status.MAX_ITER, cap)
    for cap in range(12):
        assert solve(method, case, dtype, max_evals=cap).status == bx.Status.MAX_EVALS
    for cap in range(1, 40):  # these reach into the stopping test
        solve(method, CASES["exponential"], dtype, max_evals=cap)


def test_a_start_that_is_not_finite_costs_one_evaluation(method, dtype):
    result = solve(method, CASES["wall of NaN"], dtype, start=np.array([2, 0, 0], dtype))
    assert (result.status, result.nfev, result.nit) == (bx.Status.NONFINITE, 1, 0)


def test_an_unbounded_objective_is_no_success(method, dtype):
    case = CASES["linear"]
    result = solve(
        method, type(case)(**{**vars(case), "upper": (1, np.inf, 1)}), dtype, max_evals=2000
    )
    assert result.status == bx.Status.UNBOUNDED if method == "auto" else not result.success


def test_new_values_compile_nothing_and_nothing_is_printed(method, dtype, capfd):
    solve(method, CASES["quartic"], dtype)
    settings = dict(jax.config.values)
    x0, args, lower, upper = arrays(CASES["pole"], dtype)
    options = {"method": method, "has_aux": True, "max_iter": 7, "max_evals": 70}
    with compilations() as compiled:
        bx.minimize(watched, x0, args, bounds=bx.Box(lower, upper), **options)
    assert compiled == []
    assert dict(jax.config.values) == settings
    assert tuple(capfd.readouterr()) == ("", "")


def test_a_mistake_visible_in_python_raises(method):
    with pytest.raises(ValueError, match=r"x0\['b'\].*lower <= upper"):
        bx.minimize(lambda p: p["b"], {"b": 0.0}, bounds=bx.Box({"b": 2}, 1), method=method)


def coupled(x, c):
    """Least at x = (1/c, 1/c), unless a bound is in the way."""
    return c * x[0] - jnp.log(x[0]) + (x[1] - x[0]) ** 2


@pytest.mark.sampled(1)
def test_a_batch_keeps_its_problems_apart_and_has_derivatives(method, dtype):
    tol = 1e-8 if dtype == np.float64 else 1e-4

    def fit(c, upper):
        box = bx.Box(jnp.array([0.01, -50]), jnp.array([upper, 50]))
        result = bx.minimize(
            coupled, jnp.ones(2), (c,), bounds=box, method=method, tol=tol, lanes=2
        )
        return result.x[1], result

    fit_all = jax.jit(jax.vmap(jax.grad(fit, (0, 1), has_aux=True)))
    c, upper = jnp.array([2, np.nan, 4, 0.05, 2.5]), jnp.array([10.0, 10, 10, 10, 0])
    (by_c, by_upper), results = fit_all(c, upper)
    status = bx.Status
    expected = [status.CONVERGED, status.NONFINITE, 0, 0, status.INVALID_BOUNDS]
    np.testing.assert_array_equal(results.status, expected)
    np.testing.assert_array_equal(results.success, results.optimality <= tol)
    np.testing.assert_allclose(np.asarray(results.x)[[0, 2, 3], 1], [0.5, 0.25, 10], atol=10 * tol)
    np.testing.assert_allclose(by_c, [-0.25, 0, -0.0625, 0, 0], atol=10 * tol)
    np.testing.assert_allclose(by_upper, [0, 0, 0, 1, 0], atol=10 * tol)

    # The first problem again, in another place and among other problems.
    _, others = fit_all(jnp.array([1e3, 0.3, 7, 2, np.inf]), jnp.full(5, 10.0))
    pick = lambda results, index: jax.tree.map(lambda leaf: leaf[index], results)
    chex.assert_trees_all_equal(pick(results, 0), pick(others, 3))
