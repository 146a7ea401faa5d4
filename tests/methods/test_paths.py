"""The promises on each path of the default method, however the solve is driven.

A callback would rule the kernel out. So these functions are lowest outside the box, and a solver
that evaluated one there would end there.
"""

import functools
import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import boxopt_jax as bx
from tests.compilations import compilations
from tests.newcomer import ROOT

BOX, NO_CAP = bx.Box(0.0, 2.0), 100_000


def residuals(x, goal):
    """They vanish at the goal."""
    own = x - goal
    values = jnp.concatenate([jnp.sinh(own), 3 * jnp.diff(own + own**3), 0.1 * own**2])
    return jnp.where(jnp.all((x >= 0) & (x <= 2)), values + 0 * goal.sum(), 0)


def squares(x, goal):
    return 0.5 * jnp.sum(residuals(x, goal) ** 2)


def general(x, goal):
    return jnp.sum(jnp.sqrt(1 + residuals(x, goal) ** 2)) + x[0]  # holds x[0] on its bound


def quadratic(x, goal):
    return jnp.sum((x - goal) ** 2) + 30 * jnp.sum(jnp.diff(x - goal) ** 2) + x[0]


# The function, and n.
PATHS = {
    "fit": (squares, 3),
    "sum of squares": (squares, 3),
    "quasi-Newton": (general, 3),
    "quadratic": (quadratic, 3),
    "limited memory": (general, 140),
    "band": (general, 170),
    "large quadratic": (quadratic, 170),
}
SMALL = [name for name, (_, n) in PATHS.items() if n == 3]


def goal_of(path, dtype, phase=0.0):
    """The solution too. Its first entry is on the lower bound."""
    return np.append(0, 1 + 0.5 * np.sin(phase + np.arange(1, PATHS[path][1]))).astype(dtype)


def solve(path, goal, max_evals=NO_CAP, batched=False):
    fun, start = PATHS[path][0], np.full(goal.shape[-1], 1.9, goal.dtype)
    options = {"bounds": BOX, "max_evals": max_evals}
    if path == "fit" and batched:
        return bx.curve_fit(lambda _, p: jnp.sinh(p), 0, np.sinh(goal), start, **options)
    options["has_aux"] = True
    if path == "fit":
        return bx.least_squares(lambda x, g: (residuals(x, g), x), start, (goal,), **options)
    call = functools.partial(bx.minimize_batch, in_axes=(None, 0, None)) if batched else bx.minimize
    return call(lambda x, g: (fun(x, g), x), start, (goal,), **options)


@functools.cache
def driven(path, way):
    own = functools.partial(solve, path)
    return own if way == "eager" else jax.jit(own)


def tolerance(dtype):
    return 1e-6 if dtype == np.float64 else 1e-3


def exit_case(*case):
    is_usual = case in [("fit", "eager"), ("quadratic", "eager"), ("sum of squares", "jit")]
    return pytest.param(*case, marks=() if is_usual else pytest.mark.thorough)


@pytest.mark.parametrize(
    ("path", "way"), [exit_case(p, "eager") for p in PATHS] + [exit_case(p, "jit") for p in SMALL]
)
@pytest.mark.precision("float64")
def test_every_exit_keeps_the_promises(path, way, dtype):
    goal, call, eps = goal_of(path, dtype), driven(path, way), np.finfo(dtype).eps
    reference = jax.jit(jax.value_and_grad(PATHS[path][0]))
    first, _ = reference(np.full_like(goal, 1.9), goal)
    whole = call(goal, NO_CAP)
    assert whole.success
    with compilations() as compiled:
        again = call(goal, NO_CAP)
        spoilt = call(np.full_like(goal, np.nan), NO_CAP)
    assert not compiled and spoilt.status == bx.Status.NONFINITE
    chex.assert_trees_all_equal(whole, again)

    for cap in (*range(1, 12), 20, 40, 80, 125, 160, 250, 400, NO_CAP):
        result = call(goal, cap)
        value, gradient = reference(result.x, goal)
        assert result.success or result.status == bx.Status.MAX_EVALS
        assert result.nfev + result.nhev <= cap and result.x.dtype == dtype
        assert BOX.contains(result.x) and result.fun <= first * (1 + 100 * eps)
        np.testing.assert_array_equal(result.aux, result.x)
        np.testing.assert_allclose(result.fun, value, rtol=100 * eps, atol=100 * eps)
        np.testing.assert_allclose(result.jac, gradient, rtol=1e-3, atol=1e4 * eps)
        assert not result.success or np.abs(result.x - goal).max() < tolerance(dtype)


@pytest.mark.parametrize("path", SMALL)
def test_a_small_solve_under_jit_is_one_kernel(path):
    lowered = driven(path, "jit").lower(goal_of(path, np.float64), NO_CAP)
    assert lowered.as_text().count("xla_cpu_small_call") == 1


@pytest.mark.parametrize("path", [*SMALL, pytest.param("band", marks=pytest.mark.thorough)])
@pytest.mark.sampled(1)
def test_an_eager_batch_keeps_its_problems_apart_at_any_size(path, dtype):
    goals = np.array([goal_of(path, dtype, phase) for phase in range(300)])
    goals[7] = np.nan
    many = solve(path, goals, batched=True)
    np.testing.assert_array_equal(many.success, np.arange(300) != 7)
    np.testing.assert_allclose(many.x[8:], goals[8:], atol=tolerance(dtype))
    with compilations() as compiled:
        few = solve(path, goals[[200, 3, 100]], batched=True)
    assert not compiled
    picked = jax.tree.map(lambda leaf: np.asarray(leaf)[[200, 3, 100]], many)
    chex.assert_trees_all_equal(picked, few)


@pytest.mark.thorough
def test_they_hold_with_optimised_machine_code_too():
    """The rest of the suite does without, to compile sooner."""
    chosen = "every_exit and (fit or quasi) and float32"
    command = [sys.executable, "-m", "pytest", __file__, "-q", "--thorough", "-k", chosen]
    environment = {k: v for k, v in os.environ.items() if "PYTEST" not in k} | {"XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "4 passed" in done.stdout, done.stdout
